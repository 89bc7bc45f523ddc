"""Output injection for a generator: its observable part, and pole placement."""

import warnings

import numpy as np
import scipy.optimize
from slycot import sb01bd
from slycot.exceptions import SlycotArithmeticError, SlycotWarning

from .._core.arrays import EPS, Array, largest, reciprocal
from .._core.errors import AccuracyError, MomentError
from .._core.tolerances import LONG_ROUNDING, NEGLIGIBLE
from .balance import balance_matrix
from .modes import split_modes
from .multiplicity import SCATTER

# Relative accuracy of a placed simple pole. A pole of multiplicity k gets the k-th root.
_PLACED = 1e-6


def observable_part(S: Array, L: Array) -> tuple[Array, Array]:
    """Maps to and from the states that `L` sees, with ``project @ lift = I``.

    If it sees all of them, both are the identity.
    """
    rows, columns = [], []
    for mode in split_modes(S):
        split = mode.split_seen(L @ mode.right, np.abs(L) @ mode.right_size)
        project, lift = split.coordinates[: split.rank] @ mode.left, mode.right @ split.preimage
        rows += [project.real] if mode.is_real else [project.real, project.imag]
        columns += [lift.real] if mode.is_real else [2 * lift.real, -2 * lift.imag]
    if sum(map(len, rows)) == len(S):
        return np.eye(len(S)), np.eye(len(S))
    return np.vstack(rows), np.hstack(columns)


def place_poles(S: Array, L: Array, poles: Array) -> Array:
    """A `G` that gives ``S − G L`` these eigenvalues. They may repeat."""
    nu, m = len(S), len(L)
    size = max(largest(poles), EPS * largest(S))
    poles = np.where(np.abs(poles.imag) > LONG_ROUNDING * size, poles, poles.real)
    upper, lower = (np.sort(poles[sign * poles.imag > 0]) for sign in (1, -1))
    if (
        len(upper) != len(lower)
        or _mismatch(upper, lower.conj()).max(initial=0) > NEGLIGIBLE * size
    ):
        raise MomentError("poles must be real or come in conjugate pairs, for a real model")
    if not nu:
        return np.zeros((0, m))
    ordered = np.append(poles[poles.imag == 0], np.column_stack([upper, upper.conj()]))

    balanced, scale = balance_matrix(S)
    units = reciprocal(np.abs(L * scale).max(axis=1)) * (size or 1.0)
    drive = (L * scale * units[:, None]).T
    # Eigenvalues to the left of alpha would stay where they are.
    alpha = -1 - 2 * nu * largest(balanced)
    try:
        with warnings.catch_warnings():  # of large gains; the poles are checked below
            warnings.simplefilter("ignore", SlycotWarning)
            F = sb01bd(nu, m, nu, alpha, balanced.T.copy(), drive.copy(), ordered, "C")[5]
    except SlycotArithmeticError as error:
        raise _too_sensitive() from error
    G = -scale[:, None] * F.T * units

    # Only direct neighbours count: a long row of distinct poles must not loosen the check.
    multiplicity = np.sum(np.abs(poles - poles[:, None]) <= SCATTER * size, axis=1)
    sizes = np.maximum(np.abs(poles), SCATTER * max(size, largest(balanced)))
    if np.any(
        _mismatch(poles, np.linalg.eigvals(S - G @ L)) > sizes * _PLACED ** (1 / multiplicity)
    ):
        raise _too_sensitive()
    return G


def _too_sensitive() -> AccuracyError:
    return AccuracyError(
        "these poles cannot be placed accurately: so far from the eigenvalues of S, they "
        "depend too sharply on G. Choose poles nearer to those, or leave poles out."
    )


def _mismatch(wanted: Array, found: Array) -> Array:
    """The distance of each wanted pole from its partner, when they are paired off best."""
    distances = np.abs(wanted[:, None] - found)
    return distances[scipy.optimize.linear_sum_assignment(distances)]
