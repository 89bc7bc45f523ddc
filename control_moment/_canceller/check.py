"""The check of a canceller: some of its frozen loops are closed afresh, as any design's loop is.

The search has seen every loop through its phasors. Here the worst of them, and others across the
band, are plain compensators around the user's plants, so that nothing rests on that structure.
"""

from functools import cached_property

import numpy as np

from .._core.arrays import Array
from .._core.errors import AccuracyError, MomentError
from .._core.runner import SERIAL
from .._linalg.frequency import Realization
from .._loops.margins import Margins, margins_of, resolved_loop, worst_of
from .._moments.problem import Problem
from .._signals.generator import SignalGenerator
from .law import Schedule
from .peaks import Cases
from .plants import Plant
from .tuning import Tuning, with_middles

_ACROSS = 7


class _FrozenProblem(Problem):
    """What the margins need to know of a problem. Its generator has one tone for each block."""

    @cached_property
    def mode_exponents(self) -> Array:
        poles = np.linalg.eigvals(self.generator.S)
        return self.model.timebase.exponents(poles[poles.imag > 0])


class CheckedBand:
    """A schedule, and the figures of the loops that it gives. Creating one checks their stability.

    Attributes
    ----------
    cases : Cases
        The frozen loops that the search has checked, and `peaks` has a row for each.
    points : ndarray
        The points of the band at which the figures are shown.
    evidence : list of str
        What the stability on measured plants rests on.
    """

    def __init__(self, tuning: Tuning, schedule: Schedule, cases: Cases) -> None:
        self.tuning, self.schedule, self.cases = tuning, schedule, cases
        self.core, self.plants, self.tones = tuning.core, tuning.plants, tuning.tones
        self.points, self.peaks = with_middles(schedule.points), tuning.peaks(cases)
        self._worst = set(self.peaks.argmax(axis=0))
        self._across = set(np.linspace(0, len(self.points) - 1, _ACROSS).astype(int))
        self._margins: dict[int, Margins] = {}
        found = [self._stable(plant, index) for plant in self.plants for index in self._worst]
        self.evidence = [words for words in dict.fromkeys(found) if words]

    @property
    def worst_peaks(self) -> Array:
        """Of `S`, `T` and ``K S``."""
        own = self._margins_of(self._worst)
        return np.array([own.sensitivity, own.complementary_sensitivity, own.noise_gain])

    @property
    def margins(self) -> Margins:
        return self._margins_of(self._worst | self._across)

    @cached_property
    def settling_times(self) -> Array:
        """(plants, `points`)."""
        rates, period = self.schedule(self.points), self.tones.timebase.period
        each = [self.tuning.settling(self.points, rates, [plant]) for plant in self.plants]
        return period * np.array(each)

    @cached_property
    def peaks_at_points(self) -> Array:
        """(`points`, 3). For found tones, the worst of the checked sets that have a tone nearby."""
        if self.tones.orders is not None or self.tones.count == 1:
            return self.peaks
        case, tone = np.nonzero(self.cases.rates)
        nearest = np.interp(self.cases.angles[case, tone], self.points, range(len(self.points)))
        peaks = np.zeros((len(self.points), 3))
        np.maximum.at(peaks, nearest.round().astype(int), self.peaks[case])
        return peaks

    def _compensator(self, index: int) -> tuple[Array, Realization]:
        """The tones of a case and its compensator. Tones that coincide add their rates."""
        angles, rates = (each[index][self.cases.rates[index] > 0] for each in self.cases)
        angles, which = np.unique(angles, return_inverse=True)
        K = self.core.frozen(angles, np.bincount(which, rates))
        return angles, self.core.in_users_units(K)

    def _stable(self, plant: Plant, index: int) -> str:
        angles, K = self._compensator(index)
        try:
            if plant.is_measured:
                return f"On {plant.label}: {plant.certify(K)}"
            poles = plant.frequency_model.loop_poles(K, plant.outputs, 0.0)
            if np.abs(poles).max() < 1:
                return ""
            raise AccuracyError("the loop is not stable, though its frequency response says so")
        except MomentError as error:
            tones = ", ".join(self.tones.name_range(angle, angle) for angle in angles)
            raise type(error)(f"on {plant.label}, for tones at {tones}, {error}") from None

    def _margins_of(self, indices: set[int]) -> Margins:
        for index in indices - self._margins.keys():
            angles, K = self._compensator(index)
            timebase = self.tones.timebase
            tones = [SignalGenerator.sinusoid(angle / timebase.period) for angle in angles]
            own = SignalGenerator.stack(*tones).sample(timebase.period)
            each = []
            for plant in self.plants:
                y = plant.outputs
                problem = _FrozenProblem(plant.model, own, np.zeros(0), y, y, 0, True, 0, SERIAL)
                each.append(margins_of(resolved_loop(problem, plant.frequency_model, K, None)))
            self._margins[index] = worst_of(each)
        return worst_of([self._margins[index] for index in indices])
