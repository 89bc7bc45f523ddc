"""A small model that stands in for a large one, by rational Krylov projection.

If the basis `V` holds ``inv(s E − A) B``, the model ``(Vᵀ E V, Vᵀ A V, Vᵀ B, C V)`` has the same
response at `s`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.arrays import Array, norm, probe, reciprocal
from .._core.errors import AccuracyError
from .._core.timebase import TimeBase
from .._core.tolerances import BASIS_ROUNDING, NEGLIGIBLE
from .._linalg.balance import balance_matrix
from .._linalg.descriptor import INDEX, Descriptor, proper_part
from .._linalg.frequency import Realization
from .._linalg.pencil import Pencil
from .._linalg.resolvent import Resolvent
from .._linalg.sparse_eigenvalues import SMALL

# The weight, in the inner product, of states with no derivative, such as Lagrange multipliers.
# With none, a projected pencil could be singular.
_ALGEBRAIC_WEIGHT = 1e-4
# Rows of the random sketch that estimates the norm of a residual, to within a factor of 2 or so.
_SKETCH = 8
_MOST_TESTS = 40


@dataclass(frozen=True, eq=False)
class Projection:
    """The Galerkin projection of ``C inv(s E − A) B + D`` on an orthonormal basis.

    It interpolates at every shift, and keeps a dissipative system stable. The basis is held in
    blocks of columns, which a projection shares with the ones that are made from it.
    """

    pencil: Pencil
    B: Array
    C: Array
    D: Array
    unsplit: tuple[Array, Array]  # B and D before what passes through constraints was moved to D
    descriptor: Descriptor | None
    blocks: tuple[Array, ...]
    solved: tuple[tuple[complex, Array], ...] = ()  # each shift, with the true response there
    tests: int = 0  # how many of the shifts `refined` has chosen

    @classmethod
    def of(cls, pencil: Pencil, B: Array, C: Array, D: Array, proper: bool = True) -> "Projection":
        """The projection on no basis yet, or on all states if the system is small.

        If it is `proper`, constraints are kept out of the basis, and what passes through them
        joins `D`. Otherwise fast poles of either sign stand for them.
        """
        is_small, descriptor = pencil.size <= SMALL, None
        basis = np.eye(pencil.size) if is_small else np.zeros((pencil.size, 0))
        if is_small and pencil.has_definite_mass:
            pencil, B = Pencil(pencil.explicit(pencil.A @ basis)), pencil.explicit(B)
        elif (is_small or proper) and not pencil.has_definite_mass:
            descriptor = Descriptor.balance(pencil)
            pencil, B, C = descriptor.pencil, descriptor.rows * B, C * descriptor.columns
        unsplit = B, D
        if descriptor and not is_small:
            B, instant = descriptor.split_inputs(B)
            D = D + C @ instant
        return cls(pencil, B, C, D, unsplit, descriptor, (basis,))

    @property
    def is_exact(self) -> bool:
        """Whether the basis is the whole state space."""
        return self.pencil.size <= SMALL

    def extended(
        self, shift: complex, terms: int = 1, *, spare: int = 12, probes: int = 0
    ) -> "Projection":
        """The projection that also matches `terms` Taylor coefficients at `shift`.

        Solves are cheap beside the factorisation, so about `spare` more of them add what is new
        in the next coefficients. Random `probes` join the inputs, to bring out hidden poles.
        """
        resolvent, (B, D) = Resolvent(self.pencil, shift), self.unsplit
        block = resolvent.solve(self.B)
        response = self.C @ (block if B is self.B else resolvent.solve(B)) + D
        if probes:
            noise = resolvent.solve_once(probe(len(B), probes))
            for _ in range(INDEX):  # each solve sheds a level of constraints
                noise = resolvent.solve_once(self.pencil.mass(_unit_columns(noise)))
            block = np.hstack([block, noise])
        chain = block = _new_directions([], block, BASIS_ROUNDING)
        for _ in range(terms - 1):  # Arnoldi's method, since powers would lose the digits
            block = _new_directions(
                [chain], resolvent.solve(self.pencil.mass(block)), BASIS_ROUNDING
            )
            chain = np.hstack([chain, block])
        powers = [block]
        while block.size and len(powers) * block.shape[1] <= spare:
            powers.append(_unit_columns(resolvent.solve_once(self.pencil.mass(powers[-1]))))
        del resolvent  # its factors are the largest thing in memory
        new = _new_directions(self.blocks, _real_span(chain), BASIS_ROUNDING)
        more = _real_span(np.hstack([block[:, :0], *powers[1:]]))
        new = np.hstack([new, _new_directions([*self.blocks, new], more, NEGLIGIBLE)])
        return replace(self, blocks=(*self.blocks, new), solved=(*self.solved, (shift, response)))

    @cached_property
    def reduced(self) -> Realization:
        """The projected system, with its algebraic equations solved."""
        A, E, B = self._projected
        C = np.hstack([self.C @ block for block in self.blocks])
        if self.pencil.E is None:
            return Realization(A, B, C, self.D)
        if not self.descriptor and self.pencil.has_definite_mass:
            root = np.linalg.inv(np.linalg.cholesky(E))
            return Realization(root @ A @ root.T, root @ B, C @ root.T, self.D)
        return proper_part(A, E, B, C, self.D)

    def residuals(self, points: Array) -> Array:
        """The relative residual of the state equation at each point.

        It is 0 where constraints put a true solve out of reach.
        """
        A, E, B = self._projected
        sketch = probe(self.pencil.size, _SKETCH).T
        sketch_A, sketch_E, sketch_B = self._terms(lambda columns: sketch @ columns)
        both = np.vstack([sketch_E, sketch_A])
        if self.pencil.E is None:  # one reduction of A then serves all points
            seen = Realization(A, B, both, np.zeros((len(both), B.shape[1]))).response(points)
        else:
            seen = np.array([both @ np.linalg.solve(point * E - A, B) for point in points])
        residuals = sketch_B - points[:, None, None] * seen[:, :_SKETCH] + seen[:, _SKETCH:]
        solvable = np.abs(points) <= (self.descriptor.far if self.descriptor else np.inf)
        return solvable * np.linalg.norm(residuals, axis=(1, 2)) / (norm(sketch_B) or 1.0)

    def _terms(self, left: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """A linear map applied to ``A V``, ``E V`` and `B`, one block of `V` at a time."""
        A = np.hstack([left(self.pencil.A @ block) for block in self.blocks])
        E = np.hstack([left(self.pencil.mass(block)) for block in self.blocks])
        return A, E, left(self.B)

    @cached_property
    def _projected(self) -> tuple[Array, Array, Array]:
        if self.descriptor is None or self.is_exact:
            return self._terms(lambda columns: np.vstack([V.T @ columns for V in self.blocks]))
        # Without a definite E, no equation belongs to a state. A solve pairs them, however they
        # were ordered or mixed, and E then plays down the multipliers in the inner product.
        E, solve = self.pencil.E / (abs(self.pencil.E).max() or 1.0), self.descriptor.solve_far
        left = np.hstack([E.T @ (E @ V) + _ALGEBRAIC_WEIGHT * V for V in self.blocks])
        return self._terms(lambda columns: left.T @ solve(columns))


class Prediction(NamedTuple):
    """Where a projection may be tested, and what its user asks of it.

    Attributes
    ----------
    points, weights : ndarray
        The candidates for the next shift, and how much a residual matters at each.
    was_accurate : callable
        ``was_accurate(extended, index, residuals)`` says whether the projection was good enough,
        now that `extended` has the true response at ``points[index]``. `residuals` are weighted.
    """

    points: Array
    weights: Array | float
    was_accurate: Callable[[Projection, int, Array], bool]


def refined(
    projection: Projection, predict: Callable[[Projection], Prediction], refusal: str
) -> tuple[Projection, bool]:
    """Solve the large system where the weighted residual is worst, and add that shift.

    Returns the extended projection, and whether a prediction failed, which ends the tests. If
    none did, the projection can be trusted. `refusal` is the error if that takes too many tests.
    """
    # One good prediction may be luck, so it takes two in a row.
    for _ in range(0 if projection.is_exact else 2):
        if projection.tests == _MOST_TESTS:
            raise AccuracyError(refusal.format(factorisations=_MOST_TESTS))
        points, weights, was_accurate = predict(projection)
        residuals = weights * projection.residuals(points)
        worst = int(residuals.argmax())
        projection = replace(projection.extended(points[worst]), tests=projection.tests + 1)
        if not was_accurate(projection, worst, residuals):
            return projection, True
    return projection, False


def converged(
    projection: Projection, predict: Callable[[Projection], Prediction], refusal: str
) -> Projection:
    """The projection, `refined` until its predictions hold."""
    failed = True
    while failed:
        projection, failed = refined(projection, predict, refusal)
    return projection


def _unit_columns(columns: Array) -> Array:
    return columns * reciprocal(np.linalg.norm(columns, axis=0))


def _real_span(columns: Array) -> Array:
    return np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns


def _new_directions(blocks: Sequence[Array], columns: Array, floor: float) -> Array:
    """An orthonormal basis for the part of `columns` that is normal to the orthonormal blocks."""
    new = _unit_columns(columns)
    for least in (floor, 0.5):  # the second pass restores orthogonality
        for block in blocks:
            new -= block @ (new.conj().T @ block).conj().T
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
