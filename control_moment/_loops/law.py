"""Dynamics that are written as an object, and their form as a python-control system."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import control as ct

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
