"""A stable model of a frequency response, by vector fitting (Gustavsen and Semlyen, 1999).

Each round fits ``σ G`` and `σ` with the same poles, and takes the zeros of `σ` as the next ones.
The basis is orthonormal (Deschrijver, Haegeman and Dhaene, 2007), so poles may coincide.
"""

import numpy as np
import scipy.linalg

from .._core.arrays import Array, diagonal, reciprocal, triangular_factor
from .._core.timebase import TimeBase
from .frequency import Realization
from .gramians import input_normal, truncated

_ORDERS, _ROUNDS = (2, 4, 6, 8, 12, 18, 26), 5
# A relative error that is good enough, and the factor by which more poles must lower a larger one.
_ACCURATE, _WORTH_MORE_POLES = 3e-3, 1.2
# Errors are relative to the gain from their input, down to this share of its peak.
_FLOOR = 1e-3


def fit_response(omega: Array, G: Array, timebase: TimeBase) -> Realization:
    """A model of `G`, of shape (frequencies, outputs, inputs), whose outputs are in like units."""
    # A discrete model is fitted as the continuous one in s = (z − 1) / (z + 1).
    omega = np.tan(omega * timebase.period / 2) if timebase.discrete else omega
    sizes = np.linalg.norm(G, axis=1, keepdims=True)
    peaks = np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
    weights = np.broadcast_to(1 / np.maximum(sizes / peaks, _FLOOR), G.shape)
    fits = []
    for order in (order for order in _ORDERS if order == _ORDERS[0] or 2 * order < len(omega)):
        fits.append(_fitted(omega, G / peaks, weights, order))
        if fits[-1][0] < _ACCURATE:
            break
    least = min(error for error, _ in fits)
    error, model = next(fit for fit in fits if fit[0] <= _WORTH_MORE_POLES * least)

    # Each input has brought its own copy of the poles, and most copies are lost in the error.
    A, B, C, D = truncated(model, max(error, _ACCURATE) / (2 * np.quantile(weights, 0.9))).matrices
    B, D = B * peaks, D * peaks
    if not timebase.discrete:
        return Realization(A, B, C, D)
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    return Realization(
        2 * inverse - np.eye(len(A)), 2 * inverse @ B, C @ inverse, D + C @ inverse @ B
    )


def _fitted(omega: Array, G: Array, weights: Array, order: int) -> tuple[float, Realization]:
    """The weighted RMS error, and the model, in which all entries share `order` poles."""
    (count, p, m), spread = G.shape, (np.arange(order // 2) + 0.5) / (order // 2)
    entries = list(zip(G.reshape(count, -1).T, weights.reshape(count, -1).T, strict=True))
    A = diagonal([each * np.array([[-0.1, 1], [-1, -0.1]]) for each in np.quantile(omega, spread)])
    A, b = input_normal(A, np.ones((order, 1)))

    def functions() -> Array:
        """The response of each state, and the constant."""
        states = Realization(A, b, np.eye(order + 1, order), np.eye(order + 1, 1, -order))
        return states.response(1j * omega)[:, :, 0]

    for _ in range(_ROUNDS):
        basis = functions()
        blocks = [_real(w[:, None] * np.hstack([basis, g[:, None] * basis])) for g, w in entries]
        misfit = np.vstack([triangular_factor(each)[order + 1 :, order + 1 :] for each in blocks])
        # The mean of σ is 1, which leaves its constant free (Gustavsen, 2006).
        rows = np.vstack([misfit, basis.real.mean(axis=0) * np.sqrt(count)])
        sigma = _least_squares(rows, np.eye(len(rows))[-1])
        try:
            A, b = input_normal(A - b * sigma[:-1] / sigma[-1], b)
        except (np.linalg.LinAlgError, ValueError):  # a pole has landed on the axis, or at infinity
            break

    basis = functions()
    gains = np.array([_least_squares(_real(w[:, None] * basis), _real(w * g)) for g, w in entries])
    error = np.sqrt(p * np.mean(np.abs(weights * ((basis @ gains.T).reshape(G.shape) - G)) ** 2))
    C, D = gains[:, :-1].reshape(p, -1), gains[:, -1].reshape(p, m)
    return float(error), Realization(np.kron(np.eye(m), A), np.kron(np.eye(m), b), C, D)


def _real(rows: Array) -> Array:
    return np.concatenate([rows.real, rows.imag])


def _least_squares(matrix: Array, target: Array) -> Array:
    units = reciprocal(np.linalg.norm(matrix, axis=0))
    return units * scipy.linalg.lstsq(matrix * units, target, 1e-12)[0]
