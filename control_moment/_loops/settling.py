"""The settling time of a loop around a plant that has no finite state.

From rest, the generator's states leave the transients ``(W(s) L − M_des) inv(s I − S)``, where `W`
is the closed loop. Their signals come from the inverse Fourier transform of that.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._plants.dense.settling import first_settled
from .fourier import inverse_transform, on_samples
from .loop_on_grid import LoopOnGrid

_ACCURACY, _TIMES = 3e-4, 600


def transients_from_response(
    loop: LoopOnGrid, weights: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Frequencies that resolve the transients, times `weights`, and those as a function of time.

    Its values have the shape (times, regulated outputs, states of the generator). Each state starts
    at its entry in `MomentNorm.boosts`.
    """
    weights = (weights * loop.setting.scales.output[loop.problem.regulated])[:, None]
    loop = loop.resolved(
        lambda loop: loop.hides_transient(weights * loop.transforms, _ACCURACY), _ACCURACY / 2
    )
    omega, E, timebase = loop.omega, weights * loop.transforms.real, loop.grid.timebase

    def at(times: Array) -> Array:
        # In slices, because the matrix of a transform has a column for every frequency.
        parts = np.array_split(times, 8)
        return np.concatenate(
            [np.tensordot(inverse_transform(omega, part, timebase), E, 1) for part in parts]
        )

    return omega, at


def settling_time_from_response(loop: LoopOnGrid, weights: Array) -> float:
    """When the transient of the regulated outputs, times `weights`, stays within 2 % of its peak.

    The loop is around one plant, and has the assigned steady state.
    """
    timebase = loop.grid.timebase
    omega, transients = transients_from_response(loop, weights)

    def sizes(times: Array) -> Array:
        return np.linalg.norm(transients(times), axis=1)

    # Slow transients show near 0, or else beside a tone, where the grid is then dense.
    horizon = 1 / np.diff(omega, prepend=0).min()
    times = on_samples(np.geomspace(1 / omega[-1], horizon, _TIMES), timebase)
    found = sizes(times)
    if (settled := first_settled(found)) == len(times):
        return np.inf
    finer = on_samples(np.linspace(0, 1.5 * times[settled], _TIMES)[1:], timebase)
    order = np.argsort(times := np.append(times, finer))
    settled = first_settled(np.vstack([found, sizes(finer)])[order])
    return float(np.append(times[order], np.inf)[settled]) if settled else 0.0
