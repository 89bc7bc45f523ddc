"""Where a grid of frequencies is too coarse or too short for a loop.

A response bends where it has a pole nearby, so a grid is refined wherever a sample is far from the
line through its neighbours. Thin resonances could fall between samples, so the poles give those.
"""

import numpy as np

from .._core.arrays import Array, reciprocal
from .._core.timebase import TimeBase
from .._core.tolerances import MODEL_ROUNDING
from .._plants.frequency_grid import bends, logarithmic, missed_resonances


def hides_peak(omega: Array, response: Array, gains: Array, level: float, accuracy: float) -> Array:
    """The inner samples beside which `gains` may pass their peak, or `level`, by `accuracy`."""
    peak = max(gains.max(), level)
    room = (peak - np.maximum(gains[1:-1], np.maximum(gains[2:], gains[:-2]))) / 3
    # A straight line between samples is off by a quarter of the bend across three of them.
    near_summit = bends(omega, gains) > 4 * accuracy * peak + room
    return near_summit | (bends(omega, response) > 0.08 * peak + room)


def hides_dip(omega: Array, loop_gains: Array, accuracy: float) -> Array:
    """The inner samples beside which a loop gain may dip below 1 by `accuracy`, unseen."""
    # The reciprocal peaks there. A gain that is far below 1 already has nothing left to hide.
    inverse = loop_gains.conj() / np.maximum(np.abs(loop_gains), 0.9) ** 2
    sizes = np.abs(inverse).max(axis=1)
    is_near = np.abs(loop_gains[1:-1]).min(axis=1) > 0.9
    return hides_peak(omega, inverse, sizes, 1.0, accuracy) & is_near


def hides_transient(omega: Array, transforms: Array, accuracy: float) -> Array:
    """The inner samples beside which the signals of these transforms may be off by `accuracy`.

    The last axis holds the signals, and each is judged by its own size.
    """
    widths, sizes = np.gradient(omega), np.abs(transforms).max(axis=1)
    sizes = np.maximum(sizes, MODEL_ROUNDING * sizes.max(axis=1, keepdims=True, initial=0))
    # Late times depend on the height of an error, and early ones on its area.
    late = bends(omega, transforms * reciprocal(sizes.max(axis=0)))
    early = bends(omega, transforms * reciprocal(widths @ sizes)) * widths[1:-1]
    return (late > 4 * accuracy) | (early > accuracy / 8)


def hides_variance(omega: Array, weights: Array, densities: Array, accuracy: float) -> Array:
    """The inner samples that may put the integral of a column of `densities` off by `accuracy`."""
    shares = densities * reciprocal(weights @ densities)
    # A trapezoid is off by a sixth of its bend, and some tens of them add up.
    return bends(omega, shares) * weights[1:-1] > accuracy / 3


def beyond_ends(omega: Array, T: Array, typical: float, rolled_off: float) -> Array:
    """Frequencies past each end of `omega` at which the gain `T` shows that more is to come."""
    steps, new = 2.0 ** np.arange(1, 6), [np.zeros(0)]
    # A loop with feedthrough all round never rolls off, and far enough up it has shown all.
    if T[-1] > rolled_off and omega[-1] < (1e7 if T[-1] > 0.5 else 300) * typical:
        new.append(omega[-1] * steps)
    if T[0] > T[1] * (omega[1] / omega[0]) ** 0.1 and omega[0] > 1e-14 * typical:
        new.append(omega[0] / steps)
    return np.concatenate(new)


def for_poles(omega: Array, poles: Array, own_poles: Array, timebase: TimeBase) -> Array:
    """Frequencies that `omega` lacks for a loop with `poles` and a compensator with `own_poles`."""
    new = [missed_resonances(omega, poles, timebase)]
    slowest = timebase.decay_rate(poles)
    if 0 < slowest < 8 * omega[0]:
        new.append(logarithmic(slowest / 16, omega[0], 6)[:-1])
    # From here on a compensator has its final gain, to four digits.
    fastest = min(100 * np.abs(timebase.exponents(own_poles)).max(initial=0), timebase.nyquist)
    if fastest > 2 * omega[-1]:
        new.append(logarithmic(omega[-1], fastest, 3)[1:])
    return np.concatenate(new)
