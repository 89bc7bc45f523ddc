"""The one check that every design passes before it is returned.

The loop is closed around the user's plant. Its poles and its moment are then computed afresh, so
that nothing rests on the theory by which the compensator was made.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._analysis.problem import Problem
from .._errors import AccuracyError, NotStabilizableError
from .._linalg.arrays import Array
from .._models.closed_loop import BENIGN_ERROR, ClosedLoop, UnstableLoop
from .._models.compensator import Blocks, Compensator

# A design with less than this to spare is kept only if no other candidate does better, because
# the user's own computation of the moment will round differently.
_SPARE = 100.0

_SOLVABLE = "the problem has a solution, but double precision did not deliver it"
_NO_GAIN = "no stabilising gain could be computed"


@dataclass(frozen=True)
class Candidate:
    """A compensator, and what its method knows about the loop that the check cannot find out."""

    blocks: Blocks
    gain: float | None = None
    peak_sensitivity: float | None = None
    evidence: str = ""
    plant_is_proven: bool = True


@dataclass(frozen=True)
class Checked:
    """A candidate, and the properties of the loop that it really gives."""

    candidate: Candidate
    compensator: Compensator
    loop: ClosedLoop
    M_cl: Array
    M_c: Array
    poles: Array | None
    moment_error: float
    stability: str


def best_checked(problem: Problem, candidates: Iterable[Candidate], advice: str) -> Checked:
    """The first candidate that passes with room to spare, or else the best that passes."""
    best: Checked | None = None
    failure = ""
    for candidate in candidates:
        try:
            checked = check(problem, candidate)
        except AccuracyError as error:
            failure = failure or str(error)
            continue
        if best is None or checked.moment_error < best.moment_error:
            best = checked
        if best.moment_error <= max(problem.rtol / _SPARE, BENIGN_ERROR):
            break
    if best is None:
        raise AccuracyError(f"{_SOLVABLE}: {failure or _NO_GAIN}. {advice}")
    return accept(problem, best, advice)


def accept(problem: Problem, checked: Checked, advice: str) -> Checked:
    """Pass `checked` on if its moment is accurate enough."""
    if checked.moment_error > problem.rtol:
        raise AccuracyError(
            f"{_SOLVABLE}: the loop is stable, but rounding leaves its moment off by "
            f"{checked.moment_error:.2g}, above rtol={problem.rtol:g}. Raise rtol if that is good "
            f"enough. {advice}"
        )
    return checked


def check(problem: Problem, candidate: Candidate) -> Checked:
    """Close the loop, and compute its poles and its moment. Raises `UnstableLoop`."""
    model, signals = problem.model, problem.model.signals
    system = candidate.blocks.realization()
    if not all(np.isfinite(matrix).all() for matrix in vars(system).values()):
        raise AccuracyError("the compensator's gains overflow")
    K = Compensator(
        candidate.blocks,
        dt=model.timebase.dt,
        inputs=signals.output_labels(problem.measured),
        outputs=signals.control_labels,
    )
    loop = model.closed_loop(K, problem.regulated, problem.measured)
    # A proof of the plant's stability says nothing about the rate of its fast oscillations.
    survey = not candidate.plant_is_proven or problem.decay_rate > 0
    stability = loop.stability(problem.reachable.modes, problem.decay_rate, survey, problem.runner)
    M_cl, M_c = loop.moments(problem.generator, problem.moment_error, problem.runner)
    error = problem.moment_error(M_cl)
    loop.require_reliable_poles(problem.decay_rate, error)
    evidence = stability.evidence
    if not stability.is_complete:
        evidence = f"{candidate.evidence} {evidence}".strip()
    return Checked(candidate, K, loop, M_cl, M_c, stability.poles, error, evidence)


def check_only(problem: Problem, candidate: Candidate, advice: str) -> Checked:
    """Check a design whose stability is up to the user's choice, and not to rounding."""
    try:
        checked = check(problem, candidate)
    except UnstableLoop as error:
        raise NotStabilizableError(f"{error}. {advice}", modes=error.modes) from None
    return accept(problem, checked, advice)
