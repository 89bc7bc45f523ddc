import control as ct
import numpy as np
import pytest
from oracles import (
    STEP,
    blkdiag,
    close,
    disguised,
    in_basis,
    kronecker_moment,
    osc,
    parts,
    random_basis,
    random_plant,
    s,
    tone,
)

import control_moment as cm


def vec(M):
    return M.ravel(order="F")


def matrix_by_columns(plant, S):
    A, B, C, D, _, _ = parts(plant)
    units = np.eye(B.shape[1] * len(S)).reshape(-1, len(S), B.shape[1])
    return np.array([vec(kronecker_moment(A, B, C, D, S, unit.T)) for unit in units]).T


def test_theorem_2_and_corollary_1(rng):
    """S is built from a known Jordan form, so that none has to be computed."""
    plant, blocks = random_plant(rng, m=2, p=3), [(0.0, 2), (2j, 2), (-2j, 2), (0.0, 1)]
    Sigma = blkdiag(*(value * np.eye(size) + np.eye(size, k=1) for value, size in blocks))
    pairing = np.kron([[1, 1j], [1, -1j]], np.eye(2))
    T = blkdiag(np.eye(2), pairing, 1) @ random_basis(rng, 7)
    S, M = np.linalg.solve(T, Sigma @ T).real, rng.standard_normal((2, 7))
    A, B, C, D, _, _ = parts(plant)

    expected, H, start = 0, 0, 0
    for value, size in blocks:
        E = np.diag([start <= i < start + size for i in range(7)]) * 1.0
        projector, start = np.linalg.solve(T, E @ T), start + size
        for k in range(size):
            resolvent = np.linalg.matrix_power(np.linalg.inv(value * np.eye(5) - A), k + 1)
            eta = C @ resolvent @ B + (k == 0) * D
            expected += (
                eta @ M @ projector @ np.linalg.matrix_power(value * np.eye(7) - S, k) @ projector
            )
            H += np.kron(E @ np.linalg.matrix_power(value * np.eye(7) - Sigma.T, k) @ E, eta)

    operator = cm.moment_transfer_operator(plant, S)
    close(operator(M), expected)
    close(operator.matrix, np.kron(T, np.eye(3)).T @ H @ np.linalg.inv(np.kron(T, np.eye(2))).T)


@pytest.mark.parametrize(("m", "p"), [(1, 3), (2, 2), (3, 1)])
def test_subspaces_adjoint_and_solve(rng, m, p):
    plant, S = random_plant(rng, m=m, p=p), disguised(rng, blkdiag(np.eye(2, k=1), osc(1), osc(1)))
    T, matrix = cm.moment_transfer_operator(plant, S), matrix_by_columns(plant, S)
    close(T.matrix, matrix)
    assert (T.rank, T.is_surjective, T.shape) == (6 * min(m, p), m >= p, matrix.shape)
    close(T.range() @ T.range().T, matrix @ np.linalg.pinv(matrix), 1e-8)
    close(
        T.null_space() @ T.null_space().T, np.eye(6 * m) - np.linalg.pinv(matrix) @ matrix, 1e-8, 1
    )

    Y, delta = rng.standard_normal((p, 6)), T(rng.standard_normal((m, 6)))
    close(vec(T.adjoint(Y)), matrix.T @ vec(Y))
    close(vec(T.solve(delta)), np.linalg.pinv(matrix) @ vec(delta), 1e-8)
    if m < p:
        with pytest.raises(cm.NotAssignableError, match="outside the range"):
            T.solve(Y)


@pytest.mark.parametrize(("zeros", "rank"), [(0, 3), (1, 2), (2, 1), (3, 0)])
def test_the_rank_is_not_fixed_by_the_zeroth_moments(rng, zeros, rank):
    plant = in_basis(cm.Plant(s**zeros / (s + 1) ** 4), random_basis(rng, 4))
    assert cm.moment_transfer_operator(plant, disguised(rng, np.eye(3, k=1))).rank == rank


def test_the_rank_ignores_units(rng):
    A, B, C, D, _, _ = parts(random_plant(rng))
    u, y = np.array([1e-9, 1e9]), np.array([[1e10], [1e-8]])
    assert cm.moment_transfer_operator(ct.ss(A, B * u, y * C, y * D * u), osc(1)).rank == 4
    twin = ct.ss(A, B[:, [0, 0]] * u, y * C, y * D[:, [0, 0]] * u)
    assert cm.moment_transfer_operator(twin, osc(1)).rank == 2


def test_a_small_gain_is_not_a_zero():
    assert cm.moment_transfer_operator(1 / (s + 1) ** 8, osc(1e3)).is_surjective


def test_nearly_parallel_modes_lose_no_digits(rng):
    plant, S = random_plant(rng), np.array([[0, 1, 0], [0, 1e-5, 1], [0, 0, 2e-5]])
    T, matrix, delta = (
        cm.moment_transfer_operator(plant, S),
        matrix_by_columns(plant, S),
        np.ones((2, 3)),
    )
    close(T.matrix, matrix, 1e-11)
    close(vec(T.adjoint(delta)), matrix.T @ vec(delta), 1e-11)
    close(matrix @ vec(T.solve(delta)), vec(delta), 1e-8)


def test_shared_eigenvalues_are_refused():
    with pytest.raises(cm.SharedSpectrumError, match="eigenvalue 0"):
        cm.moment_transfer_operator(1 / s, STEP + tone(1))


def test_a_huge_matrix_is_refused_but_the_operator_still_works():
    T = cm.moment_transfer_operator(
        ct.ss([], [], [], 2 * np.eye(100)), cm.SignalGenerator.periodic(1, 40)
    )
    close(T(np.ones((100, 81))), np.full((100, 81), 2.0))
    with pytest.raises(cm.MomentError, match=r"above the limit.*Split the generator"):
        _ = T.matrix
