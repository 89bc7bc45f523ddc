"""Continuous or discrete time: what is stable, and how a rate `s` maps to ``z = exp(s dt)``."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .tolerances import TINY


@dataclass(frozen=True)
class TimeBase:
    """Continuous time (``dt = 0``), or discrete time with a period or with ``dt = True``."""

    dt: float | bool = 0

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def period(self) -> float:
        """The sampling period. Where it is not given, time is counted in samples."""
        return float(self.dt)

    @property
    def nyquist(self) -> float:
        """The highest frequency, in rad per unit of time."""
        return np.pi / self.period if self.discrete else np.inf

    @property
    def steady(self) -> float:
        """The eigenvalue of a constant signal."""
        return 1.0 if self.discrete else 0.0

    @property
    def step(self) -> float:
        """What turns a small rate into a distance between eigenvalues."""
        return self.period if self.discrete else 1.0

    def exponents(self, eigenvalues: Array | complex) -> Array:
        """The `s` for which each mode evolves as ``exp(s t)``."""
        values = np.asarray(eigenvalues, dtype=complex)
        if not self.discrete:
            return values
        modulus = np.maximum(np.abs(values), TINY)
        return (np.log(modulus) + 1j * np.angle(values)) / self.period

    def eigenvalues(self, exponents: Array | complex) -> Array:
        """Undo `exponents`."""
        values = np.asarray(exponents)
        return np.exp(values * self.period) if self.discrete else values

    def decay_rates(self, eigenvalues: Array | complex) -> Array:
        """How fast each mode decays; negative where it grows."""
        return -self.exponents(eigenvalues).real

    def decay_rate(self, eigenvalues: Array | complex) -> float:
        """How fast the slowest mode decays."""
        return float(self.decay_rates(eigenvalues).min(initial=np.inf))

    def margins(self, eigenvalues: Array | complex, decay_rate: float = 0.0) -> Array:
        """How far each eigenvalue lies inside the region that decays at `decay_rate`."""
        values = np.asarray(eigenvalues)
        if self.discrete:
            return np.exp(-decay_rate * self.period) - np.abs(values)
        return -decay_rate - values.real

    def drift(self, A: Array) -> Array:
        """`A` without the identity that only keeps a discrete state where it is."""
        return A - self.steady * np.eye(len(A))

    def rate_of_change(self, A: Array) -> Array:
        """From a state to its change per unit of time, under the dynamics `A`."""
        return self.drift(A) / self.step

    def hasten(self, A: Array, B: Array, decay_rate: float) -> tuple[Array, Array]:
        """A pair whose stabilising gains make ``(A, B)`` decay at `decay_rate`."""
        if self.discrete:
            growth = np.exp(decay_rate * self.period)
            return growth * A, growth * B
        return A + decay_rate * np.eye(len(A)), B

    def __str__(self) -> str:
        if not self.discrete:
            return "continuous time"
        return "discrete time with no period" if self.dt is True else f"dt = {self.dt:g}"
