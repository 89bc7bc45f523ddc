"""The plain fit: a gain, two lags and a delay for each path. Nothing comes from control_moment."""

import numpy as np
import scipy.optimize


def simulate(paths, times, inputs, before):
    """From rest under the inputs `before`. Each path is a gain, two lags and a delay."""
    output = np.zeros(len(times))
    for (gain, first, second, delay), u, level in zip(paths, inputs, before, strict=True):
        steps = np.diff(u, prepend=level)
        age = (times[:, None] - times[steps != 0] - delay).clip(0)
        second *= 1 + 1e-6 * (abs(first / second - 1) < 1e-7)
        left = (first * np.exp(-age / first) - second * np.exp(-age / second)) / (first - second)
        output += gain * (1 - left) @ steps[steps != 0]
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
