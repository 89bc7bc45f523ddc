"""The stability margins of a loop, from its frequency response.

The peaks are those of ``S = inv(I − G K)``, ``T = I − S`` and ``K S``. The classical margins are
those of one loop at a time with the others closed, whose loop gain is ``L_i = T_ii / S_ii``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._display import Summarised
from .._linalg.arrays import EPS, Array
from .._linalg.scaling import best_scaling, scaled, singular_values
from .._linalg.timebase import TimeBase
from .sampled_loop import SampledLoop
from .sensitivity import Sensitivities

# A gain margin beyond this factor comes from rounding.
_FINITE = 1e7
# Each step halves the gap around a crossing, and the last one interpolates.
_BISECTIONS = 8


@dataclass(frozen=True, repr=False)
class Margins(Summarised):
    """The margins of a design, as `MomentAssignment.margins` describes them."""

    sensitivity: float
    complementary_sensitivity: float
    noise_gain: float
    crossover: float
    gain_margin: float
    phase_margin: float
    delay_margin: float
    _timebase: TimeBase


def margins_of(loop: SampledLoop) -> Margins:
    """Those of the loop around one plant."""
    functions, problem, timebase = loop.functions, loop.problem, loop.plant.timebase
    L = _loop_gains(functions)
    channel, crossovers, on_circle = _crossings(loop, L, lambda gains: np.abs(gains) - 1)
    highest = [crossovers[channel == index].max(initial=0) for index in range(L.shape[1])]
    stays_high, phases = np.abs(L[-1]) >= 1, np.angle(-on_circle)
    loops = functions.loops(problem.measured, problem.regulated)
    delays = np.mod(phases, 2 * np.pi) / crossovers

    # At both ends of the axis the loop gain is real too, unless it is 0 or infinite there.
    ends = [
        L[end][np.abs(L[end] - L[beside]) < 0.02 * np.abs(L[end])]
        for end, beside in ((0, 1), (-1, -2))
    ]
    on_axis = np.concatenate([_crossings(loop, L, np.imag)[2], *ends])
    factors = -1 / on_axis.real[np.abs(on_axis.imag) < -0.05 * on_axis.real]
    return Margins(
        peak(scaled(functions.S, best_scaling(functions.S))),
        peak(scaled(functions.T, best_scaling(functions.T))),
        peak(loop.in_users_units(functions)[1]),
        float(np.where(stays_high, timebase.nyquist, highest)[loops].min()),
        _nearest_to_one(factors[np.abs(np.log(factors)) < np.log(_FINITE)]),
        float(np.degrees(np.abs(phases).min(initial=np.inf))),
        0.0 if stays_high.any() and not timebase.discrete else float(delays.min(initial=np.inf)),
        timebase,
    )


def worst_of(each: Sequence[Margins]) -> Margins:
    """The worst of each margin over several plants."""
    return Margins(
        max(own.sensitivity for own in each),
        max(own.complementary_sensitivity for own in each),
        max(own.noise_gain for own in each),
        min(own.crossover for own in each),
        _nearest_to_one(np.array([own.gain_margin for own in each])),
        min(own.phase_margin for own in each),
        min(own.delay_margin for own in each),
        each[0]._timebase,
    )


def peak(response: Array) -> float:
    """The largest singular value at any frequency."""
    return float(singular_values(response).max())


def _loop_gains(functions: Sensitivities) -> Array:
    """(frequencies, channels), with the sign of negative feedback."""
    S = functions.S.diagonal(axis1=1, axis2=2)
    return functions.T.diagonal(axis1=1, axis2=2) / np.where(S == 0, EPS**2, S)


def _crossings(
    loop: SampledLoop, L: Array, measure: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The channel, the frequency and the loop gain wherever `measure` of that changes sign."""
    values = measure(L)
    before, channel = np.nonzero((values[:-1] > 0) != (values[1:] > 0))
    if not before.size:
        return channel, np.zeros(0), np.zeros(0, complex)
    sides, each = np.array([before, before + 1]), np.arange(len(before))
    ends, gains = loop.omega[sides], L[sides, channel]
    for _ in range(_BISECTIONS):
        middles = ends.mean(axis=0)
        found = _loop_gains(loop.at(middles))[each, channel]
        side = ((measure(found) > 0) != (measure(gains[0]) > 0)).astype(int)
        ends[side, each], gains[side, each] = middles, found
    share = measure(gains[0]) / (measure(gains[0]) - measure(gains[1]))
    # Where the two sides do not meet, the gain has passed through a pole or a zero.
    is_crossing = np.abs(gains[1] - gains[0]) < 0.5 * np.abs(gains[0])
    omega, gain = (pair[0] + share * (pair[1] - pair[0]) for pair in (ends, gains))
    return channel[is_crossing], omega[is_crossing], gain[is_crossing]


def _nearest_to_one(factors: Array) -> float:
    return float(min(factors, key=lambda factor: abs(np.log(factor)), default=np.inf))
