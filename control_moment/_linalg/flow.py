"""Exact solutions of ``x' = A x``, or of ``x[k+1] = A x[k]``, at given times."""

import numpy as np
import scipy.linalg

from .._core.arguments import sample_numbers
from .._core.arrays import EPS, Array
from .._core.timebase import TimeBase
from .balance import balance_matrix


def flow(A: Array, state: Array, times: Array, timebase: TimeBase) -> Array:
    """``exp(A t) state``, or ``A**(t / dt) state``, with one column for each time.

    Each time is reached by the binary digits of its number of steps, so the times may come in
    any order and spacing, and the work is a few matrix products for all of them together.
    """
    A, scale = balance_matrix(A)
    states = np.repeat((state / scale)[:, None], len(times), axis=1)
    if timebase.discrete:
        steps = sample_numbers(times, timebase)
        _advance(states, A, steps)
    else:
        for sign in (1, -1):
            chosen = sign * times > 0
            if chosen.any():
                states[:, chosen] = _integrate(sign * A, states[:, chosen], sign * times[chosen])
    return states * scale[:, None]


def _advance(states: Array, transition: Array, steps: Array) -> None:
    while steps.any():
        odd = np.flatnonzero(steps & 1)
        states[:, odd] = transition @ states[:, odd]
        steps = steps >> 1
        if steps.any():
            transition = transition @ transition


def _integrate(A: Array, states: Array, times: Array) -> Array:
    size = np.linalg.norm(A, 1) if A.size else 0.0
    if not size:
        return states
    # A power of two, so that splitting a time into steps and a remainder is exact.
    step = 2.0 ** np.floor(np.log2(0.25 / size))
    steps, remainder = np.divmod(times, step)
    term, order = states, 0
    while np.abs(term).max() > EPS * np.abs(states).max() / 4:
        order += 1
        term = (A @ term) * (remainder / order)
        states = states + term
    _advance(states, scipy.linalg.expm(A * step), steps.astype(np.int64))
    return states
