"""Which way a plant moves, as its output shows, and so which way friction acts."""

import math

import numpy as np
from scipy.ndimage import binary_opening, uniform_filter1d

from ..._core.arrays import Array
from .entry import Sliding
from .outliers import quantum, sensor_noise

# A speed is none if it is within so many standard deviations of its noise, for so many windows.
_SIGMAS, _STANDSTILL = 2.0, 3


class Motion:
    """From all samples of an output, also where the fit sees only some, or their means.

    `zero` is the value at which the output reads 0, and `starts` are the times of the records.
    """

    def __init__(self, times: Array, values: Array, zero: float, starts: Array) -> None:
        self.times, self._zero = times, zero
        self._records = np.split(values, np.searchsorted(times, starts[1:]))
        self._noise = max(sensor_noise(values), quantum(values) / math.sqrt(12))
        self._signs: dict[tuple[bool, int], Array] = {}

    def signs(self, sliding: Sliding) -> Array:
        """Of the speed from each sample to the next. They are 0 where the plant stands still."""
        if (key := (sliding.is_speed, sliding.window)) not in self._signs:
            self._signs[key] = np.concatenate([self._of(own, *key) for own in self._records])
        return self._signs[key]

    def _of(self, values: Array, is_speed: bool, window: int) -> Array:
        if is_speed:
            speeds, scatter = (values[1:] + values[:-1]) / 2 - self._zero, self._noise / window**0.5
        else:
            speeds, scatter = np.diff(values), math.sqrt(2) * self._noise / window
        speeds = uniform_filter1d(np.append(speeds, speeds[-1]), window, mode="nearest")
        is_slow = np.abs(speeds) <= _SIGMAS * scatter
        is_still = binary_opening(is_slow, np.ones(_STANDSTILL * window, bool))
        return np.where(is_still, 0, np.sign(speeds))
