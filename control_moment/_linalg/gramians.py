"""Coordinates in which the Gramians of a stable system are simple."""

import numpy as np
import scipy.linalg
from slycot import ab09ad
from slycot.exceptions import SlycotError

from .._core.arrays import Array
from .balance import balance_matrix
from .frequency import Realization


def balanced(system: Realization) -> Realization:
    """A continuous system with equal, diagonal Gramians, and no states that are only rounding."""
    n, (p, m) = len(system.A), system.D.shape
    if not (system.B.any() and system.C.any()):
        return Realization.static(system.D)
    A, scale = balance_matrix(system.A)
    try:
        order, A, B, C, _ = ab09ad(
            "C", "B", "N", n, m, p, A, system.B / scale[:, None], system.C * scale
        )
    except SlycotError as error:
        raise np.linalg.LinAlgError("the Gramians could not be computed") from error
    return Realization(A[:order, :order], B[:order], C[:, :order], system.D)


def truncated(system: Realization, floor: float = 0.0, share: float = 0.0) -> Realization:
    """The `balanced` states whose Hankel values pass `floor`, and a `share` of the largest."""
    A, B, C, D = balanced(system).matrices
    values = np.sum(B**2, axis=1) / (-2 * A.diagonal())
    kept = values > max(floor, share * values.max(initial=0))
    return Realization(A[np.ix_(kept, kept)], B[kept], C[:, kept], D)


def input_normal(A: Array, B: Array) -> tuple[Array, Array]:
    """A pair with ``A + Aᵀ + B Bᵀ = 0`` and the poles of `A`, of which unstable ones are mirrored.

    It is a chain of all-pass sections, one for each real pole or pair, and is built without the
    Gramian of ``(A, B)``, which may be singular to working precision (Hammarling, 1982).
    """
    T, U = scipy.linalg.schur(A)
    B, rows, blocks, end = U.T @ B, list[Array](), list[Array](), len(A)
    while end:
        start = end - (2 if end > 1 and T[end - 1, end - 2] else 1)
        own, size = T[start:end, start:end], end - start
        own = own - (own.trace() + abs(own.trace())) / size * np.eye(size)
        root = np.linalg.cholesky(
            scipy.linalg.solve_continuous_lyapunov(own, -B[start:end] @ B[start:end].T)
        )
        block, drive = np.linalg.solve(root, own @ root), np.linalg.solve(root, B[start:end])
        if start:
            known = T[:start, start:end] @ root + B[:start] @ drive.T
            B = B[:start] - scipy.linalg.solve_sylvester(T[:start, :start], block.T, -known) @ drive
        blocks.insert(0, block)
        rows.insert(0, drive)
        end = start
    B = np.vstack(rows)
    is_within = scipy.linalg.block_diag(*(np.ones(block.shape) for block in blocks)) > 0
    A = np.where(is_within, scipy.linalg.block_diag(*blocks), -np.triu(B @ B.T))
    return (A - A.T - B @ B.T) / 2, B


def as_continuous(system: Realization) -> Realization:
    """The continuous system with the H2 norm of a discrete one, by ``s = (z − 1) / (z + 1)``."""
    identity = np.eye(len(system.A))
    A, B = np.hsplit(
        np.linalg.solve(system.A + identity, np.hstack([system.A - identity, system.B])),
        [len(identity)],
    )
    return Realization(A, np.sqrt(2) * B, system.C, system.D)


def as_discrete(system: Realization) -> Realization:
    """Undo `as_continuous`."""
    identity = np.eye(len(system.A))
    A, B = np.hsplit(
        np.linalg.solve(identity - system.A, np.hstack([identity + system.A, system.B])),
        [len(identity)],
    )
    return Realization(A, np.sqrt(2) * B, system.C, system.D)
