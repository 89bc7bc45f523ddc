"""The loops that the tuner starts from: one member of the method's family for each bandwidth.

At one bandwidth, the members differ in the rate at which the generator's modes decay. The rate is
halved until the loop keeps its margins, or until it gets no better.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..._core.arrays import EPS
from ..._core.errors import MomentError
from ..._linalg.frequency import Realization
from ..._linalg.low_rank_change import sharing_work
from ..._loops.grid import Grid
from ..._loops.loop_on_grid import LoopOnGrid
from ..._loops.scales import scales_at
from ..generator_copies import InternalModel
from .bandwidth import MODES_IN_BAND
from .candidate import Candidate
from .family import Family, Member, Tuned
from .goal import Goal
from .structure import Structure
from .trial import Trial, penalty

# Multiples of the chosen bandwidth, in the order in which they are tried.
_BANDWIDTHS = (1.0, 0.3, 3.0, 0.1, 0.03, 1e-3)
# The first rate that is tried, as a share of the bandwidth, and the last as a share of that.
_FIRST_RATE, _LAST_RATE = 0.9, 1e-13
# A start is too slow if its rate is below this share of the first.
_SLOW = 1 / 10
# A member within the margins needs no optimising and overshoots less. That is worth half the speed.
_BEYOND_MARGINS = np.log(2)
# Each halving of the rate gains less than the one before, and all the rest so many times as much.
_GAINS_TO_COME = 4.0

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Tried:
    """A member, and the logarithm of the sum of its time constants plus the penalty on its peaks.

    That `slowness` stands in for the merit, which would take a finer grid at every rate.
    """

    candidate: Candidate
    rate: float
    slowness: float

    @property
    def is_placed(self) -> bool:
        """Whether the method placed the poles, so that they follow the rate."""
        return self.candidate.placed_poles is not None


class Starts:
    """Iterating computes the starts, one bandwidth after another. Some may be unstable."""

    def __init__(self, family: Family, grid: Grid, goal: Goal) -> None:
        self.family, self.grid, self.goal, self.setting = family, grid, goal, grid.setting
        self.internal = InternalModel.of(grid.setting.problem)

    def __iter__(self) -> Iterator[Candidate]:
        problem, plant, own = self.setting.problem, self.setting.plants[0], self.setting.scales
        to_beat = np.inf
        for multiple in _BANDWIDTHS if self.family.has_bandwidth else _BANDWIDTHS[:1]:
            bandwidth = multiple * own.bandwidth
            if multiple > 1 and bandwidth >= self.grid.timebase.nyquist / 2:
                continue
            scales = own if multiple == 1 else scales_at(problem, plant, bandwidth)
            members = unless_singular(partial(self.family.members, plant, scales))
            if members and (best := self._best_rate(members, self.first_rate(bandwidth), to_beat)):
                to_beat = min(to_beat, best.slowness)
                yield best.candidate

    def is_good(self, start: Candidate) -> bool:
        """Whether it is stable, within the margins, and not far slower than the bandwidth."""
        slow = _SLOW * self.first_rate(self.setting.scales.bandwidth)
        is_fast = bool(start.as_built and (start.as_built.rate or 0) >= slow)
        return start.is_stable and is_fast and start.trial.keeps_margins

    def first_rate(self, bandwidth: float) -> float:
        """Modes that move by more than the distance between them only get in each other's way."""
        problem = self.setting.problem
        tones = problem.mode_exponents.imag
        gap = np.diff(np.union1d(tones, -tones)).min(initial=np.inf)
        # Seen from afar, the notches of many harmonics add up to one integrator.
        rate = _FIRST_RATE * bandwidth / (len(tones) if len(tones) > MODES_IN_BAND else 1)
        return min(rate, max(gap, problem.decay_rate))

    def _best_rate(
        self, members: Callable[[float], Member], first: float, to_beat: float
    ) -> _Tried | None:
        """The least slow member, unless it is plain that none comes near the slowness `to_beat`."""

        known: list[Realization] = []  # the first member, from which the rest differ by a low rank

        def judged(rate: float) -> _Tried:
            structure = Structure.of((member := members(rate)).blocks, self.internal)
            K = sharing_work(structure.system, known[0]) if known else structure.system
            known.append(K)
            trial = Trial(structure, LoopOnGrid.of(K, self.grid), self.goal)
            return self._tried(trial, member, rate)

        def attempt(rate: float) -> _Tried | None:
            return unless_singular(partial(judged, rate))

        best, rate = None, first
        while rate > _LAST_RATE * first:
            tried = attempt(rate)
            is_better = tried and best and tried.slowness < best.slowness - 0.05 * best.is_placed
            if best and best.candidate.is_stable and not is_better:
                break
            if tried and best and is_better:
                hope = tried.slowness - _GAINS_TO_COME * (best.slowness - tried.slowness)
                if hope > to_beat + _BEYOND_MARGINS:
                    return tried
            best = tried or best
            # Where the poles follow the rate, a slower member than one within the margins can only
            # be worse. And a loop that stays unstable needs another bandwidth.
            if best and best.is_placed:
                start = best.candidate
                if start.trial.keeps_margins if start.is_stable else rate < first / 100:
                    break
            rate /= 2 if tried and tried.candidate.is_stable else 4
        # Where they do not, the optimum is sharp: it is where two poles meet.
        if best and best.candidate.is_stable and not best.is_placed:
            for exponent in (1, -1, 1 / 2, -1 / 2, 1 / 4, -1 / 4, 1 / 8, -1 / 8):
                tried = attempt(2**exponent * best.rate)
                best = tried if tried and tried.slowness < best.slowness else best
        return best

    def _tried(self, trial: Trial, member: Member, rate: float) -> _Tried:
        plants, placed, slowness = self.setting.plants, member.placed_poles, np.inf
        is_stable_by_design = placed is not None and len(plants) == 1 and plants[0].is_rational
        if is_stable_by_design or trial.is_stable:
            poles = trial.poles if placed is None else placed
            trial = trial.resolved(0.01, poles, transients=False)
            rates = self.grid.timebase.decay_rates(poles) if poles.size else np.array([rate])
            slowness = np.log(np.sum(1 / rates.clip(EPS * rate))) + penalty(trial.peak_requirements)
            slowness += _BEYOND_MARGINS * (placed is not None and not trial.keeps_margins)
            slowness += 1e-3 * np.log(trial.peaks[0][0].gains.max())  # decides among equals
        is_stable = bool(np.isfinite(slowness))
        candidate = Candidate(trial, is_stable, Tuned(member.blocks, rate), placed)
        return _Tried(candidate, rate, slowness if is_stable else np.inf)


def unless_singular(compute: Callable[[], Result]) -> Result | None:
    """The result, or None if it is beyond double precision. A bad argument is still an error."""
    try:
        return compute()
    except (MomentError, np.linalg.LinAlgError) as error:
        if type(error) is MomentError:
            raise
        return None
