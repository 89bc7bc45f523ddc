"""Simulation and settling of a design."""

import control as ct
import numpy as np
import pytest
from oracles import STEP, close, s

import control_moment as cm


@pytest.fixture(scope="module")
def himat():
    return cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)


def test_the_response_agrees_with_a_simulation_of_loop_and_generator(himat):
    t, generator = np.linspace(0, 20, 201), himat.generator
    source = ct.ss(generator.S, np.zeros((3, 1)), generator.L, 0)
    start = np.append(generator.initial_state, np.zeros(15))
    response, expected = (
        himat.response(t),
        ct.initial_response(himat.closed_loop * source, t, start),
    )
    close(response.outputs, expected.outputs)
    close(response.inputs, himat.compensator.C @ expected.states[9:])
    np.testing.assert_allclose(response.outputs[:, -1], response.steady_state[:, -1], atol=1e-3)
    close(himat.response([3.3, 20.0]).outputs, response.outputs[:, [33, -1]], 1e-10)


@pytest.mark.parametrize("options", [{}, {"decay_rate": 0.5}])
@pytest.mark.usefixtures("brief_tuning")
def test_the_settling_time_is_that_of_the_outputs(options):
    design, t, last = cm.assign_moment(*cm.examples.himat(), **options), np.arange(0, 150, 0.05), 0
    for state in np.eye(3):
        response = design.response(t, state)
        transient = np.linalg.norm(response.outputs - response.steady_state, axis=0)
        last = max(last, t[transient > 0.02 * transient.max()][-1])
    assert design.settling_time == pytest.approx(last, rel=0.1)


def test_the_response_from_other_states(himat):
    t, x0 = np.linspace(0, 5, 11), np.arange(6.0)
    free = ct.initial_response(himat.closed_loop, t, np.append(x0, np.zeros(9)))
    close(himat.response(t, [0, 0, 0], plant_state=x0).outputs, free.outputs)


def test_each_signal_on_its_own():
    G = ct.ss(1 / (s + 1) ** 2)
    design, t = cm.regulator(G, STEP, STEP), np.linspace(0, 10, 101)
    K = design.compensator
    load, reference = design.response(t, input_indices="d[0]"), design.response(t, input_indices=1)
    close(load.outputs, ct.step_response(ct.feedback(G, K), t).outputs)
    close(reference.outputs, ct.step_response(ct.feedback(G * K), t).outputs)
    assert (load.steady_state.max(), reference.steady_state.min()) == (0, 1)


def test_one_signal_of_an_assigned_moment_has_its_own_steady_state(himat):
    response = himat.response(40, input_indices=[1])
    close(response.outputs[:, -1], response.steady_state[:, -1], 1e-6)
    assert np.abs(response.steady_state - himat.response(40).steady_state).max() > 0.01


def test_a_loop_that_is_not_seen_to_settle_needs_a_final_time():
    design = cm.regulator(cm.DelayPlant(ct.tf(1, [1, 1]), 1), cm.SignalGenerator.constant())
    design._checked.settling_time = np.inf
    with pytest.raises(cm.MomentError, match="give timepts"):
        design.response()
    assert "Largest error" not in str(design)
    assert design.response(40).outputs[-1] == pytest.approx(1)


@pytest.mark.parametrize(("delay", "dt"), [(0, None), (0.5, None), (0.5, 0.1)])
def test_the_controls_of_a_controller_leave_out_a_load_on_the_same_input(delay, dt):
    lag = ct.ss(-1, 1, 1, 0)
    plant = cm.DelayPlant(lag, delay) if delay else lag
    design = cm.assign_moment(plant, cm.SignalGenerator.constant(3), 0, dt=dt)
    controls = design.response(30, controller=design.controller(limits=4)).inputs
    assert (controls[0], controls[-1]) == pytest.approx((0, -3), abs=1e-4)
