"""The feedback that wins back a loss `z` to saturation, scheduled by the size of that loss.

A fast feedback would ask too much of the actuators from far away: a mass would overshoot, and a
rate limit would set up an oscillation. So of a ladder of ever slower gains, the fastest is used
whose linear response from `z` stays within the limits (after Wredenhagen and Bélanger, 1994).
"""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array


@dataclass(frozen=True)
class RecoverySchedule:
    """The first axis of each array is the ladder.

    Attributes
    ----------
    gains : (rungs, controls, states) ndarray
    strengths : ndarray
        How hard each gain pushes the plant's poles.
    sizes, slopes : (rungs, rows, states) ndarray
        From `z` to the later controls, and to their rates, as shares of their limits.
    """

    gains: Array
    strengths: Array
    sizes: Array
    slopes: Array

    def correction(self, states: Array) -> Array:
        """What to add to the controls of the fastest gain. `z` is the end of `states`."""
        z = states[len(states) - self.gains.shape[2] :]
        by_size, by_slope = (_shares(demands @ z) for demands in (self.sizes, self.slopes))
        slowest = min(by_size, by_slope, key=lambda shares: shares @ self.strengths)
        # A slow gain says where to head. It may push that way as hard as the rates allow.
        push = (by_slope @ self.strengths) / (slowest @ self.strengths)
        return self.gains[0] @ z - push * slowest @ (self.gains @ z)


def _shares(demands: Array) -> Array:
    """Weights on the rungs, around the first that keeps its limits. They are continuous in `z`."""
    excess = np.minimum.accumulate(np.abs(demands).max(axis=1, initial=0)) - 1
    shares, first = np.zeros(len(excess)), int(np.sum(excess > 0))
    if 0 < first < len(excess):
        shares[first] = excess[first - 1] / (excess[first - 1] - excess[first])
        shares[first - 1] = 1 - shares[first]
    else:
        shares[min(first, len(excess) - 1)] = 1
    return shares
