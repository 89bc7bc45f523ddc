"""The paper's procedure as a user would type it with scipy and python-control: the peer."""

import warnings

import control as ct
import numpy as np
import scipy.linalg


def moment(A, B, C, D, S, L):
    return C @ scipy.linalg.solve_sylvester(A, -S, -B @ L) + D @ L


def operator_matrix(A, B, C, D, S):
    """One Sylvester solve for each column."""
    m, nu = B.shape[1], len(S)
    units = (unit.reshape(nu, m).T for unit in np.eye(m * nu))
    return np.array([moment(A, B, C, D, S, unit).ravel(order="F") for unit in units]).T


def design(A, B, C, D, P, Q, S, L, M_des, dt=0):
    """Section IV-B with G_a = 0 and identity LQG weights. Nothing is checked."""
    (p, m), n, nu = D.shape, len(A), len(S)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        change = (M_des - moment(A, P, C, Q, S, L)).ravel(order="F")
        M_c = np.linalg.lstsq(operator_matrix(A, B, C, D, S), change)[0].reshape(nu, m).T
        A_aug = np.block([[A, B @ M_c], [np.zeros((nu, n)), S]])
        B_aug = scipy.linalg.block_diag(B, np.eye(nu))
        C_aug = np.hstack([C, D @ M_c - M_des])
        lqr = ct.dlqr if dt else ct.lqr
        K = lqr(A_aug, B_aug, np.eye(n + nu), np.eye(m + nu))[0]
        G_b = lqr(A_aug.T, C_aug.T, np.eye(n + nu), np.eye(p))[0].T
    H_b, F_a = -K[:m], -K[m:]
    F_b = A_aug - B_aug @ K - G_b @ C_aug - G_b @ D @ H_b
    F = np.block([[S, F_a], [-G_b @ M_des, F_b]])
    return ct.ss(F, np.vstack([np.zeros((nu, p)), G_b]), np.hstack([M_c, H_b]), 0, dt)
