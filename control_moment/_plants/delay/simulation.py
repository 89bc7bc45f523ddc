"""The signals of a loop with delays, from rest, by exponential collocation.

On each step the delayed channels are polynomials, and the states follow them exactly, by a matrix
exponential, so stiffness does not limit the step. A step may be longer than a delay: its own
signals then enter its channels, which is a linear system. Steps end on the times to which the
delays carry a discontinuity (Bellen and Zennaro, 2003).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev, legendre

from ..._core.arrays import Array, largest, reciprocal
from ..._core.errors import AccuracyError
from ..._core.timebase import TimeBase
from ..._core.tolerances import HALF_PRECISION, LONG_ROUNDING
from ..._linalg.balance import balance_matrix
from ..._linalg.flow import flow
from ..._linalg.frequency import Realization
from ..delay_system import DelaySystem
from .history import DEGREE, NODES, TO_SERIES, History, chebyshev_at

_DERIVATIVE = np.vstack([2 * chebyshev.chebder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])
_GAUSS = legendre.leggauss(DEGREE)
# For the last Chebyshev coefficients of a step, relative to the signal's peak. Errors add up.
_TOLERANCE = 1e-8
# Doubling a step multiplies those by about 2 ** DEGREE. Trying early costs little.
_ROOM_TO_GROW = 50
# In a step longer than a delay, the plant's free growth and the feedback cancel, which multiplies
# rounding errors by the loop's gain within the step. At this gain they stay below the tolerance.
_MOST_LOOP_GAIN = 1e5
# A jump is followed through this many delays, and farther only where a step trips over it.
_FOLLOWED = 2
_MOST_STEPS, _KEPT_LOOPS = 200_000, 16
# Guards are scanned at these shares of a step, and twice more within the interval of a zero.
_SCAN = np.arange(1, 257) / 256


def close_around(
    plant: DelaySystem, K: Realization, measured: list[int], S: Array, L: Array
) -> Realization:
    """From the channels that have a delay to ``(v, y)``, with the states of plant, `K` and `S`.

    The inputs `v` are the controls ``u = +K y`` and then the disturbances ``L ω``.
    """
    (A, B, C, D), late, inputs = plant.core.matrices, plant.delays > 0, plant.inputs
    at_once, sensors = plant.fan_out * ~late[:, None], np.eye(len(C))[measured]
    dynamics = scipy.linalg.block_diag(A, K.A, S)
    sources = np.roll(scipy.linalg.block_diag(C, K.C, L), inputs, axis=0)
    algebraic, enters = np.eye(len(sources)), np.zeros((len(dynamics), len(sources)))
    algebraic[: len(K.D), inputs:], algebraic[inputs:, :inputs] = -K.D @ sensors, -D @ at_once
    enters[: len(A), :inputs] = B @ at_once
    enters[len(A) : len(A) + len(K.A), inputs:] = K.B @ sensors

    signals = np.linalg.solve(algebraic, sources)
    through = np.linalg.solve(algebraic, np.pad(D[:, late], [(inputs, 0), (0, 0)]))
    drive = np.pad(B[:, late], [(0, len(dynamics) - len(A)), (0, 0)])
    return Realization(dynamics + enters @ signals, drive + enters @ through, signals, through)


def simulate(plant: DelaySystem, loop: Realization, state: Array, times: Array) -> Array:
    """The outputs of `loop`, which is closed around `plant`, with one column for each time.

    The plant starts at rest.
    """
    run = Collocation(plant, len(loop.C), times[-1])
    with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is shortened
        final = run.follow(loop, state)
    if not np.isfinite(final).all():
        raise AccuracyError("the signals of the loop overflow. Simulate a shorter time.")
    return run.signals_at(times)


class Collocation:
    """One simulation from the time 0 to `end`, in which the loop may switch its matrices.

    Attributes
    ----------
    history : History
        The loop's `signals` so far, of which the first are the plant's inputs. Another solver may
        add to it between the calls of `follow`.
    """

    def __init__(self, plant: DelaySystem, signals: int, end: float) -> None:
        self.history, self._plant, self._end = History(signals), plant, end
        self._horizon, growth = (
            end or plant.delays.max() or 1.0,
            plant.cancelled.real.max(initial=0),
        )
        self._longest = self._step = min(self._horizon, 1 / growth) if growth else self._horizon
        self._breaks, self._peaks = _Breakpoints(plant.delays[plant.delays > 0]), np.zeros(signals)
        self._steppers: dict[bytes, _Stepper] = {}

    def signals_at(self, times: Array) -> Array:
        """With a column for each time. At a jump, a signal has its value after it."""
        return self.history(times, LONG_ROUNDING * times).T

    def follow(self, loop: Realization, state: Array, guards: Array | None = None) -> Array:
        """Extend the history past the end, or until one of ``guards @ state`` is negative.

        Returns the state then, which is NaN if the signals overflow.
        """
        plant, history, breaks, count = self._plant, self.history, self._breaks, len(loop.C)
        t, step, longest, horizon = history.end, self._step, self._longest, self._horizon
        if not t:
            # A loop that can switch is sure to hold only until its controls have arrived.
            holds_for = horizon if guards is None else min(horizon, 3 * plant.delays.max())
            self._peaks = _Stepper(plant, loop).least_peaks(state, holds_for)
        guards = np.zeros((0, len(state))) if guards is None else guards
        stepper, state_peaks = self._stepper(loop, guards), np.abs(state)
        restored, before, is_switching = t, history(np.array(t)), False
        breaks.add(t)
        for _ in range(_MOST_STEPS):
            if is_switching or t > self._end * (1 + 2 * LONG_ROUNDING):
                self._step = step
                return state
            end = breaks.first_due(t, t + step)
            least = 16 * LONG_ROUNDING * max(t, LONG_ROUNDING * horizon)
            peaks = np.append(self._peaks, np.abs(guards) @ state_peaks)
            while True:
                following, signals, channels, terms = stepper.step(state, history, t, end - t)
                sizes = np.maximum(peaks, np.abs(signals).max(axis=0))
                allowed = _TOLERANCE * sizes + LONG_ROUNDING * terms
                error = max(_tail(signals, allowed), _tail(channels, allowed[stepper.sources]))
                error = max(error, stepper.maps(end - t).loop_gain / _MOST_LOOP_GAIN)
                if error <= 1 or end - t <= least:
                    # A guard may be negative by its error. Else that would end each step of a
                    # loop that has come to rest on the border.
                    if is_switching or (share := _first_zero((signals + allowed)[:, count:])) > 1:
                        break
                    end, is_switching = t + max(share * (end - t), least), True
                    continue
                if (cut := breaks.roughest(t, end)) is None:
                    halved = longest * 2.0 ** np.ceil(np.log2((end - t) / longest) - 1.5)
                    step = min(step / 2, halved)
                end, is_switching = t + step if cut is None else cut, False
            if not np.isfinite(error):
                return np.nan * state
            signals = signals[:, :count]
            breaks.leave(t, end, jumps=bool((np.abs(signals[0] - before) > allowed[:count]).any()))
            history.append(end, signals)
            if error * _ROOM_TO_GROW < 1 and end >= t + step:
                step = min(2 * step, longest)
            t, state, self._peaks, before = end, following, sizes[:count], signals[-1]
            state_peaks = np.maximum(state_peaks, np.abs(state))
            if plant.averages and t >= restored + min(plant.delays.max(), longest):
                state[plant.order : len(plant.core.A)], restored = _averages(plant, history, t), t
        raise AccuracyError(
            f"the simulation reached only the time {t:.6g} in {_MOST_STEPS:,} steps, because the "
            "signals keep jumping or oscillating. Simulate a shorter time."
        )

    def _stepper(self, loop: Realization, guards: Array) -> "_Stepper":
        """The guards join the outputs. A loop that returns finds its exponentials again."""
        C, D = np.vstack([loop.C, guards]), np.pad(loop.D, [(0, len(guards)), (0, 0)])
        if (key := loop.A.tobytes() + C.tobytes()) not in self._steppers:
            if len(self._steppers) == _KEPT_LOOPS:
                self._steppers.clear()
            self._steppers[key] = _Stepper(self._plant, Realization(loop.A, loop.B, C, D))
        return self._steppers[key]


@dataclass(frozen=True)
class _StepMaps:
    """For one length of step. Values are stacked node by node."""

    from_history: Array  # (nodes, channels): whether a value is older than the step
    channels: Array  # all values of the channels, from the state and the older values
    signals: Array  # from the state and all values of the channels
    state: Array  # at the end, from the same
    loop_gain: float  # from the channels to what the step itself sends into them


class _Stepper:
    """One step of collocation for a fixed loop, as products with matrices kept for each length."""

    def __init__(self, plant: DelaySystem, loop: Realization) -> None:
        late = plant.delays > 0
        self.loop, self.sources, self.delays = loop, plant.sources[late], plant.delays[late]
        self._maps = lru_cache(maxsize=128)(self._compute_maps)

    def maps(self, length: float) -> _StepMaps:
        """Lengths that differ by the rounding of the time share their exponential."""
        return self._maps(float(f"{length:.11e}"))

    def step(self, state: Array, history: History, t: float, length: float) -> tuple[Array, ...]:
        """The next state, the signals and channels at the nodes, and the signals' terms."""
        maps, count = self.maps(length), len(self.delays)
        nodes = NODES[:, None]
        older = history(
            t + length * nodes - self.delays,
            LONG_ROUNDING * (t + length) * np.where(nodes < 1, 1, -1),
        )
        older = older[:, np.arange(count), self.sources] * maps.from_history
        channels = maps.channels @ np.append(state, older)
        given = np.append(state, channels)
        signals = (maps.signals @ given).reshape(len(NODES), -1)
        terms = (np.abs(maps.signals) @ np.abs(given)).reshape(signals.shape).max(axis=0)
        return maps.state @ given, signals, channels.reshape(len(NODES), count), terms

    def least_peaks(self, state: Array, horizon: float) -> Array:
        """Lower bounds on the peaks: for real `s`, ``s Y(s)`` is a weighted mean of ``y(t)``."""
        A, B, C, D = self.loop.matrices
        rates = np.geomspace(3.1, 3.1e6, 13) / horizon
        driven = Realization(A, np.column_stack([B, state]), C, np.pad(D, [(0, 0), (0, 1)]))
        through, free = np.split(driven.response(rates).real, [-1], axis=2)
        lags = np.exp(-np.outer(rates, self.delays))[:, :, None] * np.eye(len(C))[self.sources]
        transforms = np.linalg.solve(np.eye(len(C)) - through @ lags, free)[:, :, 0]
        return np.abs(rates[:, None] * transforms).max(axis=0)

    def _compute_maps(self, length: float) -> _StepMaps:
        A, B, C, D = self.loop.matrices
        n, each = len(A), np.eye(len(self.delays))
        # The Chebyshev coefficients of the channels join the states, as a polynomial generator.
        value = np.kron(chebyshev_at(np.zeros(1)), each)
        joint = scipy.linalg.block_diag(length * A, np.kron(_DERIVATIVE, each))
        joint[:n, n:] = length * B @ value
        joint, scale = balance_matrix(joint / DEGREE)
        advance = scale[:, None] * scipy.linalg.expm(joint) / scale
        states = [np.eye(n, len(joint))]
        for _ in range(DEGREE):
            states.append(states[-1] @ advance)
        from_values = scipy.linalg.block_diag(np.eye(n), np.kron(TO_SERIES, each))
        signals = np.vstack([C @ x for x in states]) @ from_values
        signals[:, n:] += np.kron(np.eye(len(NODES)), D)

        shares = NODES[:, None] - self.delays / length
        own = shares > HALF_PRECISION
        weights = (chebyshev_at(shares) @ TO_SERIES) * own[:, :, None]
        sent = signals.reshape(len(NODES), len(C), -1)[:, self.sources]
        echo = np.einsum("ikj,jkc->ikc", weights, sent).reshape(own.size, len(joint))
        gains = np.abs(echo[:, n:]).reshape(own.shape * 2).sum(axis=2).max(axis=0)
        # The spectral radius does not depend on the units of the channels.
        gain = largest(np.linalg.eigvals(gains)) if np.isfinite(gains).all() else np.inf
        same = np.eye(own.size)
        channels = np.hstack([echo[:, :n], same])
        if gain <= _MOST_LOOP_GAIN:  # else the step will be rejected, and may be singular
            channels = np.linalg.solve(same - echo[:, n:], channels)
        return _StepMaps(~own, channels, signals, states[-1] @ from_values, gain)


