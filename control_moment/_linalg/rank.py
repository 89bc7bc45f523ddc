"""Rank decisions that a change of units does not affect.

Each entry of a matrix comes with the size of the terms that produced it. Rows and columns are
scaled by those sizes, and a singular value that is then a rounding error counts as zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from .._core.arrays import EPS, Array, reciprocal
from .._core.tolerances import MODEL_ROUNDING
from .balance import equilibrate


@dataclass(frozen=True)
class RankSplit:
    """The input space of `matrix`, split into its `kernel` and a complement, `preimage`."""

    matrix: Array
    preimage: Array
    kernel: Array
    coordinates: Array  # the inverse of [preimage, kernel]
    inverse: Array  # the pseudo-inverse in equilibrated units
    column_scale: Array

    @property
    def rank(self) -> int:
        return self.preimage.shape[1]

    @cached_property
    def range(self) -> Array:
        return self.matrix @ self.preimage

    def solve(self, rhs: Array, weights: Array) -> Array:
        """An `x` that minimises ``‖weights * (matrix @ x − rhs)‖``, column by column."""
        inverse = self.inverse
        if self.rank < len(self.matrix):
            inverse = self.preimage @ least_squares(self.range * weights[:, None], np.diag(weights))
        x = inverse @ rhs
        # The equilibrated units can be far from those that matter. Refinement serves all units.
        for _ in range(2):
            x = x + inverse @ (rhs - self.matrix @ x)
        return x


def split_rank(M: Array, sizes: Array) -> RankSplit:
    """Split `M`, whose entries carry rounding errors relative to `sizes`."""
    rows, columns = equilibrate(sizes)
    U, values, Vh = np.linalg.svd(M * rows[:, None] * columns, full_matrices=len(M) < M.shape[1])
    rank = int(np.sum(values > MODEL_ROUNDING))
    # What is left of an exact zero would pass for structure in the next equilibration.
    Vh = np.where(np.abs(Vh) > 16 * EPS, Vh, 0)
    preimage, kernel = np.hsplit(columns[:, None] * Vh.conj().T, [rank])
    inverse = preimage / values[:rank] @ (U[:, :rank].conj().T * rows)
    return RankSplit(M, preimage, kernel - inverse @ (M @ kernel), Vh / columns, inverse, columns)


def least_squares(M: Array, rhs: Array) -> Array:
    """Minimise ``‖M x − rhs‖`` for independent columns, however the rows are weighted.

    Householder QR is accurate row by row if the rows are sorted by size and the columns are
    pivoted (Cox and Higham, 1998).
    """
    x = np.zeros((M.shape[1], *rhs.shape[1:]), np.result_type(M, rhs))
    if not M.size:
        return x
    scale = reciprocal(np.abs(M).max(axis=0))
    order = np.argsort(-np.abs(M * scale).max(axis=1))
    Q, R, pivots = scipy.linalg.qr(M[order] * scale, mode="economic", pivoting=True)
    rank = np.count_nonzero(R.diagonal())
    x[pivots[:rank]] = scipy.linalg.solve_triangular(
        R[:rank, :rank], Q[:, :rank].conj().T @ rhs[order]
    )
    return (x.T * scale).T


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis for the span of independent columns."""
    return np.linalg.qr(columns)[0] if columns.size else columns
