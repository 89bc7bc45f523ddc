"""The algebra of the loop ``u = +K y``, on matrices and on frequency responses."""

import numpy as np

from .._errors import MomentError
from .arrays import EPS, Array
from .balance import balance_matrix
from .frequency import Realization


def absorb_feedthrough(K: Realization, D: Array) -> tuple[Array, Array, Array, Array]:
    """The matrices of the controller that reads ``y − D u`` and acts as `K` does on `y`."""
    instant = balance_matrix(K.D @ D)[0]
    return_difference = np.eye(len(instant)) - instant
    if np.linalg.svd(return_difference, compute_uv=False)[-1] <= 100 * EPS:
        raise MomentError(
            "the loop is not well posed: the feedthroughs of the plant and of K multiply to a "
            "gain of 1. Change one of them, or filter K."
        )
    solved = np.linalg.solve(np.eye(len(instant)) - K.D @ D, np.hstack([K.C, K.D]))
    H, J = np.hsplit(solved, [len(K.A)])
    return K.A + K.B @ D @ H, K.B + K.B @ D @ J, H, J


def sensitivity_system(plant: Realization, K: Realization) -> Realization:
    """``inv(I − G K)``, or ``inv(I − K G)`` if that is smaller."""
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    F, G, H, J = absorb_feedthrough(K, D)
    loop = np.block([[A + B @ J @ C, B @ H], [G @ C, F]])
    (p, m), controls = D.shape, np.hstack([J @ C, H])
    if p <= m:
        outputs = np.hstack([C, np.zeros((p, len(F)))]) + D @ controls
        return Realization(loop, np.vstack([B @ J, G]), outputs, np.eye(p) + D @ J)
    direct = np.eye(m) + J @ D
    return Realization(loop, np.vstack([B @ direct, G @ D]), controls, direct)


def steady_loop(
    gain: Array,
    K: Realization,
    points: Array,
    free: Array,
    measured: list[int] | slice = slice(None),
) -> tuple[Array, Array]:
    """The outputs and controls of the loop at each point, from the plant's response alone.

    `gain` is the response to the controls, and `free` that of the outputs without control.
    The states of `K` stay unknowns, because an internal model makes its own response infinite.
    """
    m, order = K.C.shape
    sensed = gain[:, measured]
    equations = np.zeros((len(points), order + m, order + m), complex)
    equations[:, :order, :order] = points[:, None, None] * np.eye(order) - K.A
    equations[:, order:, :order] = -K.C
    equations[:, order:, order:] = np.eye(m)
    reads = np.vstack([K.B, K.D])
    equations[:, :, order:] -= reads @ sensed
    controls = np.linalg.solve(equations, reads @ free[:, measured])[:, order:]
    return free + gain @ controls, controls
