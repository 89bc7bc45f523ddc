"""The loop around a nonlinear plant, between absolute signals, and its simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._linalg.frequency import Realization
from .._loops.law import Law
from .._loops.stepping import Stepper, runaway
from .._plants.closed_loop import UNSOLVED, Simulation
from .._plants.feedback import absorb_feedthrough
from .._signals.generator import SignalGenerator
from .plant import NonlinearPlant

_MOST_ITERATIONS = 50
# A plant's state has run away at this many times its size.
_RUNAWAY = 1e3


@dataclass(frozen=True)
class NonlinearLoop:
    """From the disturbances to the regulated outputs. The plant's states come first.

    It is a `Law`, whose `params` go to the plant.

    Attributes
    ----------
    input_offset, from_outputs, from_disturbances : ndarray
        The law reads ``input_offset + from_outputs @ y + from_disturbances @ d``, where `y` and `d`
        are deviations from the operating point.
    feedthroughs : (J, D) or None
        The direct terms of the law and of the plant at the operating point, from `y` to `u` and
        from `u` to `y`. None if the law has none, so that there is no algebraic loop.
    """

    plant: NonlinearPlant
    law: Law
    regulated: list[int]
    input_offset: Array
    from_outputs: Array
    from_disturbances: Array
    feedthroughs: tuple[Array, Array] | None

    def update(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        plant, n = self.plant, len(self.plant.state)
        x, d = state[:n] - plant.state, inputs - plant.disturbance_offset
        u, y = self.signals(t, state, d, params)
        rate = plant.rate(t, x, u, d, params)
        following = plant.timebase.steady * state[:n] + plant.timebase.step * rate
        return np.concatenate([following, self.law.update(t, state[n:], self._law_inputs(y, d))])

    def output(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        y = self.signals(t, state, inputs - self.plant.disturbance_offset, params)[1]
        return (self.plant.output_offset + y)[self.regulated]

    def signals(self, t: float, state: Array, d: Array, params: Any = None) -> tuple[Array, Array]:
        """The deviations of the controls and of all outputs, given those of the disturbances."""
        plant, n = self.plant, len(self.plant.state)
        x, u = state[:n] - plant.state, 0 * plant.control_offset

        def controls_for(y: Array) -> Array:
            return self.law.output(t, state[n:], self._law_inputs(y, d)) - plant.control_offset

        if self.feedthroughs is None:
            u = controls_for(0 * plant.outputs)
            return u, plant.measure(t, x, u, d, params)
        y = plant.measure(t, x, u, d, params)
        for _ in range(_MOST_ITERATIONS):
            step = self._newton_gain @ (controls_for(y) - u)
            u, previous = u + step, y
            y = plant.measure(t, x, u, d, params)
            if np.array_equal(y, previous) or not np.any(np.abs(step) > 1e-12 * np.abs(u)):
                return u, y
        raise MomentError(UNSOLVED)

    @cached_property
    def _newton_gain(self) -> Array:
        """``inv(I − J D)``, with which Newton's method solves the algebraic loop."""
        assert self.feedthroughs
        J, D = self.feedthroughs
        return np.eye(len(J)) + absorb_feedthrough(Realization.static(J), D)[3] @ D

    def _law_inputs(self, y: Array, d: Array) -> Array:
        return self.input_offset + self.from_outputs @ y + self.from_disturbances @ d


class Simulator:
    """Simulates the loop with the generator among its states, in deviations from rest.

    `sizes` are the expected peaks of the loop's states. They scale the solver's tolerances, and
    tell when the loop has run away.
    """

    def __init__(self, loop: NonlinearLoop, generator: SignalGenerator, sizes: Array) -> None:
        self.loop, self.generator, self.sizes = loop, generator, sizes
        self.offsets = np.pad(loop.plant.state, (0, len(sizes) - len(loop.plant.state)))

    def states(
        self,
        start: Array,
        times: Array,
        rtol: float,
        farthest: float = _RUNAWAY,
        until: Callable[[float, Array], bool] = lambda t, state: False,
    ) -> Array:
        """The deviations of the loop's states and then ω, with a row for each time.

        The run ends early at the first step after which `until` holds. It raises `AccuracyError`
        once a state of the plant is `farthest` times its size.
        """
        omega, sizes = self.generator.initial_state, np.maximum(self.sizes, np.abs(start))
        atol = rtol * np.append(sizes, np.full(len(omega), np.abs(omega).max() or 1.0))
        bounds = farthest * sizes[: len(self.loop.plant.state)]

        def watch(t: float, state: Array, _: object) -> bool:
            if np.any(np.abs(state[: len(bounds)]) > bounds):
                raise runaway(t)
            return until(t, state)

        stepper = Stepper(self._change, self.loop.plant.timebase, rtol, atol)
        return stepper.states(np.append(start, omega), times, watch)

    def run(self, start: Array, times: Array, rtol: float) -> Simulation:
        """Deviations of all outputs, the controls and the states, at rising times."""
        states, k = self.states(start, times, rtol), len(start)
        signals = [
            self.loop.signals(t, self.offsets + state[:k], self.generator.L @ state[k:])
            for t, state in zip(times, states, strict=True)
        ]
        controls, outputs = (np.transpose(each) for each in zip(*signals, strict=True))
        return Simulation(outputs, controls, states.T[:k])

    def _change(self, t: float, state: Array) -> Array:
        plant, k = self.loop.plant, len(self.offsets)
        d = plant.disturbance_offset + self.generator.L @ state[k:]
        following = self.loop.update(t, self.offsets + state[:k], d)
        return np.concatenate(
            [following - plant.timebase.steady * self.offsets, self.generator.S @ state[k:]]
        )
