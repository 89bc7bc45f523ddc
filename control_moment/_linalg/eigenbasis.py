"""``C inv(s I − A) B = Σ c_k b_k / (s − λ_k)``, in O(n) work for each point.

The sum can cancel, as it does far above the poles of a lag of high order. So each value comes with
an estimate of its error, and the caller solves for the doubtful ones in another way.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import EPS, Array
from .balance import balance_matrix

# A value is trusted to this share of its size, which is far finer than any margin is read.
_TRUSTED = 1e-8
# Eigenvalues that are worse conditioned than this are scattered copies of a repeated one.
_DEFECTIVE = 1e6
_ENTRIES_AT_ONCE = 2**16


class Eigenbasis:
    """That of `A`, computed when it is first needed."""

    def __init__(self, A: Array) -> None:
        self._A = A

    @property
    def poles(self) -> Array:
        return self._decomposition[0]

    def fractions(self, B: Array, C: Array) -> "PartialFractions | None":
        """None if `A` has no basis of eigenvectors."""
        poles, vectors, scale = self._decomposition
        if self._duals is None:
            return None
        conditions = np.linalg.norm(self._duals, axis=1)
        return PartialFractions(
            poles, C * scale @ vectors, self._duals @ (B.T / scale).T, conditions
        )

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        A, scale = balance_matrix(self._A)
        poles, vectors = np.linalg.eig(A)
        return poles.astype(complex), vectors, scale

    @cached_property
    def _duals(self) -> Array | None:
        try:
            duals = np.linalg.inv(self._decomposition[1])
        except np.linalg.LinAlgError:
            return None
        return duals if np.abs(duals).max() < _DEFECTIVE else None


@dataclass(frozen=True)
class PartialFractions:
    poles: Array
    left: Array  # the c_k, as columns
    right: Array  # the b_k, as rows
    conditions: Array  # of the poles

    def at(self, points: Array) -> tuple[Array, Array]:
        """The values, with shape (points, outputs, inputs), and which points are doubtful."""
        is_wide = self.right.shape[1] > len(self.left)
        few, many = (self.left, self.right) if is_wide else (self.right.T, self.left.T)
        sizes = EPS * self.conditions[:, None] * np.abs(many)
        values, trusted = [], []
        for piece in np.array_split(points, len(points) * few.size // _ENTRIES_AT_ONCE + 1):
            with np.errstate(all="ignore"):  # a point on a pole is doubtful
                terms = (few / (piece[:, None, None] - self.poles)).reshape(-1, len(self.poles))
                values.append(terms @ many)
                errors = np.abs(terms) @ sizes
                trusted.append((errors <= _TRUSTED * np.abs(values[-1])) & (errors < np.inf))
        found = np.concatenate(values).reshape(len(points), len(few), -1)
        doubtful = np.sum(~np.concatenate(trusted).reshape(len(points), -1), axis=1) > 0
        return (found if is_wide else found.transpose(0, 2, 1)), doubtful
