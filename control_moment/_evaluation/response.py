"""The time response of a design to its generator's signals, as a `control.TimeResponseData`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._analysis.problem import Problem
from .._display import AxesLike, draw
from .._errors import MomentError
from .._linalg.arrays import Array
from .._linalg.modes import split_modes
from .._linalg.timebase import TimeBase
from .._models.arguments import Indices, as_array, as_indices, as_positive
from .._models.closed_loop import ClosedLoop
from .._models.generator import SignalGenerator

_FEWEST_POINTS, _MOST_POINTS, _POINTS_PER_PERIOD = 1000, 20_000, 24


@dataclass(frozen=True)
class Tracking:
    """How the errors ``e = r − y`` of a regulator relate to the user's outputs."""

    reference: Array  # from the generator's channels to r
    outputs: list[str]


class MomentResponse(ct.TimeResponseData):
    """A `control.TimeResponseData` whose outputs are the regulated ones and inputs the controls.

    Attributes
    ----------
    steady_state : (outputs, times) ndarray
        What the outputs settle to: ``M_des ω``, or the reference of a `regulator`.
    disturbance : (channels, times) ndarray
        The generator's signal ``L ω``.
    """

    steady_state: Array
    disturbance: Array
    steady_state_label: str
    discrete: bool

    def plot(
        self, *, ax: AxesLike = None, title: str | None = None, **style: object
    ) -> ct.ControlPlot:
        """Draw the outputs against their steady state, above the controls.

        Takes `ax` (a column of axes), `title` and Matplotlib line properties.
        """
        return draw(self, "response", ax=ax, title=title, **style)


def acting_generator(
    problem: Problem, initial_state: ArrayLike | None, input_indices: Indices
) -> SignalGenerator:
    """The problem's generator from this state, and with only these of its channels on."""
    own, labels = problem.generator, problem.model.signals.disturbance_labels
    # As in python-control's time responses, an integer is one input and not a count.
    choice = [int(input_indices)] if isinstance(input_indices, int | np.integer) else input_indices
    acts = np.isin(range(len(labels)), as_indices(choice, "input_indices", labels))
    state = own.initial_state if initial_state is None else initial_state
    return SignalGenerator(own.S, own.L * acts[:, None], state, dt=own.dt)


def simulate(
    problem: Problem,
    loop: ClosedLoop,
    times: Array,
    generator: SignalGenerator,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
) -> MomentResponse:
    """The response of `loop` to `generator`, in the user's own signals."""
    run, omega = loop.simulate(generator, times, plant_state), generator.states(times)
    signals, M = problem.model.signals, problem.M_des
    if not tracking and not np.array_equal(generator.L, problem.generator.L):
        M = loop.moments(generator, lambda _: np.inf, problem.runner)[0]
    outputs, steady, disturbance = run.outputs, M @ omega, generator.L @ omega
    if tracking:
        steady = tracking.reference @ disturbance
        outputs = steady - outputs
    response = MomentResponse(
        times,
        outputs,
        run.states,
        run.controls,
        output_labels=list(tracking.outputs)
        if tracking
        else signals.output_labels(problem.regulated),
        state_labels=None if run.states is None else loop.system.state_labels,
        input_labels=signals.control_labels,
        sysname=signals.name,
    )
    response.steady_state, response.disturbance = steady, disturbance
    response.steady_state_label = "reference" if tracking else "assigned steady state"
    response.discrete = problem.model.timebase.discrete
    return response


def read_times(
    timepts: ArrayLike | None, problem: Problem, settling_time: Callable[[], float]
) -> Array:
    """The user's times, or times up to the user's end, or long enough to show the settling."""
    timebase = problem.model.timebase
    modes = np.array([mode.eigenvalue for mode in split_modes(problem.generator.S)])
    tones = timebase.exponents(modes).imag
    if timepts is None:
        periods = 3 * 2 * np.pi / tones[tones > 0].min(initial=np.inf)
        return _up_to(max(1.6 * settling_time(), periods) or timebase.step, tones.max(), timebase)
    times = as_array(timepts, "timepts")
    if times.ndim == 0:
        return _up_to(as_positive(times, "timepts"), tones.max(), timebase)
    if times.ndim != 1 or not times.size or times[0] < 0 or np.any(np.diff(times) <= 0):
        raise MomentError("timepts must be a final time, or rising times that start at 0 or later")
    return times.copy()


def _up_to(end: float, fastest: float, timebase: TimeBase) -> Array:
    if timebase.discrete:
        samples = int(np.ceil(end / timebase.period - 1e-9))
        return timebase.period * np.arange(0, samples + 1, -(-samples // _MOST_POINTS) or 1)
    wanted = _POINTS_PER_PERIOD * end * fastest / (2 * np.pi)
    return np.linspace(0, end, int(np.clip(wanted, _FEWEST_POINTS, _MOST_POINTS)) + 1)
