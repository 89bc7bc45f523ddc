"""The controller on a plant that is not its model, switched on cold, and with a faulty sensor."""

import ast
import re
import shutil
import subprocess
from pathlib import Path

import control as ct
import numpy as np
import pytest
from hard_days import days, machines, score
from hard_days.rig import Rig
from oracles import RAMP, STEP, s
from sampler.compiled import STRICT, Compiled

import control_moment as cm

pytestmark = [
    pytest.mark.usefixtures("brief_tuning"),
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
]
LAGS = 2 / ((150 * s + 1) * (30 * s + 1))
OVEN, MOTOR = cm.DelayPlant(LAGS, 20), 2 / (s * (0.5 * s + 1))
HEATER = {"limits": (0, 100), "control_offset": 30, "output_offset": 80}


class InPython:
    """A controller with the interface of `Compiled`."""

    def __init__(self, K):
        self.K, self.state = K, np.zeros(K.nstates)

    def step(self, inputs):
        u = self.K.output(0, self.state, np.array(inputs, float))
        self.state = self.K.dynamics(0, self.state, np.array(inputs, float))
        return u


@pytest.fixture(params=["Python", "C"])
def switch_on(request, tmp_path):
    return InPython if request.param == "Python" else lambda K: Compiled(K, tmp_path)


@pytest.fixture(scope="module")
def designs():
    return {order: cm.regulator(OVEN, STEP, STEP, order=order, dt=2) for order in (1, 2)}


def run(unit, plant, set_point, steps, start=0.0, rest=(30, 80), false=None, noise=0.0):
    """The plant rests under the control `start` at first. `false` maps samples to readings."""
    (A, B, C, _), random = ct.ssdata(ct.ss(plant)), np.random.default_rng(0)
    x, signals = np.linalg.lstsq(np.eye(len(A)) - A, B[:, 0] * (start - rest[0]))[0], []
    for k in range(steps):
        y = C[0] @ x + rest[1]
        (u,) = unit.step([set_point, (false or {}).get(k, y + noise * random.normal())])
        x = A @ x + B[:, 0] * (float(u) - rest[0])
        signals.append((y, u))
    return np.transpose(signals)


def oven(gain=1.0):
    return cm.DelayPlant(gain * LAGS, 20).sample(2)


@pytest.mark.parametrize(
    "running", [HEATER, HEATER | {"limits": None}, HEATER | {"rate_limits": 1}]
)
def test_a_cold_oven_at_its_set_point_stays_cold(designs, switch_on, running):
    y, u = run(switch_on(designs[2].controller(**running)), oven(), 20, 100)
    assert abs(u).max() < 1e-3
    assert abs(y - 20).max() < 1e-3


def test_from_rest_at_the_offsets_it_is_the_linear_controller(designs, switch_on):
    expected = run(InPython(designs[2].controller()), oven(), 3, 100, rest=(0, 0))
    found = run(switch_on(designs[2].controller(**HEATER)), oven(), 83, 100, start=30)
    np.testing.assert_allclose(found - [[80], [30]], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("set_point", "rates", "noise", "longest"),
    [(230, 1, 0.3, 700), (230, None, 0, 1.5 * 350), (250, None, 0, 1.5 * 470)],
)
def test_it_passes_the_ceiling_of_the_model(designs, switch_on, set_point, rates, noise, longest):
    """The model holds 220 at most. A clamped PID settles in 350 at 230, and in 470 at 250."""
    unit = switch_on(designs[2].controller(**HEATER, rate_limits=rates))
    y, _ = run(unit, oven(1.3), set_point, 800, start=30, noise=noise)
    assert y[-200:].mean() == pytest.approx(set_point, abs=0.1)
    assert 2 * np.flatnonzero(abs(y - set_point) > 0.02 * (set_point - 80)).max() < longest


@pytest.mark.parametrize("reading", [32767, 1e30, -9.9e37, 200, np.nan, np.inf])
def test_one_false_reading_does_no_more_than_to_a_clamped_pi(designs, switch_on, reading):
    unit = switch_on(designs[1].controller(**HEATER))
    y, _ = run(unit, oven(), 90, 150, start=35, false={20: reading})
    assert abs(y - 90).max() < 0.6


def test_a_false_reading_does_not_lose_an_unstable_plant(switch_on):
    plant = ct.ss(1 / (s - 1))
    K = cm.regulator(plant, STEP, STEP, order=1, dt=0.05).controller(limits=3)
    false = {100: 32767, 130: -1e9, 160: 1e30}
    y, _ = run(switch_on(K), plant.sample(0.05), 1, 200, start=-1, rest=(0, 0), false=false)
    assert abs(y - 1).max() < 0.01


