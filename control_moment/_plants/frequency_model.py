"""A plant as a feedback loop sees it: a frequency response, and a test of stability.

Margins and tuning need no more than this, so they treat all kinds of plant alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._core.arrays import Array
from .._core.runner import SERIAL
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._signals.shaping_filter import ShapingFilter
from .delay_system import DelaySystem
from .feedback import loop_matrix
from .frequency_grid import spanning
from .rational_model import RationalModel
from .signal_names import Signals


class FrequencyModel(ABC):
    """Each kind of plant has a subclass, which `kinds.frequency_model_of` builds."""

    is_rational = False  # whether the poles of a loop around `rational` decide its stability
    dead_time = 0.0  # the longest delay from a control, where it is not among the states

    def __init__(self, signals: Signals, timebase: TimeBase) -> None:
        self.signals, self.timebase = signals, timebase

    @property
    def is_proven(self) -> bool:
        """Whether all unstable poles of the plant are known, so that none need be searched for."""
        return True

    @property
    def is_stable(self) -> bool:
        """Whether the plant is stable without control."""
        return cast(RationalModel, self.without_dead_time()).spectrum(SERIAL).stable

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies at which `response` is known. It stops short of a pole at z = −1."""
        return 0.0, self.timebase.nyquist * (1 - 1e-7)

    @property
    @abstractmethod
    def units(self) -> tuple[Array, Array]:
        """Typical sizes of the controls and of the outputs, beside which rounding is judged."""

    @abstractmethod
    def response(self, omega: Array) -> Array:
        """From all inputs to all outputs, with shape (frequencies, outputs, inputs)."""

    @abstractmethod
    def frequencies(self) -> Array:
        """A grid from well below the plant's dynamics to above them; empty if it has none.

        Gains and integrators have none.
        """

    def uncertainty(self, omega: Array) -> Array | None:
        """How far each gain from the controls may be from `response`; None if it is exact."""
        return None

    def samples(self) -> Array:
        """The frequencies to which a model of the plant is best fitted."""
        own = self.frequencies()
        return spanning(own if own.size else [0.1, 10], 24, self.resonances())

    @abstractmethod
    def resonances(self) -> Array:
        """The frequencies of peaks so thin that a grid would otherwise step across them."""

    def rational(self, bandwidth: float) -> RationalModel | None:
        """A model with the same signals and unstable poles, accurate well beyond `bandwidth`."""
        return None

    def approximation(self, bandwidth: float) -> RationalModel:
        """A model to design a start on: the `rational` one, or else one that is fitted."""
        return cast(RationalModel, self.rational(bandwidth))

    def in_time(self) -> DelaySystem | None:
        """The plant as states and delayed inputs, to be simulated; None if it has no states."""
        return None

    def without_dead_time(self) -> RationalModel | None:
        """The plant with its delays left out, so that no Padé filter adds poles or zeros."""
        return self.rational(0.0)

    def confirms_stability(self, K: Realization, measured: list[int]) -> bool:
        """Whether ``u = +K y`` is stable on the true delays, or on the measured data.

        It is True where `loop_poles` decide stability by themselves.
        """
        return True

    def certified(self, K: Realization, measured: list[int]) -> tuple["FrequencyModel", str]:
        """Raise unless the response shows ``u = +K y`` to be stable.

        Returns the model, refined if that was needed, and a sentence on what was shown and what is
        assumed. The sentence is empty if the kind's closed loop can decide its own stability.
        """
        return self, ""

    def refined(
        self, K: Realization, measured: list[int], tolerance: float
    ) -> tuple["FrequencyModel", bool]:
        """Test an approximate response against the plant, where the loop ``u = +K y`` needs it.

        Returns a model that is exact at the tested points, and whether the old error changed the
        loop by more than `tolerance`. If so, the new model has yet to be tested.
        """
        return self, False

    def refined_for(self, disturbances: Sequence[ShapingFilter]) -> "FrequencyModel":
        """A model whose response to these random signals has been tested against the plant's."""
        return self

    def with_poles(self, poles: Array) -> "FrequencyModel | None":
        """A better model, if these poles of a loop are poles of the plant that this one lacks."""
        return None

    def final(self) -> "FrequencyModel":
        """The response for a finished design to keep, without the data needed to refine it."""
        return self

    def loop_poles(self, K: Realization, measured: list[int], bandwidth: float) -> Array:
        """The poles of ``u = +K y`` around the `rational` model; empty if there is no model."""
        if not (model := self.rational(bandwidth)):
            return np.zeros(0, complex)
        return np.linalg.eigvals(loop_matrix(model.control_part(measured), K)).astype(complex)
