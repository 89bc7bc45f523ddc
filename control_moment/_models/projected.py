"""The frequency response of a large plant, from a Krylov model that grows on demand.

The model has the plant's unstable poles, so its error Δ is stable, and changes the loop by
``K S Δ``. The plant is solved where that may be largest, and each such point joins the model, until
the loop is seen not to care.
"""

from collections.abc import Sequence

import numpy as np

from .._errors import AccuracyError, SharedSpectrumError
from .._linalg.arrays import Array
from .._linalg.controllability import nearly_fixed
from .._linalg.descriptor import require_proper
from .._linalg.feedback import steady_loop
from .._linalg.frequency import Realization
from .._linalg.grid import logarithmic, merge, resonances
from .._linalg.krylov import Projection, stable_part, with_exact_poles
from .._linalg.modes import Mode
from .._linalg.spectrum import cluster_at, eigenvalues_near
from .._runner import Runner
from .closed_loop import UnstableLoop
from .dense.frequency import DenseResponse
from .dense.model import DenseModel
from .limits import UNSTABLE_POLES, require_within
from .state_model import StateModel

# The loop is stable if ``K S Δ`` stays below 1, and is tested for a hundredth of that.
_FOR_STABILITY = 0.01
_MOST_SHIFTS, _PER_DECADE = 40, 20
# A pole cannot be a shift. At this share of the way to the next pole, so many Taylor coefficients
# stand for those on the pole itself, to 1e-13.
_BESIDE, _TERMS_BESIDE = 0.02, 8
# As shares of the way to the next pole: the model has a pole of the plant if it is within the
# first, and is on its way to it if within the second.
_CONVERGED, _NEAR = 1e-6, 1e-2


