"""The costs and the bounds of a goal, as logarithms, with their gradients by Θ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from ..._core.arrays import EPS, Array
from ..._core.tolerances import MODEL_ROUNDING
from ..._linalg.frequency import Realization
from ..._loops.loop_on_grid import LoopOnGrid
from ..._loops.scaling import singular_values
from ..._plants.dense.settling import SETTLED
from .derivatives import Derivatives, gram
from .goal import Bound
from .structure import Structure

_TINY = 1e-300  # keeps the logarithm of a response that is exactly zero finite
# Errors later than this many time constants of the bandwidth count for more, so that no slow
# tail comes free.
_PATIENCE = 30.0
# A mode that is over within this many has nothing left to gain.
_AT_ONCE = 0.02
# The transients bend the criteria. That is looked for at about so many times, in so many signals.
_FEW_TIMES, _FEW_SIGNALS = 35, 8
# The weights of a relative change of the errors: of all, and of those after the settling time. An
# error that adds less than the last share of the average to the cost is too small to matter.
_KINK, _LATE_KINK, _SMALL_SHARE = 3.0, 20.0, 0.3
# Controls with this share of the gain that the bandwidth calls for have nothing left to save.
_NO_EFFORT = 0.03
# Feedforward closes no loop, so a measured disturbance may have four times the gain of a sensor.
_FEEDFORWARD = 0.25
# The inverse transform is good to a few parts in 1000 of the peak.
_SETTLED = 0.9 * SETTLED


def _straight() -> Array:
    return np.zeros((0, 0))


@dataclass(frozen=True)
class Cost:
    """`bends` gives rows whose products with a change of Θ are small where `gradient` holds.

    `curvature` gives Gauss and Newton's Hessian, for a cost that is a sum of squares.
    """

    value: float
    gradient: Callable[[], Array]
    bends: Callable[[], Array] = _straight
    curvature: Callable[[], Array] | None = None

    def plus(self, share: float, other: "Cost") -> "Cost":
        """With a share of a cost that may have bends, where this one has none."""
        return Cost(
            self.value + share * other.value,
            lambda: self.gradient() + share * other.gradient(),
            lambda: np.sqrt(share) * other.bends(),
            self.curvature,
        )


@dataclass(frozen=True)
class Requirement:
    """A bound at many frequencies, times or poles. It is met where `values` are not positive."""

    bound: Bound
    values: Array
    gradients: Callable[[Array], Array]  # by Θ, for the chosen values
    scaling_gradients: Callable[[Array], Array] | None = None
    bends: Callable[[], Array] = _straight

    @property
    def excess(self) -> float:
        """The logarithm of the factor by which the bound is missed; 0 if it is met."""
        return float(self.values.max(initial=0))

    @property
    def is_kept(self) -> bool:
        return self.excess <= np.log(self.bound.slack)


class Peak:
    """A closed-loop response ``rows · M · columns``, whose singular values are to be bounded.

    `M` is ``K S`` if `is_noise`, and otherwise `S` or ``−T``. On an uncertain plant, the `gains`
    are the worst that it may have.
    """

    def __init__(
        self,
        M: Array,
        rows: Array,
        columns: Array,
        derivatives: Derivatives,
        *,
        is_noise: bool = False,
    ) -> None:
        self.response = M * (rows[..., None] * columns)
        # At an optimum the largest ones tie, so the next are bounded too.
        self.gains = self._nominal = singular_values(self.response)[:, :3]
        self._rows = np.broadcast_to(rows, M.shape[:2])
        self._columns = columns
        self._derivatives, self._is_noise = derivatives, is_noise
        self._deviations = deviations = derivatives.loop.functions.deviations
        if deviations:
            off = deviations.of_noise if is_noise else deviations.of_S
            self._off = off * (rows[..., None] * columns)
            self.gains = self._nominal + singular_values(self._off)[:, :1]

    def within(self, bound: Bound, *, is_scaled: bool) -> Requirement:
        values = np.log(self.gains.ravel() / bound.value + _TINY)
        return Requirement(bound, values, self._gradients, self._by_scaling if is_scaled else None)

    def _directions(self, chosen: Array) -> tuple[Array, Array, Array]:
        at, rank = np.divmod(chosen, self.gains.shape[1])
        M = self.response[at]
        if M.shape[1] == 1:  # one row is common, and is its own singular vector
            return at, np.ones((len(at), 1)), M[:, 0].conj() / (self._nominal[at] + _TINY)
        U, _, Vh = np.linalg.svd(M, full_matrices=False)
        each = np.arange(len(at))
        return at, U[each, :, rank].conj(), Vh[each, rank].conj()

    def _gradients(self, chosen: Array) -> Array:
        (at, u, v), derivatives = self._directions(chosen), self._derivatives
        own = Y, Z = derivatives.of_noise if self._is_noise else derivatives.of_sensitivity
        rows = self._rows[at] / self.gains.ravel()[chosen, None]
        left, right = (u * rows)[:, None] @ Y[at], Z[at] @ (v * self._columns)[:, :, None]
        gradients = (right @ left).real.transpose(0, 2, 1)
        if self._deviations:
            u, v, _ = self._worst_directions(at)
            weights = (u * rows)[:, :, None] * (v * self._columns)[:, None]
            slopes = self._deviations.slopes(at, weights, of_noise=self._is_noise)
            for slope, (Y, Z) in zip(slopes, (own, derivatives.of_noise), strict=True):
                gradients = gradients + (Y[at].mT @ slope @ Z[at].mT).real
        return gradients

    def _worst_directions(self, at: Array) -> tuple[Array, Array, Array]:
        """The leading singular vectors of the deviations, and their singular value."""
        U, values, Vh = np.linalg.svd(self._off[at], full_matrices=False)
        return np.abs(U[:, :, 0]), np.abs(Vh[:, 0]), values[:, :1]

    def _by_scaling(self, chosen: Array) -> Array:
        at, u, v = self._directions(chosen)
        slopes = np.abs(u) ** 2 - np.abs(v) ** 2
        if not self._deviations:
            return slopes
        u, v, off = self._worst_directions(at)
        return np.asarray(
            slopes + (u**2 - v**2 - slopes) * off / (self.gains.ravel()[chosen, None] + _TINY)
        )


def sensitivity_peaks(derivatives: Derivatives, scaling: Array) -> tuple[Peak, Peak]:
    """``D S inv(D)`` and ``D T inv(D)``, with ``log D = scaling``."""
    d, functions = np.exp(scaling), derivatives.loop.functions
    return (
        Peak(functions.S, d, 1 / d, derivatives),
        Peak(-functions.T, d, 1 / d, derivatives),
    )


def final_complementary(derivatives: Derivatives, scaling: Array, lowest: float) -> Peak:
    """``D T inv(D)``, counting only above the frequency `lowest`."""
    d, loop = np.exp(scaling), derivatives.loop
    rows = loop.for_all(loop.omega / np.hypot(loop.omega, lowest))[:, None] * d
    return Peak(-loop.functions.T, rows, 1 / d, derivatives)


def at_band_edges(derivatives: Derivatives, scaling: Array, bound: Bound) -> Requirement:
    """``D T inv(D)`` is within `bound` wherever the measurements of a plant end."""
    d, loop = np.exp(scaling), derivatives.loop
    is_edge = np.isin(loop.omega, loop.setting.band_edges)
    rows = loop.for_all(is_edge)[:, None] * d
    peak = Peak(-loop.functions.T, rows, 1 / d, derivatives)
    return peak.within(bound, is_scaled=True)


def noise_gain(derivatives: Derivatives) -> Peak:
    """``K S`` in the user's units."""
    loop, scales = derivatives.loop, derivatives.loop.setting.scales
    columns = 1 / scales.output[loop.problem.measured]
    return Peak(loop.functions.noise, scales.input, columns, derivatives, is_noise=True)


