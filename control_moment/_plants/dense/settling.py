"""The settling time: when a transient ``C exp(A t) x`` stays within 2 % of its own peak."""

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal
from ..._core.timebase import TimeBase
from ..._core.tolerances import NEGLIGIBLE

SETTLED = 0.02
_STRIDE = 24
_STEPS = 25 * _STRIDE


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
        sizes = _sizes(transition, C, starts)
        steps = first_settled(sizes)
        if steps < _STEPS and (steps > _STEPS / 4 or step == timebase.period):
            break
        # Closer if the slowest pole barely shows, and farther if the transient lasts to the end.
        horizon = 2 * (steps + 1) * step
    return float(steps * step) if steps < _STEPS else np.inf


def _sizes(transition: Array, C: Array, starts: Array) -> Array:
    """Of each response at each step. The outputs take single steps, and the states strides."""
    rows, stride, sizes = [C], np.linalg.matrix_power(transition, _STRIDE), []
    while len(rows) < _STRIDE:
        rows.append(rows[-1] @ transition)
    outputs = np.vstack(rows)
    for _ in range(_STEPS // _STRIDE):
        sizes.append(np.linalg.norm((outputs @ starts).reshape(_STRIDE, len(C), -1), axis=1))
        starts = stride @ starts
    return np.vstack(sizes)


def first_settled(sizes: Array) -> int:
    """The row from which every column stays within 2 % of its peak; past the last if none does."""
    if not np.isfinite(sizes).all():
        return len(sizes)
    peaks = sizes.max(axis=0)
    relative = sizes * reciprocal(peaks) * (peaks > NEGLIGIBLE * peaks.max())
    return int(np.flatnonzero(relative.max(axis=1) > SETTLED).max(initial=-1)) + 1
