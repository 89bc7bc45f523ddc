"""The linear piece of a `LimitedLaw` that a point lies in, for simulations to solve exactly.

This follows `LimitedLaw.step` line by line. But each signal is a matrix, to be multiplied by
``(state, inputs, 1)``, and each comparison is decided at the point and kept as a guard.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._loops.law import Piece
from .._plants.actuators import Limits
from .limited_law import LimitedLaw, States
from .projection import nearest_in_box
from .reading_guard import SLIGHT
from .set_point_governor import Governed, SetPointGovernor


@dataclass(frozen=True)
class PiecewiseLimitedLaw(LimitedLaw):
    """A `LimitedLaw` that is also a `PiecewiseLinearLaw`."""

    def piece(self, state: Array, inputs: Array, is_constant: Array) -> Piece | None:
        """None while the recovery's gain changes, a far set point moves, or a signal jumps."""
        (A, B, C, D), timebase, governor = self.linear.matrices, self.timebase, self.governor
        at = _Tracer(np.concatenate([state, inputs, [1.0]]))
        own, v = np.eye(len(at.point))[: len(state)], np.eye(len(at.point))[len(state) : -1]
        x, held, references, furthest, guarding = self.split(own)
        limits, one = (at.constant(self.limits.low), at.constant(self.limits.high)), at.constant(1)
        if (guard := self.guard) and not (guarding[0] @ at.point == 1 and guard.can_read(inputs)):
            return None
        if guard and guard.can_doubt:
            count = len(guard.wiring)
            last, pace = guarding[1 : 1 + count], guard.memory * guarding[1 + count :]
            calm = pace + at.constant(SLIGHT / 2 * guard.reach[-count:])
            at.require_between(v[-count:] - last, -calm, calm)
            guarding = np.vstack([one, v[-count:], pace])
        governed = Governed(v, furthest, False)
        if governor:
            if not (found := _governed(at, governor, governed, self.limits, is_constant)):
                return None
            governed = found
        v, further, is_lowered = governed
        if long := self.long_steps:
            longest = at.constant(long.longest)
            at.require_between(v[: len(references)] - references, -longest, longest)
        if guard and not at.is_inside:
            return None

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

        excess = self.to_excess @ (applied - wanted)
        change = drift + B[:, len(v) :] @ excess
        if (clamp := self.clamp) and not is_lowered:
            bounds = at.constant(clamp.bounds.low), at.constant(clamp.bounds.high)
            back = at.clipped(wanted, *bounds) - wanted
            if (is_beyond := back.any(axis=1)).any():
                growth = clamp.growth[is_beyond] @ self.parts.to_error @ np.vstack([x, v, excess])
                least = at.smaller(-growth, 0 * growth)
                withheld = at.clipped(back[is_beyond], least, -growth - least)
                change += self._to_integrators[:, is_beyond] @ withheld
        if timebase.discrete:
            states = States(change, applied, v, further, guarding)
        else:
            slope = (applied - held) / self.lag if follows else held
            rise = self.parts.bandwidth * (further - furthest)
            states = States(change, slope, references, rise, guarding)
        if self.lag:
            applied = at.clipped(held if follows else applied, *limits)
        return Piece(self.joined(states), applied, at.guards())


def _governed(
    at: "_Tracer", governor: SetPointGovernor, given: Governed, limits: Limits, is_constant: Array
) -> Governed | None:
    """`SetPointGovernor.governed`, which is piecewise linear while the set points stay put."""
    (v, furthest, _), one = given, at.constant(1)
    present = governor.gain_of_readings @ v
    if (shortfall := governor.shortfall(v @ at.point, limits)) is None:
        at.require_between(governor.gain @ v, at.constant(limits.low), at.constant(limits.high))
        return Governed(v, present, False)
    if governor.gain[:, ~is_constant].any():
        return None
    nearest, outward, length, sideways, distance = shortfall
    retreat = at.smaller(distance[None] @ (present - furthest), 0 * one)
    furthest = present - outward[:, None] * retreat
    beyond = distance[None] @ (furthest - at.constant(nearest))
    pursued = at.constant(nearest)
    pursued += outward[:, None] * at.clipped(beyond + one, 0 * one, length * one)
    pursued += sideways[:, None] * at.clipped(2 * beyond / length - one, 0 * one, one)
    return Governed(governor.ungoverned @ v + governor.to_references @ pursued, furthest, True)


class _Tracer:
    """Comparisons of signals that are affine in `point`, whose last entry is 1.

    A signal has a row of coefficients for each of its entries. An absent limit is a row that ends
    in an infinity, and gives no guard.
    """

    def __init__(self, point: Array) -> None:
        self.point, none = point, np.zeros((0, len(point)))
        self._ordered: list[tuple[Array, Array]] = [(none, none)]

    def guards(self) -> Array:
        """Signals that are not negative wherever all comparisons turn out as at the point."""
        with np.errstate(invalid="ignore"):
            rows = np.vstack([larger - smaller for smaller, larger in self._ordered])
        return rows[np.isfinite(rows[:, -1])]

    @property
    def is_inside(self) -> bool:
        """Whether the point meets all that has been required."""
        return bool(np.all(self.guards() @ self.point >= 0))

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
