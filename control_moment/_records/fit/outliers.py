"""Noise, steps, spikes and repeats that come from the sensor, and not from the plant."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..._core.arrays import Array, running_median

# No model is asked to be closer to a record than this share of its range.
PRECISION = 1e-4
# A running median of so many samples ignores three spikes in a row, and follows any edge.
_WINDOW = 7
_SIGMAS = 6.0
# Half of Gaussian noise, and nine tenths of it, lie within so many standard deviations.
_HALF, _NINE_TENTHS = 0.6745, 1.645
# What loggers and instruments write for a missing sample, with either sign.
_CODES, _OVERLOAD = (999, 999.9, 9999, 99999, 999999, 32767, 32768, 65535), 1e30
# Any other value is a code if it is so many ranges away, in less than this share of the rows.
_FAR, _RARE = 100.0, 0.25
# Noise of half a step of the sensor repeats a reading so often about once in 10,000 samples.
_STUCK = 24


def spikes(output: Array) -> Array:
    """Marks the samples that leave their neighbours by more than the output moves around them."""
    smooth = running_median(output, _WINDOW)
    motion = maximum_filter1d(smooth, _WINDOW) - minimum_filter1d(smooth, _WINDOW)
    # The median is mirrored at an end, so it lags a rise that begins there by up to its motion.
    return _stand_out(output - smooth, output, 2 * motion)


def spikes_from(model: Array, output: Array) -> Array:
    """Marks the samples that stand out both from their neighbours and from a model.

    An edge that the model misses is no spike, and neither is a peak that it explains.
    """
    residual = output - model
    is_odd = _stand_out(output - running_median(output, _WINDOW), output)
    is_odd[1:] &= np.diff(output) != 0  # the rest before a rise, at the start of a record
    is_odd[0] &= output[0] != output[1]
    return (is_odd | spikes(output)) & _stand_out(
        residual - running_median(residual, _WINDOW), output
    )


def _stand_out(deviations: Array, output: Array, allowance: Array | float = 0.0) -> Array:
    distance, size = np.abs(deviations), np.ptp(running_median(output, _WINDOW))
    sigma = max(np.quantile(distance, 0.9) / _NINE_TENTHS, quantum(output) / 3, PRECISION * size)
    local = running_median(distance, 2 * _WINDOW + 1) / _HALF  # ringing is not a row of spikes
    return np.asarray(distance > _SIGMAS * np.maximum(sigma, local) + allowance)


def quantum(signal: Array) -> float:
    """The resolution of the sensor. A signal with a few levels may be exact, and has none."""
    levels = np.unique(signal)
    return float(np.diff(levels).min()) if len(levels) > 3 else 0.0


def sensor_noise(signal: Array) -> float:
    """The standard deviation of white noise on a smooth signal, from its third differences."""
    return float(np.median(np.abs(np.diff(signal, 3))) / _HALF / np.sqrt(20))


def error_codes(signal: Array) -> Array:
    """Marks a logger's stand-in for a missing sample: one rare value, far from all others."""
    is_code, known = np.zeros(len(signal), bool), signal[~np.isnan(signal)]
    for value in np.unique(known)[[0, -1]] if known.size else []:
        others = known[known != value]
        if len(others) < max((1 - _RARE) * len(known), _WINDOW) or not (size := np.ptp(others)):
            continue
        distance = np.abs(others - value).min() / size
        is_customary = abs(value) in _CODES or abs(value) >= _OVERLOAD
        # Beside a single pulse, the others are mere noise.
        is_far = distance > _FAR and size > _FAR / 4 * sensor_noise(others)
        if is_far or (is_customary and distance > 1):
            is_code |= signal == value
    return is_code


def stale(output: Array) -> Array:
    """Marks the repeats of a sensor that is slower than the logger, and renews at a steady pace."""
    renewals = np.flatnonzero(np.diff(output, prepend=np.nan) != 0)
    runs, readings = np.diff(renewals, append=len(output)), output[renewals]
    usual, is_stale = np.median(runs), np.zeros(len(output), bool)
    if len(runs) < 3 * _WINDOW or usual < 2:
        return is_stale
    # A coarse sensor also repeats itself, but for longer where the output is slower.
    multiples = np.round(runs / usual).clip(1)
    is_on_beat = np.abs(runs - multiples * usual) <= (1 if usual > 3 else 0)
    is_fine = len(np.unique(readings)) > len(readings) / 2
    if np.mean(runs == usual * multiples) < 0.9 and not (
        is_fine and np.mean(is_on_beat | (runs <= 2 * usual)) > 0.9
    ):
        return is_stale
    age = np.arange(len(output)) - np.repeat(renewals, runs)
    is_renewed = (age % int(usual) == 0) & (np.repeat(runs, runs) - age > usual / 2)
    return np.asarray((age > 0) & ~is_renewed)


def is_limit(value: float, output: Array) -> bool:
    """Whether only spikes go beyond it."""
    smooth = running_median(output[~np.isnan(output)], _WINDOW)
    return value in (smooth.min(), smooth.max())


def stuck(output: Array) -> Array:
    """Marks long runs of one reading in an output that is otherwise noisy.

    A run at the first reading, or at 0, is a plant at rest.
    """
    is_stuck, known = np.zeros(len(output), bool), np.flatnonzero(~np.isnan(output))
    values = output[known]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    runs = np.diff(starts, append=len(values))
    is_long = (runs >= _STUCK) & (values[starts] != values[0]) & (values[starts] != 0)
    live = values[~np.repeat(runs >= _STUCK, runs)]
    if not is_long.any() or len(live) < 3 * _WINDOW:
        return is_stuck
    least = max(quantum(values) / 2, PRECISION * np.ptp(live))
    for start, count in zip(starts[is_long], runs[is_long], strict=True):
        approach = values[max(start - 2 * _WINDOW, 0) : start + 1]
        if len(approach) > _WINDOW and min(sensor_noise(approach), sensor_noise(live)) > least:
            is_stuck[known[start : start + count]] = True
            if is_limit(values[start], values):
                is_stuck |= output == values[start]
    return is_stuck
