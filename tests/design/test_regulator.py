"""Tracking and disturbance rejection."""

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, assert_solves, close, parts, random_plant, s, tone

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")


def test_a_sampled_plant_keeps_its_disturbances_apart():
    plant = cm.Plant(ct.ss(-1, [[1, 1]], 1, 0), disturbance_indices=1).sample(0.1)
    assert cm.regulator(plant, disturbance=STEP).compensator.noutputs == 1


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
