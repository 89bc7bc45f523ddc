"""A plant ``x' = f(x, v)``, ``y = h(x, v)`` near an equilibrium. It is only ever evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._plants.dense.plant import Plant
from .._plants.signal_names import ErrorSignals

# What the functions of `math` raise where those of numpy give NaN.
UNDEFINED = ValueError, ArithmeticError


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

    def rate(self, t: float, x: Array, u: Array, d: Array, params: Any = None) -> Array:
        """The change of the state per unit of time, at one point."""
        x, timebase = self.state + x, self.timebase
        following = self._call(self.sys.dynamics, t, x, u, d, params, len(x))
        return (following - x) / timebase.step if timebase.discrete else following

    def measure(self, t: float, x: Array, u: Array, d: Array, params: Any = None) -> Array:
        """The deviations of the outputs, at one point."""
        y = self._call(self.sys.output, t, self.state + x, u, d, params, len(self.outputs))
        return self.sign * (y - self.outputs) + self.direct @ d

    def update(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        """As a `Law` between absolute signals, from the controls and then the disturbances."""
        rate = self.rate(t, *self._deviations(state, inputs), params)
        return self.timebase.steady * state + self.timebase.step * rate

    def output(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        return self.output_offset + self.measure(t, *self._deviations(state, inputs), params)

    def _deviations(self, state: Array, inputs: Array) -> tuple[Array, Array, Array]:
        u, d = np.split(inputs, [len(self.control_offset)])
        return state - self.state, u - self.control_offset, d - self.disturbance_offset

    def evaluate(self, x: Array, u: Array, d: Array) -> Array:
        """The rates beside the outputs, with a row for each point; NaN where there are none."""
        x, inputs = self.state + x, self.inputs + np.hstack([u, d]) @ self.to_inputs.T
        following, y = np.hsplit(
            update_and_output(self.sys, np.hstack([x, inputs])), [len(self.state)]
        )
        rates = (following - self.timebase.steady * x) / self.timebase.step
        return np.hstack([rates, self.sign * (y - self.outputs) + d @ self.direct.T])

    def _call(
        self,
        function: Callable[..., Array],
        t: float,
        x: Array,
        u: Array,
        d: Array,
        params: Any,
        size: int,
    ) -> Array:
        inputs = self.inputs + self.to_inputs @ np.concatenate([u, d])
        try:
            return function(t, x.copy(), inputs, params or None)
        except UNDEFINED:
            return np.full(size, np.nan)


def update_and_output(sys: ct.NonlinearIOSystem, points: Array, t: float = 0.0) -> Array:
    """The update and the output function side by side, for each row of states and inputs."""
    n = sys.nstates
    values = np.full((len(points), n + sys.noutputs), np.nan)
    with np.errstate(all="ignore"):
        # Each function gets its own copy, which it may write to.
        for row, first, second in zip(values, points.copy(), points.copy(), strict=True):
            try:
                row[:n] = sys.dynamics(t, first[:n], first[n:])
                row[n:] = sys.output(t, second[:n], second[n:])
            except UNDEFINED:
                continue
    return values
