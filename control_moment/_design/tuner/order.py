"""Change the order of a compensator without touching its moment.

States of `ξ_b` are dropped by balanced truncation with the Gramians of the closed loop (Ceton,
Wortelboer and Bosgra, 1993), which keeps what matters to the loop and needs no stable `F_b`.
"""

from bisect import bisect_left
from contextlib import suppress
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
# A grid that was made for another loop may overrate the merit by this much.
_COARSE_MERIT = 0.5


class Reductions:
    """The balanced truncations of one trial."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.ordered, self.values = _balanced(trial)

    def that_matter(self, few: int, room: int) -> list[Trial]:
        """With the states of `ξ_b` that matter, and `room` at most.

        A `few` are kept unless they are all but hidden.
        """
        visible, important = (int(np.sum(self.values > level)) for level in (_HIDDEN, _MATTERS))
        return self.to(min(max(important, min(visible, few)), room))

    def to(self, states: int) -> list[Trial]:
        """With only the first `states` of `ξ_b`: without the rest, or with it steady."""
        trial, ordered, identity = self.trial, self.ordered, np.eye(self.ordered.free_order)
        found = [ordered.projected(identity[:states], identity[:, :states])]
        if trial.goal.feedthrough and states < ordered.free_order:
            with suppress(np.linalg.LinAlgError):  # the dropped states have no steady value
                found.append(ordered.residualised(states, trial.grid.timebase))
        return [trial.with_structure(each) for each in found]


def best_stable(trials: list[Trial]) -> Trial | None:
    """The stable one with the best merit, on a grid that resolves it.

    A finer grid shows higher peaks and no lower ones, so most need neither that nor the test.
    """
    best, hopeful = None, [each for each in trials if each.loop.closure.has_stable_poles]
    for trial in sorted(hopeful, key=lambda each: each.merit) if hopeful[1:] else hopeful:
        if best and trial.merit > best.merit + _COARSE_MERIT:
            break
        if trial.is_stable:
            fine = trial.resolved(0.01)
            best = best if best and best.merit <= fine.merit else fine
    return best


def fewest_states(trial: Trial, room: int, allowance: float) -> Trial | None:
    """The smallest stable reduction whose cost and merit are within `allowance` of the trial's own.

    If that needs more than `room` states of `ξ_b`, it is the reduction to those, if it is stable.
    """
    reductions = Reductions(trial)

    @cache
    def reduced(states: int) -> Trial | None:
        return best_stable(reductions.to(states))

    def is_enough(states: int) -> bool:
        if not (found := reduced(states)):
            return False
        return max(found.merit - trial.merit, found.cost.value - trial.cost.value) <= allowance

    most = min(room, reductions.ordered.free_order)
    return reduced(bisect_left(range(most), True, key=is_enough))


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
