"""Change the order of a compensator without touching its moment.

States of `ξ_b` are dropped by balanced truncation with the Gramians of the closed loop (Ceton,
Wortelboer and Bosgra, 1993), which keeps what matters to the loop and needs no stable `F_b`.
"""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, probe, triangular_factor
from .structure import Structure
from .trial import Trial

# A state with this share of the largest Hankel singular value is a rounding error.
_NOISE = 1e-9
# A state is all but hidden below the first of these Hankel singular values, and above the second
# it changes the sensitivities by 1 %.
_HIDDEN, _MATTERS = 1e-5, 0.01


def best_reduction(starts: list[Trial], few: int, room: int) -> tuple[Trial | None, list[Trial]]:
    """Reduce each start to the states of `ξ_b` that matter, and to `room` at most.

    A `few` are kept unless they are all but hidden. Returns the stable result with the best merit,
    and the unstable results, with the least unstable first.
    """
    stable, unstable = [], []
    for start in starts:
        ordered, values = _balanced(start)
        states = max(int(np.sum(values > _MATTERS)), min(int(np.sum(values > _HIDDEN)), few))
        for trial in _truncations(start, ordered, min(states, room)):
            if trial.is_stable:
                stable.append(trial.resolved(0.01))
            else:
                unstable.append(trial)
    unstable.sort(key=lambda trial: -trial.grid.timebase.decay_rate(trial.poles))
    return min(stable, key=lambda trial: trial.merit, default=None), unstable


def fewest_states(trial: Trial, room: int, allowance: float) -> Trial | None:
    """The smallest stable reduction whose cost and merit are within `allowance` of the trial's own.

    If that needs more than `room` states of `ξ_b`, it is the reduction to those, if it is stable.
    """
    ordered = _balanced(trial)[0]

    @cache
    def reduced(states: int) -> Trial | None:
        stable = [each for each in _truncations(trial, ordered, states) if each.is_stable]
        return min((each.resolved(0.01) for each in stable), key=lambda t: t.merit, default=None)

    def is_enough(states: int) -> bool:
        if not (found := reduced(states)):
            return False
        return max(found.merit - trial.merit, found.cost.value - trial.cost.value) <= allowance

    return reduced(bisect_left(range(min(room, ordered.free_order)), True, key=is_enough))


def _balanced(trial: Trial) -> tuple[Structure, Array]:
    """The compensator with `ξ_b` ordered by effect on the loop, and the size of each effect."""
    loop, structure, k = trial.loop, trial.structure, trial.structure.free_order
    if not k:
        return structure, np.zeros(0)
    factors, grid = trial.derivatives.factors, trial.grid
    weights = np.sqrt(loop.for_all(grid.widths) * grid.timebase.step / np.pi / loop.count)
    to_controls = factors.to_controls / (np.abs(loop.functions.noise).max() or 1.0)
    effects = np.concatenate([factors.to_outputs, to_controls], axis=1)[:, :, structure.free_states]

    def root(samples: Array) -> Array:
        rows = (samples * weights[:, None, None]).reshape(-1, k)
        return triangular_factor(np.vstack([rows.real, rows.imag]))

    seen, driven = root(effects), root(_drives(trial)[:, :k].transpose(0, 2, 1))
    U, values, Vh = np.linalg.svd(seen @ driven.T, full_matrices=False)
    kept = values > _NOISE * values[0]
    scale = values[kept] ** -0.5
    left, right = scale[:, None] * (U[:, kept].T @ seen), driven.T @ Vh[kept].T * scale
    return structure.projected(left, right), values[kept]


def _drives(trial: Trial) -> Array:
    """What drives the states: white noise at the sensors, and any random signals.

    Those count relative to what the loop leaves of them, so a state matters where `S` is tiny.
    """
    loop, from_noise = trial.loop, trial.derivatives.factors.from_noise
    if trial.goal.cost != "variance":
        return from_noise
    left = np.sum(np.abs(loop.random_signals[:, : len(loop.problem.regulated)]) ** 2, axis=(1, 2))
    level = loop.for_all(trial.grid.quadrature) @ left / loop.setting.scales.bandwidth
    random = trial.derivatives.of_random_signals[1] / np.sqrt(level or 1.0)
    return np.concatenate([from_noise, random], axis=2)


def _truncations(trial: Trial, ordered: Structure, states: int) -> Iterator[Trial]:
    """Trials that keep only the first `states` of `ξ_b`: without the rest, or with it steady."""
    identity = np.eye(ordered.free_order)
    yield trial.with_structure(ordered.projected(identity[:states], identity[:, :states]))
    if trial.goal.feedthrough and states < ordered.free_order:
        try:
            yield trial.with_structure(ordered.residualised(states, trial.grid.timebase))
        except np.linalg.LinAlgError:  # the dropped states have no steady value
            return


def extended(trial: Trial, states: int) -> Trial:
    """The same loop with one or two more states, above the frequency of its peak sensitivity."""
    grid, timebase = trial.grid, trial.grid.timebase
    peak = int(trial.peaks[0][0].gains[:, 0].argmax()) % len(grid.omega)
    # One state is the filter of a derivative, and two a resonance near the crossover.
    omega = min(grid.omega[peak], 10 * grid.setting.scales.bandwidth) * 4 / states
    omega = min(omega, timebase.nyquist / 3)
    dynamics = omega * (np.array([[-0.5, 0.87], [-0.87, -0.5]]) if states == 2 else -np.eye(1))
    if timebase.discrete:
        dynamics = scipy.linalg.expm(dynamics * timebase.period)
    units = grid.setting.scales.output[trial.loop.problem.measured]
    mixing = probe(trial.structure.free_order + states, len(units))[-states:]
    return trial.with_structure(
        trial.structure.extended(dynamics, omega * timebase.step * mixing / units)
    )
