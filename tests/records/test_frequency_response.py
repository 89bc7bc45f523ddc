"""Frequency responses from raw signals, and designs on them, judged on the true plants."""

import pickle

import control as ct
import injected_signals as rigs
import numpy as np
import pytest
import scipy.signal
from injected_signals import Rig
from oracles import STEP, close, s, tone

import control_moment as cm
from control_moment._loops.deviations import Deviations

LAG = Rig(ct.ss(2 / ((1.5 * s + 1) * (0.3 * s + 1))), 0.05, 0.2)
MASS = Rig(ct.ss(400 / (s**2 * (0.002 * s + 1))), 1e-3)
COUPLED = Rig(
    ct.ss(ct.combine_tf([[1 / (s + 1), 0.5 / (s + 2)], [-0.3 / (s + 1), 2 / (s + 3)]])), 0.05
)
PI = ct.ss(0.5 + 0.3 / s).sample(0.05)


def logged(rig, signal=rigs.noise, sensor_noise=0.01, K=None, load=0.0, count=2400):
    """The arguments of an estimate, and its references."""
    rng = np.random.default_rng(0)
    injected = signal(rng, count, rig.system.ninputs)
    return rigs.record(rig, injected, rng, sensor_noise, K, load), injected if K else None


def estimated(*arguments, **options):
    columns, references = logged(*arguments, **options)
    return cm.estimate_frequency_response(*columns, references=references)


def relative_errors(estimate, rig):
    return np.abs(estimate.frdata / rig(estimate.omega) - 1)


def true_peaks(rig, K):
    """Of `S` and `T`, for one loop, which must be stable."""
    plant = rig.sampled()
    assert np.abs(ct.feedback(plant * K).poles()).max() < 1
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 1500))
    L = plant(z) * K(z)
    return np.abs([1 / (1 + L), L / (1 + L)]).max(axis=1)


@pytest.fixture(scope="module")
def lag():
    return estimated(LAG)


@pytest.mark.parametrize(
    ("rig", "signal", "K", "load"),
    [
        (LAG, rigs.noise, None, 0),
        (LAG, rigs.chirp, None, 0),
        (LAG, rigs.multisine, PI, 0.1),
        (LAG, rigs.noise, PI, 0.1),
        (COUPLED, rigs.multisine, None, 0),
        (COUPLED, rigs.noise, ct.append(PI, PI), 0.1),
    ],
)
def test_the_standard_errors_are_neither_too_small_nor_too_large(rig, signal, K, load):
    estimate = estimated(rig, signal, 0.01, K, load)
    scores = np.abs(estimate.frdata - rig(estimate.omega)) / estimate.standard_error
    assert np.mean(scores < 2) > 0.88 and np.median(scores) > 0.4
    assert np.median(relative_errors(estimate, rig)[..., estimate.omega < 5]) < 0.1
    assert estimate.coherence.shape == estimate.standard_error.shape == estimate.magnitude.shape
    assert estimate.isctime(strict=True)


@pytest.mark.parametrize(
    ("rig", "top"), [(MASS, 100), (Rig(ct.ss(1e4 / (s**2 + 0.4 * s + 1e4)), 4e-3), 200)]
)
def test_leakage_spoils_neither_a_mass_nor_a_sharp_resonance(rig, top):
    (t, y, u), _ = logged(rig, sensor_noise=1e-6)
    estimate = cm.estimate_frequency_response(t, y + 50 + 3 * t, u + 7)
    assert relative_errors(estimate, rig)[..., estimate.omega < top].max() < 2e-3
    assert (estimate.omega[0] > 0) == (rig is MASS)


def test_references_take_away_the_bias_of_a_closed_loop():
    columns, injected = logged(LAG, K=PI, load=1.0, count=12000)
    errors = [
        np.median(relative_errors(each, LAG)[..., (each.omega > 0.5) & (each.omega < 1.5)])
        for each in (
            cm.estimate_frequency_response(*columns, references=r) for r in (injected, None)
        )
    ]
    assert errors[0] < 0.3 < errors[1]


def test_the_hold_and_the_aliases_are_taken_out():
    rig = Rig(ct.ss(1 / (s + 1)), 0.1, 0.03)
    estimate = estimated(rig, sensor_noise=1e-5)
    assert relative_errors(estimate, rig)[..., estimate.omega < 20].max() < 0.01
    sampled = cm.regulator(estimate, STEP, dt=0.1, gain=0.1).plant
    close(-sampled.frdata[0, 0, :-5], rig.sampled()(np.exp(0.1j * sampled.omega[:-5])), 0.005)


