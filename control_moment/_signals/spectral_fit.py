"""The shaping filter of a record, by canonical variate analysis (Akaike, 1975; Larimore, 1990).

The states are the combinations of the past samples that best predict the coming ones. A pole is
not tied to the bins of a periodogram, so a peak may be narrower than they are. All comes from one
positive definite covariance matrix, so the filter is stable and has the variance of the record.
"""

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.signal.windows import tukey

from .._core.arrays import Array, reciprocal
from .._core.timebase import TimeBase
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.frequency import Realization
from .._linalg.rational_fit import for_modal_states, modal_form, real_least_squares
from .._linalg.stochastic import fewest_sources

# The past holds this many values at most, over all channels, and this share of the record.
_MOST_PAST, _LONGEST_SHARE = 1200, 1 / 12
_MOST_STATES = 60
# The share of the record that fades in and out, so that strong peaks do not leak over weak ones.
_TAPERED = 0.1
# Above the Nyquist frequency, a continuous filter falls like Butterworth's of twice this order.
_ROLL_OFF_PAIRS = 4


def fit_filter(record: Array) -> Realization:
    """A discrete filter whose outputs have the covariances of the rows of `record`, up to scale."""
    channels, samples = record.shape
    longest = max(min(_MOST_PAST // channels, int(_LONGEST_SHARE * samples / channels)), 2)
    sizes = record.std(axis=1)
    lagged = _covariances((record.T - record.mean(axis=1)).T * reciprocal(sizes)[:, None], longest)
    # Twice the order of the best autoregression, as Bauer (2005) advises.
    lags = min(2 * _autoregressive_order(lagged, longest, samples) + 2, longest)

    n, window = lags * channels, _window_covariance(lagged, 2 * lags)
    root = np.linalg.cholesky(window[: n + channels, : n + channels])
    whiten = scipy.linalg.solve_triangular(root[:n, :n], np.eye(n), lower=True)
    _, correlations, directions = np.linalg.svd(whiten @ window[:n, n:] @ whiten.T)
    to_states = directions[:_MOST_STATES] @ whiten
    # Each row below is a signal, in terms of uncorrelated ones of unit variance.
    states, following, outputs = to_states @ root[channels:], to_states @ root[:n], root[:channels]
    # A state counts if it predicts the next sample, or the future by more than chance would.
    by_chance = np.sqrt(2 * lags * (channels + np.log(lags)) / samples)
    order = max(_order(states, outputs, samples), np.sum(correlations[:_MOST_STATES] > by_chance))
    explained = np.vstack([following[:order], sizes[:, None] * outputs])
    A, C = np.vsplit(gains := explained @ states[:order].T, [order])
    B, D = np.vsplit(fewest_sources(explained - gains @ states[:order]), [order])
    return Realization(A, B, C, D)


def _covariances(record: Array, lags: int) -> Array:
    """``E y(t + k) y(t)ᵀ`` for `k` up to twice `lags`."""
    taper, size = tukey(record.shape[1], _TAPERED), record.shape[1] + 2 * lags
    size = scipy.fft.next_fast_len(size, real=True)
    transforms = scipy.fft.rfft(record * taper / np.linalg.norm(taper), size)
    lagged = np.array(
        [scipy.fft.irfft(each * transforms.conj(), size)[:, : 2 * lags] for each in transforms]
    )
    lagged[:, :, 0] += MODEL_ROUNDING * np.eye(len(record))  # a pure tone has a singular past
    return lagged.transpose(2, 0, 1)


def _window_covariance(lagged: Array, length: int) -> Array:
    """The covariance of so many successive samples, with the latest first."""
    both_ways = np.concatenate([lagged[length - 1 : 0 : -1].transpose(0, 2, 1), lagged[:length]])
    blocks = both_ways[np.arange(length) - np.arange(length)[:, None] + length - 1]
    return blocks.transpose(0, 2, 1, 3).reshape(length * lagged.shape[1], -1)


def _autoregressive_order(lagged: Array, longest: int, samples: int) -> int:
    """By Akaike's criterion. Cholesky's diagonal holds the prediction errors of every order."""
    channels = lagged.shape[1]
    errors = np.linalg.cholesky(_window_covariance(lagged, longest)).diagonal()
    misfit = samples * np.log(errors).reshape(longest, channels).sum(axis=1)
    return int(np.argmin(misfit + channels**2 * np.arange(longest)))


def _order(states: Array, outputs: Array, samples: int) -> int:
    """How many states are worth their parameters in predicting the outputs (Schwarz, 1978)."""
    scores = []
    for order in range(len(states) + 1):
        errors = outputs - outputs @ states[:order].T @ states[:order]
        misfit = samples * np.log(np.linalg.svd(errors, compute_uv=False)).sum()
        scores.append(misfit + len(outputs) * order * np.log(samples))
    return int(np.argmin(scores))


def continuous_filter(W: Realization, timebase: TimeBase) -> Realization:
    """A continuous filter with the spectrum of a discrete one, up to its Nyquist frequency.

    It has the poles of `W` and those of a low-pass filter, and its `B` is fitted by least squares.
    """
    nyquist, channels = timebase.nyquist, len(W.C)
    poles, vectors = np.linalg.eig(W.A)
    poles, shapes = timebase.exponents(poles[poles.imag >= 0]), W.C @ vectors[:, poles.imag >= 0]
    angles = np.pi / 2 * (1 + (np.arange(_ROLL_OFF_PAIRS) + 0.5) / _ROLL_OFF_PAIRS)
    corners = nyquist * np.exp(1j * angles)
    is_seen = poles.real > -nyquist  # the low-pass filter's poles stand for faster ones
    poles = np.append(poles[is_seen], np.repeat(corners, channels))
    shapes = np.hstack([shapes[:, is_seen], np.tile(np.eye(channels), len(corners))])
    A, C = modal_form(poles)[0], for_modal_states(poles, shapes.real, shapes.imag)

    across = poles.imag[:, None] + np.outer(poles.real, np.sinh(np.linspace(-4, 4, 16)))
    omega = np.append(np.abs(across), nyquist * np.linspace(0, 4, 200))
    s, inside = 1j * omega[:, None], timebase.eigenvalues(1j * omega.clip(0, nyquist))
    low_pass = np.prod(nyquist**2 / (s - corners) / (s - corners.conj()), axis=1)
    low_pass *= timebase.eigenvalues(1j * omega)  # without the delay that `W` has
    weights = reciprocal(np.linalg.norm(W.response(inside), axis=2, keepdims=True))
    # Beyond the Nyquist frequency the images of the peaks are left out.
    target = W.response(timebase.eigenvalues(1j * omega))
    target *= np.minimum(1, reciprocal(weights * np.linalg.norm(target, axis=2, keepdims=True)))
    target *= weights * (low_pass * np.sqrt(timebase.period))[:, None, None]
    basis = weights * Realization(A, np.eye(len(A)), C, 0 * C).response(1j * omega)
    B = real_least_squares(np.concatenate(basis), np.concatenate(target))
    return Realization(A, B, C, 0 * W.D)
