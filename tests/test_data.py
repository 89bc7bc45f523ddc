import pickle
import re

import control as ct
import numpy as np
import pytest
import scipy.signal
from oracles import (
    RAMP,
    STEP,
    assert_solves,
    blkdiag,
    close,
    kronecker_moment,
    loop_matrices,
    osc,
    parts,
    random_plant,
    s,
    tone,
)

import control_moment as cm

SIGNAL, M = STEP + tone(3), np.array([[1.0, 0.1, -0.3]])  # the moment of 1 / (s + 1)


def lag_response(times):
    return 1 + 0.1 * np.sin(3 * times) - 0.3 * np.cos(3 * times) - 0.7 * np.exp(-times)


@pytest.mark.parametrize("even", [True, False])
def test_the_transient_is_dropped(rng, even):
    times = np.linspace(0, 60, 5000) if even else np.sort(rng.uniform(0, 60, 5000))
    clean = cm.estimate_moment(times, lag_response(times), SIGNAL.S, SIGNAL.initial_state)
    close(clean.moment, M, 1e-11)
    outputs = lag_response(times) + rng.normal(0, 0.01, 5000)
    noisy = cm.estimate_moment(times, outputs, SIGNAL)
    assert np.abs(noisy.moment - M).max() < 2e-3
    assert 4 < noisy.discarded < 20
    assert noisy.residual == pytest.approx([0.01], rel=0.1)
    assert np.abs(cm.estimate_moment(times, outputs, SIGNAL, discard=0).moment - M).max() > 5e-3


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_standard_errors_have_their_coverage(memory):
    rng, times, scores = np.random.default_rng(0), np.linspace(0, 60, 2000), []
    for _ in range(150):
        noise = scipy.signal.lfilter([1], [1, -memory], rng.normal(0, 0.01, 2000))
        estimate = cm.estimate_moment(times, lag_response(times) + noise, SIGNAL)
        scores.append((estimate.moment - M) / estimate.standard_error)
    # Three standard deviations of a proportion of 450.
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.031)


def test_a_time_response_of_a_discrete_system(rng):
    sys, generator = (
        ct.ss(*parts(random_plant(rng, m=1, stable=True, dt=0.1))[:4], 0.1),
        (RAMP + tone(3)).sample(0.1),
    )
    times = 0.1 * np.arange(1000)
    record = ct.forced_response(sys, times, generator(times))
    expected = kronecker_moment(sys.A, sys.B, sys.C, sys.D, generator.S, generator.L)
    close(cm.estimate_moment(record, generator).moment, expected, 1e-8)
    close(
        cm.estimate_moment(record, generator.S, generator.initial_state, dt=0.1).moment,
        expected,
        1e-8,
    )
    assert "Standard error" in str(cm.estimate_moment(record, generator))


