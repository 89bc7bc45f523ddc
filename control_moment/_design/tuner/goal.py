"""What the tuner aims for: a cost, and bounds that each have a price.

The merit of a loop is ``log(cost) + Σ price · max(0, log(value / bound))``. The user's bounds are
so dear that they hold wherever they can. The default bounds give way where the plant leaves no
choice: at a price of 4, a peak 16 % lower is worth a loop half as fast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..._loops.margins import DEFAULT_PEAKS
from ..._loops.specification import Specification


@dataclass(frozen=True)
class Bound:
    """The tuner aims at `value`, and a loop within the factor `slack` of it is sound."""

    value: float
    price: float
    slack: float = 1.0
    is_asked: bool = False


# The aims lie inside the default margins, so that a loop which has to yield a little keeps them.
_SENSITIVITY = Bound(0.9 * DEFAULT_PEAKS[0], 4.0, 0.985 / 0.9)
_COMPLEMENTARY = Bound(0.947 * DEFAULT_PEAKS[1], 4.0, 0.99 / 0.947)
# The controls may answer noise with this multiple of the gain that the bandwidth calls for, and
# with ever less from this multiple of the bandwidth on.
_NOISE_LEVEL, _ROLL_OFF = Bound(2.8, 3.0, 1.3), 5.0

_ASKED_PRICE = 25.0
# The tuner aims inside a user's bound by this factor, for what its grid leaves open. A factor
# above 1 marks a bound from below.
_INSIDE = {
    "sensitivity": 0.998,
    "complementary": 0.998,
    "noise_gain": 0.998,
    "settling_time": 0.98,
    "crossover": 1.002,
    "decay_rate": 1.01,
}


@dataclass(frozen=True)
class Goal:
    """The cost is the integrated absolute error, or the control effort with a share of that."""

    cost: Literal["rejection", "effort"] | None
    sensitivity: Bound = _SENSITIVITY
    complementary: Bound = _COMPLEMENTARY
    noise_gain: Bound | None = None  # in the user's units
    noise_level: Bound | None = None  # in the plant's own, and falling from `roll_off` on
    roll_off: float = float("inf")
    settling_time: Bound | None = None
    crossover: Bound | None = None  # on the loop gain below it
    decay_rate: Bound | None = None
    feedthrough: bool = False

    @classmethod
    def of(cls, asked: Specification, decay_rate: float, fastest: float) -> "Goal":
        """The goal behind a specification. `fastest` is the highest frequency to serve."""
        S, T = asked.max_sensitivity or (None, None)
        values = {
            "sensitivity": S,
            "complementary": T,
            "noise_gain": asked.max_noise_gain,
            "settling_time": asked.settling_time,
            "crossover": asked.crossover and 1.0,
            "decay_rate": decay_rate,
        }
        bounds: dict[str, Any] = {
            name: Bound(value * _INSIDE[name], _ASKED_PRICE, 1 + 0.7 * abs(_INSIDE[name] - 1), True)
            for name, value in values.items()
            if value
        }
        has_speed = asked.settling_time or asked.crossover
        if has_speed:  # effort is cheap beside a margin
            peaks = {"sensitivity": _SENSITIVITY, "complementary": _COMPLEMENTARY}
            bounds = {
                name: replace(own, price=2 * own.price) for name, own in peaks.items()
            } | bounds
        return cls(
            "effort" if has_speed else "rejection",
            noise_level=None if has_speed or asked.max_noise_gain else _NOISE_LEVEL,
            roll_off=_ROLL_OFF * fastest if asked.order is None else float("inf"),
            feedthrough=asked.order is not None,
            **bounds,
        )

    def allowing_noise(self, factor: float) -> "Goal":
        """With a default noise level that is higher by `factor`."""
        level = self.noise_level
        return replace(self, noise_level=level and replace(level, value=factor * level.value))

    def insisting(self) -> "Goal":
        """With the user's bounds five times as dear."""
        return self._with_asked(lambda name, bound: replace(bound, price=5 * bound.price))

    def cautious(self) -> "Goal":
        """Aiming farther inside the user's bounds."""
        return self._with_asked(
            lambda name, bound: replace(bound, value=bound.value * _INSIDE[name] ** 4)
        )

    def _with_asked(self, change: Callable[[str, Bound], Bound]) -> "Goal":
        bounds = {name: getattr(self, name) for name in _INSIDE}
        changed: dict[str, Any] = {
            name: change(name, bound) for name, bound in bounds.items() if bound and bound.is_asked
        }
        return replace(self, **changed)
