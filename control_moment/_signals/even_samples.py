"""Put a record with uneven times or gaps on an even grid, and keep its spectrum.

A straight line across a gap would cut into every fast oscillation. So a gap is filled with what an
autoregression of the record expects there (Janssen, Veldhuis and Vries, 1986).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.signal

from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.tolerances import NEGLIGIBLE

# Time stamps may be off their even grid by this share of a period, as rounded ones are.
_JITTER = 0.25
# A step of more than so many usual ones has lost a sample.
_LONG_STEP = 1.75
_MOST_MISSING = 0.5
# The autoregression has at most so many lags, and so many samples for each.
_MOST_LAGS, _SAMPLES_PER_LAG = 48, 12
# The filling and the autoregression are renewed in turn so often.
_ROUNDS = 8


@dataclass(frozen=True)
class EvenSamples:
    """A row for each signal, with NaN where the record has no sample.

    Attributes
    ----------
    is_moved : bool
        Whether the times lay on no even grid, so that the values are interpolated.
    """

    period: float
    values: Array
    is_moved: bool


def on_even_grid(times: Array, values: Array) -> EvenSamples:
    """Each point of a grid at the usual period takes the sample within half a period of it."""
    elapsed, steps = times - times[0], np.diff(times)
    ticks = np.arange(len(times))
    if np.abs(elapsed / steps.mean() - ticks).max() >= _JITTER:
        is_long = steps > _LONG_STEP * np.median(steps)
        counts = np.where(is_long, np.rint(steps / steps[~is_long].mean()), 1)
        ticks = np.append(0, np.cumsum(counts))
    period = elapsed[-1] / ticks[-1]
    elapsed = elapsed - np.mean(elapsed - period * ticks)
    places = np.rint(elapsed / period).astype(int)
    offsets, places = elapsed - period * places, places - places[0]
    if np.count_nonzero(~np.isnan(values), axis=1).min() < _MOST_MISSING * places[-1]:
        longest = steps.argmax()
        raise MomentError(
            f"the record is mostly gaps, at its usual period of {period:.4g}. The longest step of "
            f"timepts is from {times[longest]:.6g} to {times[longest + 1]:.6g}. Pass a stretch in "
            "which at least half of the samples of each signal are known."
        )
    if is_moved := bool(np.abs(offsets).max() >= _JITTER * period):
        # np.gradient(values, times) would blow up the noise of two samples that nearly coincide.
        slopes = np.gradient(values, axis=1) / np.gradient(times).clip(period / 2)
        values = values - np.nan_to_num(slopes) * offsets
    grid = np.full((len(values), places[-1] + 1), np.nan)
    grid[:, places] = values
    return EvenSamples(float(period), grid, is_moved)


def filled(signal: Array) -> Array:
    """The signal, with the most likely values in its gaps."""
    is_missing = np.isnan(signal)
    missing, level = np.flatnonzero(is_missing), np.nanmean(signal)
    known = np.where(is_missing, 0.0, signal - level)
    if not (missing.size and known.any()):
        return known + level
    lags, guess = min(_MOST_LAGS, len(signal) // _SAMPLES_PER_LAG), known.copy()
    guess[missing] = np.interp(missing, np.flatnonzero(~is_missing), known[~is_missing])
    for _ in range(_ROUNDS):
        # The squared prediction errors are a quadratic form with this banded Toeplitz matrix.
        whitening = _whitening_filter(guess, lags)
        band = np.correlate(whitening, whitening, "full")
        by_distance = np.append(band[lags:], 0.0)
        among_missing = np.zeros((min(lags + 1, len(missing)), len(missing)))
        for k, diagonal in enumerate(among_missing):
            distances = missing[k:] - missing[: len(missing) - k]
            diagonal[: len(distances)] = by_distance[distances.clip(max=lags + 1)]
        pull = np.convolve(known, band, "same")[missing]
        guess[missing] = -scipy.linalg.solveh_banded(among_missing, pull, lower=True)
    return guess + level


def _whitening_filter(signal: Array, lags: int) -> Array:
    """By the Yule-Walker equations, on a tapered signal, so that strong peaks do not leak."""
    tapered = signal * scipy.signal.windows.hann(len(signal))
    covariances = np.array([tapered[k:] @ tapered[: len(signal) - k] for k in range(lags + 1)])
    covariances[0] *= 1 + NEGLIGIBLE  # a pure tone has a singular past
    return np.append(1, -scipy.linalg.solve_toeplitz(covariances[:-1], covariances[1:]))
