"""One record of a log: its rows put in order, with a gap wherever a row tells nothing."""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from ..._core.arrays import Array
from ..._core.columns import ORDER, read_clock, read_signals
from ..._core.errors import MomentError
from ..._core.tolerances import HALF_PRECISION
from .outliers import error_codes, stale

LEAST_SAMPLES, LEAST_AFTER_MOVE = 20, 10
# A time stamp may be out of order by so many sampling periods.
_MOST_DISORDER = 10
# Rows are missing where a step of the clock is so many times longer than nine in ten.
_HOLE = 3.0
# An input has moved once it has left its level at rest by this share of its range.
_MOVED = 0.1


@dataclass(frozen=True)
class Experiment:
    """Rising times, and a row for each signal. Only the outputs have gaps.

    Attributes
    ----------
    rows : ndarray
        Where each sample stands in the user's columns.
    is_guessed : ndarray
        Marks the samples of the inputs that were gaps.
    holes : ndarray
        The samples that were added, each to stand for a stretch of missing rows.
    before : ndarray
        The inputs under which the plant rested before the first row.
    sensor_holds : ndarray
        For how long each sensor holds a reading beyond the logger's period.
    labels : tuple
        Those of the outputs, the inputs and the references.
    """

    times: Array
    outputs: Array
    inputs: Array
    references: Array
    rows: Array
    is_guessed: Array
    holes: Array
    before: Array
    sensor_holds: Array
    labels: tuple[list[str], list[str], list[str]]
    is_in_seconds: bool
    is_from_rest: bool = False

    @classmethod
    def read(cls, timepts: Any, outputs: Any, inputs: Any, references: Any) -> "Experiment":
        clock = read_clock(timepts)
        y, output_labels = read_signals(outputs, "outputs", "y", count := len(clock.times))
        u, input_labels = read_signals(inputs, "inputs", "u", count)
        r, reference_labels = np.zeros((0, count)), list[str]()
        if references is not None:
            r, reference_labels = read_signals(references, "references", "r", count)
        _require_different(y, output_labels, u, input_labels)
        _require_clock(clock.times, np.vstack([y, u]), output_labels + input_labels)
        _require_no_codes(np.vstack([u, r]), input_labels + reference_labels)
        rows = _in_order(clock.times)
        times, y, u, r = clock.times[rows], y[:, rows], u[:, rows], r[:, rows]
        y[np.array([*map(error_codes, y)])] = np.nan
        _require_samples(np.vstack([y, u, r]), output_labels + input_labels + reference_labels)
        times, repeats = _spread(times, y), np.array([*map(stale, y)])
        y[repeats] = np.nan
        period = typical_step(times)
        holds = period * repeats.sum(axis=1) / np.count_nonzero(~np.isnan(y), axis=1)

        steps = np.diff(times)
        after = np.flatnonzero(steps > _HOLE * np.quantile(steps[steps > 0], 0.9)) + 1
        times = np.insert(times, after, times[after - 1] + period)
        rows = np.insert(rows, after, rows[after - 1])
        y, u, r = (np.insert(signals, after, np.nan, axis=1) for signals in (y, u, r))
        known, holes = back_filled(u), after + np.arange(len(after))
        before = np.array([*map(_level_at_rest, known)])
        labels = output_labels, input_labels, reference_labels
        signals = times, y, known, back_filled(r)
        return cls(*signals, rows, np.isnan(u), holes, before, holds, labels, clock.is_in_seconds)

    def without_hole(self, hole: int) -> "Experiment":
        """As it would be if the clock had jumped there, and no row were missing."""
        times, is_guessed = self.times.copy(), self.is_guessed.copy()
        times[hole + 1 :] -= times[hole + 1] - times[hole]
        is_guessed[:, hole] = False
        return replace(
            self, times=times, is_guessed=is_guessed, holes=self.holes[self.holes != hole]
        )


