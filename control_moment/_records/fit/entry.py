"""The model from one input to one output: ``N(s) exp(−s delay) / (s^k D(s))``.

`D` is a product of the factors ``T s + 1`` and ``T² s² + 2 ζ T s + 1``. With positive `T` and ζ it
is stable, and two lags can turn into a resonance smoothly. The output is linear in the
coefficients of `N`, so a regression finds those, and an entry holds only their number.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..._core.arrays import EPS, Array
from ..._core.tolerances import HALF_PRECISION
from .held_input import HeldInput

MOST_ORDER, MOST_INTEGRATORS = 8, 2


@dataclass(frozen=True)
class Entry:
    """By default the output does not depend on the input.

    Attributes
    ----------
    factors : tuple
        ``(T,)`` or ``(T, ζ)`` for each factor of `D`.
    terms : int
        The number of coefficients of `N`.
    has_delay : bool
        Whether `delay` is a parameter, and not fixed.
    """

    factors: tuple[tuple[float, ...], ...] = ()
    integrators: int = 0
    terms: int = 0
    delay: float = 0.0
    has_delay: bool = False

    @cached_property
    def poles(self) -> list[complex]:
        """The roots of `D`, slowest first. Real ones are floats, and a pair counts once."""
        return sorted((pole for factor in self.factors for pole in _roots(*factor)), key=abs)

    @property
    def order(self) -> int:
        return self.integrators + sum(map(len, self.factors))

    @property
    def is_admissible(self) -> bool:
        """Whether it is proper. Behind a direct term, samples cannot show a fraction of a delay."""
        fits = self.order <= MOST_ORDER and self.integrators <= MOST_INTEGRATORS
        return fits and 0 < self.terms <= self.order + (not self.has_delay)

    def with_poles(self, poles: Iterable[complex], more_terms: int = 0) -> "Entry":
        """With another `D`. The nearest lags share a factor, as they may be a resonance."""
        poles = list(poles)
        factors: list[tuple[float, ...]] = [
            (1 / abs(pole), -pole.real / abs(pole)) for pole in poles if pole.imag
        ]
        lags = sorted(-1 / pole.real for pole in poles if not pole.imag)
        while len(lags) > 1:
            nearest = int(np.diff(np.log(lags)).argmin())
            first, second = lags.pop(nearest), lags.pop(nearest)
            mean = math.sqrt(first * second)
            factors.append((mean, (first + second) / (2 * mean)))
        factors += [(lag,) for lag in lags]
        return replace(self, factors=tuple(factors), terms=self.terms + more_terms)

    @property
    def parameters(self) -> list[float]:
        """The logarithm of each `T` and ζ, and then the delay."""
        logarithms = [math.log(value) for factor in self.factors for value in factor]
        return logarithms + [self.delay] * self.has_delay

    def with_parameters(self, parameters: Iterable[float]) -> "Entry":
        values = iter(parameters)
        factors = tuple(tuple(math.exp(next(values)) for _ in factor) for factor in self.factors)
        return replace(self, factors=factors, delay=float(next(values, self.delay)))

    @property
    def denominator(self) -> Array:
        """The coefficients of ``s^k D(s)``, highest power first."""
        factors = ([T**2, 2 * rest[0] * T, 1] if rest else [T, 1] for T, *rest in self.factors)
        return np.append(reduce(np.convolve, factors, np.ones(1)), np.zeros(self.integrators))

    def transfer(self, numerator: Array, s: Array) -> Array:
        """The value at the points `s`. The `numerator` has its lowest power first."""
        rational = np.polyval(numerator[::-1], s) / np.polyval(self.denominator, s)
        return np.asarray(rational * np.exp(-s * self.delay))

    def responses(self, held: HeldInput) -> Array:
        """The output for ``N = 1, s, s², …``, a row for each, from partial fractions."""
        rows, k = np.zeros((self.terms, len(held.at))), self.integrators
        roots = self.poles + [pole.conjugate() for pole in self.poles if pole.imag]
        for index, pole in enumerate(self.poles):
            others = math.prod(1 - pole / root for root in roots[:index] + roots[index + 1 :])
            residues = -(pole ** np.arange(-k, self.terms - k)) / (others or EPS)
            residues = 2 * residues if pole.imag else residues.real
            rows += (residues[:, None] * held.mode(pole, self.delay)).real
        # The Taylor series of 1 / D gives the fractions at s = 0.
        first, second = (sum(root**-power for root in roots).real for power in (1, 2))
        series = [1.0, first, (first**2 + second) / 2]
        for power in range(min(self.terms, k + 1)):
            for term in range(k + 1 - power):
                rows[power] += series[term] * held.integral(k - power - term, self.delay)
        return rows


def unseen_for(pole: complex) -> float:
    """For how long a mode looks like a polynomial: one time constant, or 3/4 of a cycle."""
    return 1 / max(-pole.real, pole.imag / (1.5 * math.pi))


def _roots(T: float, damping: float | None = None) -> list[complex]:
    if damping is None:
        return [-1 / T]
    # Partial fractions need distinct poles.
    spread = cmath.sqrt(damping**2 - 1 if abs(damping - 1) > HALF_PRECISION else HALF_PRECISION)
    if spread.imag:
        return [(spread - damping) / T]
    return [-(damping + spread.real) / T, -1 / ((damping + spread.real) * T)]
