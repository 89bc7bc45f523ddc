"""Simulate a linear plant under any python-control controller, such as one with limits.

Continuous loops that are not linear go to LSODA. With dead time that is done one delay at a time,
so that the delayed controls are already known (the method of steps).
"""

from collections.abc import Iterator
from itertools import pairwise

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

from .._errors import AccuracyError, MomentError
from .._linalg.arrays import Array, largest
from .._linalg.delay.system import DelaySystem
from .._linalg.flow import flow, sample_numbers
from .._linalg.timebase import TimeBase
from .._models.closed_loop import UNSOLVED
from .._models.generator import SignalGenerator
from .._models.signals import Signals

_RTOL = 1e-7
# Samples of the controls that are kept of each delay, besides the solver's own steps.
_PER_DELAY, _MOST_DELAYS = 48, 20_000
_MOST_ITERATIONS = 200


class ControllerLoop:
    """The controller reads ``from_generator @ ω + from_outputs @ y``."""

    def __init__(
        self,
        plant: DelaySystem,
        signals: Signals,
        controller: ct.NonlinearIOSystem,
        generator: SignalGenerator,
        from_generator: Array,
        from_outputs: Array,
    ) -> None:
        self.plant, self.controller, self.generator = plant, controller, generator
        self._from_generator, self._from_outputs = from_generator, from_outputs
        # The controls and the disturbances each reach the plant's channels through these.
        self._controls, self._disturbances = (
            plant.fan_out[:, each] for each in (signals.controls, signals.disturbances)
        )
        self._at_once, self._delayed = plant.delays == 0, np.flatnonzero(plant.delays)
        self._is_algebraic = (
            from_outputs @ plant.core.D @ (self._controls * self._at_once[:, None])
        ).any()
        self._past = np.zeros((1 + len(plant.delays), 1))  # times, and below them the channels

    def simulate(self, times: Array, plant_state: Array) -> tuple[Array, Array]:
        """All outputs and the controls, with a column for each time."""
        start = np.concatenate(
            [plant_state, np.zeros(self.controller.nstates), self.generator.initial_state]
        )
        run = self._iterate if self.generator.dt else self._integrate
        if isinstance(self.controller, ct.StateSpace) and not self._delayed.size:
            run = self._flow
        outputs, controls = zip(*(signals[1:3] for signals in run(times, start)), strict=True)
        return np.transpose(outputs), np.transpose(controls)

    def _flow(self, times: Array, state: Array) -> Iterator[tuple[Array, ...]]:
        """A linear loop is solved exactly. Its fast resonances would take LSODA minutes."""
        joint = np.transpose([self._signals(0.0, unit)[0] for unit in np.eye(len(state))])
        states = flow(joint, state, times, TimeBase(self.generator.dt))
        return map(self._signals, times, states.T)

    def _iterate(self, times: Array, state: Array) -> Iterator[tuple[Array, ...]]:
        timebase, done = TimeBase(self.generator.dt), 0
        signals = self._signals(0.0, state)
        for sample in sample_numbers(times, timebase):
            while done < sample:
                done += 1
                signals = self._signals(done * timebase.period, signals[0])
            yield signals

    def _integrate(self, times: Array, state: Array) -> Iterator[tuple[Array, ...]]:
        end, delays = times[-1], self.plant.delays[self._delayed]
        stride = delays.min(initial=end) or 1.0
        if end > _MOST_DELAYS * stride:
            raise MomentError(
                f"timepts spans more than {_MOST_DELAYS:,} delays; simulate a shorter time"
            )
        size = largest(state) or 1.0
        edges = np.append(np.arange(0, end - 1e-9 * stride, stride), end or stride)
        for start, stop in pairwise(edges):
            solved = solve_ivp(
                lambda t, x: self._signals(t, x)[0],
                (start, stop),
                state,
                "LSODA",
                dense_output=True,
                rtol=_RTOL,
                atol=1e-5 * _RTOL * size,
            )
            if not solved.success:
                raise AccuracyError(
                    f"the simulation stopped at {solved.t[-1]:.4g}: {solved.message} The loop "
                    "may have left its region of recovery."
                )
            wanted = times[(times >= start) & ((times < stop) | (stop == edges[-1]))]
            yield from (self._signals(t, solved.sol(t)) for t in wanted)
            if delays.size:
                kept = np.union1d(solved.t, np.linspace(start, stop, _PER_DELAY))
                channels = [np.append(t, self._signals(t, solved.sol(t))[3]) for t in kept]
                recent = self._past[:, self._past[0] >= start - delays.max() - stride]
                self._past = np.hstack([recent, np.transpose(channels)])
            state = solved.y[:, -1]

    def _signals(self, t: float, state: Array) -> tuple[Array, ...]:
        """The change of the state, all outputs, the controls, and what enters each channel."""
        (A, B, C, D), generator = self.plant.core.matrices, self.generator
        x = state[: len(A)]
        own = state[len(A) : -generator.nstates]
        omega = state[-generator.nstates :]
        arriving = np.zeros(len(self._at_once))
        for channel in self._delayed:
            if (then := t - self.plant.delays[channel]) > 0:
                arriving[channel] = np.interp(then, self._past[0], self._past[1 + channel])
        disturbed = self._disturbances @ (generator.L @ omega)
        u = np.zeros(self.controller.noutputs)
        for _ in range(_MOST_ITERATIONS):
            y = C @ x + D @ (arriving + self._at_once * (disturbed + self._controls @ u))
            inputs = self._from_generator @ omega + self._from_outputs @ y
            u, previous = self.controller.output(t, own, inputs), u
            if not self._is_algebraic or np.allclose(u, previous, rtol=1e-12, atol=0):
                break
        else:
            raise MomentError(UNSOLVED)
        entering = disturbed + self._controls @ u
        w = arriving + self._at_once * entering
        change = [A @ x + B @ w, self.controller.dynamics(t, own, inputs), generator.S @ omega]
        return np.concatenate(change), C @ x + D @ w, u, entering
