"""From a nonlinear problem to a checked design.

The steady state is solved for once. A design for the linearisation then supplies the blocks of the
canonical form, and the true loop is checked. If it is not stable along the motion, or does not get
there from rest, other speeds are tried.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._core.arrays import Array
from .._core.errors import AccuracyError, MomentError, NotAssignableError, NotStabilizableError
from .._core.size_limits import NONLINEAR_HARMONICS, require_within
from .._design.generator_copies import GeneratorCopy
from .._design.methods import METHODS
from .._design.options import DesignOptions
from .._design.result import MomentAssignment
from .._design.solve import nearest_design
from .._loops.margins import Margins
from .._loops.response import Tracking
from .._moments.conditions import check_conditions, require
from .._moments.problem import Problem
from .._plants.dense.model import DenseModel
from .._plants.model import Model
from .._plants.reading import PlantLike
from .closed_loop import NonlinearLoop
from .continuation import FEW_TERMS
from .control_law import NonlinearLaw
from .finite_differences import Batch
from .harmonics import needed_harmonics, used_harmonics, with_harmonics
from .loop_check import LoopCheck
from .plant import NonlinearPlant
from .region import region_of
from .result import NonlinearDesign
from .steady_state_equations import SteadyStateEquations
from .steady_state_map import SteadyStateMap
from .target_function import first_order_of, target_deviations

# The loops to try in turn: a multiple of the default bandwidth, and a rate for every pole as a
# share of the slowest tone or the crossover. A pole that the linearisation leaves slow is the one
# that the nonlinearity pushes over.
_ATTEMPTS = ((1, 0), (2, 0.35), (0.5, 0.15), (2, 0), (1, 0.35), (4, 0.5), (4, 0), (0.25, 0))
# A loop is slowed if it keeps less than this share of its linear decay rate. It has a tail if it
# settles in more than so many time constants of its crossover.
_SLOWED, _TAIL = 0.3, 150.0
# The loop may amplify the error of the steady state, so that is fitted this much better.
_SPARE = 10.0
# Internal models find the steady controls themselves. A rough plan of one motion starts the check.
_ROUGH = 1e-2
_MOST_ROUNDS = 6


class _UnstableMotion(MomentError):
    """Another design for the linearisation may mend this."""


def nonlinear_design(
    plant: NonlinearPlant,
    linear_plant: PlantLike,
    problem: Problem,
    others: Sequence[Model],
    options: DesignOptions,
    function: Callable[[Array], Any] | None,
    tracking: Tracking | None = None,
) -> tuple[NonlinearDesign, str]:
    """As `nearest_design`. `problem` is that of the linearisation, and `function` its target."""
    region, offset = region_of(problem.generator), plant.output_offset[problem.regulated]
    if function:
        problem = replace(problem, M_des=first_order_of(function, offset, region))
    target = (
        target_deviations(function, offset) if function else lambda states: states @ problem.M_des.T
    )
    model = cast(DenseModel, problem.model)
    if not (model.B[:, model.signals.controls].any() or model.D[:, model.signals.controls].any()):
        raise NotAssignableError(
            "small controls have no effect at operating_point, as in a dead zone or through u**3. "
            "Choose another operating point, or undo that nonlinearity in front of the plant."
        )
    require(check_conditions(problem))
    steady = problem.steady_state
    linear = np.vstack([problem.reachable.manifold(model, steady), steady.M_c, steady.M_y])
    equations = SteadyStateEquations(
        plant,
        model,
        problem.generator,
        list(range(len(steady.M_y))),
        problem.regulated,
        linear,
        target,
    )
    if all(problem.internal_model_orders) and not function:
        torus = replace(region, has_interior=False)
        plan = equations.solve(torus, problem.rtol, max(_ROUGH, problem.rtol), FEW_TERMS)
        plan = replace(plan, region=region)  # its target is zero all over that
    else:
        plan = equations.solve(region, problem.rtol / _SPARE, problem.rtol)
    best = _Designer(plant, linear_plant, problem, others, options, tracking, plan, target).best()
    _require_accurate(problem, error := max(best.motion.error, best.motion.simulated_error()))
    design = NonlinearDesign(best.linear, best.motion, plan, error, best.harmonics)
    if design.reached_from_rest is False and not best.missed:
        warnings.warn(
            "the steady motion is stable, but the loop does not reach it from rest. Bring the "
            f"signals up gradually, or try robust={not problem.robust}, or another speed.",
            stacklevel=4,
        )
    return design, best.missed


@dataclass(frozen=True)
class _Candidate:
    """A design whose true loop has the target, and is stable along its motion."""

    linear: MomentAssignment
    missed: str
    motion: LoopCheck
    harmonics: int

    @property
    def is_brisk(self) -> bool:
        """Whether neither the nonlinearity nor a slow tail holds the loop back."""
        linear, rate = self.linear, self.motion.stability.decay_rate
        has_tail = self.harmonics and self._margins.crossover * (linear.settling_time or 0) > _TAIL
        return not has_tail and rate >= _SLOWED * (linear.decay_rate or 0)

    @property
    def merit(self) -> float:
        """A peak 8 % lower is worth a loop half as fast. Less is better."""
        peak = max(self._margins.sensitivity, self._margins.complementary_sensitivity, 1.8)
        return 8 * np.log(peak) - np.log(self.motion.stability.decay_rate) + 1e3 * bool(self.missed)

    @property
    def _margins(self) -> Margins:
        return cast(Margins, self.linear.margins)


@dataclass
class _Designer:
    plant: NonlinearPlant
    linear_plant: PlantLike
    problem: Problem
    others: Sequence[Model]
    options: DesignOptions
    tracking: Tracking | None
    plan: SteadyStateMap
    target: Batch

    def __post_init__(self) -> None:
        self._harmonics, self._frequency = np.zeros(0), self.plan.region.omega.min(initial=np.inf)
        self._is_pruned = False

    def best(self) -> _Candidate:
        """The first that is brisk and reached from rest; else the best reached; else the first."""
        speeds = "settling_time", "crossover", "max_noise_gain"
        fixing = [*speeds, *(option for method in METHODS for option in method.options)]
        is_free = all(self.options.get(option) is None for option in fixing)
        stable: list[_Candidate] = []
        failures: list[MomentError] = []
        for haste, share in _ATTEMPTS if is_free else _ATTEMPTS[:1]:
            decay_rate = max(self.problem.decay_rate, share and share * self._frequency)
            try:
                stable.append(
                    self._candidate(replace(self.problem, haste=haste, decay_rate=decay_rate))
                )
            except MomentError as error:
                if not (stable or failures or isinstance(error, _UnstableMotion)):
                    raise
                failures.append(error)
                continue
            if stable[-1].is_brisk and stable[-1].motion.from_rest[0] is not False:
                return stable[-1]
        if not stable:
            raise NotStabilizableError(str(failures[0]))
        ranked = sorted(stable, key=lambda each: each.merit)
        return next((each for each in ranked if each.motion.from_rest[0] is not False), stable[0])

    def _candidate(self, problem: Problem) -> _Candidate:
        for _ in range(_MOST_ROUNDS):
            count = len(self._harmonics)
            wider, others, tracking = with_harmonics(
                problem, self.others, self.tracking, self._harmonics
            )
            linear, missed = nearest_design(
                self.linear_plant, wider, others, self.options, tracking
            )
            motion = LoopCheck(
                linear._checked, self._loop(linear), problem.generator, self.plan, self.target
            )
            if not any(problem.internal_model_orders):
                break
            if motion.error <= problem.rtol / 2:
                used = used_harmonics(motion.spectrum, self._harmonics, problem)
                if self._is_pruned or len(used) == count:
                    break
                self._harmonics, self._is_pruned = used, True
                continue
            if not (new := needed_harmonics(motion.spectrum, wider)).size:
                break
            require_within(
                count + len(new),
                NONLINEAR_HARMONICS,
                f"the number of harmonics that robust=True needs for rtol={problem.rtol:g}",
                "Raise rtol, lower the amplitudes, or pass robust=False.",
            )
            self._harmonics = np.append(self._harmonics, new)
        _require_accurate(problem, motion.error)
        self._frequency = min(
            self._frequency, cast(Margins, linear.margins).crossover or linear.decay_rate or 0
        )
        if (rate := motion.stability.decay_rate) <= 0:
            other = "" if problem.robust else " robust=True may also do."
            raise _UnstableMotion(
                "the loop is stable for small signals, but not along its steady motion at this "
                f"amplitude: deviations grow at the rate {-rate:.3g}. Ask for another crossover, "
                f"usually a higher one, or for a decay_rate, or lower the amplitudes.{other}"
            )
        return _Candidate(linear, missed, motion, count)

    def _loop(self, linear: MomentAssignment) -> NonlinearLoop:
        plant, problem, K = self.plant, linear._problem, linear._checked.loop.compensator
        n, m, measured = len(plant.state), len(K.D), problem.measured
        copy = GeneratorCopy(problem)
        steady = self.plan.rows([*range(n, n + m), *(n + m + i for i in measured)])
        lift = (copy.lift @ copy.from_published)[: self.problem.generator.nstates]
        law = NonlinearLaw(K, steady, lift, np.eye(len(measured)), plant.output_offset[measured])
        D = problem.model.feedthrough[:, problem.model.signals.controls]
        from_outputs = np.eye(len(D))[measured]
        return NonlinearLoop(
            plant,
            law,
            problem.regulated,
            law.input_offset,
            from_outputs,
            np.zeros((len(measured), len(plant.disturbance_offset))),
            (K.D @ from_outputs, D) if K.D.any() else None,
        )


def _require_accurate(problem: Problem, error: float) -> None:
    if error <= problem.rtol:
        return
    cause = "The plant may not be smooth along the motion. Raise rtol if that is good enough."
    if any(part.unseen.size for part in problem.reachable.parts) and not problem.robust:
        cause = (
            "The measurements cannot tell some signals apart, as a reference and a load of one "
            "frequency, and a nonlinear plant needs different controls for them. Measure one of "
            "them, or pass robust=True."
        )
    elif problem.robust and not problem.is_all_robust:
        cause = "The nonlinearity mixes robust modes into the others. Pass robust=False."
    raise AccuracyError(
        f"the true loop has a steady error of {error:.2g}, above rtol={problem.rtol:g}. {cause}"
    )
