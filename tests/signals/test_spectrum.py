"""Spectra: their RMS, their algebra, and the filter that is fitted to a record."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
import scipy.signal
from oracles import close, s

import control_moment as cm
from control_moment._core.timebase import TimeBase
from control_moment._signals.spectrum import read_spectrum

Spectrum, DT = cm.Spectrum, 1e-3


def peak(hertz, damping):
    """The denominator of a sampled resonance."""
    pole = np.exp(2 * np.pi * hertz * DT * (-damping + 1j * np.sqrt(1 - damping**2)))
    return np.poly([pole, pole.conjugate()]).real


def density(spectrum, omega, dt):
    """(frequencies, channels, channels), per rad/s, as a loop of this period reads it."""
    parts = read_spectrum(spectrum, "spectrum", spectrum.nchannels, TimeBase(dt))
    factors = np.concatenate([part.amplitudes(omega) for part in parts], axis=2)
    return factors @ factors.conj().transpose(0, 2, 1)


@pytest.mark.parametrize(
    "W",
    [
        3 / (s**2 + 0.01 * s + 4),
        1e-9 * (s + 2) / (s + 1) ** 3,
        ct.tf([2, -1], [1, -0.5], True),
        ct.ss([[-1, 5], [0, -2]], np.eye(2), [[1, 1]], 0),
    ],
)
def test_the_rms_of_a_filter_is_its_h2_norm(W):
    size = abs(W(1.5j)).max()  # python-control drops a gain that is tiny
    close(Spectrum.from_filter(W).rms, np.ravel(size * ct.norm(W / size)))


def test_each_output_of_a_transfer_matrix_is_a_channel():
    W = ct.combine_tf([[1 / (s + 2), 3 / (s + 0.5)], [0 * s / (s + 1), 4 / (s + 8)]])
    close(Spectrum.from_filter(W).rms ** 2, [1 / 4 + 9, 1])


def test_variances_add_and_channels_stack():
    shake = sum([Spectrum.resonance(300, 0.005, 12), Spectrum.white(3), 2 * Spectrum.white(2)])
    both = Spectrum.stack(shake, shake / 13)
    for each in (both, copy.deepcopy(both), pickle.loads(pickle.dumps(both))):
        close(each.rms, [13, 1])
    assert repr(both) == "<Spectrum with RMS 13, 1; peaks at 300 rad/s; channels: 2>"
    with pytest.raises(cm.MomentError, match="stack"):
        shake + both
    with pytest.raises(AttributeError, match="immutable"):
        shake.rms = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Spectrum.from_filter(1 / (s - 1)), "pole at 1 that is not stable"),
        (lambda: Spectrum.from_filter(1 / (s**2 + 4)), "SignalGenerator"),
        (lambda: Spectrum.from_filter(ct.tf(1, [1, -1], 0.1)), "not stable"),
        (lambda: Spectrum.from_filter((s + 2) / (s + 1)), "RMS is infinite"),
        (lambda: Spectrum.from_filter(s + 1), "more zeros than poles"),
        (lambda: Spectrum.from_filter(ct.ss(np.nan, 1, 1, 0)), "W contains NaN"),
        (lambda: Spectrum.resonance(3, 0, 1), "damping must be positive"),
        (lambda: Spectrum.white(-1), "rms must be positive"),
        (lambda: Spectrum.from_record(range(20), range(20)), "too short"),
        (lambda: Spectrum.from_record(np.r_[:100, 900:1000], range(200)), "mostly gaps"),
        (lambda: Spectrum.from_record(range(200), np.ones(200)), "must vary"),
        (lambda: Spectrum.from_record(range(200), np.eye(201, 2)), "one column for each time"),
    ],
)
def test_what_has_no_spectrum_is_refused(make, message):
    with pytest.raises(cm.MomentError, match=message):
        make()


@pytest.mark.parametrize("dt", [DT, 0])
def test_a_record_gives_two_peaks_that_are_closer_than_welch_would_resolve(dt):
    """They are 1.5 Hz apart and 0.2 Hz wide, on a drift, an offset and white noise."""
    rng, t = np.random.default_rng(0), np.arange(40_000) * DT
    filters = [(2e-3, peak(1, 0.7)), (0.02, peak(50, 0.002)), (0.02, peak(51.5, 0.002))]
    y = sum(scipy.signal.lfilter([gain], den, rng.normal(size=t.size)) for gain, den in filters)
    y += 100 + 0.05 * rng.normal(size=t.size)
    spectrum = Spectrum.from_record(t + 5, y)
    close(spectrum.rms, [y.std()])

    omega = 2 * np.pi * np.array([3, 20, 49.5, 50.75, 52, 100, 300])
    z = np.exp(1j * omega * DT)
    true = 0.05**2 + sum(abs(gain / np.polyval(den, z)) ** 2 for gain, den in filters)
    np.testing.assert_allclose(density(spectrum, omega, dt)[:, 0, 0].real, true * DT / np.pi, 0.25)
    around = 2 * np.pi * np.linspace(49, 52.5, 701)
    summits = scipy.signal.argrelmax(density(spectrum, around, dt)[:, 0, 0].real)
    np.testing.assert_allclose(around[summits] / (2 * np.pi), [50, 51.5], atol=0.06)


def test_a_record_keeps_the_phase_between_its_channels():
    rng, t = np.random.default_rng(0), np.arange(10_000) * DT
    first = scipy.signal.lfilter([1], peak(80, 0.02), rng.normal(size=t.size))
    record = [first, 1e-6 * (np.roll(first, 2) + rng.normal(size=t.size))]
    spectrum, omega = Spectrum.from_record(t, record), np.array([2 * np.pi * 80])
    np.testing.assert_allclose(spectrum.rms, np.std(record, axis=1))
    found = density(spectrum, omega, DT)[0]
    close(found[1, 0] / found[0, 0], 1e-6 * np.exp(-2j * omega[0] * DT), 0.02)


def test_the_plot_ends_at_the_rms():
    spectrum = Spectrum.resonance(300, 0.002, 4) + Spectrum.from_filter(ct.tf(3, 1, DT))
    (cumulative,) = spectrum.plot().lines[1, 0]
    close(cumulative.get_ydata()[-1], 5, 0.01)
