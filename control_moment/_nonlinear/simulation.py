"""Simulate the loop around a nonlinear plant, with the generator among its states."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._loops.stepping import Stepper, runaway
from .._plants.closed_loop import Simulation
from .._signals.generator import SignalGenerator
from .loop import NonlinearLoop

# A plant's state has run away at this many times its size.
_ESCAPED = 1e3


class Simulator:
    """`sizes` are those of the loop's states, as deviations from the operating point."""

    def __init__(self, loop: NonlinearLoop, generator: SignalGenerator, sizes: Array) -> None:
        self.loop, self.generator, self.sizes = loop, generator, sizes
        self.offsets = np.pad(loop.plant.state, (0, len(sizes) - len(loop.plant.state)))

    def states(
        self,
        start: Array,
        times: Array,
        rtol: float,
        farthest: float = _ESCAPED,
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
