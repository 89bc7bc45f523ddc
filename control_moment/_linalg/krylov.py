"""A small model that stands in for a large one, by rational Krylov projection.

If the basis `V` holds ``inv(s E − A) B``, the model ``(Vᵀ E V, Vᵀ A V, Vᵀ B, C V)`` has the same
response at `s`.
"""

import numpy as np
import scipy.linalg

from .arrays import Array, norm, probe, reciprocal
from .balance import balance_matrix
from .descriptor import Descriptor, proper_part
from .frequency import Realization
from .pencil import Pencil
from .resolvent import Resolvent
from .spectrum import SMALL
from .timebase import TimeBase

# A new direction adds nothing if this little of it is left after orthogonalisation.
_DEPENDENT = 1e-9
# The weight of the states that E does not see. With none, a projected pencil could be singular.
_MULTIPLIERS = 1e-4
# Rows of the random sketch that estimates the norm of a residual, to within a factor of 2 or so.
_SKETCH = 8


class Projection:
    """The Galerkin projection of ``C inv(s E − A) B + D`` on a growing basis.

    It interpolates at every shift, and keeps a dissipative system stable. A small system is
    taken whole. If it is `proper`, constraints are kept out of the basis, and what passes through
    them joins `D`. Otherwise fast poles of either sign stand for them.
    """

    def __init__(self, pencil: Pencil, B: Array, C: Array, D: Array, proper: bool = True) -> None:
        self.is_exact = pencil.size <= SMALL
        self.basis = np.eye(pencil.size) if self.is_exact else np.zeros((pencil.size, 0))
        self._descriptor = None
        if pencil.E is not None and (self.is_exact or (proper and not pencil.has_definite_mass)):
            self._descriptor = system = Descriptor.balance(pencil)
            pencil, B, C = system.pencil, system.rows * B, C * system.columns
        self.pencil, self.B, self.C, self.D = pencil, B, C, D
        self._given = B, D
        if self._descriptor and not self.is_exact:
            self.B, instant = self._descriptor.split_inputs(B)
            self.D = D + C @ instant

    def extend(self, shift: complex) -> Array:
        """Match some derivatives at `shift` as well, and return the true response there."""
        resolvent = Resolvent(self.pencil, shift)
        blocks, (B, D) = [resolvent.solve(self.B)], self._given
        response = self.C @ (blocks[0] if B is self.B else resolvent.solve(B)) + D
        # Solves are cheap beside the factorisation, so each shift gives about a dozen of them.
        for _ in range(max(12 // self.B.shape[1] - 1, 1)):
            block = resolvent.solve_once(self.pencil.mass(blocks[-1]))
            blocks.append(block * reciprocal(np.abs(block).max(axis=0)))
        new = np.hstack(blocks)
        new = np.hstack([new.real, new.imag]) if np.iscomplexobj(new) else new
        new = new * reciprocal(np.linalg.norm(new, axis=0))
        for floor in (_DEPENDENT, 0.5):  # the second pass restores orthogonality
            new = new - self.basis @ (self.basis.T @ new)
            vectors, values, _ = np.linalg.svd(new, full_matrices=False)
            new = vectors[:, values > floor]
        self.basis = np.hstack([self.basis, new])
        return response

    def reduced(self) -> Realization:
        """The projected system, with its algebraic equations solved."""
        A, E, B = self._projected()
        C = self.C @ self.basis
        if self.pencil.E is None:
            return Realization(A, B, C, self.D)
        return proper_part(A, E, B, C, self.D)

    def residuals(self, points: Array) -> Array:
        """How far the projection is from solving the state equation at each point, relatively.

        It is 0 where constraints put a true solve out of reach.
        """
        A, E, B = self._projected()
        sketch = probe(self.pencil.size, _SKETCH).T
        sketch_A, sketch_E, sketch_B = (sketch @ term for term in self._terms())
        residuals = [
            sketch_B - (point * sketch_E - sketch_A) @ np.linalg.solve(point * E - A, B)
            for point in points
        ]
        solvable = np.abs(points) <= (self._descriptor.far if self._descriptor else np.inf)
        return solvable * np.linalg.norm(residuals, axis=(1, 2)) / (norm(sketch_B) or 1.0)

    def _terms(self) -> tuple[Array, Array, Array]:
        return self.pencil.A @ self.basis, self.pencil.mass(self.basis), self.B

    def _projected(self) -> list[Array]:
        if self._descriptor is None or self.is_exact:
            return [self.basis.T @ term for term in self._terms()]
        # Without a definite E, no equation belongs to a state. A solve pairs them, however they
        # were ordered or mixed, and E then plays down the multipliers in the inner product.
        E, solve = self.pencil.E / (abs(self.pencil.E).max() or 1.0), self._descriptor.solve_far
        left = E.T @ (E @ self.basis) + _MULTIPLIERS * self.basis
        return [left.T @ solve(term) for term in self._terms()]


def stable_part(system: Realization, timebase: TimeBase) -> Realization:
    """`system` without the terms of its unstable poles."""
    if timebase.decay_rate(np.linalg.eigvals(system.A)) > 0:
        return system
    A, scale = balance_matrix(system.A)
    T, U, k = scipy.linalg.schur(A, sort="iuc" if timebase.discrete else "lhp")
    B, C = U.T @ (system.B / scale[:, None]), (system.C * scale) @ U
    coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) if k else T[:0]
    return Realization(T[:k, :k], B[:k] + coupling @ B[k:], C[:, :k], system.D)
