"""Choose the crossover and the rate of the generator's modes, for speed within a sound margin."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._analysis.problem import Problem
from ...._analysis.reachable import problem_rate
from ...._errors import MomentError
from ...._linalg.arrays import Array
from ...._linalg.frequency import frequency_grid, sensitivity
from ...._models.dense.model import DenseModel
from ...generator_copies import GeneratorCopy, InternalModel
from .two_stage import FirstStage, Gains
from .weights import Weights

# The usual bound on the peak sensitivity: gain margin 2, phase margin 29°.
SOUND_PEAK = 2.0
# Above that bound, halving the peak is worth a loop this many times slower, as a power of 2.
_PRICE = 4.0
# Crossovers tried if the first does not give a sound loop, as multiples of it.
_OTHER_CROSSOVERS = (0.3, 3.0, 0.1, 10.0, 0.03, 0.01, 1e-3)
# Above this order the others are tried only if the first design fails its check.
_SEARCH_UP_TO = 150
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class _Trial:
    gains: Gains
    peak: float
    decay: float

    @property
    def merit(self) -> float:
        return float(np.log(self.decay) - _PRICE * np.log(max(self.peak / SOUND_PEAK, 1.0)))


def tuned_gains(
    problem: Problem, model: DenseModel, copy: GeneratorCopy, weights: Weights
) -> Iterator[Gains]:
    """Stabilising gains, best first. The later ones are computed only if they are asked for."""
    internal, timebase = InternalModel.of(problem), model.timebase
    eigenvalues = [block.eigenvalue for block in copy.blocks + internal.blocks]
    typical_rate = max(problem_rate(model, eigenvalues), problem.decay_rate)
    highest = timebase.nyquist / 2

    def attempt(crossover: float) -> _Trial | None:
        try:
            first = FirstStage(problem, model, copy, internal, crossover, weights)
            return _best_rate(first, crossover, np.array(eigenvalues))
        except (MomentError, np.linalg.LinAlgError) as error:
            if type(error) is MomentError:  # a bad weight, which no other crossover mends
                raise
            return None

    trials = {1.0: attempt(min(typical_rate, highest))}
    best = trials[1.0]
    if best and (model.order > _SEARCH_UP_TO or _is_sound(best, typical_rate)):
        yield best.gains
        del trials[1.0]
    trials |= {
        ratio: attempt(ratio * typical_rate)
        for ratio in _OTHER_CROSSOVERS
        if ratio * typical_rate < highest
    }

    def merit(entry: tuple[float, _Trial]) -> float:
        ratio, trial = entry
        slowest = max(timebase.decay_rate(trial.gains.first.poles()), np.finfo(float).tiny)
        # Speed beyond the problem's own earns nothing, so only a better margin can justify it.
        return trial.merit + np.log(slowest) / 2 - 1.6 * np.log(max(ratio, 1.0))

    ranked = sorted(((r, trial) for r, trial in trials.items() if trial), key=merit, reverse=True)
    yield from (trial.gains for _, trial in ranked)


def _is_sound(trial: _Trial, typical_rate: float) -> bool:
    return trial.peak <= 1.15 * SOUND_PEAK and trial.gains.rate >= typical_rate / 20


def _best_rate(first: FirstStage, crossover: float, eigenvalues: Array) -> _Trial | None:
    """Halve the rate of the generator's modes while the margin gains more than that costs."""
    timebase, large = first.model.timebase, first.model.order > _SEARCH_UP_TO
    tones = timebase.exponents(eigenvalues).imag
    top = 30 * max(crossover, tones.max(initial=0), -timebase.decay_rate(first.model.poles))
    omega = frequency_grid(
        timebase, crossover / 300, top, tones, first.model.poles, 4 if large else 8
    )
    points = timebase.eigenvalues(1j * omega)
    plant = first.units.plant.response(points)
    to_normalised = first.units.output / first.units.input[:, None]

    best, rate = None, crossover / 2
    for _ in range(_MOST_HALVINGS):
        try:
            gains = first.complete(rate)
        except (MomentError, np.linalg.LinAlgError):
            if best:
                break
            rate /= 4
            continue
        compensator = gains.blocks().realization().response(points) * to_normalised
        poles = np.append(gains.observer.poles, gains.steering.poles)
        decay = float(np.clip(timebase.decay_rate(poles), np.finfo(float).tiny, crossover))
        trial = _Trial(gains, float(sensitivity(plant, compensator).max()), decay)
        if best and trial.merit <= best.merit + 0.01:
            break
        best = trial
        if trial.peak <= SOUND_PEAK:
            break
        rate /= 4 if large else 2
    return best
