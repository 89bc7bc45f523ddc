"""Simulate the loop around a nonlinear plant, with the generator among its states."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.integrate import LSODA

from ..._errors import AccuracyError
from ..._linalg.arrays import Array
from ..._linalg.flow import sample_numbers
from ..._models.closed_loop import Simulation
from ..._models.generator import SignalGenerator
from ..._models.nonlinear.loop import NonlinearLoop

# A plant's state has run away at this many times its size.
_ESCAPED = 1e3

Step = tuple[float, Array, LSODA | None]


class Simulator:
    """`sizes` are those of the loop's states, as deviations from the operating point."""

    def __init__(self, loop: NonlinearLoop, generator: SignalGenerator, sizes: Array) -> None:
        self.loop, self.generator, self.sizes = loop, generator, sizes
        self.offsets = np.pad(loop.plant.state, (0, len(sizes) - len(loop.plant.state)))

    def steps(
        self, start: Array, end: float, rtol: float, farthest: float = _ESCAPED
    ) -> Iterator[Step]:
        """After each step: the time, the deviations of the states and then ω, and the solver."""
        timebase, n = self.loop.plant.timebase, len(self.loop.plant.state)
        omega, sizes = self.generator.initial_state, np.maximum(self.sizes, np.abs(start))
        state, t = np.append(start, omega), 0.0
        atol = rtol * np.append(sizes, np.full(len(omega), np.abs(omega).max() or 1.0))
        solver = (
            None if timebase.discrete else LSODA(self._change, t, state, end, rtol=rtol, atol=atol)
        )
        while t < end - timebase.period / 2:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "lsoda")  # its failure is reported below
                if solver:
                    solver.step()
                    t, state = solver.t, solver.y
                else:
                    t, state = t + timebase.period, self._change(t, state)
            has_failed = (solver and solver.status == "failed") or not np.isfinite(state).all()
            if has_failed or np.any(np.abs(state[:n]) > farthest * sizes[:n]):
                raise AccuracyError(
                    f"the loop runs away from this start: at the time {t:.4g} the plant has left "
                    "its range, or returns NaN. Start nearer the steady motion, or with smaller "
                    "signals."
                )
            yield t, state, solver

    def run(self, start: Array, times: Array, rtol: float) -> Simulation:
        """Deviations of all outputs, the controls and the states, at rising times."""
        timebase, k = self.loop.plant.timebase, len(start)
        if timebase.discrete:
            times = (sample_numbers(times, timebase) - 0.25).clip(0) * timebase.period
        states = [np.append(start, self.generator.initial_state)] * int(np.sum(times == 0))
        for t, state, solver in self.steps(start, times[-1], rtol) if times[-1] else ():
            if len(passed := times[len(states) : np.searchsorted(times, t, side="right")]):
                states += list(solver.dense_output()(passed).T) if solver else [state] * len(passed)
        signals = [
            self.loop.signals(t, self.offsets + state[:k], self.generator.L @ state[k:])
            for t, state in zip(times, states, strict=True)
        ]
        controls, outputs = (np.transpose(each) for each in zip(*signals, strict=True))
        return Simulation(outputs, controls, np.transpose(states)[:k])

    def _change(self, t: float, state: Array) -> Array:
        plant, k = self.loop.plant, len(self.offsets)
        d = plant.disturbance_offset + self.generator.L @ state[k:]
        following = self.loop.update(t, self.offsets + state[:k], d)
        return np.concatenate(
            [following - plant.timebase.steady * self.offsets, self.generator.S @ state[k:]]
        )
