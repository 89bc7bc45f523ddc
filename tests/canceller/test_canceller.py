"""`cancel_tones`, judged by plain linear loops and by its exported C in a loop of our own."""

import copy
import pickle
import shutil
import subprocess
from functools import cache

import control as ct
import numpy as np
import pytest
from canceller import jobs, plants, sample
from canceller.plants import HZ, s
from canceller.rig import Rig, respond, rms, tone

import control_moment as cm

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
FAN, MOUNT, (MOTOR, PI) = plants.fan(), plants.mount(), plants.motor()
SPEEDS, LAG = (20 * HZ, 60 * HZ), ct.ss(1 / (s + 1)).sample(0.05)


@cache
def design(name):
    return {
        "fan": lambda: cm.cancel_tones(FAN, SPEEDS, orders=[1, 2], max_sensitivity=2),
        "mount": lambda: cm.cancel_tones(MOUNT, jobs.MOUNT_BAND, count=3, max_sensitivity=2),
        "motor": lambda: cm.cancel_tones(MOTOR, (100, 300), orders=[1, 3], compensator=PI),
    }[name]()


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("canceller")
    return cache(lambda name: Rig(design(name).controller(), folder))


def fan_tones(speed):
    return tone(speed, FAN.dt) + 0.5 * tone(2 * speed, FAN.dt, 1.0)


def sensitivity(G, K):
    return ct.feedback(1, G * K, sign=1)


@pytest.mark.parametrize("hertz", [20, 23.456, 45, 47.5, 60])
def test_the_frozen_loop_is_stable_within_the_bounds_and_exact_on_a_changed_plant(hertz):
    K, margins = design("fan").frozen(hertz * HZ), design("fan").margins
    S, T = jobs.peaks(FAN, K)
    assert max(S, T) <= 2 and 1.01 * margins.sensitivity >= S
    for G in (FAN, 1.2 * plants.fan(1.01)):
        assert np.abs(sensitivity(G, K).poles()).max() < 1
        assert np.abs(respond(sensitivity(G, K), hertz * HZ * FAN.dt * np.r_[1, 2])).max() < 1e-9


def test_a_settling_time_is_met_by_the_gentlest_design():
    canceller, t = (
        cm.cancel_tones(LAG, (4, 8), orders=[1], settling_time=30),
        np.arange(0, 60, 0.05),
    )
    for omega in (4, 5.5, 8):
        S = sensitivity(LAG, canceller.frozen(omega))
        y = np.abs(ct.forced_response(S, t, np.cos(omega * t)).outputs)
        assert 24 < t[y > 0.02 * y.max()][-1] <= canceller.settling_time + 0.5 <= 30.5


@needs_cc
def test_the_fan_runs_up_through_its_resonances(rig):
    speed = np.linspace(*SPEEDS, 40_000)
    assert rms(rig("fan").run(FAN, d := fan_tones(speed), speed)[0][2000:]) < 0.002 * rms(d)


@needs_cc
def test_no_speed_however_wild_makes_the_loop_unstable(rig):
    speed = np.random.default_rng(0).uniform(100, 400, 4000).repeat(10)
    y = rig("fan").run(FAN, fan_tones(speed) * (np.arange(40_000) < 20_000), speed)[0]
    assert np.abs(y).max() < 10 and np.abs(y[-1000:]).max() < 1e-4


@needs_cc
@pytest.mark.parametrize("fault", [np.nan, np.inf, 0, -200, 500, "sensor"])
def test_it_fades_out_and_comes_back_smoothly(rig, fault):
    speed, is_faulty = np.full(9000, 200.0), np.arange(9000) // 3000 == 1
    reading = speed if fault == "sensor" else np.where(is_faulty, fault, speed)
    noise = np.where(is_faulty & (fault == "sensor"), np.nan, 0)
    y, u = rig("fan").run(FAN, fan_tones(speed), reading, noise=noise)
    steps = np.abs(np.diff(u[:, 0]))
    assert np.abs(u[5500:6000]).max() < 1e-4 and np.abs(y[-500:]).max() < 1e-4
    assert steps[3000:].max() < 1.3 * steps[2000:3000].max() and np.abs(y).max() < 1.6


@needs_cc
def test_limits_neither_wind_it_up_nor_make_the_output_worse(tmp_path):
    speed, is_large = np.full(12_000, 200.0), np.arange(12_000) < 8000
    d = fan_tones(speed) * np.where(is_large, 3, 0.5)
    y, u = Rig(design("fan").controller(limits=0.4), tmp_path).run(FAN, d, speed)
    assert np.abs(u).max() == np.float32(0.4)
    assert rms(y[4000:8000]) < 0.85 * rms(d[:8000]) and np.abs(y[10_000:]).max() < 1e-3


