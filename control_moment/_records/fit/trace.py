"""One output of a log, with the inputs that drive it, as the fit sees them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .entry import MOST_INTEGRATORS, MOST_ORDER, Entry, Sliding
from .experiment import has_moved
from .held_input import HeldInput
from .motion import Motion

# A long record is searched in views of so many samples, each this much finer than the last.
VIEW_SAMPLES, _FINER = 4000, 16
# An input moves often if it does so many times, by this share of its range.
_MANY_MOVES, _SWING = 10, 0.3
# An input starts early if it does within so many mean holds.
_EARLY = 3.0


@dataclass(frozen=True)
class Trace:
    """Time counts in typical sampling periods, and signals have a range of about 1.

    Several records follow each other on one axis of time.

    Attributes
    ----------
    times, values : ndarray
        The samples of the output, without gaps.
    input_times, input_values : ndarray
        The samples of the inputs, with a row for each, less its level before the record.
    starts, ends : ndarray
        The first and the last time of each record.
    onset : float
        When the experiment begins to move the plant.
    floor : float
        A variance below which errors are no evidence.
    period : float
        The typical time between two samples of the output.
    motion : Motion
        Which way the output moves.
    gaps : tuple
        The input, the start and the end of each stretch in which that input may have moved unseen.
    is_from_rest, fits_before : bool
        Whether the inputs before the records are known, and whether they are parameters.
    is_closed_loop : bool
        Whether the inputs answer the outputs, and so the noise.
    least_delay : float
        It is negative if an input may be taken to have moved before the sample that shows it.
    """

    times: Array
    values: Array
    input_times: Array
    input_values: Array
    starts: Array
    ends: Array
    onset: float
    floor: float
    period: float
    motion: Motion
    gaps: tuple[tuple[int, float, float], ...] = ()
    is_from_rest: bool = False
    fits_before: bool = False
    is_closed_loop: bool = False
    most_order: int = MOST_ORDER
    least_delay: float = 0.0

    def admits(self, entry: Entry) -> bool:
        """Whether it is proper, and within the order.

        Behind a direct term, samples cannot show a fraction of a delay. In a closed loop, that
        term would be taken for the inverse of the controller's.
        """
        most_terms = entry.order if entry.has_delay or self.is_closed_loop else entry.order + 1
        is_small = entry.order <= self.most_order and entry.integrators <= MOST_INTEGRATORS
        return is_small and 0 < entry.terms <= most_terms

    @property
    def path(self) -> Entry:
        """A gain and a delay, for which the poles are still to be found."""
        shifts = (0.0,) * len(self.starts) if self.fits_before else ()
        return Entry(terms=1, has_delay=True, shifts=shifts)

    def held(self, values: Array, at: Array | None = None) -> HeldInput:
        """A signal with the samples of the inputs."""
        return HeldInput(self.input_times, values, self.starts, self.times if at is None else at)

    @cached_property
    def inputs(self) -> list[HeldInput]:
        return [self.held(row) for row in self.input_values]

    @cached_property
    def opening_steps(self) -> list[HeldInput]:
        """For each record, an input that is 1 in it."""
        record = self.record_at(self.input_times)
        return [self.held(np.where(record == k, 1.0, 0.0)) for k in range(len(self.starts))]

    def record_at(self, times: Array) -> Array:
        return np.searchsorted(self.starts[1:], times, side="right")

    @cached_property
    def records(self) -> list[slice]:
        """The samples of each record."""
        edges = [0, *np.searchsorted(self.times, self.starts[1:]), len(self.times)]
        return list(map(slice, edges[:-1], edges[1:]))

    def centred(self, signal: Array) -> Array:
        """Less its mean in each record."""
        parts = [signal[record] for record in self.records]
        return np.concatenate([part - part.mean() for part in parts if part.size])

    @cached_property
    def spans(self) -> Array:
        """For how long the answer to each input is seen, in the record that shows it longest."""
        spans = np.full(len(self.input_values), self.period)
        for index, row in enumerate(self.input_values):
            moved = self.input_times[has_moved(row)]
            ends = np.minimum(self.ends[self.record_at(moved)], self.times[-1])
            spans[index] = (ends - moved).max(initial=self.period)
        return spans

    @cached_property
    def samples_at_rest(self) -> int:
        return int(np.searchsorted(self.times, self.onset))

    @cached_property
    def moves_often(self) -> bool:
        """Whether the inputs make many moves that are more than noise."""
        sizes = [np.abs(held.steps).sum() for held in self.inputs]
        return bool(max(sizes) > _MANY_MOVES and max(map(_swings, self.inputs)) > _MANY_MOVES)

    @cached_property
    def starts_restless(self) -> bool:
        """An input that moves early and often was probably moving before the record began."""
        if self.is_from_rest or not self.moves_often:
            return False
        holds = np.sum(self.ends - self.starts) / max(map(_swings, self.inputs))
        return bool(self.onset < _EARLY * holds)

    @cached_property
    def trends(self) -> Array:
        """A constant for each record, and then the powers of its time that make up a drift."""
        record = self.record_at(self.times)
        share = (self.times - self.starts[record]) / (self.ends - self.starts)[record]
        is_inside = record == np.arange(len(self.starts))[:, None]
        return np.vstack([is_inside * share**power for power in range(MOST_INTEGRATORS + 1)])

    @cached_property
    def from_middle(self) -> Array:
        """The time of each sample from the middle of its record."""
        return np.asarray(self.times - (self.starts + self.ends)[self.record_at(self.times)] / 2)

    @cached_property
    def _directions(self) -> dict[tuple[int, Sliding], HeldInput]:
        return {}

    def direction(self, index: int, sliding: Sliding) -> HeldInput:
        """The share of the Coulomb friction that acts against an input, from −1 to 1."""
        if (index, sliding) not in self._directions:
            is_needed = self.motion.times <= self.times[-1]
            times, signs = self.motion.times[is_needed], self.motion.signs(sliding)[is_needed]
            pushing = self.held(self.input_values[index], times).delayed(sliding.delay)
            shares = np.where(
                signs == 0, (pushing / sliding.breakaway).clip(-1, 1), sliding.sense * signs
            )
            self._directions[index, sliding] = HeldInput(times, shares, self.starts, self.times)
        return self._directions[index, sliding]

    def only(self, samples: Array | slice) -> "Trace":
        return replace(self, times=self.times[samples], values=self.values[samples])

    def views(self) -> Iterator[tuple["Trace", "Trace"]]:
        """The whole and a short view of it, at each resolution from the coarsest to its own."""
        block = math.ceil(len(self.times) / VIEW_SAMPLES)
        while True:
            whole = self._averaged(block)
            yield whole, whole.opening(VIEW_SAMPLES)
            if block == 1:
                return
            block = math.ceil(block / _FINER)

    def _averaged(self, block: int) -> "Trace":
        """With each `block` of samples replaced by its mean, and the inputs too if that is less."""
        if block == 1:
            return self
        blocks = np.vstack(
            [
                np.arange(own.start, own.stop - (own.stop - own.start) % block).reshape(-1, block)
                for own in self.records
            ]
        )
        times, values = self.times[blocks].mean(axis=1), self.values[blocks].mean(axis=1)
        coarse = replace(self, times=times, values=values, period=self.period * block)
        if max(len(held.times) for held in self.inputs) <= len(times):
            return coarse
        firsts = np.searchsorted(self.input_times, np.append(self.starts, self.ends))
        edges = np.union1d(np.arange(0, len(self.input_times), block), firsts)
        holds = np.diff(self.input_times, append=self.input_times[-1]) + self.period / 1e6
        areas = np.add.reduceat(self.input_values * holds, edges, axis=1)
        means = areas / np.add.reduceat(holds, edges)
        return replace(coarse, input_times=self.input_times[edges], input_values=means)

    def opening(self, count: int) -> "Trace":
        """About `count` samples: of each record a share, from shortly before an input moves."""
        if len(self.times) <= count:
            return self
        moved = self.input_times[np.any([*map(has_moved, self.input_values)], axis=0)]
        share, samples = count // len(self.starts), []
        for own, start in zip(self.records, self.starts, strict=True):
            first = np.min(moved, where=moved >= max(start, self.onset), initial=np.inf)
            index = min(int(np.searchsorted(self.times, first)) - share // 10, own.stop - share)
            samples.append(np.arange(own.start, own.stop)[max(index - own.start, 0) :][:share])
        part = self.only(np.concatenate(samples))
        lasts = [part.times[own].max(initial=0) for own in part.records]
        ends = np.minimum(self.ends, np.maximum(lasts, self.starts + self.period))
        is_needed = self.input_times <= ends[self.record_at(self.input_times)]
        times, values = self.input_times[is_needed], self.input_values[:, is_needed]
        return replace(part, input_times=times, input_values=values, ends=ends)


def _swings(held: HeldInput) -> int:
    """How often an input changes by a clear share of its range."""
    return int(np.count_nonzero(np.diff(np.round(held.levels / _SWING + 0.01))))
