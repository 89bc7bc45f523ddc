"""A plant ``E x' = A x + B v``, ``y = C x + D v`` that is evaluated by sparse LU factors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arguments import as_timebase
from ..._core.arrays import Array
from ..._core.runner import Runner
from ..._core.timebase import TimeBase
from ..._linalg.pencil import Pencil
from ..._linalg.sylvester import solve_by_modes
from ..signal_names import ErrorSignals, Signals
from ..state_model import FoundPoles, StateModel, most_involved
from .plant import SparsePlant
from .poles import fixed_state_shares, search_spectrum
from .units import InUnits, balance_plant


class SparseModel(StateModel):
    """A large plant. Nothing of its size squared is ever formed.

    `balance` chooses the units of the states in which to compute. A closed loop has its own rule.
    """

    def __init__(
        self,
        pencil: Pencil,
        B: Array,
        C: Array,
        D: Array,
        signals: Signals,
        timebase: TimeBase,
        balance: Callable[[Pencil], InUnits] = balance_plant,
    ) -> None:
        super().__init__(pencil.A, B, C, D, signals, timebase)
        self.pencil, self._balance = pencil, balance
        # A cache of `spectrum`. Each method that is tried asks, and a search takes many factors.
        self._searches: dict[tuple[tuple[complex, ...] | None, bool], FoundPoles] = {}

    @classmethod
    def read(
        cls, sys: SparsePlant, balance: Callable[[Pencil], InUnits] = balance_plant
    ) -> "SparseModel":
        names = sys.name, sys.input_labels, sys.output_labels
        (B, D), m = sys._all_inputs, sys.B.shape[1]
        controls = list(range(m))
        signals = Signals(*names, controls, list(range(m, sys.ninputs)) or controls)
        return cls(Pencil(sys.A, sys.E), B, sys.C, D, signals, as_timebase(sys.dt), balance)

    def with_signals(self, signals: Signals) -> "SparseModel":
        return SparseModel(
            self.pencil, self.B, self.C, self.D, signals, self.timebase, self._balance
        )

    def states_of_fixed_pole(self, pole: complex, outputs: list[int] | None) -> list[str]:
        pencil, B, C = self.working_form
        if outputs is None:
            pencil = Pencil(pencil.A.T.tocsc(), None if pencil.E is None else pencil.E.T.tocsc())
        reads = B[:, self.signals.controls].T if outputs is None else C[outputs]
        shares = fixed_state_shares(pencil, reads, pole, self.timebase)
        return [f"x[{index}]" for index in most_involved(shares)]

    def error_plant(self, error: ErrorSignals) -> tuple[SparsePlant, "SparseModel"]:
        signals, m = error.signals, len(error.signals.controls)
        B, P = np.hsplit(error.inputs(self.B), [m])
        D, Q = np.hsplit(error.feedthrough(self.D), [m])
        naming: dict[str, Any] = {
            "dt": self.timebase.dt,
            "name": signals.name,
            "outputs": signals.outputs,
        }
        plant = SparsePlant(self.A, B, -self.C, D, E=self.pencil.E, P=P, Q=Q, **naming)
        plant.input_labels = list(signals.inputs)
        return plant, self.read(plant)

    def spectrum(
        self, runner: Runner, around: list[complex] | None = None, survey: bool = True
    ) -> FoundPoles:
        key = None if around is None else tuple(around), survey
        if key not in self._searches:
            pencil = self._balanced.pencil
            self._searches[key] = search_spectrum(pencil, self.timebase, runner, around, survey)
        return self._searches[key]

    @cached_property
    def _balanced(self) -> InUnits:
        return self._balance(self.pencil)

    @cached_property
    def working_form(self) -> tuple[Pencil, Array, Array]:
        pencil, rows, columns = self._balanced
        if pencil is self.pencil:
            return pencil, self.B, self.C
        return pencil, rows[:, None] * self.B, self.C * columns

    @property
    def state_scale(self) -> Array:
        return self._balanced.columns

    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        pencil, B, _ = self.working_form
        return self.state_scale[:, None] * solve_by_modes(pencil, S, B @ inputs, runner)
