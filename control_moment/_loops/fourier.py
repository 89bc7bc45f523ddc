"""A decaying signal from its transform on the frequency axis.

A real signal that starts at time 0 is ``e(t) = 2/π ∫ Re E(jω) cos(ω t) dω``. With `E` joined by
straight lines the integral has a closed form (Filon, 1928), so the frequencies need only resolve
`E`, however late the time is.
"""

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE


def inverse_transform(omega: Array, times: Array, timebase: TimeBase) -> Array:
    """The matrix that takes ``Re E`` at the rising frequencies `omega` to `e` at `times`.

    `E` is taken as level below the first frequency. In discrete time it is the z-transform.
    """
    t = times[:, None]
    edges = np.append(0.0, omega)
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    # By parts, each straight piece gives its rise times the mean of sin(ω t) / t over it.
    means = middle * np.sinc(middle * t / np.pi) * np.sinc(half * t / np.pi)
    means[:, 0] = 0
    # The last value holds up to the Nyquist frequency, or fades within an octave.
    if timebase.discrete:
        last = timebase.nyquist * (t == 0)
    else:
        last = 1.5 * omega[-1] * np.sinc(1.5 * omega[-1] * t / np.pi)
        last = last * np.sinc(0.5 * omega[-1] * t / np.pi)
    weights = np.diff(np.hstack([means, last]), axis=1) * (2 / np.pi * timebase.step)
    return weights / np.where(timebase.discrete & (t == 0), 2, 1)


def on_samples(times: Array, timebase: TimeBase) -> Array:
    """Rising times. In discrete time they move back to the samples, and 0 joins them."""
    if period := timebase.period:
        times = np.append(0, period * np.floor(times / period + NEGLIGIBLE))
    return np.unique(times)
