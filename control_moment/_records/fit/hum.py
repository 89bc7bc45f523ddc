"""A tone in an output that no input causes: mains hum, a cycling load, the ripple of a motor."""

import math

import numpy as np
from scipy.fft import next_fast_len, rfft

from .form import Hum
from .output_fit import OutputFit
from .trace import Trace

# A tone must hold this share of the residual, and show so many cycles.
_SHARE, _CYCLES = 0.3, 1.5


def hums_in(fit: OutputFit) -> list[Hum]:
    """The strongest line of the residual, if it is strong."""
    trace = fit.trace
    record = max(trace.records, key=lambda own: own.stop - own.start)
    times = trace.times[record]
    even = np.linspace(times[0], times[-1], min(round(np.ptp(times) / trace.period), 10**5) + 1)
    residual = np.interp(even, times, fit.residual[record] - fit.residual[record].mean())
    size = next_fast_len(8 * len(even), real=True)
    powers = np.abs(rfft(residual, size)) ** 2
    powers[: math.ceil(_CYCLES * size / len(even))] = 0
    if 2 * powers.max() / len(even) <= _SHARE * (residual @ residual):
        return []
    omega = math.tau * int(powers.argmax()) / size / (even[1] - even[0])
    return [Hum(omega, start) for start in hum_starts(trace)]


def hum_starts(trace: Trace) -> list[float]:
    """A hum is there throughout, or comes with the first move."""
    return [0.0, trace.onset + trace.period / 2] if trace.samples_at_rest > 1 else [0.0]
