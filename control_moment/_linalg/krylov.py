"""A small model that stands in for a large one, by rational Krylov projection."""

import numpy as np
import scipy.linalg

from .._errors import AccuracyError
from .arrays import Array, norm, probe, reciprocal
from .balance import balance_matrix
from .frequency import Realization
from .pencil import Pencil
from .resolvent import Resolvent
from .spectrum import SMALL
from .timebase import TimeBase

# A new direction adds nothing if this little of it is left after orthogonalisation.
_DEPENDENT = 1e-9
# Singular values of the projected E below this fraction belong to algebraic equations.
_ALGEBRAIC = 1e-13
# Rows of the random sketch that estimates the norm of a residual, to within a factor of 2 or so.
_SKETCH = 8


class Projection:
    """The Galerkin projection of ``C inv(s E − A) B + D`` on a growing basis.

    It interpolates at every shift, and keeps a dissipative system stable. A small system is
    taken whole.
    """

    def __init__(self, pencil: Pencil, B: Array, C: Array, D: Array) -> None:
        self.pencil, self.B, self.C, self.D = pencil, B, C, D
        self.is_exact = pencil.size <= SMALL
        self.basis = np.eye(pencil.size) if self.is_exact else np.zeros((pencil.size, 0))

    def extend(self, shift: complex) -> Array:
        """Match some derivatives at `shift` as well, and return the true response there."""
        resolvent = Resolvent(self.pencil, shift)
        blocks = [resolvent.solve(self.B)]
        response = self.C @ blocks[0] + self.D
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
        A, E, B = self._projected(self.basis)
        C = self.C @ self.basis
        if self.pencil.E is None:
            return Realization(A, B, C, self.D)
        U, values, Vh = np.linalg.svd(E)
        k = int(np.sum(values > _ALGEBRAIC * values.max(initial=0)))
        system = np.block([[U.T @ A @ Vh.T, U.T @ B], [C @ Vh.T, self.D]])
        algebraic = np.arange(k, len(A))
        rows, columns = (np.delete(np.arange(size), algebraic) for size in system.shape)
        try:
            solved = np.linalg.solve(
                system[np.ix_(algebraic, algebraic)], system[algebraic][:, columns]
            )
        except np.linalg.LinAlgError:
            raise AccuracyError(
                "the plant's algebraic equations do not determine its algebraic states, so it "
                "differentiates its inputs and has no state-space form. Reduce its index first."
            ) from None
        system = system[np.ix_(rows, columns)] - system[np.ix_(rows, algebraic)] @ solved
        system[:k] /= values[:k, None]
        return Realization(system[:k, :k], system[:k, k:], system[k:, :k], system[k:, k:])

    def residuals(self, points: Array) -> Array:
        """How far the projection is from solving the state equation at each point, relatively."""
        A, E, B = self._projected(self.basis)
        sketch_A, sketch_E, sketch_B = self._projected(probe(self.pencil.size, _SKETCH))
        residuals = [
            sketch_B - (point * sketch_E - sketch_A) @ np.linalg.solve(point * E - A, B)
            for point in points
        ]
        return np.linalg.norm(residuals, axis=(1, 2)) / (norm(sketch_B) or 1.0)

    def _projected(self, left: Array) -> tuple[Array, Array, Array]:
        V = self.basis
        return left.T @ (self.pencil.A @ V), left.T @ self.pencil.mass(V), left.T @ self.B


def stable_part(system: Realization, timebase: TimeBase) -> Realization:
    """`system` without the terms of its unstable poles."""
    if timebase.decay_rate(np.linalg.eigvals(system.A)) > 0:
        return system
    A, scale = balance_matrix(system.A)
    T, U, k = scipy.linalg.schur(A, sort="iuc" if timebase.discrete else "lhp")
    B, C = U.T @ (system.B / scale[:, None]), (system.C * scale) @ U
    coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) if k else T[:0]
    return Realization(T[:k, :k], B[:k] + coupling @ B[k:], C[:, :k], system.D)
