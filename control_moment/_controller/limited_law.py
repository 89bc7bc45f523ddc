"""A linear control law behind actuator limits, as constant tables and one step that reads them.

    x' = A x + B v + E q,      wanted = C x + D v + M q,      applied = wanted + q

The applied controls are those within the limits that are nearest to the wanted ones, in a metric
of their effect on the outputs. Within the limits the excess `q` is zero, and the law is linear.

A step takes a bounded time: it has only products with the tables, comparisons, and loops whose
length the tables fix. It keeps nothing between calls but the state.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._plants.actuators import Limits
from .integrator_clamp import IntegratorClamp
from .linear_law import LinearLaw
from .long_steps import LongSteps
from .projection import nearest_in_box
from .reading_guard import ReadingGuard, Verdict
from .recovery_schedule import RecoverySchedule
from .set_point_governor import Governed, SetPointGovernor

# The model of an unstable plant runs away if the limits cannot hold it. Before its state overflows,
# the law starts afresh from its readings.
_RUNAWAY = 1e200


class States(NamedTuple):
    """The parts of the state. Those that a law does not need are empty."""

    x: Array  # of the `LinearLaw`
    held: Array  # the last controls
    references: Array  # the last ones, for `LongSteps`
    furthest: Array  # the governor's
    guarding: Array


@dataclass(frozen=True)
class LimitedLaw:
    """Its state is the `States`, one after the other.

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
        this time constant. In discrete time it is the period.
    governor : SetPointGovernor, optional
        Lowers a set point that the limits cannot hold.
    schedule : RecoverySchedule, optional
        Slows the recovery while it has far to go. It reads the last states of `parts`, and what
        it changes counts as excess too.
    clamp : IntegratorClamp, optional
        In discrete time, stops the integrators while the controls are beyond their limits.
    long_steps : LongSteps, optional
        In discrete time, hands to the recovery what the limits deny of a step in a position.
    guard : ReadingGuard, optional
        In discrete time, starts the law from its first reading, and keeps false ones from it.
    """

    parts: LinearLaw
    limits: Limits
    rates: Limits
    inverse_metric: Array
    to_excess: Array
    lag: float
    governor: SetPointGovernor | None
    schedule: RecoverySchedule | None
    clamp: IntegratorClamp | None
    long_steps: LongSteps | None
    guard: ReadingGuard | None

    @property
    def linear(self) -> Realization:
        """From `v` and then `q` to the wanted controls."""
        return self.parts.with_excess

    @property
    def timebase(self) -> TimeBase:
        return self.parts.timebase

    @cached_property
    def _sizes(self) -> list[int]:
        controls = len(self.inverse_metric)
        return [
            self.parts.order,
            controls if self.lag or self.guard else 0,
            len(self.long_steps.longest) if self.long_steps else 0,
            controls if self.governor else 0,
            self.guard.order if self.guard else 0,
        ]

    @cached_property
    def _slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self._sizes, initial=0))]

    @property
    def order(self) -> int:
        return sum(self._sizes)

    @property
    def running_at_rest(self) -> Array:
        """The state after a long time with all signals at zero. The zero state has read nothing."""
        inputs, controls = self.parts.wiring.shape[1], len(self.inverse_metric)
        return self.bumpless_state(np.zeros(inputs), np.zeros(controls))

    def split(self, state: Array) -> States:
        return States(*(state[part] for part in self._slices))

    def joined(self, states: States) -> Array:
        """Of each part, as much is kept as the law needs."""
        return np.concatenate([part[:size] for part, size in zip(states, self._sizes, strict=True)])

    def bumpless_state(self, inputs: Array, controls: Array, added: Array | float = 0.0) -> Array:
        """The state in which `step` gives these controls, and nothing is lost."""
        v, furthest, _ = self._governed(inputs, self._present(inputs))
        guarding = self.guard.believing(inputs) if self.guard else np.zeros(0)
        x = self.parts.bumpless_state(v, controls, added)
        return self.joined(States(x, controls, v, furthest, guarding))

    def step(self, state: Array, inputs: Array, added: Array | float = 0.0) -> tuple[Array, Array]:
        """The derivative of the state, or its next value, and the controls.

        `added` is a feedforward, which is added to the wanted controls before they are limited.
        """
        x, held, references, furthest, guarding = self.split(state)
        if not (guard := self.guard):
            v, further, _ = self._governed(inputs, furthest)
            change, applied = self._advance(x, held, v, added, is_clamped=False)
            slope = (applied - held) / self.lag if self.lag else held
            controls = self._clipped(held) if self.lag else applied
            rise = self.parts.bandwidth * (further - furthest)
            return self.joined(States(change, slope, references, rise, guarding)), controls

        (low, high), is_first = self._bounds(held), not guarding[0]
        verdict, guarding = guard.judge(guarding, inputs, low - held, high - held)
        if verdict is Verdict.HOLD:
            return self.joined(States(x, held, references, furthest, guarding)), self._clipped(held)
        if verdict is Verdict.START or not np.abs(x).max(initial=0) < _RUNAWAY:
            holding, at_rest = self._clipped(guard.holding @ inputs), guard.to_rest @ inputs
            x, references = self.parts.bumpless_state(at_rest, holding), at_rest[: len(references)]
            held, furthest = holding if is_first else held, self._present(inputs)
        v, furthest, is_lowered = self._governed(inputs, furthest)
        if (long := self.long_steps) and (steps := v[: len(references)] - references).any():
            x = x + self.parts.from_sections(long.shift @ long.beyond(steps))
        # A lowered set point presses on the limits on purpose, and the governor says how hard.
        change, applied = self._advance(x, held, v, added, is_clamped=not is_lowered)
        return self.joined(States(change, applied, v, furthest, guarding)), self._clipped(applied)

    def _advance(
        self, x: Array, held: Array, v: Array, added: Array | float, is_clamped: bool
    ) -> tuple[Array, Array]:
        """The change of the states of `parts`, and the applied controls."""
        A, B, C, D = self.linear.matrices
        drift, wanted = A @ x + B[:, : len(v)] @ v, C @ x + D[:, : len(v)] @ v + added
        if self.lag and not self.timebase.discrete:
            # A phase lead cancels the lag with which the controls follow.
            wanted = wanted + self.lag * (C @ drift)
        asked = wanted
        if self.schedule:
            z = x[len(x) - self.schedule.gains.shape[2] :]
            if any(indices := self.schedule.indices(z)):
                asked = wanted + self.schedule.correction(*indices) @ z
        applied = nearest_in_box(asked, *self._bounds(held), self.inverse_metric)[0]
        excess = self.to_excess @ (applied - wanted)
        change = drift + B[:, len(v) :] @ excess
        if self.clamp and is_clamped and (back := self.clamp.back(wanted)).any():
            error = self.parts.to_error @ np.concatenate([x, v, excess])
            change += self._to_integrators @ self.clamp.withheld(back, error)
        return change, applied

    @cached_property
    def _to_integrators(self) -> Array:
        """From a change of the controls to the states of `parts`."""
        own = cast(IntegratorClamp, self.clamp).to_sections
        return self.parts.from_sections(np.pad(own, [(0, self.parts.order - len(own)), (0, 0)]))

    def _governed(self, inputs: Array, furthest: Array) -> Governed:
        if self.governor:
            return self.governor.governed(inputs, furthest, self.limits)
        return Governed(inputs, furthest, False)

    def _present(self, inputs: Array) -> Array:
        """The governor's state, if the outputs have been no further than they are."""
        return self.governor.gain_of_readings @ inputs if self.governor else np.zeros(0)

    def _bounds(self, held: Array) -> tuple[Array, Array]:
        """The least and the greatest controls that can follow these."""
        if not self.lag:
            return self.limits.low, self.limits.high
        reach = held + self.lag * self.rates.low, held + self.lag * self.rates.high
        return self.limits.low.clip(*reach), self.limits.high.clip(*reach)

    def _clipped(self, controls: Array) -> Array:
        return np.minimum(np.maximum(controls, self.limits.low), self.limits.high)

    def update(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The first result of `step`, in python-control's form."""
        return self.step(state, inputs)[0]

    def output(self, t: float, state: Array, inputs: Array, params: object = None) -> Array:
        """The second result of `step`, in python-control's form."""
        return self.step(state, inputs)[1]
