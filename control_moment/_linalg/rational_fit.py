"""Rational models of a frequency response, by vector fitting (Gustavsen and Semlyen, 1999).

Each round fits ``σ G`` and `σ` with the same poles, and takes the zeros of `σ` as the next ones.
Poles are listed with one of each conjugate pair.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, diagonal, reciprocal, triangular_factor
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .frequency import Realization
from .gramians import truncated

_ROUNDS, _ORDERS = 6, (2, 4, 6, 8, 12, 18, 26)
# A relative error that is good enough, and the factor by which more poles must lower a larger one.
_ACCURATE, _WORTH_MORE_POLES = 3e-3, 1.2
# Errors are relative to the gain from their input, down to this share of its peak.
_FLOOR = 1e-3


class Samples(NamedTuple):
    """One entry of a response, with a weight on the error of each value.

    Its model is a sum of partial fractions and of these `powers` of the variable: 0 gives a direct
    term, and −1 an integrator.
    """

    values: Array
    weights: Array
    powers: Sequence[int] = ()


@dataclass(frozen=True)
class VectorFit:
    """Fits `entries` that share their poles, at the points `v` of a variable such as `s`.

    `stabilised` turns the zeros of `σ` into poles that the model may have.
    """

    v: Array
    entries: Sequence[Samples]
    stabilised: Callable[[Array], Array]

    def poles(self, start: Array) -> Array:
        """As many poles as `start` has, counting conjugates, moved to where they fit."""
        poles = start
        for _ in range(_ROUNDS * bool(start.size)):
            poles = self._relocated(poles)
        return poles

    def coefficients(self, poles: Array) -> tuple[list[Array], Array]:
        """For each entry, those of its `fractions` and its powers, and its weighted RMS error."""
        partial, found, errors = fractions(poles, self.v), [], []
        for entry in self.entries:
            basis, target = self._basis(entry, partial), entry.weights * entry.values
            found.append(real_least_squares(basis, target))
            errors.append(np.sqrt(np.mean(np.abs(basis @ found[-1] - target) ** 2)))
        return found, np.array(errors)

    def _basis(self, entry: Samples, partial: Array) -> Array:
        powers = self.v[:, None] ** np.array(entry.powers, int)
        return entry.weights[:, None] * np.hstack([partial, powers])

    def _relocated(self, poles: Array) -> Array:
        partial, misfits = fractions(poles, self.v), []
        of_sigma = np.column_stack([partial, np.ones(len(partial))])
        for entry in self.entries:  # a triangular factor eliminates the entry's own coefficients
            own, weighted = self._basis(entry, partial), entry.weights * entry.values
            R = triangular_factor(_real(np.hstack([own, weighted[:, None] * of_sigma])))
            misfits.append(R[own.shape[1] :, own.shape[1] :])
        # The mean of σ is 1, which leaves its constant free (Gustavsen, 2006).
        rows = np.vstack([*misfits, of_sigma.real.mean(axis=0) * np.sqrt(len(partial))])
        sigma = real_least_squares(rows, np.eye(1, len(rows), len(rows) - 1)[0])
        if not sigma[-1]:  # a zero is at infinity
            return poles
        A, b = modal_form(poles)
        zeros = np.linalg.eigvals(A - b * sigma[:-1] / sigma[-1])
        return self.stabilised(zeros[zeros.imag >= 0])


def starting_poles(frequencies: Array, corners: Sequence[float] = ()) -> Array:
    """A lightly damped pair at each frequency, and a lag at each corner."""
    return np.append(frequencies * (1j - 0.1), np.negative(corners))


def modal_form(poles: Array) -> tuple[Array, Array]:
    """A real `A` with these poles and their conjugates, and a `b` that drives them all."""
    blocks = [
        np.array([[p.real, p.imag], [-p.imag, p.real]] if is_pair else [[p.real]])
        for p, is_pair in zip(poles, _are_pairs(poles), strict=True)
    ]
    drives = [abs(pole) * np.eye(len(block), 1) for pole, block in zip(poles, blocks, strict=True)]
    return diagonal(blocks), np.vstack([np.zeros((0, 1)), *drives])


def fractions(poles: Array, v: Array) -> Array:
    """``inv(v I − A) b`` for the `modal_form`, with a row for each point."""
    omega, shifted = poles.imag * _are_pairs(poles), v[:, None] - poles.real
    gains = np.abs(poles) / ((shifted - 1j * omega) * (shifted + 1j * omega))
    return for_modal_states(poles, gains * shifted, -gains * omega)


def for_modal_states(poles: Array, first: Array, second: Array) -> Array:
    """A column for each state of the `modal_form`, from two for each pole. A real one has one."""
    is_state = np.column_stack([np.ones(len(poles), bool), _are_pairs(poles)])
    return np.stack([first, second], axis=2)[:, is_state]


def real_least_squares(matrix: Array, target: Array) -> Array:
    """The real solution that best meets complex equations, whatever the units of its entries."""
    units = reciprocal(np.linalg.norm(matrix, axis=0))
    return (np.linalg.lstsq(_real(matrix * units), _real(target))[0].T * units).T


def fit_response(omega: Array, G: Array, timebase: TimeBase) -> Realization:
    """A stable model of `G`, of shape (frequencies, outputs, inputs), in like units of output."""
    # A discrete model is fitted as the continuous one in s = (z − 1) / (z + 1).
    omega = np.tan(omega * timebase.period / 2) if timebase.discrete else omega
    (_, p, m), sizes = G.shape, np.linalg.norm(G, axis=1)
    peaks = np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
    weights = 1 / np.maximum(sizes / peaks, _FLOOR)
    entries = [Samples(G[:, i, j] / peaks[j], weights[:, j], [0]) for i, j in np.ndindex(p, m)]
    fit, found = VectorFit(1j * omega, entries, lambda zeros: mirrored(zeros, omega[0])), []
    for order in (order for order in _ORDERS if order == _ORDERS[0] or 2 * order < len(omega)):
        centres = np.quantile(omega, (np.arange(order // 2) + 0.5) / (order // 2))
        coefficients, errors = fit.coefficients(poles := fit.poles(starting_poles(centres)))
        found.append((np.sqrt(p * np.mean(errors**2)), poles, np.array(coefficients)))
        if found[-1][0] < _ACCURATE:
            break
    least = min(error for error, _, _ in found)
    error, poles, gains = next(each for each in found if each[0] <= _WORTH_MORE_POLES * least)

    # Each input brings its own copy of the poles, and most copies are lost in the error.
    A, B = (np.kron(np.eye(m), each) for each in modal_form(poles))
    model = Realization(A, B, gains[:, :-1].reshape(p, -1), gains[:, -1].reshape(p, m))
    A, B, C, D = truncated(model, max(error, _ACCURATE) / (2 * np.quantile(weights, 0.9))).matrices
    B, D = B * peaks, D * peaks
    if not timebase.discrete:
        return Realization(A, B, C, D)
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    return Realization(
        2 * inverse - np.eye(len(A)), 2 * inverse @ B, C @ inverse, D + C @ inverse @ B
    )


def mirrored(zeros: Array, lowest: float) -> Array:
    """The zeros, mirrored into the left half-plane. None stays on the axis, or at 0."""
    return 1j * zeros.imag - np.abs(zeros.real).clip(NEGLIGIBLE * np.abs(zeros).clip(lowest))


def _are_pairs(poles: Array) -> Array:
    return np.asarray(np.abs(poles.imag) > NEGLIGIBLE * np.abs(poles))


def _real(rows: Array) -> Array:
    return np.concatenate([rows.real, rows.imag])
