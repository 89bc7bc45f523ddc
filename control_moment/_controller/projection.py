"""The controls within the limits that are nearest to the wanted ones, in a bounded time.

    minimise (u − wanted)ᵀ W⁻¹ (u − wanted)      subject to low ≤ u ≤ high

At the solution ``u = wanted − W normal``, where `normal` is positive for a control at its upper
limit, negative at its lower one, and zero for a free one. Principal pivoting frees or fixes one
control at a time, always the first that breaks these conditions, and so cannot cycle (Murty, 1974).
"""

import numpy as np

from .._core.arrays import Array

# A step must end in time. Random problems with up to 8 controls need at most half as many pivots.
PIVOTS_PER_CONTROL = 20


def nearest_in_box(wanted: Array, low: Array, high: Array, W: Array) -> tuple[Array, Array | None]:
    """The nearest `u`, and the `normal`, which is None if `wanted` is within the limits.

    If the pivots run out, `u` is still within the limits, but may not be the nearest.
    """
    u = np.minimum(np.maximum(wanted, low), high)
    outside = wanted - u
    if not np.count_nonzero(outside):
        return u, None
    if len(u) == 1:
        return u, outside / W[0]

    # `table` leads from the normal of a free control, which is 0, and the excess of a fixed one,
    # to the excess of a free control and the normal of a fixed one.
    table, side, limit = W, np.zeros(len(u)), u
    u, normal = wanted, 0 * side
    for _ in range(PIVOTS_PER_CONTROL * len(u)):
        is_wrong = (u < low) | (u > high) | (side * normal < 0)
        if not is_wrong[k := is_wrong.argmax()]:
            return u, normal
        side[k] = 0 if side[k] else 1 if u[k] > high[k] else -1
        limit[k] = min(max(u[k], low[k]), high[k])
        table, is_fixed = _exchanged(table, int(k)), side != 0
        solved = table @ ((wanted - limit) * is_fixed)
        u, normal = np.where(is_fixed, limit, wanted - solved), solved * is_fixed
    return u.clip(low, high), normal


def _exchanged(table: Array, k: int) -> Array:
    """The same linear relation, with the `k`-th input and the `k`-th output changing places."""
    row, column = table[k] / table[k, k], table[:, k]
    result = table - column[:, None] * row
    result[k], result[:, k], result[k, k] = -row, column / table[k, k], 1 / table[k, k]
    return result
