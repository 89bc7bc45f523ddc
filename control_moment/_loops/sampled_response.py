"""The time response of a continuous plant under a digital controller, between the samples too."""

from typing import cast

import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._moments.problem import Problem
from .._plants.closed_loop import Simulation
from .._plants.sampled.states import SampledStates, last_samples
from .check import Checked
from .response import MomentResponse, Tracking, response_of, run_loop
from .scenario import Scenario


def between_samples(
    checked: Checked,
    tracking: Tracking | None,
    times: Array,
    scenario: Scenario,
    plant: SampledStates,
) -> MomentResponse:
    """Simulate the discrete loop, and let the plant flow on from the samples before the `times`."""
    problem, period = checked.problem, plant.hold.period
    posed = cast(Problem, problem.continuous)
    continuous = scenario.generator(posed)
    random = scenario.realisation(checked, plant.hold.sources)
    generator = plant.hold.sample(continuous)
    if scenario.plant_state is not None and not posed.model.is_dense:
        raise MomentError(
            "with dt, plant_state needs a dense plant without delays. Leave it out, and excite "
            "the loop through the generator's initial_state."
        )
    needed = np.union1d(plant.samples_needed(times), held := last_samples(times, period)[0])
    run = run_loop(checked, tracking, period * needed, scenario, generator, random)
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
    return response_of(checked, tracking, times, scenario, run, generator)