def test_a_period_is_found_and_tones_need_none():
    periodic = estimated(LAG, lambda *sizes: rigs.multisine(*sizes)[:, :2000], count=2400)
    assert "149 tones, with a period of 30" in str(periodic)
    tones = estimated(LAG, rigs.tones, 1e-3, count=6000)
    close(tones.omega * LAG.dt / (2 * np.pi), np.geomspace(40.3 / 6000, 0.2, 30), 1e-4)
    assert np.median(relative_errors(tones, LAG)) < 0.01


def test_the_coherence_is_the_usual_one(lag):
    (_, y, u), _ = logged(LAG)
    omega, usual = scipy.signal.coherence(u[0], y[0], 2 * np.pi / LAG.dt, nperseg=256)
    assert np.median(np.abs(lag.coherence - np.interp(lag.omega, omega, usual))) < 0.07
    assert lag.coherence.min() >= 0 and lag.coherence[lag.omega > 50].mean() < 0.1


def test_units_gaps_and_names(lag):
    (t, y, u), _ = logged(LAG)
    other = cm.estimate_frequency_response(60 * t, {"level": 1e-9 * y[0]}, {"valve": 1e6 * u[0]})
    close(other.frdata * 1e15, lag.frdata, 1e-6)
    close(other.standard_error * 1e15, lag.standard_error, 1e-6)
    assert (other.input_labels, other.output_labels) == (["valve"], ["level"])
    y[0, 100:2000:300] = np.nan
    with_gaps = cm.estimate_frequency_response(t, y, u)
    assert "7 missing samples" in str(with_gaps) and np.isnan(y).sum() == 7
    assert np.median(relative_errors(with_gaps, LAG)[..., with_gaps.omega < 5]) < 0.02


def test_records_that_give_no_response():
    (t, y, u), _ = logged(LAG, count=600)
    other = np.random.default_rng(1).normal(size=600)
    for columns, references, words in [
        ((t[:50], y[:, :50], u[:, :50]), None, "needs at least 92"),
        ((t, y, 0 * u + 1), None, r"u\[0\] never changes"),
        ((t, y, np.vstack([u, 2 * u])), None, "only move with the others"),
        ((t, y, np.vstack([u, other])), np.vstack([u, u]), "a different signal for each input"),
        ((t, other, u), None, "no answer of y"),
        ((t, y, u), other, "to the references"),
        ((t, y, u), other[1:], "references has shape"),
    ]:
        with pytest.raises(cm.MomentError, match=words):
            cm.estimate_frequency_response(*columns, references=references)


def test_the_plot_and_a_part_keep_the_errors():
    estimate = pickle.loads(pickle.dumps(estimated(COUPLED, count=600)))
    assert np.array_equal(estimate[1, 0].standard_error, estimate.standard_error[1, 0])
    axes, shown = estimate.plot().axes, estimate.omega > 0
    assert axes.shape == (6, 2) and axes[3, 0].collections
    drawn = axes[5, 0].lines[0].get_ydata()
    assert np.nanmax(np.abs(drawn - estimate.coherence[1, 0, shown])) == 0


def test_the_bounds_hold_within_two_standard_errors():
    estimate = estimated(LAG, sensor_noise=0.1)
    design = cm.regulator(estimate, STEP, STEP, max_sensitivity=1.5, order=1)
    said = (estimate.magnitude > 3 * estimate.standard_error) & (estimate.omega > 0)
    omega, around = estimate.omega[said], np.exp(2j * np.pi * np.arange(36)[:, None] / 36)
    plants = estimate.frdata[0, 0, said] + 2 * estimate.standard_error[said] * around
    worst = np.abs(1 / (1 + plants * design.compensator(1j * omega))).max()
    assert 1.4 < worst <= design.margins.sensitivity * 1.001 <= 1.502


def test_lines_that_say_nothing_are_ignored(lag):
    spoiled = pickle.loads(pickle.dumps(lag))
    for lines in slice(-20, None), np.searchsorted(lag.omega, [8, 8.1]):
        spoiled.frdata[0, 0, lines], spoiled.standard_error[lines] = -1e3, 1e3
    signal = STEP + tone(lag.omega[20])  # on a line, where the compensator has a pole
    gains = [cm.regulator(each, signal, method="low_gain").gain for each in (lag, spoiled)]
    assert gains[1] == pytest.approx(gains[0], rel=0.1)
    spoiled.standard_error *= 1e4
    with pytest.raises(cm.MomentError, match="no line of sys stands out"):
        cm.regulator(spoiled, STEP)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (3, 2)])