class ProjectedResponse(DenseResponse):
    def __init__(self, plant: StateModel, modes: Sequence[Mode], runner: Runner) -> None:
        self._plant, (pencil, B, C), timebase = plant, plant.working_form, plant.timebase
        require_proper(pencil, B[:, plant.signals.controls], C)
        self._spectrum = spectrum = plant.spectrum(runner)
        require_within(
            spectrum.count or len(spectrum.unstable),
            UNSTABLE_POLES,
            "the number of poles of a large plant that are not stable",
            "Check the sign of A and dt, add the damping that it lacks, or use a dense model.",
        )
        self._known, self._unstable = spectrum.poles, spectrum.unstable
        # Disturbances often enter with the controls, and references enter no state at all.
        firsts = {B[:, index].tobytes(): int(index) for index in np.flatnonzero(B.any(axis=0))}
        distinct = B[:, list(firsts.values()) or [0]]
        self._spread = np.array([[np.array_equal(own, each) for each in B.T] for own in distinct.T])
        self._projection = Projection(pencil, distinct, C, np.zeros((len(C), distinct.shape[1])))
        self._tones = timebase.exponents(np.array([mode.eigenvalue for mode in modes])).imag
        self._tests, self._accepted, self._probed = 0, np.zeros(0), list[complex]()
        if not self._projection.is_exact:
            terms = {timebase.steady: 1} | {mode.eigenvalue: len(mode.powers) for mode in modes}
            for point in runner.track(list(terms), "projection"):
                self._match(point, terms[point])
            self._complete()
        super().__init__(self._reduced())

    @property
    def is_proven(self) -> bool:
        return self._spectrum.count == len(self._own(self._unstable, _CONVERGED))

    def interpolant(self) -> DenseModel:
        """The projection as it is, which has the plant's steady states on the modes."""
        return self._as_model(self._projection.reduced())

    def fixed_poles(self, measured: list[int], decay_rate: float) -> tuple[Array, ...]:
        """The plant's poles below this rate that the controls cannot move, or the sensors see."""
        system = self._projection.reduced()
        B = (system.B @ self._spread)[:, self.signals.controls]
        slow = self._known[self.timebase.margins(self._known, decay_rate) <= 0]
        poles = np.union1d(self._unstable, slow)
        poles = poles[[p.imag >= 0 < self._own(np.array([p]), _CONVERGED).size for p in poles]]
        gaps = np.array([self._cluster(pole)[1] for pole in poles])
        return tuple(
            poles[nearly_fixed(A, drive, poles, gaps)]
            for A, drive in ((system.A, B), (system.A.T, system.C[measured].T))
        )

    def include_poles(self, poles: Array) -> bool:
        """Those of a loop are the plant's own, if the search of the plant missed them."""
        count = len(self._probed)
        for pole in [] if self._projection.is_exact else poles[poles.imag >= 0][:2]:
            self._search(pole)
            if self._cluster(pole)[0].size:
                self._probe(pole)
        self.model = self._reduced()
        return len(self._probed) > count

    def refine(self, K: Realization, measured: list[int], tolerance: float) -> bool:
        entries = np.concatenate([matrix.ravel() for matrix in K.matrices])
        if self._projection.is_exact or np.array_equal(entries, self._accepted):
            return False
        # One good prediction may be luck, so it takes two in a row.
        if any(self._test(K, measured) > tolerance for _ in range(2)):
            return True
        self._accepted = entries
        return False

    def certify(self, K: Realization, measured: list[int]) -> str:
        while self.refine(K, measured, _FOR_STABILITY):
            pass
        if self.timebase.decay_rate(self.loop_poles(K, measured, 0.0)) <= 0:
            raise UnstableLoop("the loop is not stable")
        return (
            f"{self._about_the_plant()} The loop is stable around a Krylov model of order "
            f"{self.model.order}, which predicted the plant's response where it was least certain; "
            "it is assumed that the model misses no resonance that matters."
        )

    def final(self) -> DenseResponse:
        return DenseResponse(self.model)

    def _about_the_plant(self) -> str:
        count = len(self._own(self._unstable, _NEAR))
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

    def _cluster(self, point: complex) -> tuple[Array, float]:
        return cluster_at(self._plant.working_form[0], self._known, point)

    def _own(self, poles: Array, share: float) -> Array:
        """The poles of the projection that are among these of the plant, with their repeats."""
        found = self._projection.reduced().poles if poles.size else poles
        return found[[self._is_among(pole, poles, share) for pole in found]]

    def _is_among(self, pole: complex, poles: Array, share: float) -> bool:
        if not poles.size:
            return False
        nearest = poles[np.abs(poles - pole).argmin()]
        cluster, gap = self._cluster(nearest)
        # Rounding scatters a chain of integrators much farther than it moves a simple pole.
        share = max(share, _NEAR * (nearest == self._plant.timebase.steady))
        return bool(abs(pole - nearest) <= share * gap + 3 * np.abs(cluster - nearest).max())

    def _match(self, point: complex, terms: int, probes: int = 0) -> None:
        cluster, gap = self._cluster(point)
        if cluster.size:
            terms += _TERMS_BESIDE + len(cluster)
            self._projection.extend(point + _BESIDE * gap, terms, spare=0, probes=probes)
            return
        try:
            self._projection.extend(point, terms)
        except SharedSpectrumError:  # a stable pole, which nothing has looked for
            self._search(point)
            if not self._cluster(point)[0].size:
                raise
            self._match(point, terms)

    def _search(self, point: complex) -> None:
        """Learn the plant's poles near `point`."""
        timebase = self._plant.timebase
        found = eigenvalues_near(self._plant.working_form[0], [point], timebase)
        new = found[[not self._cluster(pole)[0].size for pole in found]]
        self._known = np.append(self._known, new)
        self._unstable = np.append(self._unstable, new[timebase.margins(new) <= 0])

    def _probe(self, pole: complex) -> None:
        """Take in a pole of the plant, even if it is hidden from the inputs."""
        if not self._is_among(pole, np.array(self._probed), _NEAR):
            self._probed.append(complex(self._known[np.abs(self._known - pole).argmin()]))
            self._match(self._probed[-1], 0, probes=1)

    def _complete(self) -> None:
        """Take in the unstable poles that the shifts have left out, and any hidden copies."""
        poles = self._unstable[self._unstable.imag >= 0]
        for pole in poles:
            if not self._own(np.array([pole]), _CONVERGED).size:
                self._probe(pole)
        for pole in poles:
            if len(self._own(self._unstable, _CONVERGED)) < (self._spectrum.count or 0):
                self._probe(pole)

    def _reduced(self) -> DenseModel:
        """The projection without the unstable poles that it has made up."""
        timebase, small = self._plant.timebase, self._projection.reduced()
        if not self._projection.is_exact:
            small = stable_part(small, timebase, lambda x: self._is_among(x, self._unstable, _NEAR))
        integrators, gap = self._cluster(timebase.steady)
        if np.isin(integrators, self._unstable).any():
            count = np.sum(np.abs(small.poles - timebase.steady) < _NEAR * gap)
            small = with_exact_poles(small, timebase.steady, int(count))
        return self._as_model(small)

    def _as_model(self, small: Realization) -> DenseModel:
        plant = self._plant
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
