"""Polynomials of tones and constants, each of which is one harmonic of the tones.

A tone is a complex `z` in the unit disc, and a constant a real `x` in [−1, 1]. The Zernike
polynomial ``z^k P_j(2 |z|² − 1)`` turns `k` times as fast as `z`. So in a basis of their products,
differentiating along the generator's motion only multiplies each coefficient by a number.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import eval_chebyt, eval_jacobi

from .._core.arrays import Array

# Points of a least-squares fit for each coefficient.
_OVERSAMPLING = 2.5


@dataclass(frozen=True)
class Basis:
    """All products up to a total degree. A real function is ``Re(values @ coefficients)``.

    With `has_interior` it serves all of ``|z| ≤ 1`` and ``|x| ≤ 1``. Without, it serves only the
    torus ``|z| = 1``, ``x = 1``, and is a Fourier series in the tones' phases.
    """

    tones: int
    constants: int
    degree: int
    has_interior: bool

    @property
    def size(self) -> int:
        """The number of real coefficients, counted without building the basis."""
        if self.has_interior:
            return math.comb(self.degree + 2 * self.tones + self.constants, self.degree)
        terms = (
            math.comb(self.tones, k) * math.comb(self.degree, k) for k in range(self.tones + 1)
        )
        return sum(2**k * term for k, term in enumerate(terms))

    @cached_property
    def harmonics(self) -> Array:
        """(terms, tones): the multiple of each tone's frequency."""
        return self._zernike_indices[0][self._terms[:, : self.tones]]

    def __call__(self, z: Array, x: Array) -> Array:
        """The values of the terms, as (points, terms). `z` and `x` have a row for each point."""
        (k, j, norms), terms = self._zernike_indices, self._terms
        values, turns = np.ones((len(z), len(terms)), complex), np.abs(k)
        for tone, own in enumerate(z.T[:, :, None]):
            powers = own ** np.arange(self.degree + 1)
            table = np.concatenate([powers, powers[:, :0:-1].conj()], axis=1).take(k, axis=1)
            if self.has_interior:
                table *= norms * eval_jacobi(j, 0, turns, 2 * np.abs(own) ** 2 - 1)
            values *= table.take(terms[:, tone], axis=1)
        for constant, own in enumerate(x.T[:, :, None] if self.has_interior else ()):
            table = eval_chebyt(np.arange(self.degree + 1), own)
            values *= table.take(terms[:, self.tones + constant], axis=1)
        return values

    def points(self, count: int, start: int = 0) -> tuple[Array, Array]:
        """Evenly scattered `z` and `x`, denser towards the edge, as polynomials need them."""
        dimension = 2 * self.tones + self.constants
        # Roberts's additive sequence, whose ratio solves r^(dimension + 1) = r + 1.
        ratio = np.roots([1, *[0] * (dimension - 1), -1, -1]).real.max()
        draws = np.outer(start + np.arange(count), ratio ** -np.arange(1.0, dimension + 1))
        turns, radii, places = np.hsplit((draws + 0.5) % 1, [self.tones, 2 * self.tones])
        if not self.has_interior:
            radii, places = 0 * radii, 0 * places
        return np.sqrt(1 - radii**2) * np.exp(2j * np.pi * turns), np.cos(np.pi * places)

    @cached_property
    def _zernike_indices(self) -> tuple[Array, Array, Array]:
        """The `k` and `j` of one tone's polynomials, and what gives them a mean square of 1."""
        orders = range(-self.degree, self.degree + 1)
        pairs = [
            (k, j)
            for k in orders
            for j in range((self.degree - abs(k)) // 2 * self.has_interior + 1)
        ]
        k, j = np.transpose(pairs)
        return k, j, np.sqrt(np.abs(k) + 2 * j + 1)

    @cached_property
    def _terms(self) -> Array:
        """For each term, which polynomial of each tone and of each constant it has."""
        k, j, _ = self._zernike_indices
        terms, degrees = np.zeros((1, 0), int), np.zeros(1, int)
        lines = [np.arange(self.degree + 1)] * (self.constants * self.has_interior)
        for own in [np.abs(k) + 2 * j] * self.tones + lines:
            old, new = np.nonzero(degrees[:, None] + own <= self.degree)
            terms, degrees = np.column_stack([terms[old], new]), degrees[old] + own[new]
        # Of a term and its conjugate, the one whose first harmonic is positive is kept.
        return terms[np.sign(k[terms[:, : self.tones]]) @ 3.0 ** -np.arange(self.tones) >= 0]


class Transform:
    """From coefficients to values at the basis's fitting points, and back by least squares."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self._oscillating = basis, np.flatnonzero(basis.harmonics.any(axis=1))
        self.points = basis.points(int(_OVERSAMPLING * basis.size) + 8 * (basis.size > 1))
        values = basis(*self.points)
        self._matrix = np.hstack([values.real, -values.imag[:, self._oscillating]])
        # With each row weighted by its size, the normal equations are well conditioned.
        self._weights = 1 / np.einsum("ij,ij->i", self._matrix, self._matrix)[:, None]
        weighted = self._matrix * np.sqrt(self._weights)
        self._gram = scipy.linalg.cho_factor(weighted.T @ weighted)

    def values(self, coefficients: Array) -> Array:
        return self._matrix @ self.real(coefficients)

    def fit(self, values: Array) -> Array:
        moments = self._matrix.T @ (self._weights * values)
        return self.complex(scipy.linalg.cho_solve(self._gram, moments, check_finite=False))

    def real(self, coefficients: Array) -> Array:
        """The real parts, above the imaginary parts of the terms that oscillate."""
        return np.concatenate([coefficients.real, coefficients.imag[self._oscillating]])

    def complex(self, parts: Array) -> Array:
        """The complex coefficients from their real form: the inverse of `real`."""
        count = len(self.basis.harmonics)
        coefficients = parts[:count].astype(complex)
        coefficients.imag[self._oscillating] = parts[count:]
        return coefficients
