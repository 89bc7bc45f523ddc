"""A Krylov projection of a large plant that has the plant's steady states and unstable poles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.errors import SharedSpectrumError
from ..._core.runner import Runner
from ..._core.size_limits import UNSTABLE_POLES, require_within
from ..._linalg.controllability import nearly_fixed
from ..._linalg.descriptor import require_proper
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._linalg.multiplicity import cluster_at, with_exact_poles
from ..._linalg.sparse_eigenvalues import eigenvalues_near
from ..._signals.shaping_filter import ShapingFilter
from ..dense.frequency import DenseResponse
from ..dense.model import DenseModel
from ..frequency_grid import merge
from ..krylov import Prediction, Projection, converged, stable_part
from ..state_model import FoundPoles, StateModel

# The error of the response to a random signal on one frequency, as a share of the whole RMS.
_FOR_SPECTRA = 1e-5
# A pole cannot be a shift. At this share of the way to the next pole, so many Taylor coefficients
# stand for those on the pole itself, to 1e-13.
_BESIDE, _TERMS_BESIDE = 0.02, 8
# As shares of the way to the next pole: the model has a pole of the plant if it is within the
# first, and is on its way to it if within the second.
_CONVERGED, _NEAR = 1e-6, 1e-2
TOO_MANY_RESONANCES = (
    "the plant has too many sharp resonances for the stability of the loop to be established "
    "with {factorisations} factorisations. Set a smaller gain=, ask for a slower loop, or design "
    "on a dense model with method='observer'."
)


@dataclass(frozen=True, eq=False)
class KrylovModel:
    """A projection of a large plant, and what is known of that plant's poles."""

    plant: StateModel
    projection: Projection  # driven by the distinct columns of the plant's B
    spread: Array  # the plant's B is the projection's times this
    spectrum: FoundPoles
    probed: tuple[complex, ...] = ()  # the poles that were taken in through random inputs

    @classmethod
    def of(cls, plant: StateModel, modes: Sequence[Mode], runner: Runner) -> KrylovModel:
        """The model with the plant's unstable poles, and its steady states at 0 and on `modes`."""
        pencil, B, C = plant.working_form
        require_proper(pencil, B[:, plant.signals.controls], C)
        spectrum = plant.spectrum(runner)
        require_within(
            spectrum.count or len(spectrum.unstable),
            UNSTABLE_POLES,
            "the number of poles of a large plant that are not stable",
            "Check the sign of A and dt, add the damping that it lacks, or use a dense model.",
        )
        # Disturbances often enter with the controls, and references enter no state at all.
        firsts = {B[:, index].tobytes(): int(index) for index in np.flatnonzero(B.any(axis=0))}
        distinct = B[:, list(firsts.values()) or [0]]
        spread = np.array([[np.array_equal(own, each) for each in B.T] for own in distinct.T])
        projection = Projection.of(pencil, distinct, C, np.zeros((len(C), distinct.shape[1])))
        model = cls(plant, projection, spread, spectrum)
        if projection.is_exact:
            return model
        terms = {plant.timebase.steady: 1} | {mode.eigenvalue: len(mode.powers) for mode in modes}
        for point in runner.track(list(terms), "projection"):
            model = model.interpolating(point, terms[point])
        return model._with_unstable_poles()

    @property
    def is_proven(self) -> bool:
        """Whether the plant's unstable poles were counted, and the model has them all."""
        return self.spectrum.count == self._count_captured(self.spectrum.unstable, _CONVERGED)

    @property
    def interpolant(self) -> DenseModel:
        """The projection as it is, which has the plant's steady states on the modes."""
        return self._as_model(self.projection.reduced)

    @cached_property
    def rational(self) -> DenseModel:
        """The projection without spurious unstable poles, and with exact integrators."""
        timebase, unstable = self.plant.timebase, self.spectrum.unstable
        small = self.projection.reduced
        if not self.projection.is_exact:
            small = stable_part(small, timebase, lambda x: self._is_among(x, unstable, _NEAR))
        integrators, gap = self._cluster(timebase.steady)
        if np.isin(integrators, unstable).any():
            count = np.sum(np.abs(small.poles - timebase.steady) < _NEAR * gap)
            small = with_exact_poles(small, timebase.steady, int(count))
        return self._as_model(small)

    @property
    def evidence(self) -> str:
        """A sentence on the plant's unstable poles: what is proven, and what is assumed."""
        count = self._count_captured(self.spectrum.unstable, _NEAR)
        poles = f"{count} pole{'s' * (count > 1)} that {'are' if count > 1 else 'is'} not stable"
        if self.is_proven and not count:
            return "The plant is stable: it is dissipative, as a sparse factorisation proves."
        if self.is_proven:
            return f"The plant has {poles}, as a sparse factorisation proves, and so has the model."
        if not count:
            return (
                "The plant is assumed stable: a search by shift-and-invert Arnoldi found no "
                "unstable pole, but could miss one that is lightly damped."
            )
        return (
            f"A search by shift-and-invert Arnoldi found {poles}, and the model has the same. It "
            "is assumed that the plant has no other, though one that is lightly damped could be "
            "missed."
        )

    def true_response(self, extended: Projection) -> Array:
        """The plant's own response from all inputs, at the last shift of `extended`."""
        return extended.solved[-1][1] @ self.spread + self.plant.D

    def fixed_poles(self, measured: list[int], decay_rate: float) -> tuple[Array, ...]:
        """The plant's uncontrollable poles below this rate, and then its unobservable ones."""
        system, known = self.projection.reduced, self.spectrum.poles
        B = (system.B @ self.spread)[:, self.plant.signals.controls]
        slow = known[self.plant.timebase.margins(known, decay_rate) <= 0]
        poles = np.union1d(self.spectrum.unstable, slow)
        poles = poles[
            [p.imag >= 0 < self._count_captured(np.array([p]), _CONVERGED) for p in poles]
        ]
        rate = self.plant.working_form[0].rate
        gaps = np.array([cluster_at(system.poles, pole, rate)[1] or 1.0 for pole in poles])
        return tuple(
            poles[nearly_fixed(A, drive, poles, gaps)]
            for A, drive in ((system.A, B), (system.A.T, system.C[measured].T))
        )

    def with_poles(self, points: Array) -> KrylovModel | None:
        """The model with the poles that the plant has at these points; None if none is new."""
        model = self
        for point in [] if self.projection.is_exact else points[points.imag >= 0][:2]:
            model = model._with_poles_found_near(point)
            if model._cluster(point)[0].size:
                model = model._with_pole(point)
        return model if model.probed != self.probed else None

    def refined_for(self, disturbances: Sequence[ShapingFilter]) -> KrylovModel:
        """The model that has the spectra which these random signals give the outputs."""
        predict = partial(self._predict_spectra, disturbances)
        return replace(self, projection=converged(self.projection, predict, TOO_MANY_RESONANCES))

    def _predict_spectra(
        self, signals: Sequence[ShapingFilter], projection: Projection
    ) -> Prediction:
        model, d = (
            DenseResponse(replace(self, projection=projection).rational),
            self.plant.signals.disturbances,
        )
        omega = np.concatenate([model.frequencies(), *(each.landmarks for each in signals)])
        omega = merge(omega.clip(0, max(each.timebase.nyquist for each in signals)))
        drive = np.concatenate([each.amplitudes(omega) for each in signals], axis=2)
        drive *= np.sqrt(np.gradient(omega))[:, None, None]
        outputs = model.response(omega)[:, :, d] @ drive
        shares = np.linalg.norm(outputs, axis=2)
        shares *= reciprocal(totals := np.linalg.norm(shares, axis=0))

        def was_accurate(extended: Projection, index: int, residuals: Array) -> bool:
            true = self.true_response(extended)
            errors = np.linalg.norm(true[:, d] @ drive[index] - outputs[index], axis=1)
            return bool(np.all(errors <= _FOR_SPECTRA * totals))

        # A resonance that the model lacks would show where it predicts little.
        weights = np.linalg.norm(drive, axis=(1, 2))
        weights = shares.max(axis=1) + weights / np.linalg.norm(weights)
        return Prediction(self.plant.timebase.eigenvalues(1j * omega), weights, was_accurate)

    def _cluster(self, point: complex) -> tuple[Array, float]:
        """The plant's known poles at `point`, and the distance to the next."""
        return cluster_at(self.spectrum.poles, point, self.plant.working_form[0].rate)

    def _count_captured(self, poles: Array, share: float) -> int:
        """How many poles of the projection are among these poles of the plant."""
        found = self.projection.reduced.poles if poles.size else poles
        return sum(self._is_among(pole, poles, share) for pole in found)

    def _is_among(self, pole: complex, poles: Array, share: float) -> bool:
        """Whether `pole` is one of these of the plant, to this share of the way to the next."""
        if not poles.size:
            return False
        nearest = poles[np.abs(poles - pole).argmin()]
        cluster, gap = self._cluster(nearest)
        # Rounding scatters a chain of integrators much farther than it moves a simple pole.
        share = max(share, _NEAR * (nearest == self.plant.timebase.steady))
        return bool(abs(pole - nearest) <= share * gap + 3 * np.abs(cluster - nearest).max())

    def interpolating(self, point: complex, terms: int, probes: int = 0) -> KrylovModel:
        """The model that also matches `terms` Taylor coefficients at `point`, even on a pole."""
        (cluster, gap), extended = self._cluster(point), self.projection.extended
        if cluster.size:
            shift, terms = point + _BESIDE * gap, terms + _TERMS_BESIDE + len(cluster)
            return replace(self, projection=extended(shift, terms, spare=0, probes=probes))
        try:
            return replace(self, projection=extended(point, terms))
        except SharedSpectrumError:  # a stable pole, which nothing has looked for
            if not (model := self._with_poles_found_near(point))._cluster(point)[0].size:
                raise
            return model.interpolating(point, terms)

    def _with_poles_found_near(self, point: complex) -> KrylovModel:
        """The same projection, with the plant's poles near `point` added to those known."""
        timebase, known = self.plant.timebase, self.spectrum
        found = eigenvalues_near(self.plant.working_form[0], [point], timebase)
        new = found[[not self._cluster(pole)[0].size for pole in found]]
        unstable = np.append(known.unstable, new[timebase.margins(new) <= 0])
        return replace(
            self, spectrum=FoundPoles(np.append(known.poles, new), unstable, known.count)
        )

    def _with_pole(self, pole: complex) -> KrylovModel:
        """The model that has this pole of the plant, even if it is hidden from the inputs."""
        if self._is_among(pole, np.array(self.probed), _NEAR):
            return self
        pole = complex(self.spectrum.poles[np.abs(self.spectrum.poles - pole).argmin()])
        return replace(self, probed=(*self.probed, pole)).interpolating(pole, 0, probes=1)

    def _with_unstable_poles(self) -> KrylovModel:
        """The model with the unstable poles that the shifts left out, and their hidden repeats."""
        model, unstable = self, self.spectrum.unstable
        for pole in unstable[unstable.imag >= 0]:
            if not model._count_captured(np.array([pole]), _CONVERGED):
                model = model._with_pole(pole)
        for pole in unstable[unstable.imag >= 0]:
            if model._count_captured(unstable, _CONVERGED) < (self.spectrum.count or 0):
                model = model._with_pole(pole)
        return model

    def _as_model(self, small: Realization) -> DenseModel:
        B, D = small.B @ self.spread, small.D @ self.spread + self.plant.D
        return DenseModel(small.A, B, small.C, D, self.plant.signals, self.plant.timebase)
