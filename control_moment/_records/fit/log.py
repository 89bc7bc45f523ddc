"""A logged experiment, put in order, and refused if it cannot tell about the plant."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..._core.arrays import Array
from ..._core.columns import ORDER, read_signals, read_times
from ..._core.errors import MomentError
from ..._core.tolerances import HALF_PRECISION
from .outliers import quantum, spikes
from .trace import PRECISION, Trace, first_moves

_LEAST_SAMPLES, _LEAST_AFTER_MOVE = 20, 10
# A time stamp may be out of order by so many sampling periods.
_MOST_DISORDER = 10
# An input moves with the others if they explain all but this share of its variance.
_OWN_SHARE = 0.03
# Of an input with more moves than this, so many gaps that likely hide one get a new initial state.
_FEW_MOVES, _MOST_GAPS, _LIKELY = 2, 6, 0.25


@dataclass(frozen=True)
class Log:
    """Rising times, and a row for each signal. Only the outputs have gaps.

    Attributes
    ----------
    is_guessed : ndarray
        Marks the samples of the inputs that were gaps.
    """

    times: Array
    outputs: Array
    inputs: Array
    is_guessed: Array
    output_labels: list[str]
    input_labels: list[str]

    @classmethod
    def read(cls, timepts: Any, outputs: Any, inputs: Any) -> "Log":
        labels = None
        if isinstance(timepts, ct.TimeResponseData):
            if outputs is not None or inputs is not None:
                raise MomentError("a TimeResponseData holds outputs and inputs too; leave them out")
            labels = timepts.output_labels, timepts.input_labels
            timepts, outputs, inputs = _columns_of(timepts)
        times = read_times(timepts)
        y, output_labels = read_signals(outputs, "outputs", "y", len(times))
        u, input_labels = read_signals(inputs, "inputs", "u", len(times))
        if labels:
            output_labels, input_labels = labels[0] or output_labels, labels[1] or input_labels
        if len(set(names := output_labels + input_labels)) < len(names):
            raise MomentError(f"the signals need different names, but have {names}")
        _require_clock(times, np.vstack([y, u]), names)
        rows = _in_order(times)
        times, y, u = times[rows], y[:, rows], u[:, rows]
        _require_samples(np.vstack([y, u]), names)
        signals = np.array([*map(_fresh, y)]), np.array([*map(_from_rest, _filled(u))])
        log = cls(_spread(times, y), *signals, np.isnan(u), output_labels, input_labels)
        log._require_excitation()
        return log

    @cached_property
    def period(self) -> float:
        """The typical time between two samples."""
        return _typical_step(self.times)

    @cached_property
    def input_scales(self) -> Array:
        return np.asarray(np.ptp(self.inputs, axis=1))

    @cached_property
    def output_scales(self) -> Array:
        """The range of each output, without its spikes."""
        known = [row[~np.isnan(row)] for row in self.outputs]
        return np.array([np.ptp(row[~spikes(row)]) or np.ptp(row) or 1.0 for row in known])

    @cached_property
    def output_levels(self) -> Array:
        return np.asarray(np.nanmedian(self.outputs, axis=1))

    def trace(self, output: int) -> Trace:
        times = (self.times - self.times[0]) / self.period
        is_known = ~np.isnan(self.outputs[output])
        values = self.outputs[output, is_known] - self.output_levels[output]
        values /= self.output_scales[output]
        # A quantised sensor makes nearly the same error for as long as its reading stays the same.
        runs = np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan)))
        floor = max(quantum(values) ** 2 / 12 * (np.median(runs) - 1), PRECISION**2)
        inputs, period = self.inputs / self.input_scales[:, None], _typical_step(times[is_known])
        gaps = tuple(
            (index, times[start], times[end]) for index, start, end in self._unseen_moves()
        )
        return Trace(times[is_known], values, times, inputs, floor, period, (0.0, times[-1]), gaps)

    def _unseen_moves(self) -> list[tuple[int, int, int]]:
        """The longest gaps in which an input may well have moved, as (input, start, end).

        The time of an input's only moves stays a guess, as there is nothing else to go by.
        """
        found = []
        for index, (row, gaps) in enumerate(zip(self.inputs, self.is_guessed, strict=True)):
            moves = np.count_nonzero(np.diff(row))
            edges = np.flatnonzero(np.diff(gaps[:-1], prepend=False, append=False))
            for start, end in edges.reshape(-1, 2):
                chance = moves * (end - start) / len(row) + (row[max(start - 1, 0)] != row[end])
                if moves > _FEW_MOVES and chance > _LIKELY:
                    found.append((index, start, end))
        return sorted(found, key=lambda gap: gap[1] - gap[2])[:_MOST_GAPS]

    def swapped(self) -> "Log | None":
        """With the outputs as inputs, and the inputs as outputs; None if they cannot be that."""
        known = ~np.isnan(self.outputs).all(axis=0)
        inputs, outputs = _filled(self.outputs[:, known]), self.inputs[:, known]
        inputs = _filled(np.where(list(map(spikes, inputs)), np.nan, inputs))
        if not np.ptp(np.vstack([inputs, outputs]), axis=1).all():
            return None
        is_mere_noise = np.diff(inputs).var(axis=1) > inputs.var(axis=1)
        if is_mere_noise.any() and np.count_nonzero(np.diff(outputs)) < _LEAST_SAMPLES:
            return None
        is_noisy = np.mean(np.diff(inputs) != 0, axis=1) > 0.5  # its first sample poses as a step
        inputs[is_noisy, 0] = np.median(inputs[is_noisy, : inputs.shape[1] // 10], axis=1)
        labels = self.input_labels, self.output_labels
        return Log(self.times[known], outputs, inputs, np.zeros(inputs.shape, bool), *labels)

    def _require_excitation(self) -> None:
        for label, scale, move in zip(
            self.input_labels, self.input_scales, first_moves(self.inputs), strict=True
        ):
            if not scale:
                raise MomentError(
                    f"the input {label!r} never moves, so the record cannot show its effect. "
                    "Record a step of it, with some samples from before the step, or leave it out."
                )
            if (after := len(self.times) - move) < _LEAST_AFTER_MOVE:
                raise MomentError(
                    f"the record is too short: it ends {after} samples after {label!r} first "
                    "moves. Record until the outputs have settled."
                )
        shares, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(self.inputs)))
        if shares[0] < _OWN_SHARE / 2:
            weights = zip(self.input_labels, np.abs(directions[:, 0]), strict=True)
            raise MomentError(
                f"the inputs {[label for label, weight in weights if weight > 0.1]} move together, "
                "so their effects cannot be told apart. Record a step of each at a different time, "
                "or an independent random sequence on each."
            )


def _columns_of(response: ct.TimeResponseData) -> tuple[Array, Array, Array]:
    if response.ntraces > 1:
        raise MomentError(
            f"timepts holds {response.ntraces} traces; pass one experiment that moves every input"
        )
    if response.u is None or not response.u.size:
        raise MomentError("the TimeResponseData has no inputs; pass timepts, outputs and inputs")
    t, count = response.t, len(response.t)
    y, u = response.y.reshape(-1, count), response.u.reshape(-1, count)
    if count > 1 and response.x is not None and not response.x[..., 0].any() and u[:, 0].any():
        # A simulation from the zero state, such as a step response, was at rest before it began.
        t, y, u = np.append(2 * t[0] - t[1], t), np.insert(y, 0, 0, 1), np.insert(u, 0, 0, 1)
    return t, y, u


def _typical_step(times: Array) -> float:
    steps = np.abs(np.diff(times))
    return float(np.median(steps[steps > 0]))


def _require_clock(times: Array, signals: Array, names: list[str]) -> None:
    """Refuse a record whose time is among its signals."""

    def ticks(row: Array) -> bool:
        steps = np.diff(row)
        return bool(steps.size > 1 and np.ptp(steps) < 100 * HALF_PRECISION * steps[0])

    clocks = [name for name, row in zip(names, signals, strict=True) if ticks(row)]
    if clocks and not ticks(times):
        raise MomentError(f"{clocks[0]!r} rises like a clock, and timepts does not. {ORDER}")


def _in_order(times: Array) -> Array:
    """The rows that have a time, by rising time."""
    rows = np.flatnonzero(~np.isnan(times))
    if (count := len(np.unique(times[rows]))) < _LEAST_SAMPLES:
        hint = f" {ORDER}" if len(rows) >= _LEAST_SAMPLES else ""  # a signal may be in its place
        raise MomentError(
            f"the record is too short: timepts has {count} different times. Record at least "
            f"{_LEAST_SAMPLES}, and better some hundreds, until the outputs have settled.{hint}"
        )
    if times[rows[0]] > times[rows[-1]]:  # the newest row is on top
        rows = rows[::-1]
    backwards = -np.diff(stamps := times[rows])
    if np.mean(backwards > 0) > 0.2 or backwards.max() > _MOST_DISORDER * _typical_step(stamps):
        raise MomentError(
            f"timepts runs backwards after {stamps[backwards.argmax()]:g}. Pass one experiment, "
            f"sorted by its time. {ORDER}"
        )
    return np.asarray(rows[np.argsort(stamps, kind="stable")])


def _require_samples(signals: Array, names: list[str]) -> None:
    for name, count in zip(names, np.count_nonzero(~np.isnan(signals), axis=1), strict=True):
        if count < _LEAST_SAMPLES:
            raise MomentError(
                f"the record is too short: {name!r} has {count} samples that are not NaN. Record "
                f"at least {_LEAST_SAMPLES}, and better some hundreds."
            )


def _spread(times: Array, outputs: Array) -> Array:
    """Where the clock is coarser than the sampling, each tick is shared among its samples."""
    ticks, first, counts = np.unique(times, return_index=True, return_counts=True)
    is_new_reading = (np.diff(outputs) != 0).any(axis=0)
    if np.median(counts) < 2 or not is_new_reading[np.diff(times) == 0].any():
        return times
    shares = (np.arange(len(times)) - np.repeat(first, counts)) / np.repeat(counts, counts)
    return np.asarray(times + shares * np.diff(ticks).min())


def _fresh(output: Array) -> Array:
    """A sensor that is slower than the logger repeats each reading. The repeats become gaps."""
    is_new = np.diff(output, prepend=np.nan) != 0
    readings = output[is_new & ~np.isnan(output)]
    runs = np.diff(np.flatnonzero(is_new))
    if len(readings) < _LEAST_SAMPLES or np.median(runs) < 2:
        return output
    is_slow = runs.max() <= 3 * np.median(runs) and len(np.unique(readings)) > len(readings) / 2
    return np.where(is_new | (not is_slow), output, np.nan)


def _from_rest(row: Array) -> Array:
    """A measured input is noisy, so its level at rest takes the place of its first sample."""
    rest = row[: first_moves(row[None])[0]]
    if (
        len(rest) < _LEAST_AFTER_MOVE
        or abs((level := np.median(rest)) - row[0]) > 3 * np.diff(rest).std()
    ):
        return row
    return np.append(level, row[1:])


def _filled(inputs: Array) -> Array:
    """A gap takes the next known value. That errs on the safe side, of a longer delay."""
    rows = []
    for row in inputs:
        known = np.flatnonzero(~np.isnan(row))
        rows.append(row[known[np.searchsorted(known, range(len(row))).clip(max=len(known) - 1)]])
    return np.array(rows)
