"""Read the columns of a log as people have them: arrays, lists, pandas objects, text, date-times.

Every function that takes a record reads it here. A gap is NaN, whether it came as a blank, a mask
or `None`. pandas is not imported. Its objects are known by their attributes.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import control as ct
import numpy as np

from .arrays import Array
from .errors import MomentError

ORDER = "The order of the arguments is timepts, outputs, inputs."

_DAY = 86400.0
# Two fields would not do: 12:30 may be hours and minutes, or minutes and seconds.
_HOURS_MINUTES_SECONDS = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d*)?)")
# The kinds of time stamp, in the words of an error.
_NUMBER, _DURATION, _TIME_OF_DAY = "a number", "a duration", "a time of day"
_LOCAL_DATE, _ZONED_DATE = "a date-time without a zone", "a date-time with a zone"


@dataclass(frozen=True)
class Clock:
    """The time of each row, with NaN for a missing one.

    Attributes
    ----------
    is_in_seconds : bool
        False for plain numbers, whose unit only the user knows.
    """

    times: Array
    is_in_seconds: bool


@dataclass(frozen=True)
class Record:
    """Rising times, and a row for each signal, in which NaN is a gap."""

    times: Array
    values: Array
    labels: list[str]

    def without_gaps(self) -> tuple[Array, Array]:
        """The times at which every signal is known, and the signals at those."""
        is_whole = ~np.isnan(self.values).any(axis=0)
        if is_whole.all():
            return self.times, self.values
        return self.times[is_whole], self.values[:, is_whole]


def read_record(timepts: Any, signals: Any, name: str) -> Record:
    """The outputs of one experiment. A `TimeResponseData` stands for both arguments."""
    labels = None
    if isinstance(timepts, ct.TimeResponseData):
        if signals is not None:
            raise MomentError(f"a TimeResponseData stands for {name} too; leave them out")
        if timepts.ntraces > 1:
            raise MomentError(f"timepts holds {timepts.ntraces} traces; pass one experiment")
        labels = timepts.output_labels
        timepts, signals = timepts.t, timepts.y.reshape(-1, len(timepts.t))
    times = read_times(timepts)
    values, own_labels = read_signals(signals, name, "y", len(times))
    rows = rising_rows(times)
    return Record(times[rows], values[:, rows], list(labels or own_labels))


def rising_rows(times: Array) -> Array:
    """The rows that have a time, from the oldest on, whichever end of the log that is."""
    rows = np.flatnonzero(~np.isnan(times))
    if not rows.size:
        raise MomentError("timepts has no times: every row is blank or NaN")
    steps = np.diff(times[rows])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
    if (stalls := np.flatnonzero(steps <= 0)).size:
        fault = "runs backwards" if steps[stalls[0]] else "repeats a time"
        raise MomentError(
            f"timepts {fault} {_place(rows[stalls[0] + 1])}, and must be rising times. Pass one "
            "experiment, sorted, with a time of its own for each row."
        )
    return rows


def read_times(column: Any) -> Array:
    """The times of `read_clock`."""
    return read_clock(column).times


def read_clock(column: Any) -> Clock:
    """Numbers as they are, and durations in seconds.

    Date-times and times of day are in seconds from the earliest.
    """
    if column is None:
        raise MomentError("timepts is missing")
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.to_numpy("datetime64[ns]")  # in UTC, and without a loop over the rows
    cells = _cells(column)
    if cells.size != max(cells.shape, default=0):
        raise MomentError(
            f"timepts has shape {cells.shape}, expected one column. The times are the first "
            "argument."
        )
    cells = cells.ravel()
    if cells.dtype.kind in "mM":
        known = cells[~np.isnat(cells)]
        if cells.dtype.kind == "M":
            cells = cells - (known.min() if known.size else cells)
        return Clock(cells / np.timedelta64(1, "s"), is_in_seconds=True)
    if cells.dtype.kind in "OSU":
        return _clock_of(cells)
    return Clock(_numbers(cells, "timepts"), is_in_seconds=False)


def read_signals(columns: Any, name: str, letter: str, count: int) -> tuple[Array, list[str]]:
    """A row of `count` samples for each signal, and the names of the signals."""
    if columns is None:
        raise MomentError(f"{name} is missing")
    rows, labels = [], []
    for index, (own, column) in enumerate(named := _split(columns, name, count)):
        is_named = isinstance(own, str) and own != ""
        if is_named:
            where = f"the column {own!r} of {name}"
        else:
            where = f"column {index} of {name}" if len(named) > 1 else name
        cells = _cells(column)
        if cells.size != count or count not in cells.shape:
            raise MomentError(
                f"{where} has shape {cells.shape}, expected ({count},): one sample for each time. "
                "Mark a missing sample with NaN."
            )
        rows.append(_numbers(cells.ravel(), where))
        # python-control reads a dot as system.signal, and tags such as TIC1.PV are common.
        labels.append(own.replace(".", "_") if is_named else f"{letter}[{index}]")
    return np.array(rows), labels


def _split(table: Any, name: str, count: int) -> list[tuple[Any, Any]]:
    """Each signal of a table, whichever way up that is, with its name if it has one."""
    if isinstance(table, Mapping) and table:
        return list(table.items())
    if hasattr(table, "columns") and hasattr(table, "items") and len(table) == count:
        return list(table.items()) or [(None, table)]
    if isinstance(table, list | tuple) and table and (first := _cells(table[0])).ndim == 1:
        is_by_rows = len(table) == count != len(first)
        if not is_by_rows and len(table) <= len(first):
            return [(getattr(each, "name", None), each) for each in table]
        if odd := [row for row, each in enumerate(table) if _cells(each).shape != first.shape]:
            raise MomentError(
                f"{name} has {_cells(table[odd[0]]).size} values {_place(odd[0])}, and "
                f"{len(first)} in the first. Mark a missing sample with NaN."
            )
    cells = _cells(table)
    if cells.ndim < 2:
        return [(getattr(table, "name", None), cells)]
    if cells.ndim > 2 or count not in cells.shape or not cells.size:
        raise MomentError(
            f"{name} has shape {cells.shape}, expected ({count},) or (signals, {count}): a row for "
            "each signal, and one column for each time."
        )
    return [(None, row) for row in (cells if cells.shape[1] == count else cells.T)]


def _cells(column: Any) -> Array:
    """An array of any type, in which what was masked is missing."""
    if np.ma.isMaskedArray(column):
        cells, is_masked = np.asarray(column), np.ma.getmaskarray(column)
        if cells.dtype.kind in "mM":
            return np.where(is_masked, np.array("NaT", cells.dtype), cells)
        return np.where(
            is_masked, np.nan, cells if cells.dtype.kind in "biuf" else cells.astype("O")
        )
    if isinstance(column, list | tuple):
        kinds = set(map(type, column))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            column = [_cells(each)[()] for each in column]
        if str in kinds:  # numpy would write the other cells as text too
            return np.fromiter(column, object)
    try:
        return np.asarray(column)
    except ValueError:  # ragged; the cell at fault is named when it is read
        return np.fromiter(column, object)


def _numbers(cells: Array, where: str) -> Array:
    """A new array of floats."""
    if cells.dtype.kind in "mM":
        raise MomentError(f"{where} holds times, not numbers. The times are the first argument.")
    if cells.dtype.kind == "c" and not cells.imag.any():
        cells = cells.real
    if cells.dtype.kind in "biuf":
        values = cells.astype(float)
    else:
        found = [_number(cell) for cell in cells.tolist()]
        if odd := [row for row, value in enumerate(found) if value is None]:
            others = f", nor are {len(odd) - 1} later cells" if len(odd) > 1 else ""
            raise MomentError(
                f"{where} has {cells.tolist()[odd[0]]!r} {_place(odd[0])}, which is not a real "
                f"number{others}. If that is a gap, put NaN there, as pandas.to_numeric(column, "
                'errors="coerce") does.'
            )
        values = np.array(found, float)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise MomentError(
            f"{where} contains infinity {_place(infinite[0])}. Mark a missing sample with NaN."
        )
    return values


def _number(cell: Any) -> float | None:
    """NaN for a missing cell, and None for one that is no number."""
    if _is_missing(cell):
        return np.nan
    if isinstance(cell, complex):
        return None if cell.imag else cell.real
    if not isinstance(cell, np.ndarray | np.datetime64 | np.timedelta64):
        with suppress(TypeError, ValueError, OverflowError):
            return float(cell)
    return None


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, str | bytes):
        return not cell.strip()
    if isinstance(cell, np.ndarray):
        return False
    try:
        return cell is None or bool(cell != cell)  # NaN and NaT
    except TypeError:  # pandas.NA is neither equal nor unequal to itself
        return True


def _clock_of(cells: Array) -> Clock:
    """From text or objects, which must all be one kind of time."""
    times, first_rows = np.full(len(cells), np.nan), dict[str, int]()
    origin = None
    for row, cell in enumerate(cells.tolist()):
        if (stamp := _stamp(cell, row)) is None:
            continue
        kind, value = stamp
        first_rows.setdefault(kind, row)
        if len(first_rows) > 1:
            other, other_row = next(iter(first_rows.items()))
            raise MomentError(
                f"timepts has {kind}, {cell!r}, {_place(row)}, but {other} in row {other_row}. "
                "Write all times in one way."
            )
        if isinstance(value, datetime):  # seconds since 1970 would round off the microseconds
            origin = origin or value
            value = (value - origin).total_seconds()
        times[row] = value
    if not first_rows or _NUMBER in first_rows:
        return Clock(_numbers(times, "timepts"), is_in_seconds=False)
    is_known = ~np.isnan(times)
    if _TIME_OF_DAY in first_rows and np.nanmax(times) < _DAY:
        times[is_known] = np.unwrap(times[is_known], period=_DAY)  # across midnight
    if _DURATION not in first_rows:
        times -= np.nanmin(times)
    return Clock(times, is_in_seconds=True)


def _stamp(cell: Any, row: int) -> tuple[str, float | datetime] | None:
    """The kind of a time stamp, and its value as a date-time or a number. None if it is missing."""
    if (number := _number(cell)) is not None:
        return None if np.isnan(number) else (_NUMBER, number)
    stamp = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if isinstance(stamp, np.timedelta64):
        return _DURATION, float(stamp / np.timedelta64(1, "s"))
    if isinstance(stamp, timedelta):
        return _DURATION, stamp.total_seconds()
    if isinstance(stamp, time):
        stamp = stamp.replace(tzinfo=None).isoformat()
    elif isinstance(stamp, date | np.datetime64) and not isinstance(stamp, datetime):
        stamp = str(stamp)
    if isinstance(stamp, str):
        if (stamp := stamp.strip()) == "NaT":
            return None
        if fields := _HOURS_MINUTES_SECONDS.fullmatch(stamp):
            hours, minutes, seconds = map(float, fields.groups())
            return _TIME_OF_DAY, 3600 * hours + 60 * minutes + seconds
        with suppress(ValueError):
            stamp = datetime.fromisoformat(stamp)
    if not isinstance(stamp, datetime):
        raise MomentError(
            f"timepts has {cell!r} {_place(row)}, which is not a time. It may hold numbers, "
            "date-times, durations, or text such as '2026-03-29 14:05:00' or '14:05:00'. Convert "
            "other text first, as with pandas.to_datetime."
        )
    if stamp.utcoffset() is None:
        return _LOCAL_DATE, stamp
    # Python subtracts the wall clocks of one zone, which jump when summer time begins.
    return _ZONED_DATE, stamp.astimezone(UTC)


def _place(row: int) -> str:
    return f"in row {row} (counted from 0)"
