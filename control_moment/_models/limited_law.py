"""A linear control law behind actuator limits.

    x' = A x + B v + E q,      wanted = C x + D v + M q,      applied = wanted + q

The applied controls are those within the limits that are nearest to the wanted ones, in a metric
that minds their direction. Within the limits the excess `q` is zero, and the law is linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._linalg.arrays import Array, norm
from .._linalg.frequency import Realization
from .._linalg.quadratic import least_distance
from .._linalg.timebase import TimeBase
from .actuators import Limits


@dataclass(frozen=True)
class LimitedLaw:
    """The inputs of `linear` are `v` and then `q`. A rate limit adds the controls as last states.

    In discrete time those are the previous controls. In continuous time they follow the applied
    ones with the time constant `lag`, and would be too fast for the limits beyond ``lag · rate``.
    """

    linear: Realization
    timebase: TimeBase
    limits: Limits
    rates: Limits
    metric: Array
    lag: float

    @property
    def order(self) -> int:
        return len(self.linear.A) + len(self.metric) * self.rates.is_finite

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The derivative of the state, or its next value."""
        drift, applied, excess = self._evaluate(state, inputs)
        change = drift + self.linear.B[:, len(inputs) :] @ excess
        if not self.rates.is_finite:
            return change
        held = state[len(change) :]
        return np.append(change, applied if self.timebase.discrete else (applied - held) / self.lag)

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The controls."""
        if self._follows:
            return np.clip(state[len(self.linear.A) :], self.limits.low, self.limits.high)
        return self._evaluate(state, inputs)[1].clip(self.limits.low, self.limits.high)

    @property
    def _follows(self) -> bool:
        return self.rates.is_finite and not self.timebase.discrete

    def _evaluate(self, state: Array, inputs: Array) -> tuple[Array, Array, Array]:
        """The change of the linear states without the excess, the applied controls, the excess."""
        (A, B, C, D), count = self.linear.matrices, len(inputs)
        x, held = state[: len(A)], state[len(A) :]
        drift, wanted = A @ x + B[:, :count] @ inputs, C @ x + D[:, :count] @ inputs
        low, high = self.limits.low, self.limits.high
        if self.rates.is_finite:
            step = self.timebase.period or self.lag
            nearest, farthest = held + step * self.rates.low, held + step * self.rates.high
            low, high = low.clip(nearest, farthest), high.clip(nearest, farthest)
        if self._follows:  # a lead by the lag makes up for it
            wanted = wanted + self.lag * C @ drift
        applied = self._nearest(wanted, low, high)
        return drift, applied, self._to_excess @ (applied - wanted)

    def _nearest(self, wanted: Array, low: Array, high: Array) -> Array:
        clipped = wanted.clip(low, high)
        if len(wanted) == 1 or np.array_equal(clipped, wanted) or not np.isfinite(wanted).all():
            return clipped
        levels, root = np.append(low - wanted, wanted - high), self._inverse_root
        finite, size = np.isfinite(levels), norm(np.linalg.solve(root, clipped - wanted))
        shift = least_distance(np.vstack([root, -root])[finite], levels[finite], size)[0]
        return (wanted + root @ shift).clip(low, high)

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.metric).T)

    @cached_property
    def _to_excess(self) -> Array:
        m = len(self.metric)
        return np.linalg.inv(np.eye(m) + self.linear.D[:, -m:])


class LimitedController(ct.NonlinearIOSystem):
    """A `LimitedLaw` as a python-control system. It can be pickled."""

    def __init__(self, law: LimitedLaw, naming: dict[str, Any]) -> None:
        super().__init__(law.update, law.output, states=law.order, dt=law.timebase.dt, **naming)
        self._law, self._naming = law, naming

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._law, self._naming)