def noise_level(derivatives: Derivatives, roll_off: float) -> Peak:
    """``K S`` in the units of the scales, counting for more above the frequency `roll_off`."""
    loop = derivatives.loop
    rows = loop.for_all(np.hypot(1, loop.omega / roll_off))[:, None]
    return Peak(loop.functions.noise, rows, _sensor_weights(loop), derivatives, is_noise=True)


def _sensor_weights(loop: LoopOnGrid) -> Array:
    is_fed_forward = loop.setting.scales.is_measured_disturbance[loop.problem.measured]
    return np.where(is_fed_forward, _FEEDFORWARD, 1.0)


def absolute_error(derivatives: Derivatives, signal_weights: Array) -> Cost:
    """The integrated absolute error of each mode's test signals; the geometric mean over modes."""
    loop, grid = derivatives.loop, derivatives.loop.grid
    bandwidth = loop.setting.scales.bandwidth
    durations = np.gradient(grid.times) * np.hypot(1, grid.times * bandwidth / _PATIENCE)
    sizes = np.linalg.norm(loop.transients, axis=2) + _TINY
    errors = (durations @ sizes).sum(axis=0) @ signal_weights + _AT_ONCE / bandwidth
    weights = np.outer(durations, signal_weights @ (1 / errors)) / len(errors)

    def gradient() -> Array:
        by_signal = loop.transients / sizes[:, :, None] * weights[:, None]
        by_transform = grid.to_time.T @ by_signal.reshape(*sizes.shape[:2], -1)
        Y, V, sensed = derivatives.of_transforms
        return _pulled_back(
            by_transform.reshape(loop.transforms.shape) @ sensed.transpose(0, 2, 1), Y, V
        )

    def bends() -> Array:
        """``|e|`` has a kink at 0, so these are the changes of the errors, relative to each."""
        if not (counted := np.flatnonzero(signal_weights.any(axis=1))).size:
            return _straight()
        every, some = len(durations) // _FEW_TIMES + 1, len(counted) // _FEW_SIGNALS + 1
        times, signals = slice(None, None, every), counted[::some]
        shares = (weights * sizes)[:, times, signals]
        small = _SMALL_SHARE / sizes[:, :, counted].size
        factors = weights[times, signals] * np.sqrt(_KINK * every * some / (shares + small))
        slopes = derivatives.of_transients(times, signals)
        return (slopes * factors[:, :, None, :, None]).reshape(-1, slopes.shape[-1])

    return Cost(np.log(errors).mean(), gradient, bends)


