"""Targets that mind the controls: their limits and their weights."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from oracles import RAMP, STEP, close, random_plant, s, tone

import control_moment as cm

TWO_VALVES = cm.Plant(ct.ss(-1, [[1, 2]], 1, 0, inputs=["small", "large"]), P=5)


def steady_controls(plant, generator, M):
    times = np.linspace(0, 2 * np.pi, 2001)
    return cm.assign_moment(plant, generator, M).M_c @ generator.states(times)


@pytest.mark.parametrize("seed", range(4))
def test_a_constant_gives_the_bounded_least_squares_solution(seed):
    plant = random_plant(np.random.default_rng(seed), m=2, p=3, q=1, stable=True)
    gain = plant.dcgain()
    G, M_open = gain[:, plant.control_indices], gain[:, plant.disturbance_indices]
    limits = ([-0.05, -0.2], [0.1, 0.02])
    best = scipy.optimize.lsq_linear(G, -3 * M_open[:, 0], limits, tol=1e-14)
    M = cm.closest_moment(plant, cm.SignalGenerator.constant(3), 0, limits=limits)
    close(3 * M[:, 0], G @ best.x + 3 * M_open[:, 0], 1e-5)


def test_a_tone_is_cancelled_as_far_as_the_amplitude_allows():
    plant, hum = 1 / (s + 1), tone(2.0, amplitude=4, phase=0.3)
    M = cm.closest_moment(plant, hum, 0, limits=(-1, 1))
    close(M, 0.75 * cm.moment(plant, hum), 1e-3)
    assert 0.999 < abs(steady_controls(plant, hum, M)).max() <= 1


def test_a_constant_and_a_tone_share_the_range():
    plant, load = 1 / (s + 1), STEP + tone(1.0)
    u = steady_controls(plant, load, cm.closest_moment(plant, load, 0, limits=(-1.2, 3)))
    assert -1.2 <= u.min() < -1.198


def test_limits_that_do_not_bind_change_nothing():
    M = cm.closest_moment(1 / (s + 1), tone(1.0), [0.1, 0], limits=(-9, 9))
    close(M, [[0.1, 0]], 1e-6)


def test_a_ramp_in_the_controls_is_left_out():
    M = cm.closest_moment(1 / (s + 1), RAMP, 0, limits=(-1, 1))
    u = cm.assign_moment(1 / (s + 1), RAMP, M).M_c @ RAMP.states([0, 1e3])
    assert abs(u).max() <= 1 + 1e-6


@pytest.mark.parametrize("robust", [False, True])
def test_weights_share_the_steady_work(robust):
    weights = np.array([1.0, 4.0])
    design = cm.assign_moment(TWO_VALVES, STEP, 0, control_weights=weights, robust=robust)
    least = -5 * np.linalg.pinv([[1, 2]] / weights) / weights[:, None]
    close(design.M_c, least, 1e-6)
    close(design.response(200).inputs[:, -1], least[:, 0], 1e-6)


def test_weights_and_limits_together():
    options = {"control_weights": [1, 4]}
    M = cm.closest_moment(TWO_VALVES, STEP, 0, limits=(-1, 1), **options)
    M_c = cm.assign_moment(TWO_VALVES, STEP, M, **options).M_c
    assert abs(M_c).max() == pytest.approx(1, abs=1e-3)
    assert abs(M_c).max() <= 1


def test_the_summary_shows_the_steady_controls():
    load = cm.SignalGenerator.constant(2) + tone(5.0, amplitude=0.5)
    assert "u[0] = -2 ± 0.5" in str(cm.regulator(1 / (s + 1), disturbance=load))
    assert "u[0] = ± 1" in str(cm.regulator(1 / (s + 1), disturbance=tone(1.0)))
    assert "u[0] grows" in str(cm.regulator(1 / (s + 1), RAMP))
