"""Cut the spectrum of a record into bands, each as wide as one local model can fit.

A wide band averages the noise, so bands start wide, and are halved wherever the residuals show that
the model misses something. Each model is fitted on twice its band, since it is poor at its ends.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from ..._core.arrays import Array
from .excitation import Excitation
from .local_model import LEAKAGE_TERMS, RESPONSE_TERMS, LocalModel, Window, best_model

# The frequency rises by this factor across a band, unless that holds too few lines.
_WIDEST = 1.3
# The lines that a fit leaves for the noise. With so many, the standard error is good to 15 %.
_SPARE_LINES = 12
# A few tones cannot show a misfit by its shape. With fewer than so many it shows by its size, this
# multiple of the noise between them. And one model does not span more than this factor of them.
_FEW_TONES, _BEYOND_NOISE, _WIDEST_TONES = 48, 3.0, 3.0
# A peak of fewer lines than this, from its top to half its power, gets frequencies between them,
# at these multiples of that width.
_THIN, _ON_PEAK = 3.0, np.sinh(np.linspace(-4, 4, 61))
_FEW_LINES = 8


def least_lines(excitations: int) -> int:
    """The lines that a model needs, for so many signals that excite the plant."""
    return RESPONSE_TERMS * excitations + LEAKAGE_TERMS + _SPARE_LINES


def transforms(signals: Array) -> Array:
    """With a row for each line from 0 on, and a column for each row of `signals`."""
    # The local models take up any straight line, but that of an integrator would cost them digits.
    straight = np.linspace(signals[:, 0], signals[:, -1], signals.shape[1], axis=1)
    return np.asarray(scipy.fft.rfft(signals - straight).T)


class Bands:
    """Iterating gives each band's model, and the places among the lines where it holds."""

    def __init__(self, excitation: Excitation, driving: Array, signals: Array) -> None:
        self._excitation, count = excitation, excitation.count
        self._driving = scipy.fft.rfft(driving[:, -count:]).T
        self._signals = transforms(signals[:, -count:])
        self._lines, self._last = excitation.lines, (excitation.count - 1) // 2
        self._is_excited = np.zeros(len(self._signals), bool)
        self._is_excited[self._lines] = True
        self._least = least_lines(len(driving))
        if not excitation.is_broadband:  # the lines between tones show the leakage and the noise
            self._least -= LEAKAGE_TERMS + _SPARE_LINES // 2
        self._may_stand_alone = not excitation.is_broadband and len(driving) == 1

    def __iter__(self) -> Iterator[tuple[LocalModel, Array]]:
        start, lines = 0, self._lines
        while start < len(lines):
            stop = max(start + self._least // 2, int(lines.searchsorted(_WIDEST * lines[start])))
            if len(lines) - stop < (stop - start) / 2:
                stop = len(lines)
            yield from self._fitted(start, stop)
            start = stop

    def _fitted(self, start: int, stop: int) -> Iterator[tuple[LocalModel, Array]]:
        """The models for the excited lines from the `start`-th to before the `stop`-th."""
        lines, can_halve = self._around(start, stop), stop - start >= 0.75 * self._least
        window = self._window(lines)
        excited = lines[window.is_excited & (lines > 0)]
        is_few = self._may_stand_alone and len(excited) < _FEW_TONES
        is_sparse = len(excited) < self._least or 0 < _WIDEST_TONES * lines[0] < excited[-1]
        model = None if is_few and is_sparse else best_model(window)
        if not model or (is_few and model.excess_over_idle_lines > _BEYOND_NOISE):
            yield from map(self._alone, range(start, stop))
        elif can_halve and model.misses_detail:
            yield from self._fitted(start, (start + stop) // 2)
            yield from self._fitted((start + stop) // 2, stop)
        else:
            yield model, self._places(start, stop, model)

    def _around(self, start: int, stop: int) -> Array:
        """The lines that a band's model is fitted to."""
        excited, size = self._lines, max(2 * (stop - start), self._least)
        first = max(min((start + stop - size) // 2, len(excited) - size), 0)
        low, high = excited[first], excited[min(first + size, len(excited)) - 1]
        if not start and low * size <= 2 * high:
            # A real signal also gives the negative frequencies, which pin the model down at 0.
            return np.delete(np.arange(-high, high + 1), high)
        margin = max(least_lines(self._driving.shape[1]) - (high - low), 0)
        return np.arange(max(low - margin, 1), min(high + margin, self._last) + 1)

    def _alone(self, index: int) -> tuple[LocalModel, Array]:
        """The gain on one tone. The idle lines beside it give its leakage and its noise."""
        line, count = self._lines[index], least_lines(1)
        near = np.arange(max(line - 2 * count, 1), min(line + 2 * count, self._last) + 1)
        near = near[~self._is_excited[near] | (near == line)]
        lines = np.sort(near[np.argsort(np.abs(near - line), kind="stable")[:count]])
        return best_model(self._window(lines, 1)), self._excitation.places[[index]]

    def _window(self, lines: Array, terms: int = RESPONSE_TERMS) -> Window:
        def on_lines(transforms: Array) -> Array:
            values = transforms[np.abs(lines)]
            return np.where(lines[:, None] < 0, values.conj(), values)

        parts = on_lines(self._driving), on_lines(self._signals), self._is_excited[np.abs(lines)]
        return Window(self._excitation.count, lines, *parts, terms)

    def _places(self, start: int, stop: int, model: LocalModel) -> Array:
        places = self._excitation.places[start:stop]
        beyond = self._excitation.places[min(stop, len(self._lines) - 1)]
        spacing = (self._lines[stop - 1] - self._lines[start]) / max(stop - start - 1, 1)
        poles = model.window.among_lines(model.poles)
        poles = poles[(np.abs(poles.imag) < _THIN * spacing) & (poles.real > spacing)]
        finer = (poles.real + np.outer(_ON_PEAK, np.abs(poles.imag))).ravel()
        if self._excitation.is_broadband:  # the lowest lines are far apart on a logarithmic axis
            finer = np.append(finer, places[places < _FEW_LINES] + 0.5)
        finer = np.round(finer, 3)
        places = np.union1d(places, finer[(finer > places[0]) & (finer < beyond)])
        reaches_zero = not start and model.window.lines[0] < 0
        return np.append(places[0] * np.arange(4 * reaches_zero) / 4, places)
