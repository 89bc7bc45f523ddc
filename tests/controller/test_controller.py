"""The controller to run: its set points, its feedforward and its limits."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache

import control as ct
import numpy as np
import pytest
from oracles import MOTOR, RAMP, STEP, WOOD_BERRY, close, heated_rod, s, tone
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

import control_moment as cm
from control_moment._controller.projection import nearest_in_box

LAGS = 1 / (s + 1) ** 3
LATE = cm.DelayPlant(1 / (s + 1), 8)
FINE = {"rtol": 1e-9, "atol": 1e-11}
any_stable_loop = pytest.mark.usefixtures("brief_tuning")
METERED = cm.Plant(
    ct.ss(
        -1,
        [[1, 2]],
        [[1], [0]],
        [[0, 0], [0, 1]],
        inputs=["valve", "inflow"],
        outputs=["level", "meter"],
    ),
    disturbance_indices=["inflow"],
)


def wired(plant, K):
    """The loop from the references to the outputs and the controls, connected by name alone."""
    plant = ct.ss(plant)
    references = [name for name in K.input_labels if name not in plant.output_labels]
    return ct.interconnect(
        [plant, K], inplist=references, outlist=plant.output_labels + plant.input_labels
    )


def run(plant, K, references, loads=0.0):
    """Outputs and controls of a discrete loop, a sample at a time."""

    def linear_step(xi, inputs):
        return K.A @ xi + K.B @ inputs, K.C @ xi + K.D @ inputs

    # `dynamics` and `output` would each take this step. The tests of the firmware call those.
    step = linear_step if isinstance(K, ct.StateSpace) else K._law.step
    x, xi, log = np.zeros(plant.nstates), np.zeros(K.nstates), []
    for r, load in zip(references, np.broadcast_to(loads, len(references)), strict=True):
        y = plant.C @ x
        xi, u = step(xi, np.append(r, y))
        x = plant.A @ x + plant.B @ (u + load)
        log.append(np.append(y, u))
    return np.split(np.transpose(log), [plant.noutputs])


def without_limits(K):
    """The linear controller that `K` is within its limits."""
    naming = {"inputs": K.input_labels, "outputs": K.output_labels}
    return ct.ss(*K._law.parts.within_limits.matrices, K.dt, **naming)


def settled(times, y, r=1.0):
    return times[np.flatnonzero(abs(y / r - 1) > 0.02)[-1] + 1]


@pytest.fixture(scope="module")
def servo():
    motor = ct.ss(MOTOR).sample(2e-4)
    return motor, cm.regulator(motor, STEP, STEP, settling_time=0.04)


@pytest.fixture(scope="module")
def within_12_volts(servo):
    return servo[1].controller(limits=(-12, 12))


@pytest.fixture(scope="module")
def column():
    """The column and its controller, at a tenth of the shortest delay."""
    K = cm.regulator(WOOD_BERRY, STEP, STEP).controller()
    return ct.ss(WOOD_BERRY.sample(0.1))[:, :2], ct.ss(K).sample(0.1, "tustin")


# Set points


@pytest.mark.parametrize(
    "plant",
    [LAGS, 1 / s, 1 / s**2, 1 / (s - 1), (1 - s) / (s + 1) ** 3, ct.c2d(2 / (s * (s + 2)), 0.05)],
)
def test_a_step_does_not_overshoot_and_the_feedback_is_as_it_was(plant):
    design = cm.regulator(plant, STEP, STEP)
    K = design.controller()
    times = np.arange(1200) * (plant.dt or design.settling_time / 300)
    y = ct.step_response(wired(plant, K), times).outputs[0, 0]
    assert y.max() <= 1.02
    assert y[-1] == pytest.approx(1, abs=1e-3)
    for point in (0.3j, 0.5 + 0.5j):
        close(K(point)[0, 1], -design.compensator(point))


@pytest.mark.parametrize(
    ("plant", "load", "options", "end", "most_control"),
    [
        (LATE, None, {"max_sensitivity": 2.2, "max_noise_gain": 2.5}, 40, 1.5),
        (1 / (s + 1), tone(50.0), {"crossover": 2}, 10, 4),  # without the tone, about 3.2
        ((1 - s) / (s + 1) ** 3, None, {}, 25, np.inf),
    ],
    ids=["ripple past the crossover", "a tone past the crossover", "an inverse response"],
)
def test_a_shaped_step_is_no_worse_than_the_bare_one(plant, load, options, end, most_control):
    design = cm.regulator(plant, STEP, load, **options)
    bare, shaped = (
        design.response(end, input_indices="r[0]", controller=K)
        for K in (None, design.controller())
    )
    assert shaped.outputs.max() <= 1.01
    assert shaped.outputs.min() >= bare.outputs.min() - 0.01
    assert settled(shaped.time, shaped.outputs) <= settled(bare.time, bare.outputs)
    assert abs(shaped.inputs).max() <= min(2.1 * abs(bare.inputs).max(), most_control)


def test_a_settling_time_holds_for_the_step():
    K = cm.regulator(LAGS, STEP, STEP, settling_time=6).controller()
    response = ct.step_response(wired(LAGS, K), np.linspace(0, 30, 3001))
    assert settled(response.time, response.outputs[0, 0]) <= 6


def test_a_step_behind_a_delay_does_not_overshoot():
    design = cm.regulator(cm.DelayPlant(3 / (4 * s + 1), 1.0), STEP, STEP)
    true = 3 / (4 * s + 1) * ct.tf(*ct.pade(1.0, 10))
    K, times = design.controller(), np.linspace(0, 30, 601)
    y = ct.step_response(wired(true, K), times).outputs[0, 0]
    assert y.max() <= 1.02
    ours = design.response(times, input_indices="r[0]", controller=K)
    assert abs(ours.outputs - y)[times > 1.5].max() < 0.01  # Padé smears the corner at the delay


@pytest.mark.parametrize("channel", [0, 1])
def test_a_step_in_one_output_leaves_the_other(column, channel):
    y, _ = run(*column, np.tile(np.eye(2)[channel], (2000, 1)))
    assert 0.99 <= y[channel, -1] <= y[channel].max() <= 1.02
    assert abs(y[1 - channel]).max() <= 0.1


@pytest.mark.parametrize("reference", [RAMP, STEP + tone(1.0), tone(2.0)])
@pytest.mark.parametrize("dt", [0, 0.05])
@any_stable_loop
def test_ramps_and_tones_are_tracked_on_a_changed_plant(reference, dt):
    plant = ct.c2d(1 / (s * (s + 1)), dt) if dt else 1 / (s * (s + 1))
    loop = wired(1.1 * plant, cm.regulator(plant, reference).controller())
    close(cm.moment(loop, reference)[:1], reference.L, 1e-8)


@any_stable_loop
def test_a_design_without_references_runs_its_compensator():
    design = cm.assign_moment(LAGS, tone(1.0), [0.01, 0])
    K = design.controller()
    assert (K.input_labels, K.output_labels) == (["y[0]"], ["u[0]"])
    close(K(0.7j), design.compensator(0.7j))


def test_a_sparse_plant_gets_a_path_too():
    rod = heated_rod(500)
    design = cm.regulator(rod, STEP)
    y = design.response(3 * design.settling_time, controller=design.controller()).outputs
    assert y.max() <= 1.02
    assert y[-1] == pytest.approx(1, abs=0.01)


# Feedforward


def test_a_meter_cuts_the_error_of_a_robust_design():
    load, times = STEP + tone(5.0), np.linspace(0, 8, 1601)

    def peak_error(measured):
        design = cm.assign_moment(
            METERED, load, 0, regulated_indices=["level"], measured_indices=measured, robust=True
        )
        K = design.controller()
        changed = ct.ss(-1.2, [[0.9, 2]], [[1], [0]], METERED.D, inputs=METERED.input_labels)
        changed.update_names(outputs=METERED.output_labels)
        loops = [
            ct.interconnect([G, K], inplist="inflow", outlist=G.output_labels)
            for G in (ct.ss(METERED), changed)
        ]
        close(cm.moment(loops[1], load)[:1], np.zeros((1, 3)), 1e-8, size=1)
        return abs(ct.forced_response(loops[0], times, load(times)).outputs[0]).max()

    assert peak_error(["level", "meter"]) <= peak_error(["level"]) / 3


def test_a_meter_helps_at_a_given_settling_time_too():
    paths = ct.tf([[[2], [1]], [[0], [1]]], [[[5, 6, 1], [8, 1]], [[1], [1]]])
    plant, options = (
        cm.Plant(paths, disturbance_indices=[1]),
        {"regulated_indices": [0], "settling_time": 20},
    )
    alone, metered = (
        cm.regulator(plant, STEP, STEP, measured_indices=measured, **options).response(
            60, input_indices=0
        )
        for measured in ([0], [0, 1])
    )
    assert abs(metered.outputs).max() < abs(alone.outputs).max()


# Limits


def test_within_the_limits_the_controller_is_the_linear_one(servo):
    motor, design = servo
    limited = design.controller(limits=(-12, 12), rate_limits=1e6)
    steps = np.full(300, 0.05)
    close(run(motor, limited, steps, 0.1), run(motor, design.controller(), steps, 0.1))


@pytest.mark.parametrize(("angle", "within"), [(1, 0.045), (2 * np.pi, 0.06), (30, 0.12)])
def test_a_saturated_motor_does_not_wind_up(servo, within_12_volts, angle, within):
    motor = servo[0]
    times = np.arange(0, 1.5 * within, motor.dt)
    (y,), (u,) = run(motor, within_12_volts, np.full(len(times), angle))
    assert abs(u).max() <= 12
    assert y.max() < 1.05 * angle
    assert settled(times, y, angle) <= within


def test_the_direction_of_the_controls_is_minded():
    plant = ct.ss(-np.eye(2) / 100, np.eye(2) / 10, [[4, -5], [-3, 4]], 0)
    K = cm.regulator(plant, STEP, settling_time=80).controller(limits=(-1, 1))
    times, r = np.linspace(0, 1000, 1001), np.array([[0.63], [0.79]])

    def change(_, state):
        own, u = K._law.step(state[2:], np.append(r, plant.C @ state[:2]))
        assert abs(u).max() <= 1
        return np.append(plant.A @ state[:2] + plant.B @ u, own)

    x = solve_ivp(change, (0, 1000), np.zeros(2 + K.nstates), "LSODA", times).y[:2]
    assert np.trapezoid(abs(plant.C @ x - r).sum(axis=0), times) <= 80


@pytest.mark.parametrize("kind", ["model", "measurements"])
def test_the_control_leaves_its_limit_once_the_set_point_is_withdrawn(kind):
    plant = ct.ss(LAGS).sample(0.1)
    given = plant if kind == "model" else ct.frd(plant, np.geomspace(1e-3, 30, 300))
    K = cm.regulator(given, STEP, STEP).controller(limits=(-2, 2))
    (y,), (u,) = run(plant, K, np.repeat([20.0, 1.0], [500, 500]))
    assert u[499] == 2
    assert u[502] < 2
    assert y[-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("dt", "asked"), [(0, [4.2, -4.2]), (0.02, [4.2, -4.2]), (0.01, [-9, 30])])
def test_a_set_point_beyond_the_limits_gives_way_to_the_closest(dt, asked):
    A = [[-0.818, -0.999, 0.349], [80.29, -0.579, 0.009], [-2734, 0.056, -2.1]]
    aircraft = ct.ss(A, [[0.147, 0.012], [-194.4, 37.61], [-2716, -1093]], np.eye(2, 3), 0)
    closest = aircraft.dcgain() @ lsq_linear(aircraft.dcgain(), asked, (-8, 8), "bvls").x
    design = cm.regulator(aircraft.sample(dt) if dt else aircraft, STEP)
    response = design.response([0, 12], asked, controller=design.controller(limits=8))
    assert response.outputs[:, -1] == pytest.approx(closest, abs=0.02)


def test_a_compensator_with_a_hidden_mode_takes_limits_without_a_model():
    data = ct.frd(1 / (s + 1), np.geomspace(0.01, 100, 200))
    design = cm.preserve_moment(data, STEP, settling_time=20)
    K = design.controller(limits=1)
    start, times = np.zeros(K.nstates), np.linspace(0, 20, 201)
    assert K.output(0, start, [0.5]) == pytest.approx(0.5 * design.compensator.D[0])
    small = ct.input_output_response(K, times, 1e-3, solve_ivp_kwargs=FINE).outputs
    close(small, ct.forced_response(design.compensator, times, 1e-3).outputs, 1e-4, size=1e-3)


def test_harmonics_do_not_wind_up_without_a_model():
    plant, hum = ct.ss(1 / (s + 1)).sample(0.05), sum(tone(w, amplitude=0.3) for w in (1, 2, 3))
    design = cm.regulator(ct.frd(plant, np.geomspace(1e-2, 60, 400)), disturbance=hum)
    times = np.arange(1800) * 0.05
    loads = np.where(times < 50, 5, 1) * np.sin(times)
    ((y,), (u,)), ((unlimited,), _) = (
        run(plant, design.controller(limits=limits), np.zeros((len(times), 0)), loads)
        for limits in (1.5, None)
    )
    assert abs(u).max() == 1.5
    assert abs(y[times > 80]).max() < abs(unlimited[times > 80]).max()


def test_a_resonant_controller_does_not_wind_up():
    plant = ct.ss(1 / (s + 1)).sample(0.05)
    K = cm.regulator(plant, disturbance=tone(2.0)).controller(limits=1.5)
    times = np.arange(1400) * 0.05
    loads = np.where(times < 50, 5, 1) * np.sin(2 * times)
    (y,), (u,) = run(plant, K, np.zeros((len(times), 0)), loads)
    assert abs(u).max() == 1.5
    assert abs(y[times > 62]).max() < 0.01


@pytest.mark.parametrize("dt", [0, 0.05])
@any_stable_loop
def test_a_non_zero_target_is_reached_through_saturation(dt):
    plant = ct.ss(LAGS).sample(dt) if dt else ct.ss(LAGS)
    design = cm.assign_moment(plant, tone(1.0), 0.2 * cm.moment(plant, tone(1.0)))
    response = design.response(60, plant_state=[9, 9, 9], controller=design.controller(limits=1))
    assert abs(response.inputs).max() == pytest.approx(1)
    assert abs(response.outputs - response.steady_state)[:, -20:].max() < 1e-4


@pytest.mark.parametrize("dt", [0, 0.05])
@any_stable_loop
def test_rate_limits_hold(dt):
    plant = ct.ss(LAGS).sample(dt) if dt else ct.ss(LAGS)
    design = cm.regulator(plant, STEP)
    K = design.controller(limits=(0, 2), rate_limits=(-0.1, 0.2))
    response = design.response(np.arange(1200) * 0.05, controller=K)
    rates = np.diff(response.inputs) / 0.05
    assert rates.max() == pytest.approx(0.2, rel=1e-3)
    assert rates.min() >= -0.1001
    assert response.outputs.max() < 1.05
    assert response.outputs[-1] == pytest.approx(1, abs=1e-3)


@cache
def drive(friction):
    plant = ct.ss(1 / (s * (s + friction))).sample(0.05)
    return plant, cm.regulator(plant, STEP, STEP)


@pytest.mark.parametrize(
    ("friction", "options", "r", "fastest"),
    [
        (0, {"limits": 1}, 100, 2 * 100**0.5),
        (0, {"rate_limits": 0.3}, 100, (32 * 100 / 0.3) ** (1 / 3)),
        (1, {"rate_limits": 0.3}, 10, 2 * (10 / 0.3) ** 0.5),
        (1, {"limits": 100, "rate_limits": 0.3}, 10, 2 * (10 / 0.3) ** 0.5),
    ],
)
def test_a_long_move_is_nearly_as_fast_as_bang_bang(friction, options, r, fastest):
    (plant, design), times = drive(friction), np.arange(0, 1.8 * fastest, 0.05)
    (y,), _ = run(plant, design.controller(**options), r + 0 * times)
    assert y.max() < 1.02 * r
    assert settled(times, y, r) < 1.5 * fastest


def test_the_response_under_limits_is_that_of_the_loop(servo, within_12_volts):
    motor, design = servo
    K, times = within_12_volts, np.arange(400) * motor.dt
    response = design.response(times, [0.5, 6.0], controller=K)
    (y,), (u,) = run(motor, K, np.full(400, 6.0), 0.5)
    close(response.outputs, y)
    close(response.inputs, u)
    levels = {line.get_ydata()[0] for line in response.plot().axes[-1, 0].lines}
    assert {-12, 12} <= levels


COUPLED = ct.ss(-np.diag([1.0, 0.5]), np.eye(2), [[4, -5], [-3, 4]], 0)
SWITCHING = {
    "a scheduled recovery": (2 / (s * (0.5 * s + 1)), STEP, {"limits": 1}, [4]),
    "a set point out of reach": (LAGS, STEP, {"limits": (-1, 2)}, [5]),
    "a rate limit": (LAGS, STEP, {"limits": 2, "rate_limits": 0.3}, [1]),
    "peaks that graze the limit": (1 / (s + 1), tone(2.0), {"limits": 3}, [1.345, 0]),
    "two controls": (COUPLED, STEP, {"limits": (-1, [10, 4])}, [0.9, 1.1]),
    "two controls with rate limits": (COUPLED, STEP, {"limits": 10, "rate_limits": 5}, [2, 2]),
}


@pytest.mark.parametrize(("case", "dt"), list(zip(SWITCHING, [0, 0, 0, 0, 0, 0.05], strict=True)))
@any_stable_loop
def test_the_response_across_switches_is_that_of_stepping_the_controller(case, dt):
    plant, reference, options, start = SWITCHING[case]
    plant = ct.ss(plant).sample(dt) if dt else ct.ss(plant)
    design, times = cm.regulator(plant, reference), np.arange(160) * 0.05
    K, n = design.controller(**options), plant.nstates
    response = design.response(times, start, controller=K)
    r = np.atleast_2d(response.steady_state)

    def change(t, state):
        w = state[n + K.nstates :]
        inputs = np.append(design.generator.L @ w, plant.C @ state[:n])
        own, u = K._law.step(state[n : n + K.nstates], inputs)
        return np.concatenate([plant.A @ state[:n] + plant.B @ u, own, design.generator.S @ w])

    if dt:
        y, u = run(plant, K, r.T)
        close(np.atleast_2d(response.inputs), u)
    else:
        state = np.append(np.zeros(n + K.nstates), start)
        fine = solve_ivp(change, times[[0, -1]], state, "LSODA", times, **FINE)
        y = plant.C @ fine.y[:n]
    close(np.atleast_2d(response.outputs), y, 1e-9 if dt else 3e-7)
    linear = design.response(times, start, controller=without_limits(K))
    assert abs(linear.outputs - response.outputs).max() > 1e-4  # so the limits did act


def test_bounded_least_squares_finds_no_nearer_controls():
    rng = np.random.default_rng(0)
    for size in np.repeat([1, 2, 3, 5, 8], 20):
        root = rng.normal(size=(size, size)) * np.geomspace(1, 0.01, size)[:, None]
        wanted, high = 3 * rng.normal(size=size), rng.uniform(0.1, 2, size)
        low = np.where(rng.random(size) < 0.2, -np.inf, -high / 2)
        found = nearest_in_box(wanted, low, high, np.linalg.inv(root.T @ root))[0]
        other = lsq_linear(root, root @ wanted, (low, high), "bvls", tol=1e-14).x
        assert np.all((low <= found) & (found <= high))
        ours, theirs = (np.linalg.norm(root @ (u - wanted)) for u in (found, other))
        assert ours <= theirs + 1e-10


@pytest.mark.parametrize(
    ("plant", "delay", "options"),
    [
        (1 / (2 * s - 1), 0.3, {"limits": 2}),
        (3 / (4 * s + 1), 1.0, {"limits": 0.5}),
        (3 / (4 * s + 1), 1.0, {"rate_limits": 0.3}),
        ((s + 3) / (4 * s + 1), 1.0, {"limits": 0.4}),
    ],
    ids=["a scheduled recovery", "linear pieces alone", "a rate limit", "a direct term"],
)
@any_stable_loop
def test_the_response_under_limits_follows_the_true_delay(plant, delay, options):
    design, (A, B, C, D) = cm.regulator(cm.DelayPlant(plant, delay), STEP), ct.ssdata(plant)
    K, offsets = design.controller(**options), delay * np.linspace(0.05, 0.95, 10)
    state, signals, expected = np.zeros(1 + K.nstates), lambda _: (0.0, 0.0), []
    accuracy = {"rtol": 2e-8, "atol": 1e-9}

    def span(state, before):
        """One delay of the method of steps. `before` gives the last one's output and control."""

        def output(t, state):
            return C.item() * state[0] + (D.item() * before(t)[1] if D.any() else 0)

        def change(t, state):
            own = K._law.step(state[1:], np.array([1, output(t, state)]))[0]
            return np.append(A[0] * state[0] + B[0] * before(t)[1], own)

        fine = solve_ivp(change, (0, delay), state, "LSODA", dense_output=True, **accuracy)

        def signals(t):
            y = output(t, state := fine.sol(t))
            return y, K._law.step(state[1:], np.array([1, y]))[1][0]

        return fine.y[:, -1], lru_cache(signals)

    for _ in range(3):
        state, signals = span(state, signals)
        expected += [signals(t) for t in offsets]
    times = np.add.outer(delay * np.arange(3), offsets).ravel()
    response = design.response(times, controller=K)
    close(np.transpose([response.outputs, response.inputs]), expected, 1e-6)
    # The output is still at rest during the first delay, so the linear controls are known there.
    linear = ct.step_response(without_limits(K)[0, 0], np.linspace(0, delay, 21)).outputs[1::2]
    assert abs(linear - response.inputs[:10]).max() > 0.01  # so the limits did act


