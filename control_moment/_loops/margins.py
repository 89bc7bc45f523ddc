"""The stability margins of a loop, from its frequency response.

The peaks are those of ``S = inv(I − G K)``, ``T = I − S`` and ``K S``. The classical margins are
those of one loop at a time with the others closed, whose loop gain is ``L_i = T_ii / S_ii``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.arrays import EPS, Array
from .._core.display import Summarised
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._linalg.multiplicity import nonzero_rates
from .._moments.problem import Problem
from .._plants.frequency_grid import bends
from .._plants.frequency_model import FrequencyModel
from .grid import Grid, Setting
from .loop_on_grid import LoopOnGrid
from .plant_notches import Notches
from .scales import Scales
from .scaling import best_scaling, rough_scaling, scaled, singular_values
from .sensitivity import Sensitivities

# The default margins: a design aims below these peaks of S and T, and its summary flags higher
# ones. They guarantee a gain margin of 6 dB and a phase margin of 39°.
DEFAULT_PEAKS = 2.0, 1.5
# Of the peaks, relatively.
_ACCURACY = 2e-4
# A gain margin beyond this factor comes from rounding.
_FINITE = 1e7
# Each step halves the gap around a crossing, and the last one interpolates.
_BISECTIONS = 8


@dataclass(frozen=True, repr=False)
class Margins(Summarised):
    """The robustness of a design's loop, from `MomentAssignment.margins`. Print it for a summary.

    With several loops, `crossover` and the gain, phase and delay margins are the worst of one loop
    at a time, with the others closed. Errors in several loops together can be far more dangerous.

    Attributes
    ----------
    sensitivity, complementary_sensitivity : float
        The peak gains over frequency of those two functions. They are taken at the plant's outputs,
        or at its inputs if there are fewer of those. Several channels get the constant diagonal
        scaling that makes the peak least, so units do not matter.
    noise_gain : float
        The peak gain from sensor noise to the controls, in your units. For an estimated frequency
        response, these three peaks are the worst within two standard errors.
    crossover : float
        The highest frequency, in rad/s, at which the loop gain passes through 1. The summary also
        shows the first. It is 0 for a gain that stays below 1, and infinite or the Nyquist
        frequency for one that ends above 1.
    gain_margin : float
        The factor nearest to 1 that makes the loop unstable. As in `ct.margin`, it is below 1 if
        lowering the gain is the nearer danger.
    phase_margin : float
        The least change of phase, in degrees, that makes the loop unstable.
    delay_margin : float
        The least added delay, in the plant's unit of time, that makes the loop unstable.
    common_delay_margin : float
        The same for a delay on all controls at once. With one loop it is `delay_margin`.
    """

    sensitivity: float
    complementary_sensitivity: float
    noise_gain: float
    crossover: float
    gain_margin: float
    phase_margin: float
    delay_margin: float
    common_delay_margin: float
    _first_crossover: float
    _channels: int
    _timebase: TimeBase


def resolved_loop(
    problem: Problem, plant: FrequencyModel, K: Realization, poles: Array | None
) -> LoopOnGrid:
    """The loop around one plant, on a grid that resolves its peaks and its crossings.

    `poles` are those of the loop, if they are known already.
    """
    timebase, own, (inputs, outputs) = plant.timebase, K.poles, plant.units
    known = np.concatenate([timebase.exponents(own), problem.mode_exponents, plant.frequencies()])
    rates = nonzero_rates(np.abs(known).clip(0, plant.band[1]))
    typical = float(np.median(rates)) if rates.size else 1 / timebase.step
    scales = Scales(typical, inputs, outputs, np.zeros(len(outputs), bool))
    loop = LoopOnGrid.of(K, Grid.coarse(Setting(problem, [plant], scales)))
    poles = loop.closure.poles if poles is None else poles
    loop = loop.including_poles(poles, np.append(own, poles)).resolved(_hides_margins, _ACCURACY)
    # So far out that the first frequency can stand for 0, and the last for the other end.
    octaves = 2.0 ** np.arange(1, 7)
    top = timebase.nyquist * (1 - 1e-3 / octaves) if timebase.discrete else loop.omega[-1] * octaves
    return loop.including(np.append(loop.omega[0] / octaves, top))


def _hides_margins(loop: LoopOnGrid) -> Array:
    scaling = rough_scaling(loop.functions.S)
    peaks = _worst_gains(loop, lambda _: scaling)
    T, unscaled = peaks[1][0], loop.in_users_units()[0]
    # So that no crossing is missed, also of a small loop gain that sets a gain margin of up to 100.
    own = T.diagonal(axis1=1, axis2=2)
    coarse = bends(loop.omega, own) > (0.1 * np.abs(own[1:-1]).min(axis=1)).clip(0.002, 0.03)
    for response, gains in (*peaks, (unscaled, singular_values(unscaled)[:, 0])):
        coarse |= loop.hides_peak(response, gains, 0.0, _ACCURACY)
    return coarse


def _worst_gains(
    loop: LoopOnGrid, scaling_for: Callable[[Array], Array]
) -> list[tuple[Array, Array]]:
    """The scaled `S` and `T` and then ``K S``, each with its gains on the worst possible plant."""
    functions, scales, deviations = loop.functions, loop.setting.scales, loop.functions.deviations
    factors = [scaled(np.ones(1), scaling_for(own)) for own in (functions.S, functions.T)]
    factors.append(scales.input[:, None] / scales.output[loop.problem.measured])
    responses = list(map(np.multiply, (functions.S, functions.T, functions.noise), factors))
    gains = [singular_values(response)[:, 0] for response in responses]
    if deviations:
        off = map(np.multiply, (deviations.of_S, deviations.of_S, deviations.of_noise), factors)
        gains = [own + singular_values(each)[:, 0] for own, each in zip(gains, off, strict=True)]
    return list(zip(responses, gains, strict=True))


def margins_of(loop: LoopOnGrid) -> Margins:
    """The margins of the loop around one plant."""
    functions, timebase = loop.functions, loop.grid.timebase
    L = functions.loop_gains
    channel, crossovers, on_circle = _crossings(loop, _loop_gains, _above_one)
    highest = [crossovers[channel == index].max(initial=0) for index in range(L.shape[1])]
    stays_high = np.abs(L[-1]) >= 1
    delay_margin = _delay_margin(crossovers, on_circle, stays_high.any(), timebase)

    # At both ends of the axis the loop gain is real too, unless it is 0 or infinite there.
    ends = [
        L[end][np.abs(L[end] - L[beside]) < 0.02 * np.abs(L[end])]
        for end, beside in ((0, 1), (-1, -2))
    ]
    on_axis = np.concatenate([_crossings(loop, _loop_gains, np.imag)[2], *ends])
    factors = -1 / on_axis.real[np.abs(on_axis.imag) < -0.05 * on_axis.real]
    S, T, noise = (float(gains.max()) for _, gains in _worst_gains(loop, best_scaling))
    return Margins(
        S,
        T,
        noise,
        float(np.where(stays_high, timebase.nyquist, highest)[loop.high_gain_channels].min()),
        _nearest_to_one(factors[np.abs(np.log(factors)) < np.log(_FINITE)]),
        float(np.degrees(np.abs(np.angle(-on_circle)).min(initial=np.inf))),
        delay_margin,
        delay_margin if L.shape[1] == 1 else _common_delay_margin(loop),
        float(crossovers[np.isin(channel, loop.high_gain_channels)].min(initial=np.inf)),
        L.shape[1],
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
        min(own.common_delay_margin for own in each),
        min(own._first_crossover for own in each),
        each[0]._channels,
        each[0]._timebase,
    )


def peak(response: Array) -> float:
    """The largest singular value at any frequency."""
    return float(singular_values(response).max())


def high_gain_up_to(loop: LoopOnGrid, crossover: float) -> float:
    """The frequency up to which every loop gain exceeds 1, but for the plant's own notches.

    It is 0 if a gain starts below 1. No notch above `crossover` is excused.
    """
    notches = Notches.below(crossover, loop.setting.plants[0], loop.problem.measured)
    loop = loop.including(np.append(notches.edges, crossover)).resolved(
        lambda loop: loop.hides_dip(loop.omega[None] <= crossover, _ACCURACY), _ACCURACY
    )
    is_low = (np.abs(loop.loop_gains).min(axis=1) < 1) & ~notches.cover(loop.omega)
    # A target can force a low gain on a tone, in a notch that is too thin for any grid.
    tones = loop.problem.mode_exponents.imag
    forced = tones[(loop.least_gains_on_modes() < 1) & (tones > 0) & ~notches.cover(tones)]
    highest = float(forced.min(initial=loop.grid.timebase.nyquist))
    if not is_low.any():
        return highest
    if not (first := int(is_low.argmax())):
        return 0.0
    channel, crossings, _ = _crossings(loop, lambda each: each.least_loop_gains, _above_one)
    crossings = crossings[np.isin(channel, loop.high_gain_channels)]
    before, after = loop.omega[first - 1 : first + 1]
    between = crossings[(crossings >= before) & (crossings <= after)]
    return min(float(min(between, default=before)), highest)


def _loop_gains(functions: Sensitivities) -> Array:
    return functions.loop_gains


def _above_one(gains: Array) -> Array:
    return np.abs(gains) - 1


def _delay_margin(omega: Array, gains: Array, stays_high: bool, timebase: TimeBase) -> float:
    """The least delay that turns one of these `gains` of modulus 1 onto −1."""
    if stays_high and not timebase.discrete:
        return 0.0
    return float((np.mod(np.angle(-gains), 2 * np.pi) / omega).min(initial=np.inf))


def _common_delay_margin(loop: LoopOnGrid) -> float:
    """A delay on all controls turns all eigenvalues of the loop gain alike."""

    def eigenvalues(functions: Sensitivities) -> Array:
        of_S = np.linalg.eigvals(functions.S)
        return 1 / np.where(of_S == 0, EPS**2, of_S) - 1

    def moduli(functions: Sensitivities) -> Array:
        return np.sort(np.abs(eigenvalues(functions)), axis=1)

    omega = _crossings(loop, moduli, _above_one)[1]
    gains = eigenvalues(loop.at(omega)) if omega.size else np.zeros((0, 1))
    # Several eigenvalues may pass through the unit circle together.
    distances = np.abs(_above_one(gains))
    at, on_circle = np.nonzero(distances <= distances.min(axis=1, keepdims=True) + 1e-4)
    stays_high = moduli(loop.at(loop.omega[-1:])).max() >= 1
    return _delay_margin(omega[at], gains[at, on_circle], stays_high, loop.grid.timebase)


def _crossings(
    loop: LoopOnGrid,
    gains_of: Callable[[Sensitivities], Array],
    measure: Callable[[Array], Array],
) -> tuple[Array, Array, Array]:
    """The channel, the frequency and the gain wherever the `measure` of a gain changes sign."""
    L = gains_of(loop.functions)
    values = measure(L)
    before, channel = np.nonzero((values[:-1] > 0) != (values[1:] > 0))
    if not before.size:
        return channel, np.zeros(0), np.zeros(0, complex)
    sides, each = np.array([before, before + 1]), np.arange(len(before))
    ends, gains = loop.omega[sides], L[sides, channel]
    for _ in range(_BISECTIONS):
        middles = ends.mean(axis=0)
        found = gains_of(loop.at(middles))[each, channel]
        side = ((measure(found) > 0) != (measure(gains[0]) > 0)).astype(int)
        ends[side, each], gains[side, each] = middles, found
    share = measure(gains[0]) / (measure(gains[0]) - measure(gains[1]))
    # Where the two sides do not meet, the gain has passed through a pole or a zero.
    is_crossing = np.abs(gains[1] - gains[0]) < 0.5 * np.abs(gains[0])
    omega, gain = (pair[0] + share * (pair[1] - pair[0]) for pair in (ends, gains))
    return channel[is_crossing], omega[is_crossing], gain[is_crossing]


def _nearest_to_one(factors: Array) -> float:
    return float(min(factors, key=lambda factor: abs(np.log(factor)), default=np.inf))
