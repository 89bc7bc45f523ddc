"""One step of sequential quadratic programming, with constraints that may be broken at a price.

The step `x` minimises ``gᵀx + ‖x‖² / 2 + Σ price[k] max(0, c + J x over group k)``.
That is Fletcher's exact penalty, so the programme is feasible wherever it starts. It is solved
as a least-distance problem, by non-negative least squares (Lawson and Hanson, 1974, chapter 23).
"""

import numpy as np
from scipy.optimize import nnls

from .arrays import Array, norm

# Least distance needs some curvature in the slacks. With this, a violation of 1 adds 5 % to its
# own price.
_SLACK_CURVATURE = 0.1


def penalised_step(
    gradient: Array, values: Array, jacobian: Array, groups: Array, prices: Array
) -> tuple[Array, Array]:
    """The step and the multipliers, for ``values + jacobian @ x <= 0`` in the given `groups`."""
    n, count = len(gradient), len(prices)
    roots = np.sqrt(np.append(np.ones(n), _SLACK_CURVATURE * prices))
    free = -np.append(gradient, prices) / roots  # the minimum without constraints
    slacks = np.eye(count)
    normals = np.block([[-jacobian, slacks[groups]], [np.zeros((count, n)), slacks]]) / roots
    levels = np.append(values, np.zeros(count)) - normals @ free
    lengths = np.linalg.norm(normals, axis=1)
    size = norm(free) or 1.0
    # The shortest y with normals @ y >= levels, in units in which it is about 1.
    system = np.vstack([normals.T, levels / size]) / lengths
    target = np.eye(1, len(system), len(system) - 1)[0]
    weights = nnls(system, target, maxiter=30 * len(levels))[0]
    residual = system @ weights - target
    multipliers = -size * weights / lengths / residual[-1]
    return (free + multipliers @ normals)[:n], multipliers[: len(values)]
