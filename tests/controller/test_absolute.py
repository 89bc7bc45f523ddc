"""Offsets, and the switch from manual control."""

import copy
from functools import cache

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, s, tone

import control_moment as cm

pytestmark = [pytest.mark.usefixtures("brief_tuning")]
OVEN = ct.ss(2 / ((30 * s + 1) * (5 * s + 1)), inputs="power", outputs="heat")
TWO_SENSORS = ct.ss([[-1, 1], [0, -3]], [[0], [3]], np.eye(2), 0)
COUPLED = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.8], [0.5, 1.2]], np.eye(2), 0)


@cache
def oven_design(dt):
    return cm.regulator(OVEN, 20 * STEP, dt=dt)


@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.parametrize("limits", [None, (0.1, 45.3)])
def test_offsets_make_the_signals_and_the_limits_absolute(dt, limits):
    design = oven_design(dt)
    K = copy.deepcopy(design.controller(limits, control_offset=30.7, output_offset=80))
    assert K.output(0, np.zeros(K.nstates), [80, 80]) == 30.7

    oven = OVEN.sample(dt) if dt else OVEN
    real = ct.nlsys(
        lambda t, x, u, _: oven.dynamics(t, x, u - 30.7),
        lambda t, x, u, _: 80 + oven.C @ x,
        states=2,
        inputs="power",
        outputs="heat",
        dt=oven.dt,
    )
    loop, times = (
        ct.interconnect([real, K], inputs="r_heat", outputs=["heat", "power"]),
        np.r_[:120],
    )
    accuracy = {} if dt else {"solve_ivp_kwargs": {"rtol": 1e-7, "atol": 1e-8}}
    expected = ct.input_output_response(loop, times, 100, **accuracy).outputs
    run = design.response(times, controller=K)
    np.testing.assert_allclose([run.outputs, run.inputs], expected, rtol=1e-4)
    assert run.outputs[-1] == pytest.approx(100, abs=0.1)
    assert np.all(run.steady_state == 100)
    assert not limits or run.inputs.max() <= 45.3 == pytest.approx(run.inputs.max())


def test_each_output_has_its_offset():
    design = cm.regulator(TWO_SENSORS, STEP, regulated_indices=[0], measured_indices=[1, 0])
    K, plain = design.controller(output_offset=[5, 7]), design.controller()
    state = np.zeros(K.nstates)
    assert K.output(0, state, [6, 7.5, 5.2]) == pytest.approx(plain.output(0, state, [1, 0.5, 0.2]))
    with pytest.raises(cm.MomentError, match=r"output_offset has shape \(3,\), expected"):
        design.controller(output_offset=[1, 2, 3])
    with pytest.raises(cm.MomentError, match="control_offset contains NaN"):
        design.controller(control_offset=np.nan)
    with pytest.warns(match="0 to 10.5, cannot hold .* takes 11"):
        design.controller((0, 10.5), control_offset=10)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (OVEN, {"order": 2}),
        (OVEN, {"disturbance": RAMP + tone(0.2)}),
        (TWO_SENSORS, {"regulated_indices": [0]}),
        (COUPLED, {}),
    ],
)
def test_a_takeover_at_rest_moves_nothing(plant, options, dt):
    design, u = cm.regulator(plant, STEP, dt=dt, **options), 3 + np.arange(plant.ninputs)
    y = np.reshape(plant.dcgain(), plant.D.shape) @ u
    inputs = np.append(y[options.get("regulated_indices", slice(None))], y)
    K = design.controller()
    state = K.bumpless_state(inputs, u)
    later = ct.forced_response(K, 0.1 * np.arange(200), np.outer(inputs, np.ones(200)), state)
    np.testing.assert_allclose(later.y.T - u, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (2 / (s * (s + 1)), {"reference": STEP, "order": 0, "robust": False}),
        (OVEN, {"disturbance": tone(0.2)}),
        (COUPLED[0, :], {"reference": STEP, "order": 1}),
    ],
)
def test_any_controller_takes_over_any_controls(plant, options):
    design = cm.regulator(plant, **options)
    for K in design.controller(), design.controller(9, 50, control_offset=1):
        inputs, u = np.arange(K.ninputs) + 0.5, 3.0 - 2 * np.arange(K.noutputs)
        np.testing.assert_allclose(K.output(0, K.bumpless_state(inputs, u), inputs), u)


def test_a_takeover_with_an_error_gives_no_derivative_kick():
    design = cm.regulator(OVEN, STEP, order=2, max_sensitivity=1.6, dt=1)
    K = design.controller()
    run = ct.forced_response(
        K, np.r_[:4], np.outer([100, 90], np.ones(4)), K.bumpless_state([100, 90], 45)
    )
    np.testing.assert_allclose(np.diff(run.outputs[0]), 10 * design.pid.ki, rtol=0.1)


def test_a_nonlinear_controller_takes_over_and_needs_no_offsets():
    plant = ct.nlsys(lambda t, x, u, _: -x - x**3 + u, states=1, inputs=1)
    design = cm.regulator(plant, tone(1, amplitude=0.5), operating_point=([1], [2]), robust=False)
    for K in (design.controller(), design.controller(limits=(-3, 9))):
        assert K.output(0, K.bumpless_state([1.2, 1.1], 2.5), [1.2, 1.1]) == pytest.approx(2.5)
    with pytest.raises(cm.MomentError, match="outside its limits of -3 to 9"):
        K.bumpless_state([1, 1], 10)
    with pytest.raises(cm.MomentError, match="absolute signals already"):
        design.controller(control_offset=2)


def test_a_hidden_mode_of_the_compensator_takes_no_part_in_a_takeover():
    # The observer of a fractional delay has a mode at z = 0 that the control does not see.
    tank = ct.ss([[0, 0.02915], [0, -0.2899]], [[0], [0.0002899]], [[0, 1], [1, 0]], 0)
    tone = cm.SignalGenerator.sinusoid
    design = cm.regulator(
        cm.DelayPlant(tank, 0.45),
        tone(0.151),
        tone(0.142, amplitude=1110),
        method="observer",
        regulated_indices=[1],
        dt=3.0,
    )
    K, inputs = design.controller(), [0.3, 0.01, 0.2]
    assert K.output(0, K.bumpless_state(inputs, 100), inputs) == pytest.approx(100, rel=1e-9)
