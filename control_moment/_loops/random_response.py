"""Simulate a loop under one realisation of its random signals.

The shaping filters join the generator, and white noise drives them. While the law is linear, a
step of any length is exact: it is the transition matrix, and a draw from the covariance that the
noise builds up meanwhile. A continuous law with limits switches only between steps, so those are
short.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import control as ct
import numpy as np

from .._core.arguments import sample_numbers
from .._core.arrays import Array, diagonal, largest
from .._core.errors import MomentError
from .._linalg.stochastic import sampled_with_noise
from .._plants.delay.filters import pade_orders, with_pade
from .._plants.delay.simulation import Collocation
from .._plants.delay_system import DelaySystem
from .._plants.signal_names import Signals
from .._signals.generator import SignalGenerator
from .._signals.shaping_filter import ShapingFilter
from .controller_loop import ControllerLoop, piecewise_law
from .law import Piece
from .stepping import Stepper, runaway

_MOST_STEPS = 5_000_000
# Of the general solver, which takes the steps in which a continuous law is not linear.
_RTOL = 1e-5
# Padé's filters for the delays are accurate up to this many radians of the shortest.
_RADIANS = 10.0

# For the length of a step: the transition matrix, and the factor on draws of unit variance.
Transitions = Callable[[float], tuple[Array, Array]]


@dataclass(frozen=True)
class Realisation:
    """The random signals that act in a simulation, and the source of their white noise."""

    disturbance: ShapingFilter
    noise: ShapingFilter  # on all outputs
    rng: np.random.Generator
    longest_step: float  # for a continuous law that is not linear


@dataclass(frozen=True)
class _LinearLoop:
    """The loop on one piece of the law. Its matrices multiply the state, with a 1 appended."""

    guards: Array
    signals: Array
    transitions: Transitions


class RandomLoop(ControllerLoop):
    """A `ControllerLoop` whose generator includes the shaping filters, which start at rest."""

    def __init__(
        self,
        plant: DelaySystem,
        signals: Signals,
        controller: ct.NonlinearIOSystem,
        generator: SignalGenerator,
        from_generator: Array,
        from_outputs: Array,
        random: Realisation,
    ) -> None:
        d, n = random.disturbance, random.noise
        S = diagonal([generator.S, d.A, n.A])
        L = np.hstack([generator.L, d.C, np.zeros((len(d.C), n.order))])
        start = np.pad(generator.initial_state, (0, d.order + n.order))
        noise = from_outputs[:, : len(n.C)] @ n.C
        reads = np.hstack([from_generator, np.zeros((len(noise), d.order)), noise])
        plant, joined = _without_delays(plant), SignalGenerator(S, L, start, dt=generator.dt)
        super().__init__(plant, signals, controller, joined, reads, from_outputs)

        before, after = len(plant.core.A) + generator.nstates, controller.nstates + 1
        self._random, self._known_loops = random, dict[bytes, _LinearLoop]()
        self._past = Collocation(self._plant, len(self._plant_signals), 0.0)  # no delay reads it
        self._drive = np.pad(diagonal([d.B, n.B]), [(before, after), (0, 0)])
        self._disturbance = np.pad(d.C, [(0, 0), (before, n.order + after)])
        self._filters = self._transitions(np.pad(diagonal([d.A, n.A]), (before, after)))

    def realise(
        self, times: Array, plant_state: Array, own_state: Array
    ) -> tuple[Array, Array, Array]:
        """All outputs, the controls and the random disturbances, with a column for each time."""
        state = np.pad(plant_state, (0, len(self._plant.core.A) - len(plant_state)))
        state = np.concatenate([state, self.generator.initial_state, own_state, [1]])
        t, loop, rows, normal = 0.0, self._loop_at(0.0, state), [], self._random.rng.standard_normal
        with np.errstate(all="ignore"):
            for count, length in self._steps(times):
                for _ in range(count):
                    if loop:
                        transition, spread = loop.transitions(length)
                        state = transition @ state
                    else:
                        state, spread = self._stepped(t, state, length), self._filters(length)[1]
                    t, state = t + length, state + spread @ normal(spread.shape[1])
                    if not loop or (loop.guards.size and (loop.guards @ state).min() < 0):
                        loop = self._loop_at(t, state)
                signals = (
                    loop.signals @ state
                    if loop
                    else self._signals(np.array([t]), state[None, :-1])[:, 0]
                )
                rows.append(np.concatenate([signals, self._disturbance @ state]))
        if not np.isfinite(state).all():
            raise runaway(t)
        signals, random = np.vsplit(np.transpose(rows), [len(self._plant_signals)])
        return *self._outputs_and_controls(signals), random

    def _steps(self, times: Array) -> list[tuple[int, float]]:
        """The number and the length of the steps that lead to each time from the one before."""
        gaps, period = np.diff(times, prepend=0), self._timebase.period
        if period:
            counts = np.diff(sample_numbers(times, self._timebase), prepend=0)
        elif isinstance(self.controller, ct.StateSpace):
            counts = (gaps > 0).astype(int)
        else:
            counts = np.ceil(gaps / self._random.longest_step).astype(int)
        if counts.sum() > _MOST_STEPS:
            raise MomentError(
                f"timepts spans more than {_MOST_STEPS:,} random steps; simulate a shorter time"
            )
        # Lengths that differ by the rounding of the times share their exponential.
        lengths = [period or float(f"{each:.8e}") for each in gaps / counts.clip(1)]
        return list(zip(counts.tolist(), lengths, strict=True))

    def _loop_at(self, t: float, state: Array) -> _LinearLoop | None:
        """The linear loop that holds around this state, if one does."""
        K, n = self.controller, len(self._dynamics)
        if not np.isfinite(state).all():
            raise runaway(t)
        piece = None
        if isinstance(K, ct.StateSpace):
            matrix = np.pad(np.block([[K.A, K.B], [K.C, K.D]]), [(0, 0), (0, 1)])
            piece = Piece(matrix[: K.nstates], matrix[K.nstates :], matrix[:0])
        elif law := piecewise_law(K):
            reads = self._reads @ self._solve(t, state[:-1])[0]
            piece = law.piece(state[n:-1], reads, self._is_constant)
        if not piece:
            return None
        if (key := b"".join(each.tobytes() for each in piece)) not in self._known_loops:
            loop, guards = self._closed(piece)
            self._known_loops[key] = _LinearLoop(guards, loop.C, self._transitions(loop.A))
        return self._known_loops[key]

    def _transitions(self, A: Array) -> Transitions:
        if self._timebase.discrete:
            return lambda length: (A, self._drive)
        return lru_cache(lambda length: sampled_with_noise(A, self._drive, length))

    def _stepped(self, t: float, state: Array, length: float) -> Array:
        """The state after one step without noise, under a law that need not be linear."""
        stepper = Stepper(self._change, self._timebase, _RTOL, _RTOL**2 * largest(state))
        return np.append(stepper.states(state[:-1], np.array([t + length]), lambda *_: False, t), 1)


def _without_delays(plant: DelaySystem) -> DelaySystem:
    if not plant.delays.any():
        return plant
    orders = pade_orders(plant, _RADIANS / plant.delays[plant.delays > 0].min())
    channels = np.arange(plant.inputs)
    return DelaySystem(with_pade(plant, orders), channels, 0.0 * channels, plant.inputs)
