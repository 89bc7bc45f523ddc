"""The moments that feedback can give a plant: ``M_open + T_S(M_c)`` for some `M_c` (Theorem 1).

The modes of the generator do not interact, so the set is put together from one part for each.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.runner import Runner
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.modes import assemble, split_modes
from .._linalg.rank import orthonormal
from .._plants.model import Model
from .._plants.rational_model import RationalModel
from .._plants.state_model import StateModel
from .._signals.generator import SignalGenerator
from .mode_operator import moved, nearest_combination, real_directions
from .moment_norm import MomentNorm, output_weights
from .reachable_on_mode import ReachableOnMode


@dataclass(frozen=True)
class SteadyState:
    """One steady state of the loop: ``u = M_c ω``, and ``y = M_y ω`` on all outputs."""

    M_c: Array
    M_y: Array
    free: list[Array]  # the parameter of each mode


@dataclass(frozen=True)
class Shortfall:
    """The modes on which a target cannot be met, by cause."""

    out_of_range: list[ReachableOnMode]
    unseen: list[ReachableOnMode]


def problem_rate(model: RationalModel, eigenvalues: list[complex]) -> float:
    """A rate that suits both the plant's slower poles and the generator's fastest mode."""
    timebase = model.timebase
    fastest = float(np.abs(timebase.exponents(np.array(eigenvalues))).max(initial=0))
    # Integrators driven by polynomials have no time scale, so the user's unit is all there is.
    typical_rate = max(model.dominant_rate or 0.0, fastest) or (
        0.1 / timebase.step if timebase.discrete else 1.0
    )
    return min(typical_rate, timebase.nyquist / np.pi)


class ReachableSet:
    """All closed-loop moments of the regulated outputs.

    With ``measured=None`` the controls may use the whole generator state, as they do in the
    regulator equations.
    """

    def __init__(
        self,
        model: Model,
        dense: RationalModel | None,
        generator: SignalGenerator,
        regulated: list[int],
        measured: list[int] | None,
        runner: Runner,
    ) -> None:
        S, L = generator.S, generator.L
        self.model, self.generator, self.regulated = model, generator, regulated
        self.modes = split_modes(S)
        eigenvalues = [mode.eigenvalue for mode in self.modes]
        typical_rate = problem_rate(dense, eigenvalues) if dense else 0.0
        responses = (dense or model).respond_to_all(L, self.modes, runner)
        self.parts = [
            ReachableOnMode(model, dense, L, mode, response, regulated, measured, typical_rate)
            for mode, response in zip(self.modes, responses, strict=True)
        ]
        self._references = [part.reference for part in self.parts]
        self.output_weights = (
            output_weights(self._references) if self.modes else np.ones(len(model.signals.outputs))
        )

    @property
    def M_open(self) -> Array | None:
        """The open-loop moment of the regulated outputs, if the spectra are disjoint."""
        return None if any(part.open is None for part in self.parts) else self.uncontrolled

    @property
    def uncontrolled(self) -> Array:
        """`M_open`. On a mode that is a pole of the plant, the response just beside that pole."""
        return self.uncontrolled_at(self.regulated)

    def uncontrolled_at(self, outputs: list[int]) -> Array:
        """The moment without control, as in `uncontrolled`, of any outputs."""
        return assemble(self.modes, [at.moment[outputs] for at in self._references], len(outputs))

    def moment_norm(self, M_des: Array) -> MomentNorm:
        return MomentNorm(self.generator.S, self.modes, self._references, self.regulated, M_des)

    def shortfall(self, M_des: Array, tolerance: float) -> Shortfall:
        """Where `M_des` is farther than `tolerance` from the set."""
        if not self.modes:
            return Shortfall([], [])
        measure, shortfall = self.moment_norm(M_des), Shortfall([], [])
        for part in self.parts:
            change = self._change(part, M_des)
            gap = self._fit(part, M_des)[1]
            if measure(part.mode.expand(gap @ part.coordinates)) > tolerance:
                shortfall.out_of_range.append(part)
            hidden = change - change @ part.seen @ part.coordinates
            if part.unseen.size and measure(part.mode.expand(hidden)) > tolerance:
                shortfall.unseen.append(part)
        return shortfall

    def closest(self, M_des: Array, weights: Array) -> Array:
        """The member nearest to `M_des` in the norm ``‖weights * M‖``."""
        if all(part.operator.is_surjective and not part.unseen.size for part in self.parts):
            return M_des.copy()
        bases = [part.steady_state(part.base)[0][self.regulated] for part in self.parts]
        ranges = [[x @ part.coordinates for x in part.operator.range()] for part in self.parts]
        steps = nearest_combination(
            self.modes, ranges, M_des - assemble(self.modes, bases), weights
        )
        return assemble(self.modes, moved(bases, steps, ranges))

    def orthonormal_directions(self, weights: Array) -> Array:
        """Matrices that span the set's differences, orthonormal in the norm ``‖weights * M‖``."""
        spans = [
            real_directions(part.mode, [x @ part.coordinates for x in part.operator.range()])
            for part in self.parts
        ]
        flat = np.reshape([weights * M for span in spans for M in span], (-1, weights.size))
        return orthonormal(flat.T).T.reshape(-1, *weights.shape) / weights

    def solve(self, M_des: Array, weights: Array | None = None) -> SteadyState:
        """The steady state that meets a reachable `M_des` with the least ``‖weights * M_c‖``."""
        if not self.modes:
            m, p = len(self.model.signals.controls), len(self.model.signals.outputs)
            return SteadyState(np.zeros((m, 0)), np.zeros((p, 0)), [])
        free = [part.base + self._fit(part, M_des)[0] @ part.coordinates for part in self.parts]
        kernels = [part.spare_controls() for part in self.parts]
        changes = [
            [part.control_change(v) for v in kernel]
            for part, kernel in zip(self.parts, kernels, strict=True)
        ]
        M_c = self._steady_state(free).M_c
        steps = nearest_combination(
            self.modes, changes, -M_c, np.ones(M_c.shape) if weights is None else weights
        )
        free = moved(free, steps, kernels)
        # Controls that no experiment explored look harmless only because their gain is unknown.
        unexplored = [self.model.unexplored(mode) for mode in self.modes]
        return self._steady_state(
            [v - U @ (U.conj().T @ v) for v, U in zip(free, unexplored, strict=True)]
        )

    def manifold(self, model: StateModel, steady: SteadyState) -> Array:
        """The Π of ``Π S = A Π + B M_c + P L`` that belongs to `steady`."""
        pairs = zip(self.parts, steady.free, strict=True)
        return assemble(self.modes, [part.manifold(model, v) for part, v in pairs])

    def internal_model_orders(self, M_des: Array) -> list[int | None]:
        """For each mode with a zero target, the order of its internal model; else None."""
        if not self.modes:
            return []
        measure, L = self.moment_norm(M_des), self.generator.L
        return [
            mode.chain_length(L)
            if measure(mode.expand(M_des @ mode.right)) <= MODEL_ROUNDING
            else None
            for mode in self.modes
        ]

    def _change(self, part: ReachableOnMode, M_des: Array) -> Array:
        return M_des @ part.mode.right - part.steady_state(part.base)[0][self.regulated]

    def _fit(self, part: ReachableOnMode, M_des: Array) -> tuple[Array, Array]:
        change = self._change(part, M_des) @ part.seen
        terms = np.abs(change) + np.abs(M_des @ part.mode.right @ part.seen)
        return part.operator.solve(change, self.output_weights[self.regulated], terms)

    def _steady_state(self, free: list[Array]) -> SteadyState:
        states = [part.steady_state(v) for part, v in zip(self.parts, free, strict=True)]
        outputs, controls = zip(*states, strict=True)
        return SteadyState(assemble(self.modes, controls), assemble(self.modes, outputs), free)
