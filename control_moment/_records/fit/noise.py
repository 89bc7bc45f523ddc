"""A model of the noise in a residual, and the filter that makes that noise white.

Errors that last for many samples are less evidence than as many independent ones. The noise is
autoregressive, after a high-pass filter if its level also wanders like a random walk.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg.lapack import dtrtri
from scipy.signal import lfilter, sosfilt

from ..._core.arrays import Array
from ..._core.tolerances import MODEL_ROUNDING

_MOST_ORDER, _MOST_SAMPLES = 16, 50_000
# The poles of the high-pass filters that are tried. The nearer to 1, the slower the wander.
_WANDERS = (0.6, 0.85, 0.95, 0.985)
# A peak is sharp if its damping is less.
_SHARP = 0.1
# The weights that the raw error is given beside the whitened one, in turn.
RAW_WEIGHTS = (1.0, 3.0, 10.0, 100.0)


@dataclass(frozen=True, eq=False)
class Noise:
    """White by default.

    Attributes
    ----------
    predictors : ndarray
        Lower triangular. Row `k` whitens sample `k`, and the last row all later samples too.
    wander : float
        The pole of the high-pass filter, or 0 if there is none.
    raw_weight, raw_filter : float, and second-order sections or None
        If the weight is not 0, the signal follows the whitened one: times it, and so filtered.
    slack : ndarray or None
        How the whitened errors would change with the filter. In a closed loop, a change of the
        plant can pass for such a change, and is no evidence as far as it does.
    """

    predictors: Array = field(default_factory=lambda: np.ones((1, 1)))
    wander: float = 0.0
    raw_weight: float = 0.0
    raw_filter: Array | None = None
    slack: Array | None = None

    @classmethod
    def of(cls, residual: Array, floor: float, most_order: int = _MOST_ORDER) -> "Noise":
        """The likeliest, as if white noise of the variance `floor` were added to the residual.

        The Cholesky factor of the covariances holds the predictors of every order.
        """
        residual, wanders = residual[:_MOST_SAMPLES], (0.0, *_WANDERS)
        n, size = len(residual), min(most_order, len(residual) // 10) + 1
        covariances = np.empty((len(wanders), size, size))
        for covariance, wander in zip(covariances, wanders, strict=True):
            signal = lfilter([1, -1], [1, -wander], residual) if wander else residual
            lagged = np.ascontiguousarray(sliding_window_view(signal, n - size + 1))
            products = lagged @ lagged.T
            covariance[:] = (products + products[::-1, ::-1]) / (2 * lagged.shape[1])
        least = floor + MODEL_ROUNDING * covariances[:, :1, :1]
        factors = np.linalg.cholesky(covariances + least * np.eye(size))
        sizes = np.arange(size) + np.sign(wanders)[:, None]
        scores = 2 * n * np.log(np.diagonal(factors, axis1=1, axis2=2)) + np.log(n) * sizes
        best, order = np.unravel_index(scores.argmin(), scores.shape)
        inverse = dtrtri(factors[best, : order + 1, : order + 1], lower=1)[0]
        return cls(inverse / inverse[-1, -1], wanders[best])

    def with_slack(self, residual: Array) -> "Noise":
        """For a closed loop, with the residual from which this noise was estimated."""
        signal = lfilter([1, -1], [1, -self.wander], residual) if self.wander else residual
        rows = [np.pad(signal[:-lag], (lag, 0)) for lag in range(1, len(self.predictors))]
        if self.wander:
            rows.append(lfilter([0, 1], [1, -self.wander], self.whiten(residual)))
        return Noise(self.predictors, self.wander, slack=np.array(rows) if rows else None)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.predictors) - (0 if self.wander else 1)

    @property
    def resonances(self) -> list[complex]:
        """The sharpest peak of the spectrum, if there is one, as a pole in radians per sample."""
        roots = np.roots(self.predictors[-1, ::-1]).astype(complex)
        poles = np.log(roots[roots.imag > 0])
        return sorted(poles[np.abs(poles.real) < _SHARP * poles.imag], key=lambda p: abs(p.real))[
            :1
        ]

    @cached_property
    def _filter(self) -> tuple[Array, list[float], Array]:
        """Its numerator and denominator, and the matrix that takes its place at the start."""
        top, start = self.predictors[-1, ::-1], self.predictors.T
        if self.wander:
            top = np.convolve(top, [1, -1])
            start = lfilter([1, -1], [1, -self.wander], np.eye(len(start))) @ start
        return top, [1.0, -self.wander], start

    def whiten(self, signals: Array) -> Array:
        """Filter along the last axis."""
        white = signals
        if self.size:
            top, bottom, start = self._filter
            white = lfilter(top, bottom, signals)
            white[..., : len(start)] = signals[..., : len(start)] @ start
        if self.raw_weight:
            return np.concatenate([white, self.raw_weight * self.raw(signals)], axis=-1)
        return white

    def raw(self, signals: Array) -> Array:
        return signals if self.raw_filter is None else sosfilt(self.raw_filter, signals)

    @cached_property
    def white_gain(self) -> float:
        """The variance that the filter makes of white noise with the variance 1."""
        high_pass = 2 / (1 + self.wander) if self.wander else 1.0
        raw = self.raw_weight * self.raw(np.eye(1, 256))
        return float(np.sum(self.predictors[-1] ** 2) * high_pass + np.sum(raw**2))

    def score(self, residual: Array, floor: float) -> float:
        """Schwarz's criterion: −2 log likelihood, plus ``log n`` for each parameter."""
        n, white = len(residual), self.whiten(residual)
        variance = white @ white / n + floor * self.white_gain
        start = -2 * np.log(np.diag(self.predictors)).sum()
        return float(n * np.log(variance) + start + np.log(n) * self.size)


def independent_samples(residual: Array) -> float:
    """How many independent samples would tell as much of a slow change as these do."""
    n, centred = len(residual), residual - residual.mean()
    covariances = irfft(np.abs(rfft(centred, size := next_fast_len(2 * n))) ** 2, size)[:n]
    if not covariances[0] > 0:
        return float(n)
    lasting = covariances[: np.argmax(covariances < 0)]
    return float(n / max(2 * lasting.sum() / covariances[0] - 1, 1))
