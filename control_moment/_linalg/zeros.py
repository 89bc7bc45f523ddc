"""Invariant zeros: the `s` at which ``[A − s I, B; C, D]`` loses rank."""

import numpy as np
import scipy.linalg
from slycot import ab08nd

from .._core.arrays import Array
from .frequency import Realization


def transmission_zeros(system: Realization) -> Array:
    """The finite points at which the system matrix loses rank."""
    n, (p, m) = len(system.A), system.D.shape
    if not n:
        return np.zeros(0, complex)
    # The default workspace is too small for a system with few states and many channels.
    count, *_, A, E = ab08nd(
        n, m, p, system.A, system.B, system.C, system.D, ldwork=8 * (n + m + p)
    )
    return (
        scipy.linalg.eigvals(A[:count, :count], E[:count, :count])
        if count
        else np.zeros(0, complex)
    )
