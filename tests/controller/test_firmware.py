"""`write_c`: the code is compiled, and the loop is closed around it."""

import copy
import os
import pickle
import re
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, s, tone
from sampler.compiled import STRICT, Compiled

import control_moment as cm

pytestmark = [pytest.mark.usefixtures("brief_tuning")]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
OVEN, MOTOR = 2 / ((30 * s + 1) * (5 * s + 1)), 2 / (s * (0.5 * s + 1))
COUPLED = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.8], [0.5, 1.2]], np.eye(2), 0)
THREE = ct.ss(-np.diag([1, 0.7, 1.5]), [[1, 0.8, 0], [0.5, 1.2, 0.6], [0.3, -0.4, 1]], np.eye(3), 0)
OMEGA = np.geomspace(1e-3, 1e3, 200)


def in_python(plant, K, references, loads=0.0, output_offset=0.0, state=None):
    x, state, signals = np.zeros(plant.nstates), np.zeros(K.nstates) if state is None else state, []
    for r in references:
        v = np.append(r, y := plant.C @ x + output_offset)
        u, state = K.output(0, state, v), K.dynamics(0, state, v)
        x = plant.A @ x + plant.B[:, : len(u)] @ (u + loads)
        signals.append((y, u))
    return map(np.array, zip(*signals, strict=True))


@pytest.fixture(scope="module")
def oven():
    design = cm.regulator(OVEN, STEP, STEP, order=2, max_sensitivity=1.6, dt=1.0)
    return design.controller(limits=(0, 100), control_offset=30, output_offset=80)


@pytest.fixture(scope="module")
def compiled_oven(oven, tmp_path_factory):
    return Compiled(oven, tmp_path_factory.mktemp("oven"))


CASES = {
    "linear": (OVEN, 1.0, {"reference": STEP + tone(0.1)}, {}),
    "offsets": (OVEN, 1.0, {"reference": STEP}, {"control_offset": 30, "output_offset": 80}),
    "set point out of reach": (
        OVEN,
        1.0,
        {"reference": STEP, "order": 2},
        {"limits": (29, 32), "control_offset": 30, "output_offset": 80},
    ),
    "scheduled": (MOTOR, 0.05, {"reference": STEP}, {"limits": 1}),
    "rates and a delay": (
        cm.DelayPlant(MOTOR, 0.22),
        0.05,
        {"reference": RAMP},
        {"limits": (-1, np.inf), "rate_limits": (-3, 4)},
    ),
    "only rates": (OVEN, 1.0, {"reference": STEP}, {"rate_limits": 0.2}),
    "a mere gain": (MOTOR, 0.05, {"reference": STEP, "order": 0, "robust": False}, {"limits": 1}),
    "no reference": (OVEN, 1.0, {"disturbance": tone(0.1)}, {"limits": 0.1}),
    "two controls": (COUPLED, 0.1, {"reference": STEP}, {"limits": (-1, [2, 1]), "rate_limits": 5}),
    "three controls": (THREE, 0.1, {"reference": STEP}, {"limits": 2, "output_offset": [1, 2, 3]}),
    "spare control": (COUPLED[0, :], 0.1, {"reference": STEP}, {"limits": ([-1, -2], 1.5)}),
    "measured": (ct.frd(1 / (s + 1), OMEGA), 0.1, {"reference": STEP}, {"limits": 2}),
}


@needs_compiler
@pytest.mark.parametrize("case", CASES)
def test_c_and_python_agree_through_saturation(case, tmp_path):
    G, dt, asked, running = CASES[case]
    design = cm.regulator(G, dt=dt, **asked)
    with pytest.warns(match="cannot hold") if case == "no reference" else np.errstate():
        K = pickle.loads(pickle.dumps(design.controller(**running)))
    plant = (ct.ss(1 / (s + 1)) if case == "measured" else G).sample(dt)
    plant, p = ct.ss(plant), plant.noutputs
    y0, u0 = running.get("output_offset", 0.0), running.get("control_offset", 0.0)
    set_points = np.repeat([[9, -2, 4], [0.3, 0.2, 0.1], [-6, 3, 3], [0, 0, 0]], 70, axis=0)
    references = (set_points[:, :p] + y0)[:, : K.ninputs - p]
    first, loads = np.append(references[0], np.zeros(p) + y0), 0.4 - u0
    taken_over = u0 + np.full(K.noutputs, 0.05)

    y, u = in_python(plant, K, references, loads, y0, K.bumpless_state(first, taken_over))
    np.testing.assert_allclose(u[0], taken_over, rtol=1e-9)
    if "limits" in running:
        assert np.isin(u, [*K._description.limits.low, *K._description.limits.high]).any()
    for dtype, accuracy in [("float64", 1e-9), ("float32", 2e-4)]:
        unit = Compiled(K, tmp_path, dtype)
        unit.start(first, taken_over)
        for found, expected in zip(unit.run(plant, references, loads, y0), (y, u), strict=True):
            assert abs(found - expected).max() <= accuracy * abs(expected).max()
    if shutil.which("c++") and "rate_limits" in running:  # these have the most code
        command = ["c++", "-x", "c++", *STRICT, "-Wdouble-promotion", "-fsyntax-only", "unit.c"]
        subprocess.run(command, cwd=unit.folder, check=True)


