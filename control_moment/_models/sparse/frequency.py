"""The frequency response of a stable sparse plant, from a Krylov model that grows on demand.

An error Δ of the model changes the loop by ``K S Δ``. The plant is solved where that may be
largest, and each such point joins the model, until the loop is seen not to care.
"""

from collections.abc import Sequence

import numpy as np

from ..._errors import AccuracyError
from ..._linalg.feedback import steady_loop
from ..._linalg.frequency import Realization
from ..._linalg.grid import logarithmic, merge, resonances
from ..._linalg.krylov import Projection, stable_part
from ..._linalg.modes import Mode
from ..._runner import Runner
from ..closed_loop import UnstableLoop
from ..dense.frequency import DenseResponse
from ..dense.model import DenseModel
from ..state_model import StateModel

# The loop is stable if ``K S Δ`` stays below 1, and is tested for a hundredth of that.
_FOR_STABILITY = 0.01
_MOST_SHIFTS, _PER_DECADE = 40, 20


class SparseResponse(DenseResponse):
    def __init__(self, plant: StateModel, modes: Sequence[Mode], runner: Runner) -> None:
        self._plant, (pencil, B, C) = plant, plant.working_form
        # Disturbances often enter with the controls, and references enter no state at all.
        firsts = {B[:, index].tobytes(): int(index) for index in np.flatnonzero(B.any(axis=0))}
        distinct = B[:, list(firsts.values()) or [0]]
        self._spread = np.array([[np.array_equal(own, each) for each in B.T] for own in distinct.T])
        self._projection = Projection(pencil, distinct, C, np.zeros((len(C), distinct.shape[1])))
        self._tones = plant.timebase.exponents(np.array([mode.eigenvalue for mode in modes])).imag
        self._tests, self._accepted = 0, np.zeros(0)
        if not self._projection.is_exact:
            shifts = dict.fromkeys([plant.timebase.steady, *(mode.eigenvalue for mode in modes)])
            for shift in runner.track(list(shifts), "projection"):
                self._projection.extend(shift)
        super().__init__(self._reduced())

    def refine(self, K: Realization, measured: list[int], tolerance: float) -> bool:
        entries = np.concatenate([matrix.ravel() for matrix in K.matrices])
        if self._projection.is_exact or np.array_equal(entries, self._accepted):
            return False
        # One good prediction may be luck, so it takes two in a row.
        if any(self._test(K, measured) > tolerance for _ in range(2)):
            return True
        self._accepted = entries
        return False

    def certify(self, K: Realization, measured: list[int], plant_is_proven: bool) -> str:
        while self.refine(K, measured, _FOR_STABILITY):
            pass
        if self.timebase.decay_rate(self.loop_poles(K, measured, 0.0)) <= 0:
            raise UnstableLoop("the loop is not stable")
        return (
            "The plant is stable: it is dissipative, as a sparse factorisation proves."
            if plant_is_proven
            else "The plant is assumed stable: a search by shift-and-invert Arnoldi found no "
            "unstable pole, but could miss one that is lightly damped."
        ) + (
            f" The loop is stable around a Krylov model of order {self.model.order}, which "
            "predicted the plant's response where it was least certain; it is assumed that the "
            "model misses no resonance that matters."
        )

    def final(self) -> DenseResponse:
        return DenseResponse(self.model)

    def _reduced(self) -> DenseModel:
        plant = self._plant
        small = stable_part(self._projection.reduced(), plant.timebase)
        B, D = small.B @ self._spread, small.D @ self._spread + plant.D
        return DenseModel(small.A, B, small.C, D, plant.signals, plant.timebase)

    def _test(self, K: Realization, measured: list[int]) -> float:
        """Solve the plant where the model is most in doubt; return the gain around its error."""
        if self._tests == _MOST_SHIFTS:
            raise AccuracyError(
                "the plant has too many sharp resonances for the stability of the loop to be "
                f"established with {_MOST_SHIFTS} factorisations. Set a smaller gain=, ask for a "
                "slower loop, or design on a dense model with method='observer'."
            )
        timebase, poles = self.timebase, self.loop_poles(K, measured, 0.0)
        rates = np.abs(timebase.exponents(poles)).clip(0, self.band[1])
        smooth = logarithmic(rates[rates > 0].min() / 3, 3 * rates.max(), _PER_DECADE)
        omega = merge(smooth, resonances(poles, timebase), self.resonances(), 1.001 * self._tones)
        omega = omega[omega <= self.band[1]]
        points, (y, u) = timebase.eigenvalues(1j * omega), np.ix_(measured, self.signals.controls)
        G = self.response(omega)[:, y, u]
        noise = steady_loop(G, K, points, np.eye(len(measured)) + 0 * points[:, None, None])[1]
        worst = np.argmax(self._projection.residuals(points) * np.linalg.norm(noise, axis=(1, 2)))
        true = self._projection.extend(points[worst]) @ self._spread + self._plant.D
        self.model, self._tests = self._reduced(), self._tests + 1
        return float(np.linalg.norm(noise[worst] @ (true[y, u] - G[worst]), 2))
