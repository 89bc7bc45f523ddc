"""How to read a log where its columns leave that open. The plain fit decides.

The plant may have rested under other inputs than those of the first row, and a hole in the times
may be a jump of the clock.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array
from .log import Log
from .output_fit import OutputFit
from .plain import evidence_for, rough_fit, unexplained_share

# Another reading must simulate the record better by this χ², and leave this share of the variance.
_CLEARLY, _SHARE = 9.0, 0.7
# An input before the record differs from the first if it does by this share of its range.
_MATERIAL = 0.1
# A plain fit that leaves this share of the output is no judge.
_NO_JUDGE = 0.8
_MOST_JUMPS = 3


@dataclass(frozen=True)
class Reading:
    """A log, the plain fit of each output, and each jump of the clock as its place and its size."""

    log: Log
    fits: list[OutputFit]
    jumps: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, log: Log, jumps: tuple[tuple[str, float], ...] = ()) -> "Reading":
        return cls(log, [rough_fit(log.trace(row)) for row in range(len(log.outputs))], jumps)

    def beats(self, fits: list[OutputFit]) -> bool:
        pairs = list(zip(self.fits, fits, strict=True))
        share = min(own.scatter / other.scatter for own, other in pairs)
        return share < _SHARE and sum(evidence_for(*pair) for pair in pairs) > _CLEARLY


def best_reading(log: Log) -> Reading:
    reading = Reading.of(log)
    if not (log.is_from_rest or log.is_closed_loop):
        reading = _with_inputs_before(reading)
    holes = [
        (record.times[hole + 1] - record.times[hole], index, hole)
        for index, record in enumerate(log.records)
        for hole in record.holes
    ]
    for size, index, hole in sorted(holes, reverse=True)[:_MOST_JUMPS]:
        log = reading.log
        place = log.rows_between(*log.times[[log.edges[index] + hole + 1] * 2])
        closed = log.with_record(index, log.records[index].without_hole(hole))
        if (other := Reading.of(closed, (*reading.jumps, (place, size)))).beats(reading.fits):
            reading = other
    return reading


def _with_inputs_before(first: Reading) -> Reading:
    """Those of the first row; or else 0, as most inputs are off before a test; or else fitted."""
    log = first.log
    if first.fits[0].trace.starts_restless:
        return _or_from_off(_from_mean_inputs(first))
    if not _may_start_in_motion(first):
        return first
    reading = _or_from_off(first)
    fitted, levels = _with_fitted_inputs(reading.log)
    if levels is None or not _differ(log, levels, reading.log.before):
        return reading
    drifting = [fit.with_form(replace(fit.form, drift=1)).optimised() for fit in reading.fits]
    return fitted if fitted.beats(drifting) else reading


def _or_from_off(reading: Reading) -> Reading:
    log = reading.log
    if not _differ(log, log.before, 0 * log.before):
        return reading
    off = Reading.of(replace(log.resting_at(0 * log.before), fits_before=False))
    return off if off.beats(reading.fits) else reading


def _from_mean_inputs(first: Reading) -> Reading:
    """The first value of a restless input, such as a modulated pulse, is no guide to its past."""
    openings = [each.inputs[:, : len(each.times) // 10] for each in first.log.records]
    log = first.log.resting_at(np.array([each.mean(axis=1) for each in openings]))
    fitted, levels = _with_fitted_inputs(log)
    if min(map(unexplained_share, fitted.fits)) > _NO_JUDGE:
        return first
    if levels is None:
        mean = Reading.of(log)
        return first if first.beats(mean.fits) else mean
    for known in first.log.before, 0 * levels:
        if _differ(log, levels, known):
            continue
        if not fitted.beats((reading := Reading.of(log.resting_at(known))).fits):
            return reading
    return fitted


def _with_fitted_inputs(log: Log) -> tuple[Reading, Array | None]:
    """And their levels, unless those lie beyond 0 and all that the inputs have been."""
    fitted = Reading.of(replace(log, fits_before=True))
    levels = log.before + shifts_of(fitted.fits) * log.input_scales
    seen = levels.clip(log.inputs.min(axis=1, initial=0), log.inputs.max(axis=1, initial=0))
    return fitted, None if _differ(log, levels, seen) else levels


def _differ(log: Log, levels: Array, others: Array) -> bool:
    return bool(np.any(np.abs(levels - others) > _MATERIAL * log.input_scales))


def _may_start_in_motion(reading: Reading) -> bool:
    """Not if every output stays where it is while the inputs rest, for longer than its delay."""
    if len(reading.log.records) > 1:
        return True
    for fit in reading.fits:
        trace, delay = fit.trace, fit.form.entries[fit.main_input].delay
        rest = trace.values[: trace.samples_at_rest]
        if len(rest) < 10 or trace.onset < delay or fit.independent_samples < len(rest) / 2:
            return True
    return False


def shifts_of(fits: list[OutputFit]) -> Array:
    """For each record and input, the fitted level before it, from the output that it moves most."""
    shifts = np.zeros((len(fits[0].trace.starts), len(fits[0].form.entries)))
    for index, sizes in enumerate(np.transpose([np.ptp(fit.responses, axis=1) for fit in fits])):
        shifts[:, index] = fits[sizes.argmax()].form.entries[index].shifts or 0.0
    return shifts
