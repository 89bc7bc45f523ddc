"""The settling time of a loop: when its transient stays within 2 % of its own peak.

From rest, the generator's states leave the transients ``(W(s) L − M_des) inv(s I − S)``, where `W`
is the closed loop. Where the plant has no finite state, they come from that transform.
"""

import numpy as np

from .._core.arrays import Array
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.balance import equilibrate
from .._linalg.frequency import Realization
from .._moments.problem import Problem
from .._plants.dense.settling import first_settled
from .._plants.frequency_grid import AROUND, subdivide
from .._plants.frequency_model import FrequencyModel
from .._signals.generator import SignalGenerator
from .fourier import inverse_transform, on_samples
from .resolution import hides_transient
from .sampled_loop import SampledLoop

_ACCURACY, _TIMES = 3e-4, 600


def generator_transforms(generator: SignalGenerator, M_des: Array, points: Array) -> list[Array]:
    """Those of ``L ω`` and of ``M_des ω``, with a column for each initial state."""
    outputs = np.vstack([generator.L, M_des])
    both = Realization(generator.S, np.eye(generator.nstates), outputs, 0 * outputs).response(
        points
    )
    return np.split(
        both * points[:, None, None] if generator.dt else both, [generator.nchannels], 1
    )


def output_weights(problem: Problem, plant: FrequencyModel, crossover: float) -> Array:
    """Factors on the regulated outputs, with which the plant's gains at `crossover` are about 1."""
    G = np.median(np.abs(plant.response((crossover * AROUND).clip(*plant.band))), axis=0)
    # Decoupled channels are compared by how a signal of the generator that they share moves them.
    shared = G[:, plant.signals.disturbances] @ np.abs(problem.generator.L)
    shared = shared[:, np.count_nonzero(shared[problem.regulated], axis=0) > 1]
    gains = np.hstack([G[:, plant.signals.controls], shared])[problem.regulated]
    units = gains / plant.units[1][problem.regulated, None]
    return equilibrate(gains * (units > MODEL_ROUNDING * units.max(axis=0)))[0]


def settling_time_from_response(loop: SampledLoop, weights: Array) -> float:
    """That of the regulated outputs times `weights`, for a loop with the assigned steady state."""
    problem, plant, timebase = loop.problem, loop.plant, loop.plant.timebase

    def transforms() -> Array:
        points = timebase.eigenvalues(1j * loop.omega)
        drive, steady = generator_transforms(problem.generator, problem.M_des, points)
        uncontrolled = loop.G[:, :, plant.signals.disturbances] @ drive
        return weights[:, None] * (loop.regulated(uncontrolled) - steady)

    loop.refine(lambda: subdivide(loop.omega, hides_transient(loop.omega, transforms(), _ACCURACY)))
    E = transforms().real

    def sizes(times: Array) -> Array:
        # In slices, because the matrix of a transform has a column for every frequency.
        parts = [
            np.tensordot(inverse_transform(loop.omega, part, timebase), E, 1)
            for part in np.array_split(times, 8)
        ]
        return np.linalg.norm(np.concatenate(parts), axis=1)

    times = on_samples(np.geomspace(1 / loop.omega[-1], horizon(loop.omega), _TIMES), timebase)
    found = sizes(times)
    if (settled := first_settled(found)) == len(times):
        return np.inf
    finer = on_samples(np.linspace(0, 1.5 * times[settled], _TIMES)[1:], timebase)
    order = np.argsort(times := np.append(times, finer))
    settled = first_settled(np.vstack([found, sizes(finer)])[order])
    return float(np.append(times[order], np.inf)[settled]) if settled else 0.0


def horizon(omega: Array) -> float:
    """The latest time that a response on these frequencies can tell about.

    Slow transients show near 0, or else beside a tone, where the grid is then dense.
    """
    return float(1 / np.diff(omega, prepend=0).min())
