"""From a problem to a checked design: a method proposes, the tuner improves, the check decides."""

import math
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._core.errors import AccuracyError, MomentError, NotStabilizableError, SpecificationError
from .._loops.check import Checked
from .._loops.plants import DesignPlant, design_plants
from .._loops.response import Tracking
from .._loops.scales import scales_at
from .._loops.specification import Miss, Specification
from .._moments.problem import Problem
from .._plants.closed_loop import BENIGN_ERROR, SlowLoop, UnstableLoop
from .._plants.frequency_model import FrequencyModel
from .._plants.model import Model
from .._plants.reading import PlantLike
from .compensator import Blocks, Compensator
from .generator_copies import GeneratorCopy
from .methods import LOW_GAIN, choose_methods
from .methods.method import TOO_SENSITIVE, Method, Proposal
from .options import DesignOptions
from .random_problem import require_complete, require_held_back, require_optimum
from .result import MomentAssignment
from .tuner.family import Family, Tuned
from .tuner.search import tune

# A design with less than this to spare is kept only if no other candidate does better, because
# the user's own computation of the moment will round differently.
_SPARE = 100.0
# The tuner offers its best first, so more candidates than this rarely mend a missed bound.
_MOST_MISSES = 4
# A good loop settles within about eight time constants of its crossover, and not this many.
_LINGERING = 12.0
_SOLVABLE = "the problem has a solution, but double precision did not deliver it"


class Outcome(NamedTuple):
    tuned: Tuned
    checked: Checked
    misses: dict[str, Miss]

    @property
    def distance(self) -> float:
        """From the specification; 1 if that is met."""
        return math.prod(miss.factor for miss in self.misses.values())


class _ModelGrew(Exception):
    """A model lacked poles of its plant, so the candidates are out of date."""


def nearest_design(
    plant: PlantLike,
    problem: Problem,
    other_plants: Sequence[Model],
    options: DesignOptions,
    tracking: Tracking | None = None,
) -> tuple[MomentAssignment, str]:
    """A stable design with the moment, and what it misses of the specification, if anything."""
    specification = Specification.read(options)
    require_complete(problem, specification)
    with problem.threads():
        method, (tuned, checked, misses) = _nearest(problem, other_plants, specification, options)
        if not (misses or method is LOW_GAIN or _fixing(method, options)):
            require_held_back(checked, specification)
        explanation = specification.explain(checked, misses) if misses else ""
    gain = tuned.rate if "gain" in method.options else None
    design = MomentAssignment(plant, checked, specification, method.name, gain, tracking)
    if misses and (fixed := _fixing(method, options)):
        explanation += f" {fixed[0]} fixes the compensator; leave it out to have it tuned."
    elif misses and options["method"] and method.weakness:
        explanation += f" {method.weakness}"
    return design, explanation


def delivered(design: MomentAssignment, missed: str) -> MomentAssignment:
    """Refuse a design that has missed a bound, and warn of options that had no effect."""
    if missed:
        raise SpecificationError(missed, best=design)
    problem, K = design._problem, design._checked.compensator
    is_read = np.count_nonzero(np.vstack([K.B, K.D]), axis=0)
    unread = [label for label, read in zip(K.input_labels, is_read, strict=True) if not read]
    if unread and not problem.unread and design.robust_modes and any(problem.internal_model_orders):
        warnings.warn(
            f"the compensator makes no use of the measurements {unread}: its internal model reads "
            "only the regulated outputs. Pass order= to have them tuned in, as feedforward.",
            stacklevel=4,
        )
    if problem.robust and design.nominal_modes and not design.robust_modes:
        warnings.warn(
            "robust=True has no effect: only a mode whose target is zero can be made robust",
            stacklevel=4,
        )
    return design


