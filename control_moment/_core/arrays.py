"""The array type, and small helpers that every solver uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs
from scipy.ndimage import median_filter

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)

# Creating a generator costs more than a small Sylvester solve, so small probes share a table.
_PROBES = np.random.default_rng(0).standard_normal(4096)
_PROBES.flags.writeable = False


def probe(rows: int, columns: int) -> Array:
    """A Gaussian matrix that is the same on every call, so that verdicts repeat."""
    if rows * columns <= _PROBES.size:
        return _PROBES[: rows * columns].reshape(rows, columns)
    return np.random.default_rng(0).standard_normal((rows, columns))


def product(matrix: Any, X: Array) -> Array:
    """``matrix @ X``, for use between calls of scipy's LAPACK.

    numpy and scipy each bring a BLAS, whose idle threads spin and stall those of the other.
    """
    if not isinstance(matrix, np.ndarray) or not matrix.size or not X.size:
        return matrix @ X
    gemm = get_blas_funcs("gemm", (matrix, X))
    return gemm(1.0, matrix, X) if matrix.flags.f_contiguous else gemm(1.0, matrix.T, X, trans_a=1)


def largest(matrix: Array) -> float:
    """Largest magnitude of an entry; zero for an empty matrix."""
    return float(np.abs(matrix).max(initial=0.0))


def norm(matrix: Array) -> float:
    """Frobenius norm."""
    # Not np.linalg.norm, whose dot product would wake numpy's BLAS threads; see `product`.
    sizes = np.abs(matrix).ravel()
    return float(np.sqrt(np.einsum("i,i", sizes, sizes)))


def reciprocal(sizes: Array) -> Array:
    """``1 / sizes``, with 1 where a size is zero and so gives no scale."""
    return 1 / np.where(sizes > 0, sizes, 1.0)


def power_of_two(sizes: Array) -> Array:
    """The nearest, as a scale that adds no rounding; 1 where a size is zero."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def running_median(values: Array, window: int) -> Array:
    """Along the first axis, mirrored at the ends."""
    # scipy has a fast route for flat arrays alone.
    return np.apply_along_axis(median_filter, 0, values, window, mode="mirror")


def symmetric(matrix: Array) -> Array:
    """The Hermitian part."""
    return (matrix + matrix.conj().T) / 2


def triangular_factor(matrix: Array) -> Array:
    """The `R` of ``matrix = Q R``."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def vec(matrix: Array) -> Array:
    """Stack the columns, as the paper does."""
    return matrix.ravel(order="F")


def unvec(vector: Array, columns: int) -> Array:
    """Undo `vec`."""
    return vector.reshape(columns, -1).T if columns else vector.reshape(0, 0)


def frozen(array: Array) -> Array:
    """A read-only copy."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


def diagonal(matrices: Sequence[Array]) -> Array:
    """As `scipy.linalg.block_diag`, whose checks would be a tenth of a small design's time."""
    result = np.zeros((sum(map(len, matrices)), sum(matrix.shape[1] for matrix in matrices)))
    row = column = 0
    for matrix in matrices:
        result[row : row + len(matrix), column : column + matrix.shape[1]] = matrix
        row, column = row + len(matrix), column + matrix.shape[1]
    return result


def side_by_side(matrices: Sequence[Array], rows: int) -> Array:
    return np.hstack([np.zeros((rows, 0)), *matrices])


def stacked(matrices: Sequence[Array], columns: int) -> Array:
    return np.vstack([np.zeros((0, columns)), *matrices])
