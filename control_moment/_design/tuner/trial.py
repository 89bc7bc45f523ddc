"""A loop judged against a goal, on a grid that is refined until it hides nothing."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._linalg.scaling import rough_scaling
from ..._loops.resolution import (
    at_once,
    beyond_ends,
    for_poles,
    hides_dip,
    hides_peak,
    hides_transient,
)
from ..._plants.frequency_grid import subdivide
from . import criteria
from .criteria import Cost, Peak, Requirement
from .goal import Bound, Goal
from .grid import Grid
from .loop import Loop
from .structure import Structure

# The gentlest loop would let the generator's modes creep, so its error counts this much too.
_ERROR_SHARE = 0.25
# The plant's own units are good enough to start from; the channels stay within 30 times them.
_FARTHEST_SCALING = np.log(30)
_TRANSIENT_ACCURACY = 0.008
# Besides those that resonances take. Only the endless ripple of a delay uses them all.
_MOST_FREQUENCIES, _PER_RESONANCE = 1200, 40


class Trial:
    """`scaling` is the logarithm of the diagonal scaling under which `S` and `T` are judged."""

    def __init__(self, loop: Loop, goal: Goal, scaling: Array | None = None) -> None:
        self.loop, self.goal, self.structure, self.grid = loop, goal, loop.structure, loop.grid
        if scaling is None:
            both = np.concatenate([loop.functions.S, loop.functions.T])
            scaling = rough_scaling(both, _FARTHEST_SCALING)
        self.scaling = scaling

    def with_structure(self, structure: Structure) -> "Trial":
        return Trial(Loop(structure, self.grid), self.goal, self.scaling)

    def with_goal(self, goal: Goal) -> "Trial":
        return Trial(self.loop, goal, self.scaling)

    def on(self, grid: Grid) -> "Trial":
        """The same trial on a grid that includes this one's."""
        return self if grid is self.grid else Trial(self.loop.on(grid), self.goal, self.scaling)

    @cached_property
    def peaks(self) -> list[tuple[Peak, Bound]]:
        """`S`, `T`, and then the bounded forms of ``K S``."""
        loop, goal = self.loop, self.goal
        S, T = criteria.sensitivity_peaks(loop, self.scaling)
        found = [(S, goal.sensitivity), (T, goal.complementary)]
        if goal.noise_gain:
            found.append(
                (criteria.noise_peak(loop, users_units=True, roll_off=np.inf), goal.noise_gain)
            )
        if goal.noise_level:
            peak = criteria.noise_peak(loop, users_units=False, roll_off=goal.roll_off)
            found.append((peak, goal.noise_level))
        return found

    @cached_property
    def peak_requirements(self) -> list[Requirement]:
        return [peak.within(bound, is_scaled=i < 2) for i, (peak, bound) in enumerate(self.peaks)]

    @cached_property
    def requirements(self) -> list[Requirement]:
        loop, goal, found = self.loop, self.goal, list(self.peak_requirements)
        if goal.settling_time:
            found.append(criteria.settling(loop, goal.settling_time))
        if goal.crossover:
            found.append(criteria.loop_gain(loop, goal.crossover))
        if goal.decay_rate:
            found.append(criteria.decay(loop, goal.decay_rate))
        return found

    @cached_property
    def cost(self) -> Cost:
        if self.goal.cost is None:
            return Cost(0.0, lambda: np.zeros(self.structure.theta.shape))
        error = criteria.absolute_error(self.loop)
        if self.goal.cost == "rejection":
            return error
        effort = criteria.control_effort(self.loop)
        # A meter is there to cut the error, and not to let the feedback go slack.
        share = 1.0 if self.grid.setting.scales.is_meter.any() else _ERROR_SHARE
        return Cost(
            effort.value + share * error.value,
            lambda: effort.gradient() + share * error.gradient(),
        )

    @cached_property
    def merit(self) -> float:
        """The cost plus the price of every bound that is missed. Less is better."""
        return self.cost.value + penalty(self.requirements)

    @property
    def shortfall(self) -> float:
        """The logarithm of the factor by which the worst of the user's bounds is missed."""
        misses = [r.excess - np.log(r.bound.slack) for r in self.requirements if r.bound.is_asked]
        return max([0.0, *misses])

    @property
    def is_sound(self) -> bool:
        """Whether every peak is within the slack of its bound."""
        return all(r.excess <= np.log(r.bound.slack) for r in self.peak_requirements)

    @cached_property
    def adjustable(self) -> Array:
        return self.structure.adjustable(self.goal.feedthrough)

    def moved(self, step: Array) -> "Trial":
        """After a step in the adjustable entries of Θ, and then in `scaling`."""
        theta, count = self.structure.theta.copy(), len(step) - len(self.scaling)
        theta[self.adjustable] += step[:count]
        loop = Loop(replace(self.structure, theta=theta), self.grid)
        return Trial(loop, self.goal, self.scaling + step[count:])

    def resolved(
        self, accuracy: float, poles: Array | None = None, *, transients: bool = True
    ) -> "Trial":
        """On a grid that gives the peaks to `accuracy`, and the transients too.

        If the poles that matter are passed, the loop's are not computed.
        """
        grid, setting = self.grid, self.grid.setting
        own = self.structure.system.poles if poles is None else np.zeros(0)
        poles = self.loop.poles if poles is None else poles
        trial = self.on(grid.including(for_poles(grid.omega, poles, own, grid.timebase)))
        most = _MOST_FREQUENCIES + _PER_RESONANCE * (
            len(setting.problem.mode_exponents) + setting.resonances.size
        )
        while (room := most - len(trial.grid.omega)) > 0:
            missing = trial._missing(accuracy, transients and self.goal.cost is not None)
            if (
                grid := trial.grid.including(missing[: min(room, at_once(trial.grid.omega))])
            ) is trial.grid:
                break
            trial = trial.on(grid)
        return trial

    def _missing(self, accuracy: float, transients: bool) -> Array:
        """The frequencies to add next, with the most needed first."""
        omega, loop = self.grid.omega, self.loop
        coarse = np.zeros(len(omega) - 2, bool)
        for peak, bound in self.peaks:
            for start in range(0, len(peak.gains), len(omega)):
                own = slice(start, start + len(omega))
                coarse |= hides_peak(
                    omega, peak.response[own], peak.gains[own, 0], bound.value, accuracy
                )
        if self.goal.crossover:
            channels = loop.functions.loops(loop.problem.measured, loop.problem.regulated)
            gains = np.split(loop.functions.loop_gains[:, channels], loop.count)
            for L, binds in zip(
                gains, np.split(self.grid.needs_high_gain, loop.count), strict=True
            ):
                coarse |= hides_dip(omega, L, accuracy) & binds[1:-1]
        if transients:
            counts = loop.setting.signal_weights.sum(axis=1) > 0
            counts[: loop.problem.generator.nstates] |= bool(self.goal.settling_time)
            for E in np.split(loop.transforms[:, :, counts], loop.setting.settling_plants):
                coarse |= hides_transient(omega, E, _TRANSIENT_ACCURACY)
        T = self.peaks[1][0].gains[:, 0].reshape(loop.count, -1).max(axis=0)
        ends = beyond_ends(omega, T, loop.setting.scales.bandwidth, 4 * accuracy)
        return np.append(ends, subdivide(omega, coarse))


def penalty(requirements: list[Requirement]) -> float:
    """The price of the bounds that are missed."""
    return sum(each.bound.price * each.excess for each in requirements)