class _Breakpoints:
    """The coming times at which a signal may not be smooth, and the delays since its last jump."""

    def __init__(self, delays: Array) -> None:
        self._delays, self._times, self._ages = np.unique(delays), np.zeros(0), np.zeros(0)

    def add(self, t: float) -> None:
        """The loop starts or switches at this time. The jump at the time 0 may yet arrive."""
        arrivals = self._delays[(self._delays > t) & (t > 0)]
        self._times = np.concatenate([self._times, [t], arrivals])
        self._ages = np.concatenate([self._ages, [0], np.ones(len(arrivals))])

    def first_due(self, start: float, end: float) -> float:
        """Where a step from `start` must end, if that is before `end` or hardly after it."""
        due = self._between(start, end + (end - start) / 16) & (self._ages <= _FOLLOWED)
        return float(self._times[due].min()) if due.any() else end

    def roughest(self, start: float, end: float) -> float | None:
        """The breakpoint within a failed step that has passed through the fewest delays."""
        inside = self._between(start, end)
        candidates = zip(self._ages[inside], self._times[inside], strict=True)
        return float(min(candidates)[1]) if inside.any() else None

    def leave(self, start: float, end: float, jumps: bool) -> None:
        """Pass on the breakpoint at the start of a step, if there is one, and drop those in it."""
        here = np.abs(self._times - start) <= LONG_ROUNDING * start
        if here.any():
            age = 1 if jumps else self._ages[here].min() + 1
            self._times = np.append(self._times, start + self._delays)
            self._ages = np.append(self._ages, np.full(len(self._delays), age))
        coming = self._times >= end * (1 - LONG_ROUNDING)
        self._times, self._ages = self._times[coming], self._ages[coming]

    def _between(self, start: float, end: float) -> Array:
        return (self._times > start * (1 + LONG_ROUNDING)) & (
            self._times < end * (1 - LONG_ROUNDING)
        )


