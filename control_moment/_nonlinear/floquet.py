"""The stability of ``x' = A(t) x``, where `A` follows the tones of a generator.

If the tones have a common period, the transition matrix over it has the Floquet multipliers as its
eigenvalues. If not, a long time after which all tones have nearly returned stands for the period,
and gives the largest Lyapunov exponent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._core.arrays import Array, largest
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE, TINY

# Steps in a cycle of the fastest tone: the fewest, and as many as are of use.
_FEWEST_PER_CYCLE, _MOST_PER_CYCLE = 16, 128
# The whole integration may take `_WORK / order³` steps, within these bounds.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 1e8, 500, 6000
# The two Gauss nodes of a step, and the weights of `A` there in the step's two exponentials.
_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6


@dataclass(frozen=True)
class Floquet:
    """The rate at which the slowest deviation decays, as found over the time `duration`.

    Only a periodic motion has `multipliers`, and then `duration` is its period.
    """

    decay_rate: float
    duration: float
    multipliers: Array | None


def floquet(A: Callable[[Array], Array], omega: Array, timebase: TimeBase) -> Floquet:
    """``A(times)`` gives the change per unit of time. With no tones it is constant."""
    first = A(np.zeros(1))[0]
    identity = np.eye(len(first))
    if not omega.size or not first.size:
        poles = np.linalg.eigvals(timebase.steady * identity + timebase.step * first)
        return Floquet(timebase.decay_rate(poles), 0.0, None)
    most = int(np.clip(_WORK / len(first) ** 3, _FEWEST_STEPS, _MOST_STEPS))
    duration, is_periodic = _return_time(omega, timebase, most)
    cycles = duration * omega.max() / (2 * np.pi)
    steps = round(
        duration / timebase.period
        if timebase.discrete
        else np.clip(most, _FEWEST_PER_CYCLE * cycles, _MOST_PER_CYCLE * cycles)
    )
    h, transition, logarithm = duration / steps, identity, 0.0
    for own in np.array_split(np.arange(steps), steps // 256 + 1):
        if timebase.discrete:
            factors = identity + h * A(h * own)
        else:  # Magnus's method of order 4 without commutators, which stiffness does not upset
            nodes = A(h * (own[:, None] + _NODES).ravel()).reshape(len(own), 2, -1)
            factors = scipy.linalg.expm(h * (_WEIGHTS @ nodes).reshape(-1, *first.shape))
        for factor in factors:
            transition = factor @ transition
            size = largest(transition) or 1.0
            transition, logarithm = transition / size, logarithm + np.log(size)
    values = np.linalg.eigvals(transition)
    growth = np.log(largest(values) + TINY) + logarithm
    multipliers = values * np.exp(min(logarithm, 700)) if is_periodic else None
    return Floquet(float(-growth / duration), duration, multipliers)


def _return_time(omega: Array, timebase: TimeBase, steps: int) -> tuple[float, bool]:
    """A time after which all tones are back at their phases, and whether that is exact.

    It is their common period, if about `steps` steps cover that. Otherwise it is the long time
    within that reach at which the phases come nearest.
    """
    slowest = 2 * np.pi / omega.min()
    unit = timebase.period or slowest
    longest = max(
        steps * (timebase.period or 2 * np.pi / omega.max() / _FEWEST_PER_CYCLE), 2 * slowest
    )
    times = unit * np.arange(1, int(longest / unit) + 2)
    misses = np.abs(np.exp(1j * np.outer(times, omega)) - 1).max(axis=1)
    if (exact := misses <= NEGLIGIBLE * times * omega.max()).any():
        return float(times[exact.argmax()]), True
    late = len(times) // 3
    return float(times[late + misses[late:].argmin()]), False
