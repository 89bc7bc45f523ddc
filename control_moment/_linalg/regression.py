"""Least squares on a long record, from any of its blocks to the end, in one pass."""

from dataclasses import dataclass

import numpy as np

from .arrays import EPS, Array, reciprocal, triangular_factor

_BLOCKS = 64
# A block stands out at this many standard deviations, which noise reaches once in 10⁴ records.
_OUTLYING = 6.0
# Batches for the standard errors under correlated noise: long, yet enough to average.
_BATCHES = 24


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    standard_error: Array
    deviation: Array


class BlockRegression:
    """``outputs ≈ coefficients @ regressors``, with one column for each sample."""

    def __init__(self, regressors: Array, outputs: Array) -> None:
        self._scale = reciprocal(np.abs(regressors).max(axis=1))
        self._x, self._y = regressors * self._scale[:, None], outputs
        samples = outputs.shape[1]
        count = int(np.clip(samples // 4, 1, _BLOCKS))
        edges = [samples * k // count for k in range(count + 1)]
        self.starts, self._lengths = edges[:-1], np.diff(edges)

        # The triangular factor of each tail of the record, built from the end.
        triangle: Array = np.zeros((len(regressors) + len(outputs),) * 2)
        self._triangles: list[Array] = []
        for start, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
            block = np.vstack([self._x[:, start:end], outputs[:, start:end]]).T
            triangle = triangular_factor(np.vstack([triangle, block]))
            self._triangles.insert(0, triangle)

    def last_outlying_block(self, before: int) -> int:
        """One past the last block, short of `before`, that fits clearly worse than the end does."""
        k = len(self._x)
        squares = np.array([(R[k:, k:] ** 2).sum(axis=0) for R in self._triangles])
        added = -np.diff(squares, axis=0, append=0 * squares[:1]) / self._lengths[:, None]
        late = added[len(added) // 2 :]
        level = np.median(late, axis=0)
        # The scatter of white noise, or that which is observed if the noise is correlated.
        observed = 1.5 * np.median(np.abs(late - level), axis=0)
        scatter = np.maximum(level * np.sqrt(2 / self._lengths.min()), observed)
        rounding = (1e3 * EPS * np.abs(self._y).max(axis=1)) ** 2
        # Mean squares are skewed, and their cube roots are nearly normal (Wilson and Hilferty).
        bound = level * (1 + _OUTLYING / 3 * scatter * reciprocal(level)) ** 3 + rounding
        outlying = np.flatnonzero((added[:before] > bound).any(axis=1))
        return int(outlying[-1]) + 1 if outlying.size else 0

    def is_unsettled(self, first: int, tolerance: float) -> bool:
        """Whether the residual from block `first` on is a transient of more than `tolerance`.

        It is if it fades along the record, or if it is mostly a slow drift.
        """
        x, y, residual = self._residual(first)
        samples, k = y.shape[1], len(x)
        if samples < 10 * (k + 3):
            return False
        power = np.mean(residual**2, axis=1)
        matters = power > tolerance**2 * np.mean(y**2, axis=1)
        early, late = (
            np.mean(part**2, axis=1) for part in np.array_split(residual, 3, axis=1)[::2]
        )
        time = np.linspace(-1, 1, samples)
        slow = np.vstack([x, time, time**2, time**3, np.ones(samples)])
        drift = triangular_factor(np.vstack([slow, residual]).T)
        explained = 1 - (drift[k + 4 :, k + 4 :] ** 2).sum(axis=0) * reciprocal(samples * power)
        fading = early > late * (3 + 200 / samples)
        return bool((matters & (fading | (explained > 0.7))).any())

    def fit(self, first: int) -> Fit:
        """The fit to the samples from block `first` on."""
        x, _, residual = self._residual(first)
        k, samples = x.shape
        inverse = np.linalg.inv(self._triangles[first][:k, :k])
        squares = np.sum(residual**2, axis=1)
        deviation = np.sqrt(squares / (samples - k))
        variance = np.outer(deviation**2, np.sum(inverse**2, axis=1))

        # White noise has a lag-one correlation within 3 / √samples; beyond it, batches decide.
        lagged = np.sum(residual[:, 1:] * residual[:, :-1], axis=1)
        correlated = np.abs(lagged) > 3 * squares / np.sqrt(samples)
        if correlated.any():
            batches = zip(
                *(np.array_split(z, _BATCHES, axis=1) for z in (residual, x)), strict=True
            )
            pulls = np.array([r @ own.T @ inverse @ inverse.T for r, own in batches])
            batched = np.sum(pulls**2, axis=0) * _BATCHES / (_BATCHES - 3)
            variance[correlated] = batched[correlated]
        return Fit(
            self._coefficients(first) * self._scale, np.sqrt(variance) * self._scale, deviation
        )

    def _coefficients(self, first: int) -> Array:
        R, k = self._triangles[first], len(self._x)
        return np.linalg.solve(R[:k, :k], R[:k, k:]).T

    def _residual(self, first: int) -> tuple[Array, Array, Array]:
        x, y = self._x[:, self.starts[first] :], self._y[:, self.starts[first] :]
        return x, y, y - self._coefficients(first) @ x
