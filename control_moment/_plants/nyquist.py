"""Stability from the frequency axis, by the argument principle.

The characteristic function of the loop ``u = +K y`` around a stable plant is
``det(s I − A_K) det(I − K G)``. From ω = 0 upwards its phase rises by 90° for each state of `K`,
or by 180° in discrete time, exactly if the loop is stable (Mikhailov). Poles of `K` on the axis
need no detour.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._linalg.frequency import Realization
from .feedback import loop_equations

# Neighbouring values are joined once their complex logarithms are this close. Two poles near the
# axis could turn the phase by 360° unseen, but not without a change of the magnitude.
_CLOSE = 0.7
_MOST_LEVELS, _MOST_FREQUENCIES = 60, 200_000


def log_characteristic(K: Realization, points: Array, G: Array) -> Array:
    """The complex logarithm of ``det(s I − A_K) det(I − K G)``, given `G` at the points."""
    sign, size = np.linalg.slogdet(loop_equations(G, K, points))
    return size + 1j * np.angle(sign)


def phase_change(logarithm: Callable[[Array], Array], omega: Array) -> float:
    """How far the phase of a function turns over `omega`, which is refined until that is clear.

    NaN if the function vanishes on the way, to working precision.
    """
    values = logarithm(omega)
    for _ in range(_MOST_LEVELS):
        if not np.isfinite(values).all() or len(omega) > _MOST_FREQUENCIES:
            break
        steps = np.diff(values)
        turns = np.angle(np.exp(1j * steps.imag))
        (wide,) = np.nonzero(np.hypot(steps.real, turns) > _CLOSE)
        if not wide.size:
            return float(turns.sum())
        low, high = omega[wide], omega[wide + 1]
        middles = np.where(low > 0, np.sqrt(low * high), high / 16)
        omega = np.insert(omega, wide + 1, middles)
        values = np.insert(values, wide + 1, logarithm(middles))
    return np.nan
