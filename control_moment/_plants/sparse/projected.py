"""The frequency response of a large plant, from a Krylov model that grows on demand.

The model has the plant's unstable poles, so its error Δ is stable, and changes the loop by
``K S Δ``. The plant is solved where that may be largest, and each such point joins the model, until
the loop is seen not to care.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..._core.runner import Runner
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._signals.shaping_filter import ShapingFilter
from ..closed_loop import UnstableLoop
from ..dense.frequency import DenseResponse
from ..feedback import noise_sensitivity
from ..frequency_grid import resonances, spanning
from ..krylov import Prediction, Projection, refined
from ..state_model import StateModel
from .krylov_model import TOO_MANY_RESONANCES, KrylovModel

# The loop is stable if ``K S Δ`` stays below 1, and is tested for a hundredth of that.
_FOR_STABILITY = 0.01
_PER_DECADE = 20


class ProjectedResponse(DenseResponse):
    """The response of `krylov`, which is tested against the plant for each loop that it serves.

    `tones` are the generator's frequencies. `passed` is the last compensator whose tests the
    model passed, and their tolerance.
    """

    def __init__(
        self, krylov: KrylovModel, tones: Array, passed: tuple[Realization, float] | None = None
    ) -> None:
        super().__init__(krylov.rational)
        self.krylov, self._tones, self._passed = krylov, tones, passed

    @classmethod
    def of(cls, plant: StateModel, modes: Sequence[Mode], runner: Runner) -> ProjectedResponse:
        tones = plant.timebase.exponents(np.array([mode.eigenvalue for mode in modes])).imag
        return cls(KrylovModel.of(plant, modes, runner), tones)

    @property
    def is_proven(self) -> bool:
        return self.krylov.is_proven

    def with_poles(self, poles: Array) -> ProjectedResponse | None:
        krylov = self.krylov.with_poles(poles)
        return ProjectedResponse(krylov, self._tones) if krylov else None

    def refined(
        self, K: Realization, measured: list[int], tolerance: float
    ) -> tuple[ProjectedResponse, bool]:
        if self.krylov.projection.is_exact or self._has_passed(K, tolerance):
            return self, False
        predict = partial(self._predict, K, measured, tolerance)
        projection, failed = refined(self.krylov.projection, predict, TOO_MANY_RESONANCES)
        krylov = replace(self.krylov, projection=projection)
        return ProjectedResponse(krylov, self._tones, None if failed else (K, tolerance)), failed

    def refined_for(self, disturbances: Sequence[ShapingFilter]) -> ProjectedResponse:
        return ProjectedResponse(self.krylov.refined_for(disturbances), self._tones)

    def certified(self, K: Realization, measured: list[int]) -> tuple[ProjectedResponse, str]:
        response, failed = self, True
        while failed:
            response, failed = response.refined(K, measured, _FOR_STABILITY)
        if self.timebase.decay_rate(response.loop_poles(K, measured, 0.0)) <= 0:
            raise UnstableLoop("the loop is not stable")
        return response, (
            f"{response.krylov.evidence} The loop is stable around a Krylov model of order "
            f"{response.model.order}, which predicted the plant's response where it was least "
            "certain; it is assumed that the model misses no resonance that matters."
        )

    def final(self) -> DenseResponse:
        return DenseResponse(self.model)

    def _has_passed(self, K: Realization, tolerance: float) -> bool:
        if not self._passed or tolerance < self._passed[1]:
            return False
        return all(map(np.array_equal, K.matrices, self._passed[0].matrices))

    def _predict(
        self, K: Realization, measured: list[int], tolerance: float, projection: Projection
    ) -> Prediction:
        """The claim to test: ``|K S Δ| ≤ tolerance`` over the loop's band and on its resonances."""
        krylov, timebase = replace(self.krylov, projection=projection), self.timebase
        model = self if projection is self.krylov.projection else DenseResponse(krylov.rational)
        poles = model.loop_poles(K, measured, 0.0)
        rates = np.abs(timebase.exponents(poles)).clip(0, self.band[1])
        landmarks = resonances(poles, timebase), model.resonances(), 1.001 * self._tones
        omega = spanning(rates[rates > 0], _PER_DECADE, *landmarks, beyond=(3, 3), band=self.band)
        points, (y, u) = timebase.eigenvalues(1j * omega), np.ix_(measured, self.signals.controls)
        G = model.response(omega)[:, y, u]
        KS = noise_sensitivity(G, K, points)

        def was_accurate(extended: Projection, index: int, residuals: Array) -> bool:
            true = krylov.true_response(extended)
            return bool(np.linalg.norm(KS[index] @ (true[y, u] - G[index]), 2) <= tolerance)

        return Prediction(points, np.linalg.norm(KS, axis=(1, 2)), was_accurate)