def _nearest(
    problem: Problem,
    other_plants: Sequence[Model],
    specification: Specification,
    options: DesignOptions,
) -> tuple[Method, Outcome]:
    """The first method that meets the specification, or else the one that comes nearest."""
    outcomes, methods = list[tuple[Method, Outcome]](), choose_methods(problem, options)
    for method in methods:
        try:
            outcomes.append((method, _by(method, problem, other_plants, specification, options)))
        except MomentError:
            if method is methods[-1] and not outcomes:
                raise
        if outcomes and not outcomes[-1][1].misses:
            break
    method, best = min(outcomes, key=lambda each: each[1].distance)
    spare = tuple(index for index in problem.measured if index not in problem.regulated)
    if not 0 < len(spare) < len(problem.measured) or _fixing(method, options):
        return method, best
    # Spare sensors can lead the search astray, and they can always be left unread.
    is_speed_free = not (
        specification.settling_time
        or specification.crossover
        or problem.decay_rate
        or problem.spectra
    )
    if best.misses or (is_speed_free and _lingers(best.checked)):
        with suppress(MomentError):
            plain = _by(
                method, replace(problem, unread=spare), other_plants, specification, options
            )
            if plain.distance < best.distance or (
                not plain.misses and plain.checked.settling_time < best.checked.settling_time / 2
            ):
                return method, plain
    return method, best


def _lingers(checked: Checked) -> bool:
    """Whether the loop settles far later than its crossover suggests.

    Feedforward lowers the peak from which the settling is counted, so it is not held to this.
    """
    margins, plant = checked.margins, checked.plants[0].response
    if not (margins and plant and 0 < margins.crossover < math.inf):
        return False
    if scales_at(checked.problem, plant, margins.crossover).is_measured_disturbance.any():
        return False
    return checked.settling_time * margins.crossover > _LINGERING


def _fixing(method: Method, options: DesignOptions) -> list[str]:
    """The given options that fix the compensator, or a part of it."""
    return [name for name in method.options if options.get(name) is not None]


def _by(
    method: Method,
    problem: Problem,
    other_plants: Sequence[Model],
    specification: Specification,
    options: DesignOptions,
) -> Outcome:
    """Tune without the sensors that are to stay unread, and check with all of them."""
    read = [index for index in problem.measured if index not in problem.unread]
    posed = replace(problem, measured=read) if problem.unread else problem
    try:
        proposal = method.propose(posed, options)
        if proposal.problem:
            posed = proposal.problem
            problem = replace(problem, stand_in=posed.stand_in) if problem.unread else posed
        plants = design_plants(posed, proposal.response, other_plants)
        while True:
            candidates = _candidates(posed, plants, specification, proposal)
            with closing(candidates), suppress(_ModelGrew):
                widened = (_with_unread_sensors(tuned, posed, problem) for tuned in candidates)
                return _best(problem, plants, specification, proposal, widened)
            proposal.on_growth(cast(FrequencyModel, plants[0].response))
    except np.linalg.LinAlgError as error:
        if options["stabilizer"]:  # it may be the user's own
            raise
        raise AccuracyError(
            f"a matrix of the design is numerically singular. {TOO_SENSITIVE}"
        ) from error


def _candidates(
    problem: Problem, plants: list[DesignPlant], specification: Specification, proposal: Proposal
) -> Generator[Tuned, None, None]:
    responses = [plant.response for plant in plants if plant.response]
    if len(responses) < len(plants) and problem.spectra:
        raise MomentError(
            "estimated moments say nothing of the frequencies between the tones, which a spectrum "
            "needs. Measure a frequency response, or use fit_plant."
        )
    if len(responses) < len(plants) and (
        isinstance(proposal.source, Family)
        or problem.decay_rate
        or specification.given
        or plants[1:]
    ):
        raise MomentError(
            "estimated moments say nothing about stability or margins, so set gain= yourself, and "
            "no bound. The generator's modes will decay at about that rate; start well below the "
            "decay rate of the plant and the distance between the tones."
        )
    if problem.decay_rate and not all(each.in_time() for each in responses):
        raise MomentError(
            "decay_rate cannot be checked on measured data, which has no poles. Ask for a "
            "settling_time, or set gain=: while it is small, the generator's modes decay at about "
            "that rate."
        )
    if isinstance(proposal.source, Family):
        if proposal.source.may_optimise:
            require_optimum(problem, responses[0], specification)
        servable = {k: p.response for k, p in enumerate(plants) if p.response and not p.obstacle}
        for tuned in tune(problem, list(servable.values()), specification, proposal.source):
            for index, refined in zip(servable, tuned.plants, strict=False):
                plants[index] = replace(plants[index], response=refined)
            yield tuned
    else:
        yield proposal.source


