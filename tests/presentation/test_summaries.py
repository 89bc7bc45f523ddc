import re
import subprocess
import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import STEP, s, tone
from scipy.integrate import solve_ivp

import control_moment as cm

Signal = cm.SignalGenerator


@pytest.fixture(scope="module")
def design():
    return cm.assign_moment(*cm.examples.himat(), robust=True)


def test_the_summary(design):
    text = str(design)
    assert re.search(r"Robust modes +0 .*\n +Nominal modes +±3j", text)
    assert f"{design.settling_time:.3g} s" in text
    assert f"Peak sensitivity  {design.margins.sensitivity:.3g}" in text
    assert max(map(len, text.splitlines())) <= 88


def test_the_report_shows_the_cause_and_the_closest_target():
    text = str(cm.assignability(cm.Plant(s / (s + 1), Q=1), STEP, 0))
    assert re.search(r"NO +the controls can produce the target \(mode 0\)", text)
    assert re.search(r"Closest reachable target\n +constant\n +y\[0\] +1$", text)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("generator", "columns"),
    [
        (STEP + tone(3), ["constant", "sin 3t", "cos 3t"]),
        (STEP + Signal([[0, -2], [2, 0]], [1, 0]), ["constant", "cos 2t", "sin 2t"]),
        (tone(2.5) + Signal.ramp(), ["sin 2.5t", "cos 2.5t", "ramp", "slope"]),
        (Signal.polynomial(2), ["polynomial", "derivative 1", "derivative 2"]),
        (STEP + STEP, ["0: constant", "1: constant"]),
        (STEP + Signal([[0, 1], [-4, 0]], [1, 0]), ["constant", "state 1", "state 2"]),
        (STEP + Signal([[-1, 2], [-2, -1]], [1, 0]), ["constant", "state 1", "state 2"]),
    ],
)
def test_the_columns_of_a_moment_say_which_signal_they_multiply(generator, columns, dt):
    washout = ct.ss(s / (s + 3))
    report = cm.assignability(cm.Plant(washout.sample(dt) if dt else washout, Q=1), generator, 0)
    header = re.search(r"Target M_des\n(.*)", str(report))[1]
    assert re.split(r" {2,}", header.strip()) == columns
    assert re.findall(r'<th style="text-align:right">([^<]+)<', report._repr_html_()) == 2 * columns


def test_a_wide_moment_is_cut_short_with_its_labels():
    generator = Signal.exponential(-2) + Signal.periodic(2 * np.pi, 5)
    lines = str(cm.assignability(cm.Plant(s / (s + 1), Q=1), generator, 0)).splitlines()
    header, row = (re.split(r" {2,}", line.strip()) for line in lines[-2:])
    assert header[:3] == ["exp(-2t)", "constant", "sin t"]
    assert header[-2:] == ["cos 3t", "…"]
    assert len(row) == len(header) + 1


def test_signal_names_are_escaped():
    sys = ct.ss(-1, 1, -1, 1, inputs="<i>$_$", outputs="<script>")
    for result in (
        cm.assign_moment(sys, tone(1), 0),
        cm.assignability(cm.Plant(sys, Q=1), STEP, 0),
    ):
        html = result._repr_html_()
        assert "&lt;script&gt;" in html
        assert "<script>" not in html
        assert "<i>" not in html
    cm.assign_moment(sys, tone(1), 0).response().plot().figure.canvas.draw()


def test_the_command_line(tmp_path):
    command = [sys.executable, "-m", "control_moment", "--plot", "himat.png"]
    text = subprocess.run(
        command, cwd=tmp_path, capture_output=True, check=True, encoding="utf-8"
    ).stdout
    for words in (
        "is stabilisable",
        "M_open",
        "M_c",
        "M_cl",
        "Slowest pole",
        "0.499164",
        "5.96689",
    ):
        assert words in text
    assert re.search(r"M_cl\n +constant +sin 3t +cos 3t\n +alpha +0 +0.1 +0\n +theta ", text)
    assert float(re.search(r"Moment error +(\S+)", text)[1]) < 1e-9
    assert plt.imread(tmp_path / "himat.png").std() > 0


def test_names_are_shown_as_typed():
    names = {"inputs": ["_a", "$b$"], "outputs": ["$x", "y$"]}
    design = cm.assign_moment(ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, **names), 0, [1, 1], 0)
    plot = design.response().plot()
    plot.figure.canvas.draw()
    assert [text.get_text() for text in plot.legend[-1, 0].get_texts()] == ["_a", r"\$b\$"]
    assert "$" not in design._repr_html_().replace("<span>$</span>", "")


def test_discrete_modes_are_shown_as_frequencies():
    plant = ct.ss(1 / (s * (s + 1))).sample(0.1)
    assert re.search(r"Robust modes +constant, 3 rad/s ", str(cm.regulator(plant, STEP, tone(3))))
    assert "shares the mode constant" in str(cm.assignability(plant, STEP, 0))
    ramp = cm.SignalGenerator.ramp()
    assert re.search(r"Robust modes +ramp, 3 rad/s ", str(cm.regulator(plant, ramp, tone(3))))
    assert "shares the mode ramp" in str(cm.assignability(plant, ramp, 0))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("order", [1, 2, None])
