"""A large plant behind a hold, through a Krylov model of the continuous plant.

The exponential of a sparse matrix is dense, so the model is sampled in the plant's place. Its
error Δ at a frequency ω reaches the loop through the hold, at the alias of ω. The plant is solved
where that may matter most, far beyond the Nyquist frequency too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..._core.runner import Runner
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._signals.shaping_filter import ShapingFilter
from ..dense.frequency import DenseResponse
from ..feedback import noise_sensitivity
from ..frequency_grid import OFF, resonances, spanning
from ..krylov import Prediction, Projection, converged, refined
from ..sampled.hold import Hold
from ..sampled.sampled_plant import SampledPlant, aliases
from ..sampled.states import SampledStates
from ..state_model import StateModel
from .krylov_model import TOO_MANY_RESONANCES, KrylovModel

# The share by which the model's error may change the loop, as for a bound in continuous time.
_TOLERANCE = 1e-4
# The errors at the aliases of a tone add up, so each may have only this share of `rtol`.
_EACH_ALIAS = 0.03
_PER_DECADE, _ALIASES = 20, np.arange(-30, 31)


class SampledKrylov(SampledStates):
    def __init__(self, krylov: KrylovModel, hold: Hold) -> None:
        super().__init__(krylov.rational, 0.0, hold)
        self._krylov = krylov
        if not krylov.projection.is_exact:
            self.assumption = (
                f"That is the loop around a Krylov model of order {self.order}, which predicted "
                "the plant's response where it was least certain; it is assumed that the model "
                f"misses no resonance that matters. {krylov.evidence}"
            )

    @classmethod
    def of(
        cls, plant: StateModel, hold: Hold, modes: Sequence[Mode], runner: Runner
    ) -> "SampledKrylov":
        krylov = KrylovModel.of(plant, modes, runner)
        if not krylov.projection.is_exact:  # what happens within a period, which no mode shows
            krylov = krylov.interpolating(1j * OFF * hold.timebase.nyquist, 1)
        return cls(krylov, hold)

    def refined(
        self, K: Realization, measured: list[int], modes: Sequence[Mode], rtol: float | None
    ) -> SampledPlant:
        predict = partial(self._predict, K, measured, modes, rtol)
        projection, failed = refined(self._krylov.projection, predict, TOO_MANY_RESONANCES)
        if not failed:
            return self
        # A design costs more than a test, so the model is made right for this loop.
        projection = converged(projection, predict, TOO_MANY_RESONANCES)
        return SampledKrylov(replace(self._krylov, projection=projection), self.hold)

    def refined_for(self, disturbances: Sequence[ShapingFilter]) -> SampledPlant:
        return SampledKrylov(self._krylov.refined_for(disturbances), self.hold)

    def final(self) -> SampledStates:
        return SampledStates(self._krylov.rational, 0.0, self.hold)

    def _predict(
        self,
        K: Realization,
        measured: list[int],
        modes: Sequence[Mode],
        rtol: float | None,
        projection: Projection,
    ) -> Prediction:
        """The claim to test: ``|K S h Δ|`` is within the tolerance, where `h` is the hold."""
        krylov, timebase = replace(self._krylov, projection=projection), self.hold.timebase
        continuous = DenseResponse(krylov.rational)
        sampled = DenseResponse(SampledKrylov(krylov, self.hold).model)
        poles = sampled.loop_poles(K, measured, 0.0)
        rates = np.abs(timebase.exponents(poles)).clip(0, timebase.nyquist)
        rates = np.append(rates[rates > 0], timebase.nyquist)
        sharp = aliases(resonances(poles, timebase), _ALIASES, timebase.period)
        landmarks = np.abs(sharp).ravel(), continuous.resonances()
        omega = spanning(rates, _PER_DECADE, *landmarks, beyond=(3, 2 * _ALIASES[-1]))
        tolerances = np.full(len(omega), _TOLERANCE)
        if rtol:  # a hold adds no alias to a constant, but it does to a ramp
            tones = [mode.eigenvalue.imag or mode.has_chain * rates.min() for mode in modes]
            exact = aliases(OFF * np.array([*filter(None, tones)]), _ALIASES, timebase.period)
            omega = np.append(omega, np.abs(exact))
            tolerances = np.append(tolerances, [min(_EACH_ALIAS * rtol, _TOLERANCE)] * exact.size)

        y, u = np.ix_(measured, krylov.plant.signals.controls)
        KS = noise_sensitivity(
            sampled.response(omega)[:, y, u], K, timebase.eigenvalues(1j * omega)
        )
        KS *= (np.sinc(omega / (2 * timebase.nyquist)) / tolerances)[:, None, None]

        def was_accurate(extended: Projection, index: int, residuals: Array) -> bool:
            true = krylov.true_response(extended)
            error = (true - continuous.response(omega[[index]])[0])[y, u]
            return bool(np.linalg.norm(KS[index] @ error, 2) <= 1)

        return Prediction(1j * omega, np.linalg.norm(KS, axis=(1, 2)), was_accurate)
