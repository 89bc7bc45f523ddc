"""The pencil ``s E − A`` and its LU factors, dense or sparse."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from .._core.arrays import EPS, Array, probe, product
from .._core.tolerances import LONG_ROUNDING
from .ordering import Dissection

Solve = Callable[[Array], Array]

# SuperLU's default of 20 columns is a third slower on plane grids, and little faster on solid ones.
_PANEL = 8
# How SuperLU words a failed allocation. It returns the bytes that it needed as an error code, and
# past 2 GB that overflows into the code for invalid arguments.
_NO_MEMORY = ("alloc", "memory", "expand", "invalid arguments")
# A pivot this many times its diagonal entry follows a tiny one, and may have spoilt the signs.
_GROWTH = 1e6


@dataclass(frozen=True)
class Pencil:
    """``s E − A``. ``E = None`` is the identity; only a sparse `A` may have another."""

    A: Any
    E: Any = None
    is_balanced: bool = False  # whether it is in good units already
    _dissection: Dissection = field(default_factory=Dissection, init=False, repr=False)

    @property
    def size(self) -> int:
        return int(self.A.shape[0])

    @property
    def sparse_mass(self) -> Any:
        """`E`, even if it is the identity."""
        return scipy.sparse.eye_array(self.size, format="csc") if self.E is None else self.E

    def mass(self, X: Array) -> Array:
        """``E X``."""
        return X if self.E is None else self.E @ X

    def explicit(self, X: Array) -> Array:
        """``inv(E) X``."""
        return X if self.E is None else self.factor(self.E)(X)

    def factor(self, matrix: Any) -> Solve:
        """LU factors of `E` or of a result of `at`, as a function that solves.

        Raises `LinAlgError` on a zero pivot.
        """
        is_sparse = scipy.sparse.issparse(matrix)
        solve = _factor_sparse(matrix, self._dissection) if is_sparse else _factor_dense(matrix)
        if matrix.dtype.kind == "c":
            return lambda rhs: solve(rhs.astype(complex, copy=False))
        return lambda rhs: (
            solve(rhs.real) + 1j * solve(rhs.imag) if np.iscomplexobj(rhs) else solve(rhs)
        )

    def at(self, shift: complex) -> Any:
        """``shift E − A``, real if the shift is."""
        shift = shift if shift.imag else shift.real
        if scipy.sparse.issparse(self.A):
            return (shift * self.sparse_mass - self.A).tocsc()
        matrix = np.negative(self.A, dtype=np.result_type(self.A, shift), order="F")
        matrix[np.diag_indices(self.size)] += shift
        return matrix

    def terms(self, shift: complex, X: Array) -> Array:
        """``(|shift| |E| + |A|) |X|``: what the rounding errors of a product are relative to."""
        X = np.abs(X)
        return abs(shift) * self._magnitudes.mass(X) + product(self._magnitudes.A, X)

    def largest_entry(self, shift: complex) -> float:
        """A bound on the entries of ``shift E − A``."""
        A, E = self._magnitudes.A, self._magnitudes.E
        return float(A.max() + abs(shift) * (1.0 if E is None else E.max()))

    @property
    def rate(self) -> float:
        """About the largest that an eigenvalue can be. Their rounding errors are relative to it."""
        mass = 1.0 if self.E is None else self._magnitudes.E.max()
        return float(self._magnitudes.A.max() / (mass or 1.0))

    @cached_property
    def has_definite_mass(self) -> bool:
        """Whether `E` is symmetric and positive definite, which rules out constraints."""
        return self.E is None or (is_symmetric(self.E) and is_positive_definite(self.E))

    @cached_property
    def _magnitudes(self) -> "Pencil":
        return Pencil(abs(self.A), None if self.E is None else abs(self.E))


def scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    """A sparse matrix with its rows and columns multiplied by these factors."""
    left, right = (scipy.sparse.diags_array(scale, dtype=float) for scale in (rows, columns))
    return (left @ matrix @ right).tocsc()


def _factor_dense(matrix: Array) -> Solve:
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    lu, pivots, info = getrf(matrix)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return lambda rhs: getrs(lu, pivots, rhs)[0]


def _factor_sparse(matrix: Any, dissection: Dissection) -> Solve:
    n = matrix.shape[0]
    counts = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=n)
    # A compensator borders the plant with a few full rows and columns, on which the minimum
    # degree ordering takes quadratic time. The threshold is the one that AMD uses.
    border = counts > max(10 * np.sqrt(n), 10 * np.median(counts))
    if not border.any():
        return _superlu(matrix, dissection)
    try:
        solve = _factor_bordered(matrix, border, dissection)
        rhs = matrix @ probe(n, 1)
        x = solve(rhs)
        # Block elimination is unstable when the inner block is nearly singular. With half of
        # the digits left, refinement recovers the rest.
        if np.all(np.abs(matrix @ x - rhs) <= 1e-8 * (abs(matrix) @ np.abs(x) + np.abs(rhs))):
            return solve
    except np.linalg.LinAlgError:
        pass  # the inner block is singular, which the whole matrix need not be
    return _splu(matrix).solve


def _factor_bordered(matrix: Any, border: Array, dissection: Dissection) -> Solve:
    inner, outer = np.flatnonzero(~border), np.flatnonzero(border)
    left, right = matrix[:, inner].tocsr(), matrix[:, outer].tocsr()
    solve_inner = _superlu(left[inner].tocsc(), dissection)
    rows, solved_columns = left[outer], solve_inner(right[inner].toarray())
    solve_outer = _factor_dense(right[outer].toarray() - rows @ solved_columns)

    def solve(rhs: Array) -> Array:
        x = np.empty(rhs.shape, matrix.dtype)
        partial = solve_inner(rhs[inner])
        x[outer] = solve_outer(rhs[outer] - rows @ partial)
        x[inner] = partial - solved_columns @ x[outer]
        return x

    return solve


def _superlu(matrix: Any, dissection: Dissection) -> Solve:
    if not _keeps_its_diagonal(matrix):
        return _splu(matrix).solve
    lu, order = _splu_on_diagonal(matrix, 0.01, dissection)
    if order is None:
        return lu.solve
    back = np.argsort(order)
    return lambda rhs: lu.solve(rhs[order])[back]


def _splu_on_diagonal(
    matrix: Any, threshold: float, dissection: Dissection
) -> tuple[Any, Array | None]:
    """The factors, and the order that the rows and columns were first put in, if any.

    Ordering ``A + Aᵀ`` halves the fill of a grid, provided the pivots stay on the diagonal.
    """
    options = {"diag_pivot_thresh": threshold, "options": {"SymmetricMode": True}}
    if (order := dissection(matrix)) is None:
        return _splu(matrix, permc_spec="MMD_AT_PLUS_A", **options), None
    return _splu(matrix[order][:, order].tocsc(), permc_spec="NATURAL", **options), order


def _splu(matrix: Any, **options: Any) -> Any:
    """SuperLU's factors. It raises `RuntimeError` for any failure, so its words must be read."""
    # On a matrix that is singular by its pattern alone, SuperLU makes BLAS print complaints.
    if not matrix.diagonal().all() and structural_rank(matrix.T) < matrix.shape[0]:
        raise np.linalg.LinAlgError("singular matrix")
    try:
        return splu(matrix, panel_size=_PANEL, **options)
    except (RuntimeError, MemoryError, SystemError) as error:
        words = str(error).lower()
        if "singular" in words:
            raise np.linalg.LinAlgError("singular matrix") from error
        if not isinstance(error, MemoryError) and not any(sign in words for sign in _NO_MEMORY):
            raise
        raise MemoryError(
            f"the LU factors of a sparse matrix of order {matrix.shape[0]:,}, with {matrix.nnz:,} "
            "entries, do not fit in memory. Free some, use fewer workers if there is an executor, "
            "since each holds its own factors, or use a coarser model."
        ) from error


