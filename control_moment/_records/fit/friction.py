"""Coulomb friction: a second input of a path, whose sign the output itself shows."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from .entry import Sliding
from .output_fit import OutputFit

# A speed is averaged over one of these numbers of samples.
_WINDOWS = (1, 5, 25)
# Friction shows only if the plant moves each way for this share of the record.
_EACH_WAY = 0.05
# It must remove this share of the variance. A bent gain or a load can pass for less.
_REMOVED = 0.3
_STEPS = 5


def with_friction(fit: OutputFit) -> OutputFit:
    """With friction on the main input, if the record shows any, or with a better model of it."""
    index, trace = fit.main_input, fit.trace
    if not (entry := fit.form.entries[index]).terms:
        return fit
    # While the plant stands still, its friction is whatever holds it.
    breakaway, delay = entry.friction or np.inf, max(entry.delay, 0.0)
    slidings = [
        Sliding(is_speed, count * trace.period, breakaway, delay)
        for is_speed in _kinds(fit)
        for count in _WINDOWS
        if count < len(trace.times) / 50
    ]
    base = fit.whitened()
    trials = [
        base.with_entry(index, replace(entry, sliding=sliding)).optimised(_STEPS, index)
        for sliding in slidings
        if _reverses(trace.signs_of_speed(sliding))
    ]
    if not trials:
        return fit
    best = min(trials, key=attrgetter("variance"))
    if not best.form.entries[index].friction:
        return fit
    best = best.polished()
    is_clear = entry.sliding is not None or (
        min(best.scatter / fit.scatter, best.whitened().variance / base.variance) < 1 - _REMOVED
    )
    return best if is_clear and best.score < fit.score else fit


def _kinds(fit: OutputFit) -> list[bool]:
    """Whether the output may be a position, and whether it may be a speed."""
    entry, trace = fit.form.entries[fit.main_input], fit.trace
    if entry.sliding:
        return [entry.sliding.is_speed]
    slowest = entry.poles[0] if entry.poles else 0.0
    is_slow = abs(slowest) * trace.spans[fit.main_input] < 3
    kinds = [False] if entry.integrators or is_slow or slowest.imag else []
    return [*kinds, True] if entry.integrators < 2 else kinds


def _reverses(signs: np.ndarray) -> bool:
    return bool(min(np.mean(signs > 0), np.mean(signs < 0)) > _EACH_WAY)
