"""The plain fit: a gain, two lags and a delay for each path. Nothing comes from control_moment."""

import numpy as np
import scipy.optimize
import scipy.signal


def rise(times, first, second):
    age, second = times.clip(0), second * (1 + 1e-6 * (abs(first / second - 1) < 1e-7))
    return 1 - (first * np.exp(-age / first) - second * np.exp(-age / second)) / (first - second)


def simulate(paths, times, inputs, before):
    """From rest under the inputs `before`. Each path is a gain, two lags and a delay."""
    output = np.zeros(len(times))
    for (gain, *lags, delay), u, level in zip(paths, inputs, before, strict=True):
        moves = np.flatnonzero(steps := np.diff(u, prepend=level))
        if len(moves) < 50:
            output += gain * rise(times[:, None] - times[moves] - delay, *lags) @ steps[moves]
            continue
        ticks = np.round(times / (period := np.median(np.diff(times)))).astype(int)
        response = rise(period * np.arange(ticks[-1] + 1) - delay, *lags)
        output += gain * scipy.signal.fftconvolve(np.bincount(ticks, steps), response)[ticks]
    return output


def fit(times, output, inputs, before):
    """The paths and the level at rest, by robust least squares from three starts."""
    times, known = times - times[0], ~np.isnan(output)
    span, size = times[-1], np.ptp(np.quantile(output[known], [0.02, 0.98]))
    scales = size / np.ptp(np.c_[inputs, before], axis=1)

    def paths(x):
        gains, first, second, delays = x[1:].reshape(-1, 4).T
        return np.c_[gains * scales, span * np.exp(first), span * np.exp(second), span * delays]

    def errors(x):
        return (x[0] + (simulate(paths(x), times, inputs, before) - output) / size)[known]

    low, high = (
        [-np.inf, *[-np.inf, -9, -9, 0] * len(inputs)],
        [np.inf, *[np.inf, 4, 4, 1] * len(inputs)],
    )
    level, options = np.median(output[known][:5]) / size, {"loss": "soft_l1", "f_scale": 0.05}
    starts = [[level, *[1, lag, lag - 1.5, 0.01] * len(inputs)] for lag in (-3.5, -2, -0.5)]
    found = [scipy.optimize.least_squares(errors, x, bounds=(low, high), **options) for x in starts]
    best = min(found, key=lambda each: each.cost).x
    return paths(best), best[0] * size


def as_process(path):
    gain, first, second, delay = path
    return np.array([gain]), np.convolve([first, 1], [second, 1]), delay
