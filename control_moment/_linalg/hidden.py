"""Remove the modes of a system that its inputs do not drive or its outputs do not show.

Each cluster of poles is examined on its own invariant subspace, so fast poles cannot mask slow
ones. If ``A V = V T`` and ``C V = 0``, as many states as `V` has columns are eliminated, in the
manner of Gauss. The other states keep their meaning, and chains of them their exact zeros.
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

# A mode that shows less than this is proposed for removal. It is generous, since the caller judges.
_FAINT = HALF_PRECISION

Judge = Callable[[Realization, complex], bool]


def without_hidden_modes(system: Realization, timebase: TimeBase, accept: Judge) -> Realization:
    """Remove each hidden mode for which ``accept(smaller system, pole)`` agrees."""
    shown = _observable(system, timebase, accept)
    return _observable(shown.dual(), timebase, lambda dual, pole: accept(dual.dual(), pole)).dual()


def _observable(system: Realization, timebase: TimeBase, accept: Judge) -> Realization:
    if not np.tril(system.A).any() and timebase.discrete:
        return system
    drift = timebase.drift(system.A)
    scale = power_of_two(natural_units(drift, system.B, system.C, system.D).state)
    A, B, C = similar(system.A, scale), system.B / scale[:, None], system.C * scale
    balanced = smallest = Realization(A, B, C, system.D)
    for pole, radius in _suspects(balanced, timebase):
        proposals = (_eliminate(smallest, V) for V in _unseen(smallest, pole, radius))
        smallest = next((each for each in proposals if accept(each, pole)), smallest)
    return system if smallest is balanced else smallest


def _suspects(system: Realization, timebase: TimeBase) -> Iterator[tuple[complex, float]]:
    """The centre and the radius of each cluster of poles that is multiple or barely shows."""
    poles, vectors = np.linalg.eig(system.A)
    faint = np.linalg.norm(_unit_rows(system.C) @ vectors, axis=0) <= _FAINT
    radii = (SCATTER * np.abs(poles) + LONG_ROUNDING * norm(system.A)) / 2
    for members in clusters(poles, radii):
        cluster = poles[members]
        # Exact delays are left alone: a small tap is no rounding error, and they die out at once.
        delays = timebase.discrete and not cluster.all()
        if (len(cluster) > 1 or faint[members].any()) and cluster.imag.max() >= 0 and not delays:
            centre = complex(cluster.mean())
            yield centre, float(np.abs(cluster - centre).max() + radii[members].max())


def _unseen(system: Realization, pole: complex, radius: float) -> Iterator[Array]:
    """Real bases of the subspaces of one cluster that the outputs barely show, largest first."""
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
    for size in range(np.count_nonzero(shown <= _FAINT), 0, -1):
        V = Z[:, :k] @ Vh[-size:].conj().T
        columns = 2 * size if pole.imag > radius else size
        yield np.linalg.svd(np.hstack([V.real, V.imag]), full_matrices=False)[0][:, :columns]


def _eliminate(system: Realization, V: Array) -> Realization:
    """The system on the quotient by the range of `V`."""
    order = scipy.linalg.qr(V.T, mode="r", pivoting=True)[1]
    gone, kept = order[: V.shape[1]], np.sort(order[V.shape[1] :])
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    shares[np.abs(shares) <= LONG_ROUNDING] = 0
    rows = np.hstack([system.A[:, kept], system.B])
    reduced = rows[kept] - shares @ rows[gone]
    reduced[np.abs(reduced) <= LONG_ROUNDING * (np.abs(shares) @ np.abs(rows[gone]))] = 0
    A, B = np.hsplit(reduced, [len(kept)])
    return Realization(A, B, system.C[:, kept], system.D)


def _unit_rows(C: Array) -> Array:
    return C * reciprocal(np.linalg.norm(C, axis=1))[:, None]
