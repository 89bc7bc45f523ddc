"""The settling time: when a transient ``C exp(A t) x`` stays within 2 % of its own peak."""

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal
from ..._core.timebase import TimeBase
from ..._core.tolerances import MODEL_ROUNDING
from ..._linalg.frequency import Realization

SETTLED = 0.02
# Above this order, a loop is worth evaluating by its eigenvectors. Below, any way is quick.
LARGE = 100
_STRIDE = 24
_STEPS = 25 * _STRIDE


def settling_time(transient: Realization, timebase: TimeBase, poles: Array) -> float:
    """When the last of the free responses stays within 2 % of its peak.

    Each column of ``transient.B`` is an initial state, and `poles` are those of ``transient.A``.
    """
    A, starts, C, _ = transient.matrices
    fractions = transient.basis.fractions(starts, C) if len(A) > LARGE else None

    def sizes_until(horizon: float) -> tuple[Array, float]:
        step = horizon / _STEPS
        if timebase.discrete:
            step = max(round(step / timebase.period), 1) * timebase.period
        outputs = fractions.in_time(step * np.arange(_STEPS), timebase) if fractions else None
        outputs = _stepped(transient, step, timebase) if outputs is None else outputs
        return np.linalg.norm(outputs, axis=1), step

    # Coinciding poles add powers of t, and delays a sample each, to what the slowest pole takes.
    horizon = 8 * np.log(1 / SETTLED) / timebase.decay_rate(poles) + 2 * len(A) * timebase.period
    sizes, step = sizes_until(horizon)
    # The peak may be over within the first steps, so those are divided down to the fastest pole.
    peaks, short = sizes.max(axis=0), step
    while short > max(timebase.period, 0.3 / np.abs(timebase.exponents(poles)).max()):
        early, short = sizes_until(_STRIDE * short)
        peaks = np.maximum(peaks, early.max(axis=0))
    for _ in range(8):
        steps = first_settled(sizes, peaks)
        # Modes that beat can leave the band again, so as long a time must pass without that.
        if steps < _STEPS / 2 and (steps > _STEPS / 4 or step == timebase.period):
            break
        # Closer if the slowest pole barely shows, and farther if the transient lasts to the end.
        sizes, step = sizes_until(2.2 * (steps + 1) * step)
    else:
        steps = first_settled(sizes, peaks)
    return float(steps * step) if steps < _STEPS else np.inf


def _stepped(transient: Realization, step: float, timebase: TimeBase) -> Array:
    """The free responses by powers of the transition matrix, with shape (steps, outputs, starts).

    The rows of `C` take single steps and the states take strides, so few products are needed.
    """
    A, starts, C, _ = transient.matrices
    if timebase.discrete:
        transition = np.linalg.matrix_power(A, round(step / timebase.period))
    else:
        transition = scipy.linalg.expm(A * step)
    rows, stride, outputs = [C], np.linalg.matrix_power(transition, _STRIDE), []
    while len(rows) < _STRIDE:
        rows.append(rows[-1] @ transition)
    within_stride = np.vstack(rows)
    for _ in range(_STEPS // _STRIDE):
        outputs.append((within_stride @ starts).reshape(_STRIDE, len(C), -1))
        starts = stride @ starts
    return np.concatenate(outputs)


def first_settled(sizes: Array, least_peaks: Array | float = 0.0) -> int:
    """The row from which every column stays within 2 % of its peak; past the last if none does."""
    if not np.isfinite(sizes).all():
        return len(sizes)
    peaks = np.maximum(sizes.max(axis=0), least_peaks)
    relative = sizes * reciprocal(peaks) * (peaks > MODEL_ROUNDING * peaks.max())
    return int(np.flatnonzero(relative.max(axis=1) > SETTLED).max(initial=-1)) + 1
