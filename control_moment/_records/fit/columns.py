"""Read the columns of a log as people have them: arrays, lists, pandas objects and date-times.

pandas is not imported. Its objects are known by their attributes.
"""

from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._plants.signal_names import numbered

ORDER = "The order of the arguments is timepts, outputs, inputs."


def read_times(column: Any) -> Array:
    """Numbers as they are, and date-times or durations in seconds. A missing one is NaN."""
    stamps = np.squeeze(column.to_numpy() if hasattr(column, "to_numpy") else np.asarray(column))
    if stamps.ndim != 1:
        raise MomentError(f"timepts has shape {stamps.shape}, expected one column. {ORDER}")
    if stamps.dtype.kind in "mM":
        known = stamps[~np.isnat(stamps)]
        return np.asarray((stamps - (known if known.size else stamps)[:1]) / np.timedelta64(1, "s"))
    if stamps.dtype.kind not in "OU" or all(isinstance(each, Real | None) for each in stamps):
        return _numbers(stamps, "timepts")
    try:
        dates = [datetime.fromisoformat(x) if isinstance(x, str) else x for x in stamps]
        is_known = [date is not None and date == date for date in dates]
        first = dates[is_known.index(True)]
        pairs = zip(dates, is_known, strict=True)
        return np.array([(date - first).total_seconds() if ok else np.nan for date, ok in pairs])
    except (TypeError, ValueError, AttributeError):
        raise MomentError(
            "timepts must hold numbers, date-times or durations. Convert text that is not in the "
            "ISO format first, as with pandas.to_datetime."
        ) from None


def read_signals(columns: Any, name: str, letter: str, count: int) -> tuple[Array, list[str]]:
    """A row of `count` samples for each signal, and the names of the signals."""
    if columns is None:
        raise MomentError(f"{name} is missing. {ORDER}")
    if isinstance(columns, list | tuple) and all(hasattr(each, "name") for each in columns):
        names, columns = [each.name for each in columns], [_numbers(each, name) for each in columns]
    else:
        names = list(getattr(columns, "columns", [getattr(columns, "name", None)]))
    values = np.atleast_2d(_numbers(columns, name))
    if values.ndim != 2 or count not in values.shape or not values.size:
        raise MomentError(
            f"{name} has shape {np.shape(columns)}, expected ({count},) or (signals, {count}): one "
            "sample for each time."
        )
    rows = values if values.shape[1] == count else values.T
    if len(names) != len(rows):
        names = [None] * len(rows)
    # python-control reads a dot as system.signal, and tags such as TIC1.PV are common.
    return rows, [
        own.replace(".", "_") if own and isinstance(own, str) else default
        for own, default in zip(names, numbered(letter, len(rows)), strict=True)
    ]


def _numbers(column: Any, name: str) -> Array:
    try:
        if hasattr(column, "isna"):
            column = column.astype("Float64").to_numpy(float, na_value=np.nan)
        if np.iscomplexobj(column) or np.asarray(column).dtype.kind in "mM":
            raise TypeError
        values: Array = np.asarray(np.ma.filled(np.ma.asarray(column, float), np.nan))
    except (TypeError, ValueError):
        raise MomentError(f"{name} must hold real numbers, with NaN for a gap. {ORDER}") from None
    if np.isinf(values).any():
        raise MomentError(f"{name} contains infinity. Mark a missing sample with NaN.")
    return values
