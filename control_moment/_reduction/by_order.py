"""``match_moments(sys, order=r)``: the generator and the model with the least H2 error.

The search runs on a dense stand-in. For a large plant that is a Krylov model, which grows until
its own error is negligible beside that of the result. So the iterations cost no factorisations.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._core.arrays import Array, norm, reciprocal
from .._core.errors import MomentError, name_modes
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._linalg.descriptor import require_proper
from .._linalg.frequency import Realization
from .._linalg.gramians import as_continuous, as_discrete
from .._linalg.sylvester import solve_sylvester
from .._plants.frequency_grid import resonances, spanning
from .._plants.krylov import Prediction, Projection, converged, stable_part
from .._plants.state_model import StateModel
from .._signals.generator import SignalGenerator
from .optimal import least_h2_error
from .samples import is_taken_whole

# The Krylov model is good enough if its H2 error is below this share of the reduced model's error,
# or below this share of the plant's norm.
_SHARE_OF_ERROR, _SHARE_OF_NORM = 0.02, 1e-8
# A pole at z = 0 would call for a point at infinity.
_FARTHEST = 1e6
# Along weaker directions than this share, the moment says nothing about the outputs.
_DETERMINED = 1e-7
_REFUSAL = (
    "the plant has too many sharp resonances to be projected with {factorisations} "
    "factorisations. Give a generator with the frequencies that matter, in the place of order."
)


def optimal_model(
    model: StateModel, order: int, runner: Runner
) -> tuple[Realization, SignalGenerator, Array]:
    """The model from the disturbance inputs, its generator, and the plant's moment for it."""
    (pencil, B, C), d, timebase = model.working_form, model.signals.disturbances, model.timebase
    B, D = B[:, d], model.D[:, d]
    require_proper(pencil, B, C)
    if not (spectrum := model.spectrum(runner)).stable:
        raise MomentError(
            f"sys has a pole at {name_modes(spectrum.unstable)} that is not stable, so it has no "
            "H2 error to make least. Close a loop around it first, or give a generator in the "
            "place of order.",
            modes=spectrum.unstable[spectrum.unstable.imag >= 0],
        )
    if not (B.any() and C.any()):
        reduced = Realization.static(D)
    elif is_taken_whole(model):
        reduced = _reduce(Realization(pencil.A, B, C, D), order, timebase)[0]
    else:
        reduced = _through_projection(Projection.of(pencil, B, C, D), order, timebase, runner)
    if not reduced.A.size:
        raise MomentError("sys has no dynamics between these inputs and outputs, so none to reduce")
    generator = _generator(reduced, timebase)
    S, L = generator.S, generator.L
    M = model.moment(S, L, runner)
    # Projection and rounding leave the moment slightly off. The least change of C corrects it.
    Pi = solve_sylvester(reduced.A, S, reduced.B @ L)
    change = np.linalg.lstsq(Pi.T, (M - reduced.C @ Pi - reduced.D @ L).T, _DETERMINED)[0].T
    return replace(reduced, C=reduced.C + change), generator, M


def _reduce(plant: Realization, order: int, timebase: TimeBase) -> tuple[Realization, float]:
    if not timebase.discrete:
        return least_h2_error(plant, order)
    reduced, error = least_h2_error(as_continuous(plant), order)
    return as_discrete(reduced), error


def _through_projection(
    projection: Projection, order: int, timebase: TimeBase, runner: Runner
) -> Realization:
    """Reduce a Krylov model whose own H2 error is negligible beside that of the reduction."""
    if projection.is_exact:
        return _reduce(projection.reduced, order, timebase)[0]
    allowed, reduced = np.inf, Realization.static(projection.D)

    def predict(projection: Projection) -> Prediction:
        stand_in = stable_part(projection.reduced, timebase)
        omega = _frequencies(stand_in, timebase)
        points = timebase.eigenvalues(1j * omega)
        predicted = stand_in.response(points)
        # Each frequency's part of the H2 norm. To first order a residual changes it in proportion.
        widths = np.sqrt(np.gradient(omega) * timebase.step / np.pi)
        parts = widths * np.linalg.norm(predicted - stand_in.D, axis=(1, 2))

        def was_accurate(extended: Projection, index: int, residuals: Array) -> bool:
            nonlocal allowed, reduced
            on_step()
            miss = widths[index] * norm(extended.solved[-1][1] - predicted[index])
            own_error, size = miss * norm(residuals) / (residuals[index] or 1.0), norm(parts)
            if own_error > min(allowed, _SHARE_OF_ERROR * size):  # not yet worth reducing
                return False
            reduced, error = _reduce(stable_part(extended.reduced, timebase), order, timebase)
            allowed = max(_SHARE_OF_ERROR * error, _SHARE_OF_NORM * size)
            return bool(own_error <= allowed)

        return Prediction(points, parts, was_accurate)

    with runner.counter("projection") as on_step:
        converged(projection.extended(timebase.steady), predict, _REFUSAL)
    return reduced


def _frequencies(system: Realization, timebase: TimeBase) -> Array:
    rates = np.abs(timebase.exponents(system.poles)).clip(0, timebase.nyquist)
    sharp = resonances(system.poles, timebase)
    return spanning(rates, 20, sharp, beyond=(10, 10), band=(0, timebase.nyquist))


def _generator(reduced: Realization, timebase: TimeBase) -> SignalGenerator:
    """The mirror image of each pole, in the direction of the inputs that drive it."""
    poles, vectors = np.linalg.eig(reduced.A)
    drives = np.linalg.solve(vectors, reduced.B + 0j)
    drives *= reciprocal(np.linalg.norm(drives, axis=1))[:, None]
    points = (
        1 / np.where(np.abs(poles) * _FARTHEST > 1, poles, 1 / _FARTHEST)
        if timebase.discrete
        else -poles
    )
    blocks, columns = [], []
    for pole, point, drive in zip(poles, points + 0j, drives, strict=True):
        if pole.imag > 0:
            blocks.append([[point.real, point.imag], [-point.imag, point.real]])
            columns += [drive.real, drive.imag]
        elif not pole.imag:
            blocks.append([[point.real]])
            columns.append(drive.real)
    return SignalGenerator(scipy.linalg.block_diag(*blocks), np.transpose(columns), dt=timebase.dt)
