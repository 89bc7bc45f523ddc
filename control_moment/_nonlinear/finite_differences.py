"""Derivatives of a function that can only be evaluated."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import EPS, Array, power_of_two

# From points to values, each with a row for a point. It gives NaN where it is not defined.
Batch = Callable[[Array], Array]

# Trial steps, relative to a variable's size. They span twelve decades, because a variable that is
# zero at the point does not tell its unit.
_TRIAL_STEPS = 4.0 ** -np.arange(2, 21)
# Those trial steps that are small enough to show a kink or a jump, yet well above rounding.
_KINK_STEPS = slice(11, 16)
# The step of a difference for a variable of known size: the cube root of the rounding.
_STEP = 1e-5


def extrapolated_jacobian(function: Batch, point: Array, sizes: Array) -> tuple[Array, Array]:
    """The Jacobian, and a mask of the entries in which the function is not smooth.

    Central differences at ever smaller steps are improved by Richardson extrapolation, and each
    entry is taken from the step at which two in a row agree best. An entry that is within its
    error of zero is set to zero.
    """
    steps = np.outer(_TRIAL_STEPS, power_of_two(sizes))
    moves = (steps[:, :, None] * np.eye(len(point))).reshape(-1, len(point))
    ahead, behind = (function(point + sign * moves).reshape(*steps.shape, -1) for sign in (1, -1))
    centre, h = function(point[None])[0], steps[:, :, None]
    with np.errstate(invalid="ignore"):
        slopes, slope_changes = (ahead - behind) / (2 * h), np.abs(ahead + behind - 2 * centre) / h
        rough = np.nan_to_num(np.median(np.abs(slopes[_KINK_STEPS]), axis=0))
        rounding = 4 * EPS * (np.abs(point) @ rough + np.abs(centre)) / h[2:] + 4 * EPS * rough
        extrapolated = slopes[1:] + np.diff(slopes, axis=0) / 15
        errors = np.nan_to_num(np.abs(np.diff(extrapolated, axis=0)) + rounding, nan=np.inf)
        best = errors.argmin(axis=0)[None]
        value, error = (np.take_along_axis(each, best, 0)[0] for each in (extrapolated[1:], errors))
        slopes, slope_changes = np.abs(slopes[_KINK_STEPS]), slope_changes[_KINK_STEPS]
        jumps = np.all(slopes[1:] > 1.3 * slopes[:-1], axis=0)
        kinks = (np.ptp(slope_changes, axis=0) < 0.1 * slope_changes[0]) & (
            slope_changes[0] > 1e-6 * rough
        )
    return np.where(np.abs(value) > 3 * error, value, 0.0).T, (jumps | kinks | np.isinf(error)).T


def jacobians(
    function: Batch, points: Array, columns: Array, sizes: Array, values: Array | None = None
) -> Array:
    """Some columns of the Jacobian at each point, with shape (points, values, columns).

    The differences are central. Given the function's `values` at the points they are one-sided,
    which takes half the evaluations, and leaves the five digits that Newton's method can use.
    """

    def slope(move: Array) -> Array:
        if values is None:
            return (function(points + move) - function(points - move)) / (2 * move.sum())
        return (function(points + move) - values) / move.sum()

    slopes = [slope(move) for move in _STEP * np.diag(sizes)[columns]]
    return np.stack(slopes, axis=2) if slopes else np.zeros((*function(points).shape, 0))
