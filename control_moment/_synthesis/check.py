"""The one check that every design passes before it is returned."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis.problem import Problem
from .._errors import AccuracyError, SharedSpectrumError, name_modes
from .._linalg.arrays import Array
from .._linalg.modes import assemble
from .._linalg.spectrum import SMALL
from .._linalg.sylvester import solve_hessenberg_schur
from .._models.compensator import Blocks, Compensator
from .._models.estimated import EstimatedModel
from .._models.loop import connect, control_map, steady_loop
from .._models.reading import as_state_model
from .._models.state_model import DenseModel, StateModel
from .stability import spectrum_of, survives_rounding

# A design with less than this to spare is kept only if no other candidate does better, because
# the user's own computation of the moment will round differently.
_SPARE = 100.0
# An error below this shows that the loop does not amplify rounding, so its poles are reliable.
_BENIGN = 1e-11
# A pole placed exactly at the decay rate is computed this far to either side of it.
_RATE_SLACK = 1e-9

_SOLVABLE = "the problem has a solution, but double precision did not deliver it"
_NO_GAIN = "no stabilising gain could be computed"
_SINGULAR = "the loop has a pole on a mode of the generator, to working precision"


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
    closed_loop: Any
    M_cl: Array
    M_c: Array
    poles: Array | None
    moment_error: float
    stability: str


class UnstableLoop(AccuracyError):
    """The loop is unstable or too slow. The method says whose fault that is."""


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
        if best.moment_error <= max(problem.rtol / _SPARE, _BENIGN):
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
    unknown = isinstance(model, EstimatedModel)
    loop = None if unknown else connect(model, K, problem.regulated, problem.measured)
    if isinstance(model, StateModel):
        return _check_states(problem, model, candidate, K, loop)
    M_cl, M_c = _moments_from_gains(problem, K)
    return Checked(candidate, K, loop, M_cl, M_c, None, _error(problem, M_cl), candidate.evidence)


def _check_states(
    problem: Problem, model: StateModel, candidate: Candidate, K: Compensator, closed_loop: Any
) -> Checked:
    loop, L = as_state_model(closed_loop, "the check"), problem.generator.L
    modes = [mode.eigenvalue for mode in problem.reachable.modes]
    # A proof of the plant's stability says nothing about the rate of its fast oscillations.
    survey = not candidate.plant_is_proven or problem.decay_rate > 0
    spectrum = spectrum_of(loop, problem.runner, modes, survey)
    if not spectrum.stable:
        where = name_modes(spectrum.unstable, most=3)
        raise UnstableLoop(
            f"the loop is not stable: it has a pole at {where}", modes=spectrum.unstable
        )
    required = problem.decay_rate * (1 - _RATE_SLACK)
    reached = model.timebase.decay_rate(spectrum.poles)
    if reached < required:
        raise UnstableLoop(
            f"the loop decays at the rate {reached:.6g}, below decay_rate={problem.decay_rate:g}"
        )

    Pi = _manifold(problem, loop)
    from_states, from_disturbances = control_map(model, K, problem.measured)
    M_cl, M_c = loop.C @ Pi + loop.D @ L, from_states @ Pi + from_disturbances @ L
    error = _error(problem, M_cl)
    doubtful = error > _BENIGN or loop.order <= SMALL
    if doubtful and isinstance(loop, DenseModel) and not survives_rounding(loop, required):
        raise UnstableLoop("the loop is so sensitive that rounding decides whether it is stable")
    stability = "All poles of the loop were computed."
    if not spectrum.complete:
        stability = f"{candidate.evidence} {_what_was_searched(problem, modes)}"
    return Checked(candidate, K, closed_loop, M_cl, M_c, np.sort(spectrum.poles), error, stability)


def _what_was_searched(problem: Problem, modes: list[complex]) -> str:
    near = name_modes([problem.model.timebase.steady, *modes])
    rate = " decay_rate holds for every pole that a search found." if problem.decay_rate else ""
    return f"The poles of the full loop nearest to {near} are stable.{rate}"


def _manifold(problem: Problem, loop: StateModel) -> Array:
    S, L = problem.generator.S, problem.generator.L
    if isinstance(loop, DenseModel) and loop.order > SMALL:
        # The usual test of accuracy fails wherever the outputs cancel, as they are meant to.
        # Agreement with the target to rounding is a better one, and saves a second solve.
        Pi = solve_hessenberg_schur(loop.A, S, loop.B @ L, loop.C[:0])
        if Pi is not None and _error(problem, loop.C @ Pi + loop.D @ L) <= _BENIGN:
            return Pi
    try:
        return loop.manifold(S, L, problem.runner)
    except SharedSpectrumError:
        raise UnstableLoop(_SINGULAR) from None


def _moments_from_gains(problem: Problem, K: Compensator) -> tuple[Array, Array]:
    """The moments of the loop around a plant that is known only at the modes."""
    modes, outputs, controls = problem.reachable.modes, [], []
    for part in problem.reachable.parts:
        at, point = part.reference, np.array([part.mode.eigenvalue])
        try:
            y, u = steady_loop(at.gain[:1], K, point, at.moment[None], problem.measured)
        except np.linalg.LinAlgError:
            raise UnstableLoop(_SINGULAR) from None
        outputs.append(y[0, problem.regulated])
        controls.append(u[0])
    return assemble(modes, outputs), assemble(modes, controls)


def _error(problem: Problem, M_cl: Array) -> float:
    error = problem.yardstick(M_cl - problem.M_des)
    return error if np.isfinite(error) else np.inf
