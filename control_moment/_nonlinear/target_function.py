"""A target `M_des` that is given as a function of the generator's state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arguments import as_vector
from .._core.arrays import Array
from .._core.errors import MomentError
from .finite_differences import Batch, extrapolated_jacobian
from .region import Region
from .steady_state_map import SteadyStateMap

# A target may miss the operating point by this share of its size, as a fitted one does.
_THROUGH_POINT = 1e-3


def first_order_of(function: Callable[[Array], Any], offset: Array, region: Region) -> Array:
    """The Jacobian at ω = 0 of a target function, which is the target of the linearisation."""
    batch, sizes = target_deviations(function, offset), np.maximum(region.high, -region.low)
    values = batch(np.vstack([0 * sizes, region.states(*region.basis(1).points(20))]))
    if np.any(
        np.abs(values[0]) > _THROUGH_POINT * np.abs(values).max(axis=0) + 1e-9 * np.abs(offset)
    ):
        raise MomentError(
            f"M_des gives {values[0] + offset} at omega = 0, but the regulated outputs are "
            f"{offset} at the operating point. A function gives absolute outputs, so add those, or "
            "move the operating point."
        )
    M, is_rough = extrapolated_jacobian(batch, 0 * sizes, np.where(sizes > 0, sizes, sizes.max()))
    if is_rough.any():
        raise MomentError("M_des is not smooth at omega = 0. Round off its kink or its jump.")
    return M


def target_deviations(function: Callable[[Array], Any], offset: Array) -> Batch:
    """The user's target at rows of the generator's states, as deviations from `offset`."""
    if isinstance(function, SteadyStateMap) and len(function.offset) == len(offset):
        return lambda states: function.deviations(states) + (function.offset - offset)
    return lambda states: np.array(
        [
            as_vector(function(omega), "what M_des returns", len(offset)) - offset
            for omega in states.copy()
        ]
    )
