"""The frequency response ``C inv(s I − A) B + D`` of dense matrices, at many points at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .balance import balance_matrix
from .hessenberg import Hessenberg

# Up to this order, one batched LU is faster than a Hessenberg reduction.
_BATCHED_UP_TO = 24


@dataclass(frozen=True)
class Realization:
    """The four matrices of a linear system."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def static(cls, D: Array) -> "Realization":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    def dual(self) -> "Realization":
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def response(self, points: Array) -> Array:
        """``C inv(s I − A) B + D`` at each point, with shape (points, outputs, inputs)."""
        (p, m), n = self.D.shape, len(self.A)
        A, B, C = self._reduced
        if not len(points):
            return np.zeros((0, p, m), complex)
        if isinstance(A, Hessenberg):
            states = A.solve(points, np.broadcast_to(B, (len(points), *B.shape)))
            response = np.einsum("pn,knm->kpm", C, states)
        else:
            response = C @ np.linalg.solve(points[:, None, None] * np.eye(n) - A, B[None])
        return (response.transpose(0, 2, 1) if m > p else response) + self.D

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D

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
