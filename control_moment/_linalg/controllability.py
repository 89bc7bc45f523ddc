"""The modes that feedback cannot move."""

import numpy as np
import scipy.linalg
from slycot import ab01nd

from .arrays import EPS, Array, norm, reciprocal
from .balance import balance_matrix
from .timebase import TimeBase

# A mode is fixed if a relative change of (A, B) of this size makes it so. It allows for the
# rounding of the reduction and of a few well-conditioned changes of basis.
_FIXED = 200 * EPS
# Rounding scatters a triple eigenvalue this far, relative to the norm of A.
_SCATTER = 1e-4


def slow_modes(A: Array, eigenvalues: Array, timebase: TimeBase, decay_rate: float = 0.0) -> Array:
    """Mask of the eigenvalues of `A` that are not safely faster than `decay_rate`."""
    return timebase.margins(eigenvalues, decay_rate) <= _FIXED * norm(balance_matrix(A)[0])


def fixed_slow_modes(
    A: Array, B: Array, poles: Array, timebase: TimeBase, decay_rate: float
) -> list[complex]:
    """The uncontrollable eigenvalues of the balanced pair ``(A, B)`` that decay too slowly.

    The staircase form finds those in Jordan blocks, where the eigenvalues are inexact, and the
    Hautus test finds those at the end of long staircases. Each exhibits an uncontrollable pair
    within rounding of the given one, so a mode that either finds is fixed.
    """
    if not slow_modes(A, poles, timebase, decay_rate).any():
        return []
    size = norm(A) or 1.0
    B = B * (size * reciprocal(np.linalg.norm(B, axis=0)))
    for search in (_staircase, _hautus):
        found = search(A, B, size)
        found = found[slow_modes(A, found, timebase, decay_rate) & (found.imag >= 0)]
        if found.size:
            return [complex(value) if abs(value) > _FIXED * size else 0j for value in found]
    return []


def _staircase(A: Array, B: Array, size: float) -> Array:
    n, m = B.shape
    # ab01nd overwrites Fortran-ordered arguments.
    reduced, _, controllable, *_ = ab01nd(n, m, A.copy(), B.copy(), tol=_FIXED, ldwork=64 * (n + m))
    return np.linalg.eigvals(reduced[controllable:, controllable:]).astype(complex)


def _hautus(A: Array, B: Array, size: float) -> Array:
    values, left = np.linalg.eig(A.T)
    values = values.astype(complex)
    coupling = np.linalg.norm(left.T @ B, axis=1) / size
    fixed = list(values[coupling <= _FIXED])

    # Eigenvectors of close eigenvalues are inexact, so those modes need the singular values.
    gaps = np.abs(values - values[:, None]) / size
    np.fill_diagonal(gaps, np.inf)
    doubtful = (coupling > _FIXED) & (coupling * gaps.min(axis=1) < _FIXED) & (values.imag >= 0)
    for i in np.flatnonzero(doubtful):
        cluster = np.append(values[gaps[i] < _SCATTER], values[i])
        for point in {values[i], cluster.mean()}:
            pencil = np.hstack([A - point * np.eye(len(A)), B])
            if scipy.linalg.svdvals(pencil)[-1] <= _FIXED * size:
                fixed.append(point)
    return np.array(fixed, dtype=complex)
