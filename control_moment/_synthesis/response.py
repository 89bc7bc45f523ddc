"""Simulate a design together with its generator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._analysis.problem import Problem
from .._display import draw
from .._errors import AccuracyError, MomentError
from .._linalg.arrays import Array
from .._linalg.descriptor import require_proper
from .._linalg.flow import flow
from .._linalg.frequency import Realization
from .._linalg.krylov import Projection, stable_part
from .._linalg.modes import split_modes
from .._linalg.timebase import TimeBase
from .._models.arguments import as_array, as_positive, as_vector
from .._models.generator import SignalGenerator
from .._models.loop import control_map
from .._models.reading import as_state_model
from .._models.state_model import DenseModel, StateModel

_FEWEST_POINTS, _MOST_POINTS, _POINTS_PER_PERIOD = 1000, 20_000, 24
# Three Krylov models that agree this well, relative to the peak of each signal, have converged,
# since each adds the point where the last was worst.
_AGREED, _MOST_SHIFTS = 1e-6, 24
# Models can agree and all be wrong. They must also be this close to the loop's frequency response.
_FAITHFUL = 1e-4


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

    def plot(self, **options: Any) -> ct.ControlPlot:
        """Draw the outputs against their steady state, above the controls.

        Takes `ax` (a column of axes), `title` and Matplotlib line properties.
        """
        return draw(self, "response", **options)


def simulate(
    problem: Problem,
    model: StateModel,
    closed_loop: Any,
    K: ct.StateSpace,
    times: Array,
    initial_state: ArrayLike | None,
    plant_state: ArrayLike | None,
    tracking: Tracking | None,
) -> MomentResponse:
    generator, loop = problem.generator, as_state_model(closed_loop, "response")
    if initial_state is not None:
        generator = SignalGenerator(generator.S, generator.L, initial_state, dt=generator.dt)
    start = np.zeros(loop.order)
    if plant_state is not None:
        start[: model.order] = as_vector(plant_state, "plant_state", model.order)
    from_states, direct = control_map(model, K, problem.measured)
    C, D = np.vstack([loop.C, from_states]), np.vstack([loop.D, direct])

    omega, states = generator.states(times), None
    disturbance = generator.L @ omega
    if isinstance(loop, DenseModel):
        states = _states(loop.A, loop.B, start, generator, times)
        signals = C @ states + D @ disturbance
    else:
        signals = _projected(loop, C, D, start, generator, times, disturbance)
    (outputs, controls), steady = np.vsplit(signals, [len(loop.C)]), problem.M_des @ omega
    has_states = states is not None and states.size > 0
    if tracking:
        steady = tracking.reference @ disturbance
        outputs = steady - outputs
    response = MomentResponse(
        times,
        outputs,
        states if has_states else None,
        controls,
        output_labels=list(tracking.outputs) if tracking else closed_loop.output_labels,
        state_labels=closed_loop.state_labels if has_states else None,
        input_labels=model.signals.control_labels,
        sysname=model.signals.name,
    )
    response.steady_state, response.disturbance = steady, disturbance
    response.steady_state_label = "reference" if tracking else "assigned steady state"
    response.discrete = model.timebase.discrete
    return response


def _states(A: Array, B: Array, start: Array, generator: SignalGenerator, times: Array) -> Array:
    """The states of a system that the generator drives, with the generator among them."""
    joint = np.block([[A, B @ generator.L], [np.zeros((generator.nstates, len(A))), generator.S]])
    start = np.append(start, generator.initial_state)
    return flow(joint, start, times, TimeBase(generator.dt))[: len(A)]


def _projected(
    loop: StateModel,
    C: Array,
    D: Array,
    start: Array,
    generator: SignalGenerator,
    times: Array,
    disturbance: Array,
) -> Array:
    """The signals ``C x + D μ`` of a large loop, from models with its exact steady state."""
    (pencil, B, _), timebase = loop.working_form, loop.timebase
    require_proper(pencil, B, C)
    # An initial state acts as an impulse through E x(0).
    impulse = pencil.mass(start[:, None])
    projection = Projection(pencil, np.hstack([B, impulse]), C, np.hstack([D, 0 * D[:, :1]]))
    for mode in [] if projection.is_exact else split_modes(generator.S):
        projection.extend(mode.eigenvalue)
    points, previous, agreements = _laplace_points(times, timebase), None, 0
    solved: dict[complex, Array] = {}
    for _ in range(_MOST_SHIFTS):
        model = stable_part(projection.reduced(), timebase)
        states = _states(model.A, model.B[:, :-1], model.B[:, -1], generator, times)
        signals = model.C @ states + model.D[:, :-1] @ disturbance
        sizes = np.abs(signals).max(axis=1, keepdims=True)
        agree = previous is not None and np.all(np.abs(signals - previous) <= _AGREED * sizes)
        agreements = agreements + 1 if agree else 0
        if projection.is_exact or (agreements >= 2 and _interpolates(model, solved)):
            return signals
        previous = signals
        worst = points[projection.residuals(points).argmax()]
        solved[worst] = projection.extend(worst)
    raise AccuracyError(
        "the loop has too many lightly damped modes, or is too ill-conditioned, to be simulated "
        "through a Krylov model. Integrate the matrices of design.closed_loop with a sparse "
        "solver instead."
    )


def _interpolates(model: Realization, solved: dict[complex, Array]) -> bool:
    """Whether the model, which has lost its constraints and unstable poles, fits true solves."""
    true = np.array(list(solved.values()))[:, :, :-1]  # an initial state may cause an impulse
    misses = np.abs(model.response(np.array(list(solved)))[:, :, :-1] - true)
    return bool(np.all(misses.max(axis=(0, 2)) <= _FAITHFUL * np.abs(true).max(axis=(0, 2))))


def _laplace_points(times: Array, timebase: TimeBase) -> Array:
    """Where the Laplace transform decides what a signal does at these times."""
    steps = np.diff(times, prepend=0)[times > 0]
    shortest = steps.min() if steps.size else timebase.step
    slowest = 1 / max(times[-1], shortest)
    # An oscillation shows at the times even if it is too fast for them.
    omega = np.geomspace(slowest, min(100 / shortest, timebase.nyquist), 60)
    return timebase.eigenvalues(np.append(slowest + 1j * omega, 10 / shortest))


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
