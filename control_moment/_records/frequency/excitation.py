"""Where in the spectrum a record is excited: on all lines, on harmonics, or on a few tones."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.signal
from scipy.ndimage import maximum_filter1d

from ..._core.arrays import Array, running_median

# A signal repeats if a shifted copy differs from it by less than this share of its power.
_REPEATS = 0.01
# A harmonic or a tone has so many times the power of the lines beside it, and at least this share
# of the strongest one's.
_PROMINENT, _WEAKEST = 300.0, 1e-9
# Tones hold this share of the power, within so many lines of each. Between them there is less than
# the last share of a typical one.
_IN_TONES, _LOBE, _QUIET = 0.98, 3, 1e-4
_FLOOR_LINES = 33


@dataclass(frozen=True)
class Excitation:
    """The lines of the Fourier transform of the last `count` samples that carry the excitation.

    Attributes
    ----------
    lines, places : ndarray
        Their numbers, and where the power lies, which for a tone may be between two lines.
    period : int
        In samples; 0 if the signals do not repeat.
    """

    count: int
    lines: Array
    places: Array
    period: int = 0

    @property
    def is_broadband(self) -> bool:
        return len(self.lines) == (self.count - 1) // 2


def excitation_of(signals: Array) -> Excitation:
    """Of these signals, one in each row."""
    count = signals.shape[1]
    signals = (signals - signals.mean(axis=1, keepdims=True)) / signals.std(axis=1, keepdims=True)
    if period := _period(signals):
        count -= count % period
        lines = _harmonics(signals[:, -count:], count // period)
        return Excitation(count, lines, lines.astype(float), period)
    if (places := _tones(signals)).size:
        return Excitation(count, np.rint(places).astype(int), places)
    lines = np.arange(1, (count + 1) // 2)
    return Excitation(count, lines, lines.astype(float))


def _period(signals: Array) -> int:
    """The least shift after which the signals repeat, if they do so at least once in full."""
    count = signals.shape[1]
    size, shifts = scipy.fft.next_fast_len(2 * count, real=True), np.arange(count // 2 + 1)
    products = scipy.fft.irfft(_power(signals, size), size)[shifts]
    energy = np.append(0, np.cumsum(np.sum(signals**2, axis=0)))
    misfits = 1 - 2 * products / (energy[count - shifts] + energy[-1] - energy[shifts])
    # A smooth signal resembles itself after any short shift, so it must first have moved away.
    misfits[np.maximum.accumulate(misfits) < 1] = np.inf
    if (least := misfits.min()) > _REPEATS:
        return 0
    return int(np.argmax(misfits <= 2 * abs(least) + _WEAKEST))


def _power(signals: Array, size: int | None = None) -> Array:
    return np.asarray(sum(np.abs(scipy.fft.rfft(signal, size)) ** 2 for signal in signals))


def _harmonics(signals: Array, periods: int) -> Array:
    """The multiples of the period's frequency that stand out of the lines between them."""
    power, lines = _power(signals), np.arange(periods, (signals.shape[1] + 1) // 2, periods)
    floor = running_median(power[lines - 1], _FLOOR_LINES)
    return lines[power[lines] > np.maximum(_PROMINENT * floor / 10, _WEAKEST * power.max())]


def _tones(signals: Array) -> Array:
    """The places of the sinusoids of signals that consist of nothing else, in lines."""
    power = _power(signals * scipy.signal.windows.hann(signals.shape[1], sym=False))
    levels = np.log(power + _WEAKEST * power.max())
    peaks = scipy.signal.find_peaks(levels, prominence=np.log(_PROMINENT), wlen=6 * _LOBE + 1)[0]
    if not peaks.size:
        return np.zeros(0)
    is_peak = np.isin(np.arange(len(power)), peaks)
    in_lobe = maximum_filter1d(is_peak, 2 * _LOBE + 1)
    is_beside = maximum_filter1d(is_peak, 6 * _LOBE + 1) & ~in_lobe
    if power[in_lobe].sum() < _IN_TONES * power.sum() or not is_beside.any():
        return np.zeros(0)
    if np.median(power[is_beside]) > _QUIET * np.median(power[peaks]):
        return np.zeros(0)
    # Under Hann's window, this gives the place of a lone tone exactly.
    below, peak, above = np.sqrt(power[[peaks - 1, peaks, peaks + 1]])
    return np.asarray(peaks + 2 * (above - below) / (below + 2 * peak + above))