@needs_compiler
@pytest.mark.parametrize("running", [{}, {"limits": (0, 100), "rate_limits": 0.5}])
def test_a_slow_heater_holds_its_temperature_in_single_precision(running, tmp_path):
    heater = ct.ss(2 / ((300 * s + 1) * (25 * s + 1)))
    K = cm.regulator(heater, STEP, order=2, max_sensitivity=1.6, dt=0.01).controller(**running)
    y, u = Compiled(K, tmp_path).run(heater.sample(0.01), np.full((400_000, 1), 180.0))
    assert abs(y[-50_000:] - 180).max() < 1e-3
    if running:  # a hundredth of a step is below the resolution of the control
        assert u[19_000, 0] - u[9_000, 0] == pytest.approx(50, rel=1e-5)


@needs_compiler
def test_mains_harmonics_are_rejected_in_single_precision(tmp_path):
    inductor, mains = (
        ct.ss(1 / (2e-3 * s + 0.5)),
        cm.SignalGenerator.periodic(0.02, [1, 3, 5, 7, 49]),
    )
    K = cm.regulator(inductor, disturbance=mains, dt=2.5e-5).controller()
    plant, loads = inductor.sample(2.5e-5), np.tile(mains(2.5e-5 * np.arange(800)).T, (200, 1))
    y, _ = Compiled(K, tmp_path).run(plant, np.zeros((len(loads), 0)), loads)
    harmonics = np.array([1, 3, 5, 7, 49])
    left = abs(np.fft.rfft(y[-800:, 0])[harmonics]) / 400
    assert np.all(left < 1e-4 * abs(inductor(100j * np.pi * harmonics)) / harmonics)


def count_terms(K, folder):
    K.write_c(folder / "unit.c")
    return len(re.findall(r"\df[,}\n]", (folder / "unit.c").read_text()))


def test_the_cost_grows_linearly(tmp_path):
    def for_harmonics(count):
        load = cm.SignalGenerator.periodic(20, count)
        return cm.regulator(1 / (s + 1), disturbance=load, dt=0.1).controller(limits=9)

    def for_delay(samples):
        plant = cm.DelayPlant(ct.ss(MOTOR).sample(0.05), 0.05 * samples)
        return cm.regulator(plant, STEP, order=1).controller(limits=1)

    for controller in (for_harmonics, for_delay):
        few, many = (count_terms(controller(size), tmp_path) for size in (8, 20))
        assert many - few < 25 * 12
    # The schedule reads the motor's predicted angle and speed, and no rounding error beside them.
    assert "#define LOSSES 2 " in (tmp_path / "unit.c").read_text()


@needs_compiler
@pytest.mark.parametrize("reading", [np.nan, np.inf, -np.inf, 3e38])
def test_a_bad_reading_holds_the_controls(compiled_oven, reading):
    unit = copy.copy(compiled_oven)
    unit.state = unit.state.copy()
    assert unit.step([reading, -reading]) == 30
    last = [unit.step([81, 80.5]) for _ in range(3)][-1]
    before = unit.state.copy()
    assert unit.step([81, reading]) == last
    unit.start([81, 80], np.nan)
    assert np.array_equal(unit.state, before)


@needs_compiler
def test_names_stay_text(tmp_path):
    names = ["*/ broken /*", "two\nlines\\", "Öl 温度\u202e??/"]
    plant = ct.ss(-1, [[1, 1]], 1, 0, inputs=names[:2], outputs=names[2])
    unit = Compiled(cm.regulator(plant, STEP, dt=0.1).controller(limits=9), tmp_path)
    header = (unit.folder / "unit.h").read_text("ascii")
    assert r"controls[1]  'two\nlines\\', limits -9 to 9" in header


