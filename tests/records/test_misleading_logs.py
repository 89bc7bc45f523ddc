"""Logs as plants really give them: each is fitted rightly, or its flaw is named."""

import control as ct
import numpy as np
import pytest
import scipy.signal
import spoiled_logs
from oracles import STEP, s

import control_moment as cm

TIMES = np.arange(300) * 4.0
POWER = np.where(TIMES < 120, 30.0, 45.0)
POINTS = 1j * np.array([0.002, 0.01, 0.03])
OVEN = 2 * np.exp(-20 * POINTS) / ((150 * POINTS + 1) * (30 * POINTS + 1))


def noise(size, count=300, seed=0):
    return size * np.random.default_rng(seed).standard_normal(count)


def lags(times, u, before, gain=2, first=150, second=30, delay=20):
    """By default the oven, from rest under the input `before`."""
    age = (times[:, None] - times - delay).clip(0)
    left = (first * np.exp(-age / first) - second * np.exp(-age / second)) / (first - second)
    return gain * (1 - left) @ np.diff(u, prepend=before)


HEAT = 80 + lags(TIMES, POWER, 30) + noise(0.15)


def words_of(plant):
    return " ".join(str(plant).split())


def test_a_modulated_input_rests_at_its_mean():
    times = np.arange(-300, 300) * 4.0
    power = 100.0 * (times % 40 < np.where(times < 120, 12, 20))
    plant = cm.fit_plant(TIMES, 20 + lags(times, power, 0)[300:] + noise(0.2), power[300:])
    np.testing.assert_allclose(plant(POINTS), OVEN, 0.04)


def test_dropped_rows_are_gaps_and_make_the_delay_no_shorter():
    is_kept = (TIMES < 100) | (TIMES > 150)
    plant = cm.fit_plant(TIMES[is_kept], HEAT[is_kept], POWER[is_kept])
    assert plant.delay.item() == pytest.approx(40, abs=3)
    assert "moves unseen in the gap at row 24" in words_of(plant)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ((TIMES, HEAT, np.where(TIMES < 156, 30, 45)), r"before the input does, in rows 3\d to 39"),
        ((TIMES, HEAT.clip(max=88), POWER), r"seems to end at 88.* rows 5\d to 299"),
        ((TIMES + 3600 * (TIMES >= 300), HEAT, POWER), "clock jumps by 3600 at row 75"),
        ((TIMES, HEAT + noise(10, seed=1), POWER), r"explains only \d\d % .* rows"),
    ],
    ids=["late input", "end of the sensor", "jump of the clock", "explains little"],
)
def test_a_flaw_is_named_with_its_rows(record, words):
    with pytest.warns(UserWarning, match=words):
        cm.fit_plant(*record)


@pytest.mark.usefixtures("brief_tuning")
def test_a_design_repeats_the_doubt_of_its_fit():
    with pytest.warns(UserWarning, match="clock jumps"):
        plant = cm.fit_plant(TIMES + 3600 * (TIMES >= 300), HEAT, POWER)
    np.testing.assert_allclose(plant(POINTS), OVEN, 0.04)
    with pytest.warns(UserWarning, match=r"sys is a fit that is in doubt.*clock jumps") as caught:
        cm.regulator(plant.sample(8), STEP, method="low_gain")
    assert caught[0].filename == __file__


def test_a_frozen_reading_and_an_error_code_are_left_out():
    heat = HEAT.copy()
    heat[50:80], heat[200:210] = heat[50], -9999
    plant = cm.fit_plant(TIMES, heat, POWER)
    np.testing.assert_allclose(plant(POINTS), OVEN, 0.06)
    assert "frozen in rows 50 to 79" in words_of(plant)


def test_a_heater_that_is_on_in_the_first_row():
    times = np.arange(300.0)
    power = 1.0 * (times < 15)
    plant = cm.fit_plant(times, 50 + lags(times, power, 0, 500, 600, 20, 5) + noise(0.08), power)
    assert plant.sys.dcgain() == pytest.approx(500, rel=0.04)
    assert (plant.control_offset, plant.output_offset) == (0, pytest.approx(50, abs=0.2))
    assert "give inputs_before" in words_of(plant)


