"""Solves with ``λ E − A`` at one point, and the Taylor coefficients of a transfer function there.

The `k`-th coefficient of ``C inv(s E − A) B`` at λ is ``C (−inv(λ E − A) E)^k inv(λ E − A) B``, so
one factorisation gives them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import EPS, Array, largest, probe, product
from .._core.errors import AccuracyError, SharedSpectrumError, name_modes
from .._core.tolerances import SHORT_ROUNDING
from .modes import Mode
from .pencil import Pencil

# Beyond this amplification of rounding, fewer than four digits of a solution are left.
MOST_AMPLIFICATION = 1e12
# A first estimate below this rules that out, even if the probe was unlucky.
_REGULAR = 1e8
# Backward errors: one that refinement cannot improve, and one that shows a failed factorisation.
_CONVERGED, _FAILED = 16 * EPS, 1e-8
# Terms of the series, past those wanted, that tell a zero of the gain from a small gain.
_LOOKAHEAD = 3


def shared_spectrum(eigenvalues: list[complex]) -> SharedSpectrumError:
    """The error for points that are, to working precision, poles of the system."""
    return SharedSpectrumError(
        f"the system and S share the eigenvalue {name_modes(eigenvalues)}, to working "
        "precision, so the response grows instead of settling and there is no moment. Move "
        "the generator off that pole, or close a loop first: assign_moment and regulator "
        "accept such a plant as a StateSpace.",
        modes=eigenvalues,
    )


class Resolvent:
    """One factorisation of ``shift E − A``, refused if the shift is an eigenvalue."""

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        self.pencil, self.shift = pencil, shift
        self._matrix = pencil.at(shift)
        try:
            self.solve_once = pencil.factor(self._matrix)
        except np.linalg.LinAlgError:
            raise shared_spectrum([shift]) from None

        # A residual cannot reveal a shared eigenvalue. Inverse iteration can.
        with np.errstate(all="ignore"):
            x = self.solve_once(probe(pencil.size, 1))
            self._probe, size = x / largest(x), pencil.largest_entry(shift)
            if largest(x) * size * np.sqrt(pencil.size) < _REGULAR:
                return
            singular = not largest(self.rounding_effect(self._probe)) < MOST_AMPLIFICATION
        # With a mass matrix the norm of A says nothing about the size of the eigenvalues.
        if singular or (pencil.E is None and self.distance < SHORT_ROUNDING * size):
            raise shared_spectrum([shift])

    @cached_property
    def distance(self) -> float:
        """An estimate of the distance from the shift to the nearest eigenvalue."""
        growth = largest(self.solve_once(self.pencil.mass(self._probe)))
        return 1 / growth if growth else np.inf

    def solve(self, rhs: Array) -> Array:
        """Solve, and refine until every equation holds to its own rounding error."""
        x = self.solve_once(rhs)
        for _ in range(2):
            residual = rhs - product(self._matrix, x)
            terms = self.pencil.terms(self.shift, x) + np.abs(rhs)
            # The second term spares equations whose terms are all rounding errors.
            if np.all(np.abs(residual) <= _CONVERGED * (terms + EPS * terms.max(axis=0))):
                return x
            x = x + self.solve_once(residual)
        if not largest(residual) <= _FAILED * largest(terms):
            raise AccuracyError(
                f"the LU factors of the system at {name_modes([self.shift])} are inaccurate. "
                "Rescale its states and equations so that the entries are of like size.",
                modes=[self.shift],
            )
        return x

    def solve_mode(self, mode: Mode, rhs: Array) -> Array:
        """Solve ``E X (λ I + N) = A X + rhs``; the one factorisation serves the whole chain."""
        term = X = self.solve(rhs)
        for N in mode.powers[1:]:
            term = -self.solve(self.pencil.mass(term))
            X = X + term @ N
        return X

    def rounding_effect(self, x: Array) -> Array:
        """A sample of how `x` moves, per unit of relative change in the entries of the pencil."""
        return self.solve_once(self.pencil.terms(self.shift, x) * probe(*x.shape)[::-1])


def distance_to_pole(pencil: Pencil, point: complex) -> float:
    """About how far `point` is from an eigenvalue; 0 if it is one to working precision."""
    try:
        return Resolvent(pencil, point).distance
    except SharedSpectrumError:
        return 0.0


@dataclass(frozen=True)
class Expansion:
    """``W(λ + h) = Σ coefficients[j] h^j``, with what is needed to judge its zeros."""

    coefficients: Array  # (terms, outputs, inputs)
    sizes: Array  # the same shape; rounding errors are relative to these
    gain_bound: Array  # (outputs, inputs); a bound on the gain, were C aligned with the state
    distance: float  # from λ to the nearest pole


def expand(pencil: Pencil, B: Array, C: Array, D: Array, point: complex, terms: int) -> Expansion:
    """The first `terms` Taylor coefficients of ``C inv(s E − A) B + D`` at `point`."""
    coefficients = np.zeros((terms, *D.shape), complex if point.imag else float)
    sizes = np.zeros(coefficients.shape)
    coefficients[0], sizes[0] = D, np.abs(D)
    if not pencil.size:
        return Expansion(coefficients, sizes, np.abs(D), np.inf)

    resolvent = Resolvent(pencil, point)
    radius = resolvent.distance if np.isfinite(resolvent.distance) else 1.0
    X = resolvent.solve(B)
    gain_bound = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(X, axis=0)) + np.abs(D)
    size = product(np.abs(C), np.abs(X)) + np.abs(product(C, resolvent.rounding_effect(X)))
    for j in range(terms + _LOOKAHEAD):
        if j:
            solve = resolvent.solve if j < terms else resolvent.solve_once
            X = -radius * solve(pencil.mass(X))
        term = product(C, X)
        # A gain is zero only if it is negligible beside the gain nearby, which these sum to.
        size += np.abs(term)
        if j < terms:
            coefficients[j] += term / radius**j
    sizes += size / radius ** np.arange(terms)[:, None, None]
    return Expansion(coefficients, sizes, gain_bound, resolvent.distance)
