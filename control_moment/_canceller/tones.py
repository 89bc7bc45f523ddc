"""Where the tones may lie: at multiples of a measured speed, or anywhere in a band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arguments import as_array, as_count
from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.size_limits import require_within
from .._core.timebase import TimeBase
from .._plants.frequency_grid import logarithmic

# The band reaches this much farther, relatively. A measured speed on its edge may be rounded to
# single precision, and an estimated frequency jitters.
_ROUNDING, _JITTER = 1e-6, 4e-3
_MOST_ORDERS, _MOST_COUNT = 32, 8


@dataclass(frozen=True)
class Tones:
    """The arguments `band`, `orders` and `count`. A *point* of the band is a speed or a tone."""

    band: tuple[float, float]  # in rad/s
    orders: Array | None
    count: int
    timebase: TimeBase

    @classmethod
    def read(cls, band: Any, orders: Any, count: Any, timebase: TimeBase) -> "Tones":
        ends = as_array(band, "band").ravel()
        if len(ends) != 2 or not 0 < ends[0] < ends[1]:
            raise MomentError(
                f"band must be (low, high) in rad/s, with 0 < low < high, but is {ends.tolist()}. "
                "For tones that never move, use regulator."
            )
        if (orders is None) == (count is None):
            raise MomentError(
                "give either orders, such as [1, 2], if the speed is measured, or count, the most "
                "tones that the controller is to find by itself"
            )
        if orders is None:
            if not (count := as_count(count, "count")):
                raise MomentError("count must be at least 1")
            require_within(count, _MOST_COUNT, "count", "Measure the speed, and give orders.")
        else:
            orders = as_array(orders, "orders")
            if orders.size != max(orders.shape, default=1) and orders.size:
                raise MomentError(
                    f"orders must be one list, such as [1, 2], but has shape {orders.shape}"
                )
            orders = orders.ravel().copy()
            if not (count := len(orders)) or orders.min() <= 0 or len(set(orders)) < count:
                raise MomentError(
                    f"orders must be different positive multiples of the speed, such as [1, 2], "
                    f"but is {orders.tolist()}"
                )
            require_within(count, _MOST_ORDERS, "the number of orders", "Keep the strongest.")
        tones = cls((float(ends[0]), float(ends[1])), orders, count, timebase)
        if tones.intervals.max() >= 0.98 * np.pi:
            raise MomentError(
                f"the tones reach {ends[1] * tones.multiples.max():.6g} rad/s, and must stay 2 % "
                f"below the Nyquist frequency, {timebase.nyquist:.6g} rad/s. Sample faster, or "
                f"lower band{' or drop the highest order' * (orders is not None and count > 1)}."
            )
        return tones

    @property
    def multiples(self) -> Array:
        """The tones that one point of the band stands for, in its units."""
        return np.ones(1) if self.orders is None else self.orders

    @property
    def ends(self) -> Array:
        """The least and the greatest point at which the canceller acts, as angles."""
        margin = _JITTER if self.orders is None else _ROUNDING
        return np.multiply(self.band, [1 - margin, 1 + margin]) * self.timebase.period

    @property
    def intervals(self) -> Array:
        """(intervals, 2): the rising, disjoint ranges of angles in which a tone may lie."""
        ranges = np.outer(np.sort(self.multiples), self.ends * [1 - _ROUNDING, 1 + _ROUNDING])
        is_apart = ranges[1:, 0] > ranges[:-1, 1]
        return np.column_stack([ranges[np.r_[True, is_apart], 0], ranges[np.r_[is_apart, True], 1]])

    @property
    def samples(self) -> Array:
        """Angles that stand for all that the tones may take."""
        pieces = [
            np.union1d([low, high], logarithmic(low, high, 100).clip(low, high))
            for low, high in self.intervals
        ]
        return np.concatenate(pieces)

    @property
    def noun(self) -> str:
        return "frequencies" if self.orders is None else "speeds"

    def name_range(self, low: float, high: float) -> str:
        """As in ``100 to 120 rad/s``, for two angles."""
        names = dict.fromkeys(f"{angle / self.timebase.period:.4g}" for angle in (low, high))
        return f"{' to '.join(names)} rad/{'sample' if self.timebase.dt is True else 's'}"

    def name_where(self, points: Array, is_marked: Array) -> str:
        """The ranges of the rising `points` that are marked, out to the next that are not."""
        is_marked = np.convolve(is_marked, np.ones(3), "same") > 0
        edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False)).reshape(-1, 2)
        points = points.clip(*np.multiply(self.band, self.timebase.period))
        ranges = [self.name_range(points[first], points[after - 1]) for first, after in edges]
        return f"{self.noun} of " + ", ".join(ranges[:4]) + " and more" * (len(ranges) > 4)
