"""The time response of a design to its generator's signals, as a `control.TimeResponseData`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import control as ct
import numpy as np

from .._core.arguments import (
    as_timebase,
    as_vector,
    same_timebase,
)
from .._core.arrays import Array
from .._core.display import AxesLike, draw
from .._core.errors import MomentError
from .._core.runner import SERIAL
from .._core.timebase import TimeBase
from .._moments.problem import Problem
from .._plants.actuators import Limits
from .._plants.closed_loop import Simulation
from .._plants.delay_system import DelaySystem
from .._plants.dense.frequency import DenseResponse
from .._plants.dense.model import DenseModel
from .._plants.frequency_model import FrequencyModel
from .._signals.generator import SignalGenerator
from .check import Checked
from .controller_loop import ControllerLoop
from .law import law_of, starting_state
from .random_response import RandomLoop, Realisation
from .scenario import Scenario


@dataclass(frozen=True)
class Tracking:
    """How the errors ``e = r − y`` of a regulator relate to the user's outputs."""

    reference: Array  # from the generator's channels to r
    outputs: list[str]  # the names of the regulated outputs
    measurements: list[str]
    references: list[str]  # one for each regulated output, or none

    def references_in(self, disturbances: Array) -> Array:
        """`r`, from the first rows of the plant's disturbance inputs."""
        return self.reference[:, : len(disturbances)] @ disturbances

    def with_more_disturbances(self, count: int) -> Tracking:
        """For a plant that has gained so many disturbance inputs after its own."""
        return replace(self, reference=np.pad(self.reference, [(0, 0), (0, count)]))


class MomentResponse(ct.TimeResponseData):
    """The result of `MomentAssignment.response`: a `control.TimeResponseData`.

    Its `outputs` are the regulated outputs, and its `inputs` are the controls.

    Attributes
    ----------
    steady_state : (outputs, times) ndarray
        What the outputs settle to: ``M_des ω``, or the reference of a `regulator`.
    disturbance : (channels, times) ndarray
        The signal at the disturbance inputs: the generator's ``L ω``, plus any random disturbance.
    steady_state_label : str
        What the plot calls `steady_state`.
    discrete : bool
        Whether the outputs exist only at the samples. With ``dt=`` they exist in between too.
    """

    steady_state: Array
    disturbance: Array
    steady_state_label: str
    discrete: bool
    _timebase: TimeBase  # of the controls
    _limits: Limits | None

    def plot(
        self, *, ax: AxesLike = None, title: str | None = None, **style: object
    ) -> ct.ControlPlot:
        """Draw the outputs against their steady state, above the controls and their limits.

        Where their difference is too small to see, as on a ramp, it gets a panel between them.

        Parameters
        ----------
        ax : array of Axes, optional
            One for each output, then optionally one for the differences, and one for the controls.
        title : str, optional
            The title of the figure.
        **style
            Matplotlib line properties.

        Returns
        -------
        ControlPlot
        """
        return draw(self, "response", ax=ax, title=title, **style)


def simulate(
    checked: Checked, tracking: Tracking | None, times: Array, scenario: Scenario
) -> MomentResponse:
    """The response of a linear design, in the user's own signals."""
    generator, random = scenario.generator(checked.problem), scenario.realisation(checked)
    run = run_loop(checked, tracking, times, scenario, generator, random)
    return response_of(checked, tracking, times, scenario, run, generator)


def run_loop(
    checked: Checked,
    tracking: Tracking | None,
    times: Array,
    scenario: Scenario,
    generator: SignalGenerator,
    random: Realisation | None,
) -> Simulation:
    """The signals of the loop, as deviations even if the controller has offsets."""
    controller, plant_state = scenario.controller_in_deviations, scenario.plant_state
    if (controller is None and not random) or not checked.loop.can_simulate:
        return checked.loop.simulate(generator, times, plant_state)
    if controller is None:  # the compensator reads the plant's outputs as they are
        controller, tracking = checked.compensator, None
    problem, response = checked.problem, cast(FrequencyModel, checked.plants[0].response)
    if problem.continuous:  # the sampled plant itself, since a method's model has other states
        response = DenseResponse(cast(DenseModel, problem.model))
    plant, signals = cast(DelaySystem, response.in_time()), problem.model.signals
    from_outputs, from_disturbances = controller_wiring(problem, tracking)
    require_fits(controller, problem, len(from_outputs))
    start = np.zeros(len(plant.core.A))
    if plant_state is not None:
        if not (model := problem.dense_model) or model is not problem.model:
            raise MomentError(
                "with a controller or a spectrum, plant_state needs a whole dense plant; leave "
                "it out"
            )
        start = as_vector(plant_state, "plant_state", model.order) / model.state_scale
    kept = plant.core.C[:0]
    if problem.continuous:  # the states give the motion between samples, so they join the outputs
        kept = np.diag(cast(DenseModel, problem.model).state_scale)
    reads = from_disturbances @ generator.L, np.pad(from_outputs, [(0, 0), (0, len(kept))])
    wiring, drawn = (plant.with_outputs(kept), signals, controller, generator, *reads), None
    own_state = starting_state(controller, plant_state is not None)
    if random:
        outputs, controls, drawn = RandomLoop(*wiring, random).realise(times, start, own_state)
    else:
        outputs, controls = ControllerLoop(*wiring).simulate(times, start, own_state)
    states = outputs[len(signals.outputs) :]
    return Simulation(outputs[problem.regulated], controls, None, states, drawn)