def control_effort(derivatives: Derivatives) -> Cost:
    """The root mean square of the controls under white sensor noise of a wide, finite band."""
    loop, noise = derivatives.loop, derivatives.loop.functions.noise
    bandwidth = loop.setting.scales.bandwidth
    density = 1 / (1 + (loop.omega / (100 * bandwidth)) ** 2)
    weights = loop.for_all(loop.grid.widths * density)[:, None, None] * _sensor_weights(loop) ** 4
    total = float(np.sum(weights * np.abs(noise) ** 2)) + _NO_EFFORT**2 * bandwidth
    return Cost(
        np.log(total) / 2,
        lambda: _pulled_back(noise.conj() * weights / total, *derivatives.of_noise),
    )


def load_response(derivatives: Derivatives) -> Cost:
    """The RMS of the sensors under a white load. It is large if a plant's pole is left to creep."""
    loop, load = derivatives.loop, derivatives.loop.functions.load
    bandwidth = loop.setting.scales.bandwidth
    density = 1 / (1 + (loop.omega / bandwidth) ** 2)
    weights = loop.for_all(loop.grid.quadrature * density)[:, None, None]
    total = float(np.sum(weights * np.abs(load) ** 2)) + bandwidth
    return Cost(
        np.log(total) / 2, lambda: _pulled_back(load.conj() * weights / total, *derivatives.of_load)
    )


