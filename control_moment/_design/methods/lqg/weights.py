"""The user's LQG weights."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...._core.arguments import as_array, as_matrix
from ...._core.arrays import Array, largest, reciprocal, symmetric
from ...._core.errors import MomentError
from ...._core.tolerances import MODEL_ROUNDING, NEGLIGIBLE
from ...options import DesignOptions
from ..method import TOO_SENSITIVE


@dataclass(frozen=True)
class Weights:
    """The user's weights. Of each pair, one that is left out beside the other is the identity."""

    state_weight: Any = None
    input_weight: Any = None
    process_noise: Any = None
    measurement_noise: Any = None

    @classmethod
    def of(cls, options: DesignOptions) -> "Weights":
        return cls(*(options.get(name) for name in WEIGHT_OPTIONS))

    @property
    def advice(self) -> str:
        """What to change if no design with these weights passes the check."""
        if not self.given:
            return TOO_SENSITIVE
        return (
            "The weights must count every mode on the stability boundary, the generator's too. "
            f"Try the default weights. {TOO_SENSITIVE}"
        )

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def control(self, states: int, inputs: int) -> tuple[Array, Array] | None:
        return self._pair("state_weight", states, "input_weight", inputs)

    def noise(self, states: int, outputs: int) -> tuple[Array, Array] | None:
        return self._pair("process_noise", states, "measurement_noise", outputs)

    def _pair(self, first: str, n: int, second: str, m: int) -> tuple[Array, Array] | None:
        if first not in self.given and second not in self.given:
            return None
        return (
            _read_weight(getattr(self, first), first, n, definite=False),
            _read_weight(getattr(self, second), second, m, definite=True),
        )


WEIGHT_OPTIONS = tuple(field.name for field in fields(Weights))


def _read_weight(value: Any, name: str, size: int, definite: bool) -> Array:
    array = as_array(1 if value is None else value, name)
    if array.shape in {(), (size,)}:
        array = array * np.eye(size)
    array = as_matrix(array, name, size, size, "or a number, or the diagonal")
    scale = reciprocal(np.sqrt(np.abs(array.diagonal())))
    unit = array * scale * scale[:, None]
    least = np.linalg.eigvalsh(symmetric(unit)).min(initial=1.0)
    if largest(unit - unit.T) > NEGLIGIBLE or least < (MODEL_ROUNDING if definite else -NEGLIGIBLE):
        kind = "definite" if definite else "semidefinite"
        raise MomentError(f"{name} must be symmetric and positive {kind}")
    return symmetric(array)
