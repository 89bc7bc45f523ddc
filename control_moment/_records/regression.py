"""Least squares on a long record, from any of its blocks to the end, in one pass."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import EPS, Array, reciprocal, triangular_factor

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
        """Whether a transient of more than `tolerance` is left from block `first` on.

        It is if the residual fades along the record, or if its two halves give different fits.
        """
        x, y = self._x[:, self.starts[first] :], self._y[:, self.starts[first] :]
        samples = y.shape[1]
        if samples < 10 * (len(x) + 3):
            return False
        residual = y - _fit(x, y).coefficients @ x
        early, _, late = (np.mean(part**2, axis=1) for part in np.array_split(residual, 3, axis=1))
        matters = early > tolerance**2 * np.mean(y**2, axis=1)
        if np.any(matters & (early > late * (3 + 200 / samples))):
            return True
        try:
            one, other = map(_fit, np.array_split(x, 2, axis=1), np.array_split(y, 2, axis=1))
        except np.linalg.LinAlgError:  # a decaying mode that is gone by the second half
            return False
        drift = np.abs(one.coefficients - other.coefficients)
        noise = _OUTLYING * np.hypot(one.standard_error, other.standard_error)
        return bool(np.any(drift > np.maximum(noise, tolerance * np.abs(y).max(axis=1)[:, None])))

    def fit(self, first: int) -> Fit:
        """The fit to the samples from block `first` on."""
        fit = _fit(self._x[:, self.starts[first] :], self._y[:, self.starts[first] :])
        return Fit(fit.coefficients * self._scale, fit.standard_error * self._scale, fit.deviation)


def _fit(x: Array, y: Array) -> Fit:
    k, samples = x.shape
    triangle = triangular_factor(np.vstack([x, y]).T)
    inverse = np.linalg.inv(triangle[:k, :k])
    coefficients = (inverse @ triangle[:k, k:]).T
    residual = y - coefficients @ x
    squares = np.sum(residual**2, axis=1)
    deviation = np.sqrt(squares / (samples - k))
    variance = np.outer(deviation**2, np.sum(inverse**2, axis=1))

    # White noise has a lag-one correlation within 3 / √samples; beyond it, batches decide.
    lagged = np.sum(residual[:, 1:] * residual[:, :-1], axis=1)
    correlated = np.abs(lagged) > 3 * squares / np.sqrt(samples)
    if correlated.any():
        batches = zip(*(np.array_split(z, _BATCHES, axis=1) for z in (residual, x)), strict=True)
        pulls = np.array([r @ own.T @ inverse @ inverse.T for r, own in batches])
        variance[correlated] = np.sum(pulls**2, axis=0)[correlated] * _BATCHES / (_BATCHES - 3)
    return Fit(coefficients, np.sqrt(variance), deviation)
