"""Frequency grids that are fine where a response needs it, and nowhere else."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.timebase import TimeBase

# Two frequencies this close, relatively, are one. A resonance so thin is not stable in practice.
_SAME = 1e-9
# Keeps grids off round numbers, where an undamped plant or an internal model may have a pole.
OFF = 1 + 1.3e-7
# The median over these multiples of a frequency is misled by no single resonance or notch.
AROUND = np.array([0.71, 0.83, 1.01, 1.19, 1.41])


def logarithmic(low: float, high: float, per_decade: float) -> Array:
    """Frequencies from `low` to `high`, evenly spaced in their logarithm."""
    count = int(per_decade * np.log10(high / low)) + 2
    return low * (high / low) ** (np.arange(count) / (count - 1)) / OFF


def spanning(
    rates: ArrayLike,
    per_decade: float,
    *landmarks: Array,
    beyond: tuple[float, float] = (1, 1),
    band: tuple[float, float] = (0.0, np.inf),
) -> Array:
    """A first grid, from the slowest of the `rates` to the fastest. Every grid starts as one.

    It reaches `beyond` them by those two factors, includes the `landmarks`, and stays in `band`.
    """
    smooth = logarithmic(np.min(rates) / beyond[0], np.max(rates) * beyond[1], per_decade)
    return merge(np.concatenate([smooth, *landmarks]).clip(*band))


def resonances(poles: Array, timebase: TimeBase) -> Array:
    """A frequency on each lightly damped pole, which a grid could otherwise step across."""
    exponents = timebase.exponents(poles)
    sharp = exponents[exponents.imag > 3 * np.abs(exponents.real)]
    return np.minimum(sharp.imag + _beside(sharp), timebase.nyquist / OFF)


def missed_resonances(omega: Array, poles: Array, timebase: TimeBase) -> Array:
    """The frequencies of lightly damped poles that have no point of `omega` on their peak."""
    exponents = timebase.exponents(poles)
    widths = np.abs(exponents.real) + 2 * _beside(exponents)
    return resonances(poles[_gaps(omega, exponents.imag) > widths], timebase)


def _beside(exponents: Array) -> Array:
    """How far from its pole a resonance is sampled: on its peak, unless it counts as undamped."""
    widths, usual = np.abs(exponents.real), (OFF - 1) * exponents.imag
    return np.where(widths > _SAME * exponents.imag, np.minimum(widths / 8, usual), usual)


def merge(*grids: Array) -> Array:
    """The rising union of the positive frequencies of grids."""
    omega = np.sort(np.concatenate(grids)).clip(0)
    return omega[np.diff(omega, prepend=0.0) > _SAME * omega]


def not_in(omega: Array, candidates: Array) -> Array:
    """The rising `candidates` that the rising grid `omega` does not have yet."""
    candidates = merge(candidates)
    return candidates[_gaps(omega, candidates) > _SAME * candidates]


def _gaps(omega: Array, others: Array) -> Array:
    """How far each of the `others` is from the nearest frequency of a grid."""
    after = np.searchsorted(omega, others).clip(0, len(omega) - 1)
    return np.minimum(np.abs(omega[after] - others), np.abs(omega[after - 1] - others))


def bends(omega: Array, values: Array) -> Array:
    """How far each inner sample lies from the line through its neighbours, at most over entries."""
    values = values.reshape(len(omega), -1)
    share = ((omega[1:-1] - omega[:-2]) / (omega[2:] - omega[:-2]))[:, None]
    line = values[:-2] + share * (values[2:] - values[:-2])
    # A sample close to one neighbour hides a bend, so that is scaled up to a central one.
    return (
        np.abs(values[1:-1] - line).max(axis=1, initial=0) / (4 * share * (1 - share))[:, 0] ** 0.5
    )


def subdivide(omega: Array, coarse: Array) -> Array:
    """New frequencies beside each inner sample that is marked `coarse`."""
    widths = np.diff(omega)
    index = np.flatnonzero(coarse)
    # Of two very unequal intervals, the short one is fine already.
    left = index[widths[index] > widths[index + 1] / 3]
    right = index[widths[index + 1] > widths[index] / 3] + 1
    split = np.union1d(left, right)
    split = split[widths[split] > 100 * _SAME * omega[split]]
    return np.sqrt(omega[split] * omega[split + 1])
