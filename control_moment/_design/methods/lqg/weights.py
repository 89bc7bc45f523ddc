"""LQG weights: the user's, and defaults that follow the plant's own scales."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...._core.arguments import as_array, as_matrix
from ...._core.arrays import Array, largest, norm, reciprocal, symmetric
from ...._core.errors import MomentError
from ...._core.tolerances import MODEL_ROUNDING, NEGLIGIBLE
from ...._linalg.frequency import Realization
from ...._plants.rational_model import RationalModel
from ...options import DesignOptions
from ...tuner.scales import Scales
from ..method import TOO_SENSITIVE

# With both at 1 the loop is that of the normalised coprime factors. A faster observer adds phase
# lead, and so less overshoot.
_OUTPUT_WEIGHT, _LOAD_NOISE = 1.5, 4.0
# Weight on all states, beside that on the outputs. It moves modes that barely show in them.
_STATE_SHARE = 1e-4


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


@dataclass(frozen=True)
class Normalised:
    """A plant in units that give it a gain of about 1 at a chosen bandwidth.

    In them the default weights are multiples of ``CᵀC`` and ``B Bᵀ``, with unit input weight and
    measurement noise. That puts the crossover of the loop near where the plant's gain is 1, and
    depends on its transfer function alone.
    """

    plant: Realization
    input: Array  # the size of one unit, in the user's units
    output: Array
    state_weight: Array
    process_noise: Array


def normalise(model: RationalModel, measured: list[int], scales: Scales) -> Normalised:
    plant, identity, timebase = model.control_part(measured), np.eye(model.order), model.timebase
    inputs, outputs = scales.input, scales.output[measured, None]
    B, C, D = plant.B * inputs, plant.C / outputs, plant.D * inputs / outputs

    # The states count by their response at the bandwidth, taken off the axis to avoid resonances.
    exponent = 1.03 * scales.bandwidth * np.exp(1.2j)
    if timebase.discrete:  # farther from the circle, a long delay passes for a tiny gain
        exponent = complex(
            min(exponent.real, 2 / timebase.period / (model.order or 1)), exponent.imag
        )
    shifted = timebase.eigenvalues(exponent) * identity - plant.A
    moved, shown = norm(np.linalg.solve(shifted, B)), norm(np.linalg.solve(shifted.T, C.T))
    return Normalised(
        Realization(plant.A, B, C, D),
        inputs,
        outputs[:, 0],
        _OUTPUT_WEIGHT * (C.T @ C + _STATE_SHARE / (moved or 1.0) ** 2 * identity),
        _LOAD_NOISE * (B @ B.T + _STATE_SHARE / (shown or 1.0) ** 2 * identity),
    )
