"""The plants of a canceller, sampled and in its units, and the loop that is already around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import control as ct
import numpy as np
import scipy.signal

from .._core.arguments import as_timebase, same_timebase
from .._core.arrays import Array, diagonal, power_of_two, reciprocal
from .._core.errors import (
    AccuracyError,
    MomentError,
    NotAssignableError,
    NotStabilizableError,
    name_modes,
)
from .._core.runner import SERIAL
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._design.result import MomentAssignment
from .._linalg.balance import equilibrate
from .._linalg.frequency import Realization, SchurRealization
from .._plants.closed_loop import UnstableLoop
from .._plants.delay.model import DelayModel
from .._plants.dense.frequency import DenseResponse
from .._plants.dense.model import DenseModel
from .._plants.dense.state_space import as_state_space
from .._plants.frequency_model import FrequencyModel
from .._plants.kinds import behind_hold, frequency_model_of
from .._plants.measured.model import MeasuredModel
from .._plants.measured.rational_fit import rational_fits
from .._plants.model import Model
from .._plants.sampled.hold import Hold
from .._plants.sampled.sampled_plant import SampledPlant
from .tones import Tones


@dataclass(frozen=True)
class Units:
    """The size of one of the canceller's units, for each control and each output."""

    controls: Array
    outputs: Array

    @property
    def inverse(self) -> "Units":
        """The units that lead back to the user's."""
        return Units(1 / self.controls, 1 / self.outputs)

    @property
    def to_gains(self) -> Array:
        """The factor that puts each gain of a plant in these units."""
        return self.controls / self.outputs[:, None]

    def of_plant(self, G: Realization) -> Realization:
        """A system from the controls to the outputs, in these units."""
        B, C = G.B * self.controls, G.C / self.outputs[:, None]
        return Realization(G.A, B, C, G.D * self.to_gains)

    def of_compensator(self, K: Realization) -> Realization:
        """A system from the outputs to the controls, in these units."""
        return Units(self.outputs, self.controls).of_plant(K)


@dataclass(frozen=True)
class Plant:
    """One of the plants that the canceller must work on, as a digital controller sees it.

    Attributes
    ----------
    compensator : Realization
        `K` of ``u = K (r − y)``, in the canceller's units. It is zero if there is none.
    sampled : SampledPlant or None
        The continuous plant behind the hold.
    """

    label: str
    model: Model
    frequency_model: FrequencyModel
    sampled: SampledPlant | None
    compensator: Realization
    units: Units
    tones: Tones

    @property
    def is_measured(self) -> bool:
        return isinstance(self.model, MeasuredModel)

    @property
    def outputs(self) -> list[int]:
        return list(range(len(self.units.outputs)))

    def response(self, angles: Array) -> Array:
        """From the controls to the outputs."""
        G = self.frequency_model.response(angles / self.tones.timebase.period)
        return G[:, :, self.model.signals.controls] * self.units.to_gains

    @cached_property
    def realization(self) -> Realization:
        """The plant's own states. For measurements, a fit that the compensator stabilises too."""
        if isinstance(self.model, DenseModel):
            return self.units.of_plant(self.model.control_part(self.outputs))
        for fit in rational_fits(cast(MeasuredModel, self.model), self._fit_weights):
            system = self.units.of_plant(fit)
            if _is_stable(closed(system, self.compensator).poles):
                return system
        raise AccuracyError(
            f"no model was found for the data of {self.label} that the compensator stabilises. "
            "Measure more frequencies around its crossover, or pass a model of the plant."
        )

    @cached_property
    def path(self) -> Realization:
        """From what the canceller adds to the controls, to the outputs."""
        (A, B, C, D), p = self.loop.matrices, len(self.outputs)
        return SchurRealization(A, B[:, p:], C[:p], D[:p, p:])

    @cached_property
    def loop(self) -> Realization:
        """The loop without the canceller, as in `closed`."""
        return closed(self.realization, self.compensator)

    def require_stable(self, has_compensator: bool) -> None:
        """Refuse a plant that is not stable before the canceller is added."""
        cause = (
            f"compensator does not stabilise {self.label}, as u = K (r - y)"
            if has_compensator
            else f"{self.label} is not stable"
        )
        remedy = (
            "Check its sign, or design one with regulator."
            if has_compensator
            else "Pass compensator=, a loop that stabilises it: your own PI, or one from regulator."
        )
        if not isinstance(self.model, MeasuredModel):
            poles = self.loop.poles if has_compensator else cast(DenseModel, self.model).poles
            if not _is_stable(poles):
                unstable = poles[(np.abs(poles) >= 1 - NEGLIGIBLE) & (poles.imag >= 0)]
                modes = self.tones.timebase.exponents(unstable) if self.sampled else unstable
                modes = np.where(np.abs(unstable - 1) < 1e-6, 0 if self.sampled else 1, modes)
                raise NotStabilizableError(
                    f"{cause}: there is a pole at {name_modes(modes)}. {remedy}", modes=modes
                )
        elif has_compensator:
            A, B, C, D = self.units.inverse.of_compensator(self.compensator).matrices
            try:
                self.certify(Realization(A, -B, C, -D))
            except UnstableLoop:
                raise NotStabilizableError(f"{cause}. {remedy}") from None
        elif self.model.integrating:
            raise NotStabilizableError(f"{cause}: its response falls like an integrator. {remedy}")

    def certify(self, K: Realization) -> str:
        """Raise unless measurements show ``u = +K y`` to be stable; say what that rests on."""
        evidence = self.frequency_model.certified(K, self.outputs)[1]
        if self.sampled:
            self.sampled.refined(K, self.outputs, [], None)
        return f"{evidence} {self.sampled.assumption if self.sampled else ''}".strip()

    def _fit_weights(self, omega: Array) -> Array:
        """Relative errors count, most near the tones and where the compensator's loop is active."""
        angles = omega * self.tones.timebase.period
        G, tones = self.response(angles), self.tones.samples
        L = G @ self.compensator.response(np.exp(1j * angles))
        S = np.linalg.inv(np.eye(L.shape[1]) + L)
        nearness = 1 / (1 + 5 * np.abs(angles[:, None] / tones - 1).min(axis=1))
        importance = np.maximum(nearness, np.abs(S @ L @ S).max(axis=(1, 2)))
        least = np.quantile(np.abs(self.response(tones)).max(axis=2), 0.1, axis=0)
        sizes = np.hypot(np.abs(G).max(axis=2), least)
        return (importance[:, None] / sizes)[:, :, None] * self.units.to_gains


