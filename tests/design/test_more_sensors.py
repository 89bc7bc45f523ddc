"""A hovering craft: a chain of integrators with a slow drag, a fast zero, and many sensors."""

import control as ct
import numpy as np
import pytest
from oracles import STEP, assert_solves, blkdiag

import control_moment as cm


def craft(drag=0.0125, torque=5.26, *, with_height=False):
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, -9.8, -drag, 0], [0, 0, 0, 0]])
    B, P = np.array([[0], [0], [0.25], [torque]]), np.array([[0], [0], [0.25], [0]])
    if with_height:
        A, B = blkdiag(A, [[0, 1], [0, -drag]]), blkdiag(B, [[0], [0.25]])
    return cm.Plant(ct.ss(A, B, np.eye(len(A)), 0), np.pad(P, [(0, len(A) - 4), (0, 0)]))


@pytest.mark.parametrize(("drag", "torque", "sensors"), [(1, 5.26, 2), (0.0125, 0.25 / 0.0475, 4)])
def test_more_sensors_do_not_slow_the_loop(drag, torque, sensors):
    one, more = (
        cm.regulator(
            craft(drag, torque), STEP, STEP, regulated_indices=[0], measured_indices=list(range(n))
        ).settling_time
        for n in (1, sensors)
    )
    assert one < 100
    assert more < 1.5 * one


@pytest.mark.parametrize("regulated", [[0], [0, 4]])
def test_no_rounding_is_taken_for_a_zero_or_a_fixed_mode(regulated):
    plant = craft(with_height=len(regulated) > 1)
    design = cm.regulator(plant, STEP, STEP, regulated_indices=regulated, settling_time=6)
    assert_solves(design, regulated)
    assert design.settling_time <= 6


@pytest.mark.parametrize("delay", [0, 0.1])
def test_the_states_of_a_fixed_mode_are_named(delay):
    A = [[-1, 0, 1], [0, -2, 0], [0, 0, 0]]
    G = ct.ss(A, [[1], [1], [0]], [[1, 1, 0]], 0, states=["speed", "current", "bias"])
    with pytest.raises(cm.NotStabilizableError, match=r"cannot be controlled.*first: bias\.$"):
        cm.regulator(cm.DelayPlant(G, delay) if delay else G, STEP)


def test_the_rounding_that_sampling_leaves_for_zeros_sets_no_units():
    slow = craft(0.14)
    slow = ct.ss(slow.A / 1000, slow.B / 100, np.diag([0.01, 0.001, 0.001, 10]), 0).sample(80)
    slow.A[[1, 3, 3], [2, 1, 2]], slow.B[[1, 3], 1] = [1e-18, 2e-15, 3e-17], [-3e-16, -8e-15]
    plant = cm.Plant(slow, disturbance_indices=[1])
    design = cm.regulator(plant, STEP, STEP, regulated_indices=[0], settling_time=8000)
    assert design.settling_time <= 8000


def test_a_spare_sensor_does_not_lose_a_design():
    G = ct.ss([[-1522, 2604], [-28900, 0]], [[0, -2604], [8295000, 0]], [[0, 1], [1, 0]], 0)
    converter = cm.DelayPlant(G.sample(2e-6), 8e-6, disturbance_indices=[1])
    asked = {"method": "low_gain", "robust": False, "crossover": 15200.0, "order": 3}
    design = cm.regulator(converter, STEP, STEP, regulated_indices=[1], **asked)
    assert design.compensator.ninputs == 2
    assert design.margins.crossover >= 15200
    loop = cm.close_loop(design.plant, design.compensator, regulated_indices=[1])
    assert abs(loop.poles()).max() < 1
    np.testing.assert_allclose(loop.dcgain(), 0, atol=1e-7)


def test_a_sensor_on_a_slow_state_downstream_does_not_slow_the_loop():
    G = ct.ss([[-1, 1], [0, -3]], [[0], [3]], np.eye(2), 0)
    one, both = (
        cm.regulator(G, STEP, regulated_indices=[1], measured_indices=seen)
        for seen in ([1], [0, 1])
    )
    assert both.settling_time < 2 * one.settling_time
    assert "Unread            e[0]" in str(both)
    both.controller()  # warns if a step overshoots
