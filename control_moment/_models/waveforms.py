"""Fourier series of periodic signals, as phasors: harmonic `k` is ``Re(c_k exp(j k ω t))``."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import MomentError
from .._linalg.arrays import Array
from .arguments import as_array, as_count
from .limits import require_generator_fits

# The coefficient of sin(k ω t) in each wave of amplitude 1.
_SINES: dict[str, Callable[[Array], Array]] = {
    "square": lambda k: k % 2 * 4 / (np.pi * k),
    "triangle": lambda k: k % 2 * (2 - k % 4) * 8 / (np.pi * k) ** 2,
    "sawtooth": lambda k: (2 * (k % 2) - 1) * 2 / (np.pi * k),
}


def read_harmonics(harmonics: int | Sequence[int]) -> Array:
    """Their orders, from a list or from the highest. The constant has order 0."""
    listed = as_array(harmonics, "harmonics")
    require_generator_fits(2 * listed.size - 1)
    counts = [as_count(k, "harmonics") for k in listed.ravel()]
    if not counts:
        raise MomentError("harmonics is empty")
    require_generator_fits(0 if listed.ndim else 2 * counts[0] + 1)
    return np.array(counts) if listed.ndim else np.arange(counts[0] + 1)


def sine_series(wave: str, harmonics: int | Sequence[int]) -> tuple[Array, Array]:
    """The orders that the wave has among `harmonics`, and their phasors."""
    orders = read_harmonics(harmonics)
    sines = _SINES[wave](orders.clip(1)) * (orders > 0)
    if not sines.any():
        raise MomentError(f"a {wave} wave has none of the harmonics {harmonics}; include 1")
    return orders[sines != 0], -1j * sines[sines != 0]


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
