"""Turn arguments as people type them into clean arrays, or say what is wrong with them."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .arrays import Array
from .errors import MomentError
from .size_limits import MATRIX_ENTRIES, require_within
from .timebase import TimeBase
from .tolerances import NEGLIGIBLE

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Indices: TypeAlias = int | str | slice | Sequence[int | str] | Array | None


def as_array(value: Any, name: str, *, allow_complex: bool = False) -> Array:
    """A finite float64 array. It may be the caller's own, so it must not be written to."""
    if value is None:
        raise MomentError(f"{name} is missing")
    if type(value) is not np.ndarray and scipy.sparse.issparse(value):
        require_within(
            math.prod(value.shape),
            10 * MATRIX_ENTRIES,
            f"the number of entries of {name}, which is stored dense,",
            "Keep only the signals that the problem needs. Only the A and E of a SparsePlant "
            "stay sparse.",
        )
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        raise MomentError(f"{name} must be a number or a rectangular array of numbers") from None
    require_finite(array, name)
    if array.dtype.kind == "c" and not allow_complex:
        if array.imag.any():
            raise MomentError(
                f"{name} is complex, but must be real here. Write a tone of frequency w as "
                "[[0, w], [-w, 0]], or use SignalGenerator.sinusoid(w)."
            )
        return array.real
    return array


def require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        raise MomentError(f"{name} contains NaN or infinity")


def as_matrix(
    value: Any,
    name: str,
    rows: int | None,
    columns: int | None,
    meaning: str = "",
    *,
    allow_complex: bool = False,
) -> Array:
    """A matrix of the given shape; None leaves a size free. A vector must fit in one way only."""
    array = as_array(value, name, allow_complex=allow_complex)
    shapes = [array.shape] if array.ndim >= 2 else [(1, array.size), (array.size, 1)]
    for shape in shapes:
        if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
            return array.reshape(shape)
    expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
    hint = " Is it transposed?" if array.shape == (columns, rows) else ""
    meaning = f": {meaning}" if meaning else ""
    raise MomentError(f"{name} has shape {array.shape}, expected ({expected}){meaning}.{hint}")


def as_matrix_or_zero(value: Any, name: str, rows: int, columns: int, meaning: str = "") -> Array:
    """As `as_matrix`, but the number 0 stands for the zero matrix."""
    array = as_array(value, name)
    if array.ndim == 0 and array == 0:
        return np.zeros((rows, columns))
    return as_matrix(array, name, rows, columns, meaning)


def as_square(value: Any, name: str, *, allow_complex: bool = False) -> Array:
    array = as_array(value, name, allow_complex=allow_complex)
    if array.size == 1 and array.ndim <= 2:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise MomentError(f"{name} has shape {array.shape}, expected a square matrix")
    return array


def as_vector(value: Any, name: str, size: int) -> Array:
    """A vector of the given length, from a list, a row or a column."""
    array = as_array(value, name)
    if array.size != size or (array.ndim > 1 and size not in array.shape):
        raise MomentError(f"{name} has shape {array.shape}, expected ({size},)")
    return array.ravel()


def as_one_each(value: Any, name: str, labels: Sequence[str]) -> Array:
    """A new array with a number for each of these signals, or one number for all of them."""
    array = as_array(value, name)
    if array.size not in (1, len(labels)) or array.size != max(array.shape, default=1):
        raise MomentError(
            f"{name} has shape {array.shape}, expected one number, or {len(labels)}: one for each "
            f"of {list(labels)}"
        )
    return array.ravel() + np.zeros(len(labels))


def as_number(value: Any, name: str) -> float:
    array = as_array(value, name)
    if array.size != 1:
        raise MomentError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise MomentError(f"{name} must be positive{' or zero' * or_zero}, but is {number:g}")
    return number


def as_count(value: Any, name: str) -> int:
    number = as_positive(value, name, or_zero=True)
    if not number.is_integer():
        raise MomentError(f"{name} must be a whole number, but is {number:g}")
    return int(number)


def as_timebase(dt: Any) -> TimeBase:
    """Read python-control's `dt`; None is continuous time."""
    if isinstance(dt, bool | np.bool_):
        return TimeBase(True if dt else 0)
    return TimeBase(as_positive(dt, "dt", or_zero=True) if dt else 0)


