"""Diagonal scalings that take the user's units out of a problem.

A change of the units of the states turns ``(A, B, C)`` into ``(inv(D) A D, inv(D) B, C D)``. The
`D` found here makes rows and columns of like size (Osborne, 1960), which rounding needs.
"""

import statistics
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig, lapack

from .._core.arrays import EPS, Array, largest, norm, reciprocal

# Pulls the scales that no entry determines towards 1; far too weak to move the others.
_ANCHOR = 1e-9
_SWEEPS = 100
# `natural_units` leaves a state alone if its row and its column are within a factor of 3 in norm.
_BALANCED = np.log(3)
# Units in which rounding changes the response more than this many times as much as it must are
# replaced, if the second start reduces that loss by the given factor.
_TOLERABLE_LOSS, _LEAST_IMPROVEMENT = 1e3, 30.0
# From this order on, seeing that a matrix is balanced is much cheaper than balancing a copy.
_CHECK_FROM = 200


def balance_matrix(A: Array) -> tuple[Array, Array]:
    """Return ``(inv(D) A D, diag(D))`` with rows and columns of like size. Adds no rounding."""
    if not A.size or (len(A) > _CHECK_FROM and _is_balanced(A)):
        return A, np.ones(len(A))
    balanced, _, _, scale, _ = lapack.dgebal(A, scale=1)
    return balanced, scale


def _is_balanced(A: Array) -> bool:
    rows, columns = np.einsum("ij,ij->i", A, A), np.einsum("ij,ij->j", A, A)
    return bool(np.all(rows <= 4 * columns) and np.all(columns <= 4 * rows))


def osborne(
    imbalance: Callable[[Array], Array],
    size: int,
    sweeps: int,
    least_step: float = 0.0,
    farthest: float = np.inf,
) -> Array:
    """``log D`` by Osborne's iteration, for what LAPACK's `balance_matrix` cannot take.

    ``imbalance(log D)`` is the logarithm of each row's norm over its column's, in ``inv(D) A D``.
    The iteration ends once every step is below `least_step`, and ``|log D|`` stays within
    `farthest`.
    """
    logarithms = np.zeros(size)
    for _ in range(sweeps):
        # Half of the imbalance would level one state. All move at once, so each takes half of that.
        step = imbalance(logarithms) / 4
        logarithms = (logarithms + step).clip(-farthest, farthest)
        if largest(step) < least_step:
            break
    return logarithms


def similar(A: Array, scale: Array) -> Array:
    """``inv(D) A D`` for ``D = diag(scale)``."""
    return A * (scale / scale[:, None])


@dataclass(frozen=True)
class Units:
    """The size of one balanced unit of each state, input and output, in the user's units."""

    state: Array
    input: Array
    output: Array
    rate: float  # the typical size of a row of the balanced A


def natural_units(A: Array, B: Array, C: Array, D: Array) -> Units:
    """Units in which a system is balanced, whatever units it came in.

    Norm balancing stalls on chains and leaves decoupled states alone, so its result depends on
    where it starts. It is therefore started from the scaling that brings all nonzero entries
    closest to one size in the logarithmic least-squares sense (Ward, 1981), which is unique.

    That start heeds the least entry as much as the largest. Along a long chain of states, the
    tails of a Gaussian or a strong flow skew it by more than the balancing can undo. Then the
    slow responses of the states are levelled, in the place of the entries.
    """
    with np.errstate(all="ignore"):  # a skewed start may overflow, and then has an infinite loss
        units = _balanced_from(_level_logarithms(A, B, C, D), A, B, C)
        driven, seen = _slow_responses(A, B, C)
        if (loss := _cancellation(units, driven, seen)) <= _TOLERABLE_LOSS:
            return units
        levelled = _balanced_from(_level_logarithms(0 * A, driven, seen, 0 * D), A, B, C)
        is_better = _cancellation(levelled, driven, seen) < loss / _LEAST_IMPROVEMENT
        return levelled if is_better else units


