"""Rank decisions that a change of units does not affect."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .arrays import Array, reciprocal
from .balance import equilibrate

# A singular value is zero below this fraction of the terms that produced it: rounding, with
# three to four digits to spare for the steps by which the user arrived at the model.
ZERO = 1e-12


@dataclass(frozen=True)
class RankSplit:
    """``M @ preimage = range`` and ``M @ kernel = 0``."""

    range: Array
    preimage: Array
    kernel: Array
    coordinates: Array  # the inverse of [preimage, kernel]
    row_scale: Array  # the columns of row_scale * range are orthogonal
    column_scale: Array

    @property
    def rank(self) -> int:
        return self.range.shape[1]

    def project(self, rhs: Array, weights: Array) -> Array:
        """The `c` that minimises ``‖weights * (range @ c − rhs)‖``, column by column."""
        if self.rank < len(self.range):
            return least_squares(self.range * weights[:, None], weights[:, None] * rhs)
        basis = self.range * self.row_scale[:, None]
        dual = basis.conj().T / np.linalg.norm(basis, axis=0)[:, None] ** 2
        return (dual * self.row_scale) @ rhs


def split_rank(M: Array, sizes: Array) -> RankSplit:
    """Split `M`, whose entries carry rounding errors relative to `sizes`."""
    rows, columns = equilibrate(sizes)
    scaled = M * rows[:, None] * columns
    U, values, Vh = np.linalg.svd(scaled, full_matrices=len(M) < M.shape[1])
    rank = int(np.sum(values > ZERO))
    V = columns[:, None] * Vh.conj().T
    return RankSplit(
        U[:, :rank] * values[:rank] / rows[:, None],
        V[:, :rank],
        V[:, rank:],
        Vh / columns,
        rows,
        columns,
    )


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
