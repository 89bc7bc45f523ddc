"""All records of one plant on one axis of time, refused if their inputs cannot show it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.errors import MomentError
from .entry import MOST_ORDER
from .experiment import (
    LEAST_AFTER_MOVE,
    LEAST_SAMPLES,
    Experiment,
    back_filled,
    has_moved,
    read_experiments,
    typical_step,
)
from .motion import Motion
from .outliers import PRECISION, quantum, spikes, stuck
from .trace import Trace

# An input moves with the others if they explain all but this share of its variance.
_OWN_SHARE = 0.03
# So many gaps that likely hide a move of an input get a new initial state.
_MOST_GAPS, _LIKELY = 6, 0.25
# So many periods lie between two records.
_PAUSE = 10


@dataclass(frozen=True)
class Log:
    """The records, and what the user says of them.

    Attributes
    ----------
    is_from_rest : bool
        Whether the inputs before the records are known.
    fits_before : bool
        Whether those inputs are parameters of the fit.
    """

    records: tuple[Experiment, ...]
    most_order: int = MOST_ORDER
    is_from_rest: bool = False
    fits_before: bool = False

    @classmethod
    def read(
        cls, timepts: Any, outputs: Any, inputs: Any, references: Any, before: Any, order: Any
    ) -> "Log":
        log = cls(tuple(read_experiments(timepts, outputs, inputs, references)), _order(order))
        if len(set(names := log.output_labels + log.input_labels)) < len(names):
            raise MomentError(f"the signals need different names, but have {names}")
        if before is not None:
            levels = _levels(before, log.input_labels, len(log.records))
            return replace(log.resting_at(levels), is_from_rest=True)
        return replace(log, is_from_rest=all(each.is_from_rest for each in log.records))

    def resting_at(self, levels: Array) -> "Log":
        """With a row of inputs from before each record."""
        pairs = zip(self.records, levels, strict=True)
        return replace(self, records=tuple(replace(each, before=row) for each, row in pairs))

    def with_record(self, index: int, record: Experiment) -> "Log":
        return replace(self, records=(*self.records[:index], record, *self.records[index + 1 :]))

    @property
    def output_labels(self) -> list[str]:
        return self.records[0].labels[0]

    @property
    def input_labels(self) -> list[str]:
        return self.records[0].labels[1]

    @property
    def reference_labels(self) -> list[str]:
        return self.records[0].labels[2]

    @property
    def is_in_seconds(self) -> bool:
        return all(each.is_in_seconds for each in self.records)

    @cached_property
    def period(self) -> float:
        """The typical time between two samples."""
        return min(typical_step(each.times) for each in self.records)

    @cached_property
    def times(self) -> Array:
        """In periods, with each record after the last."""
        parts, start = [], 0.0
        for each in self.records:
            parts.append(start + (each.times - each.times[0]) / self.period)
            start = parts[-1][-1] + _PAUSE
        return np.concatenate(parts)

    @cached_property
    def edges(self) -> Array:
        """The first sample of each record, and the number of all samples."""
        return np.cumsum([0, *(len(each.times) for each in self.records)])

    @cached_property
    def outputs(self) -> Array:
        return np.hstack([each.outputs for each in self.records])

    @cached_property
    def inputs(self) -> Array:
        return np.hstack([each.inputs for each in self.records])

    @property
    def before(self) -> Array:
        return np.array([each.before for each in self.records])

    @cached_property
    def moves(self) -> Array:
        """The inputs, less their levels before each record."""
        return np.hstack([each.inputs - each.before[:, None] for each in self.records])

    @cached_property
    def reference_moves(self) -> Array:
        return np.hstack([each.references - each.references[:, :1] for each in self.records])

    @cached_property
    def is_closed_loop(self) -> bool:
        """An input that is its own reference is in no loop."""
        references = np.hstack([each.references for each in self.records])
        is_free = [any(np.array_equal(u, r) for r in references) for u in self.inputs]
        return bool(len(references)) and not all(is_free)

    @cached_property
    def input_scales(self) -> Array:
        return np.asarray(self.moves.max(axis=1, initial=0) - self.moves.min(axis=1, initial=0))

    @cached_property
    def output_scales(self) -> Array:
        """The range of each output, without its spikes."""
        known = [row[~np.isnan(row)] for row in self.outputs]
        return np.array([np.ptp(row[~spikes(row)]) or np.ptp(row) or 1.0 for row in known])

    @cached_property
    def output_levels(self) -> Array:
        return np.asarray(np.nanmedian(self.outputs, axis=1))

    @cached_property
    def is_stuck(self) -> Array:
        """Marks the samples at which a sensor is frozen, or at the end of its range."""
        return np.hstack([[*map(stuck, each.outputs)] for each in self.records])

    def samples_of(self, output: int) -> Array:
        """Marks those that are in its trace."""
        return np.asarray(~(np.isnan(self.outputs[output]) | self.is_stuck[output]))

    def trace(self, output: int) -> Trace:
        level, scale = self.output_levels[output], self.output_scales[output]
        is_known = self.samples_of(output)
        times, values = self.times[is_known], (self.outputs[output, is_known] - level) / scale
        starts = self.times[self.edges[:-1]]
        drivers = self.reference_moves if self.is_closed_loop else self.moves
        trace = Trace(
            times,
            values,
            self.times,
            self.moves / self.input_scales[:, None],
            starts=starts,
            ends=self.times[self.edges[1:] - 1],
            onset=self.times[np.any([*map(has_moved, drivers)], axis=0).argmax()],
            floor=0.0,
            period=typical_step(times),
            motion=Motion(times, values, -level / scale, starts),
            gaps=self._unseen_moves,
            is_from_rest=self.is_from_rest,
            fits_before=self.fits_before,
            is_closed_loop=self.is_closed_loop,
            most_order=self.most_order,
        )
        # Under a restless input, a mass travels far more than its resonances ever move it.
        size = np.abs(np.diff(values[~spikes(values)])).max() if trace.moves_often else 1.0
        # A quantised sensor makes nearly the same error for as long as its reading stays the same.
        runs = np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan)))
        rounding = quantum(values) ** 2 / 12 * (np.median(runs) - 1)
        return replace(trace, floor=max(rounding, (PRECISION * (size or 1.0)) ** 2))

    @cached_property
    def _unseen_moves(self) -> tuple[tuple[int, float, float], ...]:
        """The longest gaps in which an input may well have moved, as (input, start, end).

        If no move of an input was seen, their times stay a guess: there is nothing else to go by.
        """
        found, guessed = [], np.hstack([each.is_guessed for each in self.records])
        for index, (row, gaps) in enumerate(zip(self.moves, guessed, strict=True)):
            is_move = np.diff(row, prepend=0) != 0
            if not np.any(is_move & ~gaps):
                continue
            rate = np.mean(is_move & ~gaps) * len(row) / self.times[-1]
            edges = np.flatnonzero(np.diff(gaps[:-1], prepend=False, append=False))
            for first, last in edges.reshape(-1, 2):
                start, end = self.times[[first, last]]
                is_restless = np.count_nonzero(is_move) > LEAST_AFTER_MOVE
                if is_move[first] or (is_restless and rate * (end - start) > _LIKELY):
                    found.append((index, start, end))
        return tuple(sorted(found, key=lambda gap: gap[1] - gap[2])[:_MOST_GAPS])

    def rows_between(self, start: float, end: float) -> str:
        """The user's rows for a stretch of `times`, in words."""
        first, last = np.searchsorted(self.times, [start, end]).clip(max=len(self.times) - 1)
        index = int(np.searchsorted(self.edges, first, side="right")) - 1
        own = self.records[index].rows[first - self.edges[index] : last + 1 - self.edges[index]]
        low, high = own.min(), own.max()
        rows = f"row {low}" if low == high else f"rows {low} to {high}"
        return f"{rows} of record {index}" if len(self.records) > 1 else rows

    def swapped(self) -> "Log | None":
        """With the outputs as inputs, and the inputs as outputs; None if they cannot be that."""
        records = []
        for each in self.records:
            inputs = back_filled(each.outputs)
            inputs = back_filled(np.where(list(map(spikes, inputs)), np.nan, inputs))
            is_mere_noise = np.diff(inputs).var(axis=1) > inputs.var(axis=1)
            if is_mere_noise.any() and np.count_nonzero(np.diff(each.inputs)) < LEAST_SAMPLES:
                return None
            records.append(
                replace(
                    each,
                    outputs=each.inputs,
                    inputs=inputs,
                    is_guessed=np.zeros(inputs.shape, bool),
                    before=np.median(inputs[:, : inputs.shape[1] // 20 + 1], axis=1),
                    labels=(self.input_labels, self.output_labels, []),
                )
            )
        log = Log(tuple(records))
        return log if log.input_scales.all() and np.ptp(self.inputs, axis=1).all() else None

    def require_excitation(self) -> None:
        for label, row in zip(self.input_labels, self.moves, strict=True):
            if not row.any():
                raise MomentError(
                    f"the input {label!r} never moves, so the record cannot show its effect. If "
                    "it was switched on at the first row, give its level until then, as in "
                    "inputs_before=0. Record a step of it otherwise, or leave it out."
                )
            parts = np.split(has_moved(row), self.edges[1:-1])
            after = max(len(part) - part.argmax() for part in parts if part.any())
            if after < LEAST_AFTER_MOVE:
                raise MomentError(
                    f"the record is too short: it ends {after} samples after {label!r} first "
                    "moves. Record until the outputs have settled. If that input was switched on "
                    "at the first row, give its level until then as inputs_before."
                )
        from_rest = np.pad(self.moves, [(0, 0), (len(self.times) // 10, 0)])
        shares, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(from_rest)))
        if shares[0] < _OWN_SHARE / 2:
            weights = zip(self.input_labels, np.abs(directions[:, 0]), strict=True)
            raise MomentError(
                f"the inputs {[label for label, weight in weights if weight > 0.1]} move together, "
                "so their effects cannot be told apart. Record a step of each at a different time, "
                "or an independent random sequence on each."
            )


def _order(order: Any) -> int:
    if order is None:
        return MOST_ORDER
    if isinstance(order, bool) or not isinstance(order, int | np.integer):
        raise MomentError(f"order must be a whole number, not {order!r}")
    if not 1 <= order <= MOST_ORDER:
        raise MomentError(f"order is {order}, but a path has from 1 to {MOST_ORDER} poles")
    return int(order)


def _levels(before: Any, labels: list[str], records: int) -> Array:
    """A row for each record, from a number, one for each input, or a list with those of each."""
    named = dict(before.items()) if hasattr(before, "items") else {}
    if any(isinstance(name, str) for name in named):
        named = {str(name).replace(".", "_"): level for name, level in named.items()}
        if set(named) != set(labels):
            raise MomentError(f"inputs_before names {list(named)}, but the inputs are {labels}")
        before = [named[label] for label in labels]
    try:
        levels = np.array(before, float)
    except (TypeError, ValueError):
        raise MomentError(f"inputs_before must hold numbers, not {before!r}") from None
    if not np.isfinite(levels).all():
        raise MomentError("inputs_before contains NaN or infinity")
    shape = records, len(labels)
    if levels.size == records * len(labels) and (1 in shape or levels.shape == shape):
        return levels.reshape(shape)
    if levels.shape not in ((), shape[1:]):
        several = f", or {shape} with a row for each record" if records > 1 else ""
        raise MomentError(
            f"inputs_before has shape {levels.shape}, expected a number, or {shape[1:]} with one "
            f"for each input{several}"
        )
    return np.broadcast_to(levels, shape)
