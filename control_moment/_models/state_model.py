"""Plants that have a state equation: dense and sparse."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.arrays import Array
from .._linalg.balance import Units, best_conditioned_eigenvalues, natural_units, similar
from .._linalg.frequency import Realization
from .._linalg.modes import Mode
from .._linalg.pencil import Pencil
from .._linalg.resolvent import Expansion, Resolvent, distance_to_pole, expand
from .._linalg.sylvester import solve_by_modes, solve_hessenberg_schur
from .._linalg.timebase import TimeBase
from .._runner import Runner
from .model import Model, Signals
from .transfer import TransferForm


class StateModel(Model):
    """``E x' = A x + B v``, ``y = C x + D v``, where `v` holds controls and disturbances."""

    def __init__(
        self, A: Any, B: Array, C: Array, D: Array, signals: Signals, timebase: TimeBase
    ) -> None:
        super().__init__(signals, timebase)
        self.A, self.B, self.C, self.D = A, B, C, D

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    @abstractmethod
    def working_form(self) -> tuple[Pencil, Array, Array]:
        """The pencil, `B` and `C` in the state coordinates in which to compute."""

    @property
    def state_scale(self) -> Array:
        """The user's states are those of `working_form` times this."""
        return np.ones(self.order)

    @abstractmethod
    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        """The solution Π of ``E Π S = A Π + B inputs``."""

    def mode_manifold(self, mode: Mode, inputs: Array) -> Array:
        """The columns of Π on one mode, given those of the inputs."""
        pencil, B, _ = self.working_form
        if not self.order:
            return B @ inputs
        columns = Resolvent(pencil, mode.eigenvalue).solve_mode(mode, B @ inputs)
        return self.state_scale[:, None] * columns

    def spread(self, L: Array, M_c: Array | None = None) -> Array:
        """What all inputs receive when `L` drives the disturbances and `M_c` the controls."""
        inputs = np.zeros((self.D.shape[1], L.shape[1]), L.dtype)
        inputs[self.signals.disturbances] = L
        if M_c is not None:
            inputs[self.signals.controls] += M_c
        return inputs

    def expand(self, point: complex, terms: int) -> Expansion:
        return expand(*self.working_form, self.D, point, terms)

    def moment(self, S: Array, L: Array, runner: Runner) -> Array:
        inputs = self.spread(L)
        return self.C @ self.manifold(S, inputs, runner) + self.D @ inputs


class SparseModel(StateModel):
    """A large plant. Nothing of its size squared is ever formed."""

    def __init__(
        self, pencil: Pencil, B: Array, C: Array, D: Array, signals: Signals, timebase: TimeBase
    ) -> None:
        super().__init__(pencil.A, B, C, D, signals, timebase)
        self.pencil = pencil

    @property
    def working_form(self) -> tuple[Pencil, Array, Array]:
        return self.pencil, self.B, self.C

    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        return solve_by_modes(self.pencil, S, self.B @ inputs, runner)


class DenseModel(StateModel):
    """A plant whose matrices are arrays, so that its whole spectrum can be computed."""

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

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        if self.transfer:
            self.transfer.require_faithful(np.linalg.eigvals(S))

    @cached_property
    def units(self) -> Units:
        # The identity in a discrete A says nothing about the plant's rates.
        drift = self.A - self.timebase.steady * np.eye(self.order)
        return natural_units(drift, self.B, self.C, self.D)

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

        poles = np.linalg.eigvals(self.balanced.A).astype(complex)
        unstable = count_unstable(poles)
        if unstable and count_unstable(np.linalg.eigvals(self.A)) < unstable:
            return best_conditioned_eigenvalues(self.balanced.A, self.A)
        return poles

    @cached_property
    def pace(self) -> float | None:
        """A rate typical of the slower poles, or None for a plant of integrators and gains."""
        timebase = self.timebase
        offsets = self.poles - timebase.steady
        moving = np.abs(offsets) > 1e-9 * self.units.rate
        # Rounding scatters a chain of integrators, but the way back to them stays singular.
        for index in np.argsort(np.abs(offsets)):
            on_the_way = timebase.steady + offsets[index] / 3
            if moving[index] and not self._has_pole_at(on_the_way):
                break
            moving[index] = False
        rates = np.minimum(np.abs(timebase.exponents(self.poles[moving])), timebase.nyquist / np.pi)
        if not rates.size:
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
