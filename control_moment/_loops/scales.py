"""Units for a plant's controls and outputs, in which its gain at a given frequency is about 1.

Whatever is decided in these units does not depend on those of the user.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.balance import equilibrate
from .._linalg.multiplicity import components
from .._moments.problem import Problem
from .._plants.frequency_grid import AROUND
from .._plants.frequency_model import FrequencyModel

# How far a weak input or output is raised towards the others. One that is weaker still is
# unusable at this frequency, and raising it would only amplify noise.
_MOST_BOOST = 1e3


@dataclass(frozen=True)
class Scales:
    """A frequency, and the size of one unit of each control and each output.

    Attributes
    ----------
    is_measured_disturbance : ndarray
        Marks the outputs that show a disturbance and not the controls. The unit of such an output
        is its reading when that disturbance moves the regulated outputs by 1.
    """

    bandwidth: float
    input: Array
    output: Array
    is_measured_disturbance: Array


def scales_at(problem: Problem, plant: FrequencyModel, bandwidth: float) -> Scales:
    """The units in which the loop through the plant has a gain of about 1 at `bandwidth`."""
    (inputs, outputs), near = plant.units, (bandwidth * AROUND).clip(*plant.band)
    G = control_gains(plant, near)
    magnitude = np.median(np.abs(G), axis=0)
    rows, columns = equilibrate(magnitude)
    rows, columns = _limit(rows, magnitude.max(axis=1)), _limit(columns, magnitude.max(axis=0))
    G = G * rows[:, None] * columns
    # Pure feedforward has no loop, and there the regulated outputs give the scale.
    in_loop = G[:, problem.measured] if G[:, problem.measured].any() else G
    columns /= np.median(np.linalg.norm(in_loop, 2, axis=(1, 2))) or 1.0
    outputs, is_disturbance = outputs / rows, np.zeros(len(rows), bool)
    if idle := [
        i for i in problem.measured if i not in problem.regulated and not magnitude[i].any()
    ]:
        disturbed = plant.response(near)[:, :, plant.signals.disturbances]
        readings = np.median(np.abs(disturbed), axis=0) / outputs[:, None]
        effects = np.linalg.norm(readings[problem.regulated], axis=0)
        for index in idle:
            if (both := (readings[index] > 0) & (effects > 0)).any():
                outputs[index] *= (readings[index, both] / effects[both]).min()
                is_disturbance[index] = True
    return Scales(bandwidth, inputs * columns, outputs, is_disturbance)


def control_gains(plant: FrequencyModel, omega: Array) -> Array:
    """The response to the controls in the plant's `units`, without what is only rounding."""
    inputs, outputs = plant.units
    G = plant.response(omega)[:, :, plant.signals.controls] * inputs / outputs[:, None]
    return G * (np.abs(G) > MODEL_ROUNDING * np.abs(G).max(axis=(1, 2), keepdims=True))


def settling_weights(problem: Problem, plant: FrequencyModel, crossover: float) -> Array:
    """Factors on the regulated outputs, with which the plant's gains at `crossover` are about 1."""
    G = np.median(np.abs(plant.response((crossover * AROUND).clip(*plant.band))), axis=0)
    G = G[problem.regulated]
    in_units = G / plant.units[1][problem.regulated, None]
    G = G * (in_units > MODEL_ROUNDING * in_units.max(axis=0))
    gains = G[:, plant.signals.controls]
    if len(components(gains @ gains.T > 0)) > 1:
        # Decoupled channels are compared by how a signal that they share moves them.
        shared = G[:, plant.signals.disturbances] @ np.abs(problem.generator.L)
        gains = np.hstack([gains, shared[:, np.count_nonzero(shared, axis=0) > 1]])
    return equilibrate(gains)[0]


def _limit(factors: Array, sizes: Array) -> Array:
    active = sizes > 0
    least = factors[active].min() if active.any() else 1.0
    return np.where(active, np.minimum(factors / least, _MOST_BOOST), 1.0)
