"""What feedback cannot move: uncontrollable and unobservable poles, and transmission zeros.

A pole λ is uncontrollable if ``[A − λ I, B]`` loses rank (Hautus), and unobservable if that holds
for the transposed system.
"""

import numpy as np
import scipy.linalg
from slycot import ab01nd, ab08nd

from .._core.arrays import Array, norm, product, reciprocal
from .._core.timebase import TimeBase
from .._core.tolerances import LONG_ROUNDING
from .balance import balance_matrix
from .frequency import Realization
from .multiplicity import TRIPLE_SCATTER

# The accuracy of a converged eigenvector of a large plant.
_NEARLY_FIXED = 1e-8


def slow_modes(A: Array, eigenvalues: Array, timebase: TimeBase, decay_rate: float = 0.0) -> Array:
    """Mask of the eigenvalues of `A` that are not safely faster than `decay_rate`."""
    return timebase.margins(eigenvalues, decay_rate) <= LONG_ROUNDING * norm(balance_matrix(A)[0])


def fixed_slow_modes(
    system: Realization, poles: Array, timebase: TimeBase, decay_rate: float
) -> tuple[Array, Array]:
    """The uncontrollable and the unobservable poles of a balanced system that decay too slowly.

    The Hautus test finds those at the end of long staircases, and the staircase form those in
    Jordan blocks, where the eigenvalues are inexact. Each exhibits a defective system within
    rounding of the given one, so a mode that either finds is fixed.
    """
    A, none = system.A, np.zeros(0, complex)
    if not slow_modes(A, poles, timebase, decay_rate).any() or _all_move(
        system, timebase, decay_rate
    ):
        return none, none
    size = norm(A) or 1.0
    values, left, right = scipy.linalg.eig(A, left=True)
    slow = slow_modes(A, values, timebase, decay_rate) & (values.imag >= 0)
    gaps = np.abs(values - values[:, None]) / size
    np.fill_diagonal(gaps, np.inf)
    # A relative change of A turns each eigenvector by that change, divided by this.
    separation = gaps.min(axis=1, initial=1.0) * np.abs((left.conj() * right).sum(axis=0))

    def search(pair: Realization, vectors: Array) -> Array:
        B = pair.B * (size * reciprocal(np.linalg.norm(pair.B, axis=0)))
        coupling = np.linalg.norm(product(vectors.T, B), axis=1) / size
        doubtful = slow & (coupling * separation <= LONG_ROUNDING)
        if not doubtful.any():
            return none
        found = _staircase(pair.A, B)
        found = found[slow_modes(A, found, timebase, decay_rate) & (found.imag >= 0)]
        if not found.size:
            near = np.abs(values[doubtful, None] - values) < TRIPLE_SCATTER * size
            points = {*values[doubtful], *(near @ values / near.sum(axis=1))}
            found = np.array([point for point in points if _fails_hautus(pair.A, B, point, size)])
        return np.sort(np.where(np.abs(found) > LONG_ROUNDING * size, found, 0j))

    return search(system, left.conj()), search(system.dual(), right)


def _all_move(system: Realization, timebase: TimeBase, decay_rate: float) -> bool:
    """Whether every slow pole is plainly controllable and observable.

    It uses the eigenvectors that the frequency response needs anyway. The left ones come from an
    inverse, which loses digits, so they can clear a pole but not convict it.
    """
    if not (both := system.basis.vectors()):
        return False
    (left, right), poles = both, system.basis.poles
    (slow,) = np.nonzero(slow_modes(system.A, poles, timebase, decay_rate))
    gaps = np.abs(poles - poles[slow, None]) / (norm(system.A) or 1.0)
    gaps[np.arange(len(slow)), slow] = np.inf
    conditions = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=0)
    # A relative change of A turns each eigenvector by that change, divided by this.
    separation = gaps.min(axis=1, initial=1.0) / conditions[slow]

    def coupling(vectors: Array, B: Array) -> Array:
        drive = vectors @ (B * reciprocal(np.linalg.norm(B, axis=0)))
        return np.linalg.norm(drive, axis=1) / np.linalg.norm(vectors, axis=1)

    weaker = np.minimum(coupling(left[slow], system.B), coupling(right.T[slow], system.C.T))
    return bool(slow.size and np.all(weaker * separation > LONG_ROUNDING * conditions.max()))


def fixed_state_shares(system: Realization, pole: complex) -> Array:
    """The part that each state has in the combinations at `pole` that the inputs cannot move."""
    size = norm(system.A) or 1.0
    B = system.B * (size * reciprocal(np.linalg.norm(system.B, axis=0)))
    U, values, _ = np.linalg.svd(np.hstack([system.A - pole * np.eye(len(B)), B]))
    return np.linalg.norm(U[:, values <= max(values[-1], LONG_ROUNDING * size)], axis=1)


def nearly_fixed(A: Array, B: Array, poles: Array, gaps: Array) -> Array:
    """Which of these poles of a projected model are uncontrollable, to that model's accuracy.

    The test is made on the resolvent from half of the `gaps` to the next pole, so that fast poles
    have no say.
    """
    identity, fixed = np.eye(len(A)), []
    for pole, gap in zip(poles, gaps, strict=True):
        resolvent = gap / 2 * np.linalg.inv((pole + gap / 2) * identity - A)
        drive = resolvent @ B
        pencil = np.hstack(
            [resolvent - identity, drive * reciprocal(np.linalg.norm(drive, axis=0))]
        )
        fixed.append(scipy.linalg.svdvals(pencil)[-1] <= _NEARLY_FIXED)
    return np.array(fixed, bool)


def transmission_zeros(system: Realization) -> Array:
    """The finite points at which ``[A − s I, B; C, D]`` loses rank."""
    n, (p, m) = len(system.A), system.D.shape
    if not n:
        return np.zeros(0, complex)
    # The default workspace is too small for a system with few states and many channels.
    count, *_, A, E = ab08nd(
        n, m, p, system.A, system.B, system.C, system.D, ldwork=8 * (n + m + p)
    )
    return (
        scipy.linalg.eigvals(A[:count, :count], E[:count, :count])
        if count
        else np.zeros(0, complex)
    )


def _staircase(A: Array, B: Array) -> Array:
    """The eigenvalues of the uncontrollable block of the staircase form."""
    n, m = B.shape
    # ab01nd overwrites Fortran-ordered arguments.
    reduced, _, controllable, *_ = ab01nd(
        n, m, A.copy(), B.copy(), tol=LONG_ROUNDING, ldwork=64 * (n + m)
    )
    return np.linalg.eigvals(reduced[controllable:, controllable:]).astype(complex)


def _fails_hautus(A: Array, B: Array, point: complex, size: float) -> bool:
    pencil = np.hstack([A - point * np.eye(len(A)), B])
    return bool(scipy.linalg.svdvals(pencil)[-1] <= LONG_ROUNDING * size)
