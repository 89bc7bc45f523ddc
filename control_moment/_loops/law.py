"""Dynamics that are written as an object, and their form as a python-control system."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import control as ct
import numpy as np

from .._core.arrays import Array
from .._plants.actuators import Limits
from .._plants.signal_names import naming_of


class Law(Protocol):
    def update(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        """The derivative of the state, or its next value."""

    def output(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array: ...


class Piece(NamedTuple):
    """A law where it is linear. Each matrix is to be multiplied by ``(state, inputs, 1)``."""

    change: Array  # the derivative of the state, or its next value
    controls: Array
    guards: Array  # the piece reaches as far as none of these is negative


@runtime_checkable
class PiecewiseLinearLaw(Protocol):
    """A time-invariant law that is mostly linear between switches, and continuous across them."""

    @property
    def limits(self) -> Limits: ...

    def step(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The derivative of the state, or its next value, and the controls."""

    def piece(self, state: Array, inputs: Array, is_constant: Array) -> Piece | None:
        """The piece around this point, if any. The inputs that `is_constant` marks stay put."""


class LawSystem(ct.NonlinearIOSystem):
    """A `NonlinearIOSystem` that can be pickled, and whose copies do not read the original."""

    def __init__(self, law: Law, naming: dict[str, Any]) -> None:
        super().__init__(law.update, law.output, **naming)
        self._law = law

    def __str__(self) -> str:
        """Only the signals, since python-control would add all the numbers of the law."""
        return ct.InputOutputSystem.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._law, naming_of(self) | {"params": self.params})


class SystemLaw:
    """Any python-control system as a `Law`."""

    def __init__(self, system: ct.NonlinearIOSystem) -> None:
        self.update, self.output = system.dynamics, system.output


@dataclass(frozen=True)
class OffsetLaw:
    """A controller between absolute signals, from one between deviations.

    `input_offset` is for the controller's inputs, and `output_offset` for all outputs of the plant.
    `limits` are absolute.
    """

    in_deviations: ct.NonlinearIOSystem
    input_offset: Array
    control_offset: Array
    output_offset: Array
    limits: Limits

    def update(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        return self.in_deviations.dynamics(t, state, inputs - self.input_offset)

    def output(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        return self.absolute_controls(
            self.in_deviations.output(t, state, inputs - self.input_offset)
        )

    def absolute_controls(self, deviations: Array) -> Array:
        """The sum may pass a limit by a rounding, and the controls must not."""
        return (self.control_offset + deviations).clip(self.limits.low, self.limits.high)


def starting_state(controller: ct.NonlinearIOSystem, is_switched_on: bool) -> Array:
    """Zero for a controller that has just been switched on. Otherwise it has long been at rest."""
    running = None if is_switched_on else getattr(law_of(controller), "running_at_rest", None)
    return np.zeros(controller.nstates) if running is None else running


def law_of(system: object) -> Law | None:
    """The law behind a system, if it was made from one."""
    return system._law if isinstance(system, LawSystem) else None
