"""Solve the Sylvester equation ``E X S = A X + R``.

Dense problems go to the Hessenberg-Schur method (Golub, Nash and Van Loan, 1979). Sparse and
doubtful ones are solved with one LU factorisation of ``λ E − A`` for each eigenvalue λ of `S`.
"""

from functools import partial

import numpy as np
from slycot import sb04md
from slycot.exceptions import SlycotError

from .._core.arrays import Array, probe, product
from .._core.errors import SharedSpectrumError
from .._core.runner import SERIAL, Runner
from .balance import balance_matrix
from .hessenberg import Hessenberg
from .modes import Mode, assemble, is_oblique, split_modes
from .pencil import Pencil
from .resolvent import Resolvent, shared_spectrum

# An orthogonal reduction is trusted while its worst-case loss is six digits.
_TRUSTED = 1e6
# From these sizes of A and S on, the shifted solves cost as much as the reduction.
_LARGE, _MANY = 300, 16


def solve_hessenberg_schur(A: Array, S: Array, R: Array, C: Array) -> Array | None:
    """Solve ``X S = A X + R`` by Hessenberg-Schur; None if the answer cannot be trusted.

    A random right-hand side rides along as extra columns. It shares the reduction of `A`, and
    its growth measures the separation of the spectra. ``C X`` must be accurate too, which fails
    when an output reads only states that are small beside the others once `A` is balanced.
    """
    n, nu = R.shape
    if not n or not nu:
        return np.zeros((n, nu))
    A, rows = balance_matrix(A)
    S, columns = balance_matrix(S)
    units = columns / rows[:, None]
    solve = _share_factors if n >= _LARGE and nu >= _MANY else _sb04md
    try:
        both = solve(A, S, R * units)
    except (SlycotError, np.linalg.LinAlgError):  # a shared eigenvalue; `solve_by_modes` names it
        return None

    sizes = np.abs(both)
    scale = max(A.max(), -A.min(), S.max(), -S.min())
    allowance = _TRUSTED / max(scale * sizes[:, nu:].max(), 1.0)
    if not allowance >= 1 or not np.isfinite(sizes.max()):
        return None
    reading, state = np.abs(C) * rows, sizes[:, :nu].max(axis=1)
    if (reading.max(axis=1) * state.max() > allowance * (reading @ state)).any():
        return None
    return both[:, :nu] / units


def _sb04md(A: Array, S: Array, R: Array) -> Array:
    """The solution, and beside it that for a random right-hand side."""
    n, nu = R.shape
    twice = np.zeros((2 * nu, 2 * nu))
    twice[:nu, :nu] = twice[nu:, nu:] = -S
    return sb04md(n, 2 * nu, A, twice, np.hstack([-R, probe(n, nu)]))


def _share_factors(A: Array, S: Array, R: Array) -> Array:
    """The result of `_sb04md`, with one factorisation of each shifted matrix instead of two."""
    modes = split_modes(S)
    if is_oblique(S, modes) or any(mode.has_chain for mode in modes):
        return _sb04md(A, S, R)
    form = Hessenberg(A)
    R, rhs = form.inward(R), np.zeros((len(modes), len(A), max(m.size for m in modes) + 1), complex)
    rhs[:, :, -1:] = probe(len(A), 1)
    for own, mode in zip(rhs, modes, strict=True):
        own[:, : mode.size] = product(R, mode.right)
    both = form.solve(np.array([mode.eigenvalue for mode in modes]), rhs)
    parts = [own[:, : mode.size] for own, mode in zip(both, modes, strict=True)]
    return np.hstack([form.outward(assemble(modes, parts)), np.abs(both[:, :, -1].T)])


def solve_by_modes(pencil: Pencil, S: Array, R: Array, runner: Runner = SERIAL) -> Array:
    """Solve ``E X S = A X + R`` with one LU factorisation per mode of `S`.

    Raises `SharedSpectrumError`, naming every mode that the pencil shares.
    """
    if not R.size:
        return np.zeros(R.shape)
    modes = split_modes(S)

    def sweep(rhs: Array) -> Array:
        tasks = [(mode, rhs @ mode.right) for mode in modes]
        parts = runner.map(partial(_solve_mode, pencil), tasks, "frequencies")
        if shared := [mode for mode, X in zip(modes, parts, strict=True) if X is None]:
            raise shared_spectrum([mode.eigenvalue for mode in shared])
        return assemble(modes, [X for X in parts if X is not None])

    X = sweep(R)
    # A second sweep wins back the digits that oblique modes lose. It also accounts for the
    # rounding by which S misses an exact Jordan block, where new factors are cheap.
    chained = isinstance(pencil.A, np.ndarray) and any(mode.has_chain for mode in modes)
    if chained or is_oblique(S, modes):
        X += sweep(R + pencil.A @ X - pencil.mass(X) @ S)
    return X


def solve_sylvester(A: Array, S: Array, R: Array) -> Array:
    """Solve ``X S = A X + R`` for a dense `A` that is reasonably scaled."""
    # For a few modes, LU factors of a large A cost less than its reduction.
    few = len(A) >= _LARGE and len(S) < _MANY
    X = None if few else solve_hessenberg_schur(A, S, R, np.ones((1, len(A))))
    return solve_by_modes(Pencil(A), S, R) if X is None else X


def _solve_mode(pencil: Pencil, task: tuple[Mode, Array]) -> Array | None:
    mode, rhs = task
    try:
        return Resolvent(pencil, mode.eigenvalue).solve_mode(mode, rhs)
    except SharedSpectrumError:  # the caller names all shared modes in one error
        return None