class _DenseResponse(DenseResponse):
    """The phase of a delay needs thousands of frequencies."""

    @cached_property
    def _system(self) -> Realization:
        return SchurRealization.of(self.model.balanced)

    def response(self, omega: Array) -> Array:
        try:
            return self._system.response(self.timebase.eigenvalues(1j * omega))
        except np.linalg.LinAlgError:  # on a pole, by chance
            return super().response(omega)


def closed(G: Realization, K: Realization) -> Realization:
    """The loop ``y = G u + d``, ``u = v − K y``, from ``(d, v)`` to ``(y, u)``."""
    (p, m), n = G.D.shape, len(G.A)
    solved = np.linalg.inv(np.block([[np.eye(p), -G.D], [K.D, np.eye(m)]]))
    C, B = solved @ diagonal([G.C, K.C]), np.zeros((n + len(K.A), p + m))
    B[:n, p:], B[n:, :p] = G.B, -K.B
    return SchurRealization(diagonal([G.A, K.A]) + B @ C, B @ solved, C, solved)


def read_compensator(given: Any, own: Model, timebase: TimeBase) -> tuple[Realization, bool]:
    """`K` of ``u = K (r − y)`` at the canceller's period, and whether it was converted to that."""
    signals = own.signals
    shape = len(signals.controls), len(signals.outputs)
    if given is None:
        return Realization.static(np.zeros(shape)), False
    sign = -1 if isinstance(given, MomentAssignment) and not given._tracking else 1
    given = given.compensator if isinstance(given, MomentAssignment) else given
    if isinstance(given, ct.NonlinearIOSystem) and not isinstance(given, ct.StateSpace):
        raise TypeError(
            "compensator must be linear. Pass a linear design itself, or its compensator, and give "
            "any limits to the canceller's controller."
        )
    K = as_state_space(given, "compensator")
    if K.D.shape != shape:
        raise MomentError(
            f"compensator has {K.ninputs} inputs and {K.noutputs} outputs, expected {shape[1]} and "
            f"{shape[0]}: from r - y for all outputs of sys to its controls"
        )
    matrices, its = (K.A, sign * K.B, K.C, sign * K.D), as_timebase(K.dt)
    is_converted = bool(K.nstates) and not its.discrete and not own.timebase.discrete
    if is_converted:
        matrices = scipy.signal.cont2discrete(matrices, timebase.period, "bilinear")[:4]
    elif K.nstates and not same_timebase(its, timebase):
        raise MomentError(
            f"mixed time bases: the canceller runs in {timebase} and compensator in {its}. Give it "
            "that period, as with compensator.sample(dt, 'tustin')."
        )
    A, B, C, D = map(np.array, matrices)
    return Realization(A, B, C, D), is_converted