def read_experiments(timepts: Any, outputs: Any, inputs: Any, references: Any) -> list[Experiment]:
    """One, or one for each item of lists, or for each trace of a `TimeResponseData`."""
    if isinstance(timepts, ct.TimeResponseData):
        if outputs is not None or inputs is not None:
            raise MomentError("a TimeResponseData holds outputs and inputs too; leave them out")
        if timepts.ntraces > 1 and references is not None:
            raise MomentError("references need a TimeResponseData of one trace; pass a list")
        traces = range(max(timepts.ntraces, 1))
        return [_simulated(timepts, trace, references) for trace in traces]
    if not _holds_records(timepts, outputs):
        return [Experiment.read(timepts, outputs, inputs, references)]

    count, found, columns = len(timepts), [], []
    for name, each in ("outputs", outputs), ("inputs", inputs), ("references", references):
        if each is not None and not (isinstance(each, list | tuple) and len(each) == count):
            raise MomentError(f"timepts holds {count} records, so {name} must be a list of {count}")
        columns.append([None] * count if each is None else each)
    for index, own in enumerate(zip(timepts, *columns, strict=True)):
        try:
            found += read_experiments(*own)
        except MomentError as error:
            raise MomentError(f"in record {index}, {error}") from None
    return [_in_order_of(found[0], each, index) for index, each in enumerate(found)]


def _holds_records(timepts: Any, outputs: Any) -> bool:
    if not isinstance(timepts, list | tuple) or not timepts:
        return False
    if isinstance(first := timepts[0], ct.TimeResponseData):
        return True
    is_column = not isinstance(first, str | bytes) and np.ndim(first) > 0 and len(first) > 1
    is_listed = isinstance(outputs, list | tuple) and len(outputs) == 1
    return is_column and (len(timepts) > 1 or is_listed)


def _in_order_of(first: Experiment, other: Experiment, index: int) -> Experiment:
    """With its signals in the order of the first record's, where they have the same names."""
    orders = []
    for wanted, own in zip(first.labels, other.labels, strict=True):
        if len(own) != len(wanted):
            raise MomentError(
                f"record {index} has the signals {own}, but record 0 has {wanted}. Every record "
                "needs the same ones."
            )
        is_shuffled = set(own) == set(wanted)
        orders.append([*map(own.index, wanted)] if is_shuffled else [*range(len(own))])
    y, u, r = orders
    return replace(
        other,
        outputs=other.outputs[y],
        sensor_holds=other.sensor_holds[y],
        inputs=other.inputs[u],
        is_guessed=other.is_guessed[u],
        before=other.before[u],
        references=other.references[r],
        labels=first.labels,
    )


def _simulated(response: ct.TimeResponseData, trace: int, references: Any) -> Experiment:
    if response.u is None or not response.u.size:
        raise MomentError("the TimeResponseData has no inputs; pass timepts, outputs and inputs")
    shape = -1, max(response.ntraces, 1), len(response.t)
    y, u = (signals.reshape(shape)[:, trace] for signals in (response.y, response.u))
    read = Experiment.read(response.t, y, u, references)
    outputs, inputs, own = read.labels
    labels = list(response.output_labels or outputs), list(response.input_labels or inputs), own
    # A simulation from the zero state, such as a step response, was at rest before it began.
    if response.x is not None and not response.x[..., 0].any():
        read = replace(read, before=np.zeros(len(u)), is_from_rest=True)
    return replace(read, labels=labels)


def typical_step(times: Array) -> float:
    steps = np.abs(np.diff(times))
    return float(np.median(steps[steps > 0]))


def has_moved(row: Array) -> Array:
    """Marks the samples at which a signal is clearly away from 0."""
    return np.asarray(np.abs(row) > _MOVED * np.abs(row).max())


def back_filled(signals: Array) -> Array:
    """A gap takes the next known value. That errs on the safe side, of a longer delay."""
    whole = signals.copy()
    for row in whole:
        known = np.flatnonzero(~np.isnan(row))
        row[:] = row[known[np.searchsorted(known, np.arange(len(row))).clip(max=len(known) - 1)]]
    return whole


