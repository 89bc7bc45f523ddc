"""The nonlinear canonical form: a linear law, and what the steady state has beyond first order.

    ε = y − m(ξ_a)      u = c(ξ_a) + H_b ξ_b + J ε

The linear law has the first-order parts of `m` and `c` already. So the remainder of `m` is taken
off what it reads, and that of `c` is added to its controls.
"""

from dataclasses import dataclass

import numpy as np

from .._controller.limited_law import LimitedLaw
from .._core.arrays import Array
from .._linalg.frequency import Realization
from .._plants.actuators import Limits
from .steady_state_map import SteadyStateMap


@dataclass(frozen=True)
class NonlinearLaw:
    """Between absolute signals. It is at rest with a state of zero.

    Attributes
    ----------
    core : Realization or LimitedLaw
        Between deviations. Its first states are `ξ_a`.
    steady : SteadyStateMap
        The controls and then the measured outputs.
    lift : ndarray
        From `ξ_a` to the generator's state.
    measurements : ndarray
        What a change of the measured outputs does to the inputs.
    """

    core: Realization | LimitedLaw
    steady: SteadyStateMap
    lift: Array
    measurements: Array
    input_offset: Array
    limits: Limits | None = None  # absolute, for a plot

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        added, v = self._prepared(state, inputs)
        if isinstance(self.core, LimitedLaw):
            return self.core.step(state, v, added)[0]
        return self.core.A @ state + self.core.B @ v

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        added, v = self._prepared(state, inputs)
        if isinstance(self.core, LimitedLaw):
            return self.control_offset + self.core.step(state, v, added)[1]
        return self.control_offset + self.core.C @ state + self.core.D @ v + added

    @property
    def control_offset(self) -> Array:
        return self.steady.offset[: -self.measurements.shape[1]]

    def remainders(self, states: Array) -> tuple[Array, Array]:
        """What joins the controls and what leaves the inputs, with a row for each state."""
        m, copies = len(self.control_offset), states[:, : self.lift.shape[1]]
        # This is the cost of a simulation, which asks again and again at the same ξ_a.
        key, last = (len(states), copies.tobytes()), vars(self).get("_last")
        if last is None or last[0] != key:
            both = np.zeros((len(states), len(self.steady.offset)))
            if copies.size:
                both = self.steady.remainder(*self.steady.region.clamped(copies @ self.lift.T))
            last = vars(self)["_last"] = key, (both[:, :m], both[:, m:] @ self.measurements.T)
        return last[1]

    def _prepared(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        added, expected = self.remainders(state[None])
        return added[0], inputs - self.input_offset - expected[0]