def test_an_input_that_never_changes_needs_its_level_before():
    record = TIMES[30:], HEAT[30:], POWER[30:]
    with pytest.raises(cm.MomentError, match=r"never moves.*inputs_before"):
        cm.fit_plant(*record)
    plant = cm.fit_plant(*record, inputs_before=30)
    np.testing.assert_allclose(plant(POINTS), OVEN, 0.04)
    assert plant.control_offset == 30
    assert cm.fit_plant(*record, inputs_before=[30], order=1).sys.nstates == 1


def test_a_quick_rise_on_a_slow_sensor_is_no_row_of_outliers():
    times = np.arange(400) / 200
    readings = 48 * (10 * times[::4] - 0.7).clip(0, 1)
    readings += np.cumsum(noise(0.05, 100) * (times[::4] > 0.17))
    plant = cm.fit_plant(times, readings.repeat(4), 6.0 * (times > 0))
    assert plant.sys.dcgain() == pytest.approx(8, rel=0.02)
    assert -np.angle(plant(1j)) == pytest.approx(0.12, abs=0.015)
    assert plant.sys.nstates <= 4


def test_a_cycling_load_does_not_turn_the_gains():
    times = np.arange(0.0, 600, 3)
    first = np.select([times < 10, times < 200, times < 400], [0, 100, 5], 70)
    second = np.select([times < 100, times < 300, times < 500], [0, 50, 80], 10)
    heat = lags(times, first, 0, 0.3, 250, 200, 0) + lags(times, second, 0, 0.2, 130, 40, 0)
    heat += 0.6 * np.sin(2 * np.pi * times / 300) + noise(0.1, 200)
    assert np.all(cm.fit_plant(times, heat, [first, second], order=2).sys.dcgain() > 0.1)


def test_a_tone_that_comes_with_the_motion_is_no_resonance():
    times = np.arange(200) / 50
    speed = -700 * np.expm1(-5 * (times - 0.5).clip(0)) + 20 * np.sin(120 * times) * (times > 0.5)
    plant = cm.fit_plant(times, speed + noise(1, 200), 200.0 * (times >= 0.5))
    np.testing.assert_allclose(plant.sys.poles(), [-5], 0.02)
    assert "amplitude 20 and period 0.0524" in words_of(plant)


def test_several_records_each_move_one_input():
    short, rest = TIMES[:150], np.full(150, 7.0)
    valve = np.where(short < 60, 7.0, 9.0)
    cooled = 75 + lags(short, valve, 7, -4, 80, 1, 8) + noise(0.1, 150)
    inputs = [{"power": POWER, "valve": np.full(300, 7)}, {"valve": valve, "power": 4 * rest}]
    plant = cm.fit_plant([TIMES, short + 1e4], [HEAT, cooled], inputs, order=2)
    np.testing.assert_allclose(plant(POINTS)[0, 0], OVEN, 0.04)
    assert plant.sys.dcgain()[0, 1] == pytest.approx(-4, rel=0.02)
    np.testing.assert_array_equal(plant.control_offset, [30, 7])


def test_the_traces_of_a_step_response_are_records():
    G = ct.ss(np.diag([-1, -0.5]), np.eye(2), [[2, -1]], 0)
    plant = cm.fit_plant(ct.step_response(G, np.linspace(0, 10, 50)))
    np.testing.assert_allclose(plant(1j), G(1j), 1e-3)