def _level_at_rest(row: Array) -> float:
    """The first sample. A measured input is noisy, so its median at rest is better."""
    rest = row[: has_moved(row - row[0]).argmax()]
    if len(rest) < LEAST_AFTER_MOVE or abs(np.median(rest) - row[0]) > 3 * np.diff(rest).std():
        return float(row[0])
    return float(np.median(rest))


def _require_different(y: Array, outputs: list[str], u: Array, inputs: list[str]) -> None:
    for output, row in zip(outputs, y, strict=True):
        for source, other in zip(inputs, u, strict=True):
            if np.array_equal(row, other, equal_nan=True) and (np.abs(np.diff(row)) > 0).any():
                raise MomentError(
                    f"the output {output!r} and the input {source!r} are the same column, equal in "
                    f"every row. {ORDER}"
                )


def _require_clock(times: Array, signals: Array, names: list[str]) -> None:
    """Refuse a record whose time is among its signals."""

    def ticks(row: Array) -> bool:
        steps = np.diff(row)
        return bool(steps.size > 1 and np.ptp(steps) < 100 * HALF_PRECISION * steps[0])

    clocks = [name for name, row in zip(names, signals, strict=True) if ticks(row)]
    if clocks and not ticks(times):
        raise MomentError(f"{clocks[0]!r} rises like a clock, and timepts does not. {ORDER}")


def _require_no_codes(signals: Array, names: list[str]) -> None:
    """An input is never dropped on suspicion: it may be a pulse."""
    for name, row in zip(names, signals, strict=True):
        if (odd := np.flatnonzero(error_codes(row))).size:
            raise MomentError(
                f"{name!r} has {row[odd[0]]:g} in row {odd[0]} (counted from 0), far from its "
                "other values. If that is the logger's code for a missing sample, put NaN there."
            )


def _in_order(times: Array) -> Array:
    """The rows that have a time, by rising time."""
    rows = np.flatnonzero(~np.isnan(times))
    if (count := len(np.unique(times[rows]))) < LEAST_SAMPLES:
        hint = f" {ORDER}" if len(rows) >= LEAST_SAMPLES else ""  # a signal may be in its place
        raise MomentError(
            f"the record is too short: timepts has {count} different times. Record at least "
            f"{LEAST_SAMPLES}, and better some hundreds, until the outputs have settled.{hint}"
        )
    steps = np.diff(times[rows])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest row is on top
        rows = rows[::-1]
    backwards = -np.diff(stamps := times[rows])
    if np.mean(backwards > 0) > 0.2 or backwards.max() > _MOST_DISORDER * typical_step(stamps):
        raise MomentError(
            f"timepts runs backwards by {backwards.max():g} in row {rows[backwards.argmax() + 1]} "
            f"(counted from 0). Sort it, or pass several records as lists. {ORDER}"
        )
    return np.asarray(rows[np.argsort(stamps, kind="stable")])


def _require_samples(signals: Array, names: list[str]) -> None:
    for name, count in zip(names, np.count_nonzero(~np.isnan(signals), axis=1), strict=True):
        if count < LEAST_SAMPLES:
            raise MomentError(
                f"the record is too short: {name!r} has {count} samples that are not NaN. Record "
                f"at least {LEAST_SAMPLES}, and better some hundreds."
            )


def _spread(times: Array, outputs: Array) -> Array:
    """Where the clock is coarser than the sampling, each tick is shared among its samples."""
    ticks, first, counts = np.unique(times, return_index=True, return_counts=True)
    is_new_reading = (np.diff(outputs) != 0).any(axis=0)
    if np.median(counts) < 2 or not is_new_reading[np.diff(times) == 0].any():
        return times
    shares = (np.arange(len(times)) - np.repeat(first, counts)) / np.repeat(counts, counts)
    return np.asarray(times + shares * np.diff(ticks).min())
