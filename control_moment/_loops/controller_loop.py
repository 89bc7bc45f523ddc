"""Simulate a linear plant under any python-control controller, such as one with limits.

A linear loop without dead time is solved exactly, and any other is stepped through time. No step
is longer than a delay, so the controls that arrive during it are already known.
"""

from bisect import bisect_left
from collections.abc import Callable

import control as ct
import numpy as np

from .._controller.limited_law import LimitedLaw
from .._core.arrays import Array, largest
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._linalg.flow import flow
from .._plants.closed_loop import UNSOLVED
from .._plants.delay_system import DelaySystem
from .._plants.signal_names import Signals
from .._signals.generator import SignalGenerator
from .law import LawSystem
from .stepping import Interpolant, Stepper

# The error allowed in a step: relative to each state, and to the largest state at the start.
_RTOL, _ATOL = 1e-8, 1e-12
_MOST_DELAYS, _MOST_ITERATIONS = 20_000, 200
# Within each step, a delayed signal is the cubic through its values at these fractions of it.
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_TO_CUBIC = np.linalg.inv(np.vander(_NODES))


class ControllerLoop:
    """The controller reads ``from_generator @ ω + from_outputs @ y``.

    The loop's state is the plant's, the generator's and then the controller's.
    """

    def __init__(
        self,
        plant: DelaySystem,
        signals: Signals,
        controller: ct.NonlinearIOSystem,
        generator: SignalGenerator,
        from_generator: Array,
        from_outputs: Array,
    ) -> None:
        self.controller, self.generator, self._law = controller, generator, _as_function(controller)
        (A, B, C, D), late = plant.core.matrices, plant.delays > 0
        self._delays = plant.delays[late]
        # Every signal outside the controller is a matrix times (x, ω, what the delays deliver, u).
        sizes = np.cumsum([len(A), generator.nstates, late.sum(), controller.noutputs])
        x, omega, arriving, u = np.split(np.eye(sizes[-1]), sizes[:-1])
        sent = plant.fan_out[:, signals.controls] @ u
        sent += plant.fan_out[:, signals.disturbances] @ generator.L @ omega
        channels = sent.copy()
        channels[late] = arriving
        self._sent, self._outputs, self._controls = sent[late], C @ x + D @ channels, u
        self._dynamics = np.vstack([A @ x + B @ channels, generator.S @ omega])
        self._reads = from_generator @ omega + from_outputs @ self._outputs
        self._is_algebraic = (self._reads @ u.T).any()

    def simulate(self, times: Array, plant_state: Array) -> tuple[Array, Array]:
        """All outputs and the controls, with a column for each time."""
        timebase, delays = TimeBase(self.generator.dt), self._delays
        past, shortest = _DelayLines(delays), delays.min(initial=np.inf)
        if times[-1] > _MOST_DELAYS * shortest:
            raise MomentError(
                f"timepts spans more than {_MOST_DELAYS:,} delays; simulate a shorter time"
            )

        def change(t: float, state: Array) -> Array:
            known, own = self._solve(t, state, past)
            return np.concatenate([self._dynamics @ known, own])

        def signals(times: Array, states: Array) -> Array:
            return np.array([self._solve(*at, past)[0] for at in zip(times, states, strict=True)]).T

        def remember(t: float, _: Array, interpolant: Callable[[], Interpolant]) -> None:
            if delays.size:
                nodes = past.end + (t - past.end) * _NODES
                past.extend(t, self._sent @ signals(nodes, interpolant()(nodes).T))

        start = np.concatenate(
            [plant_state, self.generator.initial_state, np.zeros(self.controller.nstates)]
        )
        if isinstance(self.controller, ct.StateSpace) and not delays.size:
            joint = np.transpose([change(0.0, unit) for unit in np.eye(len(start))])
            states = flow(joint, start, times, timebase).T
        else:
            atol = _ATOL * (largest(start) or 1.0)
            stepper = Stepper(change, timebase, _RTOL, atol, shortest, delays.tolist())
            states = stepper.states(start, times, remember)
        known = signals(times, states)
        return self._outputs @ known, self._controls @ known

    def _solve(self, t: float, state: Array, past: "_DelayLines") -> tuple[Array, Array]:
        """``(x, ω, what the delays deliver, u)``, and the change of the controller's state."""
        n, m = len(self._dynamics), len(self._controls)
        known = np.concatenate([state[:n], past.arriving(t), np.zeros(m)])
        for _ in range(_MOST_ITERATIONS):
            change, u = self._law(t, state[n:], self._reads @ known)
            is_solved = not self._is_algebraic or np.allclose(u, known[-m:], rtol=1e-12, atol=0)
            known[-m:] = u
            if is_solved:
                return known, change
        raise MomentError(UNSOLVED)


class _DelayLines:
    """What has entered each delay up to the time `end`. Nothing did before the time 0."""

    def __init__(self, delays: Array) -> None:
        self._delays, self._edges = delays.tolist(), [0.0]
        self._cubics: list[list[list[float]]] = []

    @property
    def end(self) -> float:
        return self._edges[-1]

    def extend(self, end: float, values: Array) -> None:
        """Add one step. `values` has a row for each delay, and a column for each node."""
        if end > self.end:
            self._edges.append(end)
            self._cubics.append((values @ _TO_CUBIC.T).tolist())

    def arriving(self, t: float) -> list[float]:
        """What leaves each delay at this time. At a jump, it is the value before it."""
        values, edges = [0.0] * len(self._delays), self._edges
        for line, delay in enumerate(self._delays):
            then = min(t - delay, edges[-1])
            if then > 0:
                step = bisect_left(edges, then) - 1
                share = (then - edges[step]) / (edges[step + 1] - edges[step])
                a, b, c, d = self._cubics[step][line]
                values[line] = ((a * share + b) * share + c) * share + d
        return values


def _as_function(
    controller: ct.NonlinearIOSystem,
) -> Callable[[float, Array, Array], tuple[Array, Array]]:
    """From the time, the state and the inputs to the change of the state and the controls."""
    if isinstance(controller, LawSystem) and isinstance(law := controller._law, LimitedLaw):
        return lambda _, state, inputs: law.step(state, inputs)
    if isinstance(controller, ct.StateSpace):
        A, B, C, D = controller.A, controller.B, controller.C, controller.D
        return lambda _, state, inputs: (A @ state + B @ inputs, C @ state + D @ inputs)
    return lambda *at: (controller.dynamics(*at), controller.output(*at))
