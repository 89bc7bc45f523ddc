"""Linear systems that are driven by white noise of unit intensity, or of unit variance a sample."""

import numpy as np
import scipy.linalg

from .._core.arrays import Array, norm, symmetric, triangular_factor
from .._core.timebase import TimeBase
from .balance import balance_matrix, similar

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def stationary_covariance(A: Array, noise: Array, timebase: TimeBase) -> Array:
    """The covariance that the state of a stable system settles to. `noise` is ``B Bᵀ``."""
    A, scale = balance_matrix(A)
    noise = noise / np.outer(scale, scale)
    if timebase.discrete:  # Cayley's transform keeps the covariance
        inverse = np.linalg.inv(A + np.eye(len(A)))
        A, noise = inverse @ timebase.drift(A), 2 * inverse @ noise @ inverse.T
    return symmetric(scipy.linalg.solve_continuous_lyapunov(A, -noise)) * np.outer(scale, scale)


def sampled_with_noise(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """The ``(A, B)`` of the discrete system whose states are samples of the continuous one's.

    Over a short step, Gauss's rule gives a factor of the covariance that the noise builds up. The
    step is then doubled. No covariance is formed, so small directions keep their digits.
    """
    A, scale = balance_matrix(A)
    doublings = int(np.log2(max(2 * norm(A) * step, 1)))
    short = step / 2**doublings
    *flows, transition = scipy.linalg.expm(
        np.multiply.outer(short * np.append(_NODES + 1, 2) / 2, A)
    )
    drives = [
        np.sqrt(short * w / 2) * flow @ (B / scale[:, None])
        for w, flow in zip(_WEIGHTS, flows, strict=True)
    ]
    spread = fewest_sources(np.hstack(drives))
    for _ in range(doublings):
        spread = fewest_sources(np.hstack([spread, transition @ spread]))
        transition = transition @ transition
    return similar(transition, 1 / scale), scale[:, None] * spread


def fewest_sources(factors: Array) -> Array:
    """For each matrix `F`, one with the same ``F Fᴴ`` and no more columns than rows."""
    if factors.shape[-1] <= factors.shape[-2]:
        return factors
    return triangular_factor(factors.swapaxes(-1, -2)).swapaxes(-1, -2)
