"""The model from one input to one output: ``N(s) exp(−s delay) / (s^k D(s))``.

`D` is a product of the factors ``T s + 1`` and ``T² s² + 2 ζ T s + 1``, so two lags can turn into a
resonance smoothly. The optimiser keeps the signs of `T` and ζ, and with them the stability. The
output is linear in the coefficients of `N`, so a regression finds those, and an entry holds only
their number.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..._core.arrays import Array

MOST_ORDER, MOST_INTEGRATORS = 8, 2
# Partial fractions need distinct poles. Keeping ζ this far from 1 costs them six digits.
_FROM_CRITICAL = 1e-6


@dataclass(frozen=True)
class Sliding:
    """How to tell from an output which way the plant moves, and so which way friction acts.

    Attributes
    ----------
    is_speed : bool
        Whether the output is a speed, and not a position.
    window : int
        The number of samples over which the speed is averaged.
    sense : int
        −1 if the output falls where the input pushes.
    breakaway, delay : float
        While the plant stands still, friction cancels this input, so delayed, up to this size.
    """

    is_speed: bool
    window: int
    sense: int = 1
    breakaway: float = math.inf
    delay: float = 0.0


@dataclass(frozen=True)
class Entry:
    """By default the output does not depend on the input.

    Attributes
    ----------
    factors : tuple
        ``(T,)`` or ``(T, ζ)`` for each factor of `D`. A negative `T` or ζ is unstable.
    terms : int
        The number of coefficients of `N`.
    has_delay : bool
        Whether `delay` is a parameter, and not fixed.
    may_ring : bool
        False keeps each ζ at 1 or more.
    shifts : tuple
        If the input before the records is a parameter: for each, how far it was from the assumed.
    sliding, friction : Sliding or None, and float
        The Coulomb friction that opposes the input, if there is any.
    """

    factors: tuple[tuple[float, ...], ...] = ()
    integrators: int = 0
    terms: int = 0
    delay: float = 0.0
    has_delay: bool = False
    may_ring: bool = True
    shifts: tuple[float, ...] = ()
    sliding: Sliding | None = None
    friction: float = 0.0

    @cached_property
    def roots(self) -> list[complex]:
        """Those of `D`, factor by factor. Real ones are floats."""
        return [root for factor in self.factors for root in _roots(*factor)]

    @cached_property
    def poles(self) -> list[complex]:
        """The roots, slowest first. A pair counts once."""
        return sorted((root for root in self.roots if root.imag >= 0), key=abs)

    @property
    def order(self) -> int:
        return self.integrators + len(self.roots)

    @property
    def growth(self) -> float:
        """The sum of the rates of the unstable poles."""
        return sum(root.real for root in self.roots if root.real > 0)

    def with_poles(self, poles: Iterable[complex], more_terms: int = 0) -> "Entry":
        """With another `D`. The nearest lags share a factor, as they may be a resonance."""
        poles = list(poles)
        factors: list[tuple[float, ...]] = [
            (1 / abs(pole), -pole.real / abs(pole)) for pole in poles if pole.imag
        ]
        for sign in (1, -1):
            lags = sorted(1 / abs(p) for p in poles if not p.imag and sign * p.real < 0)
            while len(lags) > 1:
                nearest = min(range(len(lags) - 1), key=lambda k: lags[k + 1] / lags[k])
                first, second = lags.pop(nearest), lags.pop(nearest)
                mean = math.sqrt(first * second)
                factors.append((mean, sign * (first + second) / (2 * mean)))
            factors += [(sign * lag,) for lag in lags]
        return replace(self, factors=tuple(factors), terms=self.terms + more_terms, may_ring=True)

    @cached_property
    def parameters(self) -> list[float]:
        """The logarithm of each `T` and ζ, and then the delay, the shifts and the friction."""
        values = [math.log(abs(value)) for factor in self.factors for value in factor]
        if self.has_delay:
            values.append(self.delay)
        return [*values, *self.shifts, self.friction] if self.sliding else [*values, *self.shifts]

    def with_parameters(self, parameters: Iterable[float]) -> "Entry":
        values = map(float, parameters)
        factors = tuple(
            tuple(math.copysign(math.exp(next(values)), old) for old in factor)
            for factor in self.factors
        )
        delay = next(values) if self.has_delay else self.delay
        shifts = tuple(next(values) for _ in self.shifts)
        friction = next(values) if self.sliding else 0.0
        return replace(self, factors=factors, delay=delay, shifts=shifts, friction=friction)

    def root_slopes(self) -> Array:
        """The derivatives of the logarithms of the roots, in a row for each `T` and ζ."""
        slopes, start = np.zeros((len(self.roots), len(self.roots)), complex), 0
        for T, *damping in self.factors:
            own = slice(start, end := start + 1 + len(damping))
            slopes[start, own] = -1
            if damping:
                zeta = _off_critical(damping[0])
                slopes[start + 1, own] = [-zeta / (root * T + zeta) for root in self.roots[own]]
            start = end
        return slopes

    @property
    def denominator(self) -> Array:
        """The coefficients of ``s^k D(s)``, highest power first."""
        factors = ([T**2, 2 * rest[0] * T, 1] if rest else [T, 1] for T, *rest in self.factors)
        return np.append(reduce(np.convolve, factors, np.ones(1)), np.zeros(self.integrators))

    def transfer(self, numerator: Array, s: Array) -> Array:
        """The value at the points `s`. The `numerator` has its lowest power first."""
        rational = np.polyval(numerator[::-1], s) / np.polyval(self.denominator, s)
        return np.asarray(rational * np.exp(-s * self.delay))


def unseen_for(pole: complex) -> float:
    """For how long a mode looks like a polynomial: one time constant, or 3/4 of a cycle."""
    return 1 / max(abs(pole.real), pole.imag / (1.5 * math.pi))


def _off_critical(damping: float) -> float:
    if abs(abs(damping) - 1) > _FROM_CRITICAL:
        return damping
    return math.copysign(1 + _FROM_CRITICAL, damping)


def _roots(T: float, damping: float | None = None) -> list[complex]:
    if damping is None:
        return [-1 / T]
    damping = _off_critical(damping)
    spread = cmath.sqrt(damping**2 - 1)
    if spread.imag:
        return [(spread - damping) / T, (-spread - damping) / T]
    larger = damping + math.copysign(spread.real, damping)
    return [-larger / T, -1 / (larger * T)]
