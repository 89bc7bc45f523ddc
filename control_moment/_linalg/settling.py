"""The settling time: when a transient ``C exp(A t) x`` stays within 2 % of its own peak."""

import numpy as np
import scipy.linalg

from .arrays import Array, reciprocal
from .timebase import TimeBase

SETTLED = 0.02
_STEPS = 600
# A transient this much smaller than the largest is a rounding error.
_NEGLIGIBLE = 1e-9


def settling_time(
    A: Array, C: Array, starts: Array, timebase: TimeBase, decay_rate: float
) -> float:
    """When the last of the responses from the columns of `starts` stays within 2 % of its peak."""
    # Coinciding poles add powers of t, and delays a sample each, to what the slowest pole takes.
    horizon = 8 * np.log(1 / SETTLED) / decay_rate + 2 * len(A) * timebase.period
    for _ in range(8):
        step = horizon / _STEPS
        if timebase.discrete:
            samples = max(round(step / timebase.period), 1)
            step, transition = samples * timebase.period, np.linalg.matrix_power(A, samples)
        else:
            transition = scipy.linalg.expm(A * step)
        sizes, states = np.empty((_STEPS, starts.shape[1])), starts
        for size in sizes:
            size[:], states = np.linalg.norm(C @ states, axis=0), transition @ states
        steps = first_settled(sizes)
        if steps > _STEPS / 4 or step == timebase.period:
            break
        horizon = 2 * (steps + 1) * step  # the slowest pole barely shows, so look closer
    return float(steps * step)


def first_settled(sizes: Array) -> int:
    """The row from which every column stays within 2 % of its peak."""
    peaks = sizes.max(axis=0)
    relative = sizes * reciprocal(peaks) * (peaks > _NEGLIGIBLE * peaks.max())
    return int(np.flatnonzero(relative.max(axis=1) > SETTLED).max(initial=-1)) + 1
