"""Tones found in records whose truth is known."""

import control as ct
import numpy as np
import pytest
import scipy.signal
from oracles import close, tone

import control_moment as cm

N, DT = 2000, 1e-3
TIMES, BIN = np.arange(N) * DT, 2 * np.pi / (N * DT)


def frequencies(generator):
    return np.diag(generator.S, 1)[::2]


def noise(seed, shape=N):
    return np.random.default_rng(seed).standard_normal(shape)


def test_the_error_is_near_the_cramer_rao_bound():
    errors, rng = [], np.random.default_rng(0)
    for seed in range(100):
        omega = rng.uniform(20, 900) * BIN
        y = np.sin(omega * TIMES + rng.uniform(0, 7)) + noise(seed)
        (found,) = frequencies(cm.find_tones(TIMES, y))
        errors.append(found - omega)
    bound = np.sqrt(24 / (N * (N**2 - 1))) / DT  # Rife and Boorstyn, for a real tone
    assert np.sqrt(np.mean(np.square(errors))) < 1.3 * bound


@pytest.mark.parametrize("seed", range(5))
def test_a_tone_26_db_weaker_and_ten_bins_away_is_found(seed):
    omega = (100 + seed / 5 + np.array([0, 10])) * BIN
    y = np.sin(omega[0] * TIMES) + 0.05 * np.cos(omega[1] * TIMES) + 0.1 * noise(seed)
    assert frequencies(cm.find_tones(TIMES, y)) == pytest.approx(omega, abs=0.15 * BIN)


@pytest.mark.parametrize("pole", [0, 0.9, 0.99, 1, -0.9])
def test_noise_of_any_colour_has_no_tones(pole):
    for seed in range(20):
        with pytest.raises(cm.MomentError, match="no tones"):
            cm.find_tones(TIMES, 5 + scipy.signal.lfilter([1], [1, -pole], noise(seed)))


@pytest.mark.parametrize("record", [0 * TIMES, 3 + 0 * TIMES, TIMES, np.exp(-5 * TIMES)])
def test_an_offset_a_trend_or_a_transient_is_no_tone(record):
    with pytest.raises(cm.MomentError, match="no tones"):
        cm.find_tones(TIMES, record)


@pytest.mark.parametrize("duration", [600, 3000])
@pytest.mark.parametrize(
    "drift", [lambda t: 0.005 * t, lambda t: -2 * t, lambda t: 20 * np.exp(-3 * t / t[-1])]
)
def test_a_tone_is_found_on_a_drift(duration, drift):
    t = np.arange(duration)
    found = cm.find_tones(t, np.sin(2 * np.pi * t / 120) + drift(t) + 0.3 * noise(0, duration))
    assert 2 * np.pi / frequencies(found) == pytest.approx([120], abs=1)


def test_the_gear_of_a_real_telescope(plants):
    log = np.load(plants / "records" / "telescope_gear.npz")
    found = cm.find_tones(log["t"], log["y"])
    assert 2 * np.pi / frequencies(found) == pytest.approx([122], abs=1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_clean_record_is_reproduced_in_any_units(unit):
    wave = cm.SignalGenerator.sawtooth(0.1234 / unit, 20, amplitude=unit)
    times = (7 + TIMES) / unit
    found = cm.find_tones(times, wave(times) + 3 * unit)
    close(found.S, wave.S, 1e-8)
    close(found(times), wave(times), 1e-6)


def test_channels_share_their_tones_on_uneven_times():
    times = np.sort(np.random.default_rng(1).uniform(0, 2, N))
    clean = np.array([np.sin(300 * times), 1e3 * (np.cos(300 * times) + np.sin(810 * times))])
    found = cm.find_tones(times, clean + [[0.05], [50]] * noise(2, (2, N)))
    assert frequencies(found) == pytest.approx([300, 810], abs=0.02)
    assert np.all(abs(found(times) - clean).max(axis=1) < [0.02, 20])


def test_a_simulation_stands_for_times_and_outputs():
    response = ct.forced_response(ct.tf(100, [1, 100]), TIMES, tone(200.0)(TIMES))
    assert frequencies(cm.find_tones(response)) == pytest.approx([200], abs=0.02 * BIN)


def test_a_record_that_is_too_short_says_so():
    with pytest.raises(cm.MomentError, match="too short"):
        cm.find_tones(TIMES[:9], noise(0, 9))
