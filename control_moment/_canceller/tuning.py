"""Choose the rate at each point of the band: as fast as wanted, and as slow as the bounds need."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.arrays import Array
from .._core.errors import NotStabilizableError
from .._loops.margins import DEFAULT_PEAKS
from .._loops.specification import Specification
from .._plants.frequency_grid import merge
from .law import Core, Schedule
from .peaks import Cases, FrozenLoops
from .plants import Plant
from .settling import samples_to_settle

# Rates as shares of a tone's distance from 0, from the next tone and from its alias: the default,
# which settles in six periods, and the most, beyond which the phasors get in each other's way.
_USUAL, _FASTEST = 0.1, 0.4
# A phasor adds about its rate to the variance of white noise. All together add this by default.
_USUAL_NOISE, _MOST_NOISE = 0.025, 0.075
# At _CRAWL times the rate, only the peaks are left that no rate avoids. A default bound, or one
# that is below those peaks, is raised to at least _ROOM times them.
_CRAWL, _ROOM = 1e-4, 1.15
# A settling time that was asked for comes before the default margins, up to these peaks.
_THIN_PEAKS = 4.0, 4.0
# The points of the band are so close that the plant's gain changes by this between them at first.
_CHANGE, _FIRST_POINTS, _MOST_POINTS = 0.2, 9, 300
# Tones count for the settling time if they are this many rates apart. Closer ones beat slowly.
_APART = 4.0


class Tuning:
    """The search for a `Schedule`, and the figures of the loops that one gives."""

    def __init__(self, core: Core, plants: Sequence[Plant], bounds: Specification) -> None:
        self.core, self.plants, self.bounds, self.tones = core, plants, bounds, core.tones
        self.loops = [FrozenLoops(core, plant) for plant in plants]
        # For each of the three peaks, whether its bound must be kept exactly. One that no rate
        # can keep at some speed is relaxed at all, or it would slow the others for nothing.
        self._is_binding = np.array([*[bool(bounds.max_sensitivity)] * 2, True])

    def schedule(self) -> tuple[Schedule, Cases]:
        """The rates, and the loops that were checked with them.

        A point is added between any two until the rate joined by lines keeps the bounds there.
        """
        points = self._first_points()
        schedule, is_new = Schedule(points, self._rates_at(points)), np.ones(len(points), bool)
        while len(schedule.points) < _MOST_POINTS:
            points, widths = schedule.points, np.diff(schedule.points)
            middles = (points[1:] - widths / 2)[
                (is_new[1:] | is_new[:-1]) & (widths > 1e-5 * points[1:])
            ]
            if not middles.size or not (added := middles[self._misses(middles, schedule)]).size:
                break
            order = np.argsort(joined := np.append(points, added))
            rates, is_new = np.append(schedule.rates, self._rates_at(added)), order >= len(points)
            schedule = Schedule(joined[order], rates[order])
        if self.tones.orders is None and self.tones.count > 1:
            return self._for_any_tones(schedule)
        points = with_middles(schedule.points)
        return schedule, self.cases(points, schedule(points))

    def cases(self, points: Array, rates: Array) -> Cases:
        """The loop at each point. Tones that are found all lie there, where their notches add."""
        multiples = np.resize(self.tones.multiples, self.tones.count)
        return Cases(np.outer(points, multiples), np.outer(rates, np.ones(self.tones.count)))

    def peaks(self, cases: Cases) -> Array:
        """(cases, 3): the worst peaks of `S`, `T` and ``K S`` over the plants."""
        return np.max([loops.peaks(cases) for loops in self.loops], axis=0)

    def settling(self, points: Array, rates: Array, plants: Sequence[Plant]) -> Array:
        """The samples to settle at each point, on the slowest of these plants."""
        return np.array(
            [
                max(
                    samples_to_settle(self.core, plant, angles, np.full(len(angles), rate))
                    for plant in plants
                    for angles in self._tone_sets(point, rate)
                )
                for point, rate in zip(points, rates, strict=True)
            ]
        )

    def _tone_sets(self, point: float, rate: float) -> list[Array]:
        """The tones at a point, and for found ones also as many as fit around it."""
        (low, high), gap = self.tones.ends, _APART * rate
        count = (
            1 if self.tones.orders is not None else min(self.tones.count, 1 + (high - low) // gap)
        )
        comb = gap * np.arange(count)
        comb += np.clip(point - comb[-1] / 2, low, high - comb[-1])
        return [point * self.tones.multiples] + [comb] * (len(comb) > 1)

    def _first_points(self) -> Array:
        """Points that follow every turn of the plants' gains at the tones."""
        low, high = self.tones.ends
        grids = [loops.grid / order for loops in self.loops for order in self.tones.multiples]
        fine = merge(np.geomspace(low, high, 200), *(grid.clip(low, high) for grid in grids))
        changes = []
        for angles in np.outer(self.tones.multiples, fine):
            sizes = np.log(np.abs(self.core.gains(angles)).max(axis=(1, 2)))
            changes.append(np.abs(np.diff(sizes)) / 2)
            for loops in self.loops:
                features = loops.features(angles)
                sizes = np.abs(features[1:]).max(axis=(1, 2)).clip(1)
                changes.append(np.abs(np.diff(features, axis=0)).max(axis=(1, 2)) / sizes)
        path = np.cumsum(np.max(changes, axis=0))
        steps = path // max(_CHANGE, 2 * path[-1] / _MOST_POINTS)
        return merge(
            np.geomspace(low, high, _FIRST_POINTS), fine[1:][np.diff(steps, prepend=0) > 0]
        )

    def _rates_at(self, points: Array) -> Array:
        angles = np.sort(np.outer(points, self.tones.multiples))
        gaps = np.diff(angles, prepend=0, append=2 * np.pi - angles[:, -1:]).min(axis=1)
        rates = np.minimum(_USUAL * gaps, min(_USUAL_NOISE, _MOST_NOISE / self.tones.count))
        if self.bounds.settling_time:
            rates = self._gentlest(points, np.minimum(_FASTEST * gaps, _FASTEST / self.tones.count))
        return rates * self._allowed(self.cases(points, rates))

    @cached_property
    def _samples(self) -> float:
        """The settling time that was asked for."""
        return (self.bounds.settling_time or np.inf) / self.tones.timebase.period

    def _gentlest(self, points: Array, fastest: Array) -> Array:
        """The least rates that settle in time; where none does, those that come nearest."""
        ceiling = fastest * self._allowed(self.cases(points, fastest))
        return np.array([self._least_rate(*each) for each in zip(points, ceiling, strict=True)])

    def _least_rate(self, point: float, ceiling: float) -> float:
        # Alone, a phasor takes 3.9 / rate. The loop's own transients add to that, in steps.
        rate, slow, fast, tried = min(4.3 / self._samples, ceiling), 0.0, np.inf, {}
        for attempt in range(10):
            samples = self.settling(np.array([point]), np.array([rate]), self.plants)[0]
            tried[rate] = share = samples / self._samples
            slow, fast = (slow, rate) if share <= 0.97 else (rate, fast)
            if 0.88 <= share <= 0.97 or fast < 1.1 * slow or slow == ceiling:
                break
            if fast == np.inf:
                rate = min(rate * np.clip(share / 0.93, 1.1**attempt, 2), ceiling)
            else:
                rate = np.sqrt(slow * fast) if slow else rate * max(share / 0.93, 0.5)
        return fast if fast < np.inf else min(tried, key=tried.__getitem__)

    def _misses(self, points: Array, schedule: Schedule) -> Array:
        """Where the schedule does not serve between its own points."""
        misses = self._allowed(self.cases(points, schedule(points))) < 1
        if self.bounds.settling_time:
            is_slow = self.settling(points, schedule(points), self.plants) > 0.99 * self._samples
            slow = points[is_slow]
            if slow.size:  # no point helps where the bounds allow no faster rate
                rates = self._rates_at(slow)
                misses[is_slow] |= self.settling(slow, rates, self.plants) <= 0.98 * self._samples
        return misses

    def _allowed(self, cases: Cases) -> Array:
        """The share of its rates at which each loop keeps the bounds; 1 if it does already."""
        asked = self.bounds.max_sensitivity
        usual = _THIN_PEAKS if self.bounds.settling_time else DEFAULT_PEAKS
        bounds = np.array([*(asked or usual), self.bounds.max_noise_gain or np.inf])
        shares, peaks = np.ones(len(cases.angles)), self.peaks(cases)
        if not (over := np.flatnonzero((peaks > 0.99 * bounds).any(axis=1))).size:
            return shares
        least = self.peaks(cases.only(over).times(_CRAWL))
        if not np.isfinite(least).all():
            raise self._unstable()
        self._is_binding &= (least < bounds).all(axis=0)
        bounds = np.where(self._is_binding, bounds, np.maximum(bounds, _ROOM * least))
        # The aim is below what is accepted, so that the lines between the points pass too.
        aim = np.maximum(0.975 * bounds, (bounds + least) / 2)
        is_over = (peaks[over] > np.maximum(0.99 * bounds, (bounds + aim) / 2)).any(axis=1)
        if is_over.any():
            over, aim = over[is_over], aim[is_over]
            low, high = np.full(len(over), _CRAWL), shares[over]
            for _ in range(9):
                middle = np.sqrt(low * high)
                holds = (self.peaks(cases.only(over).times(middle)) <= aim).all(axis=1)
                low, high = np.where(holds, middle, low), np.where(holds, high, middle)
            shares[over] = low
        return shares

    def _for_any_tones(self, schedule: Schedule) -> tuple[Schedule, Cases]:
        """Lower the rates until a search over sets of tones finds none that misses a bound."""
        random, points = np.random.default_rng(0), schedule.points
        spread = np.arange(self.tones.count) - (self.tones.count - 1) / 2
        each = with_middles(points)[:, None]
        some = each[:: len(each) // 30 + 1]
        combs = [each + 0 * spread, *(some + gap * schedule(some) * spread for gap in (1, 3))]
        alone = np.where(spread == spread[0], each, np.nan)
        scattered = random.choice(each[:, 0], (60 * len(spread), len(spread)))
        scattered[:, 1:][random.random(scattered[:, 1:].shape) < 0.15] = np.nan
        sets = np.vstack([*combs, alone, scattered]).clip(*self.tones.ends)
        while True:
            sets = np.vstack([sets, self._climbed(sets, schedule, random)])
            cases, rates = _cases_of(sets, schedule), schedule.rates.copy()
            if ((shares := self._allowed(cases)) == 1).all():
                return schedule, cases
            case, tone = np.nonzero((shares[:, None] < 1) & np.isfinite(sets))
            above = points.searchsorted(sets[case, tone]).clip(1, len(points) - 1)
            for index in (above - 1, above):
                np.minimum.at(rates, index, shares[case] * schedule.rates[index])
            schedule = Schedule(points, rates)

    def _climbed(self, sets: Array, schedule: Schedule, random: np.random.Generator) -> Array:
        """The sets of tones with the highest of each peak, moved at random to raise it further."""
        peaks = self.peaks(_cases_of(sets, schedule))
        which, starts = np.tile(range(3), 3), np.argsort(-peaks, axis=0)[:3].ravel()
        best, heights, rows = sets[starts], peaks[starts, which], np.arange(len(which))
        for step in np.geomspace(0.3, 0.005, 8):
            moves = step * random.normal(size=(5, *best.shape))
            moves *= random.random(moves.shape) < 0.6
            tried = (best * np.exp(moves)).clip(*self.tones.ends)
            found = self.peaks(_cases_of(np.vstack(tried), schedule)).reshape(len(tried), -1, 3)
            found = np.vstack([heights, found[:, rows, which]])
            best = np.concatenate([best[None], tried])[found.argmax(axis=0), rows]
            heights = found.max(axis=0)
        return best

    def _unstable(self) -> NotStabilizableError:
        """The error for a plant whose gain at a tone is so far from the model's."""
        points = with_middles(with_middles(self._first_points()))
        cases, parts = self.cases(points, _CRAWL * _USUAL * points), []
        for loops in self.loops:
            if (is_unstable := ~np.isfinite(loops.peaks(cases)[:, 0])).any():
                parts.append(
                    f"on {loops.plant.label} at {self.tones.name_where(points, is_unstable)}"
                )
        return NotStabilizableError(
            f"no rate is slow enough for a stable loop {', or '.join(parts) or 'on every plant'}. "
            "The phase of that plant is 90° or more from that of the canceller's model of sys "
            "there. Choose a band beside that, or bring the plants closer together; for data, "
            "measure more frequencies there."
        )


def with_middles(points: Array) -> Array:
    return merge(points, (points[1:] + points[:-1]) / 2)


def _cases_of(sets: Array, schedule: Schedule) -> Cases:
    """The loops for sets of found tones, in which NaN is a spare tracker."""
    angles = np.nan_to_num(sets, nan=schedule.points[0])
    return Cases(angles, schedule(angles) * np.isfinite(sets))
