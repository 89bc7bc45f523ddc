import re

import control as ct
import numpy as np
import pytest
import scipy.signal
from oracles import (
    RAMP,
    STEP,
    blkdiag,
    close,
    kronecker_moment,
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
    rng, times, scores = np.random.default_rng(0), np.linspace(0, 60, 1000), []
    for _ in range(80):
        noise = scipy.signal.lfilter([1], [1, -memory], rng.normal(0, 0.01, 1000))
        estimate = cm.estimate_moment(times, lag_response(times) + noise, SIGNAL)
        scores.append((estimate.moment - M) / estimate.standard_error)
    # Three standard deviations of a proportion of 240.
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.042)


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
        (np.linspace(0, 50, 500) % 30, SIGNAL.S, [1, 0, 1], "rising times"),
    ],
)
def test_a_record_that_does_not_determine_the_moment_is_refused(times, S, state, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.estimate_moment(times, lag_response(times), S, state)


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
