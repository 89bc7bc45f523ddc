"""The poles of a loop with delays: how many lie right of a line, and where the slowest are.

They are counted by the argument principle. The phase of ``det T`` is followed up the line until
the loop gain stays below 1 whatever the phases of the delays; from there on it is known in closed
form. If the gain never does, the loop is of neutral type and not strongly stable: the least
change of a delay may give it unstable poles (Hale and Verduyn Lunel, 2002).
"""

from functools import cached_property

import numpy as np

from ..._core.arrays import EPS, Array, norm
from ..._core.tolerances import HALF_PRECISION, LONG_ROUNDING
from ..._linalg.balance import balance_matrix
from ..._linalg.frequency import Realization
from ..feedback import loop_matrix
from ..frequency_grid import logarithmic, merge, spanning
from ..nyquist import phase_change
from .characteristic import Characteristic
from .filters import pade_orders, with_pade

_PER_DECADE = 10
# Between frequencies the delays turn the phase by this much at most, which cannot hide a turn.
_PHASE_STEP = 0.5
# A loop gain that exceeds 1 over more turns of the delays than these allow is not followed.
_MOST_FREQUENCIES = 100_000
# A gain is small if it has fallen this part of the way from 1 to its limit. It allows for peaks
# between the frequencies.
_SMALL = 0.1
# Around a pole, in half-widths. The odd factors keep points off it.
_AROUND = np.array([-2.1, -0.7, 0.013, 0.7, 2.1])
# Newton's method gains a bit a step on a double root, and rounding leaves that half its digits.
_STEPS, _CONVERGED, _SAME = 40, 1e-12, 1e-5


