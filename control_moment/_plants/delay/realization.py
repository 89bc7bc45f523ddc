"""A `DelaySystem` with the transfer matrix ``G_ij(s) exp(−s delay_ij)``, and with its poles.

Outputs whose delays differ need a copy of the states each, and the copies share poles. How often
such a pole counts depends on the delays: ``[1 1; 1 1] / (s − 1)`` has it once if every delay is
the sum of one for its input and one for its output, and otherwise twice. The count is that of the
pair ``(A, Σ exp(−A τ_k) B_k)``, which has the same residues and no delay (Artstein, 1982).
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import shortest_path

from ..._core.arrays import Array, norm, reciprocal
from ..._core.timebase import TimeBase
from ..._core.tolerances import LONG_ROUNDING
from ..._linalg.frequency import Realization
from ..._linalg.hidden import (
    InvariantSubspaces,
    put_last,
    select_states,
    uncontrollable_rows,
    without_unobservable,
)
from ..._linalg.multiplicity import SCATTER, clusters
from ..delay_system import DelaySystem


def realize_delays(system: Realization, delay: Array, timebase: TimeBase) -> DelaySystem:
    """`system` must be balanced. Its own hidden modes are kept.

    Spare copies of a pole remain only if it decays by more than `e` within the longest delay.
    """
    linked = paths(system.A)
    present = (np.abs(system.C) @ linked @ np.abs(system.B) > 0) | (system.D != 0)
    # The delay of an entry that is zero means nothing, so it should cost no copy and no channel.
    delay = np.where(present, delay, np.where(present, delay, 0).max(axis=0))
    (p, m), (rows, group) = delay.shape, np.unique(delay, axis=0, return_inverse=True)
    if len(rows) == 1:
        return DelaySystem(system, np.arange(m), rows[0], m)

    pairs = np.column_stack([np.tile(np.arange(m), len(rows)), rows.ravel()])
    channels, index = np.unique(pairs, axis=0, return_inverse=True)
    sources, delays = channels[:, 0].astype(int), channels[:, 1]
    slow = _SlowModes(timebase, 1 / delays.max())
    feeds, copies = np.eye(len(delays))[index.reshape(rows.shape)], []
    for number, feed in enumerate(feeds):
        own = (group.ravel() == number)[:, None]
        C, D = system.C * own, system.D * own
        seen = np.abs(C).sum(axis=0) @ linked > 0
        copy = Realization(
            system.A[np.ix_(seen, seen)], system.B[seen] @ feed, C[:, seen], D @ feed
        )
        copies.append(slow.observable_part(copy))
    joint = _parallel(copies)
    hidden = slow.uncontrollable(joint.A, joint.B, delays, np.eye(m)[sources])

    # Copying loses the modes that `system` itself hides, so they return as states apart.
    unobservable = slow.uncontrollable_part(system.dual()).dual()
    uncontrollable = slow.uncontrollable_part(system)
    apart = [
        Realization(
            unobservable.A,
            unobservable.B @ feeds[0],
            np.zeros((p, len(unobservable.A))),
            0 * joint.D,
        ),
        Realization(
            uncontrollable.A, 0 * uncontrollable.B @ feeds[0], uncontrollable.C, 0 * joint.D
        ),
    ]
    return DelaySystem(
        _parallel([*apart, put_last(joint, hidden)]), sources, delays, m, len(hidden)
    )


class _SlowModes:
    """Finds the hidden modes among those that decay no faster than `rate`."""

    def __init__(self, timebase: TimeBase, rate: float) -> None:
        self.timebase, self.rate = timebase, rate

    def observable_part(self, system: Realization) -> Realization:
        return without_unobservable(system, self._uncontrollable_without_delay(system.dual()).T)

    def uncontrollable_part(self, system: Realization) -> Realization:
        hidden = self._uncontrollable_without_delay(system)
        return select_states(put_last(system, hidden), slice(len(system.A) - len(hidden), None))

    def uncontrollable(self, A: Array, B: Array, delays: Array, fan_out: Array) -> Array:
        """Rows `W` with ``W A = A_η W`` and ``W Σ exp(−A τ_k) B_k = 0`` for each input."""
        drift, noise = self.timebase.drift(A), LONG_ROUNDING * norm(A)
        found, sizes = [np.zeros((0, len(A)))], np.linalg.norm(B, axis=0)
        for W in self._clusters(A, SCATTER * norm(drift)):
            T = W @ A @ W.T
            rewinds = np.array([self._backward_transition(T, delay) for delay in delays])
            drive = np.einsum("kij,jk->ik", rewinds, W @ B) @ fan_out
            terms = (np.linalg.norm(rewinds, axis=(1, 2)) * sizes) @ fan_out
            found.append(uncontrollable_rows(W, drift, drive * reciprocal(terms), noise))
        return np.vstack(found)

    def _uncontrollable_without_delay(self, system: Realization) -> Array:
        m = system.B.shape[1]
        return self.uncontrollable(system.A, system.B, np.zeros(m), np.eye(m))

    def _clusters(self, A: Array, radius: float) -> list[Array]:
        """Orthonormal rows that span the left invariant subspace of each cluster of slow poles."""
        if not A.size:
            return []
        subspaces = InvariantSubspaces(A)
        poles = subspaces.poles
        slow = np.flatnonzero(self.timebase.decay_rates(poles) < self.rate * (1 + SCATTER))
        return [subspaces.rows(slow[members]) for members in clusters(poles[slow], radius / 2)]

    def _backward_transition(self, A: Array, delay: float) -> Array:
        if self.timebase.discrete:
            return np.linalg.matrix_power(A, -round(delay / self.timebase.period))
        return scipy.linalg.expm(-delay * A)


def _parallel(systems: list[Realization]) -> Realization:
    A, B, C, D = zip(*(system.matrices for system in systems), strict=True)
    return Realization(scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), np.sum(D, axis=0))


def paths(A: Array) -> Array:
    """1 where the state of the column acts on that of the row, directly or through others."""
    links = np.ascontiguousarray(A != 0)  # scipy finds no paths in a Fortran-ordered array
    return np.isfinite(shortest_path(links, unweighted=True)).astype(float) if A.size else A
