"""The frequency response that a reduced model is fitted to."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.balance import balance_matrix
from .._linalg.descriptor import differentiates, require_proper
from .._linalg.frequency import Realization
from .._linalg.modes import split_modes
from .._linalg.multiplicity import is_integrator
from .._linalg.pencil import Pencil
from .._linalg.resolvent import distance_to_pole
from .._linalg.sparse_eigenvalues import SMALL
from .._plants.kinds import frequency_model_of
from .._plants.krylov import Projection
from .._plants.model import Model
from .._plants.state_model import StateModel

_PER_DECADE = 24
# Where a resonance is sampled, in half-widths from its centre.
_ACROSS = np.array([-8, -4, -2, -1, -0.45, 0.01, 0.45, 1, 2, 4, 8])
_MOST_RESONANCES = 200
# Up to this order a dense model is sampled itself, and above it through a projection.
_DIRECT_UP_TO = 600


@dataclass(frozen=True)
class Samples:
    """A response at rising frequencies."""

    omega: Array
    response: Array
    band: tuple[float, float]  # the span of the generator's frequencies
    has_h2_norm: bool


def sample_response(model: Model, S: Array, runner: Runner) -> Samples:
    """The response from the disturbance inputs, fine enough to show the resonances."""
    timebase, d = model.timebase, model.signals.disturbances
    modes = np.array([mode.eigenvalue for mode in split_modes(S)] if S.size else [])
    rates = np.minimum(np.abs(timebase.exponents(modes)), timebase.nyquist)
    if not isinstance(model, StateModel):
        # Without states there are no poles to sample around, and the plant's own grid serves.
        if not (plant := frequency_model_of(model, [], runner)):
            raise MomentError("estimated moments leave the default model open; give poles or G")
        omega = plant.samples()
        return Samples(omega, plant.response(omega)[:, :, d], _band(rates, omega), True)

    system = _stand_in(model, modes, runner)
    poles = np.linalg.eigvals(system.A)
    moving = ~_is_integrator(system.A, poles, timebase)
    exponents = timebase.exponents(poles)
    own = np.minimum(np.abs(exponents[moving]), timebase.nyquist)
    band = _band(rates, own)
    stable = bool(moving.all() and np.all(-exponents.real > MODEL_ROUNDING * own.max(initial=0)))
    span = np.append(band, own) if stable else np.array(band)
    omega = _grid(span.min() / 10, 30 * span.max(), exponents, timebase)
    return Samples(omega, system.response(timebase.eigenvalues(1j * omega)), band, stable)


def is_taken_whole(model: StateModel) -> bool:
    """Whether the plant is dense and small enough to be reduced without a projection first."""
    return model.is_dense and model.order <= _DIRECT_UP_TO


def _is_integrator(A: Array, poles: Array, timebase: TimeBase) -> Array:
    pencil = Pencil(balance_matrix(A)[0])
    typical = float(np.median(np.abs(poles - timebase.steady))) if poles.size else 0.0
    return is_integrator(poles, timebase.steady, lambda s: not distance_to_pole(pencil, s), typical)


def _band(rates: Array, own: Array) -> tuple[float, float]:
    """From a little below the slowest mode to a little above the fastest."""
    slowest = own.min() if own.size else 1.0
    moving = rates[rates > 0]
    if not moving.size:
        return slowest / 10, 2 * slowest
    low = moving.min() / 2 if moving.size == rates.size else min(moving.min(), slowest) / 10
    return low, 1.5 * moving.max()


def _grid(low: float, high: float, exponents: Array, timebase: TimeBase) -> Array:
    high = min(high, 0.9997 * timebase.nyquist)
    low = min(0.9871 * low, high / 10)
    smooth = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 2)
    if timebase.discrete:  # a delay turns the phase evenly up to the Nyquist frequency
        smooth = np.append(smooth, np.linspace(0, high, 4 * min(len(exponents), 100) + 9)[1:])
    sharp = exponents[(exponents.imag > 4 * np.abs(exponents.real)) & (exponents.imag < high)]
    sharp = sharp[np.argsort(sharp.imag)][:_MOST_RESONANCES]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    omega = np.append(smooth, sharp.imag[:, None] + np.outer(widths, _ACROSS))
    return np.unique(omega[(omega >= low) & (omega <= high)])


def _stand_in(model: StateModel, modes: Array, runner: Runner) -> Realization:
    """The plant, or for a large one a projection that matches it at and between the modes."""
    (pencil, B, C), d, timebase = model.working_form, model.signals.disturbances, model.timebase
    if is_taken_whole(model):
        return Realization(pencil.A, B[:, d], C, model.D[:, d])
    if pencil.size <= SMALL:
        require_proper(pencil, B[:, d], C)
        return Projection.of(pencil, B[:, d], C, model.D[:, d]).reduced
    proper = not differentiates(pencil, B[:, d], C)
    projection = Projection.of(pencil, B[:, d], C, model.D[:, d], proper)
    for shift in runner.track(list(modes) or [timebase.steady], "projection"):
        projection = projection.extended(shift)
    # Two more shifts above the modes give the roll-off, which the H2 error depends on.
    found = np.abs(timebase.exponents(np.append(modes, np.linalg.eigvals(projection.reduced.A))))
    top = max(np.abs(timebase.exponents(modes)).max(initial=0), found[found > 0].min(initial=1.0))
    for omega in (5.1 * top, 53 * top):
        if omega < timebase.nyquist:
            projection = projection.extended(complex(timebase.eigenvalues(1j * omega)))
    return projection.reduced
