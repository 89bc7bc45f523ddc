"""State-space forms of a matrix of rational functions, built from the coefficients alone.

An entry with `k` integrators, or `k` delays, is split by long division::

    b / (s^k a) = q_0 + q_1 / s + … + q_k / s^k + (r / a) / s^k

The powers of ``1 / s`` come from chains of states at the inputs and at the outputs, which the
entries share. The states of ``r / a`` are ``p_i / a``, for a basis `p` of the polynomials below
the degree of `a`. So each entry of the form is that of an exact realisation, rounded once.
"""

from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._core.arrays import Array
from ..._linalg.frequency import Realization
from .polynomial import (
    Basis,
    coordinates,
    divide,
    evaluate,
    extended,
    extended_precision,
    power_basis,
    recurrence,
    times_power,
)


@dataclass(frozen=True)
class Ratio:
    """``numerator / (s^depth denominator)``, where the denominator has no root at 0."""

    numerator: Array
    denominator: Array
    depth: int

    @classmethod
    def of(cls, numerator: Array, denominator: Array) -> "Ratio":
        """Cancel the powers of `s` that the two have in common."""
        b, a = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
        if not b.size:
            return cls(np.zeros(1), np.ones(1), 0)
        zeros, poles = (len(p) - len(np.trim_zeros(p, "b")) for p in (b, a))
        common = min(zeros, poles)
        return cls(b[: len(b) - common].copy(), a[: len(a) - poles].copy(), poles - common)

    @property
    def order(self) -> int:
        return len(self.denominator) - 1 + self.depth

    def polynomials(self) -> tuple[Array, Array]:
        """The numerator, and the denominator made monic, in extended precision."""
        b, a = extended(self.numerator), extended(self.denominator)
        return b / a[0], a / a[0]

    def evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        """``b / a`` at the points, with ``Σ |b_k s^k| / |a|`` and ``Σ |a_k s^k| / |a|``."""
        with extended_precision():
            b, a = self.polynomials()
            return evaluate(b, times_power(a, self.depth), points)


class Layout:
    """Where the states of a matrix of `Ratio` go. Its `order` is known before any is made.

    Without `chains`, the integrators or delays of an entry follow its other states instead, and
    nothing is divided. That suits an entry whose quotient would cancel against its remainder.
    """

    def __init__(self, entries: Array, chains: bool) -> None:
        self.entries = entries
        self._depths = np.vectorize(lambda entry: entry.depth * chains)(entries)
        after, before = _shortest_chains(self._depths)
        starts = np.cumsum([0, *before, *after])
        self.order = int(starts[-1])

        # Entries with one denominator share its states, if they read the same signal.
        self._groups: dict[tuple[int, int, int, bytes], list[int]] = {}
        for (i, j), entry in np.ndenumerate(entries):
            depth = self._depths[i, j]
            shape = (entry.denominator / entry.denominator[0] + 0.0).tobytes()
            key = j, int(min(depth, before[j])), entry.depth - depth, shape
            if key not in self._groups:
                self.order += entry.order - depth
            self._groups.setdefault(key, []).append(i)

        # In the matrix [A B; C D], the column of u_j / s^t and the row that reaches y_i by 1 / s^t.
        spans = [range(*ends) for ends in pairwise(starts)]
        self._taps = [[self.order + j, *span] for j, span in enumerate(spans[: len(before)])]
        self._feeds = [[self.order + i, *span] for i, span in enumerate(spans[len(before) :])]
        self._chain_states = int(starts[-1])

    def realization(self, basis: Basis) -> Realization:
        n, (p, m) = self.order, self.entries.shape
        system, start = np.zeros((n + p, n + m)), self._chain_states
        for tap in self._taps:
            system[tap[1:], tap[:-1]] = 1
        for feed in self._feeds:
            system[feed[:-1], feed[1:]] = 1
        with extended_precision():
            for (j, read, own_depth, _), rows in self._groups.items():
                block = _Block(self.entries[rows[0], j], own_depth, basis)
                states = slice(start, start := start + len(block.A))
                system[states, states] = block.A
                system[states, self._taps[j][read]][-1:] = 1
                for i in rows:
                    depth = self._depths[i, j]
                    quotient, C = block.split(self.entries[i, j].polynomials()[0])
                    system[self._feeds[i][depth - read], states] = C
                    for t, q in zip(range(depth, -1, -1), quotient[::-1], strict=False):
                        system[self._feeds[i][max(t - read, 0)], self._taps[j][min(t, read)]] = q
        return Realization(system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:])


class _Block:
    """The states ``p_i / (s^depth a)``, each times a power of two. The input drives the last."""

    def __init__(self, entry: Ratio, depth: int, basis: Basis) -> None:
        a = entry.polynomials()[1]
        self._a = times_power(a, depth)
        self._basis = power_basis(self._a[: depth + 1]) + [times_power(p, depth) for p in basis(a)]
        H = recurrence(self._a, self._basis) if self._basis else np.zeros((0, 0))
        self._exponents = _balancing_exponents(H)
        self.A = np.ldexp(H, self._exponents[:, None] - self._exponents)

    def split(self, b: Array) -> tuple[Array, Array]:
        """The quotient of `b`, and the weights of the states that make up the remainder."""
        quotient, remainder = divide(b, self._a)
        scale = [Decimal(2) ** -exponent for exponent in self._exponents.tolist()]
        return quotient, coordinates(remainder, self._basis) * scale


def _balancing_exponents(H: Array) -> Array:
    """Exponents that raise each 1 above the diagonal to the strongest cycle that it is part of.

    A cycle's strength is the geometric mean of its entries, which no scaling changes.
    """
    rows, columns = np.nonzero(np.tril(H, -1))
    means = np.full(H.shape, -np.inf)
    means[rows, columns] = np.log2(np.abs(H[rows, columns])) / (rows - columns + 1)
    links = np.maximum.accumulate(np.maximum.accumulate(means[::-1])[::-1], axis=1).diagonal(-1)
    links = np.append(np.where(np.isfinite(links), links, 0), 0)[: len(H)]
    return np.cumsum(links[::-1])[::-1].round().astype(int)


def _shortest_chains(depths: Array) -> tuple[Array, Array]:
    """Lengths with ``after[i] + before[j] ≥ depths[i, j]`` and the least sum.

    This is the dual of the assignment problem, so the sum is that of the heaviest matching: the
    number of poles at 0, unless the coefficients make a minor vanish.
    """
    (p, m), size = depths.shape, max(depths.shape)
    square = np.pad(depths, [(0, size - p), (0, size - m)])
    partner = linear_sum_assignment(square.T, maximize=True)[1]
    after = np.zeros(size, int)
    for _ in range(size + 1):
        before = square[partner, range(size)] - after[partner]
        after = (square - before).max(axis=1)
    return after[:p], before[:m]
