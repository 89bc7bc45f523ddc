"""Follow ``x' = F x``, or ``x[k+1] = F x[k]``, exactly, until a guard ``G x`` is negative.

In continuous time the guards are scanned at times that resolve every mode that has not yet died
out. Wherever their curvature leaves room for a negative value between two times, that interval is
scanned again more finely, which also finds the time of a crossing.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._linalg.balance import balance_matrix
from .._linalg.flow import flow

# A scan has 2 ** _BITS intervals. A crossing is found to 2 ** -_FINEST of the shortest of them.
# The dynamics are continuous across it, so the error in the state is the square of that.
_BITS, _FINEST = 6, 18
# No mode turns or decays by more than this exponent in one interval ...
_TURN = 0.25
# ... until it has decayed by this one, to well below the slack.
_DEAD = 30.0
# A guard may be negative by this share of its terms. Else rounding would end a piece again and
# again where the state comes to rest on its border.
_SLACK = 1e-11


class Stretch(NamedTuple):
    """What `GuardedFlow.follow` covered."""

    duration: float
    final: Array  # the state then, which is just beyond a guard unless the times have run out
    outputs: Array  # with a column for each of the given times before then
    is_brief: bool  # so short that a few steps of a general solver would have been cheaper


class GuardedFlow:
    """The flow of one `F`. Its transition matrices are kept, since a loop may return to it."""

    def __init__(self, F: Array, timebase: TimeBase) -> None:
        self._F, self._timebase = F, timebase
        if not timebase.discrete:
            self._exponents = np.linalg.eigvals(F)
            speed = np.linalg.norm(balance_matrix(F)[0], 1) or 1.0
            self._tick = _TURN / speed / 2**_FINEST
            # exp(F tick 2ᵏ) − I, since adding I would round away a short step. At the length of a
            # tick, three terms of the series are exact.
            M = F * self._tick
            self._increments = [M + M @ (M / 2 + M @ M / 6)]

    def follow(self, start: Array, guards: Array, C: Array, times: Array) -> Stretch:
        """From the time 0 to the last of the rising `times`, at most. The outputs are ``C x``."""
        if self._timebase.discrete:
            return self._iterate(start, guards, C, times)
        t, state, peaks, sizes = 0.0, start, np.abs(start), np.abs(guards)
        while t <= times[-1]:
            level = self._level(t, times[-1] - t)
            states = self._scan(state, level)
            if crossing := self._first_crossing(states, level, guards, _SLACK * sizes @ peaks):
                t, state = t + crossing[0], crossing[1]
                break
            t, state = t + self._tick * 2.0 ** (level + _BITS), states[:, -1]
            peaks = np.maximum(peaks, np.abs(state))
        states = flow(self._F, start, times[times < t], self._timebase)
        return Stretch(t, state, C @ states, t < self._tick * 2**_FINEST)

    def _iterate(self, start: Array, guards: Array, C: Array, times: Array) -> Stretch:
        period, F = self._timebase.period, self._F
        samples, taken, state, kept = np.rint(times / period).astype(int), 0, start, []
        while True:
            # The blocks grow, so that little is computed in vain beyond an early crossing.
            block = np.tile(state, (min(max(taken, 8), 256) + 1, 1))
            for row in block[1:]:
                row[:] = state = F @ state
            slack = _SLACK * np.abs(guards) @ np.abs(block[0])
            is_out = ~np.all(block[1:] @ guards.T >= -slack, axis=1)
            count = int(is_out.argmax()) + 1 if is_out.any() else len(is_out)
            first, last = samples.searchsorted([taken, taken + count])
            kept.append(block[samples[first:last] - taken])
            taken += count
            if is_out.any() or taken > samples[-1]:
                return Stretch(taken * period, block[count], C @ np.vstack(kept).T, taken < 6)

    def _level(self, t: float, remaining: float) -> int:
        """The scan from the time `t` has intervals of ``2 ** level`` ticks."""
        fastest = np.abs(self._exponents[self._exponents.real * t > -_DEAD]).max(initial=0)
        # Chains of integrators have no speed of their own, and are scanned in a geometric series.
        interval = min(t / 4, remaining / 2 ** (_BITS - 1), _TURN / fastest if fastest else np.inf)
        return int(np.log2(max(interval / self._tick, 2**_FINEST)))

    def _scan(self, state: Array, level: int) -> Array:
        """The states at the ends of all intervals, in columns."""
        increments = self._increments
        while len(increments) <= level + _BITS:
            increments.append(increments[-1] @ increments[-1] + 2 * increments[-1])
        states = np.empty((2**_BITS + 1, len(state)))
        states[0], states[-1] = state, state + increments[level + _BITS] @ state
        for bit in range(_BITS):
            known = states[: 2**bit]
            states[2**bit : 2 ** (bit + 1)] = known + known @ increments[level + bit].T
        return states.T

    def _first_crossing(
        self, states: Array, level: int, guards: Array, slack: Array
    ) -> tuple[float, Array] | None:
        """The time into this scan at which a guard has just become negative, and the state."""
        values, interval = guards @ states + slack[:, None], self._tick * 2.0**level
        is_out = ~(values[:, 1:].min(axis=0, initial=0) >= 0)  # an overflow ends the stretch too
        # A parabola sags below its chord by an eighth of its second difference. This is twice that.
        sags = np.abs(values[:, 2:] + values[:, :-2] - 2 * values[:, 1:-1]) / 4
        is_near = np.any(np.minimum(values[:, 1:-1], values[:, :-2]) < sags, axis=0)
        is_doubtful = is_out.copy()
        if level:
            is_doubtful[:-1] |= is_near
            is_doubtful[1:] |= np.any(np.minimum(values[:, 1:-1], values[:, 2:]) < sags, axis=0)
        for index in np.flatnonzero(is_doubtful):
            if level:
                finer = max(level - _BITS, 0)
                inner = self._scan(states[:, index], finer)
                if crossing := self._first_crossing(inner, finer, guards, slack):
                    return index * interval + crossing[0], crossing[1]
            if is_out[index]:
                return (index + 1) * interval, states[:, index + 1]
        return None
