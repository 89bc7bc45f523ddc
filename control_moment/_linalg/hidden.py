"""Find and remove the modes of a system that its inputs do not drive or its outputs do not show.

Each cluster of poles is examined on its own invariant subspace, so fast poles cannot mask slow
ones. A hidden part is given by rows `W` with ``W A = T W`` and ``W B = 0``, or by their dual. The
combinations ``W x`` replace as many states, by Gaussian elimination, so that the other states keep
their meaning, and chains of them their exact zeros.

`uncontrollable_rows` decides by itself, at the level of rounding. `without_hidden_modes` is for a
caller that can test the result against its source, and proposes all that shows only in the last
half of the digits.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from .._core.arrays import Array, norm, power_of_two, reciprocal
from .._core.timebase import TimeBase
from .._core.tolerances import HALF_PRECISION, LONG_ROUNDING
from .balance import natural_units, similar
from .frequency import Realization
from .multiplicity import SCATTER, clusters

# A mode that is driven less than this, relative to the terms that drive it, is hidden. Invariant
# subspaces of clusters `SCATTER` apart are this accurate, with two digits to spare.
_HIDDEN = 1e-11

Acceptance = Callable[[Realization, complex], bool]


class InvariantSubspaces:
    """The real Schur form of a matrix, from which the subspace of any of its poles is read.

    Attributes
    ----------
    poles : ndarray
        The eigenvalues. Both of a conjugate pair are given as the one in the upper half plane.
    """

    def __init__(self, A: Array) -> None:
        self._T, self._Z = scipy.linalg.schur(A.T)
        poles = scipy.linalg.rsf2csf(self._T, self._Z)[0].diagonal()
        self.poles = poles.real + 1j * np.abs(poles.imag)

    def rows(self, indices: Array) -> Array:
        """Orthonormal rows that span the left invariant subspace of these poles."""
        chosen = np.isin(range(len(self.poles)), indices).astype(np.int32)
        _, ordered, _, _, size, *_ = scipy.linalg.lapack.dtrsen(chosen, self._T, self._Z, job="N")
        return ordered[:, :size].T


def uncontrollable_rows(W: Array, A: Array, drive: Array, noise: float) -> Array:
    """The combinations of the rows `W` of an invariant subspace of `A` that no input reaches.

    `drive` is ``W B``, with each column relative to the size of its terms. A coupling within the
    subspace counts if it exceeds the rounding of the subspace's own rate, plus `noise`.
    """
    T, rest, threshold = W @ A @ W.T, np.eye(len(W)), _HIDDEN
    while rest.size:
        U, values, _ = np.linalg.svd(rest.T @ drive)
        if not (rank := np.count_nonzero(values > threshold)):
            break
        drive, rest = T @ rest @ U[:, :rank], rest @ U[:, rank:]
        threshold = _HIDDEN * norm(T) + noise
    return rest.T @ W


def put_last(system: Realization, W: Array) -> Realization:
    """Replace some states by combinations of ``W x``, and put those last. The others stay."""
    if not W.size:
        return system
    order = scipy.linalg.qr(W, mode="r", pivoting=True)[1]
    gone, kept, k = order[: len(W)], np.sort(order[len(W) :]), len(W.T) - len(W)
    shares = np.linalg.solve(W[:, gone], W[:, kept])
    shares[np.abs(shares) <= LONG_ROUNDING] = 0
    A, B, C, D = select_states(system, np.append(kept, gone)).matrices
    for matrix in (A, C):
        matrix[:, :k] = _add_product(matrix[:, :k], matrix[:, k:], -shares)
    for matrix in (A, B):
        matrix[k:] = _add_product(matrix[k:], shares, matrix[:k])
    return Realization(A, B, C, D)


def without_unobservable(system: Realization, V: Array) -> Realization:
    """Remove the invariant subspace with the basis `V`, which the outputs do not show."""
    return select_states(put_last(system.dual(), V.T), slice(len(V) - len(V.T))).dual()


def select_states(system: Realization, chosen: Array | slice) -> Realization:
    return Realization(system.A[chosen][:, chosen], system.B[chosen], system.C[:, chosen], system.D)


def without_hidden_modes(
    system: Realization, timebase: TimeBase, accept: Acceptance
) -> Realization:
    """Remove each hidden mode for which ``accept(smaller system, pole)`` agrees."""
    shown = _observable(system, timebase, accept)
    return _observable(shown.dual(), timebase, lambda dual, pole: accept(dual.dual(), pole)).dual()


def _observable(system: Realization, timebase: TimeBase, accept: Acceptance) -> Realization:
    if not np.tril(system.A).any() and timebase.discrete:
        return system
    drift = timebase.drift(system.A)
    scale = power_of_two(natural_units(drift, system.B, system.C, system.D).state)
    A, B, C = similar(system.A, scale), system.B / scale[:, None], system.C * scale
    balanced = smallest = Realization(A, B, C, system.D)
    for pole, radius in _suspects(balanced, timebase):
        proposals = (
            without_unobservable(smallest, V) for V in _faint_subspaces(smallest, pole, radius)
        )
        smallest = next((each for each in proposals if accept(each, pole)), smallest)
    return system if smallest is balanced else smallest


def _suspects(system: Realization, timebase: TimeBase) -> Iterator[tuple[complex, float]]:
    """The centre and the radius of each cluster of poles that is multiple or barely shows."""
    poles, vectors = np.linalg.eig(system.A)
    faint = np.linalg.norm(_unit_rows(system.C) @ vectors, axis=0) <= HALF_PRECISION
    radii = (SCATTER * np.abs(poles) + LONG_ROUNDING * norm(system.A)) / 2
    for members in clusters(poles, radii):
        cluster = poles[members]
        # Exact delays are left alone: a small tap is no rounding error, and they die out at once.
        delays = timebase.discrete and not cluster.all()
        if (len(cluster) > 1 or faint[members].any()) and cluster.imag.max() >= 0 and not delays:
            centre = complex(cluster.mean())
            yield centre, float(np.abs(cluster - centre).max() + radii[members].max())


def _faint_subspaces(system: Realization, pole: complex, radius: float) -> Iterator[Array]:
    """Real bases of the subspaces of one cluster that the outputs barely show, largest first.

    The singular vectors of the observability matrix give a candidate of every dimension, so a
    part of the cluster can go where the whole is refused. The staircase would give only one.
    """
    if not system.A.size:
        return
    T, Z, k = scipy.linalg.schur(system.A, "complex", sort=lambda s: abs(s - pole) <= radius)
    if not k:
        return
    N, rows = T[:k, :k] - pole * np.eye(k), [_unit_rows(system.C) @ Z[:, :k]]
    rate = max(norm(N), abs(pole), SCATTER**2 * norm(system.A)) or 1.0
    for _ in range(k - 1):
        rows.append(rows[-1] @ N / rate)
    _, shown, Vh = np.linalg.svd(np.vstack(rows), full_matrices=False)
    for size in range(np.count_nonzero(shown <= HALF_PRECISION), 0, -1):
        V = Z[:, :k] @ Vh[-size:].conj().T
        columns = 2 * size if pole.imag > radius else size
        yield np.linalg.svd(np.hstack([V.real, V.imag]), full_matrices=False)[0][:, :columns]


def _add_product(start: Array, X: Array, Y: Array) -> Array:
    """``start + X @ Y``, exactly zero where it cancels, lest balancing take noise for structure."""
    total, terms = start + X @ Y, np.abs(start) + np.abs(X) @ np.abs(Y)
    return np.where(np.abs(total) > LONG_ROUNDING * terms, total, 0)


def _unit_rows(C: Array) -> Array:
    return C * reciprocal(np.linalg.norm(C, axis=1))[:, None]
