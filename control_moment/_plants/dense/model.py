"""A plant ``x' = A x + B v``, ``y = C x + D v`` whose whole spectrum can be computed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..._core.arguments import as_timebase
from ..._core.arrays import Array
from ..._core.runner import Runner
from ..._core.size_limits import DENSE_DESIGN_STATES, require_within
from ..._core.timebase import TimeBase
from ..._core.tolerances import NEGLIGIBLE
from ..._linalg.balance import Units, best_conditioned_eigenvalues, natural_units, similar
from ..._linalg.controllability import fixed_state_shares, slow_modes
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._linalg.pencil import Pencil
from ..._linalg.resolvent import distance_to_pole
from ..._linalg.sylvester import solve_by_modes, solve_hessenberg_schur
from ..signal_names import ErrorSignals, Signals
from ..state_model import Spectrum, StateModel
from .frequency import DenseResponse
from .loop import DenseLoop
from .plant import Plant
from .state_space import as_state_space, state_space, transfer_behind
from .transfer import TransferForm, count_states

# A state carries a mode if it has this share of the largest part in it, in balanced units.
_CARRIES = 0.01


class DenseModel(StateModel):
    """A plant whose matrices are arrays, so that its whole spectrum can be computed."""

    is_dense = True
    will_respond = True  # whether its frequency response will need the eigenvectors too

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

    def carriers(self, pole: complex, outputs: list[int] | None) -> list[str]:
        if self.transfer:  # its states are not the user's
            return []
        plant = self.control_part(outputs or [])
        shares = fixed_state_shares(plant if outputs is None else plant.dual(), pole)
        named = sorted(zip(-shares, self.signals.states, strict=False), key=lambda each: each[0])
        return [label for share, label in named if -share > _CARRIES * shares.max()]

    def closed_loop(self, K: ct.StateSpace, regulated: list[int], measured: list[int]) -> DenseLoop:
        return DenseLoop(self, K, regulated, measured)

    def error_plant(self, error: ErrorSignals) -> tuple[Plant, "DenseModel"]:
        signals, B, D = error.signals, error.inputs(self.B), error.feedthrough(self.D)
        naming = {"name": signals.name, "inputs": signals.inputs, "outputs": signals.outputs}
        naming |= {"states": self.signals.states} if len(self.signals.states) == self.order else {}
        system = state_space(self.A, B, -self.C, D, dt=self.timebase.dt, **naming)
        plant = Plant(system, control_indices=signals.controls)
        plant._transfer = self.transfer
        return plant, self.read(plant)

    def dense_equivalent(self, modes: Sequence[Mode]) -> "DenseModel":
        return self

    def frequency_model(self, modes: Sequence[Mode], runner: Runner) -> DenseResponse:
        return DenseResponse(self)

    def spectrum(
        self, runner: Runner, around: list[complex] | None = None, survey: bool = True
    ) -> Spectrum:
        unstable = self.poles[slow_modes(self.balanced.A, self.poles, self.timebase)]
        return Spectrum(self.poles, unstable, len(unstable))

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        if self.transfer:
            self.require_accurate_at(np.linalg.eigvals(S))

    def require_accurate_at(self, points: Array) -> None:
        if self.transfer:
            self.transfer.require_faithful(points)

    @cached_property
    def units(self) -> Units:
        return natural_units(self.timebase.drift(self.A), self.B, self.C, self.D)

    @cached_property
    def balanced(self) -> Realization:
        """The plant with balanced states, and the user's inputs and outputs."""
        scale = self.units.state
        return Realization(similar(self.A, scale), self.B / scale[:, None], self.C * scale, self.D)

    @cached_property
    def poles(self) -> Array:
        # Natural units can skew a long delay, or rates that span many decades, and that scatters
        # the poles. So one that looks unstable needs a second opinion, from the user's own units.
        def count_unstable(poles: Array) -> int:
            return int(np.sum(self.timebase.margins(poles) < 0))

        poles = (
            self.balanced.poles if self.will_respond else np.linalg.eigvals(self.balanced.A) + 0j
        )
        unstable = count_unstable(poles)
        is_skewed = np.ptp(np.log2(self.units.state)) > 2 if unstable else False
        if is_skewed and count_unstable(np.linalg.eigvals(self.A)) < unstable:
            return best_conditioned_eigenvalues(self.balanced.A, self.A)
        return poles

    @cached_property
    def pole_rates(self) -> Array:
        """The natural frequency of each pole that is not an integrator."""
        timebase = self.timebase
        offsets = self.poles - timebase.steady
        moving = np.abs(offsets) > NEGLIGIBLE * self.units.rate
        # Rounding scatters a chain of integrators into a ring of small poles. Unlike between true
        # poles, s I − A is singular to working precision all over the inside of that ring.
        for index in np.argsort(np.abs(offsets)):
            on_the_way = timebase.steady + offsets[index] / 3
            if moving[index] and not self._has_pole_at(on_the_way):
                break
            moving[index] = False
        return np.minimum(np.abs(timebase.exponents(self.poles[moving])), timebase.nyquist / np.pi)

    @property
    def dominant_rate(self) -> float | None:
        """A rate typical of the slower poles, or None for a plant of integrators and gains."""
        if not (rates := self.pole_rates).size:
            return None
        return float(np.sqrt(rates.min() * np.exp(np.median(np.log(rates)))))

    def _has_pole_at(self, point: complex) -> bool:
        """Whether it does to the rounding of the matrices, or of the coefficients behind them."""
        if self.transfer and self.transfer.has_pole_at(point):
            return True
        return not distance_to_pole(self._pencil, point)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil(self.balanced.A)

    @property
    def working_form(self) -> tuple[Pencil, Array, Array]:
        return self._pencil, self.balanced.B, self.balanced.C

    @property
    def state_scale(self) -> Array:
        return self.units.state

    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        Pi = solve_hessenberg_schur(self.A, S, self.B @ inputs, self.C)
        if Pi is not None:
            return Pi
        pencil, B, _ = self.working_form
        return self.units.state[:, None] * solve_by_modes(pencil, S, B @ inputs, runner)

    def control_part(self, outputs: list[int]) -> Realization:
        """The balanced plant from the controls to the given outputs."""
        plant, u = self.balanced, self.signals.controls
        return Realization(plant.A, plant.B[:, u], plant.C[outputs], plant.D[np.ix_(outputs, u)])

    def with_feedback(self, K: Array) -> "DenseModel":
        """The plant under ``u = v − K x``, with `u` appended to its outputs.

        The controls `v` and the disturbances become separate inputs. `K` acts on balanced states.
        """
        plant, u, d = self.balanced, self.signals.controls, self.signals.disturbances
        m, q = len(u), len(d)
        signals = Signals(
            self.signals.name,
            [*self.signals.control_labels, *self.signals.disturbance_labels],
            [*self.signals.outputs, *self.signals.control_labels],
            list(range(m)),
            list(range(m, m + q)),
        )
        return DenseModel(
            plant.A - plant.B[:, u] @ K,
            plant.B[:, u + d],
            np.vstack([plant.C - plant.D[:, u] @ K, -K]),
            np.vstack([plant.D[:, u + d], np.eye(m, m + q)]),
            signals,
            self.timebase,
        )

    def with_injection(self, G: Array, outputs: list[int]) -> "DenseModel":
        """The plant with ``−G y`` added to the derivative of its balanced state."""
        plant = self.balanced
        A, B = plant.A - G @ plant.C[outputs], plant.B - G @ plant.D[outputs]
        return DenseModel(A, B, plant.C, plant.D, self.signals, self.timebase)
