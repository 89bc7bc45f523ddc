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

from ..._core.arrays import Array, reciprocal
from ..._core.errors import AccuracyError
from ..._core.timebase import TimeBase
from ..._core.tolerances import HALF_PRECISION, LONG_ROUNDING
from ..._linalg.balance import balance_matrix
from ..._linalg.flow import flow
from ..._linalg.frequency import Realization
from ..delay_system import DelaySystem

# Evenly spaced nodes share one exponential, and at this degree they are still well conditioned.
_DEGREE = 8
_NODES = np.linspace(0, 1, _DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_DERIVATIVE = np.vstack([2 * chebyshev.chebder(np.eye(_DEGREE + 1)), np.zeros(_DEGREE + 1)])
_GAUSS = legendre.leggauss(_DEGREE)
# For the last Chebyshev coefficients of a step, relative to the signal's peak. Errors add up.
_TOLERANCE = 1e-8
# Doubling a step multiplies those by about 2 ** _DEGREE. Trying early costs little.
_ROOM_TO_GROW = 50
# A jump is followed through this many delays, and farther only where a step trips over it.
_FOLLOWED = 2
_MOST_STEPS = 200_000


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

    The plant starts at rest. At a jump, a signal has its value after it.
    """
    horizon = times[-1] or plant.delays.max() or 1.0
    stepper, history = _Stepper(plant, loop), History(len(loop.C))
    breaks, peaks = _Breakpoints(stepper.delays), stepper.least_peaks(state, horizon)
    growth = plant.cancelled.real.max(initial=0)
    longest = min(horizon, 1 / growth) if growth else horizon
    t, step, restored, before = 0.0, longest, 0.0, np.zeros(len(loop.C))
    for _ in range(_MOST_STEPS):
        if t > times[-1] * (1 + 2 * LONG_ROUNDING):
            return history(times, LONG_ROUNDING * times).T
        end = breaks.first_due(t, t + step)
        while True:
            following, signals, channels, terms = stepper.step(state, history, t, end - t)
            sizes = np.maximum(peaks, np.abs(signals).max(axis=0))
            allowed = _TOLERANCE * sizes + LONG_ROUNDING * terms
            error = max(_tail(signals, allowed), _tail(channels, allowed[stepper.sources]))
            if error <= 1 or end - t <= 16 * LONG_ROUNDING * max(t, LONG_ROUNDING * horizon):
                break
            if (cut := breaks.roughest(t, end)) is None:
                step = min(step / 2, longest * 2.0 ** np.ceil(np.log2((end - t) / longest) - 1.5))
            end = t + step if cut is None else cut
        if not np.isfinite(error):
            raise AccuracyError("the signals of the loop overflow. Simulate a shorter time.")
        breaks.leave(t, end, jumps=bool((np.abs(signals[0] - before) > allowed).any()))
        history.append(end, signals)
        if error * _ROOM_TO_GROW < 1 and end >= t + step:
            step = min(2 * step, longest)
        t, state, peaks, before = end, following, sizes, signals[-1]
        if plant.averages and t >= restored + min(plant.delays.max(), longest):
            state[plant.order : len(plant.core.A)], restored = _averages(plant, history, t), t
    raise AccuracyError(
        f"the simulation reached only the time {t:.6g} in {_MOST_STEPS:,} steps, because the "
        "signals keep jumping or oscillating. Simulate a shorter time."
    )


class History:
    """Signals that are zero before the time 0, and a polynomial on each step after it."""

    def __init__(self, signals: int) -> None:
        self._edges, self._series = np.array([-1.0, 0.0]), np.zeros((2, signals, _DEGREE + 1))
        self._steps = 1

    @property
    def edges(self) -> Array:
        return self._edges[: self._steps + 1]

    def append(self, end: float, values: Array) -> None:
        """`values` has a row for each node."""
        if self._steps + 1 == len(self._edges):
            self._edges, self._series = (
                np.concatenate([x, x]) for x in (self._edges, self._series)
            )
        self._series[self._steps] = (_TO_SERIES @ values).T
        self._steps += 1
        self._edges[self._steps] = end

    def __call__(self, times: Array, side: Array | float = 0.0) -> Array:
        """The signals along a last axis. At a jump, the sign of the small `side` chooses."""
        edges = self.edges
        index = (np.searchsorted(edges, times + side, "right") - 1).clip(0, self._steps - 1)
        share = (times - edges[index]) / (edges[index + 1] - edges[index])
        return (self._series[index] @ _chebyshev(share)[..., None])[..., 0]


@dataclass(frozen=True)
class _StepMaps:
    """For one length of step. Values are stacked node by node."""

    from_history: Array  # (nodes, channels): whether a value is older than the step
    channels: Array  # all values of the channels, from the state and the older values
    signals: Array  # from the state and all values of the channels
    state: Array  # at the end, from the same


class _Stepper:
    def __init__(self, plant: DelaySystem, loop: Realization) -> None:
        late = plant.delays > 0
        self.loop, self.sources, self.delays = loop, plant.sources[late], plant.delays[late]
        self._maps = lru_cache(maxsize=128)(self._compute_maps)

    def step(self, state: Array, history: History, t: float, length: float) -> tuple[Array, ...]:
        """The next state, the signals and channels at the nodes, and the signals' terms."""
        # Lengths that differ by the rounding of the time share their exponential.
        maps, count = self._maps(float(f"{length:.11e}")), len(self.delays)
        nodes = _NODES[:, None]
        older = history(
            t + length * nodes - self.delays,
            LONG_ROUNDING * (t + length) * np.where(nodes < 1, 1, -1),
        )
        older = older[:, np.arange(count), self.sources] * maps.from_history
        channels = maps.channels @ np.append(state, older)
        given = np.append(state, channels)
        signals = (maps.signals @ given).reshape(len(_NODES), -1)
        terms = (np.abs(maps.signals) @ np.abs(given)).reshape(signals.shape).max(axis=0)
        return maps.state @ given, signals, channels.reshape(len(_NODES), count), terms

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
        value = np.kron(_chebyshev(np.zeros(1)), each)
        joint = scipy.linalg.block_diag(length * A, np.kron(_DERIVATIVE, each))
        joint[:n, n:] = length * B @ value
        joint, scale = balance_matrix(joint / _DEGREE)
        advance = scale[:, None] * scipy.linalg.expm(joint) / scale
        states = [np.eye(n, len(joint))]
        for _ in range(_DEGREE):
            states.append(states[-1] @ advance)
        from_values = scipy.linalg.block_diag(np.eye(n), np.kron(_TO_SERIES, each))
        signals = np.vstack([C @ x for x in states]) @ from_values
        signals[:, n:] += np.kron(np.eye(len(_NODES)), D)

        shares = _NODES[:, None] - self.delays / length
        own = shares > HALF_PRECISION
        weights = (_chebyshev(shares) @ _TO_SERIES) * own[:, :, None]
        sent = signals.reshape(len(_NODES), len(C), -1)[:, self.sources]
        echo = np.einsum("ikj,jkc->ikc", weights, sent).reshape(own.size, len(joint))
        same = np.eye(own.size)
        channels = np.linalg.solve(same - echo[:, n:], np.hstack([echo[:, :n], same]))
        return _StepMaps(~own, channels, signals, states[-1] @ from_values)


class _Breakpoints:
    """The coming times at which a signal may not be smooth, and the delays since its last jump."""

    def __init__(self, delays: Array) -> None:
        self._delays, self._times, self._ages = np.unique(delays), np.zeros(1), np.zeros(1)

    def first_due(self, start: float, end: float) -> float:
        """Where a step from `start` must end, if that is before `end` or hardly after it."""
        due = self._between(start, end + (end - start) / 16) & (self._ages <= _FOLLOWED)
        return float(self._times[due].min()) if due.any() else end

    def roughest(self, start: float, end: float) -> float | None:
        """The likeliest cause of a failed step."""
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


def _chebyshev(shares: Array) -> Array:
    """The Chebyshev polynomials of a step at these fractions of it, along a last axis."""
    return np.cos(np.arccos((2 * shares - 1).clip(-1, 1))[..., None] * np.arange(_DEGREE + 1))


def _tail(values: Array, allowed: Array) -> float:
    return float((np.abs(_TO_SERIES[-2:] @ values) * reciprocal(allowed)).max(initial=0))