def output_rms(derivatives: Derivatives) -> Cost:
    """The root of the sum of the regulated outputs' variances; the mean over the plants."""
    loop, count = derivatives.loop, len(derivatives.loop.problem.regulated)
    units = loop.setting.scales.output[loop.problem.regulated, None]
    weights = loop.for_all(loop.grid.quadrature)[:, None, None] * units**2 / loop.count
    signals = loop.random_signals[:, :count]
    total = float(np.sum(weights * np.abs(signals) ** 2)) + _TINY

    def factors() -> tuple[Array, Array]:
        Y, Z = derivatives.of_random_signals
        return Y[:, :count], Z

    return Cost(
        np.log(total) / 2,
        lambda: _pulled_back(signals.conj() * weights / total, *factors()),
        curvature=lambda: gram(factors()[0] * np.sqrt(weights / total), factors()[1]),
    )


def control_rms(derivatives: Derivatives, bound: Bound, most: Array) -> Requirement:
    """The RMS of each control, around each plant, is within the share `bound` of its `most`."""
    loop, first = derivatives.loop, len(derivatives.loop.problem.regulated)
    weights, size = loop.grid.quadrature[:, None], len(loop.omega)
    signals = loop.random_signals[:, first:]
    variances = np.sum(weights * loop.by_plant(np.sum(np.abs(signals) ** 2, axis=2)), 1) + _TINY
    values = np.log(np.sqrt(variances) * loop.setting.scales.input / (bound.value * most))

    def gradients(chosen: Array) -> Array:
        (Y, Z), found = derivatives.of_random_signals, []
        for plant, control in zip(*np.unravel_index(chosen, values.shape), strict=True):
            own = slice(plant * size, (plant + 1) * size)
            slopes = signals[own, control].conj() * weights / variances[plant, control]
            found.append(_pulled_back(slopes[:, None], Y[own, first + control, None], Z[own]))
        return np.array(found)

    return Requirement(bound, values.ravel(), gradients)


def _pulled_back(slopes: Array, Y: Array, Z: Array) -> Array:
    """The gradient by Θ of ``Re Σ slopes · (Y Θ Z)``."""
    inner = slopes @ Z.transpose(0, 2, 1)
    return (Y.reshape(-1, Y.shape[2]).T @ inner.reshape(-1, inner.shape[2])).real


