import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_moment._core.timebase import TimeBase
from control_moment._linalg.frequency import Realization
from control_moment._linalg.hidden import (
    InvariantSubspaces,
    put_last,
    uncontrollable_rows,
    without_hidden_modes,
)

POINTS = 1j * np.geomspace(0.1, 10, 5)


@pytest.fixture
def twins(rng):
    """Two equal double lags on one input, summed, in a random basis: ``3 / (s + 1)²``."""
    A, B, C = np.kron(np.eye(2), [[-1, 1], [0, -1]]), np.array([[0, 1, 0, 2.0]]).T, [[1, 0, 1, 0]]
    basis = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    return Realization(basis @ A @ basis.T, basis @ B, C @ basis.T, np.zeros((1, 1)))


def test_the_undriven_states_are_put_last(twins):
    W = InvariantSubspaces(twins.A).rows(np.arange(4))
    split = put_last(twins, uncontrollable_rows(W, twins.A, W @ twins.B, 0.0))
    assert_allclose(np.hstack([split.A[2:, :2], split.B[2:]]), 0, atol=1e-13)
    assert_allclose(split.response(POINTS).ravel(), 3 / (POINTS + 1) ** 2, rtol=1e-12)


@pytest.mark.parametrize(("agrees", "order"), [(True, 2), (False, 4)])
def test_a_hidden_mode_goes_only_if_the_caller_agrees(twins, agrees, order):
    smaller = without_hidden_modes(twins, TimeBase(), lambda system, pole: agrees)
    assert len(smaller.A) == order
    assert_allclose(smaller.response(POINTS).ravel(), 3 / (POINTS + 1) ** 2, rtol=1e-12)
