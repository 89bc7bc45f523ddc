"""The one check that every design passes before it is returned.

The loop is closed around the user's plant. Its poles and its moment are then computed afresh, so
that nothing rests on the theory by which the compensator was made.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import control as ct
import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.modes import decoupled_blocks
from .._moments.problem import Problem
from .._plants.closed_loop import ClosedLoop
from .._plants.dense.loop import DenseLoop
from .._plants.kinds import loop_around
from .._signals.generator import SignalGenerator
from .loop_on_grid import LoopOnGrid
from .margins import Margins, margins_of, resolved_loop, worst_of
from .plants import DesignPlant
from .rms import Densities, densities_of
from .scales import settling_weights
from .settling import settling_time_from_response

_UNCHECKED = (
    "Stability is unchecked: estimated moments cannot show it. The loop is stable if the plant is "
    "and the gain is small enough."
)


class Checked:
    """A compensator, and the properties of the loops that it really gives.

    Creating one raises `UnstableLoop` unless the loop around the design's own plant is stable.
    What only a bound or a summary needs is computed when it is asked for.

    Attributes
    ----------
    plants : list of DesignPlant
        Those around which the loop is stable.
    failures : list of str
        What is wrong with the loops around the others.
    """

    def __init__(
        self, problem: Problem, plants: Sequence[DesignPlant], compensator: ct.StateSpace
    ) -> None:
        self.problem, self.compensator = problem, compensator
        own, self.loop, self.poles, self.stability = self._stable_loop(plants[0])
        self.M_cl, self.M_c, self.moment_error = self._moments()
        self.loop.require_reliable_poles(problem.decay_rate, self.moment_error)

        self.plants, self.failures = [own], list[str]()
        for plant in plants[1:]:
            if plant.obstacle:
                self.failures.append(f"on {plant.label}, {plant.obstacle}")
                continue
            try:
                tested, _, _, evidence = self._stable_loop(plant)
            except MomentError as error:
                self.failures.append(f"on {plant.label}, {error}{plant.warning}")
                continue
            self.plants.append(tested)
            if evidence not in self.stability:
                self.stability += f" On {plant.label}: {evidence}"
        self.plants = [
            replace(each, response=each.response and each.response.final()) for each in self.plants
        ]

    @cached_property
    def loops_on_grids(self) -> list[LoopOnGrid]:
        """One for each plant; none if the plant has no frequency response."""
        problem, K, own = self.problem, self.loop.compensator, self.plants[0]
        poles = self.poles if own.model.is_dense else None
        with problem.threads():
            return [
                resolved_loop(problem, plant.response, K, poles if plant is own else None)
                for plant in self.plants
                if plant.response
            ]

    @cached_property
    def margins(self) -> Margins | None:
        """The worst over all plants."""
        with self.problem.threads():
            each = [margins_of(loop) for loop in self.loops_on_grids]
        return worst_of(each) if each else None

    @cached_property
    def densities(self) -> list[Densities]:
        """The spectra that the random signals leave in the loop around each plant."""
        with self.problem.threads():
            return [densities_of(loop) for loop in self.loops_on_grids]

    @property
    def control_rms(self) -> Array:
        """The RMS of each control; the worst over all plants."""
        return np.asarray(np.max([each.rms(each.controls) for each in self.densities], axis=0))

    @cached_property
    def settling_time(self) -> float:
        """The settling time around the design's own plant."""
        if not self.problem.generator.nstates:
            return 0.0
        with self.problem.threads():
            return self._settling_time(0)

    @cached_property
    def longest_settling_time(self) -> float:
        """The worst over the plants that reach the assigned steady state."""
        others = range(1, len(self.plants) if self.problem.is_all_robust else 1)
        return max([self.settling_time, *map(self._settling_time, others)])

    @cached_property
    def control_rounding(self) -> Array:
        """The rounding error in each entry of `M_c`, which is ``K S`` times `M_open`."""
        problem, loops = self.problem, self.loops_on_grids
        if not loops:
            return np.zeros(self.M_c.shape)
        gains = np.abs(loops[0].in_users_units()[1]).max(axis=0)
        sizes = np.abs(problem.reachable.uncontrolled_at(problem.measured))
        for states in decoupled_blocks(problem.generator.S):  # each signal has units of its own
            sizes[:, states] = sizes[:, states].max(axis=1, keepdims=True)
        return MODEL_ROUNDING * gains @ sizes

    def rational_loop(self, index: int) -> DenseLoop | None:
        """The loop around one of the plants, if that is dense or has a Krylov model."""
        problem, response = self.problem, self.plants[index].response
        if not (response and response.is_rational and (model := response.rational(0.0))):
            return None
        if model is self.loop.model:
            return cast(DenseLoop, self.loop)
        loop = loop_around(model, self.compensator, problem.regulated, problem.measured)
        return cast(DenseLoop, loop)

    @cached_property
    def output_weights(self) -> Array:
        if len(self.problem.regulated) == 1:
            return np.ones(1)
        loop = self.loops_on_grids[0]
        return settling_weights(self.problem, loop.setting.plants[0], loop.rough_crossover)

    def _moments(self) -> tuple[Array, Array, float]:
        """Of the regulated outputs and of the controls, and the error of the first."""
        problem = self.problem
        if not problem.generator.nstates:
            return problem.M_des.copy(), problem.steady_state.M_c, 0.0
        M_cl, M_c = self.loop.moments(problem.generator, problem.moment_error, problem.runner)
        return M_cl, M_c, problem.moment_error(M_cl)

    def _stable_loop(self, plant: DesignPlant) -> tuple[DesignPlant, ClosedLoop, Array | None, str]:
        problem = self.problem
        loop = loop_around(plant.model, self.compensator, problem.regulated, problem.measured)
        seen = _UNCHECKED
        if plant.response:
            response, seen = plant.response.certified(loop.compensator, problem.measured)
            plant = replace(plant, response=response)
        # A count of the unstable poles says nothing about the rate of the fast oscillations.
        survey = not (plant.response and plant.response.is_proven) or problem.decay_rate > 0
        found = loop.stability(problem.reachable.modes, problem.decay_rate, survey, problem.runner)
        return (
            plant,
            loop,
            found.poles,
            found.evidence if found.is_complete else f"{seen} {found.evidence}".strip(),
        )

    def _settling_time(self, index: int) -> float:
        if loop := self.rational_loop(index):
            own, boosts = self.problem.generator, self.problem.moment_norm.boosts
            generator = SignalGenerator(own.S, own.L * boosts, dt=own.dt)
            return loop.settling_time(generator, self.output_weights)
        return settling_time_from_response(self.loops_on_grids[index], self.output_weights)
