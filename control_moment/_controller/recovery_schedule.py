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

    def is_slowed(self, states: Array) -> bool:
        """Whether the fastest gain would pass a limit. `z` is the end of `states`."""
        z = states[len(states) - self.gains.shape[2] :]
        return any(np.abs(rows[0] @ z).max(initial=0) > 1 for rows in (self.sizes, self.slopes))

    def correction(self, states: Array) -> Array | float:
        """What to add to the controls of the fastest gain. `z` is the end of `states`."""
        z = states[len(states) - self.gains.shape[2] :]
        by_size, by_slope = _fastest_within(self.sizes, z), _fastest_within(self.slopes, z)
        if not (place := max(by_size, by_slope)):
            return 0.0
        # A slow gain says where to head. It may push that way as hard as the rates allow.
        push = _between(self.strengths, by_slope) / _between(self.strengths, place)
        return (self.gains[0] - push * _between(self.gains, place)) @ z


def _fastest_within(demands: Array, z: Array) -> float:
    """The index at which the peak demand falls to 1, interpolated so as to be continuous in `z`."""
    before = 0.0
    for index, rows in enumerate(demands if demands.size else ()):
        if (peak := np.abs(rows @ z).max()) <= 1:
            return index and index - (1 - peak) / (before - peak)
        before = min(before, peak) if index else peak
    return len(demands) - 1 if demands.size else 0


def _between(table: Array, place: float) -> Array:
    """Linear interpolation at a fractional index."""
    index, share = int(place), place % 1
    return table[index] + share * (table[index + 1] - table[index]) if share else table[index]
