"""What a digital design needs from a continuous plant, whatever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._signals.generator import SignalGenerator
from ..._signals.shaping_filter import ShapingFilter
from ..closed_loop import ClosedLoop
from ..model import Model
from .hold import Hold

# Enough times within a period to find the peak of a resonance at ten times the sampling rate.
OFFSETS = np.arange(256) / 256


class SampledPlant(ABC):
    """A continuous plant behind a `Hold`. Each kind of plant has a subclass.

    Attributes
    ----------
    system, model
        The discrete plant, as the user gets it and as a `Model`. Its inputs are `Hold.signals`.
    assumption : str
        A sentence on what the discrete plant rests on; empty if it is exact.
    """

    system: Any
    model: Model
    assumption = ""

    def __init__(self, hold: Hold) -> None:
        self.hold = hold

    @abstractmethod
    def ripple(self, loop: ClosedLoop, continuous: SignalGenerator) -> Array:
        """The steady outputs at times throughout one period, less what their moment would give.

        The shape is (times, outputs, ν): each row is to be multiplied by ω at a sample.
        """

    def refined(
        self, K: Realization, measured: list[int], modes: Sequence[Mode], rtol: float | None
    ) -> "SampledPlant":
        """This plant if it is accurate enough for the loop ``u = +K y``, and else a better one.

        `modes` are the continuous generator's. `rtol` is the error that the gain on them may have,
        and None if an internal model makes up for any.
        """
        return self

    def refined_for(self, disturbances: Sequence[ShapingFilter]) -> "SampledPlant":
        """A plant whose model has been tested on these random signals, if it is only a model."""
        return self

    def safe_noise_gain(self, measured: list[int]) -> float:
        """A peak of ``K S`` below which `refined` is sure not to refuse a loop."""
        return np.inf

    def final(self) -> "SampledPlant":
        """The plant for a finished design to keep, without the data needed to refine it."""
        return self


def aliases(omega: Array, numbers: Array, period: float) -> Array:
    """``ω + 2π k / period`` for these `k`, in columns. Samples cannot tell them from ω."""
    return np.add.outer(omega, 2 * np.pi / period * numbers)
