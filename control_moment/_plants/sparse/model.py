"""A plant ``E x' = A x + B v``, ``y = C x + D v`` that is evaluated by sparse LU factors."""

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
from ..state_model import Spectrum, StateModel
from .plant import SparsePlant
from .poles import search_spectrum
from .units import InUnits, balance_loop, balance_plant


class SparseModel(StateModel):
    """A large plant. Nothing of its size squared is ever formed.

    If it is a closed loop, `inner_plant` is the pencil of the plant, whose states come first.
    """

    def __init__(
        self,
        pencil: Pencil,
        B: Array,
        C: Array,
        D: Array,
        signals: Signals,
        timebase: TimeBase,
        inner_plant: Pencil | None = None,
    ) -> None:
        super().__init__(pencil.A, B, C, D, signals, timebase)
        self.pencil, self.inner_plant = pencil, inner_plant
        self._spectrum: Spectrum | None = None

    @classmethod
    def read(cls, sys: SparsePlant, inner_plant: Pencil | None = None) -> "SparseModel":
        names = sys.name, sys.input_labels, sys.output_labels
        (B, D), m = sys._all_inputs, sys.B.shape[1]
        controls = list(range(m))
        signals = Signals(*names, controls, list(range(m, sys.ninputs)) or controls)
        return cls(Pencil(sys.A, sys.E), B, sys.C, D, signals, as_timebase(sys.dt), inner_plant)

    def with_signals(self, signals: Signals) -> "SparseModel":
        return SparseModel(self.pencil, self.B, self.C, self.D, signals, self.timebase)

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
    ) -> Spectrum:
        pencil = self._working.pencil
        if around is not None:
            return search_spectrum(pencil, self.timebase, runner, around, survey)
        # Each method that is tried asks for it, and it costs several factorisations.
        self._spectrum = self._spectrum or search_spectrum(pencil, self.timebase, runner)
        return self._spectrum

    @cached_property
    def _working(self) -> InUnits:
        if self.inner_plant is None:
            return balance_plant(self.pencil)
        return balance_loop(self.pencil, self.inner_plant)

    @cached_property
    def working_form(self) -> tuple[Pencil, Array, Array]:
        pencil, rows, columns = self._working
        if pencil is self.pencil:
            return pencil, self.B, self.C
        return pencil, rows[:, None] * self.B, self.C * columns

    @property
    def state_scale(self) -> Array:
        return self._working.columns

    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        pencil, B, _ = self.working_form
        return self.state_scale[:, None] * solve_by_modes(pencil, S, B @ inputs, runner)
