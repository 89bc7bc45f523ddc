"""Designs for nonlinear plants, judged by simulations that use the compensator as a black box."""

import copy
import math
import pickle

import control as ct
import numpy as np
import pytest
from nonlinear import DUFFING, PENDULUM, TASKS, first_state_of, steady_error
from oracles import STEP, close, s, tone
from scipy.integrate import solve_ivp

import control_moment as cm

AT_REST = {"operating_point": (0, 0)}


def four_tanks(t, h, v, params):
    """Johansson's quadruple tank."""
    flows, change = (
        [a * math.sqrt(1962 * level) for a, level in zip([0.071, 0.057] * 2, h, strict=True)],
        np.zeros(4),
    )
    change[0] = (flows[2] - flows[0] + 0.7 * 3.33 * v[0]) / 28
    change[1] = (flows[3] - flows[1] + 0.6 * 3.35 * v[1]) / 32
    change[2] = (0.4 * 3.35 * v[1] - flows[2]) / 28
    change[3] = (0.3 * 3.33 * v[0] - flows[3]) / 32
    return change


def lower_levels(t, h, v, params):
    return h[:2]


TANKS = ct.nlsys(four_tanks, lower_levels, states=4, inputs=["v1", "v2"], outputs=["h1", "h2"])
LEVELS = ct.find_operating_point(TANKS, [12, 12, 2, 1.5], [3, 3])


@pytest.fixture(scope="module")
def swing():
    return cm.regulator(PENDULUM, tone(2, amplitude=1.5), robust=False, **AT_REST)


@pytest.fixture(scope="module")
def tanks():
    references = cm.SignalGenerator.stack(2 * STEP, tone(0.05))
    return cm.regulator(TANKS, references, robust=False, operating_point=LEVELS)


@pytest.mark.parametrize(("name", "end"), [("ball and beam", 130), ("Duffing", 25)])
def test_the_steady_error_from_rest(name, end):
    plant, design, wanted, load = TASKS[name]
    found = design(plant, **AT_REST)
    assert found.reached_from_rest
    assert steady_error(plant, found.compensator, wanted, end, load) < 1e-5


def test_the_nonlinear_terms_hold_for_smaller_signals_and_other_phases(swing):
    def wanted(t):
        return 1.1 * np.cos(2 * t)

    assert steady_error(PENDULUM, swing.compensator, wanted, 60) < 1e-5
    assert steady_error(PENDULUM, swing.linear.compensator, wanted, 60) > 1e-3
    a, b = 0.9, 1.2  # θ = a and θ' = 2 b
    close(swing.M_c([a, b]), [-4 * a + math.sin(a) + 0.2 * b], 1e-6)


def test_the_multipliers_are_those_of_the_simulated_loop(swing):
    def after_a_period(state):
        def rates(t, x):
            return swing.closed_loop.dynamics(t, x, swing.generator(t))

        return solve_ivp(rates, (0, np.pi), state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]

    start = np.array([0, 3, 0, 1.5, 0, 0])
    close(after_a_period(start), start, 1e-6)
    monodromy = [(after_a_period(start + 1e-5 * e) - start) / 1e-5 for e in np.eye(6)]
    close(np.sort(abs(swing.multipliers)), np.sort(abs(np.linalg.eigvals(monodromy))), 0.01)


def test_robust_harmonics_hold_on_another_plant():
    design = cm.regulator(PENDULUM, tone(2, amplitude=1.5), **AT_REST)
    heavier = first_state_of(lambda x, u: [x[1], 0.9 * u - 1.3 * math.sin(x[0]) - 0.2 * x[1]], 2)
    assert steady_error(heavier, design.compensator, lambda t: 1.5 * np.sin(2 * t), 25) < 1e-5
    assert design.robust_modes == pytest.approx([2j, 6j, 10j, 14j])
    assert "make up 3 of the robust" in str(design)
    assert cm.regulator(
        PENDULUM, tone(2, amplitude=1.5), rtol=1e-3, **AT_REST
    ).robust_modes == pytest.approx([2j, 6j])


def test_a_target_that_is_a_function():
    design = cm.assign_moment(DUFFING, tone(2), lambda w: w[0] / 4 + w[0] * w[1] / 10, **AT_REST)

    def wanted(t):
        return np.sin(2 * t) / 4 + np.sin(4 * t) / 20

    assert steady_error(DUFFING, design.compensator, wanted, 45, lambda t: math.sin(2 * t)) < 1e-5
    with pytest.raises(cm.MomentError, match="A function gives absolute outputs"):
        cm.assign_moment(DUFFING, tone(2), lambda w: 1 + w[0], **AT_REST)
    with pytest.raises(TypeError, match="function only for a nonlinear plant"):
        cm.assign_moment(1 / (s + 1), tone(2), lambda w: w[0])


def test_an_unstable_motion_is_kept_and_stabilised():
    plant = first_state_of(lambda x, u: x + u - 0.1 * x**3, 1)
    response = cm.preserve_moment(plant, tone(2), **AT_REST).response(25)
    close(
        response.outputs[-50:],
        cm.moment(plant, tone(2), **AT_REST)(tone(2).states(response.time[-50:]))[0],
        1e-5,
    )
    assert np.abs(response.inputs[-50:]).max() < 1e-5


def test_tones_with_no_common_period_in_discrete_time():
    plant = first_state_of(lambda x, u: x + 0.1 * (u - np.sin(x)), 1, dt=0.1)
    reference = 0.4 * tone(1) + 0.3 * tone(3**0.5)
    design, times = cm.regulator(plant, reference, robust=False, **AT_REST), np.arange(600) * 0.1
    errors = ct.input_output_response(design.closed_loop, times, reference(times)).outputs
    assert (np.abs(errors[-50:]).max() < 1e-6, design.multipliers) == (True, None)
    close(reference(times)[0] - design.response(times).outputs, errors, 1e-9)


