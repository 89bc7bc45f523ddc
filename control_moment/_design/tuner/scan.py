"""The search within a method's family: the fastest member that keeps the margins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..._core.arrays import EPS, Array
from ..._core.errors import MomentError
from ..._linalg.scaling import singular_values
from ..compensator import Blocks
from ..generator_copies import InternalModel
from .family import Family, Start
from .goal import Goal
from .grid import Grid, Setting
from .loop import Loop
from .scales import MODES_IN_BAND, scales_at
from .structure import Structure
from .trial import Trial, penalty

# The first rate that is tried, as a share of the bandwidth, and the last as a share of that.
_FIRST_RATE = 0.9
_SLOWEST = 1e-13
# A sound member needs no optimising and overshoots less, which is worth half of the speed.
_UNSOUND = np.log(2)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Sample:
    """A member of the family. Its score is infinite if it does not stabilise every plant."""

    blocks: Blocks
    rate: float
    trial: Trial
    score: float
    poles: Array  # those that its grid resolves
    is_by_design: bool  # whether the method placed them

    @property
    def is_stable(self) -> bool:
        return self.score < np.inf

    @cached_property
    def resolved(self) -> Trial:
        """The trial on a grid that is fine enough for its transients too."""
        return self.trial.resolved(0.01, self.poles)


class Scan:
    """Scores members by the sum of their time constants, and by the bounds on their peaks."""

    def __init__(self, setting: Setting, goal: Goal, family: Family) -> None:
        self.setting, self.family, self.problem = setting, family, setting.problem
        self._goal, self._goal_is_set = goal, False
        self._internal = InternalModel.of(setting.problem)
        self.grid = Grid.coarse(setting)

    def first_rate(self, ratio: float = 1.0) -> float:
        """Modes that move by more than the distance between them only get in each other's way."""
        tones = self.problem.mode_exponents.imag
        gap = np.diff(np.union1d(tones, -tones)).min(initial=np.inf)
        rate = _FIRST_RATE * ratio * self.setting.scales.bandwidth
        if len(tones) > MODES_IN_BAND:  # seen from afar, their notches add up to one integrator
            rate /= len(tones)
        return min(rate, max(gap, self.problem.decay_rate))

    def best(self, ratio: float) -> Sample | None:
        """The best member at this multiple of the bandwidth, if any can be computed."""
        plant, scales, first = self.setting.plants[0], self.setting.scales, self.first_rate(ratio)
        if ratio != 1:
            scales = scales_at(self.problem, plant, ratio * scales.bandwidth)
        if not (member := _unless_singular(partial(self.family.members, plant, scales))):
            return None

        best, rate = None, first
        while rate > _SLOWEST * first:
            sample = _unless_singular(partial(self._sample, member, rate))
            if (
                best
                and best.is_stable
                and not (sample and sample.score < best.score - 0.05 * best.is_by_design)
            ):
                break
            best = sample or best
            # Where the poles follow the rate by design, a slower member can only be worse. And a
            # loop that is unstable all the same needs another bandwidth.
            if (
                best
                and best.is_by_design
                and (best.trial.is_sound if best.is_stable else rate < first / 100)
            ):
                break
            rate /= 2 if sample and sample.is_stable else 4
        if best and best.is_stable and not best.is_by_design:
            for exponent in (1, -1, 1 / 2, -1 / 2, 1 / 4, -1 / 4, 1 / 8, -1 / 8):
                sample = _unless_singular(partial(self._sample, member, 2**exponent * best.rate))
                best = sample if sample and sample.score < best.score else best
        return best

    def _sample(self, member: Callable[[float], Start], rate: float) -> Sample:
        start = member(rate)
        loop = Loop(Structure.of(start.blocks, self._internal), self.grid)
        trial, is_by_design = Trial(loop, self._goal_for(loop)), start.poles is not None
        if not (is_by_design and self.setting.has_only_its_model) and not loop.is_stable:
            return Sample(start.blocks, rate, trial, np.inf, loop.poles, is_by_design)
        poles = loop.poles if start.poles is None else start.poles
        trial = trial.resolved(0.01, poles, transients=False)
        rates = self.grid.timebase.decay_rates(poles) if poles.size else np.array([rate])
        score = np.log(np.sum(1 / rates.clip(EPS * rate))) + penalty(trial.peak_requirements)
        score += _UNSOUND * (is_by_design and not trial.is_sound)
        score += 1e-3 * np.log(trial.peaks[0][0].gains.max())  # decides among equally fast loops
        return Sample(
            start.blocks, rate, trial, score if np.isfinite(score) else np.inf, poles, is_by_design
        )

    def _goal_for(self, loop: Loop) -> Goal:
        """The steady state fixes ``K S`` on the generator's modes, so the goal must allow that."""
        if not self._goal_is_set:
            tones = self.problem.mode_exponents.imag
            on_modes = loop.functions.noise[np.abs(loop.grid.omega[:, None] - tones).argmin(axis=0)]
            self._goal = self._goal.allowing_noise(max(1.0, singular_values(on_modes).max()))
            self._goal_is_set = True
        return self._goal


def _unless_singular(compute: Callable[[], Result]) -> Result | None:
    """The result, or None if it is beyond double precision. A bad argument is still an error."""
    try:
        return compute()
    except (MomentError, np.linalg.LinAlgError) as error:
        if type(error) is MomentError:
            raise
        return None
