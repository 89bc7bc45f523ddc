"""A plant ``x' = A x + B v``, ``y = C x + D v`` small enough for all of its poles to be computed.

A dense plant is one. A plant with delays or a sparse plant is approximated by one, wherever a
Riccati equation or all poles of a loop are needed.
"""

from functools import cached_property
from typing import Self

import numpy as np

from .._core.arrays import Array, reciprocal
from .._core.runner import Runner
from .._core.tolerances import LONG_ROUNDING
from .._linalg.balance import Units, best_conditioned_eigenvalues, natural_units, similar
from .._linalg.controllability import slow_modes
from .._linalg.frequency import Realization
from .._linalg.multiplicity import is_integrator
from .._linalg.pencil import Pencil
from .._linalg.resolvent import distance_to_pole
from .._linalg.sylvester import solve_by_modes, solve_hessenberg_schur
from .signal_names import Signals
from .state_model import FoundPoles, StateModel


class RationalModel(StateModel):
    """A state model whose matrices are arrays. It computes in balanced states."""

    is_dense = True

    def spectrum(
        self, runner: Runner, around: list[complex] | None = None, survey: bool = True
    ) -> FoundPoles:
        unstable = self.poles[slow_modes(self.balanced.A, self.poles, self.timebase)]
        return FoundPoles(self.poles, unstable, len(unstable))

    @cached_property
    def units(self) -> Units:
        A, B = self.A, self.B
        if self.timebase.discrete:
            A, B = _without_sampling_noise(A, B, self.signals.controls)
        return natural_units(self.timebase.drift(A), B, self.C, self.D)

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

        poles = self.balanced.poles
        unstable = count_unstable(poles)
        is_skewed = np.ptp(np.log2(self.units.state)) > 2 if unstable else False
        if is_skewed and count_unstable(np.linalg.eigvals(self.A)) < unstable:
            return best_conditioned_eigenvalues(self.balanced.A, self.A)
        return poles

    @cached_property
    def pole_rates(self) -> Array:
        """The natural frequency of each pole that is not an integrator."""
        timebase = self.timebase
        moving = ~is_integrator(self.poles, timebase.steady, self.has_pole_at, self.units.rate)
        return np.minimum(np.abs(timebase.exponents(self.poles[moving])), timebase.nyquist / np.pi)

    @property
    def dominant_rate(self) -> float | None:
        """A rate typical of the slower poles, or None for a plant of integrators and gains."""
        if not (rates := self.pole_rates).size:
            return None
        return float(np.sqrt(rates.min() * np.exp(np.median(np.log(rates)))))

    def has_pole_at(self, point: complex) -> bool:
        """Whether ``point I − A`` is singular, to the rounding of the matrices."""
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
        return plant.rewired(plant.B[:, u], plant.C[outputs], plant.D[np.ix_(outputs, u)])

    def with_feedback(self, K: Array) -> Self:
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
        return type(self)(
            plant.A - plant.B[:, u] @ K,
            plant.B[:, u + d],
            np.vstack([plant.C - plant.D[:, u] @ K, -K]),
            np.vstack([plant.D[:, u + d], np.eye(m, m + q)]),
            signals,
            self.timebase,
        )

    def with_injection(self, G: Array, outputs: list[int]) -> Self:
        """The plant with ``−G y`` added to the derivative of its balanced state."""
        plant = self.balanced
        A, B = plant.A - G @ plant.C[outputs], plant.B - G @ plant.D[outputs]
        return type(self)(A, B, plant.C, plant.D, self.signals, self.timebase)


def _without_sampling_noise(A: Array, B: Array, controls: list[int]) -> tuple[Array, Array]:
    """`A` and `B` without the rounding errors that a matrix exponential leaves in place of zeros.

    Such an entry adds nothing to how far the controls move its state within a few samples.
    """
    reach = np.abs(B[:, controls])
    for _ in range(3):
        reach = reach + np.abs(A) @ reach
    matters = np.eye(len(A), dtype=bool) | ~reach.any(axis=1)
    for sizes in reach.T:
        matters |= np.abs(A) * sizes > LONG_ROUNDING * sizes[:, None]
    sizes = (reach * reciprocal(reach.max(axis=0, initial=0))).max(axis=1, initial=0)[:, None]
    drives = np.abs(B) * reciprocal(sizes) * (sizes > 0)
    is_noise = (sizes > 0) & (drives < LONG_ROUNDING * drives.max(axis=0, initial=0))
    is_noise[:, controls] = False
    return A * matters, B * ~is_noise
