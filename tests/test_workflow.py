"""Our results inside python-control, and between processes."""

import copy
import importlib
import pickle
import subprocess
import sys

import control as ct
import joblib
import numpy as np
import pytest
from oracles import RAMP, STEP, assert_solves, close, loop_matrices, parts, random_plant, s, tone

import control_moment as cm

REGISTERED = [
    "moment",
    "moment_transfer_operator",
    "assignability",
    "assign_moment",
    "match_moments",
]


@pytest.fixture(scope="module")
def himat():
    return cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)


def test_registration_survives_a_second_import():
    importlib.reload(cm)
    for name in REGISTERED:
        assert getattr(ct, name) is getattr(ct.StateSpace, name) is getattr(cm, name)
    close(ct.ss(-2, 1, 1, 0).moment(STEP), [[0.5]])


def test_registration_replaces_nothing_and_changes_no_defaults():
    script = """
import control as ct, threadpoolctl
ct.moment, before = len, dict(ct.config.defaults)
import control_moment as cm
threads = threadpoolctl.threadpool_info()
cm.regulator(ct.tf(1, [1, 1]), cm.SignalGenerator.ramp())
assert ct.moment is len and ct.assign_moment is cm.assign_moment
assert dict(ct.config.defaults) == before and threadpoolctl.threadpool_info() == threads
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_the_loop_is_native_and_keeps_names(himat):
    loop, plant, K = himat.closed_loop, himat.plant, himat.compensator
    assert isinstance(loop, ct.LinearICSystem)
    by_name = ct.interconnect([plant, K], inputs=loop.input_labels, outputs=["alpha", "theta"])
    close(by_name.A, loop.A, 1e-14)
    close(ct.feedback(plant[:, :2], K, sign=1).A, loop.A, 1e-14)
    assert ct.bode_plot(K).axes.shape == (4, 2)
    assert ct.bode_plot(loop).axes.shape == (4, 3)


def test_the_response_agrees_with_a_fine_simulation(himat):
    t = np.linspace(0, 20, 20001)
    response, expected = (
        himat.response(t),
        ct.forced_response(himat.closed_loop, t, himat.generator(t)),
    )
    close(response.outputs, expected.outputs, 1e-5)  # that of linear interpolation
    close(response.inputs, himat.compensator.C @ expected.states[6:], 1e-5)
    np.testing.assert_allclose(response.outputs[:, -1], response.steady_state[:, -1], atol=1e-3)
    close(himat.response([3.3, 20.0]).outputs, response.outputs[:, [3300, -1]], 1e-10)


@pytest.mark.parametrize("options", [{}, {"decay_rate": 0.5}])
def test_the_settling_time_is_that_of_the_outputs(options):
    design, t, last = cm.assign_moment(*cm.examples.himat(), **options), np.arange(0, 150, 0.01), 0
    for state in np.eye(3):
        response = design.response(t, state)
        transient = np.linalg.norm(response.outputs - response.steady_state, axis=0)
        last = max(last, t[transient > 0.02 * transient.max()][-1])
    assert design.settling_time == pytest.approx(last, rel=0.1)


def test_a_sampled_plant_keeps_its_disturbances_apart():
    plant = cm.Plant(ct.ss(-1, [[1, 1]], 1, 0), disturbance_indices=1).sample(0.1)
    assert cm.regulator(plant, disturbance=STEP).compensator.noutputs == 1


def test_the_response_from_other_states(himat):
    t, x0 = np.linspace(0, 5, 11), np.arange(6.0)
    free = ct.initial_response(himat.closed_loop, t, np.append(x0, np.zeros(9)))
    close(himat.response(t, [0, 0, 0], plant_state=x0).outputs, free.outputs)


@pytest.mark.parametrize("dt", [0, 0.05, 0.01])
def test_a_regulator_suits_negative_feedback(dt):
    G = ct.ss(1 / (s * (s + 1)))
    G = G.sample(dt) if dt else G
    design = cm.regulator(G, reference=RAMP, disturbance=tone(5))
    K, response = design.compensator, design.response(40)
    assert (K.input_labels, K.output_labels) == (["e[0]"], ["u[0]"])
    close(cm.moment(ct.feedback(1.05 * G * K, 1), RAMP), [[1, 0]])
    close(cm.moment(ct.feedback(1.05 * G, K), tone(5)), [[0, 0]], size=1)
    close(response.steady_state[0], response.time)
    assert response.outputs[-1] == pytest.approx(40, abs=1e-6)
    assert response.inputs[-1] == pytest.approx(1 - np.sin(200), abs=1e-6)


def test_a_one_channel_generator_applies_to_each_channel_on_its_own(rng):
    G = ct.ss(*parts(random_plant(rng))[:4])
    K = cm.regulator(G, STEP, tone(2), robust=False).compensator
    close(ct.feedback(G * K, np.eye(2)).dcgain(), np.eye(2))
    close(ct.feedback(G, K)(2j), np.zeros((2, 2)), 1e-8, 1)


def test_a_regulator_with_more_measurements_than_references():
    cart = ct.ss([[0, 1], [0, 0]], [0, 1], np.eye(2), 0, outputs=["position", "speed"])
    design = cm.regulator(cart, STEP, STEP, regulated_indices=["position"])
    assert design.compensator.input_labels == ["e_position", "e_speed"]
    assert_solves(design, [0])
    assert design.response().output_labels == ["position"]


def test_a_nonlinear_plant_is_regulated():
    def swing(t, x, u, params):
        return [x[1], -np.sin(x[0]) - 0.1 * x[1] + u[0]]

    pendulum = ct.nlsys(swing, lambda t, x, u, params: x[:1], states=2, inputs="u", outputs="y")
    K = cm.regulator(ct.linearize(pendulum, [0, 0], 0, copy_names=True), STEP).compensator
    junction = ct.summing_junction(["r", "-y"], "e")
    loop = ct.interconnect([pendulum, K, junction], inputs="r", outputs="y")
    assert ct.input_output_response(loop, np.linspace(0, 60, 200), 0.4).outputs[
        -1
    ] == pytest.approx(0.4, abs=2e-3)


def test_close_loop_solves_an_algebraic_loop(rng):
    plant, K = random_plant(rng), ct.ss(-1, [[1, 2]], [[1], [3]], rng.standard_normal((2, 2)))
    loop = cm.close_loop(plant, K)
    assert isinstance(loop, ct.LinearICSystem)
    for found, expected in zip(
        (loop.A, loop.B, loop.C, loop.D), loop_matrices(plant, K), strict=True
    ):
        close(found, expected)
    with pytest.raises(cm.MomentError, match="not well posed"):
        cm.close_loop(ct.ss(-1, 1, 1, 2), 0.5)


def test_the_default_that_removes_states_does_no_harm(monkeypatch):
    plant = cm.Plant(ct.ss(np.diag([0.5, 0]), [1, 0], [1, 1], 0, 1))
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    design = cm.assign_moment(plant, STEP, 0)
    assert_solves(design)
    assert design.response().outputs[-1] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_whole_and_independent(himat, duplicate):
    design = duplicate(himat)
    assert str(design) == str(himat)
    assert design.plant.disturbance_indices == [2, 3, 4]
    close(design.compensator.G_a, himat.compensator.G_a, 0)
    close(design.response(1).outputs, himat.response(1).outputs, 1e-13)
    design.plant.A[:] = 0
    assert not design.plant.dynamics(0, np.ones(6), np.zeros(5)).any()
    assert himat.plant.A.any()

    operator = cm.moment_transfer_operator(himat.plant, himat.generator)
    close(duplicate(operator).matrix, operator.matrix, 0)
    assert duplicate(cm.assignability(*cm.examples.himat()))
    assert duplicate(cm.AccuracyError("why", modes=[1j])).modes == (1j,)


def test_a_parameter_sweep_with_joblib():
    plant, rates = cm.Plant(1 / (s + 1)), [2.0, 5.0]
    sweep = (joblib.delayed(cm.regulator)(plant, RAMP, decay_rate=rate) for rate in rates)
    for rate, design in zip(rates, joblib.Parallel(2)(sweep), strict=True):
        assert design.closed_loop.poles().real.max() <= -rate
