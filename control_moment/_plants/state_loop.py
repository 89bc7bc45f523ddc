"""The loop around a plant that has states, judged by its own matrices.

Its states are the plant's and then the compensator's, as in equation (4) of the paper.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_vector
from .._core.arrays import Array
from .._core.errors import AccuracyError, SharedSpectrumError, name_modes
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._linalg.flow import flow
from .._linalg.modes import Mode
from .._signals.generator import SignalGenerator
from .closed_loop import SINGULAR, ClosedLoop, Simulation, Stability, UnstableLoop, require_rate
from .feedback import absorb_feedthrough
from .state_model import FoundPoles, StateModel


class StateLoop(ClosedLoop):
    model: StateModel
    can_simulate = True

    @cached_property
    def states(self) -> StateModel:
        """The loop as a model in its own right, read from the object that the user gets."""
        return cast(StateModel, self.model.read(self.system))

    @cached_property
    def control_map(self) -> tuple[Array, Array]:
        """The matrices of ``u = C_u x + D_u d``, where `x` is the state of the loop."""
        signals, C, D = self.model.signals, self.model.C[self.measured], self.model.D[self.measured]
        _, _, H, J = absorb_feedthrough(self.compensator, D[:, signals.controls])
        from_states = np.hstack([J @ C, H])
        # A sparse loop may end in algebraic states, which these do not need.
        spare = self.states.order - from_states.shape[1]
        return np.pad(from_states, [(0, 0), (0, spare)]), J @ D[:, signals.disturbances]

    def stability(
        self, modes: Sequence[Mode], decay_rate: float, survey: bool, runner: Runner
    ) -> Stability:
        timebase, points = self.model.timebase, [mode.eigenvalue for mode in modes]
        spectrum = self._spectrum(runner, points, survey)
        if not spectrum.stable:
            where = name_modes(spectrum.unstable, most=3)
            raise UnstableLoop(
                f"the loop is not stable: it has a pole at {where}", modes=spectrum.unstable
            )
        require_rate(spectrum.poles, timebase, decay_rate)
        evidence = "All poles of the loop were computed."
        if spectrum.count is None:
            if self.compensator.A.size and not spectrum.poles.size:
                raise AccuracyError("no pole of the loop could be computed")
            near = name_modes([timebase.steady, *points])
            evidence = f"The poles of the full loop nearest to {near} are stable."
            evidence += " decay_rate holds for every pole that a search found." * bool(decay_rate)
        return Stability(np.sort(spectrum.poles), evidence, spectrum.count is not None)

    def _spectrum(self, runner: Runner, points: list[complex], survey: bool) -> FoundPoles:
        return self.states.spectrum(runner, points, survey)

    def moments(
        self, generator: SignalGenerator, error: Callable[[Array], float], runner: Runner
    ) -> tuple[Array, Array]:
        return self.moments_on(self.manifold(generator, runner), generator.L)

    def manifold(self, generator: SignalGenerator, runner: Runner) -> Array:
        """The Π for which the loop's steady state is ``x = Π ω``."""
        try:
            return self.states.manifold(generator.S, generator.L, runner)
        except SharedSpectrumError:
            raise UnstableLoop(SINGULAR) from None

    def moments_on(self, Pi: Array, L: Array) -> tuple[Array, Array]:
        """The moments of the outputs and of the controls, where the loop's state is ``Π ω``."""
        from_states, from_disturbances = self.control_map
        return self.states.C @ Pi + self.states.D @ L, from_states @ Pi + from_disturbances @ L

    def simulate(
        self, generator: SignalGenerator, times: Array, plant_state: ArrayLike | None
    ) -> Simulation:
        loop, start = self.states, np.zeros(self.states.order)
        if plant_state is not None:
            start[: self.model.order] = as_vector(plant_state, "plant_state", self.model.order)
        C, D = (np.vstack(pair) for pair in zip((loop.C, loop.D), self.control_map, strict=True))
        signals, states = self._signals(C, D, start, generator, times)
        own = None if states is None else states[: self.model.order]
        return Simulation(signals[: len(loop.C)], signals[len(loop.C) :], states, own)

    @abstractmethod
    def _signals(
        self, C: Array, D: Array, start: Array, generator: SignalGenerator, times: Array
    ) -> tuple[Array, Array | None]:
        """``C x + D μ`` at these times, and `x` if it is small enough to keep."""


def driven_states(
    A: Array, B: Array, start: Array, generator: SignalGenerator, times: Array
) -> Array:
    """The solution of ``x' = A x + B L ω`` from `start`, exact at each of the times."""
    joint = np.block([[A, B @ generator.L], [np.zeros((generator.nstates, len(A))), generator.S]])
    start = np.append(start, generator.initial_state)
    return flow(joint, start, times, TimeBase(generator.dt))[: len(A)]
