"""The frequency response ``C inv(s I − A) B + D`` of dense matrices, at many points at once."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .balance import balance_matrix
from .eigenbasis import Eigenbasis, PartialFractions
from .hessenberg import Hessenberg

# Up to this order, one batched LU is faster than any reduction of A.
_BATCHED_UP_TO = 24
# Factoring shifted matrices with this many entries in all costs as much as finding eigenvectors.
_ENTRIES_FOR_A_BASIS = 4000


@dataclass(frozen=True)
class Realization:
    """The four matrices of a linear system."""

    A: Array
    B: Array
    C: Array
    D: Array
    shared: Eigenbasis | None = field(default=None, compare=False, repr=False)  # see `rewired`

    @classmethod
    def static(cls, D: Array) -> "Realization":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    def dual(self) -> "Realization":
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def rewired(self, B: Array, C: Array, D: Array) -> "Realization":
        """The same `A` with other inputs and outputs. Both systems use one eigendecomposition."""
        return Realization(self.A, B, C, D, self.basis)

    @cached_property
    def basis(self) -> Eigenbasis:
        return self.shared if self.shared and self.shared.A is self.A else Eigenbasis(self.A)

    @property
    def poles(self) -> Array:
        """The eigenvalues of `A`."""
        if len(self.A) <= _BATCHED_UP_TO:
            return np.linalg.eigvals(self.A).astype(complex)
        return self.basis.poles

    def response(self, points: Array, *, is_rough: bool = False) -> Array:
        """``C inv(s I − A) B + D`` at each point, with shape (points, outputs, inputs).

        With `is_rough`, eight digits are enough for a small system too, which is then faster.
        """
        if not len(points) or not self.D.size:
            return np.zeros((len(points), *self.D.shape), complex)
        if not self._is_worth_a_basis(points, is_rough) or not self._fractions:
            return self._solve(points) + self.D
        response, doubtful = self._fractions.at(points)
        if doubtful.any():
            response[doubtful] = self._solve(points[doubtful])
        return response + self.D

    def estimate(self, points: Array) -> Array:
        """The `response`, where an entry that has cancelled to a rounding error does no harm."""
        if self.D.size and self._is_worth_a_basis(points, is_rough=True) and self._fractions:
            values = self._fractions.unchecked_at(points)
            if np.isfinite(values).all():
                return values + self.D
        return self.response(points)

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D

    def _is_worth_a_basis(self, points: Array, is_rough: bool) -> bool:
        n = len(self.A)
        return n > _BATCHED_UP_TO or (is_rough and len(points) * n**2 > _ENTRIES_FOR_A_BASIS)

    def _solve(self, points: Array) -> Array:
        (p, m), (A, B, C) = self.D.shape, self._reduced
        if isinstance(A, Hessenberg):
            states = A.solve(points, np.broadcast_to(B, (len(points), *B.shape)))
            response = np.tensordot(C, states, (1, 1)).transpose(1, 0, 2)
        else:
            response = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
        return response.transpose(0, 2, 1) if m > p else response

    @cached_property
    def _fractions(self) -> PartialFractions | None:
        return self.basis.fractions(self.B, self.C)

    @cached_property
    def _reduced(self) -> tuple[Array | Hessenberg, Array, Array]:
        """Balanced, and transposed if that leaves fewer right-hand sides."""
        system = self.dual() if self.D.shape[1] > len(self.D) else self
        A, scale = balance_matrix(system.A)
        B, C = system.B / scale[:, None], system.C * scale
        if len(A) <= _BATCHED_UP_TO:
            return A, B, C
        form = Hessenberg(A)
        return form, form.inward(B), form.inward(C.T).T


class SchurRealization(Realization):
    """For thousands of points and no basis of eigenvectors, as with a long delay.

    One Schur form leaves a back substitution, which runs over all points at once.
    """

    @classmethod
    def of(cls, system: Realization) -> "SchurRealization":
        return cls(system.A, system.B, system.C, system.D)

    def _solve(self, points: Array) -> Array:
        if len(self.A) <= _BATCHED_UP_TO:
            return super()._solve(points)
        T, B, C = self._triangular
        X = np.empty((len(T), len(points) * B.shape[1]), complex)
        shifts = np.repeat(points, B.shape[1])
        for row in reversed(range(len(T))):
            known = T[row, row + 1 :] @ X[row + 1 :] + np.tile(B[row], len(points))
            X[row] = known / (shifts - T[row, row])
        return (C @ X).reshape(len(C), len(points), -1).transpose(1, 0, 2)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        A, scale = balance_matrix(self.A)
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        return T, U.conj().T @ (self.B / scale[:, None]), (self.C * scale) @ U
