"""Example problems."""

import control as ct
import numpy as np

from ._core.arrays import Array
from ._plants.dense.plant import Plant
from ._signals.generator import SignalGenerator

__all__ = ["himat"]


def himat() -> tuple[Plant, SignalGenerator, Array]:
    """The paper's example (Section V): the NASA HiMAT aircraft in a wind and a gust.

    The aircraft is unstable. The wind is constant, and the gust oscillates at 3 rad/s. The
    target removes the wind and leaves an oscillation of a tenth of the gust's state.

    Returns
    -------
    plant : Plant
    generator : SignalGenerator
    M_des : (2, 3) ndarray

    Examples
    --------
    >>> plant, generator, M_des = cm.examples.himat()
    >>> cm.moment(plant, generator).round(4)
    array([[ 0.4992,  0.0286, -0.2299],
           [-0.1776, -0.119 ,  0.0869]])
    """
    A = [
        [-0.0226, -36.6, -18.9, -32.1, 3.25, -0.76],
        [9.3e-5, -1.90, 0.983, -7.3e-4, -0.17, -0.005],
        [0.0123, 11.7, -2.63, 8.8e-4, -31.6, 22.4],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, -30, 0],
        [0, 0, 0, 0, 0, -30],
    ]
    B, C = 30 * np.eye(6)[:, [4, 5]], np.eye(6)[[1, 3]]
    P = [[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
    aircraft = ct.ss(
        A, B, C, 0, dt=0, name="HiMAT", inputs=["elevon", "canard"], outputs=["alpha", "theta"]
    )
    generator = SignalGenerator([[0, 0, 0], [0, 0, 3], [0, -3, 0]], np.eye(3))
    return Plant(aircraft, P), generator, np.array([[0, 0.1, 0], [0, 0, 0.1]])
