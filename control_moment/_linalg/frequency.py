"""Frequency responses on a grid, and the sensitivity of a loop."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .balance import balance_matrix
from .hessenberg import Hessenberg
from .timebase import TimeBase

# Up to this order, one batched LU is faster than a Hessenberg reduction.
_BATCHED_UP_TO = 24


@dataclass(frozen=True)
class Realization:
    """The four matrices of a linear system."""

    A: Array
    B: Array
    C: Array
    D: Array

    def dual(self) -> "Realization":
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def response(self, points: Array) -> Array:
        """``C inv(s I − A) B + D`` at each point, with shape (points, outputs, inputs)."""
        n, (p, m) = len(self.A), self.D.shape
        if m > p:
            return self.dual().response(points).transpose(0, 2, 1)
        A, scale = balance_matrix(self.A)
        B, C = self.B / scale[:, None], self.C * scale
        if n <= _BATCHED_UP_TO:
            return C @ np.linalg.solve(points[:, None, None] * np.eye(n) - A, B[None]) + self.D
        form = Hessenberg(A)
        B, C = form.inward(B), form.inward(C.T).T
        states = form.solve(points, np.broadcast_to(B, (len(points), n, m)))
        return np.einsum("pn,knm->kpm", C, states) + self.D


def frequency_grid(
    timebase: TimeBase, low: float, high: float, tones: Array, poles: Array, per_decade: int = 8
) -> Array:
    """Frequencies from `low` to `high`, closing in on each tone and on the sharpest resonances.

    The irrational offsets keep the grid off the poles of an undamped plant or compensator.
    """
    high = min(high, 0.9997 * timebase.nyquist)
    low = min(low, high / 10)
    parts = [np.geomspace(0.9871 * low, high, int(per_decade * np.log10(high / low)) + 2)]
    offsets = np.geomspace(2.1e-4, 0.43, per_decade)
    parts.append(np.outer(tones[tones > 0], 1 + np.append(offsets, -offsets)).ravel())

    exponents = timebase.exponents(poles)
    exponents = exponents[exponents.imag > np.maximum(2 * np.abs(exponents.real), low)]
    sharpest = exponents[np.argsort(np.abs(exponents.real) / exponents.imag)][: 3 * per_decade]
    parts.append(sharpest.imag * (1 + 1.3e-6))
    grid = np.unique(np.concatenate(parts))
    return grid[grid <= high]


def sensitivity(plant: Array, compensator: Array) -> Array:
    """The largest singular value of the sensitivity of ``u = +K y`` at each frequency.

    The loop is broken where it has fewer channels, and at the outputs if it is square.
    """
    p, m = plant.shape[1:]
    loop = plant @ compensator if p <= m else compensator @ plant
    smallest = np.linalg.svd(np.eye(min(p, m)) - loop, compute_uv=False)[:, -1]
    return 1 / np.maximum(smallest, np.finfo(float).tiny)


def peak_gain(system: Realization, poles: Array, timebase: TimeBase) -> float:
    """The H∞ norm of a stable system with these poles, to about three digits."""
    if not poles.size:
        return float(np.linalg.norm(system.D, 2))

    def values(omega: Array) -> Array:
        return np.linalg.norm(system.response(timebase.eigenvalues(1j * omega)), 2, axis=(1, 2))

    exponents = timebase.exponents(poles)
    rates = np.minimum(np.abs(exponents), timebase.nyquist)
    # A peak lies within a few half-widths of a lightly damped pole.
    sharp = exponents[exponents.imag > 0]
    sharp = sharp[np.argsort(-sharp.real / sharp.imag)][:40]
    near = (sharp.imag[:, None] + np.outer(sharp.real, [-2.1, -0.9, -0.3, 0.3, 0.9, 2.1])).ravel()
    omega = frequency_grid(timebase, rates.min() / 100, 100 * rates.max(), rates[:0], rates[:0], 12)
    omega, peak = np.unique(np.append(omega, near[(near > 0) & (near < omega[-1])])), 0.0
    for _ in range(3):
        found = values(omega)
        top, peak = int(found.argmax()), max(peak, float(found.max()))
        omega = np.linspace(omega[max(top - 1, 0)], omega[min(top + 1, len(omega) - 1)], 12)
    return peak
