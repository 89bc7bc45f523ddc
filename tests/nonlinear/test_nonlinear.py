"""Designs for nonlinear plants, judged by simulations that use the compensator as a black box."""

import copy
import math
import pickle
import re
from functools import partial

import control as ct
import nonlinear
import numpy as np
import pytest
from nonlinear import DUFFING, PENDULUM, TASKS, first_state_of
from oracles import STEP, close, s, tone
from scipy.integrate import solve_ivp

import control_moment as cm

AT_REST = {"operating_point": (0, 0)}
# The solver's own error adds to the one that it finds, and this keeps it well below 1e-5.
steady_error = partial(nonlinear.steady_error, method="LSODA", rtol=1e-8)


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
    return cm.regulator(PENDULUM, tone(2, amplitude=1.5), robust=False, decay_rate=0.8, **AT_REST)


@pytest.fixture(scope="module")
def tanks():
    references = cm.SignalGenerator.stack(2 * STEP, tone(0.05))
    return cm.regulator(TANKS, references, robust=False, operating_point=LEVELS)


@pytest.mark.parametrize(("name", "end"), [("ball and beam", 130), ("Duffing", 35)])
def test_the_steady_error_from_rest(name, end):
    plant, design, wanted, load = TASKS[name]
    found = design(plant, **AT_REST)
    assert found.reached_from_rest
    assert steady_error(plant, found.compensator, wanted, end, load) < 1e-5


def test_the_nonlinear_terms_hold_for_smaller_signals_and_other_phases(swing):
    def wanted(t):
        return 1.1 * np.cos(2 * t)

    assert steady_error(PENDULUM, swing.compensator, wanted, 26) < 1e-5
    assert steady_error(PENDULUM, swing.linear.compensator, wanted, 22, rtol=1e-5) > 1e-3
    a, b = 0.9, 1.2  # θ = a and θ' = 2 b
    close(swing.M_c([a, b]), [-4 * a + math.sin(a) + 0.2 * b], 1e-6)


def test_the_multipliers_are_those_of_the_simulated_loop(swing):
    """The loop and its six neighbours are simulated side by side, so they share the steps."""

    def rates(t, states):
        signal = [1.5 * math.sin(2 * t)]
        return np.ravel([swing.closed_loop.dynamics(t, x, signal) for x in states.reshape(7, 6)])

    starts = [0, 3, 0, 1.5, 0, 0] + 1e-5 * np.eye(7, 6, -1)
    run = solve_ivp(rates, (0, np.pi), starts.ravel(), "DOP853", rtol=1e-7, atol=1e-8)
    end, *beside = run.y[:, -1].reshape(7, 6)
    close(end, starts[0], 1e-6)
    monodromy = (beside - end) / 1e-5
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
    problem = DUFFING, tone(2), lambda w: w[0] / 4 + w[0] * w[1] / 10
    design = cm.assign_moment(*problem, **AT_REST)

    def wanted(t):
        return np.sin(2 * t) / 4 + np.sin(4 * t) / 20

    assert steady_error(DUFFING, design.compensator, wanted, 60, lambda t: math.sin(2 * t)) < 1e-5
    with pytest.raises(cm.MomentError, match="A function gives absolute outputs"):
        cm.assign_moment(DUFFING, tone(2), lambda w: 1 + w[0], **AT_REST)
    with pytest.raises(TypeError, match="function only for a nonlinear plant"):
        cm.assign_moment(1 / (s + 1), tone(2), lambda w: w[0])


def test_an_unstable_motion_is_kept_and_stabilised():
    plant = first_state_of(lambda x, u: x + u - 0.1 * x**3, 1)
    response = cm.preserve_moment(plant, tone(2), decay_rate=2, **AT_REST).response([8, 8.5, 9])
    close(
        response.outputs,
        cm.moment(plant, tone(2), **AT_REST)(tone(2).states(response.time))[0],
        1e-5,
    )
    assert np.abs(response.inputs).max() < 1e-5


def test_tones_with_no_common_period_in_discrete_time():
    plant = first_state_of(lambda x, u: x + 0.1 * (u - np.sin(x)), 1, dt=0.1)
    reference = 0.4 * tone(1) + 0.3 * tone(3**0.5)
    design, times = cm.regulator(plant, reference, robust=False, **AT_REST), np.arange(600) * 0.1
    errors = ct.input_output_response(design.closed_loop, times, reference(times)).outputs
    assert (np.abs(errors[-50:]).max() < 1e-6, design.multipliers) == (True, None)
    close(reference(times)[0] - design.response(times).outputs, errors, 1e-9)


