"""The loop around a nonlinear plant, between absolute signals."""

from dataclasses import dataclass

import numpy as np

from ..._errors import MomentError
from ..._linalg.arrays import Array
from ..closed_loop import UNSOLVED
from ..law import Law
from .plant import NonlinearPlant

_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class NonlinearLoop:
    """From the disturbances to the regulated outputs. The plant's states come first.

    Attributes
    ----------
    input_offset, from_outputs, from_disturbances : ndarray
        What the law reads: at the operating point, and per deviation of those signals.
    instant : ndarray or None
        ``inv(I − J D)`` of the linearised loop; None if the law has no feedthrough from outputs.
    """

    plant: NonlinearPlant
    law: Law
    regulated: list[int]
    input_offset: Array
    from_outputs: Array
    from_disturbances: Array
    instant: Array | None

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        plant, n = self.plant, len(self.plant.state)
        x, d = state[:n] - plant.state, inputs - plant.disturbance_offset
        u, y = self.signals(t, state, d)
        following = plant.timebase.steady * state[:n] + plant.timebase.step * plant.rate(t, x, u, d)
        return np.concatenate([following, self.law.update(t, state[n:], self._read(y, d))])

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        y = self.signals(t, state, inputs - self.plant.disturbance_offset)[1]
        return (self.plant.output_offset + y)[self.regulated]

    def signals(self, t: float, state: Array, d: Array) -> tuple[Array, Array]:
        """The deviations of the controls and of all outputs, given those of the disturbances."""
        plant, n = self.plant, len(self.plant.state)
        x, u = state[:n] - plant.state, 0 * plant.control_offset

        def answer(y: Array) -> Array:
            return self.law.output(t, state[n:], self._read(y, d)) - plant.control_offset

        if self.instant is None:
            u = answer(0 * plant.outputs)
            return u, plant.sense(t, x, u, d)
        y = plant.sense(t, x, u, d)
        for _ in range(_MOST_ITERATIONS):
            step = self.instant @ (answer(y) - u)
            u, previous = u + step, y
            y = plant.sense(t, x, u, d)
            if np.array_equal(y, previous) or not np.any(np.abs(step) > 1e-12 * np.abs(u)):
                return u, y
        raise MomentError(UNSOLVED)

    def _read(self, y: Array, d: Array) -> Array:
        return self.input_offset + self.from_outputs @ y + self.from_disturbances @ d
