"""What each plot draws."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import STEP, close, s, tone

import control_moment as cm


@pytest.fixture(scope="module")
def design():
    return cm.assign_moment(*cm.examples.himat(), robust=True)


def test_the_response_plot(design):
    response = design.response(10)
    plot = response.plot(color="g")
    assert isinstance(plot, ct.ControlPlot)
    assert [axes.get_ylabel() for axes in plot.axes[:, 0]] == ["alpha", "theta", "control"]
    output, target = plot.lines[1, 0]
    np.testing.assert_array_equal(output.get_ydata(), response.outputs[1])
    close(target.get_ydata(), 0.1 * (np.cos(3 * response.time) - np.sin(3 * response.time)))
    assert [line.get_label() for line in plot.lines[2, 0]] == ["elevon", "canard"]


def test_the_amplitude_plot():
    design = cm.assign_moment(1 / (s * (s + 1)), STEP + tone(1, amplitude=2), [0, 0.1, 0])
    plot = design.plot_amplitudes()
    heights = [bar.get_height() for bar in plot.lines[0, 0]]
    np.testing.assert_allclose(heights, [0, np.sqrt(2), 0, 0.2, 0, 0.2], atol=1e-9)
    assert plot.axes[0, 0].texts[0].get_text() == "grows"


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_pole_map(dt):
    sys = ct.ss((s + 3) / ((s + 1) * (s - 2)))
    sys, axes = sys.sample(dt) if dt else sys, plt.subplots()[1]
    design = cm.assign_moment(sys, tone(1), 0)
    plot = design.plot_poles(ax=axes)
    points = {line.get_label(): np.sort(line.get_xydata() @ [1, 1j]) for line in plot.lines[0, 0]}
    assert plot.axes[0, 0] is axes
    close(points["plant zeros"], sys.zeros())
    close(points["plant poles"], np.sort(sys.poles()))
    close(points["closed-loop poles"], design.poles)
    close(points["generator modes"], np.exp([-1j * dt, 1j * dt]) if dt else [-1j, 1j])
    with pytest.raises(cm.MomentError, match="ax holds 1 axes, expected 2"):
        design.response().plot(ax=axes)


def test_the_sensitivity_plot():
    plants = [1 / (s + 1) ** 3, 1.2 / (s + 1) ** 3]
    design = cm.regulator(plants[0], STEP, other_plants=plants[1:], max_sensitivity=1.7, order=1)
    plot = design.plot_sensitivities()
    for index, G in enumerate(plants):
        x = 1j * plot.lines[0, 0][index].get_xdata()
        g, k = G(x), design.compensator(x)
        for lines, top in zip(plot.lines.ravel(), [1, g * k, g, k], strict=True):
            close(lines[index].get_ydata(), np.abs(top / (1 + g * k)))
    assert [len(lines) for lines in plot.lines.ravel()] == [3, 3, 2, 2]
    assert plot.lines[0, 1][-1].get_ydata()[0] == 1.7


def test_the_transient_on_a_ramp_gets_a_panel():
    response = cm.regulator(1 / (s * (s + 1)), cm.SignalGenerator.ramp()).response()
    for ax in (None, plt.subplots(3)[1]):
        close(response.plot(ax=ax).lines[1, 0][0].get_ydata(), response.time - response.outputs)
    assert response.plot(ax=plt.subplots(2)[1]).axes.shape == (2, 1)


def test_poles_that_crowd_at_one_get_a_panel():
    plot = cm.regulator(ct.ss(1 / ((s + 1) * (s + 2))).sample(0.001), tone(3)).plot_poles()
    points = {line.get_label(): np.sort(line.get_xydata() @ [1, 1j]) for line in plot.lines[0, 1]}
    close(points["plant poles"], [-2, -1], 1e-6)
    close(points["generator modes"], [-3j, 3j])