@pytest.mark.parametrize(
    ("record", "options", "words"),
    [
        ((TIMES, HEAT, HEAT), {}, "are the same column"),
        ((TIMES, HEAT, np.where(TIMES == 400, -9999, POWER)), {}, "has -9999 in row 100"),
        ((TIMES, HEAT, POWER), {"order": 0}, "order is 0"),
        ((TIMES, HEAT, POWER), {"order": 1.5}, "order must be a whole number"),
        ((TIMES, HEAT, POWER), {"inputs_before": [1, 2]}, r"inputs_before has shape \(2,\)"),
        ((TIMES, HEAT, POWER), {"inputs_before": np.nan}, "inputs_before contains NaN"),
        ((TIMES, HEAT, POWER), {"inputs_before": {"fan": 0}}, r"names \['fan'\]"),
        ((TIMES, HEAT, POWER), {"references": POWER[1:]}, "references has shape"),
        (([TIMES, TIMES], HEAT, POWER), {}, "2 records, so outputs must be a list of 2"),
        (([TIMES, TIMES], [HEAT, HEAT[1:]], [POWER] * 2), {}, "in record 1, outputs has shape"),
    ],
)
def test_an_argument_at_fault_is_named(record, options, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.fit_plant(*record, **options)


def run(G, period, count, law, friction=0.0, sensor=0.0, is_speed=False):
    """``u = law(k, reading)``, one sample late. Friction opposes the last motion of the output."""
    plant, errors = ct.c2d(ct.ss(G), period), noise(sensor, count, 2)
    x, y, u = np.zeros(plant.nstates), np.zeros(count), np.zeros(count)
    for k in range(1, count):
        y[k] = plant.C[0] @ x
        u[k] = law(k, y[k] + errors[k])
        drag = friction * np.sign(y[k] if is_speed else y[k] - y[k - 1])
        x = plant.A @ x + plant.B[:, 0] * (u[k - 1] - drag)
    return period * np.arange(count), y + errors, u


def test_friction_hides_no_resonance():
    G = 1 / (5 * s**2 + 10 * s) + 0.1 / (s**2 + 45 * s + 1131**2)
    force = noise(40, 1000)
    record = run(G, 2e-4, 1000, lambda k, _: force[k], 4, 2e-8)
    with pytest.warns(UserWarning, match=r"misses the record's frequency response at"):
        cm.fit_plant(*record, order=2)
    plant = cm.fit_plant(*record, order=4)
    x = 1j * np.array([100, 1131, 2000])
    np.testing.assert_allclose(plant(x), G(x) * np.exp(-2e-4 * x), 0.2)  # without the mode, 0.98
    assert plant.friction == pytest.approx(4, rel=0.2)
    assert plant.sample(1e-3).friction == plant.friction


def test_the_friction_of_a_motor_whose_speed_is_logged_in_reverse():
    volts = np.repeat([0, 3, 6, -4, -2, 5], 50)
    times, speed, u = run(8 / (s + 1), 0.1, 300, lambda k, _: volts[k], 0.8, 0.1, is_speed=True)
    plant = cm.fit_plant(times, -speed, u, order=1)
    assert plant.sys.dcgain() == pytest.approx(-8, rel=0.03)
    assert plant.friction == pytest.approx(0.8, rel=0.1)


SET_POINT = np.repeat([0.0, 5, 5, 0, -3, 0], 70)
PROCESS = 1.8 / ((90 * s + 1) * (20 * s + 1))


def in_automatic(G, kp, ki, r, period=4.0, limit=np.inf):
    """Under a PI, against a load that wanders."""
    load, total = scipy.signal.lfilter([1], [1, -0.99], noise(0.02, len(r), 3)), [0.0]

    def law(k, reading):
        total[0] += period * (error := r[k] - reading - load[k])
        return np.clip(kp * error + ki * total[0], -limit, limit)

    times, y, u = run(G, period, len(r), law, sensor=0.03)
    return times, 50 + y + load * (times > 0), 30 + u


@pytest.mark.parametrize(("ki", "size"), [(0, 0), (0.01, 0), (0.01, 1)])
def test_a_closed_loop_is_refused_without_its_references(ki, size):
    with pytest.raises(cm.MomentError, match=r"from a closed loop.*references"):
        cm.fit_plant(*in_automatic(PROCESS, 1, ki, size * SET_POINT))


def test_a_logger_that_rounds_the_reading_does_not_hide_the_loop():
    times, y, u = in_automatic(PROCESS, 1, 0, 0 * SET_POINT)
    with pytest.warns(UserWarning, match="mirrors its input"):
        cm.fit_plant(times, np.round(y * 8) / 8, u, order=1)


@pytest.mark.parametrize("size", [0, 0.002])
def test_a_set_point_must_move_and_the_error_says_how(size):
    record = in_automatic(PROCESS, 1, 0.01, size * SET_POINT)
    with pytest.raises(cm.MomentError, match=r"Step the set point by \d.*hold each level for \d"):
        cm.fit_plant(*record, references=size * SET_POINT)


@pytest.mark.parametrize(
    ("G", "kp", "ki", "limit"),
    [
        (PROCESS, 1, 0.01, 4),
        (0.02 / (s * (15 * s + 1)), 1, 0.003, np.inf),
        (1 / ((100 * s - 1) * (8 * s + 1)), 3, 0.01, np.inf),
    ],
    ids=["saturated", "integrating", "unstable"],
)
def test_a_plant_is_fitted_in_its_loop(G, kp, ki, limit):
    plant = cm.fit_plant(
        *in_automatic(G, kp, ki, SET_POINT, limit=limit), references=SET_POINT, order=2
    )
    x = 1j * np.array([0.01, 0.03, 0.06])
    np.testing.assert_allclose(plant(x), G(x) * np.exp(-4 * x), 0.1)
    assert np.sum(plant.sys.poles().real > 0) == np.sum(G.poles().real > 0)
    assert not plant.friction.any()


def test_a_servo_that_follows_a_path():
    G, path, last = 0.2 / (s * (0.5 * s + 1)), np.sin(np.arange(500) / 25) ** 3, [0.0]

    def law(k, reading):
        change, last[0] = path[k] - reading - last[0], path[k] - reading
        return 60 * last[0] + 250 * change

    record = run(G, 0.04, 500, law, 1.5, 1e-4)
    with pytest.raises(cm.MomentError, match="from a closed loop"):
        cm.fit_plant(*record)
    plant = cm.fit_plant(*record, references=path, order=2)
    np.testing.assert_allclose(plant(3j), G(3j) * np.exp(-0.12j), 0.1)
    assert plant.friction == pytest.approx(1.5, rel=0.15)


def test_two_loops_at_once():
    G = ct.ss(np.diag([-0.1, -0.2]), [[0.2, 0.06], [-0.1, 0.3]], np.eye(2), 0)
    plant, r = ct.c2d(G, 1), np.array([SET_POINT[::2], np.roll(SET_POINT[::2], 20)])
    errors, x, total, y, u = noise(0.03, (2, 210)), np.zeros(2), np.zeros(2), 0 * r, 0 * r
    for k in range(210):
        y[:, k] = x + errors[:, k]
        total += r[:, k] - y[:, k]
        u[:, k] = r[:, k] - y[:, k] + 0.1 * total
        x = plant.A @ x + plant.B @ u[:, k]
    fitted = cm.fit_plant(np.arange(210), y, u, references=r, order=1)
    np.testing.assert_allclose(fitted(0.2j), G(0.2j), 0.05)


def test_a_real_kiln(plants):
    data = np.load(plants / "records/kiln_1.npz")
    plant = cm.fit_plant(data["t"], data["y"], data["u"])
    assert plant.sys.dcgain() == pytest.approx(749, rel=0.1)
    assert (plant.control_offset, plant.friction) == (0, 0)


def test_a_sensor_that_is_at_its_end_in_most_rows_is_named():
    with pytest.warns(match="seems to end at 100"):
        cm.fit_plant(TIMES, HEAT.clip(max=100), POWER)


def test_noise_is_no_sharp_resonance():
    times = np.arange(0.0, 1200, 2)
    heat = 20 + lags(times, np.full(600, 50.0), 0) + noise(0.3, 600)
    assert cm.fit_plant(times, heat, np.full(600, 50.0), inputs_before=0).sys.nstates == 2


def test_a_guess_of_the_earlier_input_that_is_far_fetched_is_named(plants):
    """A modulated input that is logged late, so that the output sets out before its duty moves."""
    rng, batch = np.random.default_rng([11, 128]), list(spoiled_logs.processes(plants))
    flaws, record, _ = spoiled_logs.spoiled(batch[rng.integers(len(batch))][1], rng)
    assert flaws == ["pwm", "late_input", "dropped_rows"]
    with pytest.warns(match="far from all that was logged"):
        cm.fit_plant(*record)