@pytest.mark.parametrize("options", [{"robust": False}, {"order": 3, "max_sensitivity": 1.5}])
@pytest.mark.usefixtures("brief_tuning")
def test_a_linear_plant_gets_its_linear_design(options):
    plant = first_state_of(lambda x, u: [x[1], u - 2 * x[0] - 3 * x[1]], 2)
    linear = cm.regulator(ct.ss([[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], 0), tone(1), **options)
    design = cm.regulator(plant, tone(1), **options, **AT_REST)
    close(ct.linearize(design.compensator, 0, 0)(0.5j), linear.compensator(0.5j), 1e-6)
    times = np.arange(4.0)
    close(design.response(times).outputs, linear.response(times).outputs, 1e-6)


def test_signals_are_absolute(tanks):
    K, times = tanks.controller(), np.linspace(0, 12, 13)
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
    response = tanks.response(times, controller=K)
    close(response.outputs, run.outputs, 1e-4)
    close(response.steady_state, wanted)
    assert "v1 = 3." in str(tanks)


def test_limits_are_absolute(tanks):
    response = tanks.response(
        np.linspace(0, 700, 141), controller=tanks.controller(limits=(0, 4.2))
    )
    assert response.inputs.max() == pytest.approx(4.2)
    close(response.outputs[:, -14:], response.steady_state[:, -14:], 1e-5)
    assert response.plot().axes[-1, 0].lines[-1].get_ydata()[0] == 4.2
    with pytest.warns(UserWarning, match="0 to 3, cannot hold"):
        tanks.controller(limits=(0, 3))


def test_a_design_can_be_copied_and_drawn(tanks):
    for each in (copy.deepcopy(tanks), pickle.loads(pickle.dumps(tanks))):
        close(each.response([1, 2]).outputs, tanks.response([1, 2]).outputs)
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


@pytest.mark.parametrize(
    ("rates", "states", "size", "crossover", "direction"),
    [
        (lambda x, u: u - 4 * np.sin(x) ** 3 - 0.5 * x, 1, 2.2, 0.5, 1),  # an unstable set point
        (lambda x, u: [x[1] - x[0], x[2] - x[1], u + u**3 - x[2]], 3, 2, 0.6, -1),  # a rising gain
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_an_unstable_motion_is_told_the_speed_that_mends_it(
    rates, states, size, crossover, direction
):
    problem = first_state_of(rates, states), size * STEP
    with pytest.raises(cm.NotStabilizableError, match="Leave out crossover:") as caught:
        cm.regulator(*problem, crossover=crossover, **AT_REST)
    named = float(re.search(r"a crossover of (\S+)", str(caught.value))[1])
    design = cm.regulator(*problem, **AT_REST)
    assert design.margins.crossover == pytest.approx(named, rel=0.01)
    assert (np.sign(named - crossover), design.reached_from_rest) == (direction, True)


@pytest.mark.usefixtures("brief_tuning")
def test_no_speed_is_advised_where_none_helps():
    problem = first_state_of(lambda x, u: u - x + x**2, 1), 2 * STEP
    with pytest.raises(cm.NotStabilizableError, match=r"in vain.*robust=True") as caught:
        cm.regulator(*problem, robust=False, **AT_REST)
    assert not re.search("crossover|decay_rate", str(caught.value))
    assert cm.regulator(*problem, **AT_REST).reached_from_rest


@pytest.mark.usefixtures("brief_tuning")
def test_a_missed_bound_is_not_blamed_on_a_decay_rate_of_the_search():
    """The default loop is sluggish at this set point, so the search goes on to impose a rate."""
    plant = first_state_of(lambda x, u: u - x + x**2, 1)
    with pytest.raises(cm.SpecificationError, match="order=0") as caught:
        cm.regulator(plant, 2 * STEP, order=0, **AT_REST)
    assert "decay_rate" not in str(caught.value)


def test_a_motion_that_is_not_reached_from_rest_is_flagged():
    """The load drives the plant past x = 1, from where it escapes, before a low gain can act."""
    plant = first_state_of(lambda x, u: u - x + x**2, 1)
    with pytest.warns(UserWarning, match="does not reach it from rest"):
        design = cm.regulator(plant, None, STEP, method="low_gain", gain=0.05, **AT_REST)
    assert (design.reached_from_rest, "did NOT reach" in design.stability) == (False, True)


@pytest.mark.usefixtures("brief_tuning")
def test_a_target_beyond_the_actuator():
    with pytest.raises(cm.NotAssignableError, match=r"followed only to (4[89]|50)"):
        cm.regulator(first_state_of(lambda x, u: np.tanh(u) - x, 1), 2 * STEP, **AT_REST)


@pytest.mark.usefixtures("brief_tuning")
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
    assert steady_error(plant, K, lambda t: 2 * np.sin(1.5 * t), 70) < 1e-5


def test_rounded_friction_is_resolved_as_far_as_rtol_asks():
    plant = first_state_of(lambda x, u: [x[1], u - x[0] - x[1] - 0.2 * math.tanh(20 * x[1])], 2)
    design = cm.regulator(plant, tone(1), rtol=0.02, **AT_REST)
    assert steady_error(plant, design.compensator, np.sin, 40, rtol=1e-4) < 0.02
    assert len(str(design.compensator)) < 300


def test_controls_with_no_effect_at_the_operating_point_are_named():
    with pytest.raises(cm.NotAssignableError, match="small controls have no effect"):
        cm.regulator(first_state_of(lambda x, u: u**3 - x, 1), STEP, **AT_REST)


@pytest.mark.parametrize("speed", [0.01, 1])
def test_a_reference_and_a_load_that_cancel_in_any_unit_of_time(speed):
    plant = ct.nlsys(
        lambda t, x, u, params: speed * ([-2, -0.5] * x + u + 0.1 * u**2),
        lambda t, x, u, params: [1.8 * x[0] + 0.1 * u[0], 0.25 * x[1]],
        states=2,
        inputs=1,
        outputs=2,
    )
    options = {"regulated_indices": [0], "crossover": 0.5 * speed}
    design = cm.regulator(plant, 0.2 * STEP, 0.2 * STEP, **options, **AT_REST)
    close(design.response([0, 300 / speed]).outputs[-1], 0.2, 1e-6)


@pytest.mark.parametrize("slope", [None, STEP])
def test_an_input_that_nothing_drives_is_held(slope):
    def drive(t, v, u, params):
        return {3.0: 2.0, 4.0: 1.5}[u[1]] * u[0] - 0.1 * v**2 - u[2]

    car = ct.nlsys(drive, None, states=1, inputs=["throttle", "gear", "slope"], outputs=1)
    roles = {"control_indices": ["throttle"], "disturbance_indices": slope and ["slope"]}
    design = cm.regulator(car, STEP, slope, operating_point=(3, [0.6, 4, 0]), **roles)
    close(design.response([0, 100]).inputs[-1], (1.6 + bool(slope)) / 1.5, 1e-6)


@pytest.mark.parametrize("direct", [0, 0.1])
@pytest.mark.usefixtures("brief_tuning")
def test_the_direct_term_of_a_given_controller_acts(direct):
    def y(x, u):
        return x + direct * u

    def rates(t, state):
        x, integral = state
        u = (2 * integral + 5 * (0.5 - x)) / (1 + 5 * direct)
        return [u - x - x**3, 0.5 - y(x, u)]

    plant = ct.nlsys(
        lambda t, x, u, params: u - x - x**3,
        lambda t, x, u, params: y(x, u),
        states=1,
        inputs=1,
        outputs=1,
    )
    design = cm.regulator(plant, 0.5 * STEP, **AT_REST)
    response = design.response([0, 0.5], controller=ct.ss(0, [[1, -1]], 2, [[5, -5]]))
    end = solve_ivp(rates, (0, 0.5), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    close(response.outputs[-1], 0.5 - rates(0, end)[1], 1e-7)


def test_params_reach_the_plant():
    plant = ct.nlsys(
        lambda t, x, u, params: params["gain"] * u - x - x**3,
        lambda t, x, u, params: params["sensor"] * x,
        params={"gain": 1, "sensor": 1},
        states=1,
        inputs=1,
        outputs=1,
    )
    design, times = cm.regulator(plant, 0.5 * STEP, **AT_REST), np.linspace(0, 25, 6)
    close(design.plant.dynamics(0, [0], [1, 0], {"gain": 3}), [3])
    for loop in (design.closed_loop, design.closed_loop.copy()):
        run = ct.input_output_response(loop, times, 0.5, params={"sensor": 2})
        close(run.states[0, -1], 0.25, 1e-2)
        close(ct.input_output_response(loop, times, 0.5, params={"gain": 0}).outputs[-1], 0.5)


def test_a_limited_controller_keeps_new_names(tanks):
    linear = cm.regulator(1 / (s + 1), STEP)
    for K in (tanks.controller(limits=(0, 5)), linear.controller(limits=2)):
        names = [f"in{index}" for index in range(K.ninputs)]
        K.update_names(
            name="K", inputs=names, outputs=names[: K.noutputs], states=K.nstates, state_prefix="z"
        )
        for twin in (K.copy("K"), copy.copy(K), pickle.loads(pickle.dumps(K))):
            assert (twin.name, twin.input_labels, twin.state_labels[0]) == ("K", names, "z[0]")
            assert twin.output_labels == K.output_labels


@pytest.mark.usefixtures("brief_tuning")
def test_a_design_owns_an_interconnected_plant():
    lag = ct.ss(-5, 5, 1, 0, inputs="u", outputs="v")
    body = ct.nlsys(
        lambda t, x, v, params: v - x - params["k"] * x**3,
        None,
        params={"k": 1},
        states=1,
        inputs="v",
        outputs="y",
    )
    inner = ct.interconnect([lag, body], inputs="u", outputs="y")
    plant = ct.interconnect([inner], connections=False, inplist=[(0, 0)], outlist=[(0, 0)])
    design = cm.regulator(plant, 0.5 * STEP, **AT_REST)
    before = design.response([1, 3]).outputs
    lag.B[0, 0], plant.params["k"] = 1, 9
    close(design.response([1, 3]).outputs, before, 1e-12)
