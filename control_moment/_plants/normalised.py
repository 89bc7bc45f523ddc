"""A rational plant in units of its own, and the default LQG weights in those units."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, norm
from .._linalg.frequency import Realization
from .rational_model import RationalModel

# With both at 1 the loop is that of the normalised coprime factors. A faster observer adds phase
# lead, and so less overshoot.
_OUTPUT_WEIGHT, _LOAD_NOISE = 1.5, 4.0
# Weight on all states, beside that on the outputs. It moves modes that barely show in them.
_STATE_SHARE = 1e-4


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


def normalise(
    model: RationalModel, measured: list[int], bandwidth: float, inputs: Array, outputs: Array
) -> Normalised:
    """`inputs` and `outputs` are the units of all controls and all outputs at the `bandwidth`."""
    plant, identity, timebase = model.control_part(measured), np.eye(model.order), model.timebase
    outputs = outputs[measured, None]
    B, C, D = plant.B * inputs, plant.C / outputs, plant.D * inputs / outputs

    # The states count by their response at the bandwidth, taken off the axis to avoid resonances.
    exponent = 1.03 * bandwidth * np.exp(1.2j)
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
