"""From a method's starting points to the compensator that best meets the goal.

A member of the method's family is taken as it is if its loop is sound and nothing more was asked.
Otherwise the best members are cut to the order that matters, optimised, and given more states
while there is room and they help.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._linalg.frequency import Realization
from ..._loops.specification import Specification
from ..._moments.problem import Problem
from ..._plants.frequency_model import FrequencyModel
from . import order
from .descent import descend
from .family import Family, Tuned
from .goal import Bound, Goal
from .grid import Grid, Setting
from .loop import Loop
from .scales import choose_bandwidth, scales_at
from .scan import Sample, Scan
from .trial import Trial, penalty

# Multiples of the bandwidth, in the order in which they are tried.
_RATIOS = (1.0, 0.3, 3.0, 0.1, 0.03, 10.0, 0.01, 1e-3)
# A member is too slow if the generator's modes move by less than this share of what was tried.
_SLOW = 1 / 10
# Without a specification, larger plants and compensators than these are not optimised. Many
# harmonics bring many parameters to a design that is slow anyway, and get up to five times more.
_MOST_PLANT_STATES, _MOST_PARAMETERS = 250, 400
# A compensator keeps this many states of ξ_b unless they are all but hidden, and more only if
# they change the sensitivities by 1 %.
_FEW_STATES, _HIDDEN, _MATTERS = 6, 1e-5, 0.01
# A loop with fewer states and far better margins than a fragile one may have twice its error.
_FOR_MARGIN = 0.7


def tune(
    problem: Problem, plants: Sequence[FrequencyModel], specification: Specification, family: Family
) -> Iterator[Tuned]:
    """Compensators, best first. The later ones are computed only if they are asked for."""
    # A bound is to hold on the plant itself, so a model of it must then be more than stable.
    tolerance = 1e-4 if specification.given else 1e-2
    with problem.runner.counter("tuning") as on_step:
        while True:
            results = _Search(problem, plants, specification, family, on_step).results()
            if not (best := next(results, None)):
                return
            K = best.blocks.realization()
            plants, was_coarse = _refined(plants, K, problem.measured, tolerance)
            if not was_coarse:
                break
            # Tuning costs more than refining, so the models are made right for this loop first.
            while specification.given and was_coarse:
                plants, was_coarse = _refined(plants, K, problem.measured, tolerance / 3)
        yield replace(best, plants=plants)
        yield from results


def _refined(
    plants: Sequence[FrequencyModel], K: Realization, measured: list[int], tolerance: float
) -> tuple[list[FrequencyModel], bool]:
    """The models after tests on this loop, which stop at the first that was too coarse."""
    models = list(plants)
    for index, plant in enumerate(plants):
        models[index], was_coarse = plant.refined(K, measured, tolerance)
        if was_coarse:
            return models, True
    return models, False


class _Search:
    def __init__(
        self,
        problem: Problem,
        plants: Sequence[FrequencyModel],
        specification: Specification,
        family: Family,
        on_step: Callable[[], object],
    ) -> None:
        bandwidth = choose_bandwidth(problem, plants[0], specification)
        fastest = max(bandwidth, np.abs(problem.mode_exponents).max())
        goal = Goal.of(specification, problem.decay_rate, fastest)
        settling_time = goal.settling_time.value if goal.settling_time else None
        scales = scales_at(problem, plants[0], bandwidth)
        self.setting = Setting(problem, plants, scales, settling_time, specification.crossover)
        self.specification, self.family, self.on_step = specification, family, on_step
        self.scan = Scan(self.setting, goal, family)
        self.is_thorough = bool(specification.given) or len(plants) > 1
        self.may_leave = family.may_leave and (self.is_thorough or not family.only_to_specification)
        # No starting point feeds a meter forward on a robust mode, so the optimiser has to.
        if self.may_leave and self.setting.scales.is_meter.any():
            self.is_thorough |= any(problem.internal_model_orders)
        # The states of an approximated delay are not the user's, and none is kept for its own sake.
        self.few_states = _FEW_STATES if plants[0].is_rational else 1

    def results(self) -> Iterator[Tuned]:
        nyquist = self.setting.problem.model.timebase.nyquist
        ratios = _RATIOS if self.family.has_bandwidth else _RATIOS[:1]
        usable = (r for r in ratios if r == 1 or r * self.setting.scales.bandwidth < nyquist / 2)
        samples = filter(None, map(self.scan.best, usable))
        seen: list[Sample] = []
        for sample in samples:
            seen.append(sample)
            if self._is_enough(seen):
                break
        stable = [sample for sample in seen if sample.is_stable]
        if stable and self._is_good(stable[-1]) and not self.is_thorough:
            stable.sort(key=lambda sample: sample.score)  # rougher than the merit, and known
        elif len(stable) > 1:
            stable.sort(key=lambda sample: sample.resolved.merit)

        if self.may_leave and seen:
            improve = self._to_specification if self.is_thorough else self._by_default
            with suppress(np.linalg.LinAlgError):  # the members remain, and the check judges them
                yield from (Tuned(trial.structure.blocks()) for trial in improve(stable or seen))
        stable.sort(key=lambda sample: not (self.is_thorough or self._is_good(sample)))
        yield from (Tuned(sample.blocks, sample.rate) for sample in stable)
        yield from (Tuned(sample.blocks, sample.rate) for sample in samples if sample.is_stable)
        yield from (Tuned(sample.blocks, sample.rate) for sample in seen if not sample.is_stable)

    @property
    def _is_large(self) -> bool:
        return any(plant and len(plant.A) > _MOST_PLANT_STATES for plant in self.setting.rational)

    def _is_good(self, sample: Sample) -> bool:
        fast = sample.rate >= _SLOW * self.scan.first_rate()
        return sample.is_stable and fast and sample.trial.is_sound

    def _is_enough(self, seen: list[Sample]) -> bool:
        """Whether to stop trying bandwidths."""
        stable = [sample for sample in seen if sample.is_stable]
        if not stable:
            return False
        if self.is_thorough:
            return len(seen) >= 4
        if self._is_large or self._is_good(seen[-1]):
            return True
        # The optimiser does more for a margin than another bandwidth would, unless poles are held.
        is_near = min(penalty(sample.trial.peak_requirements) for sample in stable) < 2
        enough = 2 if is_near else len(_RATIOS) if self.setting.problem.decay_rate else 4
        return self.may_leave and len(stable) >= enough

    def _by_default(self, samples: list[Sample]) -> Iterator[Trial]:
        """The best member made sound; failing that, a slower one that is sound already."""
        trial, good = self._polished(samples[0]), next(filter(self._is_good, samples), samples[0])
        if good is not samples[0] and not (trial and trial.is_sound):
            trial = self._polished(good)
        if trial:
            yield trial

    def _polished(self, sample: Sample) -> Trial | None:
        """With the states that matter, and briefly optimised unless sound. None for no change."""
        start = sample.trial
        settled = self._is_good(sample) or self._is_large
        if not sample.is_stable or (settled and start.structure.free_order <= self.few_states):
            return None
        rows, columns = np.subtract(start.structure.theta.shape, start.structure.free_order)
        states = np.arange(start.structure.free_order + 1)
        most = _MOST_PARAMETERS * np.clip(len(self.setting.problem.mode_exponents) / 25, 1, 5)
        affordable = int(np.sum((rows + states) * (columns + states) <= most)) - 1
        if affordable < min(2, start.structure.free_order):
            return None
        start = sample.resolved

        def is_as_good(trial: Trial) -> bool:
            keeps = trial.shortfall <= start.shortfall and trial.is_sound >= start.is_sound
            before, after = penalty(start.peak_requirements), penalty(trial.peak_requirements)
            # The grids differ, and the price of a high peak magnifies that.
            slack = 0.1 + 0.02 * before + _FOR_MARGIN * (not start.is_sound and after < before / 2)
            return keeps and trial.merit < start.merit + slack

        trial = self._reduced([start], start.structure.free_order if self._is_large else affordable)
        if trial and not self._is_large and not (settled and is_as_good(trial)):
            trial = descend(_keeping_its_decay(trial), 30, 0.04, self.on_step, until_sound=True)
        return trial if trial and is_as_good(trial) else None

    def _to_specification(self, samples: list[Sample]) -> Iterator[Trial]:
        starts, asked = [sample.resolved for sample in samples], self.specification.order
        structure = starts[0].structure
        room = max(structure.free_order + (0 if asked is None else asked - structure.order), 0)
        seeds = [self._reduced(starts, room)]
        if asked is not None and room > 0:
            # Growing from the least order finds the better optimum more often than cutting does.
            seeds.append(self._reduced(starts, 0))
        if not any(seeds):  # the nearest design has more states
            seeds = [self._reduced(starts, structure.free_order)]
        trials = [self._grown(seed, room) for seed in seeds if seed]
        for trial in sorted(trials, key=lambda trial: trial.merit):
            for _ in range(2):
                if trial.shortfall:
                    trial = self._optimum(trial.with_goal(trial.goal.insisting()))
            yield trial
            if not trial.shortfall:  # yet the check, which looks more closely, asks for another
                yield self._optimum(trial.with_goal(trial.goal.cautious()))

    def _optimum(self, trial: Trial) -> Trial:
        return descend(trial, 100, 1e-3, self.on_step)

    def _grown(self, trial: Trial, room: int) -> Trial:
        """Optimise, and add states while they help."""
        trial, has_order = self._optimum(trial), self.specification.order is not None
        room += 0 if has_order else self.family.spare_states
        while (free := trial.structure.free_order) < room and (has_order or trial.shortfall):
            larger = self._optimum(order.extended(trial, min(2, room - free) if free else 1))
            if larger.merit > trial.merit - 3e-3:
                break
            trial = larger
        return trial

    def _reduced(self, starts: list[Trial], room: int) -> Trial | None:
        """The best stable trial that keeps, of any start, the states that matter and fit."""
        stable, unstable = [], []
        for start in starts:
            ordered, values = order.balanced(start)
            few = min(int(np.sum(values > _HIDDEN)), self.few_states)
            matter = max(int(np.sum(values > _MATTERS)), few)
            for states in range(min(matter, room), min(matter + 6, room, len(values)) + 1, 2):
                trials = list(order.reductions(start, ordered, states))
                unstable += [trial for trial in trials if not trial.loop.is_stable]
                if found := [trial.resolved(0.01) for trial in trials if trial.loop.is_stable]:
                    stable += found
                    break
        if stable or not self.is_thorough:
            return min(stable, key=lambda trial: trial.merit, default=None)
        timebase = self.scan.grid.timebase
        unstable.sort(key=lambda trial: -timebase.decay_rate(trial.loop.poles))
        return next(filter(None, map(self._stabilised, unstable[:3])), None)

    def _stabilised(self, trial: Trial) -> Trial | None:
        """Push the poles to the left, by tuning on a line that stays just to the right of them."""
        timebase, bandwidth, loop = trial.grid.timebase, self.setting.scales.bandwidth, trial.loop
        if None in self.setting.rational:
            return None
        peak, rate = Bound(2.0, 1.0), Bound(0.05 * bandwidth, 1.0)
        goal = Goal(None, peak, peak, decay_rate=rate, feedthrough=trial.goal.feedthrough)
        previous = np.inf
        while 0 <= (growth := -timebase.decay_rate(loop.poles)) < 0.98 * previous:
            grid = Grid.coarse(self.setting, shift=1.3 * growth + 0.01 * bandwidth)
            loop = descend(Trial(Loop(loop.structure, grid), goal), 8, 0.01, self.on_step).loop
            previous = growth
        trial = trial.with_structure(loop.structure)
        return trial if trial.loop.is_stable else None


def _keeping_its_decay(trial: Trial) -> Trial:
    """LQG mirrors slow poles about `decay_rate`. Piled up on it, they would ring for longer."""
    if not (bound := trial.goal.decay_rate):
        return trial
    rate = np.clip(trial.grid.timebase.decay_rate(trial.loop.poles), bound.value, 2 * bound.value)
    kept = replace(bound, value=rate, slack=bound.slack * rate / bound.value)
    return trial.with_goal(replace(trial.goal, decay_rate=kept))
