"""A moment assignment problem, read from the user's arguments."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Indices, as_array, as_matrix_or_zero, as_positive
from .._core.arrays import Array, frozen
from .._core.errors import MomentError, name_modes
from .._core.runner import SERIAL, Runner
from .._core.threads import threads_for
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
from .._plants.evidence import Evidence
from .._plants.kinds import dense_equivalent
from .._plants.model import Model
from .._plants.rational_model import RationalModel
from .._signals.generator import SignalGenerator
from .._signals.generator_arguments import read_generator
from .._signals.spectra import Spectra
from .moment_norm import MomentNorm
from .reachable import ReachableSet, SteadyState

# Stands in for a weight of zero, as a fraction of the least other one. Its square is a rounding
# error, so it only chooses among the minimisers.
_TIE_BREAK = 1e-8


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
    runner: Runner  # only for the length of the user's call, after which its executor may be closed
    control_weights: Array | None = None
    stand_in: RationalModel | None = None  # a projection of a large plant, exact on the modes
    other_labels: tuple[str, ...] = ()  # of the other plants that the loop must work on
    evidence: Evidence = field(default_factory=Evidence)  # if the plant was fitted to a record
    unread: tuple[int, ...] = ()  # measured outputs that the compensator is better without
    haste: float = 1.0  # a factor on the default bandwidth
    continuous: "Problem | None" = None  # with dt=, the problem whose samples this one describes
    spectra: Spectra | None = None  # the random signals, if there are any
    safe_noise_gain: float = np.inf  # above this, what is unknown of a sampled plant may matter

    @cached_property
    def dense_model(self) -> RationalModel | None:
        """The plant with dense matrices, as far as its steady states and unstable poles go."""
        return self.stand_in or dense_equivalent(self.model, split_modes(self.generator.S))

    @cached_property
    def reachable(self) -> ReachableSet:
        return ReachableSet(
            self.model, self.dense_model, self.generator, self.regulated, self.measured, self.runner
        )

    @cached_property
    def steady_state(self) -> SteadyState:
        """The steady state that meets the target with the least controls.

        Its regulated moment is `M_des` itself, so that a zero target is exactly zero.
        """
        steady = self.reachable.solve(self.M_des, self.control_weights)
        steady.M_y[self.regulated] = self.M_des
        return steady

    @cached_property
    def mode_exponents(self) -> Array:
        """The `s` of each mode, which evolves as ``exp(s t)``."""
        eigenvalues = np.array([mode.eigenvalue for mode in self.reachable.modes])
        return self.model.timebase.exponents(eigenvalues)

    @cached_property
    def moment_norm(self) -> MomentNorm:
        return self.reachable.moment_norm(self.M_des)

    def threads(self) -> AbstractContextManager[None]:
        """A block in which BLAS has the number of threads that suits a problem of this size."""
        return threads_for(self.model.order + self.generator.nstates)

    def moment_error(self, M: Array) -> float:
        """How far `M` is from the target, relative to the uncontrolled response."""
        error = self.moment_norm(M - self.M_des)
        return error if np.isfinite(error) else np.inf

    @cached_property
    def zero_target_orders(self) -> list[int | None]:
        """For each mode with a zero target, the order of one copy of its internal model."""
        return self.reachable.internal_model_orders(self.M_des)

    @cached_property
    def internal_model_orders(self) -> list[int | None]:
        """For each mode, the order of one copy of its internal model; None if it gets none."""
        none: list[int | None] = [None] * len(self.reachable.modes)
        has_spare_controls = len(self.model.signals.controls) > len(self.regulated)
        if not self.robust or self.control_weights is None or not has_spare_controls:
            return self.zero_target_orders if self.robust else none
        # An internal model shares the work among the controls as its tuning happens to. The
        # generator's copy keeps to M_c, and is as robust wherever it is large enough.
        pairs = zip(self.reachable.modes, self.zero_target_orders, self._is_copied, strict=True)
        if short := [mode.eigenvalue for mode, order, copied in pairs if order and not copied]:
            raise MomentError(
                f"control_weights cannot be kept with robust=True on the mode {name_modes(short)}. "
                "Measure only the regulated outputs and give each a reference of that kind, or "
                "pass robust=False.",
                modes=short,
            )
        return none

    @property
    def is_robust(self) -> list[bool]:
        """For each mode, whether its target holds when the plant changes."""
        pairs = zip(self.zero_target_orders, self._is_copied, strict=True)
        return [order is not None and (self.robust or copied) for order, copied in pairs]

    @property
    def is_all_robust(self) -> bool:
        """Whether the whole steady state stays as it is when the plant changes."""
        return all(self.is_robust)

    @property
    def _is_copied(self) -> list[bool]:
        """Whether the generator's copy is an internal model: a chain for each output it reads."""
        only_errors = set(self.measured) == set(self.regulated)
        pairs = zip(self.reachable.parts, self.zero_target_orders, strict=True)
        return [
            only_errors and part.seen.shape[1] == (order or 0) * len(self.regulated)
            for part, order in pairs
        ]

    @property
    def tolerance(self) -> float:
        """How far the target may be from the reachable set. The design gets the rest of `rtol`."""
        # Targets are themselves computed, so one this near the reachable set is meant to be in it.
        return max(self.rtol / 2, NEGLIGIBLE)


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
    control_weights: ArrayLike | None = None,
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
        None
        if control_weights is None
        else _control_weights(control_weights, len(signals.controls), generator.nstates),
    )


def _control_weights(weights: ArrayLike, m: int, nu: int) -> Array:
    array = as_array(weights, "control_weights")
    if array.shape not in {(), (m,), (m, 1)}:
        raise MomentError(
            f"control_weights has shape {array.shape}, expected ({m},): one for each control"
        )
    return read_weights(array.reshape(-1, 1) * np.ones((m, 1)), "control_weights", m, nu)


def read_weights(weights: ArrayLike | None, name: str, p: int, nu: int) -> Array:
    """A positive factor for each entry of a (p, ν) moment."""
    array = as_array(1 if weights is None else weights, name)
    if array.shape not in {(), (nu,), (p,), (1, nu), (p, 1), (p, nu)}:
        raise MomentError(
            f"{name} has shape {array.shape}, expected ({p}, {nu}), ({p}, 1) or (1, {nu})"
        )
    if (array < 0).any() or not array.any():
        raise MomentError(f"{name} must not be negative, and at least one must be positive")
    if array.shape == (p,) and p != nu:
        array = array[:, None]
    return np.broadcast_to(np.maximum(array, _TIE_BREAK * array[array > 0].min()), (p, nu))
