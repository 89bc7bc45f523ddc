"""A model of the noise in a residual, and the filter that makes that noise white.

Errors that last for many samples are less evidence than as many independent ones. The noise is
autoregressive, after a high-pass filter if its level also wanders like a random walk.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

from ..._core.arrays import Array

_MOST_ORDER = 16
# The poles of the high-pass filters that are tried. The nearer to 1, the slower the wander.
_WANDERS = (0.6, 0.85, 0.95, 0.985)
# No frequency is trusted as if its noise were below this share of the mean. A smooth residual is
# more often an error of the model than noise, and would leave all weight to the fastest wiggles.
_LEAST_DENSITY = 1e-2


@dataclass(frozen=True)
class Noise:
    """White by default.

    Attributes
    ----------
    predictors : ndarray
        Lower triangular. Row `k` whitens sample `k`, and the last row all later samples too.
    wander : float
        The pole of the high-pass filter, or 0 if there is none.
    """

    predictors: Array = field(default_factory=lambda: np.ones((1, 1)))
    wander: float = 0.0

    @classmethod
    def of(cls, residual: Array, floor: float) -> "Noise":
        """The likeliest, as if white noise of the variance `floor` were added to the residual."""
        models = [cls._autoregressive(residual, floor, wander) for wander in (0.0, *_WANDERS)]
        return min(models, key=lambda noise: noise.score(residual, floor))

    @classmethod
    def _autoregressive(cls, residual: Array, floor: float, wander: float) -> "Noise":
        """By the equations of Yule and Walker, whose Cholesky factor holds every order."""
        signal, n = cls(wander=wander).whiten(residual), len(residual)
        lags = np.arange(min(_MOST_ORDER, n // 10) + 1)
        covariances = np.array([signal[lag:] @ signal[: n - lag] for lag in lags]) / n
        covariances[0] += floor + _LEAST_DENSITY * covariances[0]
        factor = np.linalg.cholesky(scipy.linalg.toeplitz(covariances))
        order = int(np.argmin(2 * n * np.log(np.diag(factor)) + np.log(n) * lags))
        inverse = scipy.linalg.lapack.dtrtri(factor[: order + 1, : order + 1], lower=1)[0]
        return cls(inverse / inverse[-1, -1], wander)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.predictors) - 1 + bool(self.wander)

    def whiten(self, signals: Array) -> Array:
        """Filter along the last axis."""
        if self.wander:
            signals = lfilter([1, -1], [1, -self.wander], signals)
        if (start := len(self.predictors)) == 1:
            return signals
        white = lfilter(self.predictors[-1, ::-1], [1, 0], signals)
        white[..., :start] = signals[..., :start] @ self.predictors.T
        return np.asarray(white)

    def whitened_floor(self, floor: float) -> float:
        """The variance that the filter makes of white noise with the variance `floor`."""
        return floor * float(np.sum(self.predictors[-1] ** 2)) * (2 / (1 + (self.wander or 1)))

    def score(self, residual: Array, floor: float) -> float:
        """Schwarz's criterion: −2 log likelihood, plus ``log n`` for each parameter."""
        n = len(residual)
        variance = np.mean(self.whiten(residual) ** 2) + self.whitened_floor(floor)
        start = -2 * np.log(np.diag(self.predictors)).sum()
        return float(n * np.log(variance) + start + np.log(n) * self.size)
