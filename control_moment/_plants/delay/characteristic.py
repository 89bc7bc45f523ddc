"""The characteristic matrix of the loop ``u = +K y`` around a `DelaySystem`.

           ⎡ s I − A      0         −B(s)       ⎤
    T(s) = ⎢ −B_K C    s I − A_K    −B_K D(s)   ⎥
           ⎣ −D_K C     −C_K      I − D_K D(s)  ⎦

acts on the states of the plant, those of `K`, and the controls. It is an entire function, so open
loop poles need no care, and the poles of the loop are the zeros of its determinant.
"""

import numpy as np

from ..._core.arrays import Array
from ..._linalg.balance import balance_matrix, similar
from ..._linalg.frequency import Realization
from ..._linalg.resolvent import MOST_AMPLIFICATION, Expansion, shared_spectrum
from ..delay_system import DelaySystem

# Matrices are factorised in batches of at most this many entries.
_BATCH = 2_000_000


class Characteristic:
    """`plant` has the controls as its first inputs; the others are disturbances."""

    def __init__(self, plant: DelaySystem, K: Realization, measured: list[int]) -> None:
        self.plant, self.K, self.measured = plant, K, measured
        (A, B, C, D), n, (m, order) = plant.core.matrices, plant.order, K.C.shape
        self.states, self.size = n + order, n + order + m
        # How the rates of the plant's states and its outputs enter the equations.
        enters = np.zeros((self.size, n + len(C)))
        enters[:n, :n], enters[n:, n + np.array(measured)] = np.eye(n), np.vstack([K.B, K.D])
        fixed = np.zeros((self.size, self.size))
        fixed[:, :n] = enters @ np.vstack([A[:n, :n], C[:, :n]])
        fixed[n:, n : self.states] = np.vstack([K.A, K.C])

        sizes = np.abs(fixed)
        sizes[:, -m:] = np.abs(enters) @ np.abs(np.vstack([B[:n], D])) @ plant.fan_out[:, :m]
        self._scale = balance_matrix(sizes)[1]
        self._enters, self._fixed = enters / self._scale[:, None], similar(fixed, self._scale)
        self._fixed[-m:, -m:] = -np.eye(m)

    def logarithm(self, points: Array) -> Array:
        """The complex logarithm of ``det T``."""
        signs, sizes = np.hstack(
            [np.linalg.slogdet(self._series(part, 1)[0]) for part in self._batches(points)]
        )
        return sizes.real + 1j * np.angle(signs)

    def newton_steps(self, points: Array) -> Array:
        """From each point towards a zero of ``det T``; 0 if the point is one."""
        steps = []
        for part in self._batches(points):
            T, slope = self._series(part, 2)
            regular, step = np.linalg.slogdet(T)[0] != 0, np.zeros(len(part), complex)
            step[regular] = -1 / np.einsum("kii->k", np.linalg.solve(T[regular], slope[regular]))
            steps.append(step)
        return np.concatenate(steps)

    def expand(self, point: complex, terms: int) -> Expansion:
        """The Taylor series from the disturbances to the plant's outputs and then the controls."""
        plant, n, m, points = self.plant, self.plant.order, len(self.K.C), np.array([point])
        T = self._series(points, terms + 1)[:, 0]
        inputs = plant.input_series(points, terms)[:, 0]
        try:
            inverse = np.linalg.inv(T[0])
        except np.linalg.LinAlgError:
            raise shared_spectrum([point]) from None
        # On the diagonal, the terms that cancel at a pole are gone already.
        terms_of_T = np.abs(T[0]) + np.abs(self._fixed)
        if not _spectral_radius(np.abs(inverse) @ terms_of_T) < MOST_AMPLIFICATION:
            raise shared_spectrum([point])

        drive = self._enters @ inputs[:, :, m:]
        direct = np.pad(inputs[:, n:, m:], [(0, 0), (0, m), (0, 0)])
        reads = np.zeros((terms, direct.shape[1], self.size), complex)
        reads[0, :-m, :n], reads[0, -m:, -m:] = plant.core.C[:, :n], np.eye(m)
        reads[:, :-m, -m:] = inputs[:, n:, :m]
        reads *= self._scale

        X: list[Array] = []
        errors: list[Array] = []
        for j in range(terms):
            rhs = drive[j] - _convolve(T[1:], X)
            x = inverse @ rhs
            X.append(x + inverse @ (rhs - T[0] @ x))
            lost = np.abs(drive[j]) + terms_of_T @ np.abs(x) + _convolve(np.abs(T[1:]), errors)
            errors.append(np.abs(inverse) @ lost)
        series = direct + [_convolve(reads, X[: j + 1]) for j in range(terms)]
        sizes = np.abs(direct) + [_convolve(np.abs(reads), errors[: j + 1]) for j in range(terms)]
        growth = _spectral_radius(inverse @ T[1])
        distance = 1 / growth if growth else np.inf
        return Expansion(series if point.imag else series.real, sizes, sizes[0], distance)

    def _series(self, points: Array, terms: int) -> Array:
        """The Taylor coefficients of `T`, balanced, with shape (terms, points, size, size)."""
        m, diagonal = len(self.K.C), np.arange(self.states)
        T = np.zeros((terms, len(points), self.size, self.size), complex)
        T[0] = -self._fixed
        T[0][:, diagonal, diagonal] += points[:, None]
        T[1:2, :, diagonal, diagonal] = 1
        T[..., -m:] -= (
            self._enters @ self.plant.input_series(points, terms)[..., :m] * self._scale[-m:]
        )
        return T

    def _batches(self, points: Array) -> list[Array]:
        return np.array_split(points, 1 + len(points) * self.size**2 // _BATCH)


def _convolve(series: Array, earlier: list[Array]) -> Array | float:
    """``series[0] @ earlier[-1] + series[1] @ earlier[-2] + ...``"""
    return sum((a @ b for a, b in zip(series, reversed(earlier), strict=False)), 0.0)


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf
