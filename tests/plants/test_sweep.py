"""What a sweep says below and between its lines, judged on the plant that was measured."""

import control as ct
import numpy as np
import pytest
from oracles import STEP, close, s, tone

import control_moment as cm

LOG = np.logspace(-3, 2, 200)


def is_stable(plant, design):
    return (
        ct.feedback(ct.ss(plant) * design.compensator, np.eye(plant.noutputs)).poles().real.max()
        < 0
    )


@pytest.mark.parametrize(("noise", "unit"), [(0, 1), (0.01, 1e6)])
@pytest.mark.parametrize("plant", [3 / (4 * s + 1), (s - 1) / (s + 1) ** 3])
def test_a_sweep_that_has_levelled_off_gives_the_gain_at_zero(plant, noise, unit):
    rng = np.random.default_rng(0)
    errors = noise * (rng.standard_normal(200) + 1j * rng.standard_normal(200))
    data = ct.frd(unit * plant(1j * LOG) * (1 + errors), LOG)
    close(cm.moment(data, STEP), [[unit * plant.dcgain()]], 1e-8 + 2 * noise)
    design = cm.regulator(data, STEP)
    assert is_stable(unit * plant, design)
    assert "assumed to stay level" in design.stability
    assert np.array_equal(design.closed_loop.omega, LOG)


def test_a_discrete_sweep_and_a_coupling_that_fades_out():
    plant = ct.combine_tf([[1 / (s + 1), s / (s + 2) ** 2], [0 * s, 2 / (s + 3)]])
    plant = ct.ss(plant).sample(0.03)
    data = ct.frd(plant(np.exp(0.03j * LOG)), LOG, dt=0.03)
    close(cm.moment(data, np.eye(2), np.eye(2)), plant.dcgain(), 1e-8)
    loop = ct.feedback(plant * cm.regulator(data, STEP).compensator, np.eye(2))
    assert np.abs(loop.poles()).max() < 1


@pytest.mark.parametrize(
    "plant", [1 / s, 1 / s**2, s / (s + 1), 1 / (1e3 * s + 1), (s + 1e-4) / (s + 1e-5) / (s + 1)]
)
@pytest.mark.parametrize("call", [cm.moment, cm.regulator])
def test_a_sweep_that_has_not_levelled_off_is_refused(call, plant):
    with pytest.raises(cm.MomentError, match=r"not levelled off.*Measure at lower"):
        call(ct.frd(plant, LOG), STEP)


def test_a_washout_in_one_direction_is_a_zero():
    plant = ct.combine_tf([[1 / (s + 1), 1 / (s + 2)], [1 / (s + 3), 1 / (s + 6)]])
    with pytest.raises(cm.NotAssignableError, match="zero at 0"):
        cm.regulator(ct.frd(plant, LOG), STEP)


def test_a_coarse_logarithmic_sweep_is_joined_on_its_own_axis():
    plant = 1 / (s + 1) ** 2
    data = ct.frd(plant, np.logspace(-2, 3, 26))
    close(cm.frequency_moments(data, 30j, 0).ravel(), [plant(30j)], 5e-3)
    assert "tone is interpolated" in cm.regulator(data, tone(1.3)).stability


@pytest.mark.parametrize(
    "response", [lambda x: 1 / (x**2 + 0.02 * x + 110), lambda x: np.exp(-5 * x) / (x + 1)]
)
def test_a_gain_between_lines_is_right_or_refused(response):
    data, refused = ct.frd(response(1j * LOG), LOG), 0
    for omega in np.geomspace(1, 100, 150):
        try:
            close(cm.frequency_moments(data, 1j * omega, 0).ravel(), [response(1j * omega)], 0.05)
        except cm.MomentError as error:
            assert "too far apart" in str(error)
            refused += 1
    assert 0 < refused < 100


@pytest.mark.parametrize("omega", [3.1, 7.3, 11.0])
def test_a_resonance_between_lines_does_not_destabilise(omega):
    plant = 1 / (s + 1) + 0.02 * omega**2 / (s**2 + 2e-4 * omega * s + omega**2)
    data = ct.frd(plant, np.linspace(0, 40, 101))
    assert is_stable(plant, cm.regulator(data, STEP))
    with pytest.raises(cm.MomentError, match="too far apart near"):
        cm.regulator(data, STEP, gain=1.0)


@pytest.mark.parametrize("labels", [{"inputs": ["a", "a"]}, {"outputs": ["a", "a"]}])
def test_a_repeated_name_drops_no_channel(labels):
    with pytest.raises(cm.MomentError, match="'a'"):
        cm.moment(ct.frd(np.ones((2, 2, 200)), LOG, **labels), tone(1))
