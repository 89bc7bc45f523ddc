"""The gain of a low-gain design, tuned on a state-space model of any size."""

from functools import partial

import numpy as np

from ...._errors import AccuracyError
from ...._evaluation.check import Candidate
from ...._linalg.arrays import Array
from ...._linalg.feedback import sensitivity_system, steady_loop
from ...._linalg.frequency import Realization, frequency_grid
from ...._linalg.krylov import Projection, stable_part
from ...._models.state_model import StateModel
from .family import LowGainFamily
from .gain_search import FamilyLoop, best_gain, unstable_gain

# The projection is trusted once its error, times the loop's gain to it, is twice in a row below
# this. The margin could take fifty times as much.
_MODEL_ERROR = 0.01
_MOST_SHIFTS = 30


def from_model(
    family: LowGainFamily, model: StateModel, gain: float | None, proven: bool
) -> Candidate:
    """Tune on a projection of the plant, which grows until it predicts true solves."""
    problem, timebase = family.problem, model.timebase
    pencil, B, C = model.working_form
    u, directions = model.signals.controls, family.directions
    D = model.D[np.ix_(problem.measured, u)] @ directions
    projection = Projection(pencil, B[:, u] @ directions, C[problem.measured], D)
    if not projection.is_exact:
        shifts = list(dict.fromkeys([timebase.steady, *family.eigenvalues]))
        for shift in problem.runner.track(shifts, "projection"):
            projection.extend(shift)

    confirmed, chosen = 0, gain or 0.0
    for _ in range(_MOST_SHIFTS):
        plant = stable_part(projection.reduced(), timebase)
        loop, highest = _model_loop(family, plant)
        if gain is None and not confirmed:
            chosen = best_gain(loop, partial(_decays, loop, plant), highest)
        if projection.is_exact or confirmed == 2:
            break
        confirmed = confirmed + 1 if _test(projection, loop, chosen) <= _MODEL_ERROR else 0
    else:
        raise AccuracyError(
            "the plant has too many sharp resonances for the stability of the loop to be "
            f"established with {_MOST_SHIFTS} factorisations. Set a smaller gain=, or design on a "
            "dense model with method='observer'."
        )
    if np.any(_decays(loop, plant, chosen) <= 0):
        raise unstable_gain(chosen)
    evidence = (
        "The plant is stable: it is dissipative, as a sparse factorisation proves."
        if proven
        else "The plant is assumed stable: a search by shift-and-invert Arnoldi found no unstable "
        "pole, but could miss one that is lightly damped."
    ) + (
        f" The loop is stable around a Krylov model of order {len(plant.A)}, which predicted the "
        "plant's response where it was least certain; it is assumed that the model misses no "
        "resonance that matters."
    )
    peak = loop.peak(chosen, user_units=True)
    return Candidate(family.blocks(chosen), chosen, peak, evidence, proven)


def _model_loop(family: LowGainFamily, plant: Realization) -> tuple[FamilyLoop, float]:
    """The loops around `plant`, and the highest gain worth trying."""
    timebase, poles = family.problem.model.timebase, np.linalg.eigvals(plant.A)
    tones = timebase.exponents(family.eigenvalues).imag
    rates = np.append(np.abs(timebase.exponents(poles)), tones[tones > 0])
    rates = np.minimum(rates, timebase.nyquist) if rates.size else np.array([1 / timebase.step])
    frequencies = frequency_grid(timebase, rates.min() / 30, 3 * rates.max(), tones[:0], poles, 20)
    loop = FamilyLoop(
        family, lambda omega: plant.response(timebase.eigenvalues(1j * omega)), frequencies
    )
    return loop, min(4 * max(np.median(rates), tones.max(initial=0)), timebase.nyquist / 2)


def _decays(loop: FamilyLoop, plant: Realization, gain: float) -> Array:
    A = sensitivity_system(plant, loop.compensator(gain)).A
    return loop.timebase.decay_rates(np.linalg.eigvals(A))


def _test(projection: Projection, loop: FamilyLoop, gain: float) -> float:
    """Solve the true plant where the projection is most in doubt; return the loop's error."""
    _, points, plant = loop.grid(gain)
    free = np.broadcast_to(np.eye(plant.shape[1]), (len(points), plant.shape[1], plant.shape[1]))
    reaction = steady_loop(plant, loop.compensator(gain), points, free)[1]
    worst = np.argmax(projection.residuals(points) * np.linalg.norm(reaction, axis=(1, 2)))
    return float(
        np.linalg.norm(reaction[worst] @ (projection.extend(points[worst]) - plant[worst]), 2)
    )
