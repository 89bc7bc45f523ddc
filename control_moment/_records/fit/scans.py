"""Where to start the optimiser: scans of all delays and of all frequencies, by the FFT.

The error of a simulation has a local minimum for each cycle of a resonance and for each step of a
random input, so those two must be found by looking everywhere.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..._core.arrays import Array
from ..._core.tolerances import HALF_PRECISION, TINY
from .entry import Entry
from .output_fit import OutputFit
from .simulation import unit_response

# A delay may take up this share of the time for which the answer is seen.
_LONGEST_DELAY = 0.9


class Scan:
    """One input, the residual of a fit, and that plus the input's own part, on even times.

    All are filtered as the errors of the fit are.
    """

    def __init__(self, fit: OutputFit, index: int) -> None:
        trace, self._whiten = fit.trace, fit.noise.whiten
        records = [own for own in trace.records if own.stop - own.start > 1]
        extents = [trace.times[own][[0, -1]] for own in records]
        self.period = max(trace.period, np.ptp(extents, axis=1).sum() / (4 * len(trace.times)))
        grids = [np.arange(start, end + self.period / 2, self.period) for start, end in extents]
        self._cuts, self._least_delay = np.cumsum([len(g) for g in grids])[:-1], trace.least_delay
        self._held = trace.held(trace.input_values[index], np.concatenate(grids))
        self._residual, self._own = (
            [
                self._filtered(np.interp(grid, trace.times[own], signal[own]))
                for grid, own in zip(grids, records, strict=True)
            ]
            for signal in (fit.residual, fit.residual + fit.responses[index])
        )
        self._path = trace.path
        self.span = max(trace.spans[index], 2 * self.period)
        self._lags = np.geomspace(self.period / 4, self.span, 12)

    def _filtered(self, signal: Array) -> Array:
        white = self._whiten(signal - signal[0]) if len(signal) > 20 else signal
        return np.asarray(white - white.mean())

    def lag(self) -> Entry:
        """The one that explains most, with its best delay."""
        return self._best([replace(self._path, factors=((T,),)) for T in self._lags])

    def unstable_lag(self) -> Entry:
        return self._best([replace(self._path, factors=((-T,),)) for T in self._lags[2:]])

    def integrator(self) -> Entry:
        return self._best([replace(self._path, integrators=count) for count in (1, 2)])

    def resonance(self) -> Entry:
        return self._best([replace(self._path, factors=((T, 0.3),)) for T in self._lags[1:]])

    def _best(self, entries: list[Entry]) -> Entry:
        lead = int(-self._least_delay / self.period)
        entries = [replace(entry, delay=-lead * self.period) for entry in entries]
        responses = np.array([unit_response(entry, self._held) for entry in entries])
        count = lead + int(_LONGEST_DELAY * self.span / self.period)
        products, spreads = np.zeros((2, len(entries), count))
        for own, response in zip(self._own, np.split(responses, self._cuts, axis=1), strict=True):
            white = self._whiten(response - response[:, :1]) if len(own) > 20 else response
            sums, squares = (np.cumsum(x, axis=1)[:, ::-1][:, :count] for x in (white, white**2))
            reach = sums.shape[1]
            spreads[:, :reach] += squares - sums**2 / len(own) + HALF_PRECISION * squares[:, :1]
            products[:, :reach] += _lagged_products(own, white)[:, :count]
        best, lag = np.unravel_index((products**2 / (spreads + TINY)).argmax(), products.shape)
        return replace(entries[best], delay=self.period * float(lag - lead))

    def missing_poles(self, delay: float) -> tuple[float, complex]:
        """The real pole and the complex pole whose modes, after `delay`, explain most."""
        inputs = np.split(self._held.delayed(max(delay, 0.0)), self._cuts)
        count = max(map(len, inputs))
        cross, auto = np.zeros((2, count))
        for residual, levels in zip(self._residual, inputs, strict=True):
            steps = np.diff(levels, prepend=0)
            steps = self._whiten(steps) if len(steps) > 20 else steps
            cross[: len(steps)] += _lagged_products(residual, steps)
            auto[: len(steps)] += _lagged_products(steps, steps)
        auto[0] /= 2  # the lag 0 is shared with the negative lags
        size = next_fast_len(3 * count, real=True)
        rates = np.geomspace(self.period / self.span, 0.5, 8)[:, None]
        fading = np.exp(-np.minimum(rates * np.arange(count), 40))
        energy, found = rfft(auto * fading, size).real / rates, rfft(cross * fading, size)
        explained = (found.real**2 + found.imag**2) / (np.abs(energy) + TINY)
        omega = 2 * np.pi * np.arange(size // 2 + 1) / size
        rate, line = np.unravel_index(np.where(omega > rates, explained, 0).argmax(), found.shape)
        lag = -rates[explained[:, 0].argmax(), 0]
        return lag / self.period, complex(-rates[rate, 0], omega[max(line, 1)]) / self.period


def _lagged_products(later: Array, earlier: Array) -> Array:
    """``Σ later[k + lag] earlier[k]``, for each lag from 0 on, along the last axis."""
    size = next_fast_len(2 * len(later), real=True)
    return np.asarray(
        irfft(rfft(later, size) * rfft(earlier, size).conj(), size)[..., : len(later)]
    )
