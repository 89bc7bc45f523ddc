"""From a nonlinear problem to a checked design.

The steady state is solved for once. A design for the linearisation then supplies the blocks of the
canonical form, and the true loop is checked. If it is not stable along the motion, or does not get
there from rest, other speeds are tried.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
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

# The loops to try in turn: a multiple of the default bandwidth, and a least decay rate for every
# pole, as a share of the slowest tone or the crossover. A pole that the linearisation leaves slow
# is the one that the nonlinearity pushes over.
_ATTEMPTS = ((1, 0), (2, 0.35), (0.5, 0.15), (2, 0), (4, 0.5), (4, 0), (0.25, 0))
# A loop is sluggish if it keeps less than the first share of its linear decay rate along the
# motion, or if its harmonics take more than the second multiple of 1/crossover to settle.
_LEAST_RATE_KEPT, _LONGEST_TAIL = 0.3, 150.0
# Options that set the loop's speed, so that no other is tried, and those that only bound it.
_SPEED_OPTIONS = (
    "settling_time",
    "crossover",
    "max_noise_gain",
    *dict.fromkeys(option for method in METHODS for option in method.options),
)
_BOUNDS = "max_sensitivity", "order"
# The loop may amplify the error of the steady state, so that is fitted this much better.
_SPARE = 10.0
# Internal models find the steady controls themselves. A rough plan of one motion starts the check.
_ROUGH = 1e-2
# Of adding the harmonics that are left in the error, and designing again.
_MOST_ROUNDS = 6


class _UnstableMotion(MomentError):
    """The loop is not stable along its motion. Another design for the linearisation may be."""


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
    search = _Search(plant, linear_plant, problem, others, options, tracking, plan, target)
    try:
        with problem.threads():
            best = search.best()
    except _UnstableMotion as unstable:
        raise NotStabilizableError(f"{unstable} {search.remedy()}") from None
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
    def is_sluggish(self) -> bool:
        """Whether the nonlinearity, or the slow tail of a harmonic, holds the loop back."""
        linear, rate = self.linear, self.motion.stability.decay_rate
        tail = self.margins.crossover * (linear.settling_time or 0) if self.harmonics else 0
        return tail > _LONGEST_TAIL or rate < _LEAST_RATE_KEPT * (linear.decay_rate or 0)

    @property
    def is_reached(self) -> bool:
        """False if the simulation from rest ran away, or settled on another motion."""
        return self.motion.from_rest[0] is not False

    @property
    def rank(self) -> tuple[bool, float]:
        """Less is better. The bounds come first; then a peak 8 % lower is worth half the speed."""
        peak = max(self.margins.sensitivity, self.margins.complementary_sensitivity, 1.8)
        return bool(self.missed), 8 * np.log(peak) - np.log(self.motion.stability.decay_rate)

    @property
    def margins(self) -> Margins:
        return cast(Margins, self.linear.margins)


@dataclass
class _Search:
    """Designs for the linearisation at several speeds, each checked on the nonlinear plant."""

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
        """The first loop that is reached from rest and is not sluggish.

        Failing that, it is the best-ranked one that is reached from rest, or else the best-ranked.
        Raises `_UnstableMotion` if none is stable along its motion.
        """
        stable: list[_Candidate] = []
        unstable: list[_UnstableMotion] = []
        for attempt in _ATTEMPTS[:1] if self._given(_SPEED_OPTIONS) else _ATTEMPTS:
            (haste, share), is_first = attempt, attempt == _ATTEMPTS[0]
            rate = max(self.problem.decay_rate, share and share * self._frequency)
            try:
                found = self._candidate(replace(self.problem, haste=haste, decay_rate=rate))
            except _UnstableMotion as error:
                unstable.append(error)
                continue
            except MomentError:
                if is_first:
                    raise
                continue  # the user did not ask for this speed, so its refusal is not theirs
            if found.missed and rate > self.problem.decay_rate:
                continue  # nor may a decay rate that they did not ask for cost one of their bounds
            if (is_first or not found.missed) and not found.is_sluggish and found.is_reached:
                return found
            stable.append(found)
        if not stable:
            raise unstable[0]
        stable.sort(key=lambda each: each.rank)
        return next((each for each in stable if each.is_reached), stable[0])

    def remedy(self) -> str:
        """What to change when no loop is stable along its motion.

        That can call for a faster loop or a slower one, so the search is run without the options
        that held it, to see which.
        """
        for names in dict.fromkeys(map(self._given, [_SPEED_OPTIONS, _SPEED_OPTIONS + _BOUNDS])):
            if not names:
                continue
            options = cast(DesignOptions, self.options | dict.fromkeys(names))
            with suppress(MomentError):  # then leaving these out is no remedy
                if not (found := replace(self, options=options).best()).missed:
                    return (
                        f"Leave out {' and '.join(names)}: the loop is then stable along its "
                        f"motion, with a crossover of {found.margins.crossover:.3g} rad/s. Or "
                        "lower the amplitudes."
                    )
        other = "" if self.problem.robust else " robust=True may also do."
        return f"Faster and slower loops were tried in vain. Lower the amplitudes.{other}"

    def _given(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if self.options.get(name) is not None)

    def _candidate(self, problem: Problem) -> _Candidate:
        """Design, and add internal models of harmonics until the error is within `rtol`."""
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
            raise _UnstableMotion(
                "the loop is stable for small signals, but not along its steady motion at this "
                f"amplitude: deviations grow at the rate {-rate:.3g}."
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