def _with_unread_sensors(tuned: Tuned, posed: Problem, problem: Problem) -> Tuned:
    """A compensator for `posed`, with an input for each sensor of `problem`."""
    if not problem.unread:
        return tuned
    blocks, copy = tuned.blocks, GeneratorCopy(posed)
    reads = np.equal.outer(posed.measured, problem.measured)
    M_y = posed.steady_state.M_y[problem.measured] @ copy.lift @ copy.from_published
    gains = {name: getattr(blocks, name) @ reads for name in ("G_a", "G_b", "J")}
    return replace(tuned, blocks=replace(blocks, M_des=M_y, **gains))


def _best(
    problem: Problem,
    plants: list[DesignPlant],
    specification: Specification,
    proposal: Proposal,
    candidates: Iterator[Tuned],
) -> Outcome:
    """The first candidate that passes with room to spare, or else the nearest to passing."""
    stable: list[Outcome] = []
    failures: list[AccuracyError] = []
    for tuned in candidates:
        try:
            checked = Checked(problem, plants, _compensator(problem, tuned.blocks))
        except AccuracyError as error:
            own = proposal.response and plants[0].response
            if own and (grown := own.with_poles(np.array(error.modes))):
                plants[0] = replace(plants[0], response=grown)
                raise _ModelGrew from None
            failures.append(error)
            continue
        misses = specification.misses(checked) if checked.moment_error <= problem.rtol else {}
        stable.append(Outcome(tuned, checked, misses))
        if not misses and checked.moment_error <= max(problem.rtol / _SPARE, BENIGN_ERROR):
            break
        if sum(bool(missed) for _, _, missed in stable) == _MOST_MISSES:
            break
    if not stable:
        raise _refusal(failures[0] if failures else None, proposal, _slower(problem))
    errors = [checked.moment_error for _, checked, _ in stable]
    if min(errors) > problem.rtol:
        raise AccuracyError(
            f"{_SOLVABLE}: the loop is stable, but rounding leaves its moment off by "
            f"{min(errors):.2g}, above rtol={problem.rtol:g}. Raise rtol if that is good enough. "
            f"{_slower(problem)}{proposal.advice}"
        )
    accurate = [each for each, error in zip(stable, errors, strict=True) if error <= problem.rtol]
    return min(
        accurate, key=lambda each: (each.distance, each.checked.moment_error * (not each.misses))
    )


def _compensator(problem: Problem, blocks: Blocks) -> Compensator:
    """As the user gets it, between the plant's own signals."""
    if not all(np.isfinite(matrix).all() for matrix in blocks.realization().matrices):
        raise AccuracyError("the compensator's gains overflow")
    signals = problem.model.signals
    naming = {"inputs": signals.output_labels(problem.measured), "outputs": signals.control_labels}
    return Compensator(blocks, dt=problem.model.timebase.dt, **naming)


def _slower(problem: Problem) -> str:
    return "Ask for a lower decay_rate, or for a settling_time instead. " * bool(problem.decay_rate)


def _refusal(failure: AccuracyError | None, proposal: Proposal, slower: str) -> MomentError:
    if proposal.if_unstable and isinstance(failure, UnstableLoop):
        advice = slower + proposal.advice if isinstance(failure, SlowLoop) else proposal.if_unstable
        return NotStabilizableError(f"{failure}. {advice}", modes=failure.modes)
    if proposal.if_unstable and failure:
        return failure
    cause = failure or "no stabilising gain could be computed"
    return AccuracyError(f"{_SOLVABLE}: {cause}. {slower}{proposal.advice}")
