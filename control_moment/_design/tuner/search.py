"""The tuner's search: from a method's starting loops to the compensator that best meets the goal.

1. **Start.** At the bandwidth of `bandwidth.py`, and at a few multiples of it, the method gives its
   fastest loop that keeps the margins (`starts.py`). If nothing was asked, the first that is fast
   enough ends the search. For random signals, LQG on their spectra is one more start
   (`variance_start.py`), and the first to be optimised.
2. **Reduce.** Balanced truncation drops the *free* states that do not matter, or do not fit
   (`order.py`). Those are the states beside the generator's copy and the internal model.
3. **Optimise.** Every block that the moment does not depend on is changed to lower the *merit*
   (`descent.py`). That is a cost plus penalties for missed bounds (`goal.py`). The cost is mainly
   the variance if there is a spectrum, the control effort if a speed was asked, and otherwise
   the error.
4. **Grow.** For a specification, free states are added while there is room and they help.
5. **Offer.** Starts and results join one queue: stable ones first, then those within `order`, then
   those within the bounds, then by merit (`candidate.py`). The caller checks one after another, and
   takes the first that passes.

All optimising of a search draws on one `Budget` of work, so it ends in a bounded time.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..._core.threads import threads_for
from ..._linalg.frequency import Realization
from ..._loops.grid import Grid, Setting
from ..._loops.scales import scales_at
from ..._loops.specification import Specification
from ..._moments.problem import Problem
from ..._plants.frequency_model import FrequencyModel
from . import order
from .bandwidth import choose_bandwidth
from .candidate import Candidate
from .descent import Budget, descend, stabilised
from .family import Family, Tuned
from .goal import Goal
from .order import Reductions
from .starts import Starts
from .trial import Trial
from .variance_start import variance_start

# So many bandwidths are compared, unless a good start comes sooner.
_MOST_STARTS = 4
# Without a specification, larger plants and compensators than these are not optimised. Many
# harmonics bring many parameters to a design that is slow anyway, and get up to five times more.
_MOST_PLANT_STATES, _MOST_PARAMETERS = 250, 400
# A compensator keeps this many free states unless they are all but hidden.
_FEW_STATES = 6
# The gain in merit below which optimising ends: with a specification, and without.
_FINE, _ROUGH = 6e-3, 0.04
# The least variance is sought to a per cent. That takes a finer tolerance and this multiple of the
# work, on up to so many free states, of which some are added to flatten the peaks.
_FINEST, _MORE_WORK, _MOST_STATES, _FLATTENING_STATES = 1e-3, 6.0, 36, 6
# The least variance lies on the bounds of the peaks. With this penalty weight, long steps can
# follow them, and the full weight then takes a few more.
_LENIENT = 2.0


def tune(
    problem: Problem, plants: Sequence[FrequencyModel], specification: Specification, family: Family
) -> Iterator[Tuned]:
    """Compensators, best first. The later ones are computed only if they are asked for.

    Where a model only approximates its plant, it is tested on the best loop. If it was too coarse
    there, it grows and the search starts again.
    """
    # A bound is to hold on the plant itself, so a model of it must then be more than stable.
    is_exacting = bool(specification.given or problem.spectra)
    tolerance = 1e-4 if is_exacting else 1e-2
    with problem.runner.counter("tuning") as on_step:
        while True:
            budget = Budget(on_step, _MORE_WORK if problem.spectra else 1.0)
            queue = _Search(problem, plants, specification, family, budget).offers()
            if not (best := next(queue, None)):
                return
            K = best.blocks.realization()
            plants, was_coarse = _refined(plants, K, problem.measured, tolerance)
            if not was_coarse:
                break
            # Tuning costs more than refining, so the models are made right for this loop first.
            while is_exacting and was_coarse:
                plants, was_coarse = _refined(plants, K, problem.measured, tolerance / 3)
        yield replace(best, plants=plants)
        yield from queue


class _Search:
    def __init__(
        self,
        problem: Problem,
        plants: Sequence[FrequencyModel],
        asked: Specification,
        family: Family,
        budget: Budget,
    ) -> None:
        scales = scales_at(problem, plants[0], choose_bandwidth(problem, plants[0], asked))
        aim = Goal.settling_aim(asked)
        setting = Setting(problem, plants, scales, aim, asked.crossover, with_loads=True)
        self.starts = Starts(family, Grid.coarse(setting), Goal.of(asked, setting))
        self.asked, self.order, self.spare = asked, asked.order, family.spare_states
        self.budget, self.tolerance = budget, _FINEST if problem.spectra else _FINE

        self.is_specified = bool(asked.given or problem.spectra) or len(plants) > 1
        self.may_tune = family.may_optimise and (
            self.is_specified or not family.only_to_specification
        )
        # No start feeds a measured disturbance forward on a robust mode, so the optimiser has to.
        if self.may_tune and scales.is_measured_disturbance.any():
            self.is_specified |= any(problem.internal_model_orders)
        self.largest_model = max(len(each.A) if each else 0 for each in setting.rational)
        self.is_large = self.largest_model > _MOST_PLANT_STATES
        # The states of an approximated delay are not the user's, and none is kept for its own sake.
        # Those of an estimate are kept, as its start knows nothing of its errors.
        keeps_states = plants[0].is_rational or problem.model.is_uncertain
        self.few_states = _FEW_STATES if keeps_states else 1

    def offers(self) -> Iterator[Tuned]:
        """The queue, computed with the threads that suit the model. A large plant's is small."""
        queue = self._queue()
        while True:
            with threads_for(self.largest_model):
                tuned = next(queue, None)
            if not tuned:
                return
            yield tuned

    def _queue(self) -> Iterator[Tuned]:
        later_starts, lqg = iter(self.starts), variance_start(self.starts)
        candidates = self._first_starts(chain([lqg] if lqg else [], later_starts))
        if self.may_tune and candidates:
            with suppress(np.linalg.LinAlgError):  # the starts remain, and the check judges them
                candidates[:0] = map(Candidate, self._improved(candidates, lqg))
        if len(candidates) > 1 and (self.is_specified or not self.is_large):
            candidates.sort(key=lambda candidate: candidate.rank(self.order))
        else:  # the merit of a large start is costly, and its reduction is nearly the same loop
            candidates.sort(key=lambda candidate: not candidate.is_stable)

        for best in candidates[:1]:
            yield best.tuned
            if self.may_tune and best.is_stable:
                with suppress(np.linalg.LinAlgError):  # the others remain
                    yield from self._second_try(best.resolved)
        yield from (candidate.tuned for candidate in candidates[1:] if candidate.is_stable)
        yield from (start.tuned for start in later_starts if start.is_stable)
        # Only so that the check can say what is wrong with them.
        yield from (candidate.tuned for candidate in candidates[1:] if not candidate.is_stable)

    def _second_try(self, refused: Trial) -> Iterator[Tuned]:
        """What to offer when the check has refused the optimum."""
        if refused.is_near_bounds:  # the check looks more closely than the tuner
            strict = refused.with_goal(refused.goal.stricter())
            yield Candidate(descend(strict, self.tolerance, self.budget)).tuned
        elif self.asked.settling_time or self.asked.crossover:
            # A loop that strains for a speed rings, and may be stuck so. The least error is a
            # smoother aim, whose optimum is often the faster loop.
            unhurried = replace(self.asked, settling_time=None, crossover=None)
            setting = self.starts.setting
            search = _Search(
                setting.problem, setting.plants, unhurried, self.starts.family, self.budget
            )
            yield from islice(search._queue(), 1)

    def _first_starts(self, starts: Iterator[Candidate]) -> list[Candidate]:
        found = []
        for start in starts:
            found.append(start)
            is_enough = not self.is_specified and (self.is_large or self.starts.is_good(start))
            if (is_enough or len(found) >= _MOST_STARTS) and any(each.is_stable for each in found):
                break
        return found

    def _improved(self, starts: list[Candidate], lqg: Candidate | None) -> list[Trial]:
        stable = [start for start in starts if start.is_stable]
        if not self.is_specified:
            return self._to_default_margins(stable) if stable else []
        found, is_final = self._from_lqg(lqg.resolved) if lqg else ([], False)
        if not is_final:
            found += self._to_specification([start.resolved for start in stable or starts])
        return found

    def _from_lqg(self, start: Trial) -> tuple[list[Trial], bool]:
        """The optimum from the LQG start, and whether no other start is worth optimising.

        Another may do better if a bound is missed, or if `order` has cut the start short.
        """
        start, room = start.with_goal(start.goal.lenient(_LENIENT)), self._room(start, _MOST_STATES)
        if not (seed := order.fewest_states(start, room, _FINEST)):
            return [], False
        best = self._optimum(seed, min(room, seed.structure.free_order + _FLATTENING_STATES))
        is_cut_short = seed.structure.order == self.order and seed.merit > start.merit + _FINEST
        return [best], best.keeps_margins and not (best.misses_bounds or is_cut_short)

    def _room(self, trial: Trial, default: int) -> int:
        """The most free states that `order` leaves, or the `default` without one."""
        fixed = trial.structure.order - trial.structure.free_order
        return default if self.order is None else max(self.order - fixed, 0)

    def _to_default_margins(self, starts: list[Candidate]) -> list[Trial]:
        """With only the states that matter, and optimised unless the best start is good already."""
        start = min(starts, key=lambda each: each.resolved.merit) if starts[1:] else starts[0]
        states, affordable = start.trial.structure.free_order, _affordable_states(start.trial)
        is_good = self.starts.is_good(start)
        is_final = self.is_large or is_good
        if (is_final and states <= self.few_states) or affordable < min(2, states):
            return []
        room = states if self.is_large else affordable
        reduced = order.best_stable(Reductions(start.resolved).that_matter(self.few_states, room))
        if self.is_large:
            is_as_good = reduced and reduced.keeps_margins >= start.trial.keeps_margins
            return [reduced] if reduced and is_as_good else []
        if reduced and is_good and Candidate(reduced).rank(None) < start.rank(None):
            return [reduced]
        if not (seed := reduced or self._seed([Reductions(s.resolved) for s in starts], room)):
            return []
        return [descend(_keeping_its_decay(seed), _ROUGH, self.budget, until_margins=True)]

    def _to_specification(self, starts: list[Trial]) -> list[Trial]:
        """The optimum from the best reduced start, and for an order also from the smallest one."""
        starts.sort(key=lambda start: start.merit)
        states = starts[0].structure.free_order
        room = self._room(starts[0], states)
        # Growing from the least order finds the better optimum about as often as reducing does.
        sizes = {min(room, states), states if self.order is None else 0}
        reductions = [Reductions(start) for start in starts]
        seeds = [self._seed(reductions, size) for size in sorted(sizes, reverse=True)]
        if not any(seeds):  # the nearest design has more states
            seeds = [self._seed(reductions, states)]
        return [self._optimum(seed, room) for seed in seeds if seed]

    def _seed(self, starts: list[Reductions], room: int) -> Trial | None:
        """A stable loop with at most `room` free states."""
        trials = [trial for each in starts for trial in each.that_matter(self.few_states, room)]
        if best := order.best_stable(trials):
            return best
        trials.sort(key=lambda trial: -trial.grid.timebase.decay_rate(trial.poles))
        return next(filter(None, (stabilised(trial, self.budget) for trial in trials[:3])), None)

    def _optimum(self, seed: Trial, room: int) -> Trial:
        """With up to `room` free states. They are added for an order, a variance or a bound."""
        goal, has_order = self.starts.goal, self.order is not None
        room += 0 if has_order else self.spare
        if goal.cost != "variance":
            return self._grown(seed, room, only_for_bounds=not has_order)
        seed = self._grown(seed.with_goal(goal.lenient(_LENIENT)), room, only_for_bounds=False)
        return self._grown(seed.with_goal(goal), room, only_for_bounds=True)

    def _grown(self, trial: Trial, room: int, only_for_bounds: bool) -> Trial:
        """Optimise, and add states while they help."""
        trial = descend(trial, self.tolerance, self.budget)
        while (free := trial.structure.free_order) < room and (
            trial.misses_bounds or not only_for_bounds
        ):
            extended = order.extended(trial, min(2, room - free) if free else 1)
            larger = descend(extended, self.tolerance, self.budget)
            if larger.merit > trial.merit - self.tolerance:
                break
            trial = larger
        return trial


def _affordable_states(trial: Trial) -> int:
    """The most free states with which a design without a specification is optimised."""
    structure, modes = trial.structure, len(trial.loop.problem.mode_exponents)
    rows, columns = np.subtract(structure.theta.shape, structure.free_order)
    states = np.arange(structure.free_order + 1)
    most = _MOST_PARAMETERS * np.clip(modes / 25, 1, 5)
    return int(np.sum((rows + states) * (columns + states) <= most)) - 1


def _keeping_its_decay(trial: Trial) -> Trial:
    """LQG mirrors slow poles about `decay_rate`. Piled up on it, they would ring for longer."""
    if not (bound := trial.goal.decay_rate):
        return trial
    rate = np.clip(trial.grid.timebase.decay_rate(trial.poles), bound.value, 2 * bound.value)
    kept = replace(bound, value=rate, slack=bound.slack * rate / bound.value)
    return trial.with_goal(replace(trial.goal, decay_rate=kept))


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
