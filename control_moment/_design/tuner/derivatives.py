"""How the responses of a loop change with the compensator's parameters Θ.

A change of Θ changes every closed-loop response by ``Y dΘ Z``. This module gives the two factors,
at each frequency of the loop's grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._loops.sampled_loop import SampledLoop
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
    inside: Array  # from what Θ drives to what it multiplies, within the compensator


class Derivatives:
    """Those of `loop`, whose compensator is `structure`. Each is computed when it is first read."""

    def __init__(self, structure: Structure, loop: SampledLoop) -> None:
        self.structure, self.loop = structure, loop

    @cached_property
    def factors(self) -> Factors:
        loop, scales, functions = self.loop, self.loop.setting.scales, self.loop.functions
        U, V, inside = map(loop.for_all, self.structure.derivative(loop.grid.points))
        U, V = U / scales.input[:, None], V * scales.output[loop.problem.measured]
        if functions.at_outputs:
            to_controls, from_noise = U + functions.noise @ (functions.G @ U), V @ functions.S
        else:
            to_controls, from_noise = functions.S @ U, V + (V @ functions.G) @ functions.noise
        load = functions.load
        return Factors(to_controls, load @ U, from_noise, V @ load, U, V, inside)

    def around(self, chosen: slice) -> Array:
        """From what Θ drives back to what it multiplies, at some of the frequencies."""
        factors = self.factors
        return factors.inside[chosen] + factors.from_load[chosen] @ factors.U[chosen]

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

    @cached_property
    def of_transforms(self) -> tuple[Array, Array, Array]:
        """`Y` of the transients' transforms, and two factors of `Z`, which may be huge."""
        loop, factors = self.loop, self.factors
        sensed = loop.sensed(np.concatenate(loop.grid.test_signals[0]))
        own = slice(len(sensed))
        if (rows := loop.regulated_among_measured) is not None:
            return factors.to_outputs[own, rows], factors.V[own], sensed
        return loop.to_regulated[own] @ factors.to_controls[own], factors.V[own], sensed
