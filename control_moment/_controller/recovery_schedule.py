"""The feedback that wins back a loss `z` to saturation, scheduled by the size of that loss.

A fast feedback would ask too much of the actuators from far away: a mass would overshoot, and a
rate limit would set up an oscillation. So of a series of ever slower gains, the fastest is used
whose linear response from `z` stays within the limits (after Wredenhagen and Bélanger, 1994).
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array


@dataclass(frozen=True)
class RecoverySchedule:
    """The first axis of each array runs from the fastest gain to the slowest.

    Attributes
    ----------
    gains : (gains, controls, states) ndarray
    strengths : ndarray
        How far each gain moves the sum of the plant's poles.
    sizes, slopes : (gains, rows, states) ndarray
        From `z` to the controls at later times, and to their rates, as shares of their limits.
        Without such limits there are no rows.
    """

    gains: Array
    strengths: Array
    sizes: Array
    slopes: Array

    def indices(self, z: Array) -> tuple[float, float]:
        """Of the fastest gain that keeps the controls' limits, and of that for their rates."""
        return _fastest_within(self.sizes, z), _fastest_within(self.slopes, z)

    def correction(self, by_size: float, by_slope: float) -> Array:
        """From `z` to what is added to the controls of the fastest gain, at these `indices`."""
        index = max(by_size, by_slope)
        # A slow gain says where to head. It may push that way as hard as the rates allow.
        push = _between(self.strengths, by_slope) / _between(self.strengths, index)
        return self.gains[0] - push * _between(self.gains, index)


def _fastest_within(demands: Array, z: Array) -> float:
    """The index at which the peak demand falls to 1, interpolated so as to be continuous in `z`."""
    if not demands.size:
        return 0
    least = 0.0
    for index, peak in enumerate(np.abs(demands @ z).max(axis=1).tolist()):
        if peak <= 1:
            return index and index - (1 - peak) / (least - peak)
        least = min(least, peak) if index else peak
    return len(demands) - 1


def _between(table: Array, position: float) -> Array:
    """Linear interpolation at a fractional index."""
    index, share = int(position), position % 1
    return table[index] + share * (table[index + 1] - table[index]) if share else table[index]