@any_stable_loop
def test_a_loop_that_its_limits_cannot_save_is_said_to_run_away():
    for plant in (1 / (s - 1), cm.DelayPlant(1 / (s - 1), 0.2), ct.c2d(1 / (s - 1), 0.1)):
        design = cm.regulator(plant, disturbance=STEP)
        with pytest.raises(cm.AccuracyError, match="runs away"):
            design.response(np.arange(100), [1e290], controller=design.controller(limits=2))


@any_stable_loop
def test_limits_that_are_never_reached_leave_the_exact_response():
    # Without references there is no path, so the compensator's own exact simulation is the judge.
    design = cm.regulator(WOOD_BERRY, disturbance=STEP)
    exact, stepped = (
        design.response(100, controller=K) for K in (None, design.controller(limits=100))
    )
    close(stepped.outputs, exact.outputs, 1e-7)


@pytest.mark.parametrize(("plant", "ends"), [(1 / (2 * s - 1), [100, 2000]), (1 / s**2, [5000])])
@any_stable_loop
def test_a_long_run_behind_a_delay_is_not_lost_to_the_growth_of_the_open_loop(plant, ends):
    design, times = cm.regulator(cm.DelayPlant(plant, 0.3), STEP, STEP), [1.0, 2.0, 4.0]
    for K in (None, design.controller(limits=1000)):
        short = design.response(times, controller=K).outputs
        for end in ends:
            long = design.response([*times, end / 2, end], controller=K).outputs
            close(long, [*short, 1, 1], 1e-6)


