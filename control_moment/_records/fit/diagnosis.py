"""What is wrong with a fit, by routes that the fit did not take, and in which rows.

Noise does not care what the inputs do. So it is as large before their first move as after it,
neither their past nor powers of the model's response explain any of it, and it is not coherent
with them at any frequency.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import stft
from scipy.special import fdtrc

from ..._core.arrays import Array
from ..._core.tolerances import TINY
from .identify import Identified
from .log import Log
from .noise import Noise, independent_samples
from .outliers import is_limit, quantum
from .output_fit import PLAUSIBLE, OutputFit
from .plain import plain_fit, unexplained_share
from .trace import VIEW_SAMPLES

_FALSE_ALARM = 1e-4
# Dynamics of this share of the response are worth a word in the summary, and of this a warning.
_SLIGHT, _SERIOUS = 0.015, 0.1
# A fit explains little if it leaves this share of the output.
_LITTLE = 0.5
# A slow error of this share of an input's effect can take the place of much of it.
_DROWNED = 0.25
_LEAST_AT_REST, _MOST_SAMPLES, _DELAYS = 12, 20_000, 24
# Spectra are averaged over so many segments. A line of this coherence must be met to this share.
_SEGMENTS, _COHERENT, _AGREES = 16, 0.5, 0.5
# An input wanders if it changes in this share of the rows, and remembers so many of them.
_RESTLESS, _WANDERS = 0.9, 5
# A sensor's limit matters if the model passes it by so many times the range that was seen,
# or if it hides this share of the rows, in which the model is then a guess.
_BEYOND, _MOSTLY = 1.0, 0.5
# More poles and zeros than this, from a few moves and with a coloured residual, trace a kink.
_TRACING = 4


@dataclass(frozen=True)
class Diagnosis:
    """`doubts` are reasons not to trust the model, and `notes` what was mended in the record."""

    doubts: list[str]
    notes: list[str]
    lacks_dynamics: bool


def diagnose(log: Log, output: int, found: Identified) -> Diagnosis:
    fit, label = found.fit, log.output_labels[output]
    if len(fit.residual) > _MOST_SAMPLES:
        fit = OutputFit(fit.trace.opening(_MOST_SAMPLES), fit.form, Noise())
    doubts, notes = _stuck_sensor(log, output, found.fit)
    if hum := fit.form.hum:
        size = math.sqrt(2) * log.output_scales[output] * fit.hum[fit.hum != 0].std()
        notes.append(
            f"A tone in {label!r}, of amplitude {size:.2g} and period "
            f"{math.tau / hum.omega * log.period:.3g}, is taken for noise. If it may be a "
            "resonance, record more moves of the inputs."
        )
    excess, share = 0.0, unexplained_share(fit)
    if not log.is_closed_loop:  # where the inputs do answer the noise
        excess = max(_variance_beyond_rest(fit), _variance_from_inputs(fit.whitened()))
        excess = (excess - quantum(fit.trace.values) ** 2 / 12) / (fit.response.var() + TINY)
        if lead := _lead(found):
            doubts.append(
                f"{label!r} moves about {lead * log.period:.2g} before the input does, in "
                f"{log.rows_between(fit.trace.onset - lead, fit.trace.onset)}. The input seems to "
                "be logged late, so the true delay is unknown, and longer than the model's. Log "
                "both on one clock."
            )
        elif _mirrors_its_input(log, fit):
            doubts.append(
                f"{label!r} mirrors its input within the same row throughout, as it does in a "
                "closed loop, where a fit finds the inverse of the controller. Pass the set point "
                "as references; it must move. If there is no loop, pass the inputs as those."
            )
        elif share > _LITTLE:
            doubts.append(
                f"The model explains only {100 * (1 - share):.0f} % of {label!r}, and least in "
                f"{_worst_rows(log, fit)}. Move the inputs by more, or record with fewer "
                "disturbances."
            )
        elif excess > _SERIOUS**2 or _traces_a_kink(fit):
            doubts.append(
                f"The residual of {label!r} shows dynamics that the model lacks, most in "
                f"{_worst_rows(log, fit)}: a nonlinearity, a disturbance or more resonances. The "
                "alternatives do not cover them. Look at plot(). Keep wide margins, or record "
                "smaller moves around one operating point."
            )
    missed = np.append(_missed_frequencies(log, fit), _driven_resonances(fit))
    if (missed := np.sort(missed) / log.period).size:
        unit = "rad/s" if log.is_in_seconds else "radians per unit of time"
        band = " to ".join(f"{each:.3g}" for each in np.unique(missed[[0, -1]]))
        doubts.append(
            f"The model of {label!r} misses the record's frequency response at {band} {unit}, "
            "where it is well measured. Keep the loop's gain low there, or design on the "
            "frequency response itself."
            + ("" if log.is_closed_loop else " A record from a closed loop needs references.")
        )
    return Diagnosis(doubts, notes, bool(excess > _SLIGHT**2 or missed.size))


def drowned_inputs(log: Log, fits: list[OutputFit]) -> list[str]:
    """A doubt for each input whose effect on every output is not far above a slow error."""
    doubts = []
    for index, label in enumerate(log.input_labels if not log.is_closed_loop else []):
        fit = max(fits, key=lambda each: each.responses[index].var() / each.scatter)
        if not fit.leaves_noise and fit.scatter > _DROWNED**2 * fit.responses[index].var():
            doubts.append(
                f"A slow disturbance, or a nonlinearity, is not much smaller than the effect of "
                f"{label!r}, most in {_worst_rows(log, fit)}. Its gain and its delay may be far "
                "off. Move it by more, and more often."
            )
    return doubts


def _traces_a_kink(fit: OutputFit) -> bool:
    """Many poles can follow one bend of a step response, as at a limit, and then say nothing."""
    is_rich = max(min(entry.order, entry.terms) for entry in fit.form.entries) > _TRACING
    return is_rich and fit.own_noise.size > 0 and not fit.trace.moves_often


def _mirrors_its_input(log: Log, fit: OutputFit) -> bool:
    """Whether the model has next to no lag, under an input that wanders as no test signal does.

    A logger that rounds or filters the reading hides the controller's law, but not this.
    """
    index = fit.main_input
    u, entry = log.moves[index], fit.form.entries[index]
    if log.reference_labels or not entry.terms or np.mean(np.diff(u) != 0) < _RESTLESS:
        return False
    omega = np.array([1 / fit.trace.spans[index], 0.5 / fit.trace.period])
    slow, fast = entry.transfer(fit.numerators[index], 1j * omega)
    is_prompt = entry.delay < fit.trace.period and abs(fast) > abs(slow) / 2
    return bool(is_prompt and independent_samples(u) < len(u) / _WANDERS)


def _worst_rows(log: Log, fit: OutputFit) -> str:
    """The stretch around the peak of the residual's running power."""
    power = uniform_filter1d(fit.residual**2, len(fit.residual) // 20 + 1)
    is_low = np.concatenate([[True], power < power.max() / 2, [True]])
    lows, peak = np.flatnonzero(is_low) - 1, power.argmax()
    first, last = lows[lows < peak][-1] + 1, lows[lows > peak][0] - 1
    return log.rows_between(*fit.trace.times[[first, last]])


def _stuck_sensor(log: Log, output: int, fit: OutputFit) -> tuple[list[str], list[str]]:
    """A doubt if the end of its range hides much of the response, and otherwise a note."""
    if not (is_stuck := log.is_stuck[output]).any():
        return [], []
    label, times = log.output_labels[output], log.times[is_stuck]
    values = log.outputs[output, is_stuck]
    hidden = replace(fit.trace, times=times, values=np.zeros(len(times)))
    model = log.output_levels[output] + log.output_scales[output] * fit.simulated(hidden)
    worst = int(np.abs(model - values).argmax())
    rows = log.rows_between(*times[values == values[worst]][[0, -1]])
    if not is_limit(values[worst], log.outputs[output]):
        return [], [f"The reading of {label!r} is frozen in {rows}, which are left out."]
    words = (
        f"The sensor of {label!r} seems to end at {values[worst]:.6g}: it is stuck there in {rows}"
    )
    is_near = abs(model[worst] - values[worst]) < _BEYOND * log.output_scales[output]
    if is_near and is_stuck.mean() < _MOSTLY:
        return [], [f"{words}, which are left out."]
    return [f"{words}, so it misses much of the response. Record moves within its range."], []


def _lead(found: Identified) -> float:
    """By how long the output is ahead of its main input, if the record leaves no doubt of it."""
    fit, index = found.fit, found.fit.main_input
    trace, entry = fit.trace, fit.form.entries[index]
    if entry.delay > 2 * trace.period and unexplained_share(fit) < _LITTLE:
        return 0.0
    if len(trace.times) > VIEW_SAMPLES:
        fit = OutputFit(trace := trace.opening(VIEW_SAMPLES), fit.form, Noise())
    # A step shows a lead only as far back as the record goes.
    reach = trace.spans[index] / 4 if trace.moves_often else trace.onset - trace.starts[0]
    if reach < 3 * trace.period:
        return 0.0
    form = plain_fit(free := replace(trace, least_delay=-reach)).form
    if form.entries[index].delay > -trace.period:
        return 0.0
    form, noise = replace(form, drift=1, hum=fit.form.hum), fit.whitened().noise
    early = OutputFit(free, form, noise).polished()
    causal = OutputFit(trace, early.form, early.noise).optimised()
    lead = -early.form.entries[index].delay
    is_clear = causal.chi_squared_above(early) > 2 * PLAUSIBLE and early.misfit < fit.misfit
    return lead if is_clear and lead > trace.period else 0.0


def _variance_beyond_rest(fit: OutputFit) -> float:
    """By how much the residual varies more than at rest, in stretches of equal length."""
    residual, count = fit.residual, min(fit.trace.samples_at_rest, len(fit.residual) // 2)
    if count < _LEAST_AT_REST:
        return 0.0
    rest = residual[:count] - residual[:count].mean()
    later = residual[count : len(residual) // count * count].reshape(-1, count).var(axis=1).mean()
    quiet = rest.var() + fit.trace.floor + quantum(fit.trace.values) ** 2 / 4
    memory = (rest[1:] @ rest[:-1] / count / quiet) ** 2
    independent = (1 - memory) / (1 + memory)
    chance = fdtrc(independent * (len(residual) - count), independent * count, later / quiet)
    # Noise that comes with the motion, as that of a motor's brushes, does not last.
    is_lasting = fit.independent_samples < len(residual) / 3
    return float(later - quiet) if chance < _FALSE_ALARM and is_lasting else 0.0


def _variance_from_inputs(fit: OutputFit) -> float:
    """The variance of the residual that delayed inputs and powers of the response explain."""
    trace, n = fit.trace, len(fit.errors)
    count = min(_DELAYS, n // (5 * len(trace.inputs)))
    delayed = [
        held.delayed(delay)
        for held, span in zip(trace.inputs, trace.spans, strict=True)
        for delay in np.geomspace(trace.period, span, count) - trace.period
    ]
    signals = np.array([*delayed, fit.response**2, fit.response**3])
    white = fit.unexplained(fit.noise.whiten(signals))
    weights, _, rank, _ = np.linalg.lstsq(white.T, fit.errors, rcond=1e-6)
    explained = np.sum((weights @ white) ** 2)
    spare = n - rank - len(fit.coefficients) - len(fit.form.parameters)
    if not rank or spare < 1:
        return 0.0
    chance = fdtrc(rank, spare, explained / rank / ((n * fit.variance - explained) / spare))
    return float(fit.residual.var() * explained / (n * fit.variance)) * (chance < _FALSE_ALARM)


def _driven_resonances(fit: OutputFit) -> list[float]:
    """The frequency of a peak in the residual that the inputs drive. It is too sharp for a line."""
    trace, poles = fit.trace, fit.own_noise.resonances
    if not poles or not trace.moves_often or trace.is_closed_loop:
        return []
    count = min(_DELAYS, len(trace.times) // (10 * len(trace.inputs)))
    recent = [
        held.delayed(max(entry.delay, 0.0) + lag * trace.period)
        for held, entry in zip(trace.inputs, fit.form.entries, strict=True)
        for lag in range(count)
    ]
    white, rows = fit.own_noise.whiten(fit.residual)[count:], np.array(recent).T[count:]
    driven = rows @ np.linalg.lstsq(rows, white, rcond=None)[0]
    least = _COHERENT * white.var() + 100 * trace.floor * fit.own_noise.white_gain
    return [poles[0].imag / trace.period] if driven.var() > least else []


def _missed_frequencies(log: Log, fit: OutputFit) -> Array:
    """Where the output is coherent with what drives it, and the residual holds much of that.

    With the driver `r`, the share is ``S_er / S_yr``: the relative error of ``S_yr / S_ur``.
    """
    trace = fit.trace
    record = max(trace.records, key=lambda own: own.stop - own.start)
    times, length = trace.times[record], (record.stop - record.start) // _SEGMENTS
    if not trace.moves_often or length < 16:
        return np.zeros(0)
    drivers = log.reference_moves if log.is_closed_loop else log.moves
    drivers = drivers[:, np.searchsorted(log.times, times).clip(max=len(log.times) - 1)]
    # Differences keep the large slow motion from leaking into the other lines.
    signals = np.diff([trace.values[record], fit.residual[record], *drivers], 2)
    cycles, _, spectra = stft(
        signals, nperseg=length, detrend="constant", boundary=None, padded=False
    )
    output, residual, *sources = spectra
    floor = trace.floor * (2 * np.sin(np.pi * cycles)) ** 4 * 1.5 / length
    is_missed = np.zeros(len(cycles), bool)
    for source in sources:
        powers = np.abs(source) ** 2
        own = powers.mean(axis=1) + TINY
        seen, left = (
            np.abs(np.mean(x * source.conj(), axis=1)) ** 2 / own for x in (output, residual)
        )
        is_coherent = seen > _COHERENT * np.mean(np.abs(output) ** 2, axis=1)
        is_coherent &= left > _COHERENT * np.mean(np.abs(residual) ** 2, axis=1)
        # A line that one segment dominates is coherent with anything.
        is_averaged = powers.max(axis=1) < powers.sum(axis=1) / 4
        is_missed |= is_coherent & is_averaged & (left > _AGREES**2 * seen + 100 * floor)
    is_missed[:2] = False
    return np.asarray(math.tau * cycles[is_missed] / trace.period)
