"""Fourier series of periodic signals, as phasors: harmonic `k` is ``Re(c_k exp(j k ω t))``."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from .._core.arguments import as_array, as_count
from .._core.arrays import EPS, Array
from .._core.errors import MomentError
from .._core.size_limits import require_generator_fits


def read_harmonics(harmonics: int | Sequence[int]) -> Array:
    """The orders of the harmonics, from a list or from the highest. The constant has order 0."""
    listed = as_array(harmonics, "harmonics")
    require_generator_fits(2 * listed.size - 1)
    counts = [as_count(k, "harmonics") for k in listed.ravel()]
    if not counts:
        raise MomentError("harmonics is empty")
    require_generator_fits(0 if listed.ndim else 2 * counts[0] + 1)
    return np.array(counts) if listed.ndim else np.arange(counts[0] + 1)


def square_phasors(k: Array, duty: float) -> Array:
    """The phasors of the wave that is 1 for the first share `duty` of its period, and then −1."""
    turns = k * duty
    sines = sindg(180 * turns) * (np.abs(turns - np.rint(turns)) > 4 * EPS * turns)
    phases = cosdg(180 * turns) - 1j * sindg(180 * turns)  # in degrees, right angles are exact
    return np.where(k, 4 * sines * phases / (np.pi * k.clip(1)), 2 * duty - 1)


def triangle_phasors(k: Array) -> Array:
    """The phasors of the wave that rises from 0 to 1 in a quarter period."""
    return -8j * (k % 2) * (2 - k % 4) / (np.pi * k.clip(1)) ** 2


def sawtooth_phasors(k: Array) -> Array:
    """The phasors of the wave that rises from 0 to 1 in half a period, and drops to −1."""
    return -2j * (k > 0) * (2 * (k % 2) - 1) / (np.pi * k.clip(1))


def sampled_series(values: ArrayLike, orders: Array) -> Array:
    """The phasors of one period of samples, with a row for each channel."""
    rows = np.atleast_2d(as_array(values, "values"))
    if rows.ndim > 2 or not len(rows) or rows.shape[1] <= 2 * orders.max():
        raise MomentError(
            f"values has shape {rows.shape}, expected a row for each channel with more than "
            f"{2 * orders.max()} samples, two for each cycle of the highest harmonic. Give more "
            "samples, or fewer harmonics."
        )
    return np.fft.rfft(rows, norm="forward")[:, orders] * np.where(orders, 2, 1)
