"""The stability and the peaks of many frozen loops at once.

Without the phasors, the loop is a stable system from the disturbance and the drive to the outputs,
the controls and the residual. The phasors close one more loop, from the residual to the drive, and
are stable themselves. With an exact model the drive does not reach the residual, so that loop is
open. Otherwise it is stable if its return difference does not encircle 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._loops.scaling import rough_scaling, scaled, singular_values
from .._plants.frequency_grid import OFF, bends, merge, resonances, spanning, subdivide
from .law import Core
from .plants import Plant

# Frequencies beside each tone, in units of its rate.
_BESIDE = np.outer([-1, 1], np.geomspace(1 / 40, 40, 21)).ravel()
# The grid is refined until no response bends by more than this between samples, relatively.
_BEND, _MOST_FREQUENCIES = 0.02, 1000
_ENTRIES_AT_ONCE = 200_000


class Cases(NamedTuple):
    """(cases, tones): frozen loops. A tone with a rate of 0 is absent."""

    angles: Array
    rates: Array

    def only(self, chosen: Array | slice) -> "Cases":
        return Cases(self.angles[chosen], self.rates[chosen])

    def times(self, factors: Array | float) -> "Cases":
        return Cases(self.angles, self.rates * np.reshape(factors, (-1, 1)))


class FrozenLoops:
    """Those around one plant.

    Attributes
    ----------
    grid : ndarray
        Angles that resolve the loop without the phasors.
    """

    def __init__(self, core: Core, plant: Plant) -> None:
        self.core, self.plant, self._p = core, plant, len(plant.outputs)
        self.grid, responses = self._resolved()
        self._spline = CubicSpline(self.grid, responses)
        p = self._p
        self._is_open = np.abs(responses[:, -p:, p:]).max() < NEGLIGIBLE
        # Any constant scaling of the channels bounds the peaks under the best one.
        self._scalings = [np.zeros(p)]
        if p > 1 and plant.compensator.D.any() | plant.compensator.B.any():
            self._scalings.append(rough_scaling(responses[:, :p, :p], farthest=3.0))

    def peaks(self, cases: Cases) -> Array:
        """(cases, 3): those of `S`, `T` and ``K S``. They are infinite if the loop is unstable."""
        size = (len(self.grid) + cases.angles.shape[1] * len(_BESIDE)) * self._p**2
        step = _ENTRIES_AT_ONCE // size + 1
        starts = range(0, len(cases.angles), step)
        return np.vstack([self._peaks(cases.only(slice(at, at + step))) for at in starts])

    def features(self, angles: Array) -> Array:
        """What decides the peaks near a tone: the loop's own `S`, and the error of the model."""
        responses, p = self._spline(angles), self._p
        return np.hstack([responses[:, :p, :p], responses[:, -p:, p:] @ self.core.gains(angles)])

    def _peaks(self, cases: Cases) -> Array:
        count = len(cases.angles)
        widths = np.where(cases.rates > 0, cases.rates, cases.rates.max(axis=1, keepdims=True))
        beside = (cases.angles[..., None] + widths[..., None] * _BESIDE).reshape(count, -1)
        angles = np.hstack([np.tile(self.grid, (count, 1)), beside.clip(*self.grid[[0, -1]])])
        angles.sort(axis=1)
        gains, is_stable = self._gains(cases, angles)
        # Look closer between the neighbours of the highest sample of each function.
        around = (gains.argmax(axis=1)[..., None] + [-1, 1]).clip(0, angles.shape[1] - 1)
        ends = angles[np.arange(count)[:, None, None], around]
        closer = np.linspace(ends[..., 0], ends[..., 1], 12, axis=-1).reshape(count, -1)
        peaks = np.maximum(gains.max(axis=1), self._gains(cases, closer)[0].max(axis=1))
        of_S, of_T = np.hsplit(peaks[:, :-1], 2)
        peaks = np.column_stack([of_S.min(axis=1), of_T.min(axis=1), peaks[:, -1]])
        return np.where(is_stable[:, None], peaks, np.inf)

    def _gains(self, cases: Cases, angles: Array) -> tuple[Array, Array]:
        """The gains of `S` and `T` in each scaling and of ``K S``, and the loops' stability."""
        p, units, responses = self._p, self.core.units, self._spline(angles)
        drive = self._phasor_response(cases, angles)
        residual, is_stable = responses[..., -p:, :p], np.ones(len(angles), bool)
        if not self._is_open:
            difference = np.eye(p) - _product(responses[..., -p:, p:], drive)
            if p == 1:
                residual, determinant = residual / difference, difference[..., 0, 0]
            else:
                residual = np.linalg.solve(difference, residual)
                determinant = np.linalg.det(difference)
            is_stable = np.abs(np.unwrap(np.angle(determinant))[:, -1]) < 0.75 * np.pi
        loop = responses[..., :-p, :p] + _product(
            responses[..., :-p, p:], _product(drive, residual)
        )
        S, noise = np.split(loop.reshape(angles.size, -1, p), [p], axis=1)
        functions = [scaled(each, by) for each in (S, np.eye(p) - S) for by in self._scalings]
        functions.append(noise * units.controls[:, None] / units.outputs)
        gains = np.column_stack([singular_values(each)[:, 0] for each in functions])
        return gains.reshape(*angles.shape, -1), is_stable

    def _phasor_response(self, cases: Cases, angles: Array) -> Array:
        """From the residual to the drive."""
        M, turns = self.core.gains(cases.angles), np.exp(1j * cases.angles)
        M, turns = np.hstack([M, M.conj()]), np.hstack([turns, turns.conj()])[:, None]
        points = (1 + 1e-13) * np.exp(1j * angles)[..., None]  # never exactly on a tone
        terms = np.tile(cases.rates, 2)[:, None] * turns / (points - turns)
        terms /= 1 + terms.sum(axis=2, keepdims=True)
        return (terms @ M.reshape(*M.shape[:2], -1)).reshape(*angles.shape, *M.shape[2:])

    def _respond(self, angles: Array) -> Array:
        """From the disturbance and the drive to the outputs, the controls and the residual."""
        G, p = self.plant.response(angles), self._p
        K, W, R = (each.response(np.exp(1j * angles)) for each in self.core.filters.systems)
        y = np.linalg.solve(np.eye(p) + G @ K, np.dstack([np.eye(p) + 0 * G[..., :1], G @ W]))
        signals = np.hstack([y, np.dstack([0 * K, W]) - K @ y])
        return np.hstack([signals, R @ signals])

    def _resolved(self) -> tuple[Array, Array]:
        core, model = self.core, self.plant.frequency_model
        period, intervals = core.tones.timebase.period, core.tones.intervals
        poles = np.concatenate(
            [self.plant.loop.poles, *(K.poles for K in core.filters.systems[1:])]
        )
        slowest = np.abs(np.log(poles[np.abs(poles) > 0.1])).min(initial=intervals.min())
        landmarks = [resonances(poles, TimeBase(True)), period * model.resonances()]
        landmarks += [OFF * core.gains.starts, np.linspace(0, np.pi, 24)[1:]]
        low, high = np.multiply(model.band, period)
        grid = spanning([slowest, np.pi], 12, *landmarks, beyond=(30, 1), band=(low, high))
        for _ in range(20):
            responses = self._respond(grid)
            is_coarse = np.zeros(len(grid) - 2, bool)
            for rows in np.split(responses, [self._p, -self._p], axis=1):
                sizes = np.abs(rows).max(axis=(1, 2))[1:-1].clip(0.5)
                is_coarse |= bends(grid, rows) > _BEND * sizes
            if not (new := subdivide(grid, is_coarse)).size or len(grid) > _MOST_FREQUENCIES:
                break
            grid = merge(grid, new)
        return grid, self._respond(grid)


def _product(first: Array, second: Array) -> Array:
    """``first @ second``, which numpy does slowly for a stack of tiny matrices."""
    terms = (first[..., :, [k]] * second[..., [k], :] for k in range(first.shape[-1]))
    return sum(terms, np.zeros(1))
