"""How long a frozen loop takes to remove a tone that appears at the outputs."""

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._plants.dense.settling import settling_time
from .law import Core
from .plants import Plant, closed


def samples_to_settle(core: Core, plant: Plant, angles: Array, rates: Array) -> float:
    """Until the outputs stay within 2 % of their peak, for the worst tone, phase and output."""
    (A, B, C, D), p = core.frozen(angles, rates).matrices, len(plant.outputs)
    loop = closed(plant.realization, Realization(A, -B, C, -D))
    if np.abs(poles := np.linalg.eigvals(loop.A).astype(complex)).max() >= 1:
        return np.inf
    # The steady output is zero, so the output is the free response from minus the steady state.
    identity = np.eye(len(loop.A))
    steady = [np.linalg.solve(z * identity - loop.A, loop.B[:, :p]) for z in np.exp(1j * angles)]
    starts = np.hstack([part for each in steady for part in (each.real, each.imag)])
    transient = Realization(loop.A, starts, loop.C[:p], np.zeros((p, starts.shape[1])))
    with np.errstate(over="ignore", invalid="ignore"):  # a loop that barely decays never settles
        return settling_time(transient, TimeBase(True), poles)
