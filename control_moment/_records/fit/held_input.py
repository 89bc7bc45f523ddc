"""The answer of single poles to an input that is held between its samples.

Such an input is a sum of steps ``Δu_k`` at the times ``t_k``. So every linear system answers it
with a combination of its integrals and of the modes ``Σ Δu_k exp(p (t − t_k))``, exactly, for any
delay and any spacing of the samples.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import get_blas_funcs

from ..._core.arrays import Array

# After so many time constants a mode is below rounding. Beyond them it would underflow, slowly.
_DECAYED = 40.0


class HeldInput:
    """The change of one input from its first value, to be seen at the times `at`."""

    def __init__(self, times: Array, values: Array, at: Array) -> None:
        changes = np.append(0, np.flatnonzero(np.diff(values)) + 1)
        self.times, self.levels, self.at = times[changes], values[changes] - values[0], at
        self.steps = np.diff(self.levels, prepend=0)
        self._holds = holds = np.diff(self.times)
        self._areas = np.append(0, np.cumsum(holds * self.levels[:-1]))
        self._volumes = np.append(0, np.cumsum(holds * (self._areas[:-1] + self._areas[1:]) / 2))
        # An optimiser changes one pole at a time, and leaves the others and the delay as they are.
        self._since = lru_cache(2)(self._since_last_step)
        self.mode = lru_cache(12)(self._mode)

    def integral(self, order: int, delay: float) -> Array:
        """The delayed input, integrated 0, 1 or 2 times."""
        last, elapsed = self._since(delay)
        if order == 0:
            return np.asarray(self.levels[last])
        area, gained = self._areas[last], self.levels[last] * elapsed
        if order == 1:
            return np.asarray(area + gained)
        return np.asarray(self._volumes[last] + (area + gained / 2) * elapsed)

    def _mode(self, pole: complex, delay: float) -> Array:
        # From step to step the mode obeys a recursion, which is a bidiagonal system of equations.
        band = np.zeros((2, len(self.steps)), type(pole), order="F")
        band[1, :-1] = -_decay(pole, self._holds)
        at_steps = get_blas_funcs("tbsv", [band])(1, band, self.steps, lower=1, diag=1)
        last, elapsed = self._since(delay)
        return np.asarray(at_steps[last] * _decay(pole, elapsed))

    def _since_last_step(self, delay: float) -> tuple[Array, Array]:
        times = np.maximum(self.at - delay, self.times[0])
        last = np.searchsorted(self.times, times, side="right") - 1
        return last, times - self.times[last]


def free_motions(poles: list[complex], integrators: int, times: Array) -> list[Array]:
    """Signals that span the motion from any state at the time 0. They are zero before it."""
    elapsed = times.clip(0)
    modes = [_decay(pole, elapsed) for pole in poles]
    motions = [elapsed**power for power in range(integrators)] + [mode.real for mode in modes]
    motions += [mode.imag for mode in modes if np.iscomplexobj(mode)]
    return [motion * (times >= 0) for motion in motions]


def _decay(pole: complex, times: Array) -> Array:
    """``exp(pole times)``, for a stable pole."""
    return np.asarray(np.exp(pole * np.minimum(times, -_DECAYED / pole.real)))
