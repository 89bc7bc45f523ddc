"""A linear control law behind actuator limits, as constant tables and one step that reads them.

    x' = A x + B v + E q,      wanted = C x + D v + M q,      applied = wanted + q

The applied controls are those within the limits that are nearest to the wanted ones, in a metric
of their effect on the outputs. Within the limits the excess `q` is zero, and the law is linear.

A step takes a bounded time: it has only products with the tables, comparisons, and loops whose
length the tables fix. It keeps nothing between calls but the state.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._plants.actuators import Limits
from .linear_law import LinearLaw
from .projection import nearest_in_box
from .recovery_schedule import RecoverySchedule
from .set_point_governor import SetPointGovernor


@dataclass(frozen=True)
class LimitedLaw:
    """The states are those of `parts`, the governor's θ, and with rate limits the controls.

    Attributes
    ----------
    parts : LinearLaw
        The law within the limits. The references come first in `v`.
    inverse_metric : (controls, controls) ndarray
        A change `d` of the controls counts as ``dᵀ inv(inverse_metric) d``.
    to_excess : (controls, controls) ndarray
        ``inv(I + M)``, which solves the equations above for `q`.
    lag : float
        Zero without rate limits. In continuous time, the controls follow the applied ones with
        this time constant. In discrete time it is the period, and the states are the previous
        controls.
    governor : SetPointGovernor, optional
        Lowers a set point that the limits cannot hold.
    schedule : RecoverySchedule, optional
        Slows the recovery while it has far to go. It reads the last states of `parts`, and what
        it changes counts as excess too.
    """

    parts: LinearLaw
    limits: Limits
    rates: Limits
    inverse_metric: Array
    to_excess: Array
    lag: float
    governor: SetPointGovernor | None
    schedule: RecoverySchedule | None

    @property
    def linear(self) -> Realization:
        """From `v` and then `q` to the wanted controls."""
        return self.parts.with_excess

    @property
    def timebase(self) -> TimeBase:
        return self.parts.timebase

    @property
    def order(self) -> int:
        return self.parts.order + 1 + len(self.inverse_metric) * bool(self.lag)

    def bumpless_state(self, inputs: Array, controls: Array, added: Array | float = 0.0) -> Array:
        """The state in which `step` gives these controls, and nothing is withheld or lost."""
        held = controls if self.lag else controls[:0]
        return np.concatenate([self.parts.bumpless_state(inputs, controls, added), [0.0], held])

    def step(self, state: Array, inputs: Array, added: Array | float = 0.0) -> tuple[Array, Array]:
        """The derivative of the state, or its next value, and the controls.

        `added` is a feedforward, which is added to the wanted controls before they are limited.
        """
        (A, B, C, D), timebase, limits = self.linear.matrices, self.timebase, self.limits
        x, theta, held = state[: len(A)], state[len(A)], state[len(A) + 1 :]
        v, shortfall = np.concatenate([inputs, np.zeros(len(C))]), None
        if self.governor:
            references = v[: self.governor.gain.shape[1]]
            if (shortfall := self.governor.shortfall(references, limits)) is not None:
                references -= self.governor.withheld(shortfall, theta)

        drift, wanted = A @ x + B @ v, C @ x + D @ v + added
        low, high, follows = limits.low, limits.high, self.lag and not timebase.discrete
        if self.lag:
            reach = held + self.lag * self.rates.low, held + self.lag * self.rates.high
            low, high = low.clip(*reach), high.clip(*reach)
        if follows:  # a phase lead cancels the lag with which the controls follow
            wanted = wanted + self.lag * (C @ drift)
        asked = wanted
        if self.schedule:
            z = x[len(x) - self.schedule.gains.shape[2] :]
            if any(indices := self.schedule.indices(z)):
                asked = wanted + self.schedule.correction(*indices) @ z
        applied = nearest_in_box(asked, low, high, self.inverse_metric)[0]

        change = timebase.steady * state
        change[: len(A)] = drift + B[:, len(inputs) :] @ (self.to_excess @ (applied - wanted))
        if self.governor:
            change[len(A)] += timebase.step * self.governor.rise(shortfall, theta, asked - applied)
        if self.lag:
            change[len(A) + 1 :] += timebase.step / self.lag * (applied - held)
            applied = (held if follows else applied).clip(limits.low, limits.high)
        return change, applied

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The first result of `step`, in python-control's form."""
        return self.step(state, inputs)[0]

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The second result of `step`, in python-control's form."""
        return self.step(state, inputs)[1]
