"""Spikes and steps that come from the sensor, and not from the plant."""

import numpy as np

from ..._core.arrays import Array, running_median
from .trace import PRECISION

# A running median of so many samples ignores three spikes in a row, and follows any edge.
_WINDOW = 7
_SIGMAS = 6.0
# Nine tenths of Gaussian noise lie within so many standard deviations.
_NINE_TENTHS = 1.645


def spikes(output: Array, model: Array | None = None) -> Array:
    """Marks the samples at which the output, less its model, is far from its running median."""
    signal = output if model is None else output - model
    smooth = running_median(signal, _WINDOW)
    distance, size = np.abs(signal - smooth), np.ptp(running_median(output, _WINDOW))
    sigma = max(np.quantile(distance, 0.9) / _NINE_TENTHS, quantum(output) / 3, PRECISION * size)
    limits = np.full(len(signal), _SIGMAS * sigma)
    if model is None:  # the first samples may be all that there is from before a step
        limits[: _WINDOW // 2] += size
    return np.asarray(distance > limits)


def quantum(signal: Array) -> float:
    """The resolution of the sensor. A signal with a few levels may be exact, and has none."""
    levels = np.unique(signal)
    return float(np.diff(levels).min()) if len(levels) > 3 else 0.0
