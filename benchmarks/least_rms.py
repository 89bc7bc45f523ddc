"""The least RMS that any controller can leave on a stable sampled plant with one loop.

This shares no code with the package. With Youla's parameter `Q`, ``S = 1 − G Q`` and ``T = G Q``,
so the variance and the bounds on the peaks are convex in the taps of a long FIR filter `Q`. A
multiplier on a peak acts as more disturbance or more noise at its frequency, and for given
multipliers the best taps solve Wiener's Toeplitz equations. Raising the multipliers where a bound
is missed climbs the dual function, each of whose values is a lower bound on the variance.
"""

import numpy as np
import scipy.linalg

# Evenly spaced on the upper half of the unit circle, so that a mean over them is an integral.
POINTS = np.exp(1j * np.linspace(0, np.pi, 2**14 + 1))


def mean(values):
    return np.trapezoid(values) / (len(values) - 1)


def rms(G, K, disturbance, noise):
    """Under ``u = K (r − y)``. Each argument holds a response or a squared gain at `POINTS`."""
    S = 1 / (1 + G * K)
    return np.sqrt(mean(abs(S) ** 2 * disturbance + abs(1 - S) ** 2 * noise))


def minimum_phase(squared_gain):
    """The response of least phase, from the causal part of the cepstrum."""
    cepstrum = np.fft.irfft(np.log(squared_gain))[: len(squared_gain) - 1]
    cepstrum[0] /= 2
    return np.exp(np.fft.rfft(cepstrum, 2 * len(cepstrum)))


def least_rms(G, disturbance, noise, peaks, taps=800, steps=150):
    """A lower bound, and the factor by which its filter still misses the `peaks` of `S` and `T`."""
    spectra, peaks = np.array([disturbance, noise]), np.reshape(peaks, (2, 1))
    multipliers, best, step = np.zeros(spectra.shape), (0, np.inf), 0.5
    # `Q` undoes the plant's gain first, which keeps the equations well conditioned.
    G, previous = G / minimum_phase(abs(G) ** 2), np.inf
    for _ in range(steps):
        on_S, on_T = weights = spectra + multipliers
        lags = np.fft.irfft((on_S + on_T) * abs(G) ** 2)[:taps]
        q = scipy.linalg.solve_toeplitz(lags, np.fft.irfft(on_S * G.conj())[:taps])
        T = G * np.fft.rfft(q, 2 * len(G) - 2)
        squares = abs(np.array([1 - T, T])) ** 2
        dual = mean(np.sum(weights * squares - multipliers * peaks**2, axis=0))
        excess = squares / peaks**2 - 1
        best = max(best, (np.sqrt(max(dual, 0)), np.sqrt(1 + excess.max())))
        if excess.max() < 1e-3 and dual > (1 - 1e-3) * mean(np.sum(spectra * squares, axis=0)):
            break
        step, previous = step * (0.7 if dual < previous < np.inf else 1), dual
        multipliers = (multipliers + step * (on_S + on_T) * np.tanh(excess)).clip(0)
    return best
