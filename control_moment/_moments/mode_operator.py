"""The moment transfer operator on one mode of the generator, and least squares across modes.

On a mode ``λ I + N``, it maps `X` to ``Σ W_j X N^j``, where `W_j` are the Taylor coefficients of
the plant at λ (Theorem 2).
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._core.arrays import Array, largest, reciprocal, unvec, vec
from .._core.size_limits import MATRIX_ENTRIES, require_within
from .._linalg.modes import Mode
from .._linalg.rank import least_squares, split_rank


def require_matrix_fits(rows: int, columns: int) -> None:
    require_within(
        rows * columns,
        MATRIX_ENTRIES,
        "the number of entries of the operator matrix",
        "Split the generator, since its tones are independent, or use fewer inputs and outputs. "
        "Calling the operator, its adjoint and its rank need no matrix.",
    )


class ModeOperator:
    """``X ↦ Σ gain[j] X N^j``, from (m, k) to (p, k) matrices.

    Without a Jordan chain the columns do not interact, and only the gain itself is factored.
    """

    def __init__(
        self, gain: Array, gain_size: Array, powers: Sequence[Array], power_sizes: Sequence[Array]
    ) -> None:
        self._columns = len(powers[0])
        self._chained = len(powers) > 1 and self._columns > 1
        matrix, size = gain[0], gain_size[0]
        if self._chained:
            require_matrix_fits(*(self._columns * side for side in matrix.shape))
            matrix = sum(np.kron(N.T, term) for N, term in zip(powers, gain, strict=True))
            size = sum(np.kron(N.T, term) for N, term in zip(power_sizes, gain_size, strict=True))
        self._split = split_rank(matrix, size)

    @property
    def rank(self) -> int:
        return self._split.rank * (1 if self._chained else self._columns)

    @property
    def is_surjective(self) -> bool:
        return not self._columns or self._split.rank == len(self._split.matrix)

    def solve(
        self, target: Array, row_weights: Array, terms: Array | None = None
    ) -> tuple[Array, Array]:
        """A least-squares preimage of `target`, and the part of `target` outside the range.

        `row_weights` take the units out of the outputs. If `target` is a difference, `terms`
        bounds what was subtracted.
        """
        sizes = np.abs(target if terms is None else terms).max(axis=1, initial=0)
        if self._chained:
            target = vec(target)[:, None]
            row_weights, sizes = np.tile([row_weights, sizes], self._columns)
        split, gap = self._split, 0 * target
        solution = split.solve(target, row_weights)
        if not self.is_surjective:
            # A row with large terms has large rounding errors, which must not steer the fit.
            response = largest(row_weights[:, None] * (split.matrix @ solution))
            solution = split.solve(target, reciprocal(sizes + response / row_weights))
            gap = target - split.matrix @ solution
        if self._chained:
            return unvec(solution, self._columns), unvec(gap, self._columns)
        return solution, gap

    def range(self) -> list[Array]:
        return self._matrices(self._split.range)

    def kernel(self) -> list[Array]:
        return self._matrices(self._split.kernel)

    def _matrices(self, basis: Array) -> list[Array]:
        if self._chained:
            return [unvec(vector, self._columns) for vector in basis.T]
        return [np.outer(vector, unit) for vector in basis.T for unit in np.eye(self._columns)]


def real_directions(mode: Mode, directions: Sequence[Array]) -> list[Array]:
    """Real matrices with the same span over the reals as `directions` have on `mode`."""
    phases = [1] if mode.is_real else [1, 1j]
    return [mode.expand(phase * direction) for direction in directions for phase in phases]


def nearest_combination(
    modes: Sequence[Mode], directions: Sequence[Sequence[Array]], target: Array, weights: Array
) -> list[Array]:
    """The coefficients of each mode's directions that come nearest to `target`, entry-weighted."""
    support = np.array([np.abs(mode.left).max(axis=0) > 0 for mode in modes], dtype=float)
    count, groups = connected_components(support @ support.T > 0)
    coefficients = [np.zeros(0)] * len(modes)
    # Modes on separate states of the generator make separate problems.
    for group in range(count):
        members = [i for i, own in enumerate(groups) if own == group and directions[i]]
        if not members:
            continue
        states = support[members].any(axis=0)
        scale = vec(weights[:, states])
        require_matrix_fits(len(scale), sum(len(directions[i]) for i in members))
        spans = [
            [vec(matrix[:, states]) for matrix in real_directions(modes[i], directions[i])]
            for i in members
        ]
        found = least_squares(np.vstack(spans).T * scale[:, None], scale * vec(target[:, states]))
        ends = np.cumsum([len(span) for span in spans])
        for i, part in zip(members, np.split(found, ends[:-1]), strict=True):
            coefficients[i] = part if modes[i].is_real else part[::2] + 1j * part[1::2]
    return coefficients


def moved(
    starts: Sequence[Array], steps: Sequence[Array], directions: Sequence[Sequence[Array]]
) -> list[Array]:
    """For each mode, its start plus its directions times their coefficients."""
    return [
        start + np.tensordot(step, np.array(own), 1) if own else start
        for start, step, own in zip(starts, steps, directions, strict=True)
    ]
