"""What can be learnt about the eigenvalues of a sparse pencil without computing them all."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.sparse

from .arrays import EPS, Array, norm, probe
from .balance import equilibrate
from .pencil import Pencil, factor, is_positive_definite
from .timebase import TimeBase

# Up to this order, all eigenvalues cost less than a search for some.
SMALL = 300
# Relative residual of an accepted Ritz pair, and so the distance at which two are the same.
_CONVERGED = 1e-7
# Inverted eigenvalues this far below the largest may be scattered infinite ones.
_INFINITE = 1e-6
_MOST_HINTS, _MOST_RUNGS = 3, 8


def all_eigenvalues(pencil: Pencil) -> Array:
    """The finite eigenvalues of a small pencil."""
    identity = np.eye(pencil.size)
    A = pencil.A @ identity
    if pencil.E is None:
        return np.linalg.eigvals(A).astype(complex)
    E = pencil.E @ identity
    rows, columns = equilibrate(np.abs(A))
    A, E = A * rows[:, None] * columns, E * rows[:, None] * columns
    alpha, beta = scipy.linalg.eigvals(A, E, homogeneous_eigvals=True)
    finite = np.abs(beta) > pencil.size * EPS * norm(E)
    return alpha[finite] / beta[finite]


def is_dissipative(pencil: Pencil, timebase: TimeBase) -> bool | None:
    """Whether the energy ``xᵀ E x`` always falls, which proves stability.

    False means that the pencil is symmetric, so that it is not stable; None decides nothing.
    """
    A = pencil.A
    E = scipy.sparse.eye_array(pencil.size, format="csc") if pencil.E is None else pencil.E
    if pencil.E is not None:
        algebraic = scipy.sparse.diags_array((abs(E).sum(axis=0) == 0).astype(float))
        if not is_symmetric(E) or not is_positive_definite(E + algebraic):
            return None
    loss = scipy.sparse.block_array([[E, A], [A.T, E]]) if timebase.discrete else -(A + A.T)
    if is_positive_definite(loss):
        return True
    return False if is_symmetric(A) and E.diagonal().all() else None


def is_symmetric(matrix: scipy.sparse.sparray) -> bool:
    # Assembling the two triangles in different orders leaves differences of a few roundings.
    return bool(abs(matrix - matrix.T).max() <= 100 * EPS * abs(matrix).max())


def eigenvalues_near(
    pencil: Pencil, shifts: Iterable[complex], timebase: TimeBase, steps: int = 30
) -> Array:
    """The eigenvalues that shift-and-invert Arnoldi finds around the shifts, and their conjugates.

    A Ritz value that looks unstable but has not converged is followed up with a shift of its own.
    """
    found: list[complex] = []
    for shift in shifts:
        values, converged = _ritz_values(pencil, shift, steps)
        hints = values[~converged & (timebase.margins(values) <= 0) & (values.imag >= 0)]
        values = values[converged]
        for hint in hints[np.argsort(timebase.margins(hints))][:_MOST_HINTS]:
            more, converged = _ritz_values(pencil, hint, steps // 2)
            values = np.append(values, more[converged])
        for value in values:
            reach = 100 * _CONVERGED * abs(value - shift)
            value = complex(value.real, abs(value.imag) if abs(value.imag) > reach else 0.0)
            if all(abs(value - known) > reach for known in found):
                found.append(value)
    return np.array(found + [value.conjugate() for value in found if value.imag], dtype=complex)


def survey_shifts(pencil: Pencil, timebase: TimeBase, slowest: float) -> list[complex]:
    """Shifts outside the stable region, at every scale from `slowest` to the fastest poles."""
    if timebase.discrete:
        around = np.exp(1j * _ladder(min(3 * slowest, 1.0), 2.5, 3))
        return [1 + min(30 * slowest, 0.1), 10.0, -1.001, *(1.001 * around)]
    mass = 1.0 if pencil.E is None else abs(pencil.E).max() or 1.0
    shifts = list(_ladder(10 * slowest, abs(pencil.A).max() / mass, 100))
    # The skew part bounds how fast a pole oscillates; in a second-order system its root does.
    fastest = abs(pencil.A - pencil.A.T).sum(axis=0).max() / (2 * mass)
    if fastest > slowest:
        shifts += list(
            (1j + 1e-3) * np.append(_ladder(3 * slowest, fastest, 3), np.sqrt(2 * fastest))
        )
    return shifts


def _ladder(low: float, high: float, ratio: float) -> Array:
    """From `low` to `high` in steps of about `ratio`, or of more if that takes too many."""
    steps = np.log(max(high / low, 1.0)) / np.log(ratio)
    return np.geomspace(low, max(high, low), min(int(np.ceil(steps)) + 1, _MOST_RUNGS))


def _ritz_values(pencil: Pencil, shift: complex, steps: int) -> tuple[Array, Array]:
    try:
        solve = factor(pencil.at(shift))
    except np.linalg.LinAlgError:
        return np.array([shift], dtype=complex), np.array([True])
    vector = solve(pencil.mass(solve(probe(pencil.size, 1))))[:, 0]  # free of infinite modes
    if not vector.any():
        return np.zeros(0, complex), np.zeros(0, bool)
    basis = np.empty((steps + 1, pencil.size), vector.dtype)
    H = np.zeros((steps + 1, steps), vector.dtype)
    basis[0] = vector / norm(vector)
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
    finite = np.abs(inverted) > _INFINITE * np.abs(inverted).max()
    converged = np.abs(H[j + 1, j] * vectors[-1]) <= _CONVERGED * np.abs(inverted)
    return shift - 1 / inverted[finite].astype(complex), converged[finite]
