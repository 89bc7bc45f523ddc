"""The time response of a continuous plant under a digital controller, between the samples too."""

from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import MomentError
from .._moments.problem import Problem
from .._plants.closed_loop import Simulation
from .._plants.sampled.sampled_plant import SampledPlant
from .._plants.sampled.states import SampledStates, last_samples
from .._signals.generator import SignalGenerator
from .check import Checked
from .random_response import Realisation
from .response import MOST_POINTS, MomentResponse, Tracking, read_times, response_of, run_loop

_POINTS_PER_SAMPLE = 16


def times_between_samples(
    timepts: ArrayLike | None, problem: Problem, settling_time: Callable[[], float]
) -> Array:
    """As `read_times`. Where the user gives none, each period gets several if there is room."""
    times = read_times(timepts, problem, settling_time)
    if np.ndim(timepts if timepts is not None else 0):
        return times
    steps = len(times) - 1
    return np.linspace(
        0, times[-1], steps * np.clip(MOST_POINTS // steps, 1, _POINTS_PER_SAMPLE) + 1
    )


def between_samples(
    checked: Checked,
    plant: SampledPlant,
    controller: ct.NonlinearIOSystem | None,
    times: Array,
    continuous: SignalGenerator,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
    random: Realisation | None,
) -> MomentResponse:
    """Simulate the discrete loop, and let the plant flow on from the samples before the `times`."""
    problem, period, generator = checked.problem, plant.hold.period, plant.hold.sample(continuous)
    if not isinstance(plant, SampledStates):
        raise checked.loop.cannot_simulate()
    if plant_state is not None and not (problem.continuous and problem.continuous.model.is_dense):
        raise MomentError(
            "with dt, plant_state needs a dense plant without delays. Leave it out, and excite "
            "the loop through the generator's initial_state."
        )
    needed = np.union1d(plant.samples_needed(times), held := last_samples(times, period)[0])
    run = run_loop(checked, controller, period * needed, generator, plant_state, tracking, random)
    disturbances = plant.hold.remembered(generator(period * needed))
    if run.random is not None:
        disturbances = disturbances + run.random
    inputs = plant.model.spread(disturbances, run.controls)
    states = inputs[:0] if run.plant_states is None else run.plant_states[: plant.order]
    outputs = plant.outputs(times, needed, np.vstack([states, inputs]).T[:, :, None])[:, :, 0].T
    passes = plant.model.D[:, plant.model.signals.disturbances[: continuous.nchannels]]
    outputs += passes * ~plant.hold.has_memory @ continuous(times)
    latest = needed.searchsorted(held)
    drawn = None
    if run.random is not None:
        drawn = plant.hold.within_period(run.random[:, latest], times - period * held)
    run = Simulation(outputs[problem.regulated], run.controls[:, latest], random=drawn)
    return response_of(checked, controller, times, run, generator, continuous, tracking)
