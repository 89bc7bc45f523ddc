"""Simulate a large system through Krylov models, which grow until they agree."""

from functools import lru_cache

import numpy as np

from ..._core.arrays import Array
from ..._core.timebase import TimeBase
from ..._linalg.descriptor import require_proper
from ..._linalg.modes import split_modes
from ..._signals.generator import SignalGenerator
from ..krylov import Prediction, Projection, converged, stable_part
from ..state_loop import driven_states
from ..state_model import StateModel

# Three Krylov models that agree this well, relative to the peak of each signal, have converged,
# since each adds the point where the last was worst.
_AGREED = 1e-6
# Models can agree and all be wrong. They must also be this close to the loop's frequency response.
_FAITHFUL = 1e-4
_REFUSAL = (
    "the loop has too many lightly damped modes, or is too ill-conditioned, to be simulated "
    "through a Krylov model. Integrate the matrices of design.closed_loop with a sparse "
    "solver instead."
)


def projected_signals(
    loop: StateModel, C: Array, D: Array, start: Array, generator: SignalGenerator, times: Array
) -> Array:
    """The signals ``C x + D μ`` of a large loop, from models with its exact steady state."""
    (pencil, B, _), timebase = loop.working_form, loop.timebase
    C, start = C * loop.state_scale, start / loop.state_scale
    require_proper(pencil, B, C)
    disturbance = generator(times)
    # An initial state acts as an impulse through E x(0).
    impulse = pencil.mass(start[:, None])
    projection = Projection.of(pencil, np.hstack([B, impulse]), C, np.hstack([D, 0 * D[:, :1]]))
    for mode in [] if projection.is_exact else split_modes(generator.S):
        projection = projection.extended(mode.eigenvalue)

    @lru_cache(maxsize=2)
    def signals(projection: Projection) -> Array:
        model = stable_part(projection.reduced, timebase)
        states = driven_states(model.A, model.B[:, :-1], model.B[:, -1], generator, times)
        return model.C @ states + model.D[:, :-1] @ disturbance

    def predict(projection: Projection) -> Prediction:
        def was_accurate(extended: Projection, index: int, residuals: Array) -> bool:
            before, after = signals(projection), signals(extended)
            sizes = np.abs(after).max(axis=1, keepdims=True)
            agree = bool(np.all(np.abs(after - before) <= _AGREED * sizes))
            return agree and _interpolates(extended, timebase)

        return Prediction(_laplace_points(times, timebase), 1.0, was_accurate)

    return signals(converged(projection, predict, _REFUSAL))


def _interpolates(projection: Projection, timebase: TimeBase) -> bool:
    """Whether the stable, proper part of the model matches the loop at the tested points."""
    points, true = map(np.array, zip(*projection.solved[-projection.tests :], strict=True))
    true = true[:, :, :-1]  # an initial state may cause an impulse
    misses = np.abs(stable_part(projection.reduced, timebase).response(points)[:, :, :-1] - true)
    return bool(np.all(misses.max(axis=(0, 2)) <= _FAITHFUL * np.abs(true).max(axis=(0, 2))))


def _laplace_points(times: Array, timebase: TimeBase) -> Array:
    """Where the Laplace transform decides what a signal does at these times."""
    steps = np.diff(times, prepend=0)[times > 0]
    shortest = steps.min() if steps.size else timebase.step
    slowest = 1 / max(times[-1], shortest)
    # An oscillation shows at the times even if it is too fast for them.
    omega = np.geomspace(slowest, min(100 / shortest, timebase.nyquist), 60)
    return timebase.eigenvalues(np.append(slowest + 1j * omega, 10 / shortest))