def sampled_plants(
    models: Sequence[Model],
    labels: Sequence[str],
    K: Realization,
    tones: Tones,
    scales_controls: bool,
) -> list[Plant]:
    """The plants at the period of the `tones`, in units that suit the first.

    Spare controls share the work so that its norm is least in those units. Without
    `scales_controls` they are the user's, in which the noise gain is measured.
    """
    parts = _digital(models[0], "sys", K, tones)
    units = _units(parts[1], tones, scales_controls)
    first = Plant("sys", *parts, units.of_compensator(K), units, tones)
    return [first, *(like_first(*each, first) for each in zip(models[1:], labels, strict=True))]


def like_first(given: Model, label: str, first: Plant) -> Plant:
    """Another plant, with the compensator and the units of the `first`."""
    parts = _digital(given, label, first.compensator, first.tones)
    return Plant(label, *parts, first.compensator, first.units, first.tones)


def _digital(
    given: Model, label: str, K: Realization, tones: Tones
) -> tuple[Model, FrequencyModel, SampledPlant | None]:
    sampled = _behind_hold(given, label, tones.timebase)
    model = sampled.model if sampled else given
    response = (
        _DenseResponse(model)
        if isinstance(model, DenseModel)
        else cast(FrequencyModel, frequency_model_of(model, [], SERIAL))
    )
    _require_usable(model, response, label, K, tones)
    return model, response, sampled


def _behind_hold(model: Model, label: str, timebase: TimeBase) -> SampledPlant | None:
    if not isinstance(model, DenseModel | DelayModel | MeasuredModel):
        raise TypeError(
            f"cancel_tones takes dense, delayed and measured plants, and {label} is none of them. "
            "Reduce a large plant with match_moments, or pass its frequency response as ct.frd."
        )
    if model.timebase.discrete:
        return None
    hold = Hold.of_all(timebase.period, len(model.signals.disturbances))
    return behind_hold(model, hold, [], SERIAL)


def _require_usable(
    model: Model, response: FrequencyModel, label: str, K: Realization, tones: Tones
) -> None:
    m, p = K.D.shape
    if m < p:
        raise NotAssignableError(
            f"{label} has {p} outputs and {m} control{'s' * (m != 1)}, and a tone can vanish on "
            "only as many outputs as there are controls. Keep that many outputs, as with "
            "sys[0, :], or add controls."
        )
    if K.D.any() and model.feedthrough[:, model.signals.controls].any():
        raise MomentError(
            f"{label} and compensator both pass their inputs straight through, so a control would "
            "depend on the very sample that it changes. Add the delay of the computation to the "
            "plant, as with DelayPlant(sys, dt)."
        )
    low, high = np.multiply(response.band, tones.timebase.period)
    if not low <= tones.intervals.min() <= tones.intervals.max() <= high:
        raise MomentError(
            f"the data of {label} cover {tones.name_range(low, high)}, and the tones "
            f"{tones.name_range(tones.intervals.min(), tones.intervals.max())}. Measure beyond "
            "them on both sides, or narrow band."
        )
    if isinstance(model, DenseModel):
        model.require_accurate_at(np.exp(1j * tones.samples))


def _units(response: FrequencyModel, tones: Tones, scales_controls: bool) -> Units:
    G = response.response(tones.samples / tones.timebase.period)[:, :, response.signals.controls]
    rows, columns = equilibrate(sizes := np.median(np.abs(G), axis=0))
    if not scales_controls and len(columns) > len(rows):
        rows, columns = reciprocal(sizes.max(axis=1)), np.ones(len(columns))
    # The controls keep their size, so that single precision has room for squares of the signals.
    return Units(power_of_two(columns / columns.max()), power_of_two(1 / rows / columns.max()))


def _is_stable(poles: Array) -> bool:
    return bool(np.all(np.abs(poles) < 1 - NEGLIGIBLE))
