"""A moment assignment problem, read from the user's arguments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import MomentError
from .._linalg.arrays import Array, frozen
from .._linalg.modes import split_modes
from .._models.arguments import Indices, as_matrix_or_zero, as_positive
from .._models.dense.model import DenseModel
from .._models.generator import SignalGenerator, read_generator
from .._models.model import Model
from .._runner import SERIAL, Runner
from .moment_norm import MomentNorm
from .reachable import ReachableSet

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
    def dense_model(self) -> DenseModel | None:
        """The plant with dense matrices, as far as its steady states and unstable poles go."""
        return self.model.dense_equivalent(split_modes(self.generator.S))

    @cached_property
    def reachable(self) -> ReachableSet:
        return ReachableSet(self.model, self.generator, self.regulated, self.measured, self.runner)

    @cached_property
    def mode_exponents(self) -> Array:
        """The `s` of each mode, which evolves as ``exp(s t)``."""
        eigenvalues = np.array([mode.eigenvalue for mode in self.reachable.modes])
        return self.model.timebase.exponents(eigenvalues)

    @cached_property
    def moment_norm(self) -> MomentNorm:
        return self.reachable.moment_norm(self.M_des)

    def moment_error(self, M: Array) -> float:
        """How far `M` is from the target, relative to the uncontrolled response."""
        error = self.moment_norm(M - self.M_des)
        return error if np.isfinite(error) else np.inf

    @cached_property
    def zero_target_orders(self) -> list[int | None]:
        """For each mode with a zero target, the order of one copy of its internal model."""
        return self.reachable.internal_model_orders(self.M_des)

    @property
    def internal_model_orders(self) -> list[int | None]:
        """For each mode, the order of one copy of its internal model; None if it gets none."""
        return self.zero_target_orders if self.robust else [None] * len(self.reachable.modes)

    @property
    def is_all_robust(self) -> bool:
        """Whether the whole steady state stays as it is when the plant changes."""
        return None not in self.internal_model_orders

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
