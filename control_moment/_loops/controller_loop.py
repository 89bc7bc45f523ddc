"""Simulate a linear plant under any python-control controller, such as one with limits.

A loop with limits is linear between the times at which it switches. Each such piece is solved by
matrix exponentials, exactly or, behind dead time, by collocation. Where a law is not linear, a
general solver steps it through time. None of those steps is longer than a delay, so the controls
that arrive during it are already known.
"""

from collections.abc import Callable
from functools import lru_cache

import control as ct
import numpy as np
from numpy.polynomial import chebyshev

from .._core.arguments import sample_numbers
from .._core.arrays import Array, largest
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._core.tolerances import LONG_ROUNDING
from .._linalg.flow import flow
from .._linalg.frequency import Realization
from .._plants.closed_loop import UNSOLVED
from .._plants.delay.simulation import Collocation
from .._plants.delay_system import DelaySystem
from .._plants.signal_names import Signals
from .._signals.generator import SignalGenerator
from .guarded_flow import GuardedFlow, Stretch
from .law import Piece, PiecewiseLinearLaw, law_of
from .stepping import Interpolant, Stepper, runaway

# The error allowed in a step: relative to each state, and to the largest state at the start.
_RTOL, _ATOL = 1e-8, 1e-12
_MOST_DELAYS, _MOST_ITERATIONS = 20_000, 200
# Each piece costs some tens of matrix products. Beyond this order that is dearer than stepping.
_LARGEST_IN_PIECES = 200
# Where the law is not linear, it is asked for a piece after each so many steps.
_STEPS_BETWEEN_ASKING = 8
# After this many pieces in a row that were left at once, the general solver takes a turn.
_MOST_BRIEF_PIECES = 3
# Within each step, a delayed signal is the cubic through its values at these fractions of it.
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_TO_CUBIC = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, 3))


