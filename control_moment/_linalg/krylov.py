"""A small model that stands in for a large one, by rational Krylov projection.

If the basis `V` holds ``inv(s E − A) B``, the model ``(Vᵀ E V, Vᵀ A V, Vᵀ B, C V)`` has the same
response at `s`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from .arrays import Array, norm, probe, reciprocal
from .balance import balance_matrix
from .descriptor import INDEX, Descriptor, proper_part
from .frequency import Realization
from .pencil import Pencil
from .resolvent import Resolvent
from .spectrum import SMALL
from .timebase import TimeBase

# A new direction is not worth having, or is only rounding, if this little of it is left after
# orthogonalisation.
_DEPENDENT, _ROUNDING = 1e-9, 1e-13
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
        if self.is_exact and pencil.has_definite_mass:
            pencil, B = Pencil(pencil.explicit(pencil.A @ self.basis)), pencil.explicit(B)
        elif (self.is_exact or proper) and not pencil.has_definite_mass:
            self._descriptor = system = Descriptor.balance(pencil)
            pencil, B, C = system.pencil, system.rows * B, C * system.columns
        self.pencil, self.B, self.C, self.D = pencil, B, C, D
        self._given = B, D
        if self._descriptor and not self.is_exact:
            self.B, instant = self._descriptor.split_inputs(B)
            self.D = D + C @ instant

    def extend(self, shift: complex, terms: int = 1, *, spare: int = 12, probes: int = 0) -> Array:
        """Match `terms` Taylor coefficients at `shift`, and return the true response there.

        Solves are cheap beside the factorisation, so about `spare` more of them add what is new
        in the next coefficients. Random `probes` join the inputs, to bring out hidden poles.
        """
        resolvent, (B, D) = Resolvent(self.pencil, shift), self._given
        block = resolvent.solve(self.B)
        response = self.C @ (block if B is self.B else resolvent.solve(B)) + D
        if probes:
            noise = resolvent.solve_once(probe(len(B), probes))
            for _ in range(INDEX):  # each solve sheds a level of constraints
                noise = resolvent.solve_once(self.pencil.mass(_unit_columns(noise)))
            block = np.hstack([block, noise])
        chain = block = _new_directions(block[:, :0], block, _ROUNDING)
        for _ in range(terms - 1):  # Arnoldi's method, since powers would lose the digits
            block = _new_directions(chain, resolvent.solve(self.pencil.mass(block)), _ROUNDING)
            chain = np.hstack([chain, block])
        self._add(chain, _ROUNDING)
        powers = [block]
        while block.size and len(powers) * block.shape[1] <= spare:
            powers.append(_unit_columns(resolvent.solve_once(self.pencil.mass(powers[-1]))))
        self._add(np.hstack([block[:, :0], *powers[1:]]), _DEPENDENT)
        return response

    def _add(self, columns: Array, floor: float) -> None:
        columns = np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns
        self.basis = np.hstack([self.basis, _new_directions(self.basis, columns, floor)])
        vars(self).pop("_projected", None)

    def reduced(self) -> Realization:
        """The projected system, with its algebraic equations solved."""
        A, E, B = self._projected
        C = self.C @ self.basis
        if self.pencil.E is None:
            return Realization(A, B, C, self.D)
        if not self._descriptor and self.pencil.has_definite_mass:
            root = np.linalg.inv(np.linalg.cholesky(E))
            return Realization(root @ A @ root.T, root @ B, C @ root.T, self.D)
        return proper_part(A, E, B, C, self.D)

    def residuals(self, points: Array) -> Array:
        """How far the projection is from solving the state equation at each point, relatively.

        It is 0 where constraints put a true solve out of reach.
        """
        A, E, B = self._projected
        sketch = probe(self.pencil.size, _SKETCH).T
        sketch_A, sketch_E, sketch_B = (sketch @ term for term in self._terms())
        both = np.vstack([sketch_E, sketch_A])
        if self.pencil.E is None:  # one reduction of A then serves all points
            seen = Realization(A, B, both, np.zeros((len(both), B.shape[1]))).response(points)
        else:
            seen = np.array([both @ np.linalg.solve(point * E - A, B) for point in points])
        residuals = sketch_B - points[:, None, None] * seen[:, :_SKETCH] + seen[:, _SKETCH:]
        solvable = np.abs(points) <= (self._descriptor.far if self._descriptor else np.inf)
        return solvable * np.linalg.norm(residuals, axis=(1, 2)) / (norm(sketch_B) or 1.0)

    def _terms(self) -> tuple[Array, Array, Array]:
        return self.pencil.A @ self.basis, self.pencil.mass(self.basis), self.B

    @cached_property
    def _projected(self) -> list[Array]:
        if self._descriptor is None or self.is_exact:
            return [self.basis.T @ term for term in self._terms()]
        # Without a definite E, no equation belongs to a state. A solve pairs them, however they
        # were ordered or mixed, and E then plays down the multipliers in the inner product.
        E, solve = self.pencil.E / (abs(self.pencil.E).max() or 1.0), self._descriptor.solve_far
        left = E.T @ (E @ self.basis) + _MULTIPLIERS * self.basis
        return [left.T @ solve(term) for term in self._terms()]


def _unit_columns(columns: Array) -> Array:
    return columns * reciprocal(np.linalg.norm(columns, axis=0))


def _new_directions(basis: Array, columns: Array, floor: float) -> Array:
    """An orthonormal basis for what is left of `columns` beside the orthonormal `basis`."""
    new = _unit_columns(columns)
    for least in (floor, 0.5):  # the second pass restores orthogonality
        new = new - basis @ (new.conj().T @ basis).conj().T
        vectors, values, _ = np.linalg.svd(new, full_matrices=False)
        new = vectors[:, values > least]
    return new


def stable_part(
    system: Realization, timebase: TimeBase, keeps: Callable[[complex], bool] = lambda pole: False
) -> Realization:
    """`system` without the terms of its unstable poles, except for those that it `keeps`."""

    def stays(real: float, imag: float) -> bool:
        return bool(timebase.margins(pole := complex(real, imag)) > 0 or keeps(pole))

    if all(stays(pole.real, pole.imag) for pole in np.linalg.eigvals(system.A)):
        return system
    A, scale = balance_matrix(system.A)
    T, U, k = scipy.linalg.schur(A, sort=stays)
    B, C = U.T @ (system.B / scale[:, None]), (system.C * scale) @ U
    coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) if k else T[:0]
    return Realization(T[:k, :k], B[:k] + coupling @ B[k:], C[:, :k], system.D)


def with_exact_poles(system: Realization, point: float, count: int) -> Realization:
    """`system` with the `count` poles that rounding has scattered about `point` put back on it."""
    A, B, C = system.A - point * np.eye(len(system.A)), system.B.copy(), system.C.copy()
    for k in range(count):
        turn = np.linalg.svd(A[k:, k:])[2][::-1]  # the null vector first
        A[k:], B[k:] = turn @ A[k:], turn @ B[k:]
        A[:, k:], C[:, k:] = A[:, k:] @ turn.T, C[:, k:] @ turn.T
        A[k:, k] = 0
    return Realization(A + point * np.eye(len(A)), B, C, system.D)
