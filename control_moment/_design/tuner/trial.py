"""A compensator judged against a goal: its cost, the bounds that it misses, and its merit."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._loops.grid import Grid
from ..._loops.loop_on_grid import LoopOnGrid
from ..._loops.scaling import rough_scaling
from . import criteria
from .criteria import Cost, Peak, Requirement
from .derivatives import Derivatives
from .goal import Bound, Goal
from .structure import Structure

# The gentlest loop would let the generator's modes creep, so its error counts this much too.
_ERROR_SHARE = 0.25
# The least variance is often reached only by an infinite gain, or with a pole on the stability
# boundary. So the effort and the response to loads count a little, and so do the generator's
# errors. Each costs a few times its share of the RMS.
_SLIGHT_SHARE, _MODES_SHARE = 1e-3, 6e-3
# The plant's own units are good enough to start from; the first scaling is within 30 of them.
_FARTHEST_SCALING = np.log(30)
_TRANSIENT_ACCURACY, _NEAR = 0.008, 0.05


class Trial:
    """`scaling` is the logarithm of the diagonal scaling under which `S` and `T` are judged."""

    def __init__(
        self, structure: Structure, loop: LoopOnGrid, goal: Goal, scaling: Array | None = None
    ) -> None:
        self.structure, self.loop, self.goal, self.grid = structure, loop, goal, loop.grid
        self.derivatives = Derivatives(structure, loop)
        if scaling is None:
            both = np.concatenate([loop.functions.S, loop.functions.T])
            scaling = rough_scaling(both, _FARTHEST_SCALING)
        self.scaling = scaling

    @classmethod
    def of(
        cls, structure: Structure, grid: Grid, goal: Goal, scaling: Array | None = None
    ) -> "Trial":
        return cls(structure, LoopOnGrid.of(structure.system, grid), goal, scaling)

    def with_structure(self, structure: Structure) -> "Trial":
        return Trial.of(structure, self.grid, self.goal, self.scaling)

    def with_goal(self, goal: Goal) -> "Trial":
        return Trial(self.structure, self.loop, goal, self.scaling)

    def with_loop(self, loop: LoopOnGrid) -> "Trial":
        """The same trial, from the same loop on another grid."""
        return self if loop is self.loop else Trial(self.structure, loop, self.goal, self.scaling)

    @property
    def is_stable(self) -> bool:
        return self.loop.closure.is_stable

    @property
    def poles(self) -> Array:
        return self.loop.closure.poles

    @cached_property
    def peaks(self) -> list[tuple[Peak, Bound]]:
        """`S`, `T`, the bounded form of ``K S``, and `T` at high frequencies."""
        derivatives, goal = self.derivatives, self.goal
        S, T = criteria.sensitivity_peaks(derivatives, self.scaling)
        found = [(S, goal.sensitivity), (T, goal.complementary)]
        if goal.noise_gain:
            found.append((criteria.noise_gain(derivatives), goal.noise_gain))
        if goal.noise_level:
            found.append((criteria.noise_level(derivatives, goal.roll_off), goal.noise_level))
        if goal.final_complementary:
            final = criteria.final_complementary(derivatives, self.scaling, goal.final_from)
            found.append((final, goal.final_complementary))
        return found

    @cached_property
    def peak_requirements(self) -> list[Requirement]:
        return [peak.within(bound, is_scaled=i < 2) for i, (peak, bound) in enumerate(self.peaks)]

    @cached_property
    def requirements(self) -> list[Requirement]:
        goal = self.goal
        others = (
            (criteria.settling, goal.settling_time),
            (criteria.loop_gain, goal.loop_gain),
            (criteria.decay, goal.decay_rate),
        )
        found = [requirement(self.derivatives, bound) for requirement, bound in others if bound]
        if goal.control_rms:
            most = np.array(goal.most_control_rms)
            found.append(criteria.control_rms(self.derivatives, goal.control_rms, most))
        if goal.at_band_edges:
            found.append(criteria.at_band_edges(self.derivatives, self.scaling, goal.at_band_edges))
        return self.peak_requirements + found

    @cached_property
    def cost(self) -> Cost:
        derivatives, goal = self.derivatives, self.goal
        if goal.cost is None:
            return Cost(0.0, lambda: np.zeros(self.structure.theta.shape))
        if goal.cost == "variance":
            cost = criteria.output_rms(derivatives)
            for extreme in (criteria.control_effort, criteria.load_response):
                cost = cost.plus(_SLIGHT_SHARE, extreme(derivatives))
            if not goal.signal_weights.size:
                return cost
            return cost.plus(
                _MODES_SHARE, criteria.absolute_error(derivatives, goal.signal_weights)
            )
        error = criteria.absolute_error(derivatives, goal.signal_weights)
        if goal.cost == "rejection":
            return error
        # A disturbance is measured to cut the error, and not to let the feedback go slack.
        share = 1.0 if self.grid.setting.scales.is_measured_disturbance.any() else _ERROR_SHARE
        return criteria.control_effort(derivatives).plus(share, error)

    @cached_property
    def cost_gradient(self) -> Array:
        return self.cost.gradient()

    @cached_property
    def merit(self) -> float:
        """The cost plus the penalty for every bound that is missed. Less is better."""
        return self.cost.value + penalty(self.requirements)

    @property
    def misses_bounds(self) -> bool:
        """Whether it misses a bound that the user asked for."""
        return not all(each.is_kept for each in self.requirements if each.bound.is_asked)

    @property
    def is_near_bounds(self) -> bool:
        """Whether the user asked for bounds, and it misses none by more than a few per cent."""
        excess = [each.excess for each in self.requirements if each.bound.is_asked]
        return bool(excess) and max(excess) < _NEAR

    @property
    def keeps_margins(self) -> bool:
        """Whether every peak is within its bound, be that the user's or the default."""
        return all(each.is_kept for each in self.peak_requirements)

    @cached_property
    def adjustable(self) -> Array:
        return self.structure.adjustable(self.goal.feedthrough)

    def moved(self, step: Array) -> "Trial":
        """After a step in the adjustable entries of Θ, and then in `scaling`."""
        theta, count = self.structure.theta.copy(), len(step) - len(self.scaling)
        theta[self.adjustable] += step[:count]
        structure = replace(self.structure, theta=theta)
        return Trial.of(structure, self.grid, self.goal, self.scaling + step[count:])

    def resolved(
        self, accuracy: float, poles: Array | None = None, *, transients: bool = True
    ) -> "Trial":
        """On a grid that gives the peaks to `accuracy`, and the transients too.

        If the poles that matter are passed, the loop's are not computed.
        """
        own = self.structure.system.poles if poles is None else np.zeros(0)
        latest = self.with_loop(
            self.loop.including_poles(self.poles if poles is None else poles, own)
        )

        def is_coarse(loop: LoopOnGrid) -> Array:
            nonlocal latest  # which keeps what was computed for the last grid
            latest = latest.with_loop(loop)
            return latest._is_coarse(accuracy, transients and self.goal.cost is not None)

        loop = latest.loop.resolved(is_coarse, accuracy)
        return latest.with_loop(loop)

    def _is_coarse(self, accuracy: float, transients: bool) -> Array:
        loop, goal = self.loop, self.goal
        marks = [
            loop.hides_peak(peak.response, peak.gains[:, 0], bound.value, accuracy)
            for peak, bound in self.peaks
        ]
        if goal.loop_gain:
            marks.append(loop.hides_dip(self.grid.needs_high_gain, accuracy))
        if transients and goal.cost == "variance":
            outputs, controls = np.hsplit(loop.densities, [len(loop.problem.regulated)])
            marks += [loop.hides_variance(outputs.sum(axis=1), accuracy), loop.hides_ripple()]
            if goal.control_rms:  # a bound needs more digits than a cost
                marks.append(loop.hides_variance(controls, accuracy / 15))
        if transients and goal.signal_weights.size:
            counts = goal.signal_weights.sum(axis=1) > 0
            counts[: loop.problem.generator.nstates] |= bool(goal.settling_time)
            marks.append(loop.hides_transient(loop.transforms[:, :, counts], _TRANSIENT_ACCURACY))
        return np.asarray(np.any(marks, axis=0))


def penalty(requirements: list[Requirement]) -> float:
    """The weighted sum of the logarithms of the factors by which bounds are missed."""
    return sum(each.bound.weight * each.excess for each in requirements)