def test_the_deviations_bound_every_error_and_have_these_slopes(shape):
    rng = np.random.default_rng(0)
    G, K, step = (
        rng.normal(size=(1, *each, 2)) @ [1, 1j] for each in (shape, shape[::-1], shape[::-1])
    )
    radii = 0.03 * rng.random((1, *shape))

    def functions(G, K):
        S = np.linalg.inv(np.eye(min(shape)) - (G @ K if shape[0] <= shape[1] else K @ G))
        return S, K @ S if shape[0] <= shape[1] else S @ K

    own, moved = functions(G, K), functions(G, K + 1e-7 * step)
    before, after = Deviations(*own, radii), Deviations(*moved, radii)
    off = functions(G + radii * np.exp(7j * rng.random((500, *shape))), K)
    for k, name in enumerate(["of_S", "of_noise"]):
        assert 0.4 < np.max(np.abs(off[k] - own[k]) / getattr(before, name)) <= 1 + 1e-9
        weights = rng.random(own[k].shape)
        first, second = before.slopes(np.array([0]), weights, of_noise=bool(k))
        change = np.sum(first * (moved[k] - own[k])) + np.sum(second * (moved[1] - own[1]))
        true = np.sum(weights * (getattr(after, name) - getattr(before, name)))
        assert change.real == pytest.approx(true, rel=1e-4)


def test_a_process_that_was_logged_in_automatic():
    design = cm.regulator(
        estimated(LAG, K=PI, load=0.2), STEP, dt=0.05, max_sensitivity=1.6, order=1
    )
    assert true_peaks(LAG, design.compensator).max() < 1.6
    assert design.margins.crossover > 0.5 and "assumed to level off" in design.stability


def test_a_stage_with_friction_from_its_log_to_a_simulation():
    rig = rigs.stage(velocity=True)
    t, y, u, injected = rigs.stage_with_friction(rig, 0, seconds=4)
    both = cm.estimate_frequency_response(t, y, u, references=injected)
    assert 1.5 < both._origin.friction["u[0]"] < 2.3
    design = cm.regulator(both[0, 0], STEP, STEP, dt=rig.dt, crossover=100)
    rig, margins = rigs.stage(), design.margins
    printed = [margins.sensitivity, margins.complementary_sensitivity]
    assert true_peaks(rig, design.compensator) == pytest.approx(printed, rel=0.1)

    close(design.M_c, [[-1, 0]], 1e-6)  # a reference takes no steady force
    times = rig.dt * np.arange(500)
    run = design.response(times, input_indices="r[0]")
    true = ct.step_response(ct.feedback(rig.sampled() * design.compensator), times).outputs
    close(run.outputs.ravel(), true, 0.03)
    assert "fitted to the frequency response" in run.plot().figure.get_suptitle()


@pytest.mark.usefixtures("brief_tuning")
def test_a_velocity_beside_its_position_adds_no_integrator():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [2]], np.eye(2), 0)
    design = cm.regulator(ct.frd(plant, np.geomspace(0.1, 1e3, 100)), STEP, regulated_indices=[0])
    assert ct.feedback(plant * design.compensator, np.eye(2)).poles().real.max() < 0
    assert "falls like 2 integrators" in design.stability


def test_an_input_that_switches_is_not_taken_for_friction():
    rig = Rig(ct.ss(1 / s), 0.01)
    steps = lambda rng, count, _: np.sign(rigs.noise(rng, count // 40)).repeat(40, axis=1)  # noqa: E731
    assert "Friction" not in str(estimated(rig, steps))


def test_a_plain_sweep_is_simulated_with_its_steady_state_and_its_limits():
    plant, signal = 1 / (s + 1) ** 3, STEP + tone(0.3)
    design = cm.assign_moment(ct.frd(plant, np.geomspace(1e-3, 100, 200)), signal, [[0.5, 0, 0]])
    run = design.response(np.linspace(0, 300, 3001))
    true = ct.forced_response(cm.close_loop(plant, design.compensator), run.t, signal(run.t))
    close(run.outputs.ravel(), true.outputs, 0.01)
    close(run.outputs[..., -1].ravel(), [0.5], 1e-3)
    assert np.abs(design.response(20, controller=design.controller(limits=1.9)).inputs).max() <= 1.9
    with pytest.raises(cm.MomentError, match="has no states"):
        design.response(plant_state=[1])


def test_a_real_ball_screw_that_follows_a_path(plants):
    log = np.load(plants / "records/ball_screw.npz")
    estimate = cm.estimate_frequency_response(log["t"], log["y"], log["u"], references=log["r"])
    known = 1 / (2.707 * s**2 + 5.83 * s)
    assert np.median(np.abs(estimate.frdata / known(1j * estimate.omega) - 1)) < 0.05
    assert "period of 6.24" in str(estimate) and "Friction" in str(estimate)


def test_a_loop_without_its_references_is_warned_of():
    record, _ = logged(LAG, lambda *given: 0.001 * rigs.noise(*given), K=PI, load=0.3)
    with pytest.warns(match="as in a closed loop"):
        cm.estimate_frequency_response(*record)