def _keeps_its_diagonal(matrix: Any) -> bool:
    """Whether the pattern is mostly symmetric and nearly every diagonal entry can be a pivot."""
    sizes = abs(matrix)
    if sizes.multiply(sizes.T).nnz < 0.8 * sizes.nnz:
        return False
    return bool(np.mean(sizes.diagonal() >= 0.01 * sizes.sum(axis=0)) > 0.99)


def is_symmetric(matrix: Any) -> bool:
    # Assembling the two triangles in different orders leaves differences of a few roundings.
    return bool(abs(matrix - matrix.T).max() <= LONG_ROUNDING * abs(matrix).max())


def is_positive_definite(matrix: Any) -> bool:
    """Whether a sparse symmetric matrix is positive definite."""
    return bool(np.all(matrix.diagonal() > 0)) and count_not_positive(matrix) == 0


def count_not_positive(matrix: Any) -> int | None:
    """How many eigenvalues of a sparse symmetric matrix are not positive; None if that is unclear.

    They are as many as its pivots that are not (Sylvester's law of inertia).
    """
    sizes = np.abs(matrix.diagonal())
    # The shift keeps the last pivot of a singular matrix from being exactly zero.
    shifted = (matrix - scipy.sparse.diags_array(2 * EPS * sizes)).tocsc()
    try:
        lu, order = _splu_on_diagonal(shifted, 0.0, Dissection())
    except np.linalg.LinAlgError:  # a zero pivot has no sign
        return None
    sizes = sizes if order is None else sizes[order]
    pivots = lu.U.diagonal()[lu.perm_c]
    if not np.array_equal(lu.perm_r, lu.perm_c) or np.any(np.abs(pivots) > _GROWTH * sizes):
        return None
    # Pivots of a singular matrix are rounding errors, about n ε of the diagonal at most.
    return int(np.sum(pivots <= 10 * len(sizes) * EPS * sizes))
