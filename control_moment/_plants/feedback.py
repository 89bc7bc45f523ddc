"""The algebra of the loop ``u = +K y``, on matrices and on frequency responses."""

import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.tolerances import LONG_ROUNDING
from .._linalg.balance import balance_matrix
from .._linalg.frequency import Realization


def absorb_feedthrough(K: Realization, D: Array) -> tuple[Array, Array, Array, Array]:
    """The matrices of the controller that reads ``y − D u`` and acts as `K` does on `y`."""
    instant = balance_matrix(K.D @ D)[0]
    return_difference = np.eye(len(instant)) - instant
    if np.linalg.svd(return_difference, compute_uv=False)[-1] <= LONG_ROUNDING:
        raise MomentError(
            "the loop is not well posed: the feedthroughs of the plant and of K multiply to a "
            "gain of 1. Change one of them, or filter K."
        )
    solved = np.linalg.solve(np.eye(len(instant)) - K.D @ D, np.hstack([K.C, K.D]))
    H, J = np.hsplit(solved, [len(K.A)])
    return K.A + K.B @ D @ H, K.B + K.B @ D @ J, H, J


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
    reads = np.vstack([K.B, K.D])
    equations = loop_equations(gain[:, measured], K, points)
    controls = np.linalg.solve(equations, reads @ free[:, measured])[:, len(K.A) :]
    return free + gain @ controls, controls


def noise_sensitivity(G: Array, K: Realization, points: Array) -> Array:
    """``K S`` at the points. An error Δ of the plant's gain `G` changes the loop by ``K S Δ``."""
    return steady_loop(G, K, points, np.eye(G.shape[1]) + 0 * points[:, None, None])[1]


def loop_equations(G: Array, K: Realization, points: Array) -> Array:
    """``[s I − A_K, −B_K G; −C_K, I − D_K G]``, for the states of `K` and the controls."""
    m, order = K.C.shape
    equations = np.zeros((len(points), order + m, order + m), complex)
    equations[:, :order, :order] = points[:, None, None] * np.eye(order) - K.A
    equations[:, order:, :order] = -K.C
    equations[:, order:, order:] = np.eye(m)
    equations[:, :, order:] -= np.vstack([K.B, K.D]) @ G
    return equations


def loop_matrix(plant: Realization, K: Realization) -> Array:
    """The state matrix of the loop, with the plant's states first."""
    F, G, H, J = absorb_feedthrough(K, plant.D)
    return np.block([[plant.A + plant.B @ J @ plant.C, plant.B @ H], [G @ plant.C, F]])