def _slow_responses(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """``R B`` and ``C R`` for the resolvent `R` at a slow rate; zero if most states have none."""
    rates = np.sqrt(np.abs(A * A.T).max(axis=1, initial=0))  # no change of units alters these
    if not (B.size and C.size and (typical := np.median(rates))):
        return 0 * B, 0 * C
    # Diffusion through all states is slower by n². An integrator has no slow response, so it
    # stands in as a lag; otherwise it would outweigh all that the other states do.
    shifted = np.diag(np.where(rates > 0, 0.01 * rates.max() / len(A) ** 2, typical)) - A
    # Two solves in numpy's BLAS, like the work around them, cost less than one in scipy's.
    with suppress(np.linalg.LinAlgError):  # the slow rate is a pole, so there is no response
        driven, seen = np.linalg.solve(shifted, B), np.linalg.solve(shifted.T, C.T).T
        if np.isfinite(driven).all() and np.isfinite(seen).all():
            return driven, seen
    return 0 * B, 0 * C


def _cancellation(units: Units, driven: Array, seen: Array) -> float:
    """How many times more rounding changes the response in these units than in the best."""
    x = np.abs(driven * units.input / units.state[:, None]).sum(axis=1)
    y = np.abs(seen * units.state / units.output[:, None]).sum(axis=0)
    loss = float(norm(x) * norm(y) / (x @ y)) if x @ y else 1.0
    return loss if np.isfinite(loss + units.rate) else np.inf


def _balanced_from(start: tuple[Array, Array, Array], A: Array, B: Array, C: Array) -> Units:
    states, inputs, outputs = start
    A, B, C = similar(A, states), B * inputs / states[:, None], C * states / outputs[:, None]

    weights, rate = _level_norms(A**2, B**2, C**2)

    input_sizes = np.sqrt((1 / weights) @ B**2) / rate
    output_sizes = np.sqrt(C**2 @ weights)
    return Units(
        states * np.sqrt(weights),
        inputs * reciprocal(input_sizes),
        outputs / reciprocal(output_sizes),
        rate,
    )


def best_conditioned_eigenvalues(*scalings: Array) -> Array:
    """The eigenvalues of a matrix, from that of its `scalings` in which they are most accurate.

    The measure is the product of their condition numbers.
    """

    def solve(A: Array) -> tuple[float, Array]:
        values, left, right = eig(balance_matrix(A)[0], left=True)
        cosines = np.abs((left.conj() * right).sum(axis=0))
        return float(-np.log(np.maximum(cosines, EPS)).sum()), values

    return min(map(solve, scalings), key=lambda found: found[0])[1]


def _level_logarithms(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """Least squares on ``log|entry| + log(column scale) − log(row scale) = log(size)``.

    The size is 1 in `C` and `D`, and an unknown rate in `A` and `B`.
    """
    n, m = B.shape
    size = n + m + len(C)
    entries = np.zeros((size, size))
    entries[:n, : n + m] = np.abs(np.hstack([A, B]))
    entries[n + m :, : n + m] = np.abs(np.hstack([C, D]))
    present = entries > 0
    logs = np.log(entries, out=np.zeros_like(entries), where=present)

    # The normal equations, with the rate as their last unknown.
    links = present.astype(float)
    cross = -links[:n].sum(0)
    cross[:n] += links[:n].sum(1)
    normal = np.diag(np.append(links.sum(0) + links.sum(1), links[:n].sum() + 1e4 * _ANCHOR))
    normal[:size, :size] -= links + links.T - _ANCHOR * np.eye(size)
    normal[size, :size] = normal[:size, size] = cross
    solution = np.linalg.solve(normal, np.append(logs.sum(1) - logs.sum(0), logs[:n].sum()))
    scales = np.exp(solution[:size].clip(-150, 150))
    return scales[:n], scales[n : n + m], scales[n + m :]


def _level_norms(A: Array, drive: Array, sense: Array) -> tuple[Array, float]:
    """Balance a system, given as its squared entries, with each input and output held at unit norm.

    Exact balance need not exist. Where one part of a plant drives another, and each has inputs
    and outputs of its own, the pursuit of it shrinks their coupling for ever, until it passes
    for rounding. So the iteration stops at a rough balance.

    Returns the squares of the state scales, and the rate: the typical norm of a row of `A`.
    """
    own, rate = A.diagonal(), 1.0
    coupling = A - np.diag(own)

    def excess_imbalance(logarithms: Array) -> Array:
        nonlocal rate
        weights = np.exp(2 * logarithms)
        inflow, outflow = coupling @ weights / weights, (1 / weights) @ coupling * weights
        sizes = own + np.sqrt(inflow * outflow)
        if (sizes > 0).any():
            rate = statistics.median(sizes[sizes > 0].tolist()) ** 0.5
        inflow = inflow / rate**2 + drive @ reciprocal((1 / weights) @ drive) / weights
        outflow = outflow / rate**2 + reciprocal(sense @ weights) @ sense * weights
        imbalance = np.log(reciprocal(outflow) / reciprocal(inflow)) / 2
        return imbalance - imbalance.clip(-_BALANCED, _BALANCED)

    logarithms = osborne(excess_imbalance, len(A), _SWEEPS, least_step=5e-4)
    return np.exp(2 * logarithms), rate


def equilibrate(sizes: Array) -> tuple[Array, Array]:
    """Row and column factors after which each nonzero row and column of `sizes` peaks near 1."""
    p, m = sizes.shape
    _, columns, rows = _level_logarithms(
        np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), sizes
    )
    rows = 1 / rows
    for _ in range(_SWEEPS):
        scaled = sizes * rows[:, None] * columns
        row_step = np.sqrt(reciprocal(scaled.max(axis=1, initial=0)))
        column_step = np.sqrt(reciprocal(scaled.max(axis=0, initial=0)))
        rows, columns = rows * row_step, columns * column_step
        if np.abs(np.log(np.append(row_step, column_step))).max(initial=0) < 1e-2:
            break
    return rows, columns
