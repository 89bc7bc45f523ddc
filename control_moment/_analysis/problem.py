"""A moment assignment problem, read from the user's arguments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._errors import MomentError
from .._linalg.arrays import Array, frozen
from .._models.arguments import Indices, as_matrix_or_zero, as_positive
from .._models.generator import SignalGenerator, read_generator
from .._models.model import Model
from .._runner import SERIAL, Runner
from .reachable import ReachableSet
from .yardstick import Yardstick

# Targets are themselves computed, so one this close to the reachable set is meant to be in it.
_ROUNDED_TARGET = 1e-9


@dataclass(frozen=True)
class Problem:
    """Give the regulated outputs the moment `M_des`, by feedback from the measured ones."""

    model: Model
    generator: SignalGenerator
    M_des: Array
    regulated: list[int]
    measured: list[int]
    decay_rate: float
    robust: bool
    rtol: float
    runner: Runner

    @cached_property
    def reachable(self) -> ReachableSet:
        return ReachableSet(self.model, self.generator, self.regulated, self.measured, self.runner)

    @cached_property
    def yardstick(self) -> Yardstick:
        return self.reachable.yardstick(self.M_des)

    @cached_property
    def zero_target_depths(self) -> list[int | None]:
        """For each mode with a zero target, the order of one copy of its internal model."""
        return self.reachable.internal_model_depths(self.M_des)

    @property
    def depths(self) -> list[int | None]:
        """The same for the modes that get an internal model; None for the others."""
        return self.zero_target_depths if self.robust else [None] * len(self.reachable.modes)

    @property
    def tolerance(self) -> float:
        """How far the target may be from the reachable set. The design gets the rest of `rtol`."""
        return max(self.rtol / 2, _ROUNDED_TARGET)


def read_problem(
    model: Model,
    S: Any,
    L: Any,
    M_des: Any,
    *,
    regulated_indices: Indices = None,
    measured_indices: Indices = None,
    decay_rate: float | None = None,
    robust: bool = False,
    rtol: float = 1e-6,
    runner: Runner = SERIAL,
) -> Problem:
    signals = model.signals
    if not signals.controls:
        raise MomentError("sys has no control inputs; name some in control_indices")
    generator = read_generator(S, L, model.timebase, len(signals.disturbances))
    model.require_generator(generator.S, generator.L)
    regulated = signals.choose_outputs(regulated_indices, "regulated_indices")
    meaning = "a row for each regulated output, a column for each state of S"
    return Problem(
        model,
        generator,
        frozen(as_matrix_or_zero(M_des, "M_des", len(regulated), generator.nstates, meaning)),
        regulated,
        signals.choose_outputs(measured_indices, "measured_indices"),
        0.0 if decay_rate is None else as_positive(decay_rate, "decay_rate", or_zero=True),
        bool(robust),
        as_positive(rtol, "rtol"),
        runner,
    )
