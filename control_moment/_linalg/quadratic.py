"""Quadratic programmes, as least-distance problems solved by non-negative least squares.

The method is that of Lawson and Hanson, "Solving Least Squares Problems", chapter 23.
"""

import numpy as np
from scipy.optimize import nnls

from .._core.arrays import Array, norm, reciprocal
from .._core.tolerances import LONG_ROUNDING

# Least distance needs some curvature in the slacks. With this, a violation of 1 adds 5 % to its
# own penalty weight.
_SLACK_CURVATURE = 0.1


def penalised_step(
    gradient: Array, values: Array, jacobian: Array, groups: Array, weights: Array
) -> tuple[Array, Array]:
    """Minimise ``gᵀx + ‖x‖² / 2 + Σ weights[k] max(0, values + jacobian @ x over group k)``.

    That is Fletcher's exact penalty, so there is always a solution. Returns the multipliers too.
    """
    n, count = len(gradient), len(weights)
    roots = np.sqrt(np.append(np.ones(n), _SLACK_CURVATURE * weights))
    free = -np.append(gradient, weights) / roots  # the minimum without constraints
    slacks = np.eye(count)
    normals = np.block([[-jacobian, slacks[groups]], [np.zeros((count, n)), slacks]]) / roots
    levels = np.append(values, np.zeros(count)) - normals @ free
    shift, multipliers = least_distance(normals, levels, norm(free) or 1.0)
    return (free + shift)[:n], multipliers[: len(values)]


def least_distance(normals: Array, levels: Array, size: float) -> tuple[Array, Array]:
    """The shortest `y` with ``normals @ y >= levels``, and the multipliers of those constraints.

    `size` is a guess at its length. Raises `LinAlgError` if there is none.
    """
    scale = reciprocal(np.linalg.norm(normals, axis=1))
    system = np.vstack([normals.T, levels / size]) * scale
    target = np.eye(1, len(system), len(system) - 1)[0]
    weights = nnls(system, target, maxiter=30 * len(levels))[0]
    # This is 1 / (1 + ‖y / size‖²).
    if (slack := 1 - system[-1] @ weights) < LONG_ROUNDING:
        raise np.linalg.LinAlgError("the constraints contradict each other")
    multipliers = size * weights * scale / slack
    return multipliers @ normals, multipliers
