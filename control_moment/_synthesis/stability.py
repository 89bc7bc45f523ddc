"""Establish the stability of a plant or a loop, and say how."""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array, probe
from .._linalg.balance import balance_matrix
from .._linalg.controllability import slow_modes
from .._linalg.spectrum import (
    SMALL,
    all_eigenvalues,
    eigenvalues_near,
    is_dissipative,
    survey_shifts,
)
from .._models.state_model import DenseModel, StateModel
from .._runner import Runner

# An eigenvalue from a sparse solver is on the boundary if its damping is below this.
_UNDAMPED = 1e-9


@dataclass(frozen=True)
class Spectrum:
    """The poles that were found, those of them that are not stable, and how they were found."""

    poles: Array
    unstable: Array
    stable: bool
    complete: bool  # whether stability is certain, though `poles` may be only a few


def spectrum_of(
    model: StateModel, runner: Runner, around: list[complex] | None = None, survey: bool = True
) -> Spectrum:
    """All poles of a dense or small system; a proof or a search for a large one.

    With `around`, the search includes those points and no proof is tried.
    """
    if isinstance(model, DenseModel):
        unstable = model.poles[slow_modes(model.balanced.A, model.poles, model.timebase)]
        return Spectrum(model.poles, unstable, not unstable.size, True)
    pencil, timebase = model.working_form[0], model.timebase
    dissipative = is_dissipative(pencil, timebase) if around is None else None
    if dissipative:
        return Spectrum(np.zeros(0), np.zeros(0), True, True)
    if pencil.size <= SMALL:
        return _judge(model, all_eigenvalues(pencil), complete=True)

    shifts = list(dict.fromkeys([timebase.steady, *(around or [])]))
    poles = eigenvalues_near(pencil, runner.track(shifts, "slow poles"), timebase)
    spectrum = _judge(model, poles, complete=False)
    if survey and spectrum.stable:
        slowest = float(np.abs(poles - timebase.steady).min(initial=1.0))
        shifts = survey_shifts(pencil, timebase, slowest)
        far = eigenvalues_near(pencil, runner.track(shifts, "unstable poles"), timebase, 40)
        slower = timebase.decay_rates(far) < 0.999 * timebase.decay_rate(poles)
        spectrum = _judge(model, np.append(poles, far[slower]), complete=False)
    if dissipative is False:
        return Spectrum(spectrum.poles, spectrum.unstable, False, True)
    return spectrum


def survives_rounding(loop: DenseModel, decay_rate: float) -> bool:
    """Whether the poles still decay at this rate after the loop's last digits are changed.

    The poles of a very sensitive loop can come out stable by luck, but hardly twice.
    """
    A = balance_matrix(loop.A)[0].T
    poles = np.linalg.eigvals(A * (1 + 2 * np.finfo(float).eps * probe(*A.shape)))
    return loop.timebase.decay_rate(poles) > decay_rate


def _judge(model: StateModel, poles: Array, complete: bool) -> Spectrum:
    sizes = np.abs(poles - model.timebase.steady)
    # A pole at the origin has no size of its own, so the others say what is negligible.
    floor = 30 * np.finfo(float).eps * sizes.max(initial=0)
    unstable = poles[model.timebase.margins(poles) <= _UNDAMPED * sizes + floor]
    return Spectrum(poles, unstable, not unstable.size, complete)
