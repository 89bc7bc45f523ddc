"""The linear piece of a `LimitedLaw` that a point lies in, for simulations to solve exactly.

This follows `LimitedLaw.step` line by line. But each signal is a matrix, to be multiplied by
``(state, inputs, 1)``, and each comparison is decided at the point and kept as a guard.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._loops.law import Piece
from .limited_law import LimitedLaw
from .projection import nearest_in_box
from .set_point_governor import FADING


@dataclass(frozen=True)
class PiecewiseLimitedLaw(LimitedLaw):
    """A `LimitedLaw` that is also a `PiecewiseLinearLaw`."""

    def piece(self, state: Array, inputs: Array, is_constant: Array) -> Piece | None:
        """None while the recovery's gain is changing, or a set point out of reach is moving."""
        (A, B, C, D), timebase, governor = self.linear.matrices, self.timebase, self.governor
        at = _Tracer(np.concatenate([state, inputs, [1.0]]))
        own, v = np.eye(len(at.point))[: len(state)], np.eye(len(at.point))[len(state) : -1]
        x, theta, held = own[: len(A)], own[len(A) : len(A) + 1], own[len(A) + 1 :]
        limits = at.constant(self.limits.low), at.constant(self.limits.high)
        one, shortfall = at.constant(1.0), None
        if governor:
            count = governor.gain.shape[1]
            if (shortfall := governor.shortfall(inputs[:count], self.limits)) is None:
                at.require_between(governor.gain @ v[:count], *limits)
            elif governor.gain[:, ~is_constant[:count]].any():
                return None
            else:
                shares = np.vstack([theta, at.smaller(2 * theta, one)])
                v[:count] -= governor.to_references @ np.transpose(shortfall) @ shares

        drift, wanted = A @ x + B[:, : len(v)] @ v, C @ x + D[:, : len(v)] @ v
        (low, high), follows = limits, self.lag and not timebase.discrete
        if self.lag:
            rates = self.rates.low, self.rates.high
            reach = [held + at.constant(self.lag * rate) for rate in rates]
            low, high = at.clipped(low, *reach), at.clipped(high, *reach)
        if follows:
            wanted = wanted + self.lag * (C @ drift)
        asked = wanted
        if schedule := self.schedule:
            z = x[len(x) - schedule.gains.shape[2] :]
            indices = schedule.indices(z @ at.point)
            for index, demands in zip(indices, (schedule.sizes, schedule.slopes), strict=True):
                if index == 0:
                    at.require_between(demands[0] @ z, -one, one)
                elif index == len(demands) - 1:
                    at.require_peaks_above(demands @ z, one)
                else:
                    return None
            asked = wanted + schedule.correction(*indices) @ z
        applied = at.nearest_in_box(asked, low, high, self.inverse_metric)

        change = timebase.steady * own
        change[: len(A)] = drift + B[:, len(v) :] @ (self.to_excess @ (applied - wanted))
        if governor:
            share = governor.attribution(shortfall)[None] @ (asked - applied)
            rise = governor.rate * (at.clipped(share, -theta, one - theta) - FADING * theta)
            change[len(A)] += timebase.step * rise[0]
        if self.lag:
            change[len(A) + 1 :] += timebase.step / self.lag * (applied - held)
            applied = at.clipped(held if follows else applied, *limits)
        return Piece(change, applied, at.guards())


class _Tracer:
    """Comparisons of signals that are affine in `point`, whose last entry is 1.

    A signal has a row of coefficients for each of its entries. An absent limit is a row that ends
    in an infinity, and gives no guard.
    """

    def __init__(self, point: Array) -> None:
        self.point = point
        self._ordered: list[tuple[Array, Array]] = []

    def guards(self) -> Array:
        """Signals that are not negative wherever all comparisons turn out as at the point."""
        with np.errstate(invalid="ignore"):
            rows = np.vstack([larger - smaller for smaller, larger in self._ordered])
        return rows[np.isfinite(rows[:, -1])]

    def constant(self, values: Array | float) -> Array:
        rows = np.zeros((np.size(values), len(self.point)))
        rows[:, -1] = values
        return rows

    def require_between(self, signal: Array, low: Array, high: Array) -> None:
        self._ordered += [(low, signal), (signal, high)]

    def require_peaks_above(self, signals: Array, level: Array) -> None:
        """In each of the `signals`, the entry that is largest in size stays beyond `level`."""
        peaks = signals[np.arange(len(signals)), np.abs(signals @ self.point).argmax(axis=1)]
        self._ordered.append((level, np.sign(peaks @ self.point)[:, None] * peaks))

    def smaller(self, first: Array, second: Array) -> Array:
        is_first = (first @ self.point <= second @ self.point)[:, None]
        self._ordered.append((np.where(is_first, first, second), np.where(is_first, second, first)))
        return self._ordered[-1][0]

    def clipped(self, signal: Array, low: Array, high: Array) -> Array:
        return self.smaller(-self.smaller(-signal, -low), high)

    def nearest_in_box(self, wanted: Array, low: Array, high: Array, W: Array) -> Array:
        """The same controls stay at their limits while none is pulled inwards."""
        normal = nearest_in_box(wanted @ self.point, low @ self.point, high @ self.point, W)[1]
        applied, is_fixed = wanted, np.zeros(len(W), bool) if normal is None else normal != 0
        if normal is not None:
            sides = np.sign(normal[is_fixed, None])
            limit = np.where(sides > 0, high[is_fixed], low[is_fixed])
            normals = np.linalg.solve(W[is_fixed][:, is_fixed], wanted[is_fixed] - limit)
            applied = wanted - W[:, is_fixed] @ normals
            applied[is_fixed] = limit
            self._ordered.append((0 * normals, sides * normals))
        self.require_between(applied[~is_fixed], low[~is_fixed], high[~is_fixed])
        return applied
