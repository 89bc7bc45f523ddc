"""Signal generators: the autonomous systems that produce references and disturbances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core.arguments import (
    as_array,
    as_count,
    as_matrix,
    as_number,
    as_positive,
    as_square,
    as_timebase,
    as_vector,
    same_timebase,
)
from .._core.arrays import Array, diagonal, frozen
from .._core.errors import MomentError, name_modes
from .._core.size_limits import require_generator_fits
from .._core.timebase import TimeBase
from .._core.tolerances import MODEL_ROUNDING, NEGLIGIBLE
from .._linalg.balance import balance_matrix, similar
from .._linalg.flow import flow
from .._linalg.modes import Mode, split_modes
from .waveforms import (
    read_harmonics,
    sampled_series,
    sawtooth_phasors,
    square_phasors,
    triangle_phasors,
)

# The exponent of a growth per sample whose square, as in a norm, is about to overflow.
_STEEPEST = np.log(np.finfo(float).max) / 2 - 10


class SignalGenerator:
    """The system ``ω' = S ω``, ``v = L ω``, which produces references and disturbances.

    A generator stands for a whole family of signals, one for each initial state, and a design
    handles all of them. `initial_state` only picks the one that is simulated. Generators are
    immutable. ``a + b`` and `sum` add their signals, ``2 * a`` scales the initial state, and
    `stack` gives each its own channel.

    Parameters
    ----------
    S : (ν, ν) array_like
        The dynamics; ``ω[k+1] = S ω[k]`` in discrete time.
    L : (channels, ν) array_like
        The output map.
    initial_state : (ν,) array_like, optional
        ``ω(0)``; ones by default.
    dt : float or bool, optional
        The time base, as in python-control. A continuous generator is sampled for you when it
        meets a discrete plant.

    Attributes
    ----------
    S : (ν, ν) ndarray
        The dynamics. Its eigenvalues are the modes of the signals: 0 for a constant, and ``±jw``
        for a tone of `w` rad/s in continuous time.
    L : (channels, ν) ndarray
        The map from the state to the signals.
    initial_state : (ν,) ndarray
        The state at the time 0.
    dt : float or bool
        The sampling period: 0 in continuous time, and True if it is not given.

    Examples
    --------
    >>> load = cm.SignalGenerator.constant(2.0) + cm.SignalGenerator.sinusoid(np.pi)
    >>> load.nstates, load.nchannels
    (3, 1)
    >>> load([0.0, 0.5, 1.5])
    array([[2., 3., 1.]])
    """

    S: Array
    L: Array
    initial_state: Array
    dt: float | bool

    def __init__(
        self,
        S: ArrayLike,
        L: ArrayLike,
        initial_state: ArrayLike | None = None,
        *,
        dt: float | bool | None = 0,
    ) -> None:
        is_silent = isinstance(S, np.ndarray) and S.shape == (0, 0)
        S = np.zeros((0, 0)) if is_silent else as_dynamics(S)
        nu = len(S)
        L = as_matrix(L, "L", None, nu, "one column for each state of S")
        state = np.ones(nu) if initial_state is None else initial_state
        set_once = super().__setattr__
        set_once("S", frozen(S))
        set_once("L", frozen(L))
        set_once("initial_state", frozen(as_vector(state, "initial_state", nu)))
        set_once("dt", as_timebase(dt).dt)

    @property
    def nstates(self) -> int:
        """The number of states, ν."""
        return len(self.S)

    @property
    def nchannels(self) -> int:
        """The number of signals."""
        return len(self.L)

    @classmethod
    def constant(cls, value: float = 1.0) -> SignalGenerator:
        """A step: ``v = value``.

        Examples
        --------
        >>> cm.SignalGenerator.constant(5)([0, 1])
        array([[5., 5.]])
        """
        return cls(0, 1, as_number(value, "value"))

    @classmethod
    def ramp(cls, slope: float = 1.0) -> SignalGenerator:
        """A ramp: ``v = slope t``. Its states are the value and the slope.

        Examples
        --------
        >>> cm.SignalGenerator.ramp(2)([0, 1, 2])
        array([[0., 2., 4.]])
        """
        return cls([[0, 1], [0, 0]], [1, 0], [0, as_number(slope, "slope")])

    @classmethod
    def polynomial(cls, degree: int) -> SignalGenerator:
        """Polynomials up to `degree`, starting as ``t**degree / degree!``.

        The states are the value and its derivatives.

        Examples
        --------
        >>> cm.SignalGenerator.polynomial(2)([0, 1, 2])
        array([[0. , 0.5, 2. ]])
        """
        nu = as_count(degree, "degree") + 1
        require_generator_fits(nu)
        return cls(np.eye(nu, k=1), np.eye(1, nu), np.eye(1, nu, nu - 1))

    @classmethod
    def sinusoid(
        cls, omega: float, *, amplitude: float = 1.0, phase: float = 0.0
    ) -> SignalGenerator:
        """A tone: ``v = amplitude sin(omega t + phase)``, with `omega` in rad/s.

        The states are the sine and the cosine.

        Examples
        --------
        >>> cm.SignalGenerator.sinusoid(3).S
        array([[ 0.,  3.],
               [-3.,  0.]])
        """
        omega, phase = as_positive(omega, "omega"), as_number(phase, "phase")
        state = as_number(amplitude, "amplitude") * np.array([np.sin(phase), np.cos(phase)])
        return cls([[0, omega], [-omega, 0]], [1, 0], state)

    @classmethod
    def periodic(cls, period: float, harmonics: int | Sequence[int]) -> SignalGenerator:
        """Periodic signals: a constant and the first `harmonics` multiples of ``2π / period``.

        A list names the harmonics instead, with 0 for the constant. Harmonic `k` starts as a
        cosine of amplitude ``1 / k``.

        Examples
        --------
        >>> cm.SignalGenerator.periodic(0.02, 3).nstates
        7
        >>> cm.SignalGenerator.periodic(0.02, [1, 3, 5]).nstates
        6
        """
        orders = read_harmonics(harmonics)
        return _series(period, orders, 1 / np.maximum(orders, 1))

    @classmethod
    def square(
        cls,
        period: float,
        harmonics: int | Sequence[int],
        *,
        amplitude: float = 1.0,
        duty: float = 0.5,
    ) -> SignalGenerator:
        """The Fourier series of a square wave, or with another `duty` of a pulse train.

        It is at `amplitude` for the first share `duty` of each period and then at ``−amplitude``,
        like `scipy.signal.square`. `harmonics` is the highest one, or a list, as in `periodic`.
        Those that the wave lacks get no states: at ``duty=0.5``, the constant and the even ones.

        Examples
        --------
        >>> cm.SignalGenerator.square(1.0, 5).nstates
        6
        >>> pulses = cm.SignalGenerator.square(1.0, 99, duty=0.2)
        >>> pulses([0.1, 0.3, 0.9]).round(1)
        array([[ 1., -1., -1.]])
        """
        if not 0 < (duty := as_number(duty, "duty")) < 1:
            raise MomentError(f"duty is {duty:g}, expected a share of the period between 0 and 1")
        return _wave(partial(square_phasors, duty=duty), period, harmonics, amplitude)

    @classmethod
    def triangle(
        cls, period: float, harmonics: int | Sequence[int], *, amplitude: float = 1.0
    ) -> SignalGenerator:
        """The Fourier series of a triangle wave.

        It rises from 0 to `amplitude` in a quarter period. `harmonics` is the highest one, or a
        list, as in `periodic`. The wave has only odd harmonics, and the others get no states.

        Examples
        --------
        >>> cm.SignalGenerator.triangle(4.0, 99)([0.5, 1, 3]).round(2)
        array([[ 0.5,  1. , -1. ]])
        """
        return _wave(triangle_phasors, period, harmonics, amplitude)

    @classmethod
    def sawtooth(
        cls, period: float, harmonics: int | Sequence[int], *, amplitude: float = 1.0
    ) -> SignalGenerator:
        """The Fourier series of a sawtooth.

        It rises from 0 to `amplitude` in half a period, and then drops to ``−amplitude``.
        `harmonics` is the highest one, or a list, as in `periodic`. The constant gets no state.

        Examples
        --------
        >>> cm.SignalGenerator.sawtooth(4.0, 99)([1, 3]).round(2)
        array([[ 0.5, -0.5]])
        """
        return _wave(sawtooth_phasors, period, harmonics, amplitude)

    @classmethod
    def from_samples(
        cls, values: ArrayLike, period: float, harmonics: int | Sequence[int]
    ) -> SignalGenerator:
        """The Fourier series of a waveform, from samples of one period.

        `period` and `harmonics` are as in `periodic`, which has the same modes.
        `values` are evenly spaced over one period, from time 0 and without the sample at `period`.
        A matrix has a row for each channel, and each channel gets its own states.

        Examples
        --------
        >>> cm.SignalGenerator.from_samples([1, 3, 1, -1], 4.0, 1)([0, 1, 3])
        array([[ 1.,  3., -1.]])
        """
        orders = read_harmonics(harmonics)
        parts = [_series(period, orders, row) for row in sampled_series(values, orders)]
        return _combine(parts, stacked=True)

    @classmethod
    def exponential(cls, rate: float) -> SignalGenerator:
        """An exponential: ``v = exp(rate t)``, which decays if `rate` is negative.

        Examples
        --------
        >>> cm.SignalGenerator.exponential(np.log(2))([0, 1, 2])
        array([[1., 2., 4.]])
        """
        return cls(as_number(rate, "rate"), 1)

    @staticmethod
    def stack(*generators: SignalGenerator) -> SignalGenerator:
        """Put independent generators on successive channels.

        Examples
        --------
        >>> step, ramp = cm.SignalGenerator.constant(), cm.SignalGenerator.ramp()
        >>> cm.SignalGenerator.stack(step, ramp)([0, 3])
        array([[1., 1.],
               [0., 3.]])
        """
        if not generators or not all(isinstance(part, SignalGenerator) for part in generators):
            raise TypeError("stack takes one or more SignalGenerators, as separate arguments")
        return _combine(generators, stacked=True)

    def __add__(self, other: SignalGenerator) -> SignalGenerator:
        if not isinstance(other, SignalGenerator):
            return NotImplemented
        if other.nchannels != self.nchannels:
            raise MomentError(
                f"cannot add generators of {self.nchannels} and {other.nchannels} channels. "
                "SignalGenerator.stack puts them on separate channels."
            )
        return _combine([self, other])

    def __radd__(self, other: int) -> SignalGenerator:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` starts

    def __sub__(self, other: SignalGenerator) -> SignalGenerator:
        return self + -other if isinstance(other, SignalGenerator) else NotImplemented

    def __mul__(self, factor: float) -> SignalGenerator:
        if not isinstance(factor, Real):
            return NotImplemented
        state = as_number(factor, "the factor") * self.initial_state
        return SignalGenerator(self.S, self.L, state, dt=self.dt)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> SignalGenerator:
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> SignalGenerator:
        return -1 * self

    def sample(self, dt: float) -> SignalGenerator:
        """The discrete generator of the same signals, sampled every `dt`.

        A tone above the Nyquist frequency ``π / dt`` is an error, because it would alias.

        Examples
        --------
        >>> cm.SignalGenerator.ramp().sample(0.5).S
        array([[1. , 0.5],
               [0. , 1. ]])
        """
        if self.dt:
            raise MomentError(f"the generator is already discrete ({TimeBase(self.dt)})")
        if dt is True:
            raise MomentError(
                "mixed time bases: a continuous generator cannot be sampled for dt=True. Give "
                "the plant its period, or write the generator in discrete time."
            )
        timebase = TimeBase(as_positive(dt, "dt"))
        # The slack lets a tone computed as exactly the Nyquist frequency pass.
        limit = timebase.nyquist * (1 + MODEL_ROUNDING)
        modes = [mode.eigenvalue for mode in split_modes(self.S)]
        if fast := [mode for mode in modes if mode.imag > limit]:
            raise MomentError(
                f"the generator mode {name_modes(fast)} is above the Nyquist frequency, "
                f"{timebase.nyquist:.6g} rad/s at {timebase}. Sample faster, or drop that tone.",
                modes=fast,
            )
        if steep := [mode for mode in modes if mode.real * timebase.period > _STEEPEST]:
            raise MomentError(
                f"the generator mode {name_modes(steep)} grows beyond the range of floating point "
                f"within a sample or two at {timebase}. Sample faster, or drop that mode.",
                modes=steep,
            )
        # expm is accurate relative to the largest entry, which the units must not decide.
        balanced, scale = balance_matrix(self.S)
        S = similar(scipy.linalg.expm(balanced * timebase.period), 1 / scale)
        return SignalGenerator(S, self.L, self.initial_state, dt=timebase.dt)

    def states(self, timepts: ArrayLike) -> Array:
        """The state ``ω`` at the given times, with shape (ν, times).

        For a moment `M`, ``M @ states(timepts)`` gives the steady outputs at those times.

        Examples
        --------
        >>> cm.SignalGenerator.ramp().states([0, 2])
        array([[0., 2.],
               [1., 1.]])
        """
        times = as_array(timepts, "timepts")
        states = flow(self.S, self.initial_state, times.ravel(), TimeBase(self.dt))
        return states.reshape(self.nstates, *times.shape)

    def __call__(self, timepts: ArrayLike) -> Array:
        """The signal at the given times, with shape (channels, times)."""
        return np.tensordot(self.L, self.states(timepts), 1)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a SignalGenerator is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.S, self.L, self.initial_state, self.dt)

    def __repr__(self) -> str:
        modes = name_modes(mode.eigenvalue for mode in split_modes(self.S))
        sizes = f"states: {self.nstates}, channels: {self.nchannels}"
        return f"<SignalGenerator with modes at {modes}; {sizes}; {TimeBase(self.dt)}>"


GeneratorLike: TypeAlias = SignalGenerator | ArrayLike


def _restore(S: Array, L: Array, initial_state: Array, dt: float | bool) -> SignalGenerator:
    return SignalGenerator(S, L, initial_state, dt=dt)


def silence(channels: int) -> SignalGenerator:
    """The generator of no signal, which has no states. A design for spectra alone has it."""
    return SignalGenerator(np.zeros((0, 0)), np.zeros((channels, 0)))


def tones(omega: Array, phasors: Array) -> SignalGenerator:
    """The generator of ``Σ Re(phasors exp(j omega t))``. A frequency of 0 is a constant."""
    blocks = [[[0, w], [-w, 0]] if w else [[0]] for w in omega]
    present = np.column_stack([np.ones(len(omega), bool), omega != 0])
    L, state = np.tile([1, 0], (len(omega), 1)), np.column_stack([phasors.real, -phasors.imag])
    return SignalGenerator(scipy.linalg.block_diag(*blocks), L[present], state[present] + 0)


def _series(period: float, orders: Array, phasors: Array) -> SignalGenerator:
    return tones(orders * (2 * np.pi / as_positive(period, "period")), phasors)


def _wave(
    phasors_of: Callable[[Array], Array],
    period: float,
    harmonics: int | Sequence[int],
    amplitude: float,
) -> SignalGenerator:
    """The series of a wave, with states only for those of `harmonics` that it has."""
    orders = read_harmonics(harmonics)
    phasors = phasors_of(orders)
    if not (present := phasors != 0).any():
        raise MomentError(f"this wave has none of the harmonics {harmonics}; include 1")
    return as_number(amplitude, "amplitude") * _series(period, orders[present], phasors[present])


def _combine(parts: Sequence[SignalGenerator], *, stacked: bool = False) -> SignalGenerator:
    """The sum of the signals, or the signals on successive channels."""
    require_generator_fits(sum(part.nstates for part in parts))
    dt = next((part.dt for part in parts if part.dt is not True), True)
    for part in parts:
        if not same_timebase(TimeBase(dt), TimeBase(part.dt)):
            raise MomentError(
                f"mixed time bases: the generators are in {TimeBase(dt)} and "
                f"{TimeBase(part.dt)}. Combine them first, then call sample."
            )
    S = diagonal([part.S for part in parts])
    maps = [part.L for part in parts]
    L = diagonal(maps) if stacked else np.hstack(maps)
    return SignalGenerator(S, L, np.concatenate([part.initial_state for part in parts]), dt=dt)


def as_dynamics(S: Any, *, allow_complex: bool = False) -> Array:
    require_generator_fits(min(getattr(S, "shape", ()), default=0))  # before it is converted
    S = as_square(S, "S", allow_complex=allow_complex)
    require_generator_fits(len(S))
    return S


def undamped(mode: Mode, timebase: TimeBase) -> bool:
    """Whether the mode is a constant or a tone. A ramp is neither."""
    # This damping is far above the rounding of a sampled tone.
    on_boundary = abs(timebase.margins(mode.eigenvalue)) <= NEGLIGIBLE * abs(mode.eigenvalue)
    return bool(on_boundary) and not mode.has_chain
