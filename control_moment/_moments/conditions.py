"""The conditions under which a problem has a solution, each with its cause and remedy.

They are those of Theorems 1 and 4: the plant is stabilisable and detectable, and the target is a
steady state that the controls can produce from what the measurements show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._core.arrays import Array
from .._core.errors import (
    MomentError,
    NotAssignableError,
    NotStabilizableError,
    SharedSpectrumError,
    list_names,
    name_modes,
)
from .._core.size_limits import DENSE_DESIGN_STATES
from .._linalg.controllability import fixed_slow_modes, slow_modes
from .problem import Problem
from .reachable_on_mode import ReachableOnMode

STABILIZABLE = "(A, B) is stabilisable"
DETECTABLE = "(C, A) is detectable"
IN_RANGE = "the controls can produce the target"
SEEN = "the target changes only what the measurements see"


@dataclass(frozen=True)
class Condition:
    """One requirement. `holds` is None if it was not tested, and `reason` says why not."""

    name: str
    holds: bool | None
    reason: str = ""
    modes: tuple[complex, ...] = ()
    error: type[MomentError] = field(default=NotAssignableError, repr=False)


def check_conditions(problem: Problem) -> list[Condition]:
    """Every condition, those of stability first."""
    return _stability_conditions(problem) + target_conditions(problem)


def target_conditions(problem: Problem) -> list[Condition]:
    """The conditions on the steady state: the controls can produce it, from what is measured."""
    try:
        shortfall = problem.reachable.shortfall(problem.M_des, problem.tolerance)
    except SharedSpectrumError as error:
        if not problem.dense_model:
            raise
        name = "the loop can have a moment"
        untested = [Condition(name, None, "there is no moment") for name in (IN_RANGE, SEEN)]
        return [Condition(name, False, str(error), error.modes, type(error)), *untested]
    conditions = [
        range_condition(problem, shortfall.out_of_range),
        _seen(problem, shortfall.unseen),
    ]
    return [*conditions, _robustness(problem)] if problem.robust else conditions


def require(conditions: Sequence[Condition]) -> None:
    """Raise the error of the first condition that fails, with the reasons of all of its kind."""
    if failed := [condition for condition in conditions if condition.holds is False]:
        alike = [condition for condition in failed if condition.error is failed[0].error]
        modes = dict.fromkeys(mode for condition in alike for mode in condition.modes)
        raise failed[0].error("\nAlso, ".join(condition.reason for condition in alike), modes=modes)


def range_condition(problem: Problem, parts: Sequence[ReachableOnMode]) -> Condition:
    if not parts:
        return Condition(IN_RANGE, True)
    reason = (
        f"the target cannot be reached: {_blockage(problem, parts)}. Aim for the closest target "
        "that can be, which closest_moment gives, or change the inputs or the regulated outputs."
    )
    return Condition(IN_RANGE, False, reason, _eigenvalues(parts))


def _stability_conditions(problem: Problem) -> list[Condition]:
    model = problem.dense_model
    if not model or model.order > DENSE_DESIGN_STATES:
        reason = "taken for granted without a dense model"
        return [Condition(name, None, reason) for name in (STABILIZABLE, DETECTABLE)]
    plant = model.control_part(problem.measured)
    fixed = fixed_slow_modes(plant, model.poles, model.timebase, problem.decay_rate)
    return fixed_mode_conditions(problem, plant.A, *fixed)


def fixed_mode_conditions(
    problem: Problem, A: Array, uncontrollable: Array, unobservable: Array
) -> list[Condition]:
    """Stabilisability and detectability, given the slow poles of `A` that feedback cannot move."""
    return [
        _fixed_modes(problem, A, uncontrollable, STABILIZABLE),
        _fixed_modes(problem, A, unobservable, DETECTABLE),
    ]


def _fixed_modes(problem: Problem, A: Array, modes: Array, name: str) -> Condition:
    timebase = problem.model.timebase
    if not modes.size:
        return Condition(name, True)
    if (unstable := modes[slow_modes(A, modes, timebase)]).size:
        modes = unstable
        consequence = "and is not stable, so no loop is stable. Remove it from the model"
    else:
        consequence = (
            f"and limits the rate, so decay_rate={problem.decay_rate:g} is out of reach. Ask for "
            f"less than {timebase.decay_rate(modes):.6g}"
        )
    verb, remedy, outputs = (
        ("controlled", "an input that drives", None)
        if name == STABILIZABLE
        else ("observed", "a sensor that shows", problem.measured)
    )
    reason = (
        f"the plant's mode at {name_modes(modes)} cannot be {verb} {consequence}, or add "
        f"{remedy} it. A repeated mode needs one for each of its copies."
    )
    distinct = list(dict.fromkeys(modes))[:3]  # each takes a decomposition
    states_of = problem.model.states_of_fixed_pole
    if states := [each for mode in distinct for each in states_of(mode, outputs)]:
        reason += f" The states that carry it, the most involved first: {list_names(states)}."
    return Condition(name, False, reason, tuple(map(complex, modes)), NotStabilizableError)


def _seen(problem: Problem, parts: Sequence[ReachableOnMode]) -> Condition:
    if not parts:
        return Condition(SEEN, True)
    reason = (
        f"a signal of the generator's mode at {name_modes(_eigenvalues(parts))} never shows in "
        "the measured outputs, so no feedback can answer it, yet the target asks for a change "
        "there. Measure that signal, or aim for the closest target that can be reached, which "
        "closest_moment gives."
    )
    if blocked := [part for part in parts if _has_zero(problem, part)]:
        reason += f" Besides, {_blockage(problem, blocked)}."
    return Condition(SEEN, False, reason, _eigenvalues(parts))


def _robustness(problem: Problem) -> Condition:
    name = "an internal model can hold the zero targets"
    pairs = zip(problem.reachable.parts, problem.internal_model_orders, strict=True)
    parts = [part for part, chain_length in pairs if chain_length]
    unmeasured = [index for index in problem.regulated if index not in problem.measured]
    if parts and unmeasured:
        labels = problem.model.signals.output_labels(unmeasured)
        reason = (
            f"robust=True needs the regulated outputs {labels} to be measured. Add them to "
            "measured_indices, or pass robust=False for a design that is exact for this plant only."
        )
        return Condition(name, False, reason, _eigenvalues(parts))
    if blocked := [part for part in parts if part.gain_rank < len(problem.regulated)]:
        reason = (
            f"robust=True cannot be had, because {_blockage(problem, blocked)}. With robust=False "
            "only the signals of this generator need to be met, on this plant."
        )
        return Condition(name, False, reason, _eigenvalues(blocked))
    return Condition(name, True)


def _has_zero(problem: Problem, part: ReachableOnMode) -> bool:
    usable = len(problem.model.signals.controls) - problem.model.unexplored(part.mode).shape[1]
    return part.gain_rank < min(usable, len(problem.regulated))


def _blockage(problem: Problem, parts: Sequence[ReachableOnMode]) -> str:
    """Why the controls cannot steer every regulated output on these modes."""
    model = problem.model
    m, p = len(model.signals.controls), len(problem.regulated)
    where, causes = name_modes(_eigenvalues(parts)), []
    if m < p:
        causes.append(
            f"there are too few inputs, {m} for {p} regulated outputs, to steer each output on "
            f"its own at the mode {where}"
        )
    elif any(m - model.unexplored(part.mode).shape[1] < p for part in parts):
        causes.append(f"the experiments explore too few directions of the inputs at {where}")
    if zeros := [part for part in parts if _has_zero(problem, part)]:
        labels = model.signals.output_labels(problem.regulated)
        causes.append(
            f"the plant has a transmission zero at {name_modes(_eigenvalues(zeros))} on the "
            f"regulated outputs {labels}, which blocks the controls there"
        )
    return ", and ".join(causes) or f"the controls are blocked at the mode {where}"


def _eigenvalues(parts: Sequence[ReachableOnMode]) -> tuple[complex, ...]:
    return tuple(complex(part.mode.eigenvalue) for part in parts)
