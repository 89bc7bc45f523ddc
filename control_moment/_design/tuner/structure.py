"""The compensators among which the tuner chooses: Theorem 3, as an affine family.

With ``ε = y − M_des ξ_a`` and an internal model ``η' = F η + G y``, one matrix Θ holds every block
that the moment does not depend on::

    [ξ_a' − S ξ_a]     [F_a  ·  G_a] [ξ_b        ]
    [ξ_b'        ]  =  [F_b  ·  G_b] [η − Π_η ξ_a]
    [u − M_c ξ_a ]     [H_b  ·  J  ] [ε          ]
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._core.timebase import TimeBase
from ..._linalg.frequency import Realization
from ..compensator import Blocks
from ..generator_copies import InternalModel


@dataclass(frozen=True)
class Structure:
    """One compensator in this form. `ξ_b` stands for its free states alone, without `η`."""

    S: Array
    M_des: Array
    M_c: Array
    internal: InternalModel
    Pi: Array  # Π_η
    theta: Array

    @classmethod
    def of(cls, blocks: Blocks, internal: InternalModel) -> "Structure":
        """Read `blocks`, whose last states are ``η − Π_η ξ_a``."""
        k = len(blocks.F_b) - internal.order
        theta = np.block(
            [
                [blocks.F_a, blocks.G_a],
                [blocks.F_b[:k], blocks.G_b[:k]],
                [blocks.H_b, blocks.J],
            ]
        )
        Pi = internal.steady_state(blocks.S, blocks.M_des)
        return cls(blocks.S, blocks.M_des, blocks.M_c, internal, Pi, theta)

    @property
    def free_order(self) -> int:
        """The number of states in `ξ_b`."""
        return len(self.theta) - len(self.S) - len(self.M_c)

    @property
    def order(self) -> int:
        return len(self.S) + self.free_order + self.internal.order

    @property
    def free_states(self) -> slice:
        """The rows of Θ, and the states of `system`, that belong to `ξ_b`."""
        return slice(len(self.S), len(self.S) + self.free_order)

    def adjustable(self, feedthrough: bool) -> Array:
        """A mask of the entries of Θ that may change."""
        mask = np.ones(self.theta.shape, bool)
        mask[-len(self.M_c) :, -len(self.M_des) :] = feedthrough
        return mask

    def blocks(self) -> Blocks:
        nu, k, p = len(self.S), self.free_order, len(self.M_des)
        rows = np.vsplit(self.theta, [nu, nu + k])
        (F_a, G_a), (F_b, G_b), (H_b, J) = (
            (row[:, :k], np.hstack([row[:, -p:], row[:, k:-p]])) for row in rows
        )
        inner = Blocks(self.S, self.M_des, self.M_c, F_a, F_b, G_a, G_b, H_b, J)
        return self.internal.attach(inner)

    @cached_property
    def reads(self) -> Array:
        """From ``(ξ_a, ξ_b, η, y)`` to the signals that Θ multiplies."""
        nu, count = len(self.S), self.theta.shape[1]
        reads = np.eye(count, nu + count, nu)
        reads[self.free_order :, :nu] = -np.vstack([self.Pi, self.M_des])
        return reads

    @cached_property
    def drives(self) -> Array:
        """The rows of ``[A B; C D]`` that the rows of Θ add to."""
        return np.append(np.arange(self.free_states.stop), self.order + np.arange(len(self.M_c)))

    @cached_property
    def system(self) -> Realization:
        """The compensator, with the states ``(ξ_a, ξ_b, η)``."""
        nu, n, eta = len(self.S), self.order, slice(self.free_states.stop, self.order)
        matrix = np.zeros((n + len(self.M_c), n + len(self.M_des)))
        matrix[:nu, :nu], matrix[n:, :nu] = self.S, self.M_c
        matrix[eta, eta], matrix[eta, n:] = self.internal.F, self.internal.G
        matrix[self.drives, nu:] += self.theta
        matrix[self.drives, :nu] += self.theta @ self.reads[:, :nu]
        return Realization(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])

    @cached_property
    def _ports(self) -> tuple[Array, Array, Array, Array]:
        """From Θ to the states, from the states to Θ, from Θ to `u`, and from `y` to Θ."""
        B, D = np.vsplit(np.eye(self.order + len(self.M_c))[:, self.drives], [self.order])
        C, J = np.hsplit(self.reads, [self.order])
        return B, C, D, J

    def derivative(self, points: Array) -> tuple[Array, Array]:
        """`U` and `V` of ``dK = U dΘ V``."""
        K, (B, C, D, J) = self.system, self._ports
        U, V = K.rewired(B, K.C, D), K.rewired(K.B, C, J)
        return U.estimate(points), V.estimate(points)

    def inner_response(self, points: Array) -> Array:
        """From what Θ drives to what it multiplies, within the compensator."""
        B, C, _, _ = self._ports
        inner = self.system.rewired(B, C, np.zeros(self.theta.T.shape))
        return inner.estimate(points)

    def projected(self, left: Array, right: Array) -> "Structure":
        """With ``left @ ξ_b`` as the new `ξ_b`, where ``left @ right = I``."""
        k, rows = self.free_order, self.free_states
        theta = np.vstack(
            [self.theta[: rows.start], left @ self.theta[rows], self.theta[rows.stop :]]
        )
        return replace(self, theta=np.hstack([theta[:, :k] @ right, theta[:, k:]]))

    def residualised(self, keep: int, timebase: TimeBase) -> "Structure":
        """With all but the first `keep` states of `ξ_b` at their steady values."""
        columns = np.arange(keep, self.free_order)
        rows = len(self.S) + columns
        fast = timebase.drift(self.theta[np.ix_(rows, columns)])
        theta = self.theta - self.theta[:, columns] @ np.linalg.solve(fast, self.theta[rows])
        return replace(self, theta=np.delete(np.delete(theta, rows, 0), columns, 1))

    def extended(self, dynamics: Array, inputs: Array) -> "Structure":
        """The same compensator, with more states in `ξ_b` that ε drives and nothing reads yet."""
        k, stop, added = self.free_order, self.free_states.stop, len(dynamics)
        theta = np.insert(self.theta, [k] * added, 0.0, axis=1)
        rows = np.zeros((added, theta.shape[1]))
        rows[:, k : k + added], rows[:, -inputs.shape[1] :] = dynamics, inputs
        return replace(self, theta=np.vstack([theta[:stop], rows, theta[stop:]]))
