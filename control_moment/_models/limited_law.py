"""A linear control law behind actuator limits.

    x' = A x + B v + E q,      wanted = C x + D v + M q,      applied = wanted + q

The applied controls are those within the limits that are nearest to the wanted ones, in a metric
that minds their direction. Within the limits the excess `q` is zero, and the law is linear.

A set point that the limits cannot hold would leave the law in a state as far out as itself. So
while it saturates the controls, a share θ of what is unreachable in it is ignored. Once it is
withdrawn nothing is unreachable, and the law starts from where the plant is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.arrays import Array, norm, reciprocal
from .._linalg.frequency import Realization
from .._linalg.quadratic import least_distance
from .._linalg.timebase import TimeBase
from .actuators import Limits
from .recovery_schedule import RecoverySchedule

# θ fades at this share of the rate at which it rises. That leaves the controls just saturated.
_FADING = 0.05


@dataclass(frozen=True)
class LimitedLaw:
    """The states are those of `linear`, then θ, and with rate limits the controls.

    Attributes
    ----------
    linear : Realization
        From `v` and then `q`. The references come first in `v`.
    set_point_gain : (controls, references) ndarray
        The steady controls for constant references; zero for those that are not set points.
    theta_rate : float
        How fast θ follows the excess.
    lag : float
        In continuous time, rate-limited controls follow the applied ones with this time constant.
        In discrete time it is the period, and the states are the previous controls.
    schedule : RecoverySchedule, optional
        Slows the recovery while it has far to go. What that changes counts as excess too.
    """

    linear: Realization
    timebase: TimeBase
    limits: Limits
    rates: Limits
    metric: Array
    set_point_gain: Array
    theta_rate: float
    lag: float
    schedule: RecoverySchedule | None

    @property
    def order(self) -> int:
        return len(self.linear.A) + 1 + len(self.metric) * self.rates.is_finite

    def update(
        self,
        t: float,
        state: Array,
        inputs: Array,
        params: object = None,
        added: Array | float = 0.0,
    ) -> Array:
        """The derivative of the state, or its next value. `added` joins the wanted controls."""
        n, timebase = len(self.linear.A), self.timebase
        drift, applied, excess, denied, unreachable = self._evaluate(state, inputs, added)
        theta, held, weighted = state[n], state[n + 1 :], self.metric @ unreachable
        blame = -(denied @ weighted) / (unreachable @ weighted or np.inf)
        rise = self.theta_rate * (np.clip(blame, -theta, 1 - theta) - _FADING * theta)
        slews = (applied - held) / self.lag if held.size else held
        own = timebase.steady * state[n:] + timebase.step * np.append(rise, slews)
        return np.append(drift + self.linear.B[:, len(inputs) :] @ excess, own)

    def output(
        self,
        t: float,
        state: Array,
        inputs: Array,
        params: object = None,
        added: Array | float = 0.0,
    ) -> Array:
        """The controls."""
        u = (
            state[len(self.linear.A) + 1 :]
            if self._follows
            else self._evaluate(state, inputs, added)[1]
        )
        return np.clip(u, self.limits.low, self.limits.high)

    @property
    def _follows(self) -> bool:
        return self.rates.is_finite and not self.timebase.discrete

    def _evaluate(self, state: Array, inputs: Array, added: Array | float) -> tuple[Array, ...]:
        """``A x + B v``, the applied controls, `q`, what is denied, and what is unreachable."""
        (A, B, C, D), (_, references) = self.linear.matrices, self.set_point_gain.shape
        x, theta, held = state[: len(A)], state[len(A)], state[len(A) + 1 :]
        v, low, high = np.array(inputs, float), self.limits.low, self.limits.high
        needed = self.set_point_gain @ v[:references]
        unreachable = needed - self._nearest(needed, low, high)
        v[:references] -= theta * self._to_set_points @ unreachable

        drift, wanted = A @ x + B[:, : len(v)] @ v, C @ x + D[:, : len(v)] @ v + added
        if held.size:
            nearest, farthest = held + self.lag * self.rates.low, held + self.lag * self.rates.high
            low, high = low.clip(nearest, farthest), high.clip(nearest, farthest)
        if self._follows:  # a lead by the lag makes up for it
            wanted = wanted + self.lag * C @ drift
        asked = wanted + self.schedule.correction(x) if self.schedule else wanted
        applied = self._nearest(asked, low, high)
        return drift, applied, self._to_excess @ (applied - wanted), applied - asked, unreachable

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
    def _to_set_points(self) -> Array:
        root = np.linalg.cholesky(self.metric).T
        scale = reciprocal(np.linalg.norm(root @ self.set_point_gain, axis=0))
        return scale[:, None] * np.linalg.pinv(root @ self.set_point_gain * scale, 1e-6) @ root

    @cached_property
    def _to_excess(self) -> Array:
        m = len(self.metric)
        return np.linalg.inv(np.eye(m) + self.linear.D[:, -m:])