def _averages(plant: DelaySystem, history: History, t: float) -> Array:
    """``η = −Σ ∫ exp(A_η (t − τ_k − θ)) B_ηk v(θ) dθ`` over the last `τ_k`.

    Left to their own equation, errors in η would grow like a pole that the plant does not have.
    """
    n, total = plant.order, np.zeros(plant.averages)
    for drive, source, delay in zip(plant.core.B[n:].T, plant.sources, plant.delays, strict=True):
        even = np.linspace(t - delay, t, 2 + int(delay * np.abs(plant.cancelled).max()))
        edges = np.union1d(even, history.edges[np.searchsorted(history.edges, t - delay) :])
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        kernel = flow(plant.core.A[n:, n:], drive, t - delay - times, TimeBase())
        total -= kernel @ ((halves * _GAUSS[1]).ravel() * history(times)[:, source])
    return total


def _first_zero(values: Array) -> float:
    """The share of a step just after which a column of `values` is negative; else infinity."""
    series, start, span = TO_SERIES @ values, 0.0, 1.0
    series = series[:, series[0] < np.abs(series[1:]).sum(axis=0)]
    if not series.size:
        return np.inf
    for _ in range(3):
        is_negative = (chebyshev_at(start + span * _SCAN) @ series < 0).any(axis=1)
        if span == 1 and not is_negative.any():
            return np.inf
        is_negative[-1], span = True, span / len(_SCAN)
        start += span * int(is_negative.argmax())
    return start + span


def _tail(values: Array, allowed: Array) -> float:
    """The largest of the last two Chebyshev coefficients, as a share of the `allowed` error."""
    return float((np.abs(TO_SERIES[-2:] @ values) * reciprocal(allowed)).max(initial=0))
