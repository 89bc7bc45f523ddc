"""Stationary random signals, which are known only by their spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import (
    as_array,
    as_number,
    as_positive,
    as_timebase,
    same_timebase,
)
from .._core.arrays import Array, diagonal
from .._core.columns import read_record
from .._core.display import AxesLike, draw
from .._core.errors import MomentError, name_modes
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.balance import balance_matrix
from .._linalg.controllability import slow_modes
from .._linalg.frequency import Realization
from .even_samples import filled, on_even_grid
from .shaping_filter import ShapingFilter
from .spectral_fit import continuous_filter, fit_filter

_FEWEST_SAMPLES = 100
# A record whose clock is this near to the loop's, relatively, has the period of the loop.
_SAME_CLOCK = 1e-4


@dataclass(frozen=True)
class _Part:
    """One of the independent signals of a spectrum."""

    filter: ShapingFilter
    is_recorded: bool = False  # then its samples stand for a continuous signal

    def mixed(self, matrix: Array) -> _Part:
        return replace(self, filter=self.filter.mixed(matrix))

    def for_loop(self, timebase: TimeBase, name: str) -> ShapingFilter:
        own, shaping = self.filter.timebase, self.filter
        has_period = own.discrete and own.dt is not True
        if same_timebase(own, timebase) or (
            self.is_recorded and abs(timebase.period / own.period - 1) < _SAME_CLOCK
        ):
            return replace(shaping, timebase=timebase)
        if self.is_recorded:
            joined = ShapingFilter.of(continuous_filter(shaping.system, own), TimeBase())
            return joined.with_rms(np.sqrt(shaping.variances))
        if not own.discrete and timebase.dt is not True:
            return shaping
        if not own.discrete:
            remedy = "Give the plant its period, or use from_filter with a discrete filter."
        elif has_period:
            remedy = "Give from_filter the continuous filter, or one with the period of the loop."
        else:
            remedy = (
                "Spectrum.white is per sample, and continuous white noise has no finite RMS. Pass "
                "dt=, or give the noise a bandwidth: Spectrum.resonance(omega, 0.7, rms) is level "
                "up to omega."
            )
        raise MomentError(
            f"mixed time bases: the loop is in {timebase}, and a part of {name} in {own}. {remedy}"
        )


class Spectrum:
    """A stationary random signal with zero mean: a vibration, turbulence, or a sensor's noise.

    Make one with `white`, `resonance`, `from_filter` or `from_record`, and pass it to a design
    function as `disturbance_spectrum` or `noise_spectrum`. Spectra are immutable. ``a + b`` and
    `sum` add independent signals, ``2 * a`` doubles the RMS, and `stack` gives each its own
    channel. A continuous spectrum is sampled for you, with its aliases, when it meets a discrete
    loop.

    Examples
    --------
    >>> shake = cm.Spectrum.resonance(300, 0.005, rms=4) + cm.Spectrum.white(3)
    >>> shake.nchannels, shake.rms.round(9)
    (1, array([5.]))
    """

    _parts: tuple[_Part, ...]

    def __init__(self) -> None:
        raise TypeError("use Spectrum.white, .resonance, .from_filter or .from_record")

    @property
    def nchannels(self) -> int:
        """The number of signals."""
        return len(self._parts[0].filter.C)

    @property
    def rms(self) -> Array:
        """The root mean square of each channel."""
        return np.sqrt(np.sum([part.filter.variances for part in self._parts], axis=0))

    @staticmethod
    def white(rms: float) -> Spectrum:
        """White noise: independent samples of this `rms`, at the period of the loop.

        It needs a discrete loop, since continuous white noise has no finite RMS.

        Examples
        --------
        >>> cm.Spectrum.white(0.1).rms
        array([0.1])
        """
        gain = Realization.static(np.full((1, 1), as_positive(rms, "rms", or_zero=True)))
        return _spectrum([_Part(ShapingFilter.of(gain, TimeBase(True)))])

    @staticmethod
    def resonance(omega: float, damping: float, rms: float) -> Spectrum:
        """White noise through ``1 / (s² + 2 damping omega s + omega²)``, scaled to `rms`.

        `omega` is in rad/s. A small `damping` gives a peak of the width ``2 damping omega``, and
        0.7 a spectrum that is level up to `omega`.

        Examples
        --------
        >>> cm.Spectrum.resonance(2 * np.pi * 48, 0.005, rms=5)
        <Spectrum with RMS 5; peaks at 301.6 rad/s; channels: 1>
        """
        omega, damping = as_positive(omega, "omega"), as_positive(damping, "damping")
        if damping < NEGLIGIBLE:
            raise MomentError(f"damping={damping:g} makes a tone. Use SignalGenerator.sinusoid.")
        A, B = omega * np.array([[0, 1], [-1, -2 * damping]]), [[0], [2 * np.sqrt(damping * omega)]]
        C = np.array([[as_positive(rms, "rms", or_zero=True), 0]])
        return _spectrum([_Part(ShapingFilter(A, np.array(B), C, TimeBase()))])

    @staticmethod
    def from_filter(W: ct.StateSpace | ct.TransferFunction) -> Spectrum:
        """White noise through the stable filter `W`, with a channel for each of its outputs.

        The noise has unit intensity, or in discrete time unit variance, so the RMS is the H2 norm
        of `W`. A continuous filter must be strictly proper.

        Examples
        --------
        >>> cm.Spectrum.from_filter(ct.tf(4, [1, 2])).rms.round(9)
        array([2.])
        """
        system, timebase = _read_filter(W), as_timebase(W.dt)
        if (unstable := system.poles[slow_modes(system.A, system.poles, timebase)]).size:
            raise MomentError(
                f"W has a pole at {name_modes(unstable)} that is not stable, so its RMS is "
                "infinite. Damp that pole. For a constant or a pure tone, use a SignalGenerator.",
                modes=unstable[unstable.imag >= 0],
            )
        if system.D.any() and not timebase.discrete:
            raise MomentError(
                "W has a direct term, which passes continuous white noise, so its RMS is infinite. "
                "Add a lag that ends its band, or use Spectrum.white for noise per sample."
            )
        return _spectrum([_Part(ShapingFilter.of(system, timebase))])

    @staticmethod
    def from_record(timepts: ArrayLike, values: ArrayLike) -> Spectrum:
        """The spectrum of a recorded signal, from a shaping filter that is fitted to it.

        Its RMS is that of the record about its mean. The mean is no random signal, and is left
        out; reject it with `SignalGenerator.constant`. The loop may have another period than the
        record, or be continuous.

        Parameters
        ----------
        timepts : (times,) array_like
            Numbers in the plant's unit of time, or date-times, which count in seconds. Uneven
            samples are moved to an even grid.
        values : (channels, times) array_like or DataFrame
            A steady record, with some hundreds of cycles of each peak. Correlations between the
            channels are kept. Up to half of the samples may be gaps.

        Examples
        --------
        >>> t, noise = np.arange(4000) / 100, np.random.default_rng(0).normal(size=4000)
        >>> y = ct.forced_response(ct.tf(1, [1, 0.4, 400]), t, noise).outputs
        >>> bool(np.isclose(cm.Spectrum.from_record(t, y).rms[0], y.std()))
        True
        """
        record = read_record(timepts, values, "values")
        channels, known = len(record.values), np.count_nonzero(~np.isnan(record.values), axis=1)
        if known.min() < _FEWEST_SAMPLES * channels:
            raise MomentError(
                f"the record is too short to show a spectrum: it has {known.min()} samples, and "
                f"needs {_FEWEST_SAMPLES} or more for each channel. Record for longer."
            )
        if np.all(np.nanmin(record.values, axis=1) == np.nanmax(record.values, axis=1)):
            raise MomentError("values must vary")
        even = on_even_grid(record.times, record.values)
        system = fit_filter(np.array([filled(channel) for channel in even.values]))
        shaping = ShapingFilter.of(system, TimeBase(even.period))
        rms = np.nanstd(record.values, axis=1)
        return _spectrum([_Part(shaping.with_rms(rms), is_recorded=True)])

    @staticmethod
    def stack(*spectra: Spectrum) -> Spectrum:
        """Put independent signals on successive channels.

        Examples
        --------
        >>> cm.Spectrum.stack(cm.Spectrum.white(1), cm.Spectrum.white(2)).rms
        array([1., 2.])
        """
        if not spectra or not all(isinstance(each, Spectrum) for each in spectra):
            raise TypeError("stack takes one or more Spectrum objects, as separate arguments")
        ends = np.cumsum([each.nchannels for each in spectra])
        places = zip(spectra, np.hsplit(np.eye(ends[-1]), ends[:-1]), strict=True)
        return _spectrum([part.mixed(place) for each, place in places for part in each._parts])

    def plot(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the spectral density of each channel, above its cumulative RMS.

        Parameters
        ----------
        ax : array of Axes, optional
            Two axes to draw on.
        title : str, optional
            The title of the figure.

        Returns
        -------
        ControlPlot

        Examples
        --------
        >>> cm.Spectrum.resonance(300, 0.005, rms=5).plot().axes.shape
        (2, 1)
        """
        return draw(self, "spectrum", ax=ax, title=title)

    def __add__(self, other: Spectrum) -> Spectrum:
        if not isinstance(other, Spectrum):
            return NotImplemented
        if other.nchannels != self.nchannels:
            raise MomentError(
                f"cannot add spectra of {self.nchannels} and {other.nchannels} channels. "
                "Spectrum.stack puts them on separate channels."
            )
        return _spectrum(self._parts + other._parts)

    def __radd__(self, other: int) -> Spectrum:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` starts

    def __mul__(self, factor: float) -> Spectrum:
        if not isinstance(factor, Real):
            return NotImplemented
        gain = as_number(factor, "the factor") * np.eye(self.nchannels)
        return _spectrum([part.mixed(gain) for part in self._parts])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Spectrum:
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Spectrum is immutable; build a new one")

    def __reduce__(self) -> tuple[Any, ...]:
        return _spectrum, (self._parts,)

    def __repr__(self) -> str:
        peaks = np.concatenate([part.filter.peaks for part in self._parts])
        listed = ", ".join(dict.fromkeys(f"{omega:.4g}" for omega in np.sort(peaks)))
        rms = ", ".join(f"{value:.4g}" for value in self.rms)
        where = f" peaks at {listed} rad/s;" * bool(listed)
        return f"<Spectrum with RMS {rms};{where} channels: {self.nchannels}>"


def _spectrum(parts: Sequence[_Part]) -> Spectrum:
    spectrum = object.__new__(Spectrum)
    object.__setattr__(spectrum, "_parts", tuple(parts))
    return spectrum


def read_spectrum(value: Any, name: str, channels: int, timebase: TimeBase) -> list[ShapingFilter]:
    """The independent signals on so many channels. Each is in `timebase`, or else continuous."""
    if value is None:
        return []
    if not isinstance(value, Spectrum):
        raise TypeError(
            f"{name} must be a Spectrum, such as Spectrum.white(rms) or Spectrum.from_filter(W), "
            f"not {type(value).__name__}"
        )
    if value.nchannels not in (1, channels):
        raise MomentError(f"{name} has {value.nchannels} channels, expected 1 or {channels}")
    parts = Spectrum.stack(*[value] * (channels // value.nchannels))._parts
    return [part.for_loop(timebase, name) for part in parts if part.filter.variances.any()]


def _read_filter(W: Any) -> Realization:
    """`W` with balanced states of its own."""
    if isinstance(W, ct.StateSpace):
        A, B, C, D = (as_array(each, "W").copy() for each in (W.A, W.B, W.C, W.D))
    elif isinstance(W, ct.TransferFunction):
        # ct.ss would drop the modes that it finds weak, and a narrow peak has a weak input.
        shape = W.noutputs, W.ninputs
        forms = [_companion_form(W.num[i][j], W.den[i][j]) for i, j in np.ndindex(shape)]
        A, B, C, D = (diagonal([form.matrices[k] for form in forms]) for k in range(4))
        outputs = np.kron(np.eye(W.noutputs), np.ones(W.ninputs))
        inputs = np.tile(np.eye(W.ninputs), (W.noutputs, 1))
        B, C, D = B @ inputs, outputs @ C, outputs @ D @ inputs
    else:
        raise TypeError(f"W must be a StateSpace or a TransferFunction, not {type(W).__name__}")
    A, scale = balance_matrix(A)
    return Realization(A, B / scale[:, None], C * scale, D)


def _companion_form(numerator: Array, denominator: Array) -> Realization:
    top, bottom = as_array(numerator, "W"), as_array(denominator, "W")
    if len(top) > len(bottom):
        raise MomentError("W has more zeros than poles. Add lags until it is proper.")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom[1:] / bottom[0]
    A, B = np.eye(len(bottom), k=-1), np.eye(len(bottom), 1)
    return Realization(A - B * bottom, B, (top[1:] - top[0] * bottom)[None], top[None, :1])
