"""The states of a generator of tones and constants that are no larger than a given one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_timebase
from .._core.arrays import Array, norm
from .._core.errors import MomentError, name_modes
from .._core.size_limits import NONLINEAR_GENERATOR_STATES, NONLINEAR_TONES, require_within
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
from .._signals.generator import SignalGenerator, undamped
from .polynomial_basis import Basis

# `clamped` leaves a state alone up to the first share of the region beyond its edge, and then
# saturates smoothly within the second.
_UNCLAMPED, _SATURATION = 0.02, 0.05
# The greatest ratio of two tones' frequencies. The fastest sets the step of every simulation.
_MOST_FREQUENCY_RATIO = 2000


@dataclass(frozen=True)
class Region:
    """Each tone has at most the given amplitude, and each constant lies within ± its value.

    The coordinates are 1 at the given state. A signal that is zero there has none, and stays zero.

    Attributes
    ----------
    omega : ndarray
        The frequency of each tone.
    lowest_constant : float
        The lower end of the constants, as a multiple of their value: −1, or 0.
    has_interior : bool
        If false, the region holds only the given amplitudes and constants, in any phases.
    """

    omega: Array
    timebase: TimeBase
    to_coordinates: Array  # the tones come first
    to_states: Array
    lowest_constant: float = -1.0
    has_interior: bool = True

    @classmethod
    def of(cls, S: Array, state: Array, timebase: TimeBase) -> "Region":
        """The region of the generator ``ω' = S ω`` that has `state` on its edge."""
        omega, rows, columns = [], [], []
        for mode in reversed(split_modes(S)):
            for left, right in zip(mode.left, mode.right.T, strict=True):
                if abs(size := left @ state) > NEGLIGIBLE * np.abs(left) @ np.abs(state):
                    omega += [] if mode.is_real else [timebase.exponents(mode.eigenvalue).imag]
                    rows.append(left / size)
                    columns.append(right * size * (1 if mode.is_real else 2))
        return cls(np.array(omega), timebase, np.array(rows) + 0j, np.transpose(columns) + 0j)

    @property
    def low(self) -> Array:
        """The least value of each state of the generator."""
        return self._middle - self._half_width

    @property
    def high(self) -> Array:
        """The greatest value of each state of the generator."""
        return self._middle + self._half_width

    @property
    def constants(self) -> int:
        """The number of constant signals."""
        return len(self.to_coordinates) - len(self.omega)

    def basis(self, degree: int) -> Basis:
        return Basis(len(self.omega), self.constants, degree, self.has_interior)

    def states(self, z: Array, x: Array) -> Array:
        """From the points of a basis to states, each with a row for a point."""
        constants = (1 + self.lowest_constant + (1 - self.lowest_constant) * x) / 2
        return (np.hstack([z, constants]) @ self.to_states.T).real

    def points(self, states: Array) -> tuple[Array, Array]:
        """From states, as rows, to the coordinates `z` and `x` of a basis."""
        both, tones = states @ self.to_coordinates.T, len(self.omega)
        lowest = self.lowest_constant
        return both[:, :tones], (2 * both[:, tones:].real - 1 - lowest) / (1 - lowest)

    def clamped(self, states: Array) -> tuple[Array, Array]:
        """As `points`, but held smoothly near the region, outside which polynomials run away."""
        z, x = self.points(states)
        both = np.concatenate([z, x], axis=1)
        if (beyond := np.abs(both) - 1 - _UNCLAMPED).max() <= 0:
            return z, x
        beyond = beyond.clip(0)
        edge = 1 + _UNCLAMPED
        both *= (edge + _SATURATION * np.tanh(beyond / _SATURATION)) / (edge + beyond)
        return both[:, : z.shape[1]], both[:, z.shape[1] :].real

    def motion(self, times: Array) -> Array:
        """The generator's states at these times, as rows, when it starts from the given state."""
        return self.states(
            np.exp(1j * np.outer(times, self.omega)), np.ones((len(times), self.constants))
        )

    def rates(self, harmonics: Array) -> Array:
        """The change of each harmonic per unit of time, as a multiple of itself."""
        exponents = 1j * (harmonics @ self.omega)
        period = self.timebase.period
        return np.expm1(exponents * period) / period if period else exponents

    def holds(self, states: Array, slack: float = NEGLIGIBLE) -> bool:
        """Whether it holds all of these states, which are rows."""
        z, x = self.points(states)
        outside = np.abs(self.states(z, x) - states).max(initial=0) / norm(self.to_states)
        beyond = np.hstack([np.abs(z), np.abs(x) if self.has_interior else x]) - 1
        return bool(
            max(outside, (beyond if self.has_interior else np.abs(beyond)).max(initial=0)) <= slack
        )

    def __contains__(self, state: ArrayLike) -> bool:
        return self.holds(np.reshape(state, (1, -1)))

    def __repr__(self) -> str:
        ends = (
            f"{low + 0:.4g} to {high + 0:.4g}"
            for low, high in zip(self.low, self.high, strict=True)
        )
        inside = "tones and constants up to" if self.has_interior else "the motion from"
        return f"{inside} the generator's initial state; its states span {', '.join(ends)}"

    @property
    def _middle(self) -> Array:
        x = np.full((1, self.constants), 0.0 if self.has_interior else 1.0)
        return self.states(np.zeros((1, len(self.omega))), x)[0]

    @property
    def _half_width(self) -> Array:
        of_constant = (1 - self.lowest_constant) / 2 * self.has_interior
        spans = [1.0] * len(self.omega) + [of_constant] * self.constants
        return np.abs(self.to_states) @ spans


def region_of(generator: SignalGenerator) -> Region:
    """The region of a generator's initial state. Refuses all signals but constants and tones."""
    timebase, modes = as_timebase(generator.dt), split_modes(generator.S)
    unfit = [
        mode.eigenvalue
        for mode in modes
        if not undamped(mode, timebase) or (mode.is_real and mode.eigenvalue != timebase.steady)
    ]
    if unfit:
        raise MomentError(
            "a nonlinear plant takes constants, and tones below the Nyquist frequency, and the "
            f"mode at {name_modes(unfit)} is neither. A ramp would leave every region. Drop that "
            "mode, or design for ct.linearize of the plant.",
            modes=unfit,
        )
    advice = "Keep the strongest, or design for ct.linearize of the plant."
    tones = sum(not mode.is_real for mode in modes)
    require_within(tones, NONLINEAR_TONES, "the number of tones for a nonlinear plant", advice)
    what = "the number of generator states for a nonlinear plant"
    require_within(generator.nstates, NONLINEAR_GENERATOR_STATES, what, advice)
    if not generator.initial_state.any():
        raise MomentError(
            "the generator's initial state is zero. For a nonlinear plant it says how large the "
            "signals are, so give them their amplitudes."
        )
    region = Region.of(generator.S, generator.initial_state, timebase)
    if region.omega.size:
        spread = min(region.omega.max(), timebase.nyquist) / region.omega.min()
        require_within(
            int(spread), _MOST_FREQUENCY_RATIO, "the ratio of the tones' frequencies", advice
        )
    return region
