"""The nonlinear canonical form: a linear law, and what the steady state has beyond first order.

    ε = y − m(ξ_a)      u = c(ξ_a) + H_b ξ_b + J ε

The linear law has the first-order parts of `m` and `c` already. So the remainder of `m` is taken
off what it reads, and that of `c` is added to its controls.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._controller.limited_law import LimitedLaw
from .._controller.linear_law import LinearLaw
from .._core.arrays import Array
from .._core.errors import AccuracyError
from .._core.tolerances import NEGLIGIBLE
from .._linalg.frequency import Realization
from .._plants.actuators import Limits
from .steady_state_map import SteadyStateMap


@dataclass(frozen=True)
class NonlinearLaw:
    """The compensator or the controller, between absolute signals.

    Attributes
    ----------
    core : Realization or LimitedLaw
        The linear law, between deviations from the operating point. Its first states are `ξ_a`.
    steady : SteadyStateMap
        `c` and then `m`: the steady controls and measured outputs, as functions of ω.
    lift : ndarray
        From `ξ_a` to the generator's state.
    measurements : ndarray
        From the measured outputs to the law's inputs, in deviations.
    input_offset : ndarray
        The law's inputs at the operating point.
    """

    core: Realization | LimitedLaw
    steady: SteadyStateMap
    lift: Array
    measurements: Array
    input_offset: Array
    limits: Limits | None = None  # absolute, for a plot

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        added, v = self.corrections(state, inputs)
        if isinstance(self.core, LimitedLaw):
            return self.core.step(state, v, added)[0]
        return self.core.A @ state + self.core.B @ v

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        added, v = self.corrections(state, inputs)
        if isinstance(self.core, LimitedLaw):
            return self.control_offset + self.core.step(state, v, added)[1]
        return self.control_offset + self.core.C @ state + self.core.D @ v + added

    @property
    def running_at_rest(self) -> Array | None:
        return self.core.running_at_rest if isinstance(self.core, LimitedLaw) else None

    @property
    def control_offset(self) -> Array:
        return self.steady.offset[: -self.measurements.shape[1]]

    def remainders(self, states: Array) -> tuple[Array, Array]:
        """The nonlinear parts of `c`, for the controls, and of `m`, for the inputs, in rows."""
        copies = states[:, : self.lift.shape[1]]
        # The polynomial is the main cost of a simulation, which asks several times at one ξ_a.
        key, last = (len(states), copies.tobytes()), vars(self).get("_last")
        if last is None or last[0] != key:
            m = len(self.control_offset)
            if copies.size:
                both = self.steady.remainder(*self.steady.region.clamped(copies @ self.lift.T))
            else:
                both = np.zeros((len(states), len(self.steady.offset)))
            last = vars(self)["_last"] = key, (both[:, :m], both[:, m:] @ self.measurements.T)
        return last[1]

    def corrections(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """What is added to the linear law's controls, and what that law reads."""
        added, expected = self.remainders(state[None])
        return added[0], inputs - self.input_offset - expected[0]


@dataclass(frozen=True)
class Takeover:
    """The bumpless state of a controller `law`, whose core is `linear`."""

    law: NonlinearLaw
    linear: LinearLaw | LimitedLaw

    def bumpless_state(self, inputs: Array, controls: Array) -> Array:
        """The linear law's state, for the signals that the nonlinear terms leave to it."""
        law, deviations = self.law, controls - self.law.control_offset

        def improved(state: Array) -> Array:
            added, read = law.corrections(state, inputs)
            return self.linear.bumpless_state(read, deviations, added)

        state = improved(np.zeros(self.linear.order))
        if law.lift.size:
            sizes = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
            solved = scipy.optimize.root(
                lambda x: improved(x * sizes) / sizes - x, state / sizes, tol=NEGLIGIBLE**1.5
            )
            if not np.abs(solved.fun).max() <= NEGLIGIBLE:
                raise AccuracyError(
                    "no state was found that takes over these controls. Switch nearer to the "
                    "operating point, or to the steady motion."
                )
            state = solved.x * sizes
        return state