@any_stable_loop
def test_threads_can_simulate_at_the_same_time():
    design = cm.regulator(1 / s**2, STEP)  # its scheduled recovery takes the general solver
    K, interval = design.controller(limits=0.5), sys.getswitchinterval()

    def outputs(size):
        return design.response(np.linspace(0, 2, 5), [size], controller=K).outputs

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(outputs, [1.0, -1.4]))
    finally:
        sys.setswitchinterval(interval)
    assert np.array_equal(together, [outputs(1.0), outputs(-1.4)])


@any_stable_loop
def test_limits_that_cannot_hold_the_steady_state_name_the_control():
    plant = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["steam", "reflux"])
    design = cm.regulator(plant, disturbance=tone(2.0, amplitude=3))
    with pytest.warns(UserWarning, match="limits of the control 'reflux'.* -3 to 3") as caught:
        design.controller(limits=(-4, [4, 2]))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="rate_limits of the control 'steam'.* -6 to 6"):
        design.controller(rate_limits=([-5, -7], 7))


@pytest.mark.parametrize(
    "options", [{"limits": (1, -1)}, {"limits": ([-1, -1], 1)}, {"rate_limits": (0, 1)}]
)
def test_limits_that_make_no_sense_are_refused(servo, options):
    with pytest.raises(cm.MomentError, match="limits"):
        servo[1].controller(**options)


def test_a_pickled_design_gives_the_same_controller(servo):
    motor, design = servo
    both = [d.controller(limits=12) for d in (design, pickle.loads(pickle.dumps(design)))]
    close(*(run(motor, K, np.full(100, 6.0)) for K in both))


# Taking it away


@any_stable_loop
def test_the_running_law_is_plain_data_that_a_step_only_reads():
    plant, high = COUPLED.sample(0.05), np.array([10.0, 4.0])
    K = cm.regulator(plant, STEP).controller(limits=(-1, high), rate_limits=5)
    references = np.repeat([[30.0, 0.0], [0.5, 0.5]], 40, axis=0)
    before = run(plant, K, references)

    def freeze(table):
        if is_dataclass(table):
            assert table.__dataclass_params__.frozen
            for field in fields(table):
                freeze(getattr(table, field.name) if field.compare else None)  # not a cache
        elif isinstance(table, np.ndarray):
            assert table.dtype in (float, bool)
            table.flags.writeable = False
        else:
            assert table is None or isinstance(table, int | float)

    assert K._law.governor
    assert K._law.schedule
    freeze(K._law)
    high[:] = 0  # the law has its own copy
    assert np.array_equal(run(plant, K, references), before)
