"""Neither tiny entries nor units may skew the coordinates in which a design is computed."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import RAMP, STEP, close, decay_rate, densified, gaussian_rod, tone

import control_moment as cm
from control_moment._loops.scaling import best_scaling, scaled

N = 310  # just too large to be taken whole


def true_rate(plant, design):
    return decay_rate(ct.feedback(densified(plant) * design.compensator, 1).A)


@pytest.mark.parametrize(("n", "width", "flow"), [(30, 0.02, 0), (100, 0.05, 60)])
@pytest.mark.usefixtures("brief_tuning")
def test_the_tails_of_a_gaussian_leave_the_margins_true(n, width, flow):
    G = densified(gaussian_rod(n, width, flow))
    design = cm.regulator(G, STEP, STEP, max_sensitivity=1.4)
    points = 1j * np.geomspace(1, 1e5, 200)
    loop = [G.C @ np.linalg.solve(point * np.eye(n) - G.A, G.B) for point in points]
    peak = np.abs(1 / (1 + np.ravel(loop) * design.compensator(points))).max()
    close(design.margins.sensitivity, peak, 0.01)
    assert peak <= 1.4


def test_they_leave_the_poles_of_a_dense_loop_true():
    plant = gaussian_rod(N)
    design = cm.regulator(densified(plant), STEP, STEP, method="reduced")
    close(design.decay_rate, true_rate(plant, design), 1e-6)


def test_they_leave_a_reduced_model_accurate():
    plant = gaussian_rod(200)
    close(cm.match_moments(densified(plant), order=6)(20j), plant(20j), 1e-4)


def test_the_slowest_pole_of_a_sparse_loop_with_feedthrough_is_found():
    plant = gaussian_rod(N)
    design = cm.regulator(plant, STEP, STEP, order=1, decay_rate=20)
    assert design.compensator.D.any()
    close(design.decay_rate, true_rate(plant, design), 1e-6)
    close(design.response().outputs[-1], 1, 0.02)


@pytest.mark.parametrize(("time", "gain", "spread"), [(1e6, 1e-9, 0), (1e-7, 1, 0), (1, 1, 5)])
def test_units_do_not_change_a_sparse_design(time, gain, spread):
    rod = gaussian_rod(N, reaction=15)
    sizes = 10 ** np.random.default_rng(0).uniform(-spread, spread, N)
    A = sp.diags_array(time * sizes) @ rod.A @ sp.diags_array(1 / sizes)
    plant = cm.SparsePlant(A, time * sizes * rod.B[:, 0], gain * rod.C / sizes)
    design, usual = cm.regulator(plant, RAMP, tone(5 * time)), cm.regulator(rod, RAMP, tone(5))
    assert design.compensator.nstates <= 10
    close(design.decay_rate / time, true_rate(rod, usual), 1e-3)


def test_integrators_beside_a_dense_border_print_nothing(capfd):
    rod = gaussian_rod(400, reaction=15)
    B, C = (each * (each > 1e-12 * each.max()) for each in (rod.B, rod.C))
    assert cm.regulator(cm.SparsePlant(rod.A, B, C), RAMP, tone(5)).decay_rate > 0
    assert capfd.readouterr() == ("", "")


def test_tails_that_would_overflow_the_balancing():
    rod, zeros = densified(gaussian_rod(20, 0.03)), np.zeros((20, 20))
    A = np.block([[zeros, np.eye(20)], [rod.A, 0.02 * rod.A]])
    string = ct.ss(A, np.vstack([0 * rod.B, rod.B]), np.hstack([rod.C, 0 * rod.C]), 0)
    design = cm.regulator(string, STEP, STEP)
    close(design.decay_rate, decay_rate(ct.feedback(string * design.compensator, 1).A), 1e-6)


def test_the_best_scaling_of_several_matrices_is_found():
    both = np.array([[[1, 10], [0, 1]], [[0, 0], [0.1, 0]]])
    peak = np.linalg.norm(scaled(both, best_scaling(both)), 2, axis=(1, 2)).max()
    scales = np.geomspace(1e-3, 1, 20001)
    least = np.maximum(5 * scales + np.hypot(1, 5 * scales), 0.1 / scales).min()
    assert peak == pytest.approx(least, rel=1e-3)
