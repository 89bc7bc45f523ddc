"""The copies of the generator inside a compensator, in real modal coordinates.

`ξ_a` follows the modes whose target is exact for this plant only (Theorem 3). The internal model
`η` has one copy of each robust mode for each regulated output (Francis and Wonham, 1976).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.arrays import Array, diagonal, side_by_side, stacked
from .._linalg.modes import realify
from .._linalg.sylvester import solve_sylvester
from .._moments.problem import Problem
from .._moments.reachable_on_mode import ReachableOnMode
from .compensator import Blocks


@dataclass(frozen=True)
class ModalBlock:
    """``z' = (λ I + N) z``. For a complex λ the real state is ``[Re z; Im z]``."""

    eigenvalue: complex
    nilpotent: Array

    @property
    def is_real(self) -> bool:
        return self.eigenvalue.imag == 0

    @property
    def order(self) -> int:
        return len(self.nilpotent) * (1 if self.is_real else 2)

    @cached_property
    def dynamics(self) -> Array:
        return self.square(self.eigenvalue * np.eye(len(self.nilpotent)) + self.nilpotent)

    def transposed(self) -> "ModalBlock":
        """The block whose real `dynamics` are the transpose of this one's."""
        return ModalBlock(self.eigenvalue.conjugate(), self.nilpotent.conj().T)

    def square(self, matrix: Array) -> Array:
        """The real form of a map from `z` to `z`."""
        return matrix.real if self.is_real else realify(matrix)

    def rows(self, matrix: Array) -> Array:
        """The real form of a map from real signals to `z`."""
        return matrix.real if self.is_real else np.vstack([matrix.real, matrix.imag])

    def columns(self, matrix: Array) -> Array:
        """The real form of a map from `z` and its conjugate to real signals."""
        return matrix.real if self.is_real else 2 * np.hstack([matrix.real, -matrix.imag])


class GeneratorCopy:
    """The part of the generator that `ξ_a` follows, in modal coordinates.

    It has the modes that are not robust, as far as the measurements can see them.

    Attributes
    ----------
    S, M_c, M_y : ndarray
        Its dynamics, and the steady state of the controls and the measured outputs.
    project, lift : ndarray
        From the user's generator state to this one, and a right inverse.
    to_published, from_published : ndarray
        To and from the `ξ_a` of the compensator that the user gets. That is the user's own
        generator state if the copy `is_whole`, and otherwise this one.
    """

    def __init__(self, problem: Problem) -> None:
        reachable, nu = problem.reachable, problem.generator.nstates
        steady = problem.steady_state
        pairs = zip(reachable.parts, problem.internal_model_orders, strict=True)
        self.parts = [
            part for part, chain_length in pairs if chain_length is None and part.seen.size
        ]
        self.blocks = [ModalBlock(part.mode.eigenvalue, part.seen_nilpotent) for part in self.parts]
        own = list(zip(self.blocks, self.parts, strict=True))
        self.lift = side_by_side([b.columns(p.mode.right @ p.seen) for b, p in own], nu)
        self.project = stacked([b.rows(p.coordinates @ p.mode.left) for b, p in own], nu)

        M_y = steady.M_y[problem.measured]
        self.S = diagonal([block.dynamics for block in self.blocks])
        self.M_c, self.M_y = steady.M_c @ self.lift, M_y @ self.lift

        # A whole generator is published in the user's coordinates, as the paper has it.
        self.is_whole = len(self.S) == nu
        whole = (problem.generator.S, M_y, steady.M_c)
        self.published = whole if self.is_whole else (self.S, self.M_y, self.M_c)
        self.to_published = self.lift if self.is_whole else np.eye(len(self.S))
        self.from_published = self.project if self.is_whole else self.to_published

    def publish(self, blocks: Blocks) -> Blocks:
        """Change `ξ_a` from modal to published coordinates."""
        S, M_y, M_c = self.published
        F_a, G_a = self.to_published @ blocks.F_a, self.to_published @ blocks.G_a
        return replace(blocks, S=S, M_des=M_y, M_c=M_c, F_a=F_a, G_a=G_a)


@dataclass(frozen=True)
class InternalModel:
    """``η' = F η + G y``: one copy of each robust mode for each regulated output."""

    parts: list[ReachableOnMode]
    blocks: list[ModalBlock]
    G: Array

    @classmethod
    def of(cls, problem: Problem) -> "InternalModel":
        reachable, p = problem.reachable, len(problem.regulated)
        regulated = np.equal.outer(problem.regulated, problem.measured)
        reads = regulated * reachable.output_weights[problem.measured]
        parts, blocks, inputs = [], [], []
        for part, chain_length in zip(reachable.parts, problem.internal_model_orders, strict=True):
            if chain_length:
                block = ModalBlock(
                    part.mode.eigenvalue, np.kron(np.eye(chain_length, k=-1), np.eye(p))
                )
                parts.append(part)
                blocks.append(block)
                inputs.append(block.rows(np.kron(np.eye(chain_length, 1), reads)))
        return cls(parts, blocks, stacked(inputs, len(problem.measured)))

    @cached_property
    def F(self) -> Array:
        return diagonal([block.dynamics for block in self.blocks])

    @property
    def order(self) -> int:
        return len(self.G)

    def scaling(self, factor: Callable[[complex], complex]) -> Array:
        """The real matrix that multiplies the state of each mode λ by ``factor(λ)``."""
        return diagonal(
            [b.square(factor(b.eigenvalue) * np.eye(len(b.nilpotent))) for b in self.blocks]
        )

    def steady_state(self, S: Array, M_y: Array) -> Array:
        """The `Π_η` with ``η = Π_η ω`` while ``y = M_y ω``."""
        return solve_sylvester(self.F, S, self.G @ M_y)

    def attach(self, blocks: Blocks) -> Blocks:
        """Build the model into a compensator whose last inputs are ``η − Π_η ξ_a``.

        That difference joins `ξ_b`, so the result is in canonical form again.
        """
        p = self.G.shape[1]
        M_y = blocks.M_des[:p]
        Pi = self.steady_state(blocks.S, M_y)
        (G_a, G_a_eta), (G_b, G_b_eta), (J, J_eta) = (
            np.hsplit(matrix, [p]) for matrix in (blocks.G_a, blocks.G_b, blocks.J)
        )
        return replace(
            blocks,
            M_des=M_y,
            F_a=np.hstack([blocks.F_a, G_a_eta]),
            F_b=np.block([[blocks.F_b, G_b_eta], [-Pi @ blocks.F_a, self.F - Pi @ G_a_eta]]),
            G_a=G_a,
            G_b=np.vstack([G_b, self.G - Pi @ G_a]),
            H_b=np.hstack([blocks.H_b, J_eta]),
            J=J,
        )
