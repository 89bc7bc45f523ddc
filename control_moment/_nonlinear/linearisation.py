"""Check a `NonlinearIOSystem` and its operating point, and linearise it there."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import control as ct
import numpy as np

from .._core.arguments import Indices, as_array, as_timebase, as_vector
from .._core.arrays import Array, probe
from .._core.errors import MomentError
from .._core.size_limits import NONLINEAR_STATES, require_within
from .._design.options import PointLike
from .._plants.dense.plant import Plant
from .._plants.dense.state_space import PortableStateSpace, state_space
from .._plants.signal_names import naming_of, require_distinct_labels
from .finite_differences import Batch, extrapolated_jacobian
from .plant import UNDEFINED, NonlinearPlant, update_and_output

# A system is compared with itself at these times, in any unit. None is a round number.
_PROBE_TIMES = np.pi * np.geomspace(1e-9, 1e9, 100)


def read_nonlinear(
    sys: Any,
    operating_point: PointLike | None,
    control_indices: Indices,
    disturbance_indices: Indices,
    is_disturbed: bool = True,
) -> NonlinearPlant | None:
    """The plant with its linearisation, or None if there is no `operating_point`.

    If `is_disturbed` is false, no generator will drive the disturbance inputs, so they are held.
    """
    if operating_point is None:
        if control_indices is not None or disturbance_indices is not None:
            raise MomentError(
                "control_indices and disturbance_indices go with operating_point. For a linear "
                "system, pass them to Plant."
            )
        return None
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise TypeError(
            f"operating_point is for a NonlinearIOSystem, which {type(sys).__name__} is not"
        )
    if None in (sys.nstates, sys.ninputs, sys.noutputs) or not (sys.ninputs and sys.noutputs):
        raise MomentError(
            "sys must say how many states, inputs and outputs it has, and needs at least one input "
            "and one output. Pass states=, inputs= and outputs= to ct.nlsys."
        )
    require_within(
        sys.nstates,
        NONLINEAR_STATES,
        "the number of states of a nonlinear plant",
        "Reduce the model, or design for ct.linearize of it.",
    )
    require_distinct_labels(sys, "sys")
    if isinstance(sys, Plant) and control_indices is None and disturbance_indices is None:
        control_indices, disturbance_indices = sys.control_indices, sys.disturbance_indices
    sys, n, timebase = owned_copy(sys), sys.nstates, as_timebase(sys.dt)
    state, inputs = _read_point(operating_point, sys)
    outputs = _output_at(sys, state, inputs)

    def as_plant(J: Array) -> Plant:
        system = state_space(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:], **naming_of(sys))
        return Plant(
            system, control_indices=control_indices, disturbance_indices=disturbance_indices
        )

    # An input that nothing drives is never moved, so it may be a switch or a gear.
    roles = as_plant(J := np.zeros((n + len(outputs), n + len(inputs))))
    u, d = roles.control_indices, roles.disturbance_indices
    point, moving = (
        np.append(state, inputs),
        [*range(n), *sorted(n + i for i in {*u, *d * is_disturbed})],
    )

    def at_moving(values: Array, t: float = 0.0) -> Array:
        points = np.tile(point, (len(values), 1))
        points[:, moving] = values
        return update_and_output(sys, points, t)

    _require_time_invariant(at_moving, point[moving], timebase.period)
    names = np.array(sys.state_labels + sys.input_labels)
    J[:, moving] = _smooth_jacobian(at_moving, point[moving], names[moving])
    linear = as_plant(J)
    return NonlinearPlant(
        sys,
        timebase,
        linear,
        state,
        inputs,
        outputs,
        to_inputs=np.eye(len(inputs))[:, u + d],
        sign=1.0,
        direct=np.zeros((len(outputs), len(d))),
        control_offset=inputs[u],
        disturbance_offset=np.where(np.isin(d, u), 0.0, inputs[d]),
        output_offset=outputs,
    )


def owned_copy(sys: ct.NonlinearIOSystem) -> ct.NonlinearIOSystem:
    """A deep copy whose linear parts, unlike those of `deepcopy`, do not read the original."""
    if isinstance(sys, ct.StateSpace):
        return PortableStateSpace(sys.A, sys.B, sys.C, sys.D, **naming_of(sys))
    parts = {id(part): owned_copy(part) for part in getattr(sys, "syslist", ())}
    return deepcopy(sys, parts)


def _read_point(point: Any, sys: ct.NonlinearIOSystem) -> tuple[Array, Array]:
    try:
        state, inputs = (point.states, point.inputs) if hasattr(point, "states") else point
    except (TypeError, ValueError):
        raise MomentError(
            "operating_point must be (states, inputs), or a result of ct.find_operating_point"
        ) from None
    if state is None or inputs is None:
        raise MomentError(
            "operating_point is empty, as when ct.find_operating_point has found none. Give that "
            "a better guess."
        )

    def vector(value: Any, name: str, size: int) -> Array:
        array = as_array(value, name := f"the {name} of operating_point")
        return np.full(size, array) if not array.ndim else as_vector(array, name, size).copy()

    return vector(state, "states", sys.nstates), vector(inputs, "inputs", sys.ninputs)


def _output_at(sys: ct.NonlinearIOSystem, state: Array, inputs: Array) -> Array:
    """The outputs at a point. Refuses a system that is undefined there, or returns wrong sizes."""
    try:
        with np.errstate(all="ignore"):
            rate, outputs = (
                f(0.0, state.copy(), inputs.copy()) for f in (sys.dynamics, sys.output)
            )
    except UNDEFINED as error:
        raise MomentError(f"sys cannot be evaluated at operating_point: {error!r}") from error
    as_vector(rate, "what the update function of sys returns at operating_point", len(state))
    return as_vector(outputs, "what the output function of sys returns there", sys.noutputs).copy()


def _require_time_invariant(function: Callable[..., Array], point: Array, period: float) -> None:
    """Refuse a system whose functions give other values at other times."""
    # A coefficient that varies shows only away from the equilibrium.
    points = point + _sizes(point) * np.array([[0], [1e-3], [-0.3]]) * probe(1, len(point))
    times = np.rint(_PROBE_TIMES[_PROBE_TIMES > 1]) * period if period else _PROBE_TIMES
    first = function(points)
    try:
        varies = any(not np.array_equal(function(points, t), first, equal_nan=True) for t in times)
    except LookupError:  # a recorded signal has run out
        varies = True
    if varies:
        raise MomentError(
            "sys depends on time. Make that signal an input, and let the generator drive it."
        )


def _sizes(point: Array) -> Array:
    # A value this small is a zero that the search for the operating point has left.
    return np.where(np.abs(point) > 1e-9, np.abs(point), 1.0)


def _smooth_jacobian(function: Batch, point: Array, names: Array) -> Array:
    J, is_rough = extrapolated_jacobian(function, point, _sizes(point))
    if is_rough.any():
        rough = names[is_rough.any(axis=0)].tolist()
        raise MomentError(
            f"sys is not smooth in {rough} at operating_point: it has a kink or a jump there, as "
            "abs, sign and clip do, or returns NaN right beside it. Round that off, as with tanh, "
            "or choose another operating point. An input that is in neither control_indices nor "
            "disturbance_indices is held, and need not be smooth."
        )
    return J
