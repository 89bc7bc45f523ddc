"""The random signals of a design: the disturbances of its plant, and the noise of its sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .shaping_filter import ShapingFilter


@dataclass(frozen=True)
class RandomSignal:
    """A sum of independent `parts`, for a loop in `timebase`. Each is in that, or is continuous."""

    parts: Sequence[ShapingFilter]
    channels: int
    timebase: TimeBase

    def __bool__(self) -> bool:
        return bool(self.parts)

    @cached_property
    def filter(self) -> ShapingFilter:
        """The whole signal in the time base of the loop."""
        timebase = self.timebase
        parts = [
            part if part.timebase == timebase else part.sampled(timebase) for part in self.parts
        ]
        return ShapingFilter.sum(parts, self.channels, timebase)


@dataclass(frozen=True)
class Spectra:
    """`disturbance` drives the disturbance inputs, and `noise` adds to the outputs' readings."""

    disturbance: RandomSignal
    noise: RandomSignal

    @cached_property
    def landmarks(self) -> Array:
        return np.append(self.disturbance.filter.landmarks, self.noise.filter.landmarks)

    @property
    def highest_frequency(self) -> float:
        """The frequency of the disturbance's last peak, or else of its slowest pole.

        With no disturbance it is 0.
        """
        disturbance = self.disturbance.filter
        rates = np.abs(disturbance.exponents)
        return float(disturbance.peaks.max(initial=rates.min() if rates.size else 0))

    @property
    def order(self) -> int:
        return self.disturbance.filter.order + self.noise.filter.order
