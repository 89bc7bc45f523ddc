"""The gain ``u = −K x`` that minimises the integral or the sum of ``xᵀ Q x + uᵀ R u``.

Several Riccati solvers are tried in turn, and each solution is verified before it is used.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
from slycot import sb02md, sb02od
from slycot.exceptions import SlycotError

from .._core.arrays import EPS, Array, norm, symmetric
from .._core.errors import AccuracyError
from .._core.timebase import TimeBase
from .balance import balance_matrix, similar

# From this order on, the matrix products of doubling beat the QR iteration of SLICOT.
_DOUBLING_FROM = 100
# Relative residual of an accepted solution. The gain need only stabilise, and half of the
# digits make it optimal for weights that no user could tell from the given ones.
_RESIDUAL = 1e-8
# Each doubling squares the contraction; this many resolve a pole 1e-12 from the boundary.
_DOUBLINGS = 45

Solver = Callable[[Array, Array, Array, bool], Array]


def lq_gain(A: Array, B: Array, Q: Array, R: Array, timebase: TimeBase, decay_rate: float) -> Array:
    """The gain `K` of ``u = −K x`` that minimises the cost of ``(Q, R)`` at `decay_rate`.

    Raises `AccuracyError` if no solver finds a gain that stabilises.
    """
    n, m = B.shape
    if not n:
        return np.zeros((m, 0))
    A, B = timebase.hasten(A, B, decay_rate)
    root = np.linalg.cholesky(R)
    B = np.linalg.solve(root, B.T).T
    if not timebase.discrete:  # a change of the unit of time leaves the gain as it is
        rate = max(norm(A) / np.sqrt(n), np.sqrt(norm(B.T @ Q @ B) / n)) or 1.0
        A, B = A / rate, B / rate
    scale = _hamiltonian_scale(A, B, Q)
    A, B, Q = similar(A, scale), B / scale[:, None], symmetric(Q) * scale * scale[:, None]

    solvers: list[Solver] = [_extended_pencil, _balanced_pencil]
    if not timebase.discrete:  # in discrete time it would invert A, which a delay makes singular
        solvers.insert(0, _hamiltonian_schur)
    solvers.insert(0 if n >= _DOUBLING_FROM else len(solvers), _doubling)
    best, best_residual = None, np.inf
    for solver in solvers:
        K, residual = _attempt(solver, A, B, Q, timebase)
        if residual < best_residual:
            best, best_residual = K, residual
        if residual <= _RESIDUAL:
            break
    if best is None:
        raise AccuracyError(
            "a Riccati equation has no stabilising solution that double precision can find"
        )
    return np.linalg.solve(root.T, best / scale)


def _hamiltonian_scale(A: Array, B: Array, Q: Array) -> Array:
    """The state scaling closest to the one that balances the Hamiltonian (Benner, 2001)."""
    n = len(A)
    sizes = np.abs(np.block([[A, B @ B.T], [Q, A.T]]))
    np.fill_diagonal(sizes, 0)
    # A common factor levels the two off-diagonal blocks, which single states cannot do.
    drive, cost = norm(sizes[:n, n:]), norm(Q)
    level = np.sqrt(drive / cost) if drive and cost else 1.0
    sizes[:n, n:] /= level
    sizes[n:, :n] *= level
    # Balancing would raise an entry of 1e-200 to the size of the rest, until the scales underflow.
    scale = balance_matrix(sizes * (sizes > EPS**2 * sizes.max()))[1]
    return np.sqrt(level * scale[:n] / scale[n:])


def _attempt(
    solver: Solver, A: Array, B: Array, Q: Array, timebase: TimeBase
) -> tuple[Array | None, float]:
    """The gain from one solver and its relative residual, which is infinite if it fails."""
    try:
        with np.errstate(all="ignore"):
            X = symmetric(solver(A, B, Q, timebase.discrete))
            if timebase.discrete:
                K = np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A)
                terms = [A.T @ X @ (A - B @ K), -X, Q]
            else:
                K = B.T @ X
                terms = [A.T @ X, X @ A, -K.T @ K, Q]
            residual = norm(np.sum(terms, axis=0)) / (sum(map(norm, terms)) or 1.0)
            # Doubling converges only to a stabilising solution, but vouches for no other.
            proven = solver is _doubling and residual <= _RESIDUAL
            if proven or timebase.decay_rate(np.linalg.eigvals(A - B @ K)) > 0:
                return K, residual
    except (SlycotError, np.linalg.LinAlgError, ValueError):
        pass  # the next solver is tried, and `lq_gain` raises if all fail
    return None, np.inf


def _hamiltonian_schur(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    n = len(A)
    return sb02md(n, A, B @ B.T, Q.copy(), "C", ldwork=max(64 * n, 6))[0]


def _extended_pencil(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    n, m = B.shape
    return sb02od(n, m, A, B, Q, np.eye(m), "D" if discrete else "C")[0]


def _balanced_pencil(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    with warnings.catch_warnings():  # the caller judges the result
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        return solve(A, B, Q, np.eye(B.shape[1]))


def _doubling(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    """Structure-preserving doubling (Chu, Fan and Lin, 2005), with ``G = B Bᵀ`` kept factored.

    It calls numpy alone, because each library's BLAS threads stall those of the others.
    """
    H = Q
    if not discrete:
        A, B, H = _cayley(A, B, H)
    for _ in range(_DOUBLINGS):
        solved, root, added = _eliminate(A, B, H)
        H = symmetric(H + added)
        B = _compress(np.hstack([B, A @ root]))
        A = A @ solved
        size = norm(A)
        if size < 1e-6:  # the next correction is quadratic in A
            return H
        if not np.isfinite(size):
            break
    raise np.linalg.LinAlgError("doubling did not converge")


def _eliminate(A: Array, B: Array, H: Array) -> tuple[Array, Array, Array]:
    """With ``W = inv(I + B Bᵀ H)``: ``W A``, a root of ``W B Bᵀ``, and ``Aᵀ H W A``."""
    inner = np.linalg.cholesky(symmetric(np.eye(B.shape[1]) + B.T @ (H @ B)))
    root = np.linalg.solve(inner, B.T).T
    solved = A - root @ ((root.T @ H) @ A)
    return solved, root, A.T @ (H @ solved)


def _compress(root: Array) -> Array:
    """Fewer columns with the same ``root @ root.T``, to rounding."""
    if root.shape[1] > len(root):  # the rank is full by now, and Cholesky is ten times faster
        gram = root @ root.T
        with suppress(np.linalg.LinAlgError):  # if it is not, the eigenvalues below tell
            return np.linalg.cholesky(gram)
    values, vectors = np.linalg.eigh(root.T @ root)
    return root @ vectors[:, -max(np.sum(values > EPS * values[-1]), 1) :]


def _cayley(A: Array, B: Array, H: Array) -> tuple[Array, Array, Array]:
    """A discrete Riccati equation with the same solution as the continuous one."""
    n = len(A)
    # The geometric mean of the optimal poles' moduli centres them in the disc.
    shift = np.exp(np.linalg.slogdet(np.block([[A, -B @ B.T], [-H, -A.T]]))[1] / (2 * n))
    inverse = np.linalg.inv(A - shift * np.eye(n))
    solved, root, added = _eliminate(inverse, inverse @ B, H)
    return np.eye(n) + 2 * shift * solved, np.sqrt(2 * shift) * root, 2 * shift * symmetric(added)