@needs_cc
def test_unknown_tones_are_found_and_found_again_after_a_jump(rig):
    random = np.random.default_rng(0)
    for _ in range(4):
        pairs = zip(*jobs.draw_tones(random), strict=True)
        d = sum(tone(np.repeat(pair, 2000), 1e-3, random.uniform(0, HZ)) for pair in pairs)
        y = rig("mount").run(MOUNT, d, noise=0.02 * random.normal(size=4000))[0]
        assert np.abs(y.reshape(2, -1)[:, 1500:]).max() < 0.02 * np.abs(d).max()


@needs_cc
def test_spare_trackers_are_quiet_and_tones_may_cross(rig):
    noise = np.random.default_rng(0).normal(size=16_000)
    assert rms(rig("mount").run(MOUNT, 0 * noise, noise=noise)[1]) < 0.01
    d = sum(tone(HZ * np.linspace(*ends, 16_000), 1e-3) for ends in ([62, 78], [78, 62]))
    for size in (1e-6, 1e6):  # no threshold knows the size of the signals
        y = rig("mount").run(MOUNT, size * d, noise=size * 0.02 * noise)[0]
        assert np.abs(y[1500:]).max() < 0.1 * size


@needs_cc
def test_a_compensator_tracks_as_before_and_does_not_wind_up(rig, tmp_path):
    t, calm = MOTOR.dt * np.arange(6000), np.zeros(6000)
    own = ct.step_response(ct.feedback(MOTOR * PI), t).outputs
    assert np.abs(rig("motor").run(MOTOR, calm, 150, reference=1)[0][:, 0] - own).max() < 1e-4
    ripple = 0.02 * tone(calm + 150, MOTOR.dt)
    limited = Rig(design("motor").controller(limits=0.5), tmp_path)
    y = limited.run(MOTOR, calm, 150, reference=50, load=ripple)[0]
    assert y.max() < 55 and np.abs(y[-500:] - 50).max() < 2e-3


@needs_cc
@pytest.mark.parametrize("name", ["mount", "motor"])
def test_python_and_c_agree(name, tmp_path):
    canceller, G = design(name), {"mount": MOUNT, "motor": MOTOR}[name]
    K = canceller.controller(limits=(-2, 0.05) if name == "motor" else 3)
    omega = [350, 500] if name == "mount" else [150, 160, np.nan, 170, 400, 180]
    extra = {"reference": 1.0} if name == "motor" else {}
    run = canceller.response(900 * G.dt, omega, controller=K, **extra)
    d = sum(tone(each, G.dt) for each in run.frequencies)
    speed = np.interp(run.t, np.linspace(0, run.t[-1], 6), omega) if extra else None
    y, u = Rig(K, tmp_path, "float64").run(G, d, speed, **extra)
    assert np.abs(u).max() > 0.01
    np.testing.assert_allclose(np.vstack([run.y, run.u]), np.hstack([y, u]).T, atol=1e-8)
    (source,) = tmp_path.glob("*/unit.c")
    subprocess.run(["c++", "-Wall", "-Werror", "-fsyntax-only", "-x", "c++", source], check=True)


@needs_cc
@pytest.mark.parametrize(("name", "inputs"), [("fan", [7, 200]), ("motor", [7, 7, 200])])
def test_a_takeover_is_bumpless(name, inputs, tmp_path):
    K = design(name).controller((-5, 5), control_offset=1, output_offset=3)
    assert K.output(0, K.bumpless_state(inputs, 2), inputs) == pytest.approx(2)
    (compiled := Rig(K, tmp_path)).start(inputs, 2)
    first, second = compiled.step(inputs), compiled.step(inputs)
    assert first == pytest.approx(2, 1e-5) and second == pytest.approx(2, 0.01)
    with pytest.raises(cm.MomentError, match="outside its limits"):
        K.bumpless_state(inputs, 6)


def test_a_pickled_controller_exports_the_law_that_it_runs(tmp_path):
    K = design("fan").controller(limits=1)
    pickle.loads(pickle.dumps(K)).write_c(tmp_path / "fan.c")
    assert "limits -1 to 1" in (tmp_path / "fan.h").read_text()