@pytest.mark.parametrize("length", [1, 40])
def test_no_reading_latches_the_heater(switch_on, length):
    plant = cm.DelayPlant(2 / ((150 * s + 1) * (50 * s + 1)), 10)
    K = cm.regulator(plant, STEP, STEP, dt=2).controller(**HEATER)
    false = dict.fromkeys(range(10, 10 + length), -9.9e37) | dict.fromkeys(range(60, 100), -1e12)
    y, _ = run(switch_on(K), plant.sample(2), 90, 800, start=35, false=false)
    assert y[-1] == pytest.approx(90, abs=0.05)


def test_c_and_python_agree_on_a_faulty_sensor(designs, tmp_path):
    random = np.random.default_rng(0)
    motor = cm.regulator(MOTOR, STEP, STEP, order=2, dt=0.05)
    for K, middle in [
        (designs[2].controller(**HEATER), 80),
        (designs[2].controller(**HEATER, rate_limits=2), 80),
        (designs[2].controller(control_offset=30, output_offset=80), 80),
        (motor.controller(limits=3), 0),
    ]:
        levels = middle + random.normal(size=(30, 2)) * 10 ** random.uniform(-1, 3, (30, 2))
        inputs = np.repeat(levels, random.integers(1, 20, 30), axis=0)
        inputs[:, 1] += np.where(random.random(len(inputs)) < 0.05, np.nan, 0)
        python, c = InPython(K), Compiled(K, tmp_path, "float64")
        expected = np.array([python.step(v) for v in inputs])
        np.testing.assert_allclose([c.step(v) for v in inputs], expected, atol=1e-7, rtol=1e-9)


@pytest.mark.parametrize("plant", [MOTOR, 1 / (s + 1) ** 2])
def test_the_simulation_by_pieces_is_the_law(plant):
    """A long step, or one out of reach, and a load that the limits cannot hold."""
    design = cm.regulator(plant, STEP, STEP, order=2, dt=0.05)
    K, times, sampled = (
        design.controller(limits=2),
        0.05 * np.arange(300),
        ct.ss(plant).sample(0.05),
    )
    for set_point, load in [(9, 0), (2.4, 0.5), (1, -2.3)]:
        response = design.response(times, [load, set_point], controller=K)
        y, u = run(InPython(K), sampled, set_point, 300, start=-load, rest=(-load, 0))
        np.testing.assert_allclose([response.outputs, response.inputs], [y, u], atol=1e-7)


@pytest.mark.parametrize("name", ["oven, PID", "motor", "two zones"])
def test_hard_days(name, tmp_path):
    machine = machines.MACHINES[name]
    rig = Rig(machine, np.inf, tmp_path)
    runs = [score.run(rig, name, event, seed) for event in days.EVENTS for seed in range(3)]
    runs = [each for each in runs if each.pid_copes]
    assert len(runs) > 15
    assert not [str(each) for each in runs if each.is_lost or each.added > score.MOST_ADDED]
    # A PID that stays just within the band has a settling time of zero.
    assert max(each.slower for each in runs if each.pid.settling) <= score.MOST_SLOWER
    assert np.median([each.ours.iae / each.pid.iae for each in runs]) < 1.05


@pytest.fixture(scope="module")
def canceller():
    PI = ct.tf([0.5, 2], [1, 0])
    return cm.cancel_tones(ct.tf(50, [1, 1]), (100, 200), orders=[1], compensator=PI, dt=0.001)


def spin(unit, start, steps, false):
    """The motor holds its rate at `start`, which takes a torque of a fiftieth of that."""
    rate, signals = start, []
    for k in range(steps):
        (u,) = unit.step([start, false.get(k, rate + 0.1 * np.sin(0.15 * k)), 150])
        rate += 0.001 * (50 * float(u) - rate)
        signals.append((rate, u))
    return np.transpose(signals)


@pytest.mark.parametrize("reading", [np.nan, 32767, 1e14, -9.9e37])
def test_a_canceller_starts_cold_and_survives_a_false_reading(canceller, switch_on, reading):
    K = canceller.controller((-5, 5), control_offset=2, output_offset=100)
    rate, u = spin(switch_on(K), 20, 900, {500: reading})
    assert abs(rate - 20).max() < 0.2
    assert abs(u - 0.4).max() < 0.5
    assert abs(rate - 20 + 0.1 * np.sin(0.15 * np.arange(1, 901)))[-50:].max() < 0.005


