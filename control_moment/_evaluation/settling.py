"""The settling time of a loop: when its transient stays within 2 % of its own peak.

From rest, the generator's states leave the transients ``(W(s) L − M_des) inv(s I − S)``, where `W`
is the closed loop. Where the plant has no finite state, they come from that transform.
"""

import numpy as np

from .._linalg.arrays import Array
from .._linalg.fourier import inverse_transform, on_samples
from .._linalg.frequency import Realization
from .._linalg.grid import subdivide
from .._linalg.settling import first_settled
from .._models.generator import SignalGenerator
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

    times = on_samples(np.geomspace(1 / loop.omega[-1], 1 / loop.omega[0], _TIMES), timebase)
    found = sizes(times)
    end = 1.5 * times[min(first_settled(found), len(times) - 1)]
    finer = on_samples(np.linspace(0, end, _TIMES)[1:], timebase)
    order = np.argsort(times := np.append(times, finer))
    settled = first_settled(np.vstack([found, sizes(finer)])[order])
    return float(times[order][min(settled, len(times) - 1)]) if settled else 0.0