class RootCount:
    """The poles of a loop that decay no faster than `rate`. Its plant has no disturbances."""

    def __init__(self, loop: Characteristic, rate: float = 0.0) -> None:
        self.loop, plant, K = loop, loop.plant, loop.K
        self._poles = np.append(plant.poles, np.linalg.eigvals(K.A))
        # No term of the determinant is delayed by more than the longest delays of all controls.
        self._delay = float((plant.delays[:, None] * plant.fan_out).max(axis=0).sum())
        loop_rate = 1 / self._delay if self._delay else norm(balance_matrix(self._pade_loop(0))[0])
        size = max(norm(plant.core.A), norm(balance_matrix(K.A)[0]), loop_rate)
        self.rate = max(rate, LONG_ROUNDING * size)
        # For each distinct delay, the matrix that hands its channels their controls.
        self._delays = np.unique(plant.delays)
        self._feeds = (self._delays[:, None] == plant.delays)[:, :, None] * plant.fan_out
        through = K.D @ plant.core.D[loop.measured]
        self._instant = through @ (plant.fan_out * (plant.delays == 0)[:, None])
        self._inverse_return_difference = np.linalg.inv(np.eye(len(K.D)) - self._instant)
        self.neutral_gain = float(self._gain_bound(through[None])[0])

    def count(self) -> float:
        """The number of such poles: inf for a neutral chain, NaN if the phase is unclear."""
        if self.neutral_gain >= 1:
            return np.inf
        if not self._frequencies.size:
            return np.nan
        end = self._on_line(self._frequencies[-1:])
        gain = np.tensordot(np.exp(-end * self._delays), self._by_delay(self._loop_gain(end))[0], 1)
        remaining = np.angle(1 - np.linalg.eigvals(gain)).sum()
        remaining += (np.angle(end - self._poles) - np.angle(end - self._levelling_poles)).sum()
        return float(
            np.rint((remaining - phase_change(self._logarithm, self._frequencies)) / np.pi)
        )

    def slowest(self) -> Array:
        """The distinct poles that Newton's method finds, slowest first.

        It starts from the poles of a Padé model and of the open loop, and from the dips of the
        determinant along the line, which show the poles that are near it at any frequency.
        """
        loop, omega = self.loop, self._frequencies
        bandwidth = omega[-1] if omega.size else _MOST_FREQUENCIES / self._delay
        starts = [np.linalg.eigvals(self._pade_loop(bandwidth)), self._poles]
        if omega.size:
            sizes = self._logarithm(omega).real
            dips = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:]))
            starts.append(self._on_line(omega[dips[np.argsort(sizes[dips])[: loop.size + 8]]]))
        points = np.concatenate(starts).astype(complex)
        roots = self._polish(points[points.imag >= 0])
        roots = roots.real + 1j * np.abs(roots.imag) * (np.abs(roots.imag) > _SAME * np.abs(roots))
        roots = roots[np.argsort(-roots.real)]
        repeated = np.tril(np.abs(roots - roots[:, None]) <= _SAME * np.abs(roots), -1).any(axis=1)
        roots = roots[~repeated][: loop.size]
        roots = np.append(roots, roots[roots.imag > 0].conj())
        return roots[np.argsort(-roots.real, kind="stable")]

    def _pade_loop(self, bandwidth: float) -> Array:
        plant, measured = self.loop.plant, self.loop.measured
        A, B, C, D = with_pade(plant, pade_orders(plant, bandwidth)).matrices
        return loop_matrix(Realization(A, B, C[measured], D[measured]), self.loop.K)

    def _polish(self, points: Array) -> Array:
        """The roots of ``det T`` to which Newton's method converges from these points."""
        steps = np.full(len(points), np.inf, complex)
        for _ in range(_STEPS):
            # Far to the left the delays swamp all else in T, and no pole there is slow.
            alive = np.isfinite(points) & (points.real * self._delay > np.log(EPS))
            points, steps = points[alive], steps[alive]
            moving = np.abs(steps) > _CONVERGED * np.abs(points)
            if not moving.any():
                break
            with np.errstate(all="ignore"):
                steps[moving] = self.loop.newton_steps(points[moving])
            points[moving] += steps[moving]
        return points[np.isfinite(points) & (np.abs(steps) <= _SAME * np.abs(points))]

    @cached_property
    def _frequencies(self) -> Array:
        """A grid from 0 to beyond the last crossover and the last unstable open-loop pole."""
        shifted = self._poles + self.rate
        rates = np.append(np.abs(self._poles), 1 / self._delay if self._delay else [])
        moving = list(rates[rates > 2 * self.rate]) or [self.rate or 1.0]
        sharp = shifted[shifted.imag > 2 * np.abs(shifted.real)]
        widths = np.maximum(np.abs(sharp.real), HALF_PRECISION * sharp.imag)
        peaks = (sharp.imag + _AROUND[:, None] * widths).ravel()
        omega = spanning(moving, _PER_DECADE, peaks, beyond=(100, 30))

        small = 1 - _SMALL * (1 - self.neutral_gain)
        gains = self._gain_bound(self._loop_gain(self._on_line(omega)))
        while gains[-1] > small and omega[-1] * self._delay < _MOST_FREQUENCIES:
            more = logarithmic(omega[-1], 100 * omega[-1], _PER_DECADE)[1:]
            omega = np.append(omega, more)
            gains = np.append(gains, self._gain_bound(self._loop_gain(self._on_line(more))))
        unstable = shifted[shifted.real > -HALF_PRECISION * np.abs(shifted)]
        last = max(omega[gains > small].max(initial=0), 1.1 * unstable.imag.max(initial=0))
        omega = omega[: np.searchsorted(omega, last, "right") + 1]
        steps = omega[-1] * self._delay / _PHASE_STEP
        if steps > _MOST_FREQUENCIES:
            return omega[:0]
        return np.append(0, merge(omega, np.linspace(0, omega[-1], int(steps) + 2)[1:]))

    @cached_property
    def _levelling_poles(self) -> Array:
        """Poles left of the line, whose polynomial levels the determinant and so spares points."""
        shifted = self._poles + self.rate
        on_line = np.abs(shifted.real) <= 2 * self.rate + HALF_PRECISION * np.abs(shifted)
        depth = np.where(on_line, self._frequencies[-1] / 10, np.abs(shifted.real))
        return -self.rate - depth + 1j * shifted.imag

    def _on_line(self, omega: Array) -> Array:
        return 1j * omega - self.rate

    def _logarithm(self, omega: Array) -> Array:
        points = self._on_line(omega)
        return self.loop.logarithm(points) - np.log(points[:, None] - self._levelling_poles).sum(
            axis=1
        )

    def _loop_gain(self, points: Array) -> Array:
        """``K(s) G(s)`` without the delays, from the delayed channels to the controls."""
        loop = self.loop
        return loop.K.response(points) @ loop.plant.core.response(points)[:, loop.measured]

    def _by_delay(self, gain: Array) -> Array:
        """The factor of each distinct delay, once the algebraic loop is solved."""
        factors = gain[:, None] @ self._feeds
        factors[:, self._delays == 0] -= self._instant
        return self._inverse_return_difference @ factors

    def _gain_bound(self, gain: Array) -> Array:
        """A bound on the spectral radius for all phases of the delays, free of units (Perron)."""
        growth = np.exp(np.minimum(self.rate * self._delays, -np.log(EPS)))
        majorant = np.einsum("d,kdij->kij", growth, np.abs(self._by_delay(gain)))
        return np.abs(np.linalg.eigvals(majorant)).max(axis=1)