@pytest.mark.parametrize("compiler", ["cc", "clang"])
def test_the_compensated_sum_survives_unsafe_optimisations(compiler, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    heater = ct.ss(2 / ((300 * s + 1) * (25 * s + 1)))
    K = cm.regulator(heater, STEP, order=1, dt=0.01).controller()
    for flags in (["-O2", "-funsafe-math-optimizations"], ["-Ofast", "-fno-finite-math-only"]):
        unit = Compiled(K, tmp_path, flags=flags, compiler=compiler)
        y, _ = unit.run(heater.sample(0.01), np.full((600_000, 1), 180.0))
        assert abs(y[-50_000:] - 180).max() < 1e-3


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="there is no compiler for an AVR")
def test_an_atmega328_takes_single_precision_only(designs, canceller, tmp_path):
    def compiled(K, dtype):
        K.write_c(tmp_path / "unit.c", dtype=dtype)
        command = ["avr-gcc", "-mmcu=atmega328p", "-std=c99", "-Os", *STRICT, "-c", "unit.c"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    design, offsets = designs[2], {"control_offset": 30, "output_offset": 80}
    for K in [
        design.controller((0, np.inf), **offsets),
        design.controller(rate_limits=1),
        canceller.controller(),
    ]:
        assert not compiled(K, "float32").stderr
    assert not compiled(design.controller(**HEATER), "float32").stderr
    (tmp_path / "main.c").write_text("int main(void) { return 0; }")
    subprocess.run(["avr-gcc", "-mmcu=atmega328p", "main.c", "unit.o"], cwd=tmp_path, check=True)
    assert "double_must_have_64_bits" in compiled(K, "float64").stderr


def test_a_symbolic_link_is_written_through(designs, tmp_path):
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared" / "oven.c").write_text("old")
    for name in ("oven.c", "oven.h"):
        (tmp_path / name).symlink_to(tmp_path / "shared" / name)
    designs[1].controller().write_c(tmp_path / "oven.c")
    assert all(path.is_symlink() for path in tmp_path.glob("oven.*"))
    assert all("oven_step" in path.read_text() for path in (tmp_path / "shared").iterdir())


def test_no_stem_collides_with_a_name_of_the_code():
    """The stem's own names are the only ones with these endings."""
    ending = r"(?<![}\w])\w+_(?:INPUTS|CONTROLS|PERIOD|H_INCLUDED|init|start|step|state)\b"
    for template in Path(cm.__file__).parent.rglob("*.c.in"):
        assert not re.findall(ending, template.read_text())


def test_a_ramp_is_warned_of_if_the_limits_soon_end_it(designs):
    cm.regulator(LAGS, 1e-6 * RAMP).controller(limits=(0, 100))
    with pytest.warns(match="only until the time") as caught:
        cm.regulator(LAGS, 0.5 * RAMP).controller(limits=(0, 100))
    # The control is (t + 180) / 4, since the lags add up to 180.
    assert float(re.search(r"time (\d+)", str(caught[0].message))[1]) == pytest.approx(
        220, rel=0.05
    )


def test_arguments(designs, canceller, tmp_path):
    K = designs[1].controller(limits=(None, 100))
    assert K.output(0, np.zeros(K.nstates), [1e4, 0]) == 100
    assert K.output(0, np.zeros(K.nstates), [-1e4, 0]) < -1000
    for name in ("output_offset", "control_offset"):
        limits = 1e9 * (name == "control_offset") + np.array([-5, 5])
        for K in (
            designs[1].controller(**{name: 1e9}),
            canceller.controller(limits, **{name: 1e9}),
        ):
            with pytest.raises(cm.AccuracyError, match=f"{name} 1e.09.*dtype='float64'"):
                K.write_c(tmp_path / "unit.c")
            K.write_c(tmp_path / "unit.c", dtype="float64")
    with pytest.raises(cm.MomentError, match="noise is an RMS"):
        canceller.response(1, 150, noise=-1)
    with pytest.raises(cm.MomentError, match="orders must be one list"):
        cm.cancel_tones(1 / (s + 1), (1, 2), orders=[[1, 2], [3, 4]], dt=0.1)


def test_what_may_be_printed_fits_the_code_pages_of_windows():
    """Every string but the docstrings, the labels of plots, and those that `write_c` spells out."""
    for path in Path(cm.__file__).parent.rglob("*.py"):
        if path.name in ("plots.py", "source.py"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
                for page in ("cp1252", "cp932"):
                    assert text.encode(page, "ignore").decode(page) == text, path