@pytest.mark.parametrize(
    ("times", "S", "state", "words"),
    [
        (np.linspace(0, 50, 500), SIGNAL.S, [1, 0, 0], "not excite all of the mode at ±3j"),
        (np.linspace(0, 50, 500), RAMP.S, [1, 0], "not excite all of the mode at 0"),
        (np.linspace(0, 50, 500), np.zeros((2, 2)), [1, 2], "repeats a mode"),
        (np.linspace(0, 0.5, 500), SIGNAL.S, [1, 0, 1], "too short to tell the mode at ±3j"),
        (
            np.linspace(0, 50, 500),
            blkdiag(osc(3), osc(3.01)),
            [1, 0, 1, 0],
            r"±3j from the mode at ±3\.01j",
        ),
        (np.linspace(0, 50, 3), SIGNAL.S, [1, 0, 1], "too short: 3 samples"),
        (np.arange(500) * np.pi / 3, SIGNAL.S, [1, 0, 1], "±3j is aliased"),
        (np.linspace(0, 2.5, 500), SIGNAL.S, [1, 0, 1], "not settled"),
        (np.linspace(50, 0, 500), SIGNAL.S, [1, 0, 1], "rising times"),
    ],
)
def test_a_record_that_does_not_determine_the_moment_is_refused(times, S, state, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.estimate_moment(times, lag_response(times), S, state)


def sweep(sys, top=30.0, lines=1500):
    omega = np.linspace(0, top, lines)
    return ct.frd(
        sys(np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega, squeeze=False), omega, dt=sys.dt
    )


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("robust", [False, True])
def test_design_from_a_frequency_response(rng, robust, dt):
    A, B, C, _, _, _ = parts(random_plant(rng, stable=True, dt=dt))
    sys, generator = (
        ct.ss(A, B, C, 0, dt),
        cm.SignalGenerator(blkdiag(0, osc(1.2345)), rng.standard_normal((2, 3))),
    )
    data = sweep(sys)
    close(cm.moment(data, generator), cm.moment(sys, generator), 1e-7)  # cubic interpolation
    close(
        cm.moment_transfer_operator(data, generator).matrix,
        cm.moment_transfer_operator(sys, generator).matrix,
        1e-7,
    )
    design = pickle.loads(pickle.dumps(cm.assign_moment(data, generator, 0, robust=robust)))
    assert_solves(design, plant=cm.Plant(sys), rtol=1e-6)
    close(
        design.closed_loop.frdata[:, :, 7],
        cm.close_loop(sys, design.compensator)(
            np.exp(1j * data.omega[7] * dt) if dt else 1j * data.omega[7]
        ),
    )
    assert design.poles is None
    assert "assumes a stable plant, a grid fine enough" in design.stability


def test_the_nyquist_test_finds_the_true_limit_of_the_gain():
    data = sweep(ct.ss(1 / (s + 1) ** 3))  # s (s + 1)³ + gain is stable below 8 / 9
    assert cm.assign_moment(data, STEP, 0, gain=0.88).peak_sensitivity > 10
    with pytest.raises(cm.NotStabilizableError, match=r"gain=0\.9 "):
        cm.assign_moment(data, STEP, 0, gain=0.9)
    design = cm.regulator(data, STEP)
    peak = ct.linfnorm(ct.feedback(1, design.compensator * ct.ss(1 / (s + 1) ** 3)))[0]
    assert 1.7 < peak <= 2.01


@pytest.mark.parametrize(
    ("generator", "words"),
    [
        (tone(11), "outside the measured band"),
        (STEP, "outside the measured band"),
        (RAMP, "derivatives"),
        (cm.SignalGenerator.exponential(-1), "grows or decays"),
    ],
)
def test_what_measured_lines_cannot_tell(generator, words):
    data = ct.frd(1 / (s + 1), np.linspace(1, 10, 50))
    for call in (
        cm.moment,
        cm.moment_transfer_operator,
        lambda *problem: cm.assign_moment(*problem, 0),
    ):
        with pytest.raises(cm.MomentError, match=words.replace("grows or decays", "decays")):
            call(data, generator)


def test_the_steering_mirror(plants):
    import from_data

    tones = cm.SignalGenerator.periodic(1 / 75, [1, 3])
    data, model = from_data.measured_response(plants), np.load(plants / "fsm_bla100mV.npz")
    design = cm.assign_moment(data, cm.SignalGenerator.stack(tones, tones, tones), 0, robust=True)
    plant = cm.Plant(ct.ss(*(model[key] for key in "ABCD"), data.dt))
    assert_solves(design, plant=plant)
    assert np.abs(np.linalg.eigvals(loop_matrices(plant, design.compensator)[0])).max() < 0.9999


def experiments(plant, generator, directions, rng, noise):
    """Moments estimated from simulations with the controls off, and on in each direction."""
    times, m = np.linspace(0, 120, 3000), len(plant.control_indices)

    def run(M_in):
        drive = plant.B @ np.vstack([M_in, generator.L])
        A = np.block([[plant.A, drive], [np.zeros((3, plant.nstates)), generator.S]])
        C = np.hstack([plant.C, plant.D @ np.vstack([M_in, generator.L])])
        start = np.append(np.zeros(plant.nstates), generator.initial_state)
        y = ct.initial_response(
            ct.ss(A, np.zeros((len(A), 1)), C, 0), times, start, squeeze=False
        ).outputs
        return cm.estimate_moment(times, y + rng.normal(0, noise, y.shape), generator)

    inputs = [np.outer(direction, [1, 1, 0]) for direction in directions]
    return cm.EstimatedPlant(
        generator, run(np.zeros((m, 3))), [(M_in, run(M_in)) for M_in in inputs]
    )


@pytest.mark.parametrize("robust", [False, True])
def test_design_from_estimated_moments(rng, robust):
    plant, generator = random_plant(rng, stable=True), cm.SignalGenerator(SIGNAL.S, np.eye(3))
    estimated = experiments(plant, generator, np.eye(2), rng, 1e-4)
    close(cm.moment(estimated, generator), cm.moment(plant, generator), 1e-4)
    close(
        cm.moment_transfer_operator(estimated, generator).matrix,
        cm.moment_transfer_operator(plant, generator).matrix,
        1e-4,
    )
    design = cm.assign_moment(estimated, generator, 0, gain=1e-3, robust=robust)
    assert_solves(design, plant=plant, rtol=1e-8 if robust else 1e-3)
    assert "unchecked" in str(design)
    with pytest.raises(cm.MomentError, match="set gain="):
        cm.assign_moment(estimated, generator, 0)
    with pytest.raises(cm.MomentError, match="S is not that of the experiments"):
        cm.moment(estimated, 2 * generator.S, generator.L)


def test_one_experiment_is_enough_for_one_output(rng):
    plant, generator = (
        random_plant(rng, m=3, p=1, stable=True),
        cm.SignalGenerator(SIGNAL.S, np.eye(3)),
    )
    estimated = experiments(plant, generator, [[1, 2, -1]], rng, 0)
    assert_solves(cm.assign_moment(estimated, generator, 0, gain=1e-3), plant=plant, rtol=1e-7)
    with pytest.raises(cm.MomentError, match="2 of the 3 directions"):
        cm.moment_transfer_operator(estimated, generator)


def test_a_gain_lost_in_the_noise_is_a_zero(rng):
    plant, generator = cm.Plant(s / (s + 1), Q=[1, 1, 0]), cm.SignalGenerator(SIGNAL.S, np.eye(3))
    with pytest.raises(cm.NotAssignableError, match="zero at 0"):
        cm.assign_moment(experiments(plant, generator, [[1]], rng, 0.01), generator, 0, gain=0.01)


def test_a_gain_that_the_band_cannot_vouch_for_is_refused():
    data = ct.frd(1 / (s + 1) ** 3, np.linspace(0.3, 1.5, 300))
    with pytest.raises(cm.MomentError, match="still active at an end of the measured band"):
        cm.assign_moment(data, tone(1), 0, gain=0.3)


@pytest.mark.parametrize(
    ("sys", "generator"), [(1 / (10 * s + 1), RAMP), (1 / (s**2 + 1), tone(1))]
)
def test_a_drifting_record_is_refused(sys, generator):
    times = np.linspace(0, 30, 3001)
    with pytest.raises(cm.MomentError, match="not settled"):
        cm.estimate_moment(ct.forced_response(sys, times, generator(times)), generator)


@pytest.mark.parametrize("duration", [1, 3, 16.67, 100])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_frequency_that_is_off_is_named(duration, noise):
    times = np.arange(0, duration, 1e-3)
    errors = np.random.default_rng(0).normal(0, noise, len(times))
    outputs = 2 + np.sin(2 * np.pi * 29.37 * times + 1) + np.exp(-30 * times) + errors
    with pytest.raises(cm.MomentError, match="frequency may be off") as caught:
        cm.estimate_moment(times, outputs, STEP + tone(2 * np.pi * 29.25))
    offset = float(re.search(r"\(([+-][\d.]+) Hz\)", str(caught.value))[1])
    assert offset == pytest.approx(0.12, abs=1e-3 + 0.2 * noise / duration)


def test_a_second_tone_is_not_a_wrong_frequency():
    times = np.linspace(0, 200, 8000)
    outputs = 0.3 * np.sin(10 * times) + np.sin(10.3 * times)
    close(cm.estimate_moment(times, outputs, tone(10), discard=0).moment, [[0.3, 0]], 0.2)
