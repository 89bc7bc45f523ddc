"""One output of a record, with the inputs that drive it, as the fit sees them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .held_input import HeldInput

MOST_DRIFT = 3
# No model is asked to be closer to a record than this share of its range.
PRECISION = 1e-4
# An input has moved once it has left its first value by this share of its range.
_MOVED = 0.1


@dataclass(frozen=True)
class Trace:
    """Time counts in typical sampling periods from the start, and signals have a range of about 1.

    Attributes
    ----------
    times, values : ndarray
        The samples of the output, without gaps.
    input_times, input_values : ndarray
        The samples of the inputs, with a row for each input.
    floor : float
        A variance below which errors are no evidence.
    period : float
        The typical time between two samples of the output.
    extent : (float, float)
        The times between which the drift and the initial transient are reckoned.
    gaps : tuple
        The input, the start and the end of each stretch in which that input may have moved unseen.
    least_delay : float
        It is negative if an input may be taken to have moved before the sample that shows it.
    """

    times: Array
    values: Array
    input_times: Array
    input_values: Array
    floor: float
    period: float
    extent: tuple[float, float]
    gaps: tuple[tuple[int, float, float], ...]
    least_delay: float = 0.0

    @cached_property
    def inputs(self) -> list[HeldInput]:
        return [HeldInput(self.input_times, row, self.times) for row in self.input_values]

    @cached_property
    def first_moves(self) -> Array:
        """When each input starts to move."""
        return np.asarray(self.input_times[first_moves(self.input_values)])

    @cached_property
    def spans(self) -> Array:
        """For how long the answer to each input is seen."""
        return np.maximum(self.times[-1] - self.first_moves, self.period)

    @cached_property
    def samples_at_rest(self) -> int:
        """How many come before any input moves."""
        return int(np.searchsorted(self.times, self.first_moves.min()))

    @cached_property
    def trends(self) -> Array:
        """A constant, and the powers of time that make up a drift."""
        share = (self.times - self.extent[0]) / np.ptp(self.extent)
        return np.asarray(share ** np.arange(MOST_DRIFT + 1)[:, None])

    def only(self, samples: Array | slice) -> "Trace":
        return replace(self, times=self.times[samples], values=self.values[samples])

    def averaged(self, block: int) -> "Trace":
        """With each `block` of samples replaced by its mean, and the inputs too if that is less."""
        if block == 1:
            return self
        count = len(self.times) // block
        times, values = (
            each[: count * block].reshape(count, block).mean(axis=1)
            for each in (self.times, self.values)
        )
        floor = max(self.floor / block, PRECISION**2)
        coarse = replace(self, times=times, values=values, floor=floor, period=self.period * block)
        if max(len(held.times) for held in self.inputs) <= count:
            return coarse
        edges = np.unique(np.append(self.input_times[::block], self.input_times[-1]))
        areas = [
            HeldInput(self.input_times, row, edges).integral(1, 0.0) for row in self.input_values
        ]
        means = np.pad(np.diff(areas) / np.diff(edges), [(0, 0), (1, 0)])
        return replace(coarse, input_times=np.append(edges[0], edges[:-1]), input_values=means)

    def opening(self, count: int) -> "Trace":
        """At most `count` samples, from shortly before the first move of an input."""
        start = max(min(self.samples_at_rest - count // 10, len(self.times) - count), 0)
        part = self.only(slice(start, start + count))
        end = np.searchsorted(self.input_times, part.times[-1], side="right")
        return replace(
            part,
            input_times=self.input_times[:end],
            input_values=self.input_values[:, :end],
            extent=(part.times[0], part.times[-1]),
        )


def first_moves(inputs: Array) -> Array:
    """For each row, the first sample that has clearly left the first value."""
    away = np.abs(inputs - inputs[:, :1])
    return np.asarray(np.argmax(away > _MOVED * away.max(axis=1, keepdims=True), axis=1))
