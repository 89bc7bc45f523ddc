"""What a sweep says below and between its lines, judged on the plant that was measured."""

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, close, s, tone

import control_moment as cm
from control_moment._linalg.frequency import Realization
from control_moment._linalg.modes import split_modes
from control_moment._plants.measured.averaging import averaged
from control_moment._plants.measured.frequency import MeasuredResponse
from control_moment._plants.measured.model import MeasuredModel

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
    "plant", [1 / s**3, s / (s + 1), 1 / (1e3 * s + 1), (s + 1e-4) / (s + 1e-5) / (s + 1)]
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
            spacing = LOG[omega < LOG][0] - LOG[omega > LOG][-1]
            assert "too far apart" in str(error) and f"are {spacing:.3g} rad/s apart" in str(error)
            refused += 1
    assert 0 < refused < 100


@pytest.mark.parametrize("omega", [3.1, 7.3, 11.0])
def test_a_resonance_between_lines_does_not_destabilise(omega):
    plant = 1 / (s + 1) + 0.02 * omega**2 / (s**2 + 2e-4 * omega * s + omega**2)
    data = ct.frd(plant, np.linspace(0, 40, 101))
    assert is_stable(plant, cm.regulator(data, STEP))
    with pytest.raises(cm.MomentError, match=r"too far apart near.* are 0\.4 rad/s apart"):
        cm.regulator(data, STEP, gain=1.0)


@pytest.mark.parametrize("labels", [{"inputs": ["a", "a"]}, {"outputs": ["a", "a"]}])
def test_a_repeated_name_drops_no_channel(labels):
    with pytest.raises(cm.MomentError, match="'a'"):
        cm.moment(ct.frd(np.ones((2, 2, 200)), LOG, **labels), tone(1))


BAND = np.geomspace(0.5, 3000, 300)
FLEXIBLE = (s**2 + 4 * s + 200**2) / (s**2 * (s**2 + 6 * s + 300**2))


def noisy(response, share, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*response.shape, 2)) @ [1, 1j]
    return response * (1 + share * noise)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (-1e-6 / s, "an integrator"),
        (1 / (s**2 + 0.1 * s) / (0.002 * s + 1), "2 integrators"),
        (ct.ss(FLEXIBLE).sample(1e-3), "2 integrators"),
        (ct.combine_tf([[1 / s, 1 / (s + 20)], [0.5 / s, -5 / (s + 10)]]), "an integrator"),
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_a_sweep_that_falls_like_integrators(plant, words):
    points = np.exp(1j * BAND * plant.dt) if plant.dt else 1j * BAND
    design = cm.regulator(ct.frd(noisy(plant(points), 0.003), BAND, dt=plant.dt), STEP)
    poles = ct.feedback(ct.ss(plant) * design.compensator, np.eye(plant.noutputs)).poles()
    assert (np.log(np.abs(poles)) / plant.dt if plant.dt else poles.real).max() < -1
    assert f"falls like {words} at 0.5 rad/s, and is assumed to" in design.stability


@pytest.mark.usefixtures("brief_tuning")
def test_a_drive_follows_a_ramp_and_cancels_a_tone_without_an_internal_model():
    motor = 50 / (s * (0.02 * s + 1))
    K = cm.regulator(ct.frd(motor, BAND), RAMP, tone(BAND[100]), robust=False).compensator
    load = ct.feedback(ct.ss(motor), K)
    assert load.poles().real.max() < 0
    assert abs(load(1j * BAND[100])) < 1e-6 * abs(motor(1j * BAND[100]))


@pytest.mark.usefixtures("brief_tuning")
def test_a_digital_loop_around_a_measured_mass():
    K = cm.regulator(ct.frd(FLEXIBLE, BAND), STEP, dt=2e-3).compensator
    assert np.abs(ct.feedback(ct.ss(FLEXIBLE).sample(2e-3) * K).poles()).max() < 0.999


@pytest.mark.parametrize(
    ("kp", "is_stable"), [(0.5, False), (1.1, True), (90, True), (-1.1, False)]
)
def test_the_nyquist_test_counts_the_integrators(kp, is_stable):
    """``s³ + kp (s² + s + 1)`` is stable above ``kp = 1``, and a lag at 1000 rad/s is far."""
    K = ct.ss(-kp * (s**2 + s + 1) / (s * (1e-3 * s + 1)))
    model = MeasuredModel.read(ct.frd(1 / s**2, np.geomspace(5, 1e4, 100)))
    response = MeasuredResponse(model, split_modes(STEP.S))
    assert response.confirms_stability(Realization(*ct.ssdata(K)), [0]) == is_stable