def sample_numbers(times: Array, timebase: TimeBase) -> Array:
    """The index of the sample at each time."""
    steps = times / timebase.period
    nearest = np.rint(steps)
    # Wide enough for times summed step by step, and far from the next sample.
    if np.any(np.abs(steps - nearest) > 1e-3) or np.any(nearest < 0):
        raise MomentError(
            f"timepts must be multiples of the sampling period {timebase.period:g}, from 0 on"
        )
    return nearest.astype(np.int64)


def same_timebase(first: TimeBase, second: TimeBase) -> bool:
    """Whether two systems can be connected. ``dt=True`` goes with any period."""
    if first.discrete and second.discrete and (first.dt is True or second.dt is True):
        return True
    # Periods computed in two ways, as 1 / rate and as a difference of times, differ by rounding.
    return abs(first.period - second.period) <= NEGLIGIBLE * first.period


def as_name(value: Any, name: str) -> str:
    """The name of a system or a signal, as python-control can connect it."""
    if not isinstance(value, str) or not value or "." in value:
        raise MomentError(
            f"{name} has {value!r}, but a name must be a string that is not empty and has no dot, "
            "which python-control reads as system.signal. Rename it."
        )
    return str(value)


def as_labels(given: Any, name: str, default: list[str]) -> list[str]:
    """As many different signal names as `default` has, which None stands for."""
    if given is None:
        return default
    several = isinstance(given, Iterable) and not isinstance(given, str)
    labels = [as_name(label, name) for label in (given if several else [given])]
    if not len(labels) == len(set(labels)) == len(default):
        raise MomentError(f"{name} must be {len(default)} different names, but is {labels}")
    return labels


def as_indices(
    spec: Indices, name: str, labels: Sequence[str], *, from_end: bool = False
) -> list[int]:
    """Read a choice of signals in python-control's spelling.

    An integer `k` means the first `k` signals, or the last with `from_end`, and 0 means all.
    """
    everything = list(range(len(labels)))
    if spec is None:
        return everything
    if isinstance(spec, slice):
        chosen = everything[spec]
    elif isinstance(spec, numbers.Integral):
        count = int(spec)
        if not 0 <= count <= len(labels):
            raise MomentError(f"{name}={spec} asks for {spec} of {len(labels)} signals")
        chosen = everything[-count:] if from_end else everything[: count or None]
    elif isinstance(spec, str):
        chosen = _find(spec, name, labels)
    elif isinstance(spec, Sequence | np.ndarray):
        chosen = [index for item in spec for index in _find(item, name, labels)]
    else:
        raise MomentError(f"{name} must be a list of indices or names, a slice or a count")
    if len(set(chosen)) < len(chosen):
        raise MomentError(f"{name} names a signal twice")
    return chosen


def _find(item: Any, name: str, labels: Sequence[str]) -> list[int]:
    if isinstance(item, str):
        found = [i for i, label in enumerate(labels) if label == item] or [
            i for i, label in enumerate(labels) if label.startswith(f"{item}[")
        ]
        if found:
            return found
    is_index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
    if is_index and -len(labels) <= item < len(labels):
        return [int(item) % len(labels)]
    raise MomentError(f"{name} has the unknown signal {item!r}; the signals are {list(labels)}")


def disturbance_matrices(P: Any, Q: Any, n: int, p: int) -> tuple[Array, Array]:
    """`P` and `Q` with their shapes checked. They have no columns if neither is given."""
    if P is None and Q is None:
        return np.zeros((n, 0)), np.zeros((p, 0))
    P, Q = as_array(0 if P is None else P, "P"), as_array(0 if Q is None else Q, "Q")
    if P.size and (P.ndim or P):
        P = as_matrix(P, "P", n, None, "one row for each state")
        meaning = "one row for each output, and the columns of P"
        return P, as_matrix_or_zero(Q, "Q", p, P.shape[1], meaning)
    if n and not P.size:
        raise MomentError(f"P has shape {P.shape}, expected ({n}, any): one row for each state")
    Q = as_matrix(Q if Q.ndim or Q else np.zeros(p), "Q", p, None, "one row for each output")
    return np.zeros((n, Q.shape[1])), Q


def as_called(values: Array, points: Array) -> Array | complex:
    """From the shape (points, outputs, inputs) to that of a call in python-control."""
    shape = () if values.shape[1:] == (1, 1) else values.shape[1:]
    return np.moveaxis(values, 0, -1).reshape(shape + points.shape)[()]