def test_the_controller_connects_by_name_and_equals_the_frozen_compensator():
    G = ct.ss(FAN, inputs="force", outputs="speed")
    canceller = cm.cancel_tones(G, (200, 210), orders=[1])
    K = copy.deepcopy(pickle.loads(pickle.dumps(canceller.controller())))
    assert (K.input_labels, K.output_labels) == (["speed", "speed[0]"], ["force"])
    t, y = G.dt * np.arange(60), np.random.default_rng(0).normal(size=60)
    u = ct.input_output_response(K, t, [y, 205 + 0 * y]).outputs[0]
    np.testing.assert_allclose(
        u, ct.forced_response(canceller.frozen(205), t, y).outputs, atol=1e-12
    )


def test_summary_and_plots():
    canceller = pickle.loads(pickle.dumps(design("fan")))
    assert (
        "proved stable" in " ".join(str(canceller).split()) and "<table>" in canceller._repr_html_()
    )
    peaks, _, settling = canceller.plot_band().lines[:, 0]
    assert peaks[0].get_ydata().max() == pytest.approx(canceller.margins.sensitivity, 0.005)
    assert settling[0].get_ydata().max() == canceller.settling_time
    run = canceller.response(0.1, lambda t: 200 + t, [1, 0.5j])
    without, controlled = run.plot().lines[0, 0]
    phase = 200 * run.t + run.t**2 / 2
    np.testing.assert_allclose(
        without.get_ydata(), np.sin(phase) + 0.5 * np.cos(2 * phase), atol=1e-9
    )
    assert np.array_equal(controlled.get_ydata(), run.y[0])


@needs_cc
@pytest.mark.parametrize("seed", [2, 3])
def test_random_problems(seed, tmp_path):
    assert sample.trial(seed, tmp_path)[0] == "solved"


def test_a_missed_bound_names_the_speeds_and_keeps_the_nearest_design():
    with pytest.raises(
        cm.SpecificationError, match=r"noise gain of 8.* speeds of 5\.\d+ to 8 "
    ) as info:
        cm.cancel_tones(LAG, (4, 8), orders=[1], max_noise_gain=6)
    assert np.abs(sensitivity(LAG, info.value.best.frozen(8)).poles()).max() < 1


NOTCHED = (s**2 + 36) / (s + 4) ** 3
DATA = ct.frd(1 / (s + 1), np.geomspace(0.1, 6, 50))


@pytest.mark.parametrize(
    ("sys", "options", "error", "words"),
    [
        (NOTCHED, {"dt": 0.001}, cm.NotAssignableError, r"zero at 6 rad/s.*speeds of 5.7.* to 6.3"),
        (NOTCHED, {"dt": 0.001, "orders": [0.5, 1.2]}, cm.NotAssignableError, "for order 1.2"),
        (1 / s, {"dt": 0.05}, cm.NotStabilizableError, "pole at 0. Pass compensator="),
        (LAG, {"compensator": ct.tf(-3, 1)}, cm.NotStabilizableError, "does not stabilise sys"),
        (LAG, {"other_plants": [-LAG]}, cm.NotStabilizableError, r"other_plants\[0\] at speeds"),
        (LAG, {"settling_time": 0.5}, cm.SpecificationError, "too slow at speeds of 4 to 8"),
        (ct.ss(-1, 1, [[1], [2]], 0), {"dt": 0.05}, cm.NotAssignableError, "2 outputs and 1"),
        (DATA, {"dt": 0.05}, cm.MomentError, "cover"),
        (cm.SparsePlant(-1, 1, 1), {"dt": 0.05}, TypeError, "match_moments"),
        (1 / (s + 1), {}, cm.MomentError, "Give dt"),
        (LAG, {"compensator": 1 / s}, cm.MomentError, "mixed time bases"),
        (LAG, {"count": 2}, cm.MomentError, "either orders"),
        (LAG, {"orders": [1, 1]}, cm.MomentError, "different positive"),
        (LAG, {"orders": [9]}, cm.MomentError, "Nyquist"),
        (LAG, {"band": (0, 8)}, cm.MomentError, "0 < low < high"),
    ],
)
def test_refusals(sys, options, error, words):
    with pytest.raises(error, match=words):
        cm.cancel_tones(sys, **{"band": (4, 8), "orders": [1]} | options)


def test_bad_arguments_of_the_result():
    for call, words in [
        (lambda own: own.frozen(10), "within the band"),
        (lambda own: own.frozen([200, 300]), "one speed"),
        (lambda own: own.response([0, 1], [200, 210, 220]), "one for each time"),
        (lambda own: own.response(1, 200, [1, 2, 3]), "amplitudes has shape"),
        (lambda own: own.response(1, 200, reference=1), "needs a canceller with a compensator"),
    ]:
        with pytest.raises(cm.MomentError, match=words):
            call(design("fan"))