@pytest.mark.parametrize("options", [{}, {"robust": False}, {"order": 3, "max_sensitivity": 1.5}])
def test_a_linear_plant_gets_its_linear_design(options):
    plant = first_state_of(lambda x, u: [x[1], u - 2 * x[0] - 3 * x[1]], 2)
    linear = cm.regulator(ct.ss([[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], 0), tone(1), **options)
    design = cm.regulator(plant, tone(1), **options, **AT_REST)
    close(ct.linearize(design.compensator, 0, 0)(0.5j), linear.compensator(0.5j), 1e-6)
    close(design.response(5).outputs, linear.response(5).outputs, 1e-6)


def test_signals_are_absolute(tanks):
    K, times = tanks.controller(), np.linspace(0, 900, 1801)
    assert K.input_labels == ["r_h1", "r_h2", "h1", "h2"]
    close(tanks.compensator.output(0, np.zeros(tanks.compensator.nstates), [0, 0]), [3, 3], 1e-7)
    loop = ct.interconnect([TANKS, K], inputs=["r_h1", "r_h2"], outputs=["h1", "h2"])
    wanted = LEVELS.outputs[:, None] + [2 + 0 * times, np.sin(0.05 * times)]
    run = ct.input_output_response(
        loop,
        times,
        wanted,
        [LEVELS.states, 0],
        solve_ivp_method="LSODA",
        solve_ivp_kwargs={"rtol": 1e-6},
    )
    close(run.outputs[:, -99:], wanted[:, -99:], 1e-4)
    response = tanks.response(times, controller=K)
    close(response.outputs, run.outputs, 1e-4)
    close(response.steady_state, wanted)
    assert "v1 = 3." in str(tanks)


def test_limits_are_absolute(tanks):
    response = tanks.response(700, controller=tanks.controller(limits=(0, 4.2)))
    assert response.inputs.max() == pytest.approx(4.2)
    close(response.outputs[:, -99:], response.steady_state[:, -99:], 1e-5)
    assert response.plot().axes[-1, 0].lines[-1].get_ydata()[0] == 4.2
    with pytest.warns(UserWarning, match="0 to 3, cannot hold"):
        tanks.controller(limits=(0, 3))


def test_a_design_can_be_copied_and_drawn(tanks):
    for each in (copy.deepcopy(tanks), pickle.loads(pickle.dumps(tanks))):
        close(each.response(20).outputs, tanks.response(20).outputs)
    assert [plot().axes.shape for plot in (tanks.plot_amplitudes, tanks.plot_poles)] == [
        (2, 1),
        (1, 1),
    ]
    assert "nonlinear" in tanks._repr_html_()


def test_a_motion_that_is_not_stable_is_refused():
    """At the set point this plant is unstable, which a low gain cannot mend."""
    plant = first_state_of(lambda x, u: u - 4 * np.sin(x) ** 3 - 0.5 * x, 1)
    with pytest.raises(cm.NotStabilizableError, match="not along its steady motion"):
        cm.regulator(plant, 2.2 * STEP, method="low_gain", gain=0.05, **AT_REST)


def test_a_motion_that_is_not_reached_from_rest_is_flagged():
    with pytest.warns(UserWarning, match="does not reach it from rest"):
        design = cm.assign_moment(DUFFING, 2 * tone(2), [0.25, 0], crossover=2.2, **AT_REST)
    assert (design.reached_from_rest, "did NOT reach" in design.stability) == (False, True)


def test_a_target_beyond_the_actuator():
    with pytest.raises(cm.NotAssignableError, match=r"followed only to (4[89]|50)"):
        cm.regulator(first_state_of(lambda x, u: np.tanh(u) - x, 1), 2 * STEP, **AT_REST)


def test_a_missed_bound_holds_a_nonlinear_design():
    plant = first_state_of(lambda x, u: u - x - x**3, 1)
    with pytest.raises(cm.SpecificationError, match="order=0") as caught:
        cm.regulator(plant, 0.5 * STEP, order=0, **AT_REST)
    assert caught.value.best.reached_from_rest


def test_only_the_harmonics_of_the_steady_control_are_built_in():
    """Van der Pol's oscillator follows a tone under a control of that tone and its third."""
    plant = first_state_of(lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u], 2)
    K = cm.regulator(plant, tone(1.5, amplitude=2), **AT_REST).linear.compensator
    undamped = K.poles()[np.abs(K.poles().real) < 1e-9]
    close(np.sort(undamped.imag), [-4.5, -1.5, 1.5, 4.5])
    assert steady_error(plant, K, lambda t: 2 * np.sin(1.5 * t), 90) < 1e-5


def test_rounded_friction_is_resolved_as_far_as_rtol_asks():
    plant = first_state_of(lambda x, u: [x[1], u - x[0] - x[1] - 0.2 * math.tanh(20 * x[1])], 2)
    design = cm.regulator(plant, tone(1), rtol=0.02, **AT_REST)
    assert steady_error(plant, design.compensator, np.sin, 70) < 0.02
    assert len(str(design.compensator)) < 300


def test_controls_with_no_effect_at_the_operating_point_are_named():
    with pytest.raises(cm.NotAssignableError, match="small controls have no effect"):
        cm.regulator(first_state_of(lambda x, u: u**3 - x, 1), STEP, **AT_REST)