class ControllerLoop:
    """One simulation. The state is the plant's, then the generator's ω, then the controller's.

    The controller reads ``from_generator @ ω + from_outputs @ y``.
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
        # A disturbance may share its input with a control, which is to be reported without it.
        self._plant = plant = plant.from_inputs([*signals.controls, *signals.disturbances])
        self._timebase = TimeBase(generator.dt)
        (A, B, C, D), late = plant.core.matrices, plant.delays > 0
        self._delays, self._sources = plant.delays[late], plant.sources[late]
        # Every signal outside the controller is a matrix times (x, ω, what the delays deliver, u).
        ends = np.cumsum([len(A), generator.nstates, late.sum(), controller.noutputs])
        x, omega, arrived, u = np.split(np.eye(ends[-1]), ends[:-1])
        inputs = np.vstack([u, generator.L @ omega])
        channels = inputs[plant.sources] * ~late[:, None] + np.eye(len(late))[:, late] @ arrived
        outputs = C @ x + D @ channels
        self._plant_signals = np.vstack([inputs, outputs])
        self._dynamics = np.vstack([A @ x + B @ channels, generator.S @ omega])
        self._reads = from_generator @ omega + from_outputs @ outputs
        self._is_algebraic = (self._reads @ u.T).any()
        self._reads_jumps = (self._reads @ arrived.T).any()
        moves = from_generator @ self._timebase.drift(generator.S)
        self._is_constant = np.asarray(~np.hstack([moves, from_outputs]).any(axis=1))

    def simulate(self, times: Array, plant_state: Array, own_state: Array) -> tuple[Array, Array]:
        """All outputs and the controls, by times. `own_state` is the controller's at first."""
        shortest, law = self._delays.min(initial=np.inf), piecewise_law(self.controller)
        if times[-1] > _MOST_DELAYS * shortest:
            raise MomentError(
                f"timepts spans more than {_MOST_DELAYS:,} delays; simulate a shorter time"
            )
        if self._timebase.discrete:
            times = sample_numbers(times, self._timebase) * self._timebase.period
        start = np.concatenate([plant_state, self.generator.initial_state, own_state])
        atol = _ATOL * (largest(start) or 1.0)
        jumps = self._delays.tolist()
        self._stepper = Stepper(self._change, self._timebase, _RTOL, atol, shortest, jumps)
        self._past = Collocation(self._plant, len(self._plant_signals), times[-1])

        if isinstance(self.controller, ct.StateSpace) and not jumps:
            units = np.eye(len(start))
            joint = np.transpose([self._change(0.0, unit) for unit in units])
            states = flow(joint, start, times, self._timebase)
            signals = self._signals(np.zeros(len(units)), units) @ states
        elif law and len(start) <= _LARGEST_IN_PIECES and not self._reads_jumps:
            signals = self._piece_by_piece(law, start, times)
        else:
            signals = self._step(0.0, start, times, lambda *_: False)[2]
        return self._outputs_and_controls(signals)

    def _outputs_and_controls(self, signals: Array) -> tuple[Array, Array]:
        """From the plant's inputs and outputs, in rows."""
        outputs, controls = signals[self._plant.inputs :], signals[: self.controller.noutputs]
        # A piece is followed a little beyond its border, but the limits are exact.
        if law := piecewise_law(self.controller):
            controls = controls.clip(law.limits.low[:, None], law.limits.high[:, None])
        return outputs, controls

    def _piece_by_piece(self, law: PiecewiseLinearLaw, state: Array, times: Array) -> Array:
        """Follow each linear piece to its border, and step through what lies between pieces."""
        n, size = len(self._dynamics), len(state) + 1
        t, parts, brief_pieces, has_stepped = 0.0, [], 0, False

        @lru_cache(maxsize=16)
        def flow_of(matrix: bytes) -> GuardedFlow:
            return GuardedFlow(np.frombuffer(matrix).reshape(size, size), self._timebase)

        def piece_at(t: float, state: Array) -> Piece | None:
            return law.piece(state[n:], self._reads @ self._solve(t, state)[0], self._is_constant)

        def has_found_piece(steps: int, t: float, state: Array) -> bool:
            # While the pieces stay brief, each turn of the solver is twice as long as the last.
            is_due = steps >= 2**brief_pieces and steps % _STEPS_BETWEEN_ASKING == 0
            return is_due and piece_at(t, state) is not None

        while times.size:
            if (brief_pieces < _MOST_BRIEF_PIECES or has_stepped) and (piece := piece_at(t, state)):
                (loop, guards), start = self._closed(piece), np.append(state, 1)
                with np.errstate(all="ignore"):
                    if self._delays.size:
                        stretch = self._follow_behind_delays(loop, guards, start, times)
                    else:
                        exact = flow_of(loop.A.tobytes())
                        stretch = exact.follow(start, guards, loop.C, times - t)
                t, state, signals = t + stretch.duration, stretch.final[:-1], stretch.outputs
                if not np.isfinite(state).all() and signals.shape[1] < len(times):
                    raise runaway(t)
                brief_pieces, has_stepped = (brief_pieces + 1) * stretch.is_brief, False
            else:
                t, state, signals = self._step(t, state, times, has_found_piece)
                has_stepped = True
            parts.append(signals)
            times = times[signals.shape[1] :]
        return np.hstack(parts)

    def _follow_behind_delays(
        self, loop: Realization, guards: Array, start: Array, times: Array
    ) -> Stretch:
        """Like `GuardedFlow.follow`, but from the end of the history."""
        history = self._past.history
        since, final = history.end, self._past.follow(loop, start, guards)
        duration, passed = history.end - since, times[times * (1 + LONG_ROUNDING) < history.end]
        is_brief = duration < self._delays.min() / 100
        return Stretch(duration, final, self._past.signals_at(passed), is_brief)

    def _closed(self, piece: Piece) -> tuple[Realization, Array]:
        """The loop from what the delays deliver to the plant's inputs and outputs, and its guards.

        Its last state is the constant 1.
        """
        n, m = len(self._dynamics), len(piece.controls)
        order = n + len(piece.change) + 1
        outer, own, one, arrived = np.split(
            np.eye(order + len(self._delays)), [n, order - 1, order]
        )
        given = np.vstack([outer, arrived])
        through = piece.controls[:, len(own) : -1] @ self._reads[:, -m:]
        direct = piece.controls @ np.vstack([own, self._reads[:, :-m] @ given, one])
        known = np.vstack([given, np.linalg.solve(np.eye(m) - through, direct)])
        point = np.vstack([own, self._reads @ known, one])
        rates = [self._dynamics @ known, piece.change @ point, self._timebase.steady * one]
        A, B = np.hsplit(np.vstack(rates), [order])
        C, D = np.hsplit(self._plant_signals @ known, [order])
        return Realization(A, B, C, D), piece.guards @ point[:, :order]

    def _step(
        self, t: float, state: Array, times: Array, is_done: Callable[[int, float, Array], bool]
    ) -> tuple[float, Array, Array]:
        """Run the general solver until ``is_done(steps, t, state)``, or to the last time.

        Returns the time and the state then, and the signals at the `times` up to then.
        """
        history, steps = self._past.history, 0

        def watch(now: float, reached: Array, interpolant: Callable[[], Interpolant]) -> bool:
            nonlocal t, state, steps
            t, state, steps = now, reached, steps + 1
            if self._delays.size and t > history.end:
                nodes = history.end + (t - history.end) * _NODES
                history.append(t, self._signals(nodes, interpolant()(nodes).T).T, _TO_CUBIC)
            return is_done(steps, t, state)

        states = self._stepper.states(state, times, watch, t)
        return t, state, self._signals(times[: len(states)], states)

    def _change(self, t: float, state: Array) -> Array:
        known, own = self._solve(t, state)
        return np.concatenate([self._dynamics @ known, own])

    def _signals(self, times: Array, states: Array) -> Array:
        """The plant's inputs and then its outputs, with a column for each row of `states`."""
        known = [self._solve(*at)[0] for at in zip(times, states, strict=True)]
        return self._plant_signals @ np.reshape(known, (len(times), self._reads.shape[1])).T

    def _solve(self, t: float, state: Array) -> tuple[Array, Array]:
        """``(x, ω, what the delays deliver, u)``, and the change of the controller's state."""
        n, m = len(self._dynamics), self.controller.noutputs
        arriving = self._past.history.just_before(t - self._delays, self._sources)
        known = np.concatenate([state[:n], arriving, np.zeros(m)])
        for _ in range(_MOST_ITERATIONS):
            change, u = self._law(t, state[n:], self._reads @ known)
            is_solved = not self._is_algebraic or np.allclose(u, known[-m:], rtol=1e-12, atol=0)
            known[-m:] = u
            if is_solved:
                return known, change
        raise MomentError(UNSOLVED)


def piecewise_law(controller: ct.NonlinearIOSystem) -> PiecewiseLinearLaw | None:
    law = law_of(controller)
    return law if isinstance(law, PiecewiseLinearLaw) else None


def _as_function(
    controller: ct.NonlinearIOSystem,
) -> Callable[[float, Array, Array], tuple[Array, Array]]:
    """From the time, the state and the inputs to the change of the state and the controls."""
    if law := piecewise_law(controller):
        return lambda _, state, inputs: law.step(state, inputs)
    if isinstance(controller, ct.StateSpace):
        A, B, C, D = controller.A, controller.B, controller.C, controller.D
        return lambda _, state, inputs: (A @ state + B @ inputs, C @ state + D @ inputs)
    return lambda *at: (controller.dynamics(*at), controller.output(*at))
