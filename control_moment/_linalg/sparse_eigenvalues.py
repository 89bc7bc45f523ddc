"""The eigenvalues of a sparse pencil ``s E − A``, without computing them all.

The energy ``xᵀ E x`` may tell how many are unstable. Arnoldi's method on ``inv(σ E − A) E`` finds
those nearest to each shift σ.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.sparse

from .._core.arrays import EPS, Array, largest, norm, probe
from .._core.timebase import TimeBase
from .descriptor import INDEX, Descriptor, perturbed, proper_part
from .multiplicity import SCATTER
from .pencil import Pencil, count_not_positive, is_positive_definite, is_symmetric

# Up to this order, all eigenvalues cost less than a search for some.
SMALL = 300
# Relative residual of an accepted Ritz pair, and so the distance at which two are the same.
_CONVERGED = 1e-7
# Inverted eigenvalues this far below the largest are lost in its rounding errors.
_LOST = 1e-6
# If most are lost, the shift is too near an eigenvalue, and moves this many times farther away.
_ASIDE = 300.0
# A pole moves by less than this, relative to its rate and to the shift, when the last digits of
# the pencil change, even if it is fivefold. A scattered infinite eigenvalue moves by its own size.
_REPEATED = 1e-2
# The most shifts spent on unstable estimates of one search, on following the slowest estimate, and
# on one sweep over the scales.
_MOST_FOLLOW_UPS, _MOST_HOPS, _MOST_SCALES = 3, 4, 8


def all_eigenvalues(pencil: Pencil) -> Array:
    """The finite eigenvalues of a small pencil."""
    if pencil.has_definite_mass:
        return np.linalg.eigvals(pencil.explicit(pencil.A @ np.eye(pencil.size))).astype(complex)
    pencil, B = Descriptor.balance(pencil).pencil, np.zeros((pencil.size, 0))
    dynamics = proper_part(pencil.A.toarray(), pencil.E.toarray(), B, B.T, B[:0])
    return np.linalg.eigvals(dynamics.A).astype(complex)


def count_unstable(pencil: Pencil, timebase: TimeBase) -> int | None:
    """How many poles are not stable, if the energy ``xᵀ E x`` tells.

    There are none if it always falls. A symmetric pencil has one for each direction in which it
    does not.
    """
    A, E = pencil.A, pencil.sparse_mass
    if pencil.E is not None:
        algebraic = scipy.sparse.diags_array((abs(E).sum(axis=0) == 0).astype(float))
        if not is_symmetric(E) or not is_positive_definite(E + algebraic):
            return None
    loss = scipy.sparse.block_array([[E, A], [A.T, E]]) if timebase.discrete else -(A + A.T)
    if is_symmetric(A) and pencil.has_definite_mass:
        return count_not_positive(loss)
    return 0 if is_positive_definite(loss) else None


def eigenvalues_near(
    pencil: Pencil, shifts: Iterable[complex], timebase: TimeBase, steps: int = 30
) -> Array:
    """The eigenvalues that shift-and-invert Arnoldi finds around the shifts, and their conjugates.

    A Ritz value that looks unstable but has not converged is followed up with a shift of its own.
    So is the slowest of all, from shift to shift, since a cluster converges only from close by.
    A shift that lies on an eigenvalue sees no other, and steps aside until it does.
    """
    search = partial(_ritz_values, pencil)
    if not pencil.has_definite_mass:
        search = partial(_finite_ritz_values, Descriptor.balance(pencil), timebase.steady)
    found: list[complex] = []

    def visit(shift: complex, steps: int, *, may_move: bool = False) -> list[complex]:
        """Keep what converges at `shift`, and return the rest, slowest first."""
        values, converged, is_too_near = search(shift, steps)
        if is_too_near and may_move and abs(shift) < pencil.rate:
            nearest = np.abs(values - shift).min(initial=pencil.rate)
            aside = max(_ASIDE * nearest, 1e3 * EPS * pencil.rate)
            estimates = visit(shift + min(aside, pencil.rate), steps, may_move=aside < pencil.rate)
            # If the eigenvalue that caused the move is not seen from there, it must not be lost.
            own = values[converged & (np.abs(values - shift) <= nearest) & (values.imag >= 0)]
            if all(abs(known - shift) > 3 * nearest + SCATTER * aside for known in found):
                found.extend(own[:1])
            return estimates
        for value in values[converged]:
            radius = 100 * _CONVERGED * max(abs(value - shift), abs(value - timebase.steady))
            value = complex(value.real, abs(value.imag) if abs(value.imag) > radius else 0.0)
            if all(abs(value - known) > radius for known in found):
                found.append(value)
        return sorted(values[~converged], key=timebase.decay_rate)

    unconverged: list[complex] = []
    for shift in shifts:
        estimates = visit(shift, steps, may_move=True)
        unstable = [guess for guess in estimates if timebase.margins(guess) <= 0 <= guess.imag]
        for guess in unstable[:_MOST_FOLLOW_UPS]:
            visit(guess, steps // 2)
        unconverged += [guess for guess in estimates if timebase.margins(guess) > 0]
    for _ in range(_MOST_HOPS):
        slowest = min(unconverged, key=timebase.decay_rate, default=None)
        if slowest is None or timebase.decay_rate(slowest) >= timebase.decay_rate(np.array(found)):
            break
        unconverged = visit(slowest, steps)
    return np.array(found + [value.conjugate() for value in found if value.imag], dtype=complex)


def survey_shifts(pencil: Pencil, timebase: TimeBase, slowest: float) -> list[complex]:
    """Shifts outside the stable region, at every scale from `slowest` to the fastest poles."""
    if timebase.discrete:
        around = np.exp(1j * _geometric(min(3 * slowest, 1.0), 2.5, 3))
        return [1 + min(30 * slowest, 0.1), 10.0, -1.001, *(1.001 * around)]
    if not pencil.has_definite_mass:
        # The equations may come in any order, so the skew part of A means nothing.
        fastest = Descriptor.balance(pencil).fastest
        tones = _geometric(3 * slowest, fastest, 3)
        return [*_geometric(10 * slowest, fastest, 100), *((1j + 1e-3) * tones)]
    mass = 1.0 if pencil.E is None else abs(pencil.E).max()
    shifts = list(_geometric(10 * slowest, pencil.rate, 100))
    # The skew part bounds how fast a pole oscillates; in a second-order system its root does.
    fastest = abs(pencil.A - pencil.A.T).sum(axis=0).max() / (2 * mass)
    if fastest > slowest:
        shifts += list(
            (1j + 1e-3) * np.append(_geometric(3 * slowest, fastest, 3), np.sqrt(2 * fastest))
        )
    return shifts


def _geometric(low: float, high: float, ratio: float) -> Array:
    """From `low` to `high` in steps of about `ratio`, or of more if that takes too many."""
    steps = np.log(max(high / low, 1.0)) / np.log(ratio)
    return np.geomspace(low, max(high, low), min(int(np.ceil(steps)) + 1, _MOST_SCALES))


def _finite_ritz_values(
    system: Descriptor, steady: float, shift: complex, steps: int
) -> tuple[Array, Array, bool]:
    """`_ritz_values` for a pencil with constraints, whose infinite eigenvalues rounding scatters.

    A value counts as converged only if it stays put when the pencil's last digits change.
    """
    values, converged, is_too_near = _ritz_values(system.pencil, shift, steps)
    if converged.any():
        again, settled, _ = _ritz_values(
            perturbed(system.pencil), shift, steps + steps // 4, start=1
        )
        moved = np.abs(values[:, None] - again[settled]).min(axis=1, initial=np.inf)
        scale = np.minimum(np.abs(values - shift), np.abs(values - steady))
        # A pole can be on the shift itself. Beyond the poles, only rounding puts one there.
        floor = _CONVERGED * system.fastest * (abs(shift) <= system.fastest)
        converged &= moved < _REPEATED * (scale + floor)
    return values, converged, is_too_near


def _ritz_values(
    pencil: Pencil, shift: complex, steps: int, start: int = 0
) -> tuple[Array, Array, bool]:
    """Arnoldi's estimates of the eigenvalues near `shift`, and a mask of those that converged.

    The third result says that the shift is so near one eigenvalue that rounding hides the others.
    """
    try:
        solve = pencil.factor(pencil.at(shift))
    except np.linalg.LinAlgError:  # the shift is an eigenvalue itself
        return np.array([shift], dtype=complex), np.array([True]), True
    vector = solve(probe(pencil.size, start + 1)[:, start:])
    for _ in range(1 if pencil.E is None else INDEX):  # removes the infinite eigenvalues
        vector = solve(pencil.mass(vector / (largest(vector) or 1.0)))
    if not vector.any():
        return np.zeros(0, complex), np.zeros(0, bool), False
    basis = np.empty((steps + 1, pencil.size), vector.dtype)
    H = np.zeros((steps + 1, steps), vector.dtype)
    basis[0] = vector[:, 0] / norm(vector)
    for j in range(steps):
        vector = solve(pencil.mass(basis[j][:, None]))[:, 0]
        for _ in range(2):
            # einsum stays off numpy's BLAS threads, which would stall those of the solver.
            overlap = np.einsum("ij,j->i", basis[: j + 1], vector.conj()).conj()
            vector = vector - np.einsum("i,ij->j", overlap, basis[: j + 1])
            H[: j + 1, j] += overlap
        H[j + 1, j] = np.sqrt(np.sum(np.abs(vector) ** 2))
        if abs(H[j + 1, j]) <= EPS * norm(H):
            break
        basis[j + 1] = vector / H[j + 1, j]
    inverted, vectors = np.linalg.eig(H[: j + 1, : j + 1])
    finite = np.abs(inverted) > _LOST * np.abs(inverted).max()
    converged = np.abs(H[j + 1, j] * vectors[-1]) <= _CONVERGED * np.abs(inverted)
    # Beside a Jordan block, H is far larger than its eigenvalues, and so are its rounding errors.
    is_too_near = bool(np.median(np.abs(inverted)) < _LOST * norm(H))
    return shift - 1 / inverted[finite].astype(complex), converged[finite], is_too_near
