"""How the responses of a loop change with the compensator's parameters Θ.

A change of Θ changes every closed-loop response by ``Y dΘ Z``. This module gives the two factors,
at each frequency of the loop's grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._loops.loop_on_grid import LoopOnGrid
from .structure import Structure


@dataclass(frozen=True)
class Factors:
    """The `Y` and `Z` of the closed-loop responses: ``d(K S) = to_controls dΘ from_noise``."""

    to_controls: Array
    to_outputs: Array
    from_noise: Array
    from_load: Array
    U: Array  # of the compensator alone: dK = U dΘ V
    V: Array


class Derivatives:
    """Those of `loop`, whose compensator is `structure`. Each is computed when it is first read."""

    def __init__(self, structure: Structure, loop: LoopOnGrid) -> None:
        self.structure, self.loop = structure, loop

    @cached_property
    def factors(self) -> Factors:
        loop, scales, functions = self.loop, self.loop.setting.scales, self.loop.functions
        U, V = map(loop.for_all, self.structure.derivative(loop.grid.points))
        U, V = U / scales.input[:, None], V * scales.output[loop.problem.measured]
        if functions.at_outputs:
            to_controls, from_noise = U + functions.noise @ (functions.G @ U), V @ functions.S
        else:
            to_controls, from_noise = functions.S @ U, V + (V @ functions.G) @ functions.noise
        load = functions.load
        return Factors(to_controls, load @ U, from_noise, V @ load, U, V)

    def around(self, chosen: slice) -> Array:
        """From what Θ drives back to what it multiplies, at some of the frequencies."""
        factors, points = self.factors, self.loop.for_all(self.loop.grid.points)[chosen]
        return self.structure.inner_response(points) + factors.from_load[chosen] @ factors.U[chosen]

    @property
    def of_sensitivity(self) -> tuple[Array, Array]:
        """`Y` and `Z` of `S`."""
        factors = self.factors
        if self.loop.functions.at_outputs:
            return factors.to_outputs, factors.from_noise
        return factors.to_controls, factors.from_load

    @property
    def of_noise(self) -> tuple[Array, Array]:
        """`Y` and `Z` of ``K S``."""
        return self.factors.to_controls, self.factors.from_noise

    @property
    def of_load(self) -> tuple[Array, Array]:
        """`Y` and `Z` of ``S G``."""
        return self.factors.to_outputs, self.factors.from_load

    @cached_property
    def of_transforms(self) -> tuple[Array, Array, Array]:
        """`Y` of the transients' transforms, and two factors of `Z`, which may be huge."""
        loop, factors = self.loop, self.factors
        sensed = loop.sensed(np.concatenate(loop.grid.test_signals[0]))
        own = slice(len(sensed))
        if (rows := loop.regulated_among_measured) is not None:
            return factors.to_outputs[own, rows], factors.V[own], sensed
        return loop.to_regulated[own] @ factors.to_controls[own], factors.V[own], sensed

    @cached_property
    def of_random_signals(self) -> tuple[Array, Array]:
        """`Y` and `Z` of the loop's `random_signals`."""
        loop, factors = self.loop, self.factors
        rows = loop.regulated_among_measured
        to_outputs = (
            loop.to_regulated @ factors.to_controls if rows is None else factors.to_outputs[:, rows]
        )
        Y = np.concatenate([to_outputs, factors.to_controls], axis=1)
        return Y, factors.from_noise @ loop.random_inputs

    def of_transients(self, times: slice, signals: Array) -> Array:
        """(plants, times, regulated outputs, signals, entries of Θ), for those that are chosen."""
        to_time, plants = self.loop.grid.to_time[times], self.loop.setting.settling_plants
        Y, V, sensed = self.of_transforms
        Y, Z = (each.reshape(len(Y), -1) for each in (Y, V @ sensed[:, :, signals]))
        # A transient follows from the real part of its transform, which is one real product.
        products = np.stack([Y.real, Y.imag], 2) @ np.stack([Z.real, -Z.imag], 1)
        slopes = to_time @ products.reshape(plants, to_time.shape[1], -1)
        slopes = slopes.reshape(plants, len(to_time), -1, *self.structure.theta.shape, len(signals))
        return np.moveaxis(slopes, 5, 3).reshape(*slopes.shape[:3], len(signals), -1)


def gram(Y: Array, Z: Array) -> Array:
    """The matrix of the quadratic form ``Σ ‖Y Θ Z‖²``, for Θ read row by row."""
    a, b = Y.shape[2], Z.shape[1]
    left = (Y.conj().transpose(0, 2, 1) @ Y).reshape(len(Y), -1)
    right = (Z.conj() @ Z.transpose(0, 2, 1)).reshape(len(Y), -1)
    summed = np.vstack([left.real, left.imag]).T @ np.vstack([right.real, -right.imag])
    return summed.reshape(a, a, b, b).transpose(0, 2, 1, 3).reshape(a * b, a * b)