def settling(derivatives: Derivatives, bound: Bound) -> Requirement:
    """Each transient of the generator stays within 2 % of its peak from the time `bound` on."""
    loop, problem, grid = derivatives.loop, derivatives.loop.problem, derivatives.loop.grid
    has_several = len(problem.regulated) > 1
    units = loop.setting.weights_near(loop.rough_crossover) if has_several else np.ones(1)
    transients = loop.transients[..., : problem.generator.nstates] * units[:, None]
    sizes = np.linalg.norm(transients, axis=2) + _TINY
    peaks, peak_times = sizes.max(axis=1, keepdims=True), sizes.argmax(axis=1)
    # The band narrows with time. Otherwise a loop that is far too slow would find no way to go.
    band = _SETTLED * np.sqrt(bound.value / np.maximum(grid.times, bound.value))[:, None]
    # In discrete time the first sample that counts is the last one before the bound.
    late = grid.times > bound.value * (1 - 1e-9) - grid.timebase.period * (1 - 1e-6)
    counts = late[:, None] & (peaks > MODEL_ROUNDING * peaks.max() + 2 * _TINY)
    values = np.where(counts, np.log(sizes / peaks / band + _TINY), -100.0)

    def slopes(plants: Array, times: Array, signals: Array) -> Array:
        Y, V, sensed = (np.split(factor, len(sizes)) for factor in derivatives.of_transforms)
        found = np.empty((len(times), *derivatives.structure.theta.shape))
        size = sizes[plants, times, signals, None]
        directions = transients[plants, times, :, signals] / size * units / size
        for plant, signal in set(zip(plants, signals, strict=True)):
            own = (plants == plant) & (signals == signal)
            left = np.einsum("ri,fia->raf", directions[own], Y[plant])
            Z = (V[plant] @ sensed[plant][:, :, [signal]])[:, :, 0]
            found[own] = ((left * grid.to_time[times[own], None]) @ Z).real
        return found

    def gradients(chosen: Array) -> Array:
        plants, times, signals = np.unravel_index(chosen, values.shape)
        return slopes(plants, times, signals) - slopes(plants, peak_times[plants, signals], signals)

    def bends() -> Array:
        """The changes of the late errors, relative to the band or to the worst of them."""
        first, last = np.searchsorted(grid.times, [0.99 * bound.value, 30 * bound.value])
        times = slice(first, last, (last - first) // _FEW_TIMES + 1)
        signals = np.flatnonzero(counts.any(axis=(0, 1)))
        if first == last or not (signals := signals[:: len(signals) // _FEW_SIGNALS + 1]).size:
            return _straight()
        worst = np.exp(values.max(axis=1, keepdims=True).clip(0))
        room = (worst * np.maximum(peaks, MODEL_ROUNDING * peaks.max()) * band)[:, times, signals]
        slopes = derivatives.of_transients(times, signals) * units[:, None, None]
        slopes *= np.sqrt(_LATE_KINK / room[0].size) / room[:, :, None, :, None]
        return slopes.reshape(-1, slopes.shape[-1])

    return Requirement(bound, values.ravel(), gradients, bends=bends)


def loop_gain(derivatives: Derivatives, bound: Bound) -> Requirement:
    """Each loop, with the others closed, has the gain `bound` or more up to the crossover."""
    loop, binding = derivatives.loop, np.flatnonzero(derivatives.loop.grid.needs_high_gain)
    at, channel = (each.ravel() for each in np.meshgrid(binding, loop.high_gain_channels))
    S, T = loop.functions.S[at, channel, channel], loop.functions.T[at, channel, channel] + _TINY

    def gradients(chosen: Array) -> Array:
        (Y, Z), f, i = derivatives.of_sensitivity, at[chosen], channel[chosen]
        return ((Y[f, i] / (S * T)[chosen, None])[:, :, None] * Z[f, :, i][:, None]).real

    # With one loop, the share of its gain that is uncertain does not depend on the compensator.
    deviations = loop.functions.deviations
    kept = 1 - deviations.of_loop_gains[at, channel] if deviations else 1
    return Requirement(bound, np.log(bound.value * np.abs(S / T) / kept + _TINY), gradients)


def decay(derivatives: Derivatives, bound: Bound) -> Requirement:
    """Every pole decays at the rate `bound`."""
    closure, timebase = derivatives.loop.closure, derivatives.loop.grid.timebase
    poles, shift = closure.poles, closure.shift
    poles = poles[np.argsort(timebase.decay_rates(poles), kind="stable")]
    rates = np.maximum(timebase.decay_rates(poles) + shift, _TINY)

    def gradients(chosen: Array) -> Array:
        plants = [plant for plant in closure.setting.rational if plant]
        found, slopes = zip(
            *map(partial(_pole_slopes, derivatives.structure), plants, closure.state_matrices),
            strict=True,
        )
        nearest = np.abs(poles[chosen, None] - np.concatenate(found)).argmin(axis=1)
        per_rate = 1 / (poles[chosen] * timebase.period) if timebase.discrete else 1.0
        return (np.concatenate(slopes)[nearest].T * (per_rate / rates[chosen])).T.real

    return Requirement(bound, np.log((bound.value + shift) / rates), gradients)


def _pole_slopes(structure: Structure, plant: Realization, A: Array) -> tuple[Array, Array]:
    """The poles of the loop around one plant, and their derivatives by Θ."""
    K, n = structure.system, len(plant.A)
    poles, left, right = scipy.linalg.eig(A, left=True)
    left = left.conj().T / ((left.conj() * right).sum(axis=0)[:, None] + EPS**2)
    instant = np.linalg.inv(np.eye(len(K.D)) - K.D @ plant.D)
    u = instant @ (K.C @ right[n:] + K.D @ plant.C @ right[:n])
    reads = structure.reads @ np.vstack([right[n:], plant.C @ right[:n] + plant.D @ u])
    by_control = (left[:, :n] @ plant.B + left[:, n:] @ K.B @ plant.D) @ instant
    drives = np.hstack([left[:, n:], by_control])[:, structure.drives]
    return poles, drives[:, :, None] * reads.T[:, None]
