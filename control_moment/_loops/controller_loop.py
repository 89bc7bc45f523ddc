"""Simulate a linear plant under any python-control controller, such as one with limits.

Without dead time, a linear loop is solved exactly, and so is a loop with limits between the times
at which it switches. Any other is stepped through time. No step is longer than a delay, so the
controls that arrive during it are already known.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import count

import control as ct
import numpy as np

from .._core.arguments import sample_numbers
from .._core.arrays import Array, largest
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._linalg.flow import flow
from .._plants.closed_loop import UNSOLVED
from .._plants.delay_system import DelaySystem
from .._plants.signal_names import Signals
from .._signals.generator import SignalGenerator
from .guarded_flow import GuardedFlow
from .law import LawSystem, Piece, PiecewiseLinearLaw
from .stepping import Interpolant, Stepper, runaway

# The error allowed in a step: relative to each state, and to the largest state at the start.
_RTOL, _ATOL = 1e-8, 1e-12
_MOST_DELAYS, _MOST_ITERATIONS = 20_000, 200
# Each piece costs some tens of matrix products. Beyond this order that is dearer than stepping.
_LARGEST_IN_PIECES = 200
# Where the law is not linear, it is asked for a piece after each so many steps.
_STEPS_BETWEEN_ASKING = 8
# Within each step, a delayed signal is the cubic through its values at these fractions of it.
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_TO_CUBIC = np.linalg.inv(np.vander(_NODES))


class ControllerLoop:
    """The controller reads ``from_generator @ ω + from_outputs @ y``.

    The loop's state is the plant's, the generator's and then the controller's.
    """

    def __init__(
        self,
        plant: DelaySystem,
        signals: Signals,
        controller: ct.NonlinearIOSystem,
        generator: SignalGenerator,
        from_generator: Array,
        from_outputs: Array,
    ) -> None:
        self.controller, self.generator, self._law = controller, generator, _as_function(controller)
        self._timebase = TimeBase(generator.dt)
        (A, B, C, D), late = plant.core.matrices, plant.delays > 0
        self._delays = plant.delays[late]
        # Every signal outside the controller is a matrix times (x, ω, what the delays deliver, u).
        sizes = np.cumsum([len(A), generator.nstates, late.sum(), controller.noutputs])
        x, omega, arriving, u = np.split(np.eye(sizes[-1]), sizes[:-1])
        sent = plant.fan_out[:, signals.controls] @ u
        sent += plant.fan_out[:, signals.disturbances] @ generator.L @ omega
        channels = sent.copy()
        channels[late] = arriving
        self._sent, self._outputs, self._controls = sent[late], C @ x + D @ channels, u
        self._dynamics = np.vstack([A @ x + B @ channels, generator.S @ omega])
        self._reads = from_generator @ omega + from_outputs @ self._outputs
        self._is_algebraic = (self._reads @ u.T).any()
        moves = from_generator @ self._timebase.drift(generator.S)
        self._is_constant = np.asarray(~np.hstack([moves, from_outputs]).any(axis=1))

    def simulate(self, times: Array, plant_state: Array) -> tuple[Array, Array]:
        """All outputs and the controls, with a column for each time."""
        start = np.concatenate(
            [plant_state, self.generator.initial_state, np.zeros(self.controller.nstates)]
        )
        past, law = _DelayLines(self._delays), _piecewise_law(self.controller)
        if self._delays.size:
            known = self._with_delays(start, times, past)
        elif isinstance(self.controller, ct.StateSpace):
            units = np.eye(len(start))
            joint = np.transpose([self._change(past, 0.0, unit) for unit in units])
            states = flow(joint, start, times, self._timebase)
            known = self._signals(np.zeros(len(units)), units, past) @ states
        elif law and len(start) <= _LARGEST_IN_PIECES:
            known = self._piece_by_piece(law, start, times, past)
        else:
            states = self._stepper(start, past).states(start, times, lambda *_: False)
            known = self._signals(times, states, past)
        return self._outputs @ known, self._controls @ known

    def _with_delays(self, start: Array, times: Array, past: "_DelayLines") -> Array:
        if times[-1] > _MOST_DELAYS * self._delays.min():
            raise MomentError(
                f"timepts spans more than {_MOST_DELAYS:,} delays; simulate a shorter time"
            )

        def remember(t: float, _: Array, interpolant: Callable[[], Interpolant]) -> None:
            nodes = past.end + (t - past.end) * _NODES
            past.extend(t, self._sent @ self._signals(nodes, interpolant()(nodes).T, past))

        return self._signals(times, self._stepper(start, past).states(start, times, remember), past)

    def _piece_by_piece(
        self, law: PiecewiseLinearLaw, start: Array, times: Array, past: "_DelayLines"
    ) -> Array:
        """Follow each linear piece to its border, and step through what lies between pieces."""
        timebase, stepper, n = self._timebase, self._stepper(start, past), len(self._dynamics)
        if timebase.discrete:
            times = sample_numbers(times, timebase) * timebase.period

        # `brief` counts the pieces in a row that were left at once. From three on, the stepper
        # takes over, for twice as long each time.
        t, state, ahead, parts, brief, has_stepped = 0.0, start, times, [], 0, False

        @lru_cache(maxsize=16)
        def flow_of(matrix: bytes) -> GuardedFlow:
            return GuardedFlow(np.frombuffer(matrix).reshape(len(start) + 1, -1), timebase)

        def piece_at(state: Array) -> Piece | None:
            inputs = self._reads @ self._solve(0.0, state, past)[0]
            return law.piece(state[n:], inputs, self._is_constant)

        def has_found_piece(now: float, reached: Array, _: object) -> bool:
            nonlocal t, state
            t, state, taken = now, reached, next(steps)
            is_due = taken >= 2**brief and taken % _STEPS_BETWEEN_ASKING == 0
            return is_due and piece_at(state) is not None

        while ahead.size:
            if (brief < 3 or has_stepped) and (piece := piece_at(state)):
                F, guards, to_signals = self._closed(piece)
                with np.errstate(all="ignore"):
                    stretch = flow_of(F.tobytes()).follow(np.append(state, 1), guards, ahead - t)
                if not np.isfinite(stretch.final).all() and stretch.duration <= ahead[-1] - t:
                    raise runaway(t + stretch.duration)
                stretch.states[-1] = 1
                parts.append(to_signals @ stretch.states)
                t, state = t + stretch.duration, stretch.final[:-1]
                brief, has_stepped = (brief + 1) * stretch.is_brief, False
            else:
                steps, has_stepped = count(1), True
                states = stepper.states(state, ahead, has_found_piece, t)
                parts.append(self._signals(ahead[: len(states)], states, past))
            ahead = ahead[parts[-1].shape[1] :]
        known, m = np.hstack(parts), len(self._controls)
        # A piece is followed a rounding beyond its border, and the limits are kept exactly.
        known[-m:] = known[-m:].clip(law.limits.low[:, None], law.limits.high[:, None])
        return known

    def _closed(self, piece: Piece) -> tuple[Array, Array, Array]:
        """The loop's dynamics, the guards, and ``(x, ω, u)``, each from the loop's state and 1."""
        n, m = len(self._dynamics), len(self._controls)
        outer, own, one = np.split(np.eye(n + len(piece.change) + 1), [n, -1])
        through = piece.controls[:, len(own) : -1] @ self._reads[:, n:]
        direct = piece.controls @ np.vstack([own, self._reads[:, :n] @ outer, one])
        to_signals = np.vstack([outer, np.linalg.solve(np.eye(m) - through, direct)])
        to_point = np.vstack([own, self._reads @ to_signals, one])
        F = [self._dynamics @ to_signals, piece.change @ to_point, self._timebase.steady * one]
        return np.vstack(F), piece.guards @ to_point, to_signals

    def _stepper(self, start: Array, past: "_DelayLines") -> Stepper:
        atol, longest = _ATOL * (largest(start) or 1.0), self._delays.min(initial=np.inf)
        change = partial(self._change, past)
        return Stepper(change, self._timebase, _RTOL, atol, longest, self._delays.tolist())

    def _change(self, past: "_DelayLines", t: float, state: Array) -> Array:
        known, own = self._solve(t, state, past)
        return np.concatenate([self._dynamics @ known, own])

    def _signals(self, times: Array, states: Array, past: "_DelayLines") -> Array:
        """The first result of `_solve` for each row of `states`, in columns."""
        known = [self._solve(*at, past)[0] for at in zip(times, states, strict=True)]
        return np.reshape(known, (len(times), self._controls.shape[1])).T

    def _solve(self, t: float, state: Array, past: "_DelayLines") -> tuple[Array, Array]:
        """``(x, ω, what the delays deliver, u)``, and the change of the controller's state."""
        n, m = len(self._dynamics), len(self._controls)
        known = np.concatenate([state[:n], past.arriving(t), np.zeros(m)])
        for _ in range(_MOST_ITERATIONS):
            change, u = self._law(t, state[n:], self._reads @ known)
            is_solved = not self._is_algebraic or np.allclose(u, known[-m:], rtol=1e-12, atol=0)
            known[-m:] = u
            if is_solved:
                return known, change
        raise MomentError(UNSOLVED)


