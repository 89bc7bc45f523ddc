"""The nearest target whose steady controls stay within the actuators' limits.

The controls are affine in the target, so a limit at one instant is a linear constraint. The worst
instants are added one by one, until none is beyond the limits (Kelley's cutting planes).
"""

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import AccuracyError, NotAssignableError
from .._linalg.quadratic import least_distance
from .._plants.actuators import Limits
from .._signals.steady_range import SteadyRange
from .problem import Problem

# The cuts lie this share of the controls' size inside the limits, so that the search ends.
_INSIDE = 1e-7
_MOST_ROUNDS = 500


def closest_within(problem: Problem, weights: Array, limits: Limits) -> Array:
    """The reachable moment nearest to the target whose steady controls keep the limits."""
    reachable, steady = problem.reachable, SteadyRange(problem.generator)
    nearest = reachable.closest(problem.M_des, weights)

    def controls(M: Array) -> Array:
        return reachable.solve(M, problem.control_weights).M_c

    start = controls(nearest)
    low, high = steady.extremes(start)
    if np.all((limits.low <= low) & (high <= limits.high)):
        return nearest
    size = max(norm(weights * nearest), norm(weights * (nearest - reachable.uncontrolled))) or 1.0
    directions = reachable.orthonormal_directions(weights) * size
    slopes = np.array([controls(nearest + direction) - start for direction in directions])
    slopes = slopes.reshape(len(directions), *start.shape)
    normals, levels = [], []

    def cut(control: int, sign: int, state: Array, bound: float) -> None:
        normals.append(-sign * slopes[:, control] @ state)
        levels.append(sign * (start[control] @ state - bound))

    sides = [
        (control, sign, bound)
        for sign, ends in ((-1, limits.low), (1, limits.high))
        for control, bound in enumerate(ends)
        if np.isfinite(bound)
    ]
    for control in {control for control, _, _ in sides}:
        for state in steady.growing[steady.growing.any(axis=1)]:
            cut(control, 1, state, 0.0)
            cut(control, -1, state, 0.0)
    step = np.zeros(len(directions))
    for _ in range(_MOST_ROUNDS):
        if normals:
            try:
                step = least_distance(np.array(normals), np.array(levels), 1.0)[0]
            except np.linalg.LinAlgError:
                raise NotAssignableError(
                    "no reachable target has steady controls within the limits, as when an "
                    "integrator must be held against a larger load. Widen the limits, or lower "
                    "the generator's initial state."
                ) from None
        M_c, count = start + np.tensordot(step, slopes, 1), len(normals)
        for control, sign, bound in sides:
            state = steady.highest(sign * M_c[control])
            if sign * (M_c[control] @ state - bound) > 0:
                room = _INSIDE * (abs(bound) + np.abs(M_c[control]) @ np.abs(state))
                cut(control, sign, state, bound - sign * room)
        if len(normals) == count:
            return nearest + np.tensordot(step, directions, 1)
    raise AccuracyError("the nearest target within the limits was not found. Use fewer harmonics.")
