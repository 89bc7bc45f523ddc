"""The RMS that random signals leave in a loop: the root of an integral over frequency.

The grid is refined until it resolves each spectral density, and Gauss's rule integrates between
its frequencies. Outside a band of measurements the loop has rolled off, and counts as open.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, frozen
from .._core.display import Summarised
from .._plants.frequency_grid import OFF
from .grid import Grid
from .loop_on_grid import LoopOnGrid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# Gauss's rule has many more digits than the trapezoids that this accuracy refers to.
_ACCURACY = 2e-3


@dataclass(frozen=True)
class Densities:
    """Spectral densities per rad/s, with a row for each of `omega` and a column for each signal."""

    omega: Array
    widths: Array  # the weights of the quadrature
    outputs: Array
    controls: Array
    open_loop: Array | None

    def rms(self, density: Array) -> Array:
        return frozen(np.sqrt(self.widths @ density))


@dataclass(frozen=True, repr=False, eq=False)
class RMS(Summarised):
    """The RMS that random signals leave, from `MomentAssignment.rms`. Print it for a summary.

    Attributes
    ----------
    outputs : ndarray
        Of each regulated output as it truly is, without the noise of its sensor.
    controls : ndarray
        Of the random part of each control. The generator's signals add their steady state to it.
    open_loop : ndarray or None
        Of each regulated output without control; None unless the plant is stable.
    """

    outputs: Array
    controls: Array
    open_loop: Array | None
    _labels: tuple[list[str], list[str]]  # of outputs and controls


def densities_of(loop: LoopOnGrid) -> Densities:
    """The densities in the loop around one plant, whose grid resolves its peaks."""
    setting = loop.setting
    is_plant_stable = setting.plants[0].is_stable

    def all_of(loop: LoopOnGrid) -> list[Array]:
        return [loop.densities, *[loop.open_densities] * is_plant_stable]

    loop = loop.resolved(
        lambda loop: loop.hides_variance(np.hstack(all_of(loop)), _ACCURACY), _ACCURACY
    )
    omega, widths = _quadrature(loop.omega, setting.spectral_landmarks, loop.grid.timebase.nyquist)
    response = setting.respond(omega.clip(*setting.band))
    is_outside = (omega < setting.band[0]) | (omega > setting.band[1] * OFF)
    response[:, is_outside, :, : len(setting.scales.input)] = 0
    closed, *opened = all_of(LoopOnGrid(loop.closure, Grid(setting, omega, response=response)))
    outputs, controls = np.hsplit(closed, [len(setting.problem.regulated)])
    return Densities(omega, widths, outputs, controls, opened[0] if opened else None)


def _quadrature(grid: Array, landmarks: Array, nyquist: float) -> tuple[Array, Array]:
    """Nodes and weights for an integral over all frequencies, with the grid's as their edges."""
    # Measurements end, and the spectra go on.
    outside = landmarks[(landmarks < grid[0]) | (landmarks > grid[-1])]
    beyond = np.append(outside, grid[-1] * 2.0 ** np.arange(1, 25))
    edges = np.unique(np.concatenate([[0], grid, beyond]).clip(0, nyquist))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
