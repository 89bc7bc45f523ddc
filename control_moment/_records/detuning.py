"""Whether the tones of a record are slightly off the generator's frequencies.

A tone that is off by δ turns its fitted phasor by ``δ t``, which looks like a transient that
never ends, and averages to nothing. A periodogram finds δ roughly, and `fit_sinusoids` refines it,
with the generator's own signals as the envelopes.
"""

from functools import partial

import numpy as np

from .._core.arrays import Array, norm, reciprocal
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._linalg.modes import split_modes
from .._signals.generator import SignalGenerator
from .sinusoids import fit_sinusoids

# Further off than this fraction of its frequency, a tone is another signal.
_FURTHEST = 0.05
# Shifted tones are believed if they leave at most this share of the squared residual, and the
# generator's own tones add less than this share to what they explain.
_EXPLAINED, _UNNEEDED = 0.8, 0.05
# A drift of the phase below this, in radians over the record, costs a fit only 1 % of its size.
_HARMLESS = 0.5
# The diagnosis needs no more samples than this, and follows up to half as many beats as bins.
_MOST_SAMPLES, _BINS = 10_000, 256


def detuned(
    generator: SignalGenerator, times: Array, states: Array, outputs: Array, unsettled: bool
) -> MomentError | None:
    """The error for a record that shifted tones explain, and the generator's own do not."""
    modes, timebase = split_modes(generator.S), TimeBase(generator.dt)
    values = np.array([mode.eigenvalue for mode in modes for _ in range(mode.size)], dtype=complex)
    omega = timebase.exponents(values).imag * (values.imag > 0)
    if not omega.any() or len(times) < 10 * (generator.nstates + 3):
        return None
    # The misfit hides the true transient, so a third of the record is dropped to be safe.
    chosen = np.arange(len(times) // 3, len(times))
    if len(chosen) > _MOST_SAMPLES:  # a random choice, because a regular one would alias
        chosen = np.sort(np.random.default_rng(0).choice(chosen, _MOST_SAMPLES, replace=False))
    times, states, outputs = times[chosen], states[:, chosen], outputs[:, chosen]
    phasors, outputs = _unit_rows(np.vstack([m.left for m in modes]) @ states), _unit_rows(outputs)
    duration = times[-1] - times[0]
    t = (times - times[0]) / duration - 0.5

    is_tone = omega > 0
    tones, background = phasors[is_tone], phasors[~is_tone].real
    values, omega = values[is_tone], omega[is_tone]
    fit = partial(fit_sinusoids, t, outputs, envelopes=tones)

    nominal = fit(0 * omega, background=background, refine=False)
    drifts = 0 * omega  # of each phase, over the record
    for k, tone in enumerate(tones):
        gap = np.abs(omega - omega[k])[omega != omega[k]].min(initial=np.inf)
        own = nominal.residual + np.outer(nominal.phasors[:, k], tone).real
        reach = min(_FURTHEST * omega[k], gap / 2) * duration
        drifts[k] = _strongest_drift(own * tone.conj(), t, reach)
    if not (unsettled or drifts.any()):
        return None
    shifted = fit(drifts, background=background)
    drifts, power = shifted.omega, np.sum(np.abs(shifted.phasors) ** 2, axis=0)

    # A second tone or a ringing transient leaves the generator's own tone in the record too.
    mixed = fit(drifts, background=np.vstack([background, tones.real, tones.imag]), refine=False)
    before, left, both = (norm(each.residual) ** 2 for each in (nominal, shifted, mixed))
    k = int(np.argmax(power * np.minimum(np.abs(drifts), 1) ** 2))
    offset = drifts[k] / duration
    explained = left < _EXPLAINED * before and left - both < _UNNEEDED * (before - left)
    matters = (unsettled or abs(drifts[k]) > _HARMLESS) and abs(offset) <= _FURTHEST * omega[k]
    if not (explained and matters):
        return None
    found = omega[k] + offset
    return MomentError(
        f"the frequency may be off: the outputs fit a tone at {found:.7g} rad/s "
        f"({found / (2 * np.pi):.6g} Hz) better than the generator's {omega[k]:.7g} rad/s "
        f"({omega[k] / (2 * np.pi):.6g} Hz), a difference of {offset:+.3g} rad/s "
        f"({offset / (2 * np.pi):+.3g} Hz). Correct the generator's frequency, or the clock of "
        "timepts. If both are right, the outputs have not settled: record for longer.",
        modes=[values[k]],
    )


def _unit_rows(signals: Array) -> Array:
    return signals * reciprocal(np.abs(signals).max(axis=1, keepdims=True))


def _strongest_drift(envelopes: Array, t: Array, reach: float) -> float:
    """The `drift`, up to `reach`, for which ``exp(j drift t)`` is strongest in the envelopes."""
    sums = np.zeros((_BINS, len(envelopes)), complex)
    np.add.at(sums, np.rint((t + 0.5) * (_BINS - 1)).astype(int), envelopes.T)
    power = np.sum(np.abs(np.fft.fft(sums, 8 * _BINS, axis=0)) ** 2, axis=1)
    drifts = 2 * np.pi * np.fft.fftfreq(8 * _BINS, 1 / (_BINS - 1))
    return float(drifts[np.argmax(power * (np.abs(drifts) <= reach))])
