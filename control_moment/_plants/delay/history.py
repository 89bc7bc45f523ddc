"""The past of a loop's signals, which its delays read: a Chebyshev series on each time step."""

import numpy as np
from numpy.polynomial import chebyshev

from ..._core.arrays import Array

# Evenly spaced nodes share one exponential, and at this degree they are still well conditioned.
DEGREE = 8
NODES = np.linspace(0, 1, DEGREE + 1)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, DEGREE))


class History:
    """Signals that are zero before the time 0, and a polynomial on each step after it."""

    def __init__(self, signals: int) -> None:
        self._edges, self._series = np.array([-1.0, 0.0]), np.zeros((2, signals, DEGREE + 1))
        self._steps = 1

    @property
    def edges(self) -> Array:
        return self._edges[: self._steps + 1]

    @property
    def end(self) -> float:
        return float(self._edges[self._steps])

    def append(self, end: float, values: Array, to_series: Array = TO_SERIES) -> None:
        """Add a step. ``to_series @ values`` are its Chebyshev coefficients, from the lowest."""
        if self._steps + 1 == len(self._edges):
            self._edges, self._series = (
                np.concatenate([x, x]) for x in (self._edges, self._series)
            )
        self._series[self._steps] = 0
        self._series[self._steps, :, : len(to_series)] = (to_series @ values).T
        self._steps += 1
        self._edges[self._steps] = end

    def __call__(self, times: Array, side: Array | float = 0.0) -> Array:
        """The signals along a last axis. At a jump, the sign of the small `side` chooses."""
        edges = self.edges
        index = (np.searchsorted(edges, times + side, "right") - 1).clip(0, self._steps - 1)
        share = (times - edges[index]) / (edges[index + 1] - edges[index])
        return (self._series[index] @ chebyshev_at(share)[..., None])[..., 0]

    def just_before(self, times: Array, signals: Array) -> list[float]:
        """One signal at each time, and at a jump its earlier value. It is quick for a few."""
        values = []
        for t, signal in zip(times.tolist(), signals.tolist(), strict=True):
            index = min(max(int(self.edges.searchsorted(t)) - 1, 0), self._steps - 1)
            start, end = self._edges[index : index + 2].tolist()
            x, b1, b2 = min(2 * (t - start) / (end - start) - 1, 1.0), 0.0, 0.0
            for coefficient in self._series[index, signal, ::-1].tolist():  # Clenshaw's recurrence
                b1, b2 = coefficient + 2 * x * b1 - b2, b1
            values.append(b1 - x * b2)
        return values


def chebyshev_at(shares: Array) -> Array:
    """The Chebyshev polynomials of a step at these fractions of it, along a last axis."""
    return np.cos(np.arccos((2 * shares - 1).clip(-1, 1))[..., None] * np.arange(DEGREE + 1))
