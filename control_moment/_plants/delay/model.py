"""The moments of ``G_ij(s) exp(−s delay_ij)``: the product of two Taylor series in each entry."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.runner import Runner
from ..._core.size_limits import DENSE_STATES, require_within
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._linalg.multiplicity import SCATTER
from ..._linalg.resolvent import Expansion
from ..delay_system import DelaySystem, delay_series
from ..dense.model import DenseModel
from ..model import Model
from ..signal_names import ErrorSignals, Signals
from .filters import with_interpolants, with_shift_registers
from .plant import DelayPlant, as_delays
from .realization import realize_delays


class DelayModel(Model):
    """The rational plant `undelayed`, with a delay in each entry."""

    def __init__(self, undelayed: DenseModel, delay: Array) -> None:
        super().__init__(undelayed.signals, undelayed.timebase)
        self.undelayed, self.delay = undelayed, delay

    @classmethod
    def read(cls, sys: DelayPlant) -> Model:
        undelayed = DenseModel.read(sys.sys)
        model = cls(undelayed, as_delays(sys.delay, undelayed.D.shape, undelayed.timebase))
        return model._in_samples() if model.timebase.discrete else model

    @classmethod
    def copy_for_design(cls, sys: DelayPlant) -> DelayPlant:
        return DelayPlant(DenseModel.copy_for_design(sys.sys), sys.delay)

    @property
    def order(self) -> int:
        return self.undelayed.order

    @cached_property
    def system(self) -> DelaySystem:
        """The plant as states and delayed channels, with the user's inputs and outputs."""
        return realize_delays(self.undelayed.balanced, self.delay, self.timebase)

    def _in_samples(self) -> DenseModel:
        """The sampled plant as a dense one, with a state for each sample of delay."""
        plant, period = self.undelayed, self.timebase.period
        require_within(
            round(self.delay.max(axis=0).sum() / period),
            DENSE_STATES,
            "the number of samples that the delays hold",
            "Sample more slowly, or give sys in continuous time.",
        )
        system = self.system
        if system.core is plant.balanced:  # no copies, so the user's states can come first
            system = replace(system, core=Realization(plant.A, plant.B, plant.C, plant.D))
        exact = with_shift_registers(system, period)
        return DenseModel(*exact.matrices, self.signals, self.timebase, plant.transfer)

    @property
    def feedthrough(self) -> Array:
        return np.where(self.delay > 0, 0.0, self.undelayed.D)

    @property
    def has_memory(self) -> Array:
        return self.undelayed.has_memory | self.delay.any(axis=0)

    def with_signals(self, signals: Signals) -> "DelayModel":
        return DelayModel(self.undelayed.with_signals(signals), self.delay)

    def states_of_fixed_pole(self, pole: complex, outputs: list[int] | None) -> list[str]:
        return self.undelayed.states_of_fixed_pole(pole, outputs)

    def error_plant(self, error: ErrorSignals) -> tuple[DelayPlant, "DelayModel"]:
        plant, undelayed = self.undelayed.error_plant(error)
        delay = error.inputs(self.delay)  # the references get columns of zeros
        return DelayPlant(plant, delay), DelayModel(undelayed, delay)

    def dense_equivalent(self, modes: Sequence[Mode]) -> DenseModel:
        """The delays give way to filters that equal them at the modes and at the unstable poles.

        A pole on a mode counts for both. So the two plants differ by a stable system that
        vanishes on the modes, and have the same steady states even there.
        """
        points = np.array([mode.eigenvalue for mode in modes for _ in mode.powers], complex)
        points = points if modes else np.zeros(1, complex)  # a filter needs one node
        nodes = np.append(points, self._critical_poles(points))
        signals, timebase = self.signals, self.timebase
        controlled = with_interpolants(self.system.from_inputs(signals.controls), nodes)
        controls = Signals.matched(signals.name, signals.control_labels, signals.outputs)
        return _Equivalent(
            *with_interpolants(self.system, nodes).matrices,
            signals,
            timebase,
            controlled=DenseModel(*controlled.matrices, controls, timebase),
        )

    def _critical_poles(self, points: Array) -> Array:
        """The plant's poles that may be unstable or on one of the points, allowing for rounding."""
        poles, rate = self.undelayed.poles, self.undelayed.units.rate
        unstable = (poles.real > -SCATTER * rate) & (poles.real * self.delay.max() > -1)
        shared = np.abs(poles.real + 1j * np.abs(poles.imag) - points[:, None])
        return poles[unstable | (shared <= SCATTER * np.abs(poles)).any(axis=0)]

    def require_stable(self, runner: Runner, remedy: str) -> None:
        self.undelayed.require_stable(runner, remedy)

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        self.undelayed.require_generator(S, L)

    def require_accurate_at(self, points: Array) -> None:
        self.undelayed.require_accurate_at(points)

    def expand(self, point: complex, terms: int) -> Expansion:
        rational = self.undelayed.expand(point, terms)
        lag = delay_series(self.delay, np.array([point if point.imag else point.real]), terms)[:, 0]
        return Expansion(
            _multiply(rational.coefficients, lag),
            _multiply(rational.sizes, np.abs(lag)),
            rational.gain_bound * np.abs(lag[0]),
            rational.distance,
        )


class _Equivalent(DenseModel):
    """The plant with filters in place of its delays.

    `controlled` is its part from the controls. That lacks the filters of the disturbances, which
    would pose as uncontrollable poles.
    """

    def __init__(self, *model: Any, controlled: DenseModel | None = None) -> None:
        super().__init__(*model)
        self._controlled = controlled

    def control_part(self, outputs: list[int]) -> Realization:
        return DenseModel.control_part(self._controlled or self, outputs)


def _multiply(first: Array, second: Array) -> Array:
    """The product of two Taylor series, entry by entry."""
    return np.array([(first[: j + 1] * second[j::-1]).sum(axis=0) for j in range(len(first))])
