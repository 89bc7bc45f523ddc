"""One eigendecomposition of `A`, which serves its poles and its responses in frequency and in time.

    C inv(s I − A) B = Σ c_k b_k / (s − λ_k),    C exp(A t) B = Σ c_k b_k exp(λ_k t)

Each sum takes O(n) work, but can cancel, as it does far above the poles of a lag of high order. So
the error of each result is estimated, and the caller computes the doubtful ones in another way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import EPS, Array
from .._core.timebase import TimeBase
from .balance import balance_matrix

# A value is trusted to this share of its size, which is far finer than any margin is read.
_TRUSTED = 1e-8
# A signal in time is trusted to this share of its peak. The estimate adds the errors of all terms
# with one sign, so in a large system the true error is smaller by two or three digits.
_TRUSTED_IN_TIME = 1e-6
# Eigenvalues that are worse conditioned than this are scattered copies of a repeated one.
_DEFECTIVE = 1e6
_ENTRIES_AT_ONCE = 2**16
# A Sylvester equation takes a factorisation of S for each pole. For a larger S, a reduction of A to
# Hessenberg form is cheaper.
_MOST_COLUMNS = 40


class Eigenbasis:
    """The eigenvalues and eigenvectors of `A`, computed when they are first needed."""

    def __init__(self, A: Array) -> None:
        self.A = A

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

    def vectors(self) -> tuple[Array, Array] | None:
        """``(inv(V), V)`` for the matrix `V` of eigenvectors; None if they form no basis."""
        _, vectors, scale = self._decomposition
        return None if self._duals is None else (self._duals / scale, scale[:, None] * vectors)

    def solve_sylvester(self, S: Array, R: Array) -> Array | None:
        """Solve ``X S = A X + R``; None if the eigenvectors cannot give `X` accurately."""
        if not (both := self.vectors()) or len(S) > _MOST_COLUMNS:
            return None
        (inverse, V), scale = both, self._decomposition[2][:, None]
        shifted = S.T - self.poles[:, None, None] * np.eye(len(S))

        def solve(rhs: Array) -> Array:
            return (V @ np.linalg.solve(shifted, (inverse @ rhs)[:, :, None])[:, :, 0]).real

        try:
            X = solve(R)
        except np.linalg.LinAlgError:  # S has one of the poles
            return None
        # One step of iterative refinement measures the error, and squares it.
        correction = solve(R + self.A @ X - X @ S)
        errors, sizes = (np.linalg.norm(each / scale, axis=0) for each in (correction, X))
        return X + correction if np.all(errors <= _TRUSTED * sizes) else None

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        A, scale = balance_matrix(self.A)
        poles, vectors = np.linalg.eig(A)
        return poles.astype(complex), vectors, scale

    @cached_property
    def _duals(self) -> Array | None:
        """The inverse of the matrix of eigenvectors; None if it is too ill-conditioned."""
        poles, vectors, _ = self._decomposition
        # A conjugate pair spans what its real and imaginary parts do, and a real inverse takes a
        # quarter of the work. LAPACK lists each pair together, the upper pole first.
        (upper,) = np.nonzero(poles.imag > 0)
        try:
            rows = np.linalg.inv(np.where(poles.imag < 0, -vectors.imag, vectors.real))
        except np.linalg.LinAlgError:
            return None
        duals = rows.astype(vectors.dtype)
        if upper.size:
            with np.errstate(invalid="ignore"):  # an inverse that has overflowed is refused below
                duals[upper] = (rows[upper] - 1j * rows[upper + 1]) / 2
            duals[upper + 1] = duals[upper].conj()
        return duals if np.abs(duals).max() < _DEFECTIVE else None


@dataclass(frozen=True)
class PartialFractions:
    poles: Array
    left: Array  # the c_k, as columns
    right: Array  # the b_k, as rows
    conditions: Array  # of the poles

    def at(self, points: Array) -> tuple[Array, Array]:
        """The values, with shape (points, outputs, inputs), and which points are doubtful."""
        values = self.unchecked_at(points)
        sizes = EPS * self.conditions * np.abs(self.left), np.abs(self.right)
        errors = _sums(*sizes, lambda piece: np.abs(piece[:, None] - self.poles), points)
        is_trusted = (errors <= _TRUSTED * np.abs(values)) & (errors < np.inf)
        return values, np.sum(~is_trusted, axis=(1, 2)) > 0

    def unchecked_at(self, points: Array) -> Array:
        return _sums(self.left, self.right, lambda piece: piece[:, None] - self.poles, points)

    def in_time(self, times: Array, timebase: TimeBase) -> Array | None:
        """``C exp(A t) B`` or ``C A^(t / dt) B``, with shape (times, outputs, inputs).

        `A` must be stable. None if rounding could change a response noticeably beside its peak.
        """
        if timebase.discrete:
            decays = self.poles ** np.rint(times / timebase.period)[:, None]
        else:
            decays = np.exp(self.poles * times[:, None])
        values = np.stack([((decays * b) @ self.left.T).real for b in self.right.T], axis=2)
        errors = EPS * (np.abs(self.left) * self.conditions) @ np.abs(self.right)
        return values if np.all(errors <= _TRUSTED_IN_TIME * np.abs(values).max(axis=0)) else None


def _sums(left: Array, right: Array, gaps: Callable[[Array], Array], points: Array) -> Array:
    """``left @ diag(1 / gaps) @ right`` at each point; not finite where a gap is 0."""
    is_wide = right.shape[1] > len(left)
    few, many = (left, right) if is_wide else (right.T, left.T)
    with np.errstate(all="ignore"):
        pieces = [
            (few * (1 / gaps(piece))[:, None]).reshape(-1, len(many)) @ many
            for piece in np.array_split(points, len(points) * few.size // _ENTRIES_AT_ONCE + 1)
        ]
    sums = np.concatenate(pieces).reshape(len(points), len(few), -1)
    return sums if is_wide else sums.transpose(0, 2, 1)