def test_what_a_sweep_with_integrators_cannot_do():
    data = ct.frd(1 / s, BAND)
    with pytest.raises(cm.SharedSpectrumError, match="falls like an integrator"):
        cm.moment(data, STEP)
    with pytest.raises(cm.NotStabilizableError, match="needs a stable plant"):
        cm.regulator(data, STEP, method="low_gain")
    with pytest.raises(cm.MomentError, match="decay_rate cannot be checked"):
        cm.regulator(data, STEP, decay_rate=1)
    one_body = ct.combine_tf([[1 / s, 1 / s], [1 / s, 1 / s + 1e-3 / (s + 1)]])
    with pytest.raises(cm.MomentError, match="for each output or each control"):
        cm.regulator(ct.frd(one_body, BAND), STEP)


@pytest.mark.parametrize("omega", [np.linspace(0.06, 90, 4500), np.geomspace(0.01, 100, 4500)])
def test_a_raw_sweep_gives_the_loop_of_a_clean_one(omega):
    plant = 100 / ((s + 1) * (s**2 + 0.4 * s + 100))
    clean, raw = (
        cm.regulator(ct.frd(noisy(plant(1j * omega), share), omega), STEP) for share in (0, 0.1)
    )
    assert raw.gain == pytest.approx(clean.gain, rel=0.25)
    assert is_stable(plant, raw)
    assert "averaged to" in raw.stability


@pytest.mark.parametrize(
    "response",
    [lambda x: 1 / (x + 1) + 0.5 / (x**2 + 0.02 * x + 900), lambda x: np.exp(-100 * x) + 0 * x],
)
def test_averaging_keeps_a_thin_resonance_and_a_fast_turning_phase(response):
    omega = np.linspace(0.02, 90, 4500)
    kept, gains, _ = averaged(omega, noisy(response(1j * omega), 0.03)[:, None, None])
    assert np.abs(gains[:, 0, 0] / response(1j * kept) - 1).max() < 0.2
    assert np.abs(kept - 30).min() < 0.02


MASS, EVEN = 400 / (s**2 * (0.002 * s + 1)), np.arange(0, 3000, 2.0)


def spoiled(plant, at_zero, *factors):
    """On `EVEN`, with a line at 0 unless that is None, and with factors on the next ones."""
    response = plant(1j * EVEN[1:])
    response[: len(factors)] *= factors
    if at_zero is None:
        return ct.frd(response, EVEN[1:])
    return ct.frd(np.append(at_zero, response), EVEN)


@pytest.mark.parametrize(
    ("plant", "flaws", "words"),
    [
        (MASS, [-50], "the line at 0 rad/s"),
        (MASS, [None, -1], "the line at 2 rad/s"),
        (1e-7 * MASS, [-2e-7, 0.07, 0.7], "the 3 lines from 0 to 4 rad/s"),  # as Welch's method
        (50 / (s * (0.02 * s + 1)), [40], "the line at 0 rad/s"),
        (2 / (0.004 * s + 1) ** 2, [None, 1, -1], "the 2 lines from 2 to 4 rad/s"),
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_stray_lowest_lines_are_left_out(plant, flaws, words):
    design = cm.regulator(spoiled(plant, *flaws), STEP)
    assert is_stable(plant, design)
    assert f"leaves out {words}" in design.stability


@pytest.mark.parametrize(
    ("plant", "flaws", "words"),
    [
        (2 / (0.01 * s + 1) ** 2, [-3], "is level, which does not agree with the line at 0"),
        (MASS, [50, 1, -1, 1j, 0.1, -1], "does not agree with the 6 lines from 0 to 10 rad/s"),
        (MASS, [None, *np.linspace(0.02, 0.9, 9) * 1j ** np.linspace(1.2, 0, 9)], "has bent the 7"),
    ],
)
def test_lowest_lines_that_could_be_the_plant_are_named(plant, flaws, words):
    with pytest.raises(cm.MomentError, match=f"{words}.*pass only the frequencies from"):
        cm.regulator(spoiled(plant, *flaws), STEP)


@pytest.mark.usefixtures("brief_tuning")
def test_friction_may_turn_two_integrators_into_one_at_the_lowest_lines():
    x = 1j * EVEN[1:10]
    data = spoiled(MASS, None, *(x / (x + 4)))
    with pytest.raises(cm.MomentError, match="If friction has bent"):
        cm.regulator(data, STEP)
    data.standard_error = 0.01 * data.magnitude
    assert is_stable(MASS, cm.regulator(data, STEP))


@pytest.mark.parametrize(
    "plant", [1 / (100 * s + 1), 1 / (s**2 + 0.01 * s + 9), (s - 1.7) / (s + 1) / (s + 3) ** 2]
)
def test_true_lines_stay_however_they_jump(plant):
    close(cm.moment(ct.frd(plant, EVEN), STEP), [[plant.dcgain()]], 1e-12)


@pytest.mark.parametrize(
    "plant", [1 / (s**2 - 1), ct.ss(1 / (s - 1) / (0.01 * s + 1)).sample(0.01), 1 / s / (s - 1)]
)
def test_the_sweep_of_an_unstable_plant_is_refused(plant):
    with pytest.raises(cm.NotStabilizableError, match="lags less than that of any stable plant"):
        cm.regulator(ct.frd(plant, LOG), STEP)