def test_the_printed_gains_rebuild_the_compensator(order, dt):
    plant = ct.ss(2 / (s + 1) ** (1 if order is None else 3))
    design = cm.regulator(plant.sample(dt) if dt else plant, STEP, order=order)
    gains = {
        name: float(value) for name, value in re.findall(r"(k[pid]|Tf) = ([^,\s]+)", str(design))
    }
    x = 0.3 + 0.7j
    pi, lag = gains["kp"] + gains["ki"] / x, 1 + gains.get("Tf", 0) * x
    rebuilt = pi / lag if order is None else pi + gains.get("kd", 0) * x / lag
    assert design.compensator(1 + dt * x if dt else x) == pytest.approx(rebuilt, rel=1e-3)
    assert ("kd" in gains) == (order == 2)
    printed = {name: gains.get(name.replace("tf", "Tf"), 0) for name in design.pid._fields}
    assert design.pid._asdict() == pytest.approx(printed, rel=1e-4)


def test_plain_gains_are_printed():
    design = cm.regulator(1 / (s * (s + 1)), STEP, order=0, robust=False)
    assert design.pid == (design.compensator.D.item(), 0, 0, 0)
    assert f"kp = {design.pid.kp:.5g}\n" in str(design)
    design = cm.regulator(
        ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0), STEP, order=0, robust=False
    )
    assert design.pid is None
    assert f"{design.compensator.D[1, 1]:.6g}" in str(design)
    assert re.search(r"Gains K\n +e\[0\] +e\[1\]\n +u\[0\] ", str(design))


def test_a_nonlinear_pi_has_its_gains_and_its_largest_error():
    car = ct.nlsys(lambda t, v, u, params: u - v**2, None, states=1, inputs=1, outputs="speed")
    design = cm.regulator(car, None, -3 * STEP, order=1, crossover=1, operating_point=(1, 1))
    kp, ki, _, _ = design.pid
    assert f"kp = {kp:.5g}, ki = {ki:.5g}" in str(design)
    run = solve_ivp(
        lambda t, x: [kp * (1 - x[0]) + ki * x[1] - 2 - x[0] ** 2, 1 - x[0]],
        (0, 9),
        [1, 0],
        max_step=0.01,
    )
    assert largest_error(design) == pytest.approx(1 - run.y[0].min(), rel=0.01)


def largest_error(design):
    return float(re.search(r"Largest error +\S+ = (\S+)", str(design))[1])


@pytest.mark.parametrize("kind", ["dense", "sampled", "sparse", "delay"])
def test_the_largest_error_is_that_of_a_fine_simulation(kind):
    G = ct.ss(1 / (s + 1) ** 2)
    plant = {
        "sampled": G.sample(0.01),
        "sparse": cm.SparsePlant(G.A, G.B, G.C),
        "delay": cm.DelayPlant(G, 0.5),
    }
    design = cm.regulator(plant.get(kind, G), None, 3 * STEP)
    outputs = design.response(np.arange(2000) / 100).outputs
    assert largest_error(design) == pytest.approx(-outputs.max(), rel=0.01)


@pytest.mark.parametrize("reference", [STEP, cm.SignalGenerator.ramp()])
def test_rounding_is_not_taken_for_a_steady_control(reference, rng):
    plant = ct.similarity_transform(ct.ss((s + 1) / s**2), np.eye(2) + 0.3 * rng.random((2, 2)))
    assert "u[0] = 0\n" in str(cm.regulator(plant, reference))
    assert re.search(
        r"M_c\n +sin t +cos t\n +u\[0\] +0 +0\n", str(cm.preserve_moment(1 / (s - 2), tone(1)))
    )


def test_only_a_thin_margin_is_flagged():
    assert "thin" in str(cm.regulator((2 - s) / (s**2 - 1), STEP))
    design = cm.regulator(1 / (s + 1) ** 3, STEP)
    assert "thin" not in str(design)
    assert "kp" not in str(design)
    assert design.pid is None
    assert f"{design.margins.phase_margin:.3g}°" in str(design.margins)


@pytest.mark.parametrize(
    ("reference", "words"),
    [
        (2 * STEP, "takes 2"),
        (2 * STEP + tone(1) / 2**0.5, "takes 1 to 3"),
        (cm.SignalGenerator.ramp(), r"grows, only until the time [\d.]+"),
    ],
)
def test_a_warning_says_what_the_steady_state_takes(reference, words):
    with pytest.warns(UserWarning, match=rf"which {words}\. "):
        cm.regulator(1 / (s + 1), reference).controller(limits=1)


def test_a_load_in_large_units_is_no_rounding_beside_a_reference():
    plant = cm.Plant(ct.ss(-1, [[1, 1e-14]], 1, 0), disturbance_indices=[1])
    design = cm.regulator(
        plant, cm.SignalGenerator.sinusoid(1e-3), cm.SignalGenerator.constant(5e14)
    )
    assert "u[0] = -5 ± 1" in str(design)


def test_a_brief_error_is_found_in_a_loop_that_settles_ten_million_times_later():
    """The load adds ``exp(−2t) − exp(−t)`` to the output, which reaches −1/4."""
    G = ct.ss(-np.diag([1e-7, 1, 2]), [1e-7, 0, 0], [1, 1, -1], 0)
    design = cm.regulator(cm.Plant(G, P=[0, 1, 2]), 0.01 * STEP, STEP, method="low_gain")
    assert largest_error(design) == pytest.approx(0.26, rel=0.01)


def test_the_largest_error_of_a_delayed_loop_that_takes_a_million_cycles_to_settle():
    """So low a gain leaves the error at first to the plant: the step response of the load."""
    plant = cm.DelayPlant(2 / (s + 1), 0.5)
    design = cm.regulator(plant, None, 3 * STEP + 1e-3 * tone(5), method="low_gain", gain=1e-6)
    assert design.settling_time > 1e6
    assert largest_error(design) == pytest.approx(-6, rel=0.01)


def test_a_loop_without_states_has_a_summary():
    design = cm.assign_moment(ct.ss([], [], [], 2), tone(1).S, [[0, 0]], 0)
    assert (design.poles.size, largest_error(design)) == (0, 0)
