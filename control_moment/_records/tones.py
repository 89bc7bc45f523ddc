"""Find the tones of a noisy record.

Each round takes the strongest peaks of what is left, and fits all tones anew. So a weak tone is
looked for only when the leakage of the strong ones is gone.
"""

from __future__ import annotations

from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, reciprocal
from .._core.columns import read_record
from .._core.errors import MomentError
from .._core.size_limits import require_generator_fits
from .._signals.generator import SignalGenerator, tones
from .sinusoids import Periodogram, Sinusoids, fit_sinusoids

# The chance that noise alone gives a tone anywhere in a record.
_FALSE_ALARM = 1e-3
# One round takes peaks down to this share of the strongest power, which no side lobe reaches.
_ABOVE_SIDE_LOBES = 3e-3
# A tone below this share of the record's range is an error of the fit, or of the simulation.
_LEAST_AMPLITUDE = 1e-6
# A polynomial of this degree is fitted beside the tones, or its leakage would bury the slow ones.
_DRIFT_DEGREE = 3
_BIN = 2 * np.pi  # one cycle in the record
_FEWEST_SAMPLES, _MOST_GAPS, _MOST_ROUNDS = 32, 20, 12


def find_tones(
    timepts: ArrayLike | ct.TimeResponseData, outputs: ArrayLike | None = None
) -> SignalGenerator:
    """The generator of the tones that stand out of the noise in a record.

    The frequencies are fitted by least squares, so their errors are far below the width of a DFT
    bin. The noise may be coloured. An offset or a drift is no tone, and is left out; add
    `constant` or `ramp` for it.

    Parameters
    ----------
    timepts : (times,) array_like or TimeResponseData
        Numbers or date-times, evenly spaced or not. Date-times count in seconds from the earliest.
        A `TimeResponseData` stands for `outputs` as well.
    outputs : (p, times) array_like or DataFrame
        A steady record, with at least about five cycles of each tone. Rows with a gap are skipped.

    Returns
    -------
    SignalGenerator
        Continuous, with `p` channels and two states for each tone, from the lowest up. Called
        at `timepts`, it gives the record without its noise, its offset and its drift.

    Raises
    ------
    MomentError
        If the record has no tones. Noise alone gives one in under 1 of 1,000 records.

    Examples
    --------
    >>> t, noise = np.arange(2000) / 1000, np.random.default_rng(0).normal(0, 0.1, 2000)
    >>> hum = cm.find_tones(t, np.sin(2 * np.pi * 50.17 * t) + noise)
    >>> hum.nstates, round(float(hum.S[0, 1]) / (2 * np.pi), 2)  # a bin is 0.5 Hz wide
    (2, 50.17)
    """
    times, record = read_record(timepts, outputs, "outputs").without_gaps()
    if len(times) < _FEWEST_SAMPLES:
        raise MomentError(
            f"the record is too short to tell tones from noise: it has {len(times)} samples, and "
            f"needs {_FEWEST_SAMPLES}. Record for longer."
        )
    duration, middle = np.ptp(times), (times[0] + times[-1]) / 2
    if duration > _MOST_GAPS * len(times) * np.median(np.diff(times)):
        raise MomentError("timepts is mostly gaps. Pass its longest stretch without one.")
    ranges = np.ptp(record, axis=1, keepdims=True)
    scaled = (record - record.mean(axis=1, keepdims=True)) * reciprocal(ranges)
    found = _search((times - middle) / duration, scaled)
    if not found.omega.size:
        raise MomentError(
            "the record has no tones that stand out of its noise. If there should be some, record "
            "for longer, and drop any transient."
        )
    order = np.argsort(found.omega)
    omega = found.omega[order] / duration
    return _generator(omega, ranges * found.phasors[:, order] * np.exp(-1j * omega * middle))


def _search(t: Array, record: Array) -> Sinusoids:
    # A padded periodogram has about one independent chance for each sample.
    false_alarm, highest = _FALSE_ALARM / record.size, np.pi / np.median(np.diff(t)) - _BIN / 2
    drift = np.polynomial.legendre.legvander(2 * t, _DRIFT_DEGREE).T
    fit = partial(fit_sinusoids, t, record, background=drift)
    found, rejected = fit(np.zeros(0)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        omega, power = Periodogram(t, found.residual, hann=True).peaks(false_alarm)
        known = np.concatenate([found.omega, rejected, [0, _BIN, highest]])
        is_new = np.abs(omega[:, None] - known).min(axis=1) > _BIN / 2
        power = power * (power > _LEAST_AMPLITUDE**2) * is_new
        strongest = power.max(axis=1, keepdims=True, initial=0)
        new = omega[(power > _ABOVE_SIDE_LOBES * strongest).any(axis=0)]
        if not new.size:
            break
        new = new[np.diff(new, prepend=-np.inf) > _BIN / 2]  # channels show the same tone
        require_generator_fits(2 * (len(found.omega) + len(new)))
        found = fit(np.append(found.omega, new))
        while not (kept := _are_significant(t, found, false_alarm, highest)).all():
            found, rejected = fit(found.omega[kept]), np.append(rejected, new)
    return found


def _are_significant(t: Array, found: Sinusoids, false_alarm: float, highest: float) -> Array:
    """Which tones stand out of the noise that the fit leaves, and apart from the earlier ones."""
    omega = found.omega
    # The fit has no window, so what leaks from a transient is noise to it.
    spectrum = Periodogram(t, found.residual, hann=False)
    # The drift has emptied the lowest bins of their noise too, so there it counts as noise itself.
    waves = np.exp(-1j * _BIN * np.outer(t, np.arange(_DRIFT_DEGREE + 1)))
    drift = np.abs(found.background @ waves * 2 / len(t)) ** 2
    noise = spectrum.thresholds(omega.clip(0, highest), false_alarm, drift)
    stands_out = (np.abs(found.phasors) ** 2 > noise.clip(_LEAST_AMPLITUDE**2)).any(axis=0)
    merges = np.tril(np.abs(omega[:, None] - omega) < _BIN / 4, -1).any(axis=1)
    return stands_out & ~merges & (omega > _BIN) & (omega < highest)


def _generator(omega: Array, phasors: Array) -> SignalGenerator:
    """The generator of these tones. The states of each follow its strongest channel."""
    leading = phasors[np.abs(phasors).argmax(axis=0), np.arange(len(omega))]
    own, relative = tones(omega, leading), phasors / leading
    L = np.stack([relative.real, relative.imag], axis=2).reshape(len(phasors), -1)
    return SignalGenerator(own.S, L if len(L) > 1 else own.L, own.initial_state)
