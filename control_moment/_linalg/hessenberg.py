"""Solve ``(s I − A) X = R`` for many `s`.

`A` is reduced to Hessenberg form once, after which each solve takes O(n²) work (Laub, 1981).
"""

import numpy as np
from scipy.linalg import lapack

from .._core.arrays import Array, product

# Shifts solved together, and the least columns in a panel. Both keep the work in the cache.
_BATCH, _PANEL = 32, 20


class Hessenberg:
    """``A = U H Uᵀ``. Large products stay on scipy's BLAS, whose threads numpy's would stall."""

    def __init__(self, A: Array) -> None:
        # H is the part of this on and above the subdiagonal, and U is packed below.
        self._packed, self._tau, _ = lapack.dgehrd(A, lwork=128 * len(A))
        self._reflectors = np.asfortranarray(self._packed[1:, :-1])

    def inward(self, X: Array) -> Array:
        """``Uᵀ X``, for a real `X`."""
        return self._reflect("T", X)

    def outward(self, X: Array) -> Array:
        """``U X``, for a real `X`."""
        return self._reflect("N", X)

    def solve(self, shifts: Array, rhs: Array) -> Array:
        """``inv(shifts[i] I − H) rhs[i]`` for each `i`. Raises `LinAlgError` at an eigenvalue."""
        batches = [slice(start, start + _BATCH) for start in range(0, len(shifts), _BATCH)]
        solved = [self._solve_batch(shifts[batch] + 0j, rhs[batch]) for batch in batches]
        return np.concatenate(solved) if solved else rhs.astype(complex)

    def _solve_batch(self, shifts: Array, rhs: Array) -> Array:
        """QR by panels of columns. Each passes on one row, so the shifts share products with H."""
        H, (k, n, columns) = self._packed, rhs.shape
        width, panels = max(_PANEL, n // 64), []
        row, carried = shifts[:, None] * np.eye(1, n) - H[:1], rhs[:, :1]
        for start in range(0, n, width):
            end = min(start + width, n)
            square = np.triu(H[start + 1 : end + 1, start:end])
            below = shifts[:, None, None] * np.eye(len(square), end - start, k=1) - square
            panel = np.concatenate([row[:, None, : end - start], below], axis=1)
            Q, R = np.linalg.qr(panel, mode="complete")
            Qh, rest = Q.conj().transpose(0, 2, 1), row[:, end - start :]
            known = Qh @ np.concatenate([carried, rhs[:, start + 1 : end + 1]], axis=1)
            beside = np.asfortranarray(H[start + 1 : end + 1, end:])
            panels.append((start, end, Qh, R, known, rest, beside))
            if end < n:
                row = Qh[:, -1, :1] * rest - _times(beside.T, Qh[:, -1, 1:].T).T
                row[:, 0] += shifts * Qh[:, -1, -1]
                carried = known[:, -1:]

        x = np.empty((n, k, columns), complex)
        for start, end, Qh, R, known, rest, beside in reversed(panels):
            if end < n:
                others = -_times(beside, x[end:].reshape(n - end, -1)).reshape(-1, k, columns)
                others[-1] += shifts[:, None] * x[end]
                first = np.einsum("kj,jkc->kc", rest, x[end:])
                known = known - Qh @ np.concatenate([first[None], others]).transpose(1, 0, 2)
            size = end - start
            x[start:end] = np.linalg.solve(R[:, :size], known[:, :size]).transpose(1, 0, 2)
        return x.transpose(1, 0, 2)

    def _reflect(self, transpose: str, X: Array) -> Array:
        rest = lapack.dormqr("L", transpose, self._reflectors, self._tau, X[1:], 128 * X.shape[1])
        return np.vstack([X[:1], rest[0]])


def _times(real: Array, X: Array) -> Array:
    """A real matrix times a complex one, in real arithmetic."""
    return np.ascontiguousarray(product(real, np.ascontiguousarray(X).view(float))).view(complex)
