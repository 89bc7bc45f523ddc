"""Fourier series of waveforms, and the arithmetic of generators."""

import numpy as np
import pytest
import scipy.signal
from oracles import STEP, close, tone

import control_moment as cm

Signal, TIMES = cm.SignalGenerator, (np.arange(4000) + 0.5) / 2000
WAVES = {
    "square": scipy.signal.square(np.pi * TIMES),
    "triangle": scipy.signal.sawtooth(np.pi * (TIMES + 0.5), 0.5),
    "sawtooth": scipy.signal.sawtooth(np.pi * (TIMES + 1)),
}


@pytest.mark.parametrize("name", WAVES)
def test_a_wave_is_its_truncated_fourier_series(name):
    spectrum = np.fft.rfft(3 * WAVES[name])
    series = np.fft.irfft(spectrum[:10], len(TIMES))
    generator = getattr(Signal, name)(2.0, 9, amplitude=3)
    close(generator(TIMES)[0], series, 1e-5)  # the DFT aliases the higher harmonics
    assert generator.nstates == (18 if name == "sawtooth" else 10)


def test_samples_are_interpolated():
    values = np.random.default_rng(0).standard_normal((2, 9))
    close(Signal.from_samples(values, 4.5, 4)(np.arange(9) / 2), values)
    close(Signal.from_samples(values[0], 4.5, 4).S, Signal.periodic(4.5, 4).S)
    close(Signal.from_samples(values[0], 4.5, [0])([0.3]), [[values[0].mean()]])


def test_impossible_harmonics_are_refused():
    with pytest.raises(cm.MomentError, match="more than 8 samples"):
        Signal.from_samples(np.ones(8), 1.0, 4)
    with pytest.raises(cm.MomentError, match="none of the harmonics"):
        Signal.square(1.0, [0, 2])


def test_generators_scale_and_sum():
    total = sum(np.float64(1 / k) * tone(k) for k in (1, 3)) - STEP * 2 + -STEP / 4
    close(total(TIMES)[0], np.sin(TIMES) + np.sin(3 * TIMES) / 3 - 2.25)
    assert (2 * STEP.sample(0.1)).dt == 0.1


@pytest.mark.parametrize("operation", [lambda: STEP * STEP, lambda: 1 + STEP, lambda: 1j * STEP])
def test_other_arithmetic_is_a_type_error(operation):
    with pytest.raises(TypeError):
        operation()


@pytest.mark.parametrize(("duty", "states"), [(0.2, 17), (0.5, 10), (0.7, 19)])
def test_a_pulse_train_is_its_truncated_fourier_series(duty, states):
    spectrum = np.fft.rfft(3 * scipy.signal.square(np.pi * TIMES, duty))
    generator = Signal.square(2.0, 10, amplitude=3, duty=duty)
    close(generator(TIMES)[0], np.fft.irfft(spectrum[:11], len(TIMES)), 1e-5)
    assert generator.nstates == states


@pytest.mark.parametrize("duty", [0, 1, 50, np.nan])
def test_a_duty_is_a_share(duty):
    with pytest.raises(cm.MomentError, match="duty"):
        Signal.square(1.0, 3, duty=duty)
