"""Where to start the optimiser: scans of all delays and of all frequencies, by the FFT.

The error of a simulation has a local minimum for each cycle of a resonance and for each step of a
random input, so those two must be found by looking everywhere.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.signal import correlate

from ..._core.arrays import Array
from ..._core.tolerances import HALF_PRECISION, TINY
from .entry import Entry
from .held_input import HeldInput
from .output_fit import OutputFit

# A delay may take up this share of the time for which the answer is seen.
_LONGEST_DELAY = 0.9


class Scan:
    """One input, the `residual` of a fit, and that plus the input's `own` part, on even times."""

    def __init__(self, fit: OutputFit, index: int) -> None:
        trace = fit.trace
        start, end = trace.times[[0, -1]]
        count = min(round((end - start) / trace.period), 4 * len(trace.times))
        times, self.period = np.linspace(start, end, count + 1, retstep=True)
        self.held = HeldInput(trace.input_times, trace.input_values[index], times)
        self.residual, self.own = (
            np.interp(times, trace.times, signal - signal.mean())
            for signal in (fit.residual, fit.residual + fit.responses[index])
        )
        self.span = max(trace.spans[index], 2 * self.period)

    def first_entries(self) -> list[Entry]:
        """The lag, the integrator and the resonance that explain most, each with its best delay."""
        path, times = Entry(terms=1, has_delay=True), np.geomspace(self.period / 15, self.span, 20)
        families = [
            [replace(path, factors=((T,),)) for T in times],
            [replace(path, integrators=count) for count in (1, 2)],
            [replace(path, factors=((T, 0.3),)) for T in times[times > self.period / 2]],
        ]
        return [max(map(self._delayed, family), key=lambda each: each[0])[1] for family in families]

    def _delayed(self, entry: Entry) -> tuple[float, Entry]:
        """The sum of squares that the entry explains at its best delay, and the entry with it."""
        response = entry.responses(self.held)[0]
        n, count = len(response), int(_LONGEST_DELAY * self.span / self.period)
        sums, squares = (np.cumsum(response**power)[::-1][:count] for power in (1, 2))
        spread = squares - sums**2 / n + HALF_PRECISION * squares[0] + TINY
        explained = _lagged_products(self.own, response)[:count] ** 2 / spread
        return explained.max(), replace(entry, delay=self.period * float(explained.argmax()))

    def missing_poles(self, delay: float) -> tuple[float, complex]:
        """The real pole and the complex pole whose modes, after `delay`, explain most."""
        steps = np.diff(self.held.integral(0, max(delay, 0.0)), prepend=0)
        cross, auto = _lagged_products(self.residual, steps), _lagged_products(steps, steps)
        auto[0] /= 2  # the lag 0 is shared with the negative lags
        lags, size = np.arange(len(steps)), next_fast_len(4 * len(steps))
        rates = np.geomspace(self.period / self.span, 0.5, 12)[:, None]
        fading = np.exp(-rates * lags)
        energy = rfft(auto * fading, size).real / rates
        explained = np.abs(rfft(cross * fading, size)) ** 2 / (np.abs(energy) + TINY)
        poles = (2j * np.pi * np.arange(size // 2 + 1) / size - rates) / self.period
        rings = poles.imag > -poles.real
        return poles[explained[:, 0].argmax(), 0].real, poles[rings][explained[rings].argmax()]


def _lagged_products(later: Array, earlier: Array) -> Array:
    """``Σ later[k + lag] earlier[k]``, for each lag from 0 on."""
    return np.asarray(correlate(later, earlier, method="fft")[len(earlier) - 1 :])
