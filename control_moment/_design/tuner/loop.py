"""One compensator around all plants of a grid: the responses of the loop, and their derivatives.

Arrays have the frequencies as their first axis, with those of one plant after those of another.
A change of the compensator's parameters Θ changes every closed-loop response by ``Y dΘ Z``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._linalg.feedback import loop_matrix
from ..._loops.sensitivity import Sensitivities
from .grid import Grid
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


class Loop:
    """The loops of one compensator, in the units of the plant's own scales."""

    def __init__(self, structure: Structure, grid: Grid, K: Array | None = None) -> None:
        self.structure, self.grid, self.setting = structure, grid, grid.setting
        self.problem, self.count = grid.setting.problem, len(grid.response)
        self.K = self._compensator(grid.points) if K is None else K
        G = _end_to_end(grid.from_controls[:, :, self.problem.measured])
        self.functions = Sensitivities(G, self.for_all(self.K))

    def for_all(self, values: Array) -> Array:
        """Repeat what is the same for every plant."""
        return values if self.count == 1 else np.concatenate([values] * self.count)

    def on(self, grid: Grid) -> "Loop":
        """The same loop on a grid that includes this one's."""
        known = np.isin(grid.omega, self.grid.omega)
        K = np.empty((len(known), *self.K.shape[1:]), complex)
        K[known], K[~known] = self.K, self._compensator(grid.points[~known])
        loop = Loop(self.structure, grid, K)
        for name in vars(self).keys() & {"poles", "is_stable"}:  # which no grid changes
            setattr(loop, name, getattr(self, name))
        return loop

    @cached_property
    def state_matrices(self) -> list[Array]:
        """That of the loop around each plant that has states."""
        K = self.structure.system
        return [loop_matrix(plant, K) for plant in self.setting.rational if plant]

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of all `state_matrices`."""
        return np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, self.state_matrices)])

    @cached_property
    def is_stable(self) -> bool:
        """Whether it is so around every plant. Bounded responses on a grid do not prove that."""
        if self.grid.timebase.decay_rate(self.poles) <= -self.grid.shift:
            return False
        K, measured = self.structure.system, self.problem.measured
        plants = [] if self.grid.shift else self.setting.plants
        return all(plant.confirms_stability(K, measured) for plant in plants)

    @cached_property
    def transforms(self) -> Array:
        """(frequencies, regulated outputs, test signals): the transforms of the transients."""
        uncontrolled, steady = self.grid.test_signals
        free = _end_to_end(uncontrolled)
        controls = self.functions.noise[: len(free)] @ free[:, self.problem.measured]
        outputs = self._regulated(self._sensed, controls, free[:, self.problem.regulated])
        return outputs - np.concatenate([steady] * len(uncontrolled))

    @cached_property
    def transients(self) -> Array:
        """(plants, times, regulated outputs, test signals)."""
        plants, E = self.setting.settling_plants, self.transforms.real
        signals = self.grid.to_time @ E.reshape(plants, len(self.grid.omega), -1)
        return signals.reshape(plants, -1, *E.shape[1:])

    @cached_property
    def factors(self) -> Factors:
        U, V = map(self.for_all, self.structure.derivative(self.grid.points))
        scales, loop = self.setting.scales, self.functions
        U, V = U / scales.input[:, None], V * scales.output[self.problem.measured]
        if loop.at_outputs:
            to_controls, from_noise = U + loop.noise @ (loop.G @ U), V @ loop.S
        else:
            to_controls, from_noise = loop.S @ U, V + (V @ loop.G) @ loop.noise
        return Factors(to_controls, loop.load @ U, from_noise, V @ loop.load, U, V)

    def around(self, chosen: slice) -> Array:
        """From what Θ drives back to what it multiplies, at some of the frequencies."""
        inside = self.structure.inner_response(self.for_all(self.grid.points)[chosen])
        return inside + self.factors.from_load[chosen] @ self.factors.U[chosen]

    @property
    def sensitivity_factors(self) -> tuple[Array, Array]:
        """`Y` and `Z` of the sensitivity."""
        factors = self.factors
        if self.functions.at_outputs:
            return factors.to_outputs, factors.from_noise
        return factors.to_controls, factors.from_load

    @cached_property
    def transient_factors(self) -> tuple[Array, Array, Array]:
        """`Y` of the `transforms`, and two factors of `Z`, which for many harmonics is huge."""
        factors, own = self.factors, slice(len(self._sensed))
        Y = self._regulated(factors.to_outputs[own], factors.to_controls[own], 0.0)
        return Y, factors.V[own], self._sensed

    def _compensator(self, points: Array) -> Array:
        return self.setting.in_own_units(self.structure.system.response(points))

    @cached_property
    def _sensed(self) -> Array:
        """The transforms of the measurements, for each test signal."""
        return self.functions.outputs(
            _end_to_end(self.grid.test_signals[0][:, :, self.problem.measured])
        )

    def _regulated(self, measured: Array, controls: Array, uncontrolled: Array | float) -> Array:
        """The regulated outputs; from the measured ones if possible, since those do not cancel."""
        problem = self.problem
        if set(problem.regulated) <= set(problem.measured):
            return measured[:, [problem.measured.index(index) for index in problem.regulated]]
        G = _end_to_end(self.grid.from_controls[:, :, problem.regulated])
        return uncontrolled + G[: len(controls)] @ controls


def _end_to_end(by_plant: Array) -> Array:
    return by_plant.reshape(-1, *by_plant.shape[2:])
