"""The time response of a design to its generator's signals, as a `control.TimeResponseData`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import (
    Indices,
    as_array,
    as_count,
    as_indices,
    as_positive,
    as_timebase,
    as_vector,
    same_timebase,
)
from .._core.arrays import Array
from .._core.display import AxesLike, draw
from .._core.errors import MomentError
from .._core.runner import SERIAL
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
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
from .law import LawSystem, offset_law
from .random_response import RandomLoop, Realisation

_FEWEST_POINTS, MOST_POINTS, _POINTS_PER_PERIOD = 1000, 20_000, 24
# Under random signals, a continuous law with limits takes steps of this angle at the crossover, or
# at the last peak of the spectrum.
_RADIANS_PER_STEP = 0.1

Seed: TypeAlias = int | np.random.Generator | None


@dataclass(frozen=True)
class Tracking:
    """How the errors ``e = r − y`` of a regulator relate to the user's outputs."""

    reference: Array  # from the generator's channels to r
    outputs: list[str]  # the names of the regulated outputs
    measurements: list[str]
    references: list[str]  # one for each regulated output, or none


class MomentResponse(ct.TimeResponseData):
    """A `control.TimeResponseData` whose outputs are the regulated ones and inputs the controls.

    Attributes
    ----------
    steady_state : (outputs, times) ndarray
        What the outputs settle to: ``M_des ω``, or the reference of a `regulator`.
    disturbance : (channels, times) ndarray
        The generator's signal ``L ω``, plus any random disturbance.
    """

    steady_state: Array
    disturbance: Array
    steady_state_label: str
    discrete: bool
    _is_held: bool  # whether the controls are
    _limits: Limits | None

    def plot(
        self, *, ax: AxesLike = None, title: str | None = None, **style: object
    ) -> ct.ControlPlot:
        """Draw the outputs against their steady state, above the controls and their limits.

        Where their difference is too small to see, as on a ramp, it gets a panel between them.
        Takes `title`, Matplotlib line properties and `ax`: axes for each output, optionally for
        the differences, and for the controls.
        """
        return draw(self, "response", ax=ax, title=title, **style)


def with_inputs(
    own: SignalGenerator, labels: list[str], initial_state: ArrayLike | None, input_indices: Indices
) -> SignalGenerator:
    """The generator from this state, and with only these of its channels on."""
    state = own.initial_state if initial_state is None else initial_state
    return SignalGenerator(own.S, own.L * _acting(labels, input_indices)[:, None], state, dt=own.dt)


def _acting(labels: list[str], input_indices: Indices) -> Array:
    # As in python-control's time responses, an integer is one input and not a count.
    choice = [int(input_indices)] if isinstance(input_indices, int | np.integer) else input_indices
    return np.isin(range(len(labels)), as_indices(choice, "input_indices", labels))


def read_realisation(
    checked: Checked, input_indices: Indices, seed: Seed, sources: ArrayLike = ()
) -> Realisation | None:
    """The random signals that act with these inputs, if any. Noise acts only if all inputs do.

    With ``dt=``, `sources` are those of the `Hold`.
    """
    problem, is_count = checked.problem, not (seed is None or isinstance(seed, np.random.Generator))
    rng = np.random.default_rng(as_count(seed, "seed") if is_count else seed)
    if not (problem.spectra and checked.margins):
        return None
    acts = _acting((problem.continuous or problem).model.signals.disturbance_labels, input_indices)
    acts = np.append(acts, acts[np.asarray(sources, int)])
    disturbance, noise = problem.spectra.disturbance.filter, problem.spectra.noise.filter
    disturbance = disturbance.mixed(np.diag(acts))
    noise = noise.mixed(np.eye(len(noise.C)) * (input_indices is None))
    if not (disturbance.C.any() or noise.C.any()):
        return None
    fastest = max(
        np.nan_to_num(checked.margins.crossover, posinf=0), problem.spectra.highest_frequency
    )
    return Realisation(
        disturbance,
        noise,
        rng,
        _RADIANS_PER_STEP / (fastest or checked.loops_on_grids[0].rough_crossover),
    )


def simulate(
    checked: Checked,
    controller: ct.NonlinearIOSystem | None,
    times: Array,
    generator: SignalGenerator,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
    random: Realisation | None = None,
) -> MomentResponse:
    """The response to `generator` in the user's own signals; of the compensator, by default."""
    run = run_loop(checked, controller, times, generator, plant_state, tracking, random)
    return response_of(checked, controller, times, run, generator, generator, tracking)


def run_loop(
    checked: Checked,
    controller: ct.NonlinearIOSystem | None,
    times: Array,
    generator: SignalGenerator,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
    random: Realisation | None,
) -> Simulation:
    """The signals of the loop, as deviations even if the controller has offsets."""
    if (controller is None and not random) or not checked.loop.can_simulate:
        return checked.loop.simulate(generator, times, plant_state)
    if controller is None:  # the compensator reads the plant's outputs as they are
        controller, tracking = checked.compensator, None
    if law := offset_law(controller):
        controller = law.in_deviations
    return _with_controller(checked, controller, times, generator, plant_state, tracking, random)


