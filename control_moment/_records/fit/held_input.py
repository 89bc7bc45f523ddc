"""The answer of single poles to an input that is held between its samples.

Such an input is a sum of steps ``Δu_k`` at the times ``t_k``. So every linear system answers it
with a combination of its integrals and of the modes ``Σ Δu_k exp(p (t − t_k))``, exactly, for any
delay and any spacing of the samples.

The sum for an unstable pole would overflow. It is taken over the steps still to come instead, with
the opposite sign, which is bounded and differs only by a free motion.
"""

import numpy as np
from scipy.linalg.blas import dtbsv, ztbsv

from ..._core.arrays import Array

# After so many time constants a mode is below rounding. Beyond them it would underflow, slowly.
_DECAYED = 40.0


class HeldInput:
    """An input that is 0 before each of the records that begin at `starts`, seen at the times `at`.

    Attributes
    ----------
    times, levels, steps : ndarray
        When it moves, to what, and by how much. Each record opens and closes with an empty step.
    """

    def __init__(self, times: Array, values: Array, starts: Array, at: Array) -> None:
        cuts, records = np.searchsorted(times, starts[1:]), []
        for own, levels in zip(np.split(times, cuts), np.split(values, cuts), strict=True):
            moves = np.flatnonzero(np.diff(levels, prepend=0))
            own = np.concatenate([own[:1], own[moves], own[-1:]])
            levels = np.concatenate([[0], levels[moves], levels[-1:]])
            holds = np.diff(own, append=own[-1])
            areas = np.cumsum(holds * levels) - holds * levels
            gains = holds * (areas + holds * levels / 2)
            steps = np.diff(levels, prepend=0)
            records.append([own, levels, steps, holds, areas, np.cumsum(gains) - gains])
        self.times, self.levels, self.steps, self.holds, self.areas, self.volumes = np.hstack(
            records
        )
        counts = np.array([len(record[0]) for record in records])
        self.closings = np.cumsum(counts) - 1
        record = np.searchsorted(starts[1:], at, side="right")
        self.at, self._first = at, (self.closings - counts + 1)[record]
        self._last = self.closings[record] - 1

    @property
    def moves(self) -> Array:
        """The times of the steps."""
        return np.asarray(self.times[self.steps != 0])

    def last_steps(self, delay: float) -> Array:
        """For each time, the latest step that has come through the delay."""
        last = self.times.searchsorted(self.at - delay, side="right") - 1
        return np.asarray(np.minimum(np.maximum(last, self._first), self._last))

    def delayed(self, delay: float) -> Array:
        return np.asarray(self.levels[self.last_steps(delay)])


class Fractions:
    """The answers of ``s / (s − root)`` for each root, and of ``1, 1/s, …``, to a delayed input.

    Attributes
    ----------
    rows : ndarray
        Of two conjugate roots, the first has the real part of its mode and the second the
        imaginary part of that same mode.
    """

    def __init__(
        self, held: HeldInput, delay: float, roots: list[complex], integrators: int
    ) -> None:
        last = held.last_steps(delay)
        since = held.at - delay - held.times[last]
        elapsed, levels = np.maximum(since, 0), held.levels[last]
        self._modes = [
            _Mode(root, held, last, elapsed)
            if root.real < 0
            else _Mode(root, held, last + 1, np.maximum(held.holds[last] - since, 0))
            for root in roots
            if root.imag >= 0
        ]
        rows = [*real_rows([mode.values for mode in self._modes]), levels]
        if integrators:
            areas, gained = held.areas[last], levels * elapsed
            rows.append(areas + gained)
            if integrators > 1:
                rows.append(held.volumes[last] + (areas + gained / 2) * elapsed)
        self.rows = np.array(rows)

    def by_roots(self) -> list[Array]:
        """The derivative of each mode's row by its root."""
        return real_rows([mode.by_root() for mode in self._modes])


class _Mode:
    """A sum over the steps up to `nearest`, or from there on, which is `distance` away in time."""

    def __init__(self, root: complex, held: HeldInput, nearest: Array, distance: Array) -> None:
        self._is_stable, self._nearest, self._distance = root.real < 0, nearest, distance
        rate = root if self._is_stable else -root
        self._holds, self._kept = held.holds[:-1], decay(rate, held.holds[:-1])
        self._kept[held.closings[:-1]] = 0
        self._at_steps, self._fading = self._accumulated(held.steps), decay(rate, distance)
        sums = self._at_steps[nearest] * self._fading
        self.values = sums if self._is_stable else -sums

    def _accumulated(self, steps: Array) -> Array:
        """From step to step the mode obeys a recursion, a bidiagonal system of equations."""
        band = np.zeros((2, len(steps)), self._kept.dtype, order="F")
        band[1, :-1] = -self._kept
        solve = dtbsv if band.dtype.kind == "f" else ztbsv
        return np.asarray(solve(1, band, steps, lower=1, trans=not self._is_stable, diag=1))

    def by_root(self) -> Array:
        carried = np.zeros_like(self._at_steps)
        if self._is_stable:
            carried[1:] = self._holds * self._kept * self._at_steps[:-1]
        else:
            carried[:-1] = self._holds * self._kept * self._at_steps[1:]
        aged = self._accumulated(carried)[self._nearest]
        return np.asarray((aged + self._distance * self._at_steps[self._nearest]) * self._fading)


def real_rows(signals: list[Array]) -> list[Array]:
    """A complex signal becomes its real part and its imaginary part."""
    rows = []
    for signal in signals:
        rows += [signal] if signal.dtype.kind == "f" else [signal.real, signal.imag]
    return rows


def decay(pole: complex, times: Array) -> Array:
    """``exp(pole times)``, for a stable pole."""
    return np.asarray(np.exp(pole * np.minimum(times, -_DECAYED / pole.real)))