@needs_compiler
def test_the_header_and_the_symbols(oven, tmp_path):
    renamed = oven.copy()
    renamed.update_names(inputs=["wanted", "measured"])
    renamed.write_c(tmp_path / "oven.c")
    header = (tmp_path / "oven.h").read_text()
    for words in [
        "every 1 s",
        "inputs[1]    'measured', offset 80",
        "0 to 100",
        "Peak sensitivity",
    ]:
        assert words in header
    assert "void oven_step(oven_state *state, const float *inputs, float *controls);" in header
    subprocess.run(
        ["cc", "-std=c99", "-fno-stack-protector", "-c", "oven.c"], cwd=tmp_path, check=True
    )
    listed = subprocess.run(
        ["nm", "oven.o"], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    symbols = [line.split()[-2:] for line in listed.stdout.splitlines()]
    assert {name.lstrip("_") for kind, name in symbols if kind not in "rst"} == {
        "oven_init",
        "oven_start",
        "oven_step",
    }


def test_rounding_that_loses_the_steady_state_or_stability_is_refused(tmp_path):
    sampled = ct.ss(1 / (s + 1)).sample(1.0)
    slow = cm.regulator(sampled, tone(1), method="low_gain", gain=1e-6).controller()
    slower = cm.regulator(sampled, tone(1.1), method="low_gain", gain=1e-9, rtol=1e-4).controller()
    for K, words in [(slow, "steady state is off"), (slower, "is not stable")]:
        with pytest.raises(cm.AccuracyError, match=f"{words}.*dtype='float64'"):
            K.write_c(tmp_path / "unit.c")
        assert not list(tmp_path.iterdir())
    slow.write_c(tmp_path / "unit.c", dtype=np.float64)
    assert "const double *inputs" in (tmp_path / "unit.h").read_text()
    with pytest.raises(cm.AccuracyError, match="out of range"):
        cm.regulator(1e-45 * sampled, STEP).controller().write_c(tmp_path / "unit.c")


def test_what_cannot_be_written(oven, tmp_path):
    for name in ["2fast.c", "my-oven.c", "öfen.c", "_oven.c", ".c", "oven.h", "oven", "math.c"]:
        with pytest.raises(cm.MomentError, match=r"path|math\.h"):
            oven.write_c(tmp_path / name)
    with pytest.raises(cm.MomentError, match="dtype must be"):
        oven.write_c(tmp_path / "oven.c", dtype="int16")
    with pytest.raises(FileNotFoundError, match="folder"):
        oven.write_c(tmp_path / "absent" / "oven.c")
    with pytest.raises(cm.MomentError, match=r"continuous.*dt="):
        cm.regulator(OVEN, STEP).controller().write_c(tmp_path / "oven.c")
    plant = ct.nlsys(lambda t, x, u, _: 0.5 * x - x**3 + u, states=1, inputs=1, dt=0.1)
    design = cm.regulator(plant, 0.1 * STEP, operating_point=([0], [0]))
    with pytest.raises(cm.MomentError, match="linear plant"):
        design.controller().write_c(tmp_path / "oven.c")
    edited = cm.regulator(OVEN, STEP, dt=1).controller()
    edited.C[:] *= 2
    with pytest.raises(cm.MomentError, match="edited"):
        edited.write_c(tmp_path / "oven.c")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failing", [1, 2])
def test_a_failed_export_leaves_the_files(oven, failing, tmp_path, monkeypatch):
    for name in ("oven.c", "oven.h"):
        (tmp_path / name).write_text("mine")
    calls, replace = [], os.replace

    def full_disk(*paths):
        calls.append(paths)
        if len(calls) == failing:
            raise OSError("no space")
        replace(*paths)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="no space"):
        oven.write_c(tmp_path / "oven.c")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {
        "oven.c": "mine",
        "oven.h": "mine",
    }


@needs_compiler
def test_outputs_in_unlike_units_still_fit_float32(tmp_path):
    """The first output has the larger numbers, so it is held and the second gives way."""
    units = np.array([1e3, 1e-3])
    plant = ct.ss(COUPLED.A, COUPLED.B, np.diag(units), 0)
    K = cm.regulator(plant, 1e-4 * STEP, dt=0.05).controller(limits=1)
    y, _ = Compiled(K, tmp_path).run(plant.sample(0.05), np.tile([1, -3] * units, (1500, 1)))
    gain = COUPLED.dcgain()
    held = 1, (1 - gain[0, 0]) / gain[0, 1]  # the first control is at its limit
    np.testing.assert_allclose(y[-1] / units, gain @ held, rtol=0.01)
