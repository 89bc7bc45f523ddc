"""The constant diagonal scaling that makes the peak of a frequency response least.

``min over D of max over ω of σ̄(D M(ω) inv(D))`` is convex in ``log D`` (Sezginer and Overton,
1990), and a change of the channels' units does not change it.
"""

import numpy as np
import scipy.optimize

from .._core.arrays import Array
from .._linalg.balance import osborne

# A one-way coupling can be scaled away entirely. Past this logarithm it is gone.
_FARTHEST = 20.0


def singular_values(matrices: Array) -> Array:
    """The singular values of each matrix, falling. Only the largest has full relative accuracy."""
    if matrices.shape[1] > matrices.shape[2]:
        matrices = matrices.transpose(0, 2, 1)
    # One or two channels are common, and have a closed form that is far faster than LAPACK's loop.
    if matrices.shape[1] == 1:
        return np.linalg.norm(matrices, axis=2)
    if matrices.shape[1] == 2:
        first, second = np.sum(np.abs(matrices) ** 2, axis=2).T
        across = np.abs(np.sum(matrices[:, 0] * matrices[:, 1].conj(), axis=1))
        mean, spread = (first + second) / 2, np.hypot((first - second) / 2, across)
        return np.sqrt(np.column_stack([mean + spread, np.abs(mean - spread)]))
    squares = np.linalg.eigvalsh(matrices @ matrices.conj().transpose(0, 2, 1))
    return np.sqrt(np.abs(squares[:, ::-1]))


def scaled(matrices: Array, logarithms: Array) -> Array:
    """``D M inv(D)`` for each `M`, with ``D = diag(exp(logarithms))``."""
    return matrices * np.exp(logarithms[:, None] - logarithms)


def rough_scaling(matrices: Array, farthest: float = _FARTHEST) -> Array:
    """``log D`` by Osborne's balancing of the matrices near the peak: cheap, and close to best."""
    squares = np.abs(matrices) ** 2
    size = squares.shape[1]
    couplings = 1 - np.eye(size)

    def imbalance(logarithms: Array) -> Array:
        current = scaled(squares, -2 * logarithms)
        sizes = current.sum(axis=(1, 2))
        mean = np.tensordot((sizes / (sizes.max() or 1.0)) ** 3, current, 1)
        floor = 1e-4 * mean.trace() or 1.0  # a coupling this weak needs no further scaling
        mean *= couplings
        return np.log((mean.sum(axis=1) + floor) / (mean.sum(axis=0) + floor)) / 2

    # Here D multiplies the rows, so it is the inverse of a change of the states' units.
    return -osborne(imbalance, size, 30 * (size > 1), least_step=3e-3, farthest=farthest)


def best_scaling(matrices: Array) -> Array:
    """``log D`` for the least peak, which it gives to about three digits."""
    logarithms = rough_scaling(matrices)
    if len(logarithms) == 1 or not matrices.any():
        return logarithms

    def soft_peak(logarithms: Array, near: Array, power: float) -> tuple[float, Array]:
        """The logarithm of a `power`-norm of all singular values, and its gradient."""
        U, values, Vh = np.linalg.svd(scaled(near, logarithms))
        weights = (values / values.max()) ** power
        slopes = np.abs(U.transpose(0, 2, 1)) ** 2 - np.abs(Vh) ** 2
        total = weights.sum()
        return np.log(values.max()) + np.log(total) / power, np.tensordot(weights, slopes) / total

    def gains(logarithms: Array) -> Array:
        return singular_values(scaled(matrices, logarithms))[:, 0]

    bounds = [(-_FARTHEST, _FARTHEST)] * len(logarithms)
    current = gains(logarithms)
    for power, share in ((20, 0.5), (200, 0.85), (2000, 0.95)):
        near = current >= share * current.max()
        # A scaling that suits the frequencies near the peak can raise others, which then join them.
        while True:
            arguments = matrices[near], power
            found = scipy.optimize.minimize(
                soft_peak, logarithms, arguments, "L-BFGS-B", jac=True, bounds=bounds, tol=1e-6
            ).x
            following = gains(found)
            if not (is_higher := following > following[near].max()).any():
                break
            near |= is_higher
        if following.max() < current.max():
            logarithms, current = found, following
    return logarithms
