"""A measured frequency response behind a hold.

The samples of an output cannot tell a frequency ω from its aliases ``ω_k = ω + 2π k / T``. So the
sampled response is ``Σ G(jω_k) h(jω_k)``, where `h` is the transform of an input over one period.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from ..._core.arrays import Array, largest
from ..._core.errors import MomentError, SharedSpectrumError
from ..._core.runner import SERIAL
from ..._core.tolerances import LONG_ROUNDING, TINY
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode, split_modes
from ..._signals.generator import SignalGenerator
from ..closed_loop import ClosedLoop
from ..feedback import noise_sensitivity
from ..frequency_grid import merge
from ..measured.model import MeasuredModel
from .hold import Hold
from .sampled_plant import OFFSETS, SampledPlant, aliases

# So many aliases are summed beyond the data, and at most in all. Their terms fall like 1/k².
_BEYOND, _MOST_ALIASES = 16, 500
# A tone up to the Nyquist frequency is a polynomial of this degree within a period, to rounding.
_DEGREE = 23
# An alias of a measured frequency gets a sample of its own if it makes up this share of the sum.
_NOTICEABLE = 1e-3
# A steeper fall at the end of the data is the flank of a resonance or a notch, and will not last.
_STEEPEST = 3
# The data end in a dead time if over their last octave the phase falls by more than one pole can
# turn it, and strays from a straight line by less than a resonance would make it. Both in radians.
_LEAST_FALL, _STRAIGHT = np.pi / 2, 0.3
# The aliases beyond the data may change the loop by this share, were they all in phase.
_MOST_DOUBT = 0.1


class SampledData(SampledPlant):
    """`data` up to the Nyquist frequency. `modes` are those of the continuous generator."""

    model: MeasuredModel

    def __init__(self, data: MeasuredModel, hold: Hold, modes: Sequence[Mode]) -> None:
        super().__init__(hold)
        self._data, nyquist, (low, high) = data, hold.timebase.nyquist, data.omega[[0, -1]]
        if np.sum(data.omega <= nyquist) < 2:
            raise MomentError(
                f"the data start at {low:.4g} rad/s, and dt={hold.period:g} leaves only the "
                f"frequencies up to {nyquist:.4g} rad/s. Shorten dt, or measure lower frequencies."
            )
        for mode in modes:  # refuses a mode on which the data do not give the gain
            with suppress(SharedSpectrumError):
                data.expand(mode.eigenvalue, len(mode.powers))
        count = min(int(high / (2 * nyquist)) + _BEYOND, _MOST_ALIASES)
        self._numbers = np.arange(-count, count + 1)
        # A reference passes straight through, and has no aliases.
        self._direct = data.response[0].real * ~data.has_memory
        self._shapes = _legendre_series(hold, hold.dynamics(data.signals))[:, : len(self._direct.T)]

        tones = np.array([mode.eigenvalue.imag for mode in modes])
        omega = merge(data.omega.clip(None, nyquist), self._folded(), tones)
        omega = np.append(data.omega[:1][data.omega[:1] == 0], omega)
        response = np.pad(self._direct, [(0, 0), (0, len(hold.H))])
        for alias in aliases(omega, self._numbers, hold.period).T:
            response = response + self._term(alias)
        signals = hold.signals(data.signals)
        self.system = ct.FrequencyResponseData(
            response.transpose(1, 2, 0), omega, dt=hold.period, **signals.naming
        )
        integrators = data.integrating.integrators if data.integrating else None
        if integrators:  # what an input does within a period meets the integrators of that input
            inputs = [
                *range(len(self._direct.T)),
                *(data.signals.disturbances[k] for k in hold.sources),
            ]
            integrators = integrators._replace(per_entry=integrators.per_entry[:, inputs])
        lines = omega, response, self._error(omega)
        self.model = MeasuredModel(
            *lines, signals, hold.period, data.remarks, len(hold.H), integrators
        )
        self.assumption = (
            "The sampled response sums the aliases of the data, and assumes that the plant's "
            f"response goes on falling above {high:.4g} rad/s."
        )

    def ripple(self, loop: ClosedLoop, continuous: SignalGenerator) -> Array:
        M_c = loop.moments(self.hold.sample(continuous), lambda _: np.inf, SERIAL)[1]
        u, times = self._data.signals.controls, self.hold.period * np.append(OFFSETS, 1 - 1e-6)
        ripple = np.zeros((len(times), len(self._direct), continuous.nstates))
        for mode in split_modes(continuous.S):
            if tone := mode.eigenvalue.imag:
                omega = aliases(np.array(tone), self._numbers, self.hold.period)
                terms = np.vstack([self._term(omega)[:, :, u], self._direct[None, :, u]])
                turns = np.exp(1j * np.outer(times, np.append(omega, 0)))
                gains = np.tensordot(turns - np.exp(1j * tone * times)[:, None], terms, 1)
                ripple += 2 * (gains @ M_c @ mode.right @ mode.left).real
        return ripple

    def refined(
        self, K: Realization, measured: list[int], modes: Sequence[Mode], rtol: float | None
    ) -> SampledPlant:
        if self.model.is_uncertain:  # the design has allowed for the unknown aliases
            return self
        omega, high = self.model.omega, self._data.omega[-1]
        y, u = np.ix_(measured, self.model.signals.controls)
        points = self.hold.timebase.eigenvalues(1j * omega)
        KS = np.abs(noise_sensitivity(self.model.response[:, y, u], K, points))
        if largest(np.linalg.eigvals(KS @ self._unknown_aliases(measured))) > _MOST_DOUBT:
            raise MomentError(
                f"the response is still large where the data end, at {high:.4g} rad/s, and "
                f"sampling at dt={self.hold.period:g} folds what lies beyond into the loop. "
                "Measure to higher frequencies, shorten dt, or ask for a slower loop."
            )
        return self

    def safe_noise_gain(self, measured: list[int]) -> float:
        unknown = np.linalg.norm(self._unknown_aliases(measured), axis=(1, 2)).max()
        return _MOST_DOUBT / float(unknown) if unknown and not self.model.is_uncertain else np.inf

    def _error(self, omega: Array) -> Array | None:
        """The standard errors of the sampled response. What lies beyond the data adds to them."""
        data, period = self._data, self.hold.period
        if data.error is None:
            return None
        variance = self._beyond(omega) ** 2
        for alias in np.abs(aliases(omega, self._numbers, period)).T:
            if (holds := np.sinc(alias * period / (2 * np.pi)) * (alias <= data.omega[-1])).any():
                variance += (data.sweep.standard_error(alias) * holds[:, None, None]) ** 2
        return np.pad(np.sqrt(variance), [(0, 0), (0, 0), (0, len(self.hold.H))])

    def _unknown_aliases(self, measured: list[int]) -> Array:
        y, u = np.ix_(measured, self.model.signals.controls)
        return self._beyond(self.model.omega)[:, y, u]

    def _beyond(self, omega: Array) -> Array:
        """At each frequency, a bound on what the response beyond the data adds to the gains."""
        high, every = self._data.omega[-1], np.abs(aliases(omega, self._numbers, self.hold.period))
        holds = np.abs(np.sinc(every * self.hold.period / (2 * np.pi))) * (every > high)
        fading = (high / every.clip(high))[:, :, None, None] ** self._roll_off
        edge = np.abs(self._data.response[-1] - self._direct)
        return np.einsum("fk,fkij->fij", holds, fading) * edge

    @cached_property
    def _roll_off(self) -> Array:
        """The power of ``1 / ω`` with which each entry falls in the last octave of the data."""
        near_end = self._data.omega[-1] * np.linspace(0.8, 1, 9)
        earlier, last = (np.abs(self._data.sweep(near_end / k)).max(axis=0) + TINY for k in (2, 1))
        return np.log2(earlier / last).clip(0, _STEEPEST)

    @cached_property
    def _dead_time(self) -> Array:
        """The delay of each entry, if the last octave of the data shows one; else 0."""
        data, high = self._data, self._data.omega[-1]
        last = data.omega >= high / 2
        if last.sum() < 5:  # too few to tell a straight line
            return np.zeros(self._direct.shape)
        phases = np.unwrap(np.angle(data.response[last] - self._direct), axis=0)
        phases = phases.reshape(len(phases), -1)
        line = np.vander(data.omega[last] / high, 2)
        fit = np.linalg.lstsq(line, phases)[0]
        # An estimate ends at the Nyquist frequency, where any delay shapes the aliases.
        least = 0 if data.is_uncertain else _LEAST_FALL
        is_delay = (-fit[0] / 2 > least) & (abs(line @ fit - phases).max(axis=0) < _STRAIGHT)
        return (-fit[0] / high * is_delay).reshape(self._direct.shape)

    def _response(self, omega: Array) -> Array:
        """The part of the data with memory. Beyond their end it goes on falling and lagging."""
        high = self._data.omega[-1]
        G = self._data.sweep(np.abs(omega)) * self._data.has_memory
        beyond = np.abs(omega).clip(high)[:, None, None]
        G = G * (high / beyond) ** self._roll_off.clip(1)
        G = G * np.exp(-1j * (beyond - high) * self._dead_time)
        return np.where(omega[:, None, None] < 0, G.conj(), G)

    def _term(self, omega: Array) -> Array:
        """``G(jω) h(jω)``, at frequencies of either sign."""
        half, degrees = omega[:, None] * self.hold.period / 2, np.arange(len(self._shapes))
        # The Fourier transform of a Legendre polynomial is a spherical Bessel function.
        transforms = spherical_jn(degrees, np.abs(half)) * np.where(half < 0, 1j, -1j) ** degrees
        return self._response(omega) @ np.tensordot(
            np.exp(-1j * half) * transforms, self._shapes, 1
        )

    def _folded(self) -> Array:
        """The aliases below the Nyquist frequency of the measurements above it that matter."""
        data, rate = self._data, 2 * self.hold.timebase.nyquist
        above = data.omega[data.omega > rate / 2]
        folded = np.abs((above + rate / 2) % rate - rate / 2)
        u = data.signals.controls
        share, whole = (np.abs(self._term(omega)[:, :, u]) for omega in (above, folded))
        matters = (share > _NOTICEABLE * whole).any(axis=(1, 2))
        return folded[matters & (folded > data.omega[data.omega > 0][0])]


def _legendre_series(hold: Hold, dynamics: Array) -> Array:
    """The coefficients of ``exp(dynamics τ)`` over one period, up to the last that matters."""
    nodes, weights = legendre.leggauss(_DEGREE + 1)
    values = scipy.linalg.expm(np.multiply.outer((nodes + 1) * hold.period / 2, dynamics))
    projection = legendre.legvander(nodes, _DEGREE).T * weights
    series = np.tensordot(projection * (np.arange(_DEGREE + 1)[:, None] + 0.5), values, 1)
    return series[: np.flatnonzero(np.abs(series).max(axis=(1, 2)) > LONG_ROUNDING).max() + 1]
