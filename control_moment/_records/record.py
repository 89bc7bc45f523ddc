"""Read a record of sampled outputs."""

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_array, as_matrix
from .._core.arrays import Array
from .._core.errors import MomentError


def read_record(
    timepts: ArrayLike | ct.TimeResponseData, outputs: ArrayLike | None
) -> tuple[Array, Array]:
    """The times, and the outputs with a row for each."""
    if isinstance(timepts, ct.TimeResponseData):
        if outputs is not None:
            raise MomentError("a TimeResponseData stands for outputs too; leave them out")
        if timepts.ntraces > 1:
            raise MomentError(f"timepts holds {timepts.ntraces} traces; pass one experiment")
        timepts, outputs = timepts.t, timepts.y.reshape(-1, len(timepts.t))
    times = as_array(timepts, "timepts")
    if times.ndim != 1 or np.any(np.diff(times) <= 0):
        raise MomentError("timepts must be a flat array of rising times")
    return times, as_matrix(outputs, "outputs", None, len(times), "one column for each time")
