"""method='observer' is the textbook observer and LQG."""

import control as ct
import numpy as np
import pytest
from oracles import (
    STEP,
    assert_solves,
    blkdiag,
    close,
    osc,
    parts,
    random_plant,
    same_poles,
)

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

GENERATOR = cm.SignalGenerator(
    blkdiag(np.eye(2, k=1), osc(1.3)), np.arange(12).reshape(3, 4) % 5 - 2
)


def test_the_observer_has_the_blocks_of_an_observer(rng):
    plant = random_plant(rng)
    (A, B, C, D, _, _), K = (
        parts(plant),
        cm.assign_moment(plant, GENERATOR, 0, state_weight=1).compensator,
    )
    close(K.F_a, -K.G_a @ (C + D @ K.H_b))
    close(K.F_b, A + B @ K.H_b - K.G_b @ (C + D @ K.H_b))
    np.testing.assert_array_equal(K.A[:4, :4], GENERATOR.S)


def test_the_observer_with_weights_is_the_textbook_lqg(rng):
    plant = random_plant(rng)
    A, B, C, _, P, Q = parts(plant)
    Qx, R, W, V = (np.diag(rng.uniform(0.5, 2, k)) for k in (5, 2, 9, 2))
    weights = {
        "state_weight": Qx,
        "input_weight": R,
        "process_noise": W,
        "measurement_noise": V.diagonal(),
    }
    design = cm.assign_moment(plant, GENERATOR, 0, **weights)
    A_e, C_e = (
        np.block([[A, P @ GENERATOR.L], [np.zeros((4, 5)), GENERATOR.S]]),
        np.hstack([C, Q @ GENERATOR.L]),
    )
    K, G = ct.lqr(A, B, Qx, R)[0], ct.lqr(A_e.T, C_e.T, W, V)[0].T
    same_poles(
        design.poles, np.append(np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A_e - G @ C_e))
    )
    assert_solves(design)


def test_noise_on_the_plant_alone_gives_its_kalman_poles():
    design = cm.assign_moment(ct.ss(-1, 1, 1, 0), STEP, 0, process_noise=[[8.0]], state_weight=3)
    for pole in (-3, -2):
        assert np.abs(design.poles - pole).min() < 1e-9


@pytest.mark.parametrize("dt", [0, 0.1])
def test_large_riccati_equations_agree_with_scipy(dt):
    plant = random_plant(np.random.default_rng(0), 110, 3, 3, stable=True, dt=dt)
    A, B = parts(plant)[:2]
    K = -cm.assign_moment(plant, GENERATOR, 0, state_weight=1).compensator.H_b
    close(K, (ct.dlqr if dt else ct.lqr)(A, B, np.eye(110), np.eye(3), method="scipy")[0], 1e-7)