class _DelayLines:
    """What has entered each delay up to the time `end`. Nothing did before the time 0."""

    def __init__(self, delays: Array) -> None:
        self._delays, self._edges = delays.tolist(), [0.0]
        self._cubics: list[list[list[float]]] = []

    @property
    def end(self) -> float:
        return self._edges[-1]

    def extend(self, end: float, values: Array) -> None:
        """Add one step. `values` has a row for each delay, and a column for each node."""
        if end > self.end:
            self._edges.append(end)
            self._cubics.append((values @ _TO_CUBIC.T).tolist())

    def arriving(self, t: float) -> list[float]:
        """What leaves each delay at this time. At a jump, it is the value before it."""
        values, edges = [0.0] * len(self._delays), self._edges
        for line, delay in enumerate(self._delays):
            then = min(t - delay, edges[-1])
            if then > 0:
                step = bisect_left(edges, then) - 1
                share = (then - edges[step]) / (edges[step + 1] - edges[step])
                a, b, c, d = self._cubics[step][line]
                values[line] = ((a * share + b) * share + c) * share + d
        return values


def _piecewise_law(controller: ct.NonlinearIOSystem) -> PiecewiseLinearLaw | None:
    law = controller._law if isinstance(controller, LawSystem) else None
    return law if isinstance(law, PiecewiseLinearLaw) else None


def _as_function(
    controller: ct.NonlinearIOSystem,
) -> Callable[[float, Array, Array], tuple[Array, Array]]:
    """From the time, the state and the inputs to the change of the state and the controls."""
    if law := _piecewise_law(controller):
        return lambda _, state, inputs: law.step(state, inputs)
    if isinstance(controller, ct.StateSpace):
        A, B, C, D = controller.A, controller.B, controller.C, controller.D
        return lambda _, state, inputs: (A @ state + B @ inputs, C @ state + D @ inputs)
    return lambda *at: (controller.dynamics(*at), controller.output(*at))