def response_of(
    checked: Checked,
    tracking: Tracking | None,
    times: Array,
    scenario: Scenario,
    run: Simulation,
    generator: SignalGenerator,
) -> MomentResponse:
    """The `run` beside its steady state. `generator` drove it, in the time base of the loop."""
    problem, loop = checked.problem, checked.loop
    shown = scenario.generator(problem.continuous) if problem.continuous else generator
    M, omega = problem.M_des, shown.states(times)
    if not tracking and not np.array_equal(generator.L, problem.generator.L):
        M = loop.moments(generator, lambda _: np.inf, SERIAL)[0]
    disturbance = shown.L @ omega
    steady = tracking.references_in(disturbance) if tracking else M @ omega
    if run.random is not None:
        disturbance = disturbance + run.random[: shown.nchannels]
    if offsets := scenario.offsets:
        offset = offsets.output_offset[problem.regulated, None]
        steady, outputs = steady + offset, run.outputs if tracking else run.outputs + offset
        run = Simulation(outputs, offsets.absolute_controls(run.controls.T).T)
    labels = None if run.states is None else loop.system.state_labels
    return as_response(
        problem, tracking, scenario.controller, times, run, labels, steady, disturbance
    )


def as_response(
    problem: Problem,
    tracking: Tracking | None,
    controller: ct.NonlinearIOSystem | None,
    times: Array,
    run: Simulation,
    state_labels: list[str] | None,
    steady: Array,
    disturbance: Array,
) -> MomentResponse:
    """With `tracking`, the outputs of `run` are the errors, and `steady` is the reference."""
    signals, outputs = problem.model.signals, steady - run.outputs if tracking else run.outputs
    response = MomentResponse(
        times,
        outputs,
        run.states,
        run.controls,
        output_labels=regulated_labels(problem, tracking),
        state_labels=state_labels,
        input_labels=signals.control_labels,
        sysname=signals.name,
    )
    response.steady_state, response.disturbance = steady, disturbance
    response.steady_state_label = "reference" if tracking else "assigned steady state"
    response.discrete = problem.model.timebase.discrete and not problem.continuous
    response._timebase = problem.model.timebase
    response._limits = getattr(law_of(controller), "limits", None)
    return response


def regulated_labels(problem: Problem, tracking: Tracking | None) -> list[str]:
    """The user's names of the regulated outputs. A regulator's plant calls them errors."""
    if tracking:
        return list(tracking.outputs)
    return problem.model.signals.output_labels(problem.regulated)


def outputs_read(problem: Problem, tracking: Tracking | None) -> list[int]:
    """For each input of `design.controller()`, the output that it is or is the reference of."""
    return (problem.regulated if tracking and tracking.references else []) + problem.measured


def controller_wiring(problem: Problem, tracking: Tracking | None) -> tuple[Array, Array]:
    """What `design.controller()` reads, in terms of the plant's outputs and its disturbances."""
    signals = problem.model.signals
    from_outputs = np.eye(len(signals.outputs))[problem.measured]
    if not tracking:
        return from_outputs, np.zeros((len(from_outputs), len(signals.disturbances)))
    # The plant's outputs are the errors, and the controller reads r and y = r − e.
    count, own = len(tracking.references), np.equal.outer(problem.measured, problem.regulated)
    from_disturbances = np.vstack([tracking.reference[:count], own @ tracking.reference])
    return np.pad(-from_outputs, [(count, 0), (0, 0)]), from_disturbances


def require_fits(controller: ct.NonlinearIOSystem, problem: Problem, inputs: int) -> None:
    if not isinstance(controller, ct.NonlinearIOSystem):
        raise TypeError(
            f"controller must come from design.controller(), not be a {type(controller).__name__}"
        )
    shape = (controller.noutputs, controller.ninputs)
    expected = (len(problem.model.signals.controls), inputs)
    if shape != expected or not same_timebase(as_timebase(controller.dt), problem.model.timebase):
        raise MomentError(
            f"controller has shape {shape} in {as_timebase(controller.dt)}, expected {expected} in "
            f"{problem.model.timebase}, as design.controller() has."
        )
