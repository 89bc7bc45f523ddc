"""What a continuous random disturbance does between two samples.

Within each period it is the polynomial that has its values at both ends, and whose slope has its
first Legendre coefficients. What that leaves out has no mean and no low moments over the period,
so it moves no state that is not far faster than the sampling. The coefficients join the `c` of
the `Hold`, and with the samples they are a discrete random signal, whose filter is exact.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from ..._core.arrays import Array, diagonal
from ..._core.timebase import TimeBase
from ..._linalg.frequency import Realization
from ..._linalg.stochastic import sampled_with_noise
from ..._signals.shaping_filter import ShapingFilter
from ..._signals.spectra import RandomSignal
from .hold import Hold

# The degree of the polynomials. It grows by one for each radian of a pole within a period.
_LEAST_DEGREE, _MOST_DEGREE = 4, 12


def with_random_motion(hold: Hold, signal: RandomSignal) -> tuple[Hold, RandomSignal]:
    """The hold with room for `signal`, and that signal on all of the sampled plant's disturbances.

    Its discrete parts are held.
    """
    moving = [part for part in signal.parts if not part.timebase.discrete]
    whole = ShapingFilter.sum(moving, signal.channels, TimeBase())
    channels, period = np.flatnonzero(whole.C.any(axis=1)), hold.period
    radians = np.abs(whole.exponents).max(initial=0) * period
    degree = min(_LEAST_DEGREE + int(radians), _MOST_DEGREE)
    # The derivative of a Legendre series, and the slope at the start of the period.
    H = np.pad(legendre.legder(np.eye(degree)), [(0, 1), (0, 0)]) * 2 / period
    F = (-1.0) ** np.arange(degree) / period

    places, added = np.eye(signal.channels)[:, channels], degree * len(channels)
    wider = replace(
        hold,
        F=np.hstack([hold.F, np.kron(places, F)]),
        H=diagonal([hold.H, *[H] * len(channels)]),
        V=np.pad(hold.V, [(0, added), (0, 0)]),
        sources=np.append(hold.sources, np.repeat(channels, degree)),
        has_memory=hold.has_memory | places.any(axis=1),
    )
    inputs = np.eye(signal.channels + len(wider.H))
    parts = [
        part.mixed(inputs[:, : signal.channels]) for part in signal.parts if part.timebase.discrete
    ]
    if moving:
        driven = np.append(channels, len(inputs) - added + np.arange(added))
        parts.append(_with_slopes(whole.mixed(places.T), H, hold.timebase).mixed(inputs[:, driven]))
    return wider, RandomSignal(parts, len(inputs), hold.timebase)


def _with_slopes(signal: ShapingFilter, H: Array, timebase: TimeBase) -> ShapingFilter:
    """The samples of `signal`, and then for each channel the ``c_j = (2j + 1) ∫ P_j dμ``."""
    n, channels = signal.order, len(signal.C)
    # From zero at a sample, q' = −Hᵀ q + μ' reaches the integrals at the next one.
    slopes = np.kron(signal.C, np.ones((len(H), 1)))
    A = diagonal([signal.A, *[-H.T] * channels])
    A[n:, :n] = slopes @ signal.A
    A, B = sampled_with_noise(A, np.vstack([signal.B, slopes @ signal.B]), timebase.period)
    factors = np.tile(2.0 * np.arange(len(H)) + 1, channels)[:, None]
    C, D = (
        np.vstack([signal.C, factors * A[n:, :n]]),
        np.pad(factors * B[n:], [(channels, 0), (0, 0)]),
    )
    return ShapingFilter.of(Realization(A[:n, :n], B[:n], C, D), timebase)
