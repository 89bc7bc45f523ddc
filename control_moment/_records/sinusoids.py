"""Sinusoids in noise: where a periodogram shows them, and their least-squares fit."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from .._core.arrays import Array, reciprocal, running_median
from .._core.tolerances import MODEL_ROUNDING

# Points of the periodogram in each bin of the DFT.
_PADDING = 4
# The noise near a frequency is read from this many bins on each side.
_NEAR = 64
_MOST_STEPS, _CHUNK = 30, 2**20


class Periodogram:
    """The power spectrum of a record with a row for each channel. `t` runs from −½ to ½."""

    def __init__(self, t: Array, record: Array, *, hann: bool) -> None:
        steps = np.diff(t)
        usual = np.median(steps)
        # Uneven samples move to a finer grid, which costs a phase of 0.2 rad at most.
        grid = usual if np.ptp(steps) < 1e-3 * usual else usual / 8
        places = np.rint((t - t[0]) / grid).astype(int)
        tapered = record * (1 + np.cos(2 * np.pi * t)) if hann else record
        size = scipy.fft.next_fast_len(_PADDING * int(places[-1]), real=True)
        self.spacing, count = 2 * np.pi / (size * grid), int(size * grid / usual / 2) + 1
        spectra = [scipy.fft.rfft(np.bincount(places, row), size)[:count] for row in tapered]
        self.power = np.abs(np.array(spectra) * 2 / len(t)) ** 2  # a tone's amplitude, squared

    def peaks(self, false_alarm: float) -> tuple[Array, Array]:
        """The frequencies of the maxima that stand out of the noise, and their power."""
        bins = self.power[:, ::_PADDING]
        width = 2 * min(_NEAR, bins.shape[1] // 2) + 1
        floor = running_median(bins.T, width).T
        floor = np.repeat(floor, _PADDING, axis=1)[:, : self.power.shape[1]]
        highest = scipy.ndimage.maximum_filter1d(self.power, _PADDING + 1, mode="mirror")
        stands_out = (self.power == highest) & (self.power > floor * _threshold(width, false_alarm))
        places = np.flatnonzero(stands_out.any(axis=0))
        return places * self.spacing, (self.power * stands_out)[:, places]

    def thresholds(self, omega: Array, false_alarm: float, lowest: Array) -> Array:
        """The power that this noise exceeds at each frequency only with that chance.

        The bins lie evenly about the frequency, so that a slope of the spectrum does not matter.
        `lowest` is added to the power of the first bins.
        """
        bins, levels = self.power[:, ::_PADDING].copy(), []
        bins[:, : lowest.shape[1]] += lowest
        for centre in np.rint(omega / self.spacing / _PADDING).astype(int):
            near = bins[:, max(centre - _NEAR, 0) : centre + min(centre, _NEAR) + 1]
            levels.append(np.median(near, axis=1) * _threshold(near.shape[1], false_alarm))
        return np.reshape(levels, (len(omega), len(bins))).T


def _threshold(bins: int, false_alarm: float) -> float:
    """The power that noise exceeds with that chance, as a multiple of the median of some bins.

    That median is as accurate as the mean of a third as many independent bins.
    """
    free = max(bins / 3, 1.0)
    return float(free * (false_alarm ** (-1 / free) - 1) / np.log(2))


@dataclass(frozen=True)
class Sinusoids:
    """``record = background + Re(phasors @ (envelopes * exp(j omega t))) + residual``."""

    omega: Array
    phasors: Array
    background: Array
    residual: Array


def fit_sinusoids(
    t: Array,
    record: Array,
    omega: Array,
    *,
    envelopes: Array | None = None,
    background: Array | None = None,
    refine: bool = True,
) -> Sinusoids:
    """The least-squares fit of tones, and of their frequencies too unless `refine` is False.

    The frequencies must start within half a bin. They take Gauss-Newton steps with the phasors
    projected out, which in white noise gives the maximum-likelihood estimate. The Gram matrices are
    summed in pieces, so that memory does not grow with the product of tones and samples.

    `envelopes` has a complex row for each tone, which multiplies it. The rows of `background` are
    further signals to fit; by default there is one, a constant.
    """
    others = np.ones((1, len(t))) if background is None else background
    k, own = len(omega), 2 * len(omega) + len(others)

    def regressors(piece: Array) -> Array:
        angles = np.outer(omega, t[piece])
        real, imag = np.cos(angles), np.sin(angles)
        if envelopes is not None:
            waves = (real + 1j * imag) * envelopes[:, piece]
            real, imag = waves.real, waves.imag
        return np.vstack([real, imag, others[:, piece]])

    pieces = np.array_split(np.arange(len(t)), len(t) * own // _CHUNK + 1)
    for steps_left in reversed(range(_MOST_STEPS if refine else 1)):
        gram = np.zeros((own + 2 * k + len(record),) * 2)
        for piece in pieces:
            X = regressors(piece)
            rows = np.vstack([X, X[: 2 * k] * t[piece], record[:, piece]])
            gram += rows @ rows.T
        solved = np.linalg.pinv(gram[:own, :own], MODEL_ROUNDING, hermitian=True) @ gram[:own, own:]
        left, coefficients = gram[own:, own:] - gram[own:, :own] @ solved, solved[:, 2 * k :].T
        cosines, sines = coefficients[:, :k], coefficients[:, k : 2 * k]

        # Each channel counts by its own noise, down to where the Gram matrix has lost it.
        weights = reciprocal(
            np.diag(left)[2 * k :].clip(MODEL_ROUNDING * np.diag(gram)[own + 2 * k :])
        )
        curvature, slope = np.zeros((k, k)), np.zeros(k)
        for channel, weight in enumerate(weights):
            turn = np.vstack([np.diag(sines[channel]), -np.diag(cosines[channel])])
            curvature += weight * turn.T @ left[: 2 * k, : 2 * k] @ turn
            slope += weight * turn.T @ left[: 2 * k, 2 * k + channel]
        scale = reciprocal(np.sqrt(np.abs(np.diag(curvature))))
        inverse = np.linalg.pinv(curvature * np.outer(scale, scale), 1e-10, hermitian=True)
        step = scale * (inverse @ (scale * slope))
        # The next step would be lost in the standard error.
        if not steps_left or len(t) * (step @ slope) < 1e-3:
            break
        omega = omega + step.clip(-1.5, 1.5)
    fitted = np.hstack([coefficients @ regressors(piece) for piece in pieces])
    return Sinusoids(
        omega, cosines - 1j * sines, coefficients[:, 2 * k :] @ others, record - fitted
    )
