"""One reduction of a dense matrix, after which each shifted solve takes O(n²) work."""

import numpy as np
from scipy.linalg import lapack

from .arrays import Array


class Hessenberg:
    """``A = U H Uᵀ``. All of its work stays on scipy's BLAS, whose threads numpy's would stall."""

    def __init__(self, A: Array) -> None:
        n = len(A)
        packed, self._tau, _ = lapack.dgehrd(A, lwork=128 * n)
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self._diagonal = packed.diagonal().copy()
        self._band = np.zeros((n + 2, n), order="F")
        for column in range(n):
            rows = min(column + 2, n)
            self._band[n - column : n - column + rows, column] = -packed[:rows, column]
        self._work = np.empty(self._band.shape, complex, order="F")

    def inward(self, X: Array) -> Array:
        """``Uᵀ X``, for a real `X`."""
        return self._reflect("T", X)

    def outward(self, X: Array) -> Array:
        """``U X``, for a real `X`."""
        return self._reflect("N", X)

    def solve(self, shift: complex, rhs: Array) -> Array:
        """``inv(shift I − H) rhs``. Raises `LinAlgError` on a zero pivot."""
        n = len(rhs)
        self._work[:] = self._band
        self._work[n] = shift - self._diagonal
        *_, solution, singular = lapack.zgbsv(1, n - 1, self._work, rhs, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("the shift is an eigenvalue")
        return solution

    def _reflect(self, transpose: str, X: Array) -> Array:
        rest = lapack.dormqr("L", transpose, self._reflectors, self._tau, X[1:], 128 * X.shape[1])
        return np.vstack([X[:1], rest[0]])