def response_of(
    checked: Checked,
    controller: ct.NonlinearIOSystem | None,
    times: Array,
    run: Simulation,
    generator: SignalGenerator,
    shown: SignalGenerator,
    tracking: Tracking | None,
) -> MomentResponse:
    """The `run` beside its steady state. `shown` is `generator`, or what that is the samples of."""
    problem, loop, omega = checked.problem, checked.loop, shown.states(times)
    M = problem.M_des
    if not tracking and not np.array_equal(generator.L, problem.generator.L):
        M = loop.moments(generator, lambda _: np.inf, SERIAL)[0]
    disturbance = shown.L @ omega
    steady = tracking.reference[:, : shown.nchannels] @ disturbance if tracking else M @ omega
    if run.random is not None:
        disturbance = disturbance + run.random[: shown.nchannels]
    if law := offset_law(controller):
        offset = law.output_offset[problem.regulated, None]
        steady, outputs = steady + offset, run.outputs if tracking else run.outputs + offset
        run = Simulation(outputs, law.absolute_controls(run.controls.T).T)
    labels = None if run.states is None else loop.system.state_labels
    return as_response(problem, tracking, controller, times, run, labels, steady, disturbance)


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
        output_labels=list(tracking.outputs)
        if tracking
        else signals.output_labels(problem.regulated),
        state_labels=state_labels,
        input_labels=signals.control_labels,
        sysname=signals.name,
    )
    response.steady_state, response.disturbance = steady, disturbance
    response.steady_state_label = "reference" if tracking else "assigned steady state"
    response.discrete = problem.model.timebase.discrete and not problem.continuous
    response._is_held = problem.model.timebase.discrete
    response._limits = (
        getattr(controller._law, "limits", None) if isinstance(controller, LawSystem) else None
    )
    return response


def _with_controller(
    checked: Checked,
    controller: ct.NonlinearIOSystem,
    times: Array,
    generator: SignalGenerator,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
    random: Realisation | None,
) -> Simulation:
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
    # What a plant does between the samples follows from its states, so they join the outputs.
    kept = (
        np.diag(cast(DenseModel, problem.model).state_scale)
        if problem.continuous
        else plant.core.C[:0]
    )
    reads = from_disturbances @ generator.L, np.pad(from_outputs, [(0, 0), (0, len(kept))])
    wiring, drawn = (plant.with_outputs(kept), signals, controller, generator, *reads), None
    if random:
        outputs, controls, drawn = RandomLoop(*wiring, random).realise(times, start)
    else:
        outputs, controls = ControllerLoop(*wiring).simulate(times, start)
    states = outputs[len(signals.outputs) :]
    return Simulation(outputs[problem.regulated], controls, None, states, drawn)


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


def read_times(
    timepts: ArrayLike | None, problem: Problem, settling_time: Callable[[], float]
) -> Array:
    """The user's times, or times up to the user's end, or long enough to show the settling."""
    timebase = problem.model.timebase
    modes = np.array([mode.eigenvalue for mode in split_modes(problem.generator.S)])
    tones = timebase.exponents(modes).imag
    fastest = tones.max(initial=problem.spectra.highest_frequency if problem.spectra else 0)
    if timepts is None:
        periods = 3 * 2 * np.pi / tones[tones > 0].min(initial=np.inf)
        if (settled := settling_time()) == np.inf:
            raise MomentError("the loop is not seen to settle, so give timepts or a final time")
        if problem.spectra:  # as long as the times can still follow the signal, to show its RMS
            periods = max(periods, MOST_POINTS * (timebase.period or 0.25 / (fastest or 1)))
        return _up_to(max(1.6 * settled, periods) or timebase.step, fastest, timebase)
    times = as_array(timepts, "timepts")
    if times.ndim == 0:
        return _up_to(as_positive(times, "timepts"), fastest, timebase)
    if times.ndim != 1 or not times.size or times[0] < 0 or np.any(np.diff(times) <= 0):
        raise MomentError("timepts must be a final time, or rising times that start at 0 or later")
    return times.copy()


def _up_to(end: float, fastest: float, timebase: TimeBase) -> Array:
    if timebase.discrete:
        samples = int(np.ceil(end / timebase.period - NEGLIGIBLE))
        return timebase.period * np.arange(0, samples + 1, -(-samples // MOST_POINTS) or 1)
    wanted = _POINTS_PER_PERIOD * end * fastest / (2 * np.pi)
    return np.linspace(0, end, int(np.clip(wanted, _FEWEST_POINTS, MOST_POINTS)) + 1)
