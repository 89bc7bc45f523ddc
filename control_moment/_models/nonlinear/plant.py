"""A plant ``x' = f(x, v)``, ``y = h(x, v)`` near an equilibrium. It is only ever evaluated."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._errors import MomentError
from ..._linalg.arrays import Array
from ..._linalg.nonlinear.differences import careful_jacobian
from ..._linalg.timebase import TimeBase
from ..arguments import Indices, as_array, as_timebase, as_vector
from ..dense.plant import Plant
from ..dense.state_space import state_space
from ..limits import NONLINEAR_STATES, require_within
from ..signals import ErrorSignals, require_distinct_labels

PointLike: TypeAlias = ct.OperatingPoint | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True)
class NonlinearPlant:
    """The user's system, from deviations of the controls and the disturbances to deviations.

    Attributes
    ----------
    state, inputs, outputs : ndarray
        The operating point, in the signals of `sys`.
    to_inputs : ndarray
        From the controls and then the disturbances to the inputs of `sys`.
    sign, direct
        The plant's outputs are `sign` times those of `sys`, plus `direct` times the disturbances.
    control_offset, disturbance_offset, output_offset : ndarray
        The absolute values of the plant's own signals at the operating point.
    """

    sys: ct.NonlinearIOSystem
    timebase: TimeBase
    linearisation: Plant
    state: Array
    inputs: Array
    outputs: Array
    to_inputs: Array
    sign: float
    direct: Array
    control_offset: Array
    disturbance_offset: Array
    output_offset: Array

    def error_plant(self, error: ErrorSignals) -> "NonlinearPlant":
        """The plant to ``e = r − y``. At the operating point, each `r` equals its output."""
        references, kept = error.from_references, len(error.columns) - len(self.control_offset)
        return replace(
            self,
            to_inputs=error.inputs(np.eye(len(self.inputs))),
            sign=-1.0,
            direct=np.pad(references, [(0, 0), (kept, 0)]),
            disturbance_offset=np.append(self.disturbance_offset[:kept], self.outputs @ references),
            output_offset=0 * self.outputs,
        )

    def rate(self, x: Array, u: Array, d: Array) -> Array:
        """The change of the state per unit of time, at one point."""
        x, timebase = self.state + x, self.timebase
        following = self._call(self.sys.dynamics, x, u, d, len(x))
        return (following - x) / timebase.step if timebase.discrete else following

    def sense(self, x: Array, u: Array, d: Array) -> Array:
        """The outputs, at one point."""
        y = self._call(self.sys.output, self.state + x, u, d, len(self.outputs))
        return self.sign * (y - self.outputs) + self.direct @ d

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """As a `Law` between absolute signals, from the controls and then the disturbances."""
        rate = self.rate(*self._deviations(state, inputs))
        return self.timebase.steady * state + self.timebase.step * rate

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        return self.output_offset + self.sense(*self._deviations(state, inputs))

    def _deviations(self, state: Array, inputs: Array) -> tuple[Array, Array, Array]:
        u, d = np.split(inputs, [len(self.control_offset)])
        return state - self.state, u - self.control_offset, d - self.disturbance_offset

    def evaluate(self, x: Array, u: Array, d: Array) -> Array:
        """The rates beside the outputs, with a row for each point; NaN where there are none."""
        x, inputs = self.state + x, self.inputs + np.hstack([u, d]) @ self.to_inputs.T
        following, y = np.hsplit(_both(self.sys, np.hstack([x, inputs])), [len(self.state)])
        rates = (following - self.timebase.steady * x) / self.timebase.step
        return np.hstack([rates, self.sign * (y - self.outputs) + d @ self.direct.T])

    def _call(
        self, function: Callable[..., Array], x: Array, u: Array, d: Array, size: int
    ) -> Array:
        inputs = self.inputs + self.to_inputs @ np.concatenate([u, d])
        try:
            return function(0.0, x.copy(), inputs)
        except _UNDEFINED:
            return np.full(size, np.nan)


# What the functions of `math` raise where those of numpy give NaN.
_UNDEFINED = ValueError, ArithmeticError


def read_nonlinear(
    sys: Any,
    operating_point: PointLike | None,
    control_indices: Indices,
    disturbance_indices: Indices,
) -> NonlinearPlant | None:
    """The plant, if the arguments ask for a nonlinear one."""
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
    sys, n = deepcopy(sys), sys.nstates
    state, inputs = _read_point(operating_point, sys)
    outputs = _output_at(sys, state, inputs)
    naming = {"inputs": sys.input_labels, "outputs": sys.output_labels, "states": sys.state_labels}
    J, timebase = _jacobian(sys, np.append(state, inputs)), as_timebase(sys.dt)
    system = state_space(
        J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:], dt=timebase.dt, name=sys.name, **naming
    )
    linear = Plant(system, control_indices=control_indices, disturbance_indices=disturbance_indices)
    u, d = linear.control_indices, linear.disturbance_indices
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
    """Also refuse a system that is undefined there, has other sizes, or depends on time."""
    try:
        with np.errstate(all="ignore"):
            (rate, outputs), later = (
                [f(t, state.copy(), inputs.copy()) for f in (sys.dynamics, sys.output)]
                for t in (0.0, 1237 * (as_timebase(sys.dt).period or 1.1e-3))
            )
    except _UNDEFINED as error:
        raise MomentError(f"sys cannot be evaluated at operating_point: {error!r}") from error
    rate = as_vector(rate, "what the update function of sys returns at operating_point", len(state))
    outputs = as_vector(outputs, "what the output function of sys returns there", sys.noutputs)
    if not np.array_equal(np.append(rate, outputs), np.concatenate(later)):
        raise MomentError(
            "sys depends on time. Make that signal an input, and let the generator drive it."
        )
    return outputs.copy()


def _both(sys: ct.NonlinearIOSystem, points: Array) -> Array:
    """The update and the output function, at rows of states and inputs."""
    n = sys.nstates
    values = np.full((len(points), n + sys.noutputs), np.nan)
    with np.errstate(all="ignore"):
        # Each function gets its own copy, which it may write to.
        for row, first, second in zip(values, points.copy(), points.copy(), strict=True):
            try:
                row[:n] = sys.dynamics(0.0, first[:n], first[n:])
                row[n:] = sys.output(0.0, second[:n], second[n:])
            except _UNDEFINED:
                continue
    return values


def _jacobian(sys: ct.NonlinearIOSystem, point: Array) -> Array:
    # A value this small is a zero that the search for the operating point has left.
    sizes = np.where(np.abs(point) > 1e-9, np.abs(point), 1.0)
    J, is_rough = careful_jacobian(lambda points: _both(sys, points), point, sizes)
    if is_rough.any():
        names = np.array(sys.state_labels + sys.input_labels)[is_rough.any(axis=0)].tolist()
        raise MomentError(
            f"sys is not smooth in {names} at operating_point: it has a kink or a jump there, as "
            "abs, sign and clip do, or returns NaN right beside it. Round that off, as with tanh, "
            "or choose another operating point."
        )
    return J
