"""A plant that the user gives as a python-control `StateSpace` or `TransferFunction`."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from ..._core.arguments import as_timebase
from ..._core.arrays import Array
from ..._core.size_limits import DENSE_DESIGN_STATES, require_within
from ..._core.timebase import TimeBase
from ..._linalg.controllability import fixed_state_shares
from ..rational_model import RationalModel
from ..signal_names import ErrorSignals, Signals
from ..state_model import most_involved
from .plant import Plant
from .state_space import as_state_space, state_space, transfer_behind
from .transfer import TransferForm, count_states


class DenseModel(RationalModel):
    """A `StateSpace`, or the state-space form of a `TransferFunction`."""

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        signals: Signals,
        timebase: TimeBase,
        transfer: TransferForm | None = None,
    ) -> None:
        super().__init__(A, B, C, D, signals, timebase)
        self.transfer = transfer  # what the user gave, if the matrices only stand for it

    @classmethod
    def read(cls, sys: Any) -> "DenseModel":
        sys = as_state_space(sys, "sys")
        names = sys.name, sys.input_labels, sys.output_labels
        if isinstance(sys, Plant):
            signals = Signals(*names, sys.control_indices, sys.disturbance_indices)
        else:
            signals = Signals.matched(*names)
        signals = replace(signals, states=sys.state_labels)
        return cls(sys.A, sys.B, sys.C, sys.D, signals, as_timebase(sys.dt), transfer_behind(sys))

    @classmethod
    def copy_for_design(cls, sys: Any) -> Plant:
        if isinstance(sys, ct.StateSpace | ct.TransferFunction):
            require_within(
                sys.nstates if isinstance(sys, ct.StateSpace) else count_states(sys, "sys"),
                DENSE_DESIGN_STATES,
                "the number of states of a dense plant to design for",
                "Pass it as a SparsePlant, or reduce it with match_moments.",
            )
        return Plant(sys)

    def with_signals(self, signals: Signals) -> "DenseModel":
        return DenseModel(self.A, self.B, self.C, self.D, signals, self.timebase, self.transfer)

    def states_of_fixed_pole(self, pole: complex, outputs: list[int] | None) -> list[str]:
        if self.transfer:  # its states are not the user's
            return []
        plant = self.control_part(outputs or [])
        shares = fixed_state_shares(plant if outputs is None else plant.dual(), pole)
        labels = self.signals.states
        return [labels[index] for index in most_involved(shares) if index < len(labels)]

    def error_plant(self, error: ErrorSignals) -> tuple[Plant, "DenseModel"]:
        signals, B, D = error.signals, error.inputs(self.B), error.feedthrough(self.D)
        naming = signals.naming
        naming |= {"states": self.signals.states} if len(self.signals.states) == self.order else {}
        system = state_space(self.A, B, -self.C, D, dt=self.timebase.dt, **naming)
        plant = Plant(system, control_indices=signals.controls)
        plant._transfer = self.transfer
        return plant, self.read(plant)

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        if self.transfer:
            self.require_accurate_at(np.linalg.eigvals(S))

    def require_accurate_at(self, points: Array) -> None:
        if self.transfer:
            self.transfer.require_faithful(points)

    def has_pole_at(self, point: complex) -> bool:
        """Whether `point` is a pole, to the rounding of the matrices or of the coefficients."""
        is_root = self.transfer and self.transfer.has_pole_at(point)
        return bool(is_root) or super().has_pole_at(point)
