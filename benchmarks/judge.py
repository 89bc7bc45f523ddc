"""Judge a design with numpy and scipy alone. Nothing here comes from control_moment."""

import numpy as np
import scipy.linalg


def moment(A, B, C, D, S, L):
    """The moment for a diagonalisable S, by refined solves with extended-precision residuals."""
    _, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    eigenvalues, vectors = np.linalg.eig(S)
    columns = []
    for eigenvalue, drive in zip(eigenvalues, (L @ vectors).T, strict=True):
        lu = scipy.linalg.lu_factor(eigenvalue * np.eye(len(A)) - A + 0j)
        x, rhs = np.zeros(len(A), np.clongdouble), B.astype(np.longdouble) @ drive
        for _ in range(4):
            x += scipy.linalg.lu_solve(
                lu, (rhs + A @ x - eigenvalue * x).astype(complex), check_finite=False
            )
        columns.append((C @ x + D @ drive).astype(complex))
    return (np.array(columns).T @ np.linalg.inv(vectors)).real


def closed_loop(A, B, C, D, P, Q, K):
    """Equation (4) of the paper, for a strictly proper K."""
    return (
        np.block([[A, B @ K.C], [K.B @ C, K.A + K.B @ D @ K.C]]),
        np.vstack([P, K.B @ Q]),
        np.hstack([C, D @ K.C]),
        Q,
    )


def is_stable(A, dt):
    poles = np.linalg.eigvals(A)
    return bool(np.all(np.abs(poles) < 1) if dt else np.all(poles.real < 0))
