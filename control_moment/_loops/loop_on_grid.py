"""A loop's frequency response, on a grid that is refined until it hides nothing that matters.

The tuner and the check both see a loop in this form, each on a grid of its own. Arrays have the
frequencies as their first axis, with those of one plant after those of another.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import cast

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._core.arrays import EPS, Array
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.frequency import Realization
from .._plants.feedback import loop_matrix
from .._plants.frequency_grid import subdivide
from .deviations import Deviations
from .grid import Grid, Setting
from .resolution import (
    beyond_ends,
    for_poles,
    hides_dip,
    hides_peak,
    hides_transient,
    hides_variance,
)
from .scaling import singular_values
from .sensitivity import Sensitivities, controlled

# How many frequencies a grid may have for an accuracy of 1 %, and for each resonance or tone.
# Only the endless ripple of a delay uses them all.
_MOST_FREQUENCIES, _PER_RESONANCE = 1200, 40
# Where `T` is above the first of these, a delay may turn by so many radians between samples.
_ACTIVE, _MOST_TURN = 0.1, 1.5
# Of the lines of an estimate, so many summits of each function join a grid.
_WORST_LINES = 6


class Closure:
    """The compensator `K` closed around each plant of a setting, whatever the grid.

    With a `shift`, poles up to that far into the unstable region count as stable.
    """

    def __init__(self, setting: Setting, K: Realization, shift: float = 0.0) -> None:
        self.setting, self.K, self.shift = setting, K, shift

    @cached_property
    def state_matrices(self) -> list[Array]:
        """One for the loop around each plant that has states."""
        return [loop_matrix(plant, self.K) for plant in self.setting.rational if plant]

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of all `state_matrices`."""
        return np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, self.state_matrices)])

    @property
    def has_stable_poles(self) -> bool:
        """Whether `poles` are stable. With a delay or with data, that leaves `is_stable` open."""
        return self.setting.problem.model.timebase.decay_rate(self.poles) > -self.shift

    @cached_property
    def is_stable(self) -> bool:
        """Whether every loop is stable. Bounded responses on a grid do not prove that."""
        measured, plants = self.setting.problem.measured, [] if self.shift else self.setting.plants
        return self.has_stable_poles and all(
            plant.confirms_stability(self.K, measured) for plant in plants
        )

    def response(self, points: Array) -> Array:
        """The compensator's, from the measurements to the controls in the units of the scales."""
        scales, measured = self.setting.scales, self.setting.problem.measured
        return self.K.response(points, is_rough=True) * (
            scales.output[measured] / scales.input[:, None]
        )


class LoopOnGrid:
    """The loops ``u = +K y`` around the plants of a grid, in the units of its scales."""

    def __init__(self, closure: Closure, grid: Grid, response: Array | None = None) -> None:
        self.closure, self.grid, self.omega = closure, grid, grid.omega
        self.setting, self.problem = grid.setting, grid.setting.problem
        self.count = len(grid.response)
        self._response = closure.response(grid.points) if response is None else response
        G = _end_to_end(grid.from_controls[:, :, self.problem.measured])
        radii = None if grid.uncertainty is None else _end_to_end(grid.uncertainty)
        self.functions = Sensitivities(G, self.for_all(self._response), radii)

    @classmethod
    def of(cls, K: Realization, grid: Grid) -> "LoopOnGrid":
        return cls(Closure(grid.setting, K, grid.shift), grid)

    def for_all(self, values: Array) -> Array:
        """Repeat what is the same for every plant."""
        return values if self.count == 1 else np.concatenate([values] * self.count)

    def at(self, omega: Array) -> Sensitivities:
        """The functions at other frequencies, in any order."""
        return LoopOnGrid(self.closure, Grid(self.setting, omega)).functions

    def on(self, grid: Grid) -> "LoopOnGrid":
        """The same loop on a grid that includes this one's."""
        if grid is self.grid:
            return self
        is_new = np.ones(len(grid.omega), bool)
        is_new[np.searchsorted(grid.omega, self.omega)] = False
        response = np.empty((len(is_new), *self._response.shape[1:]), complex)
        response[~is_new] = self._response
        response[is_new] = self.closure.response(grid.points[is_new])
        return LoopOnGrid(self.closure, grid, response)

    def including(self, omega: Array) -> "LoopOnGrid":
        return self.on(self.grid.including(omega))

    def including_poles(self, poles: Array, fastest: Array) -> "LoopOnGrid":
        """With frequencies on the sharp `poles`, below the slow ones, and above the `fastest`."""
        poles = np.append(poles, self._poles_below_grid())
        return self.including(for_poles(self.omega, poles, fastest, self.grid.timebase))

    def _poles_below_grid(self) -> Array:
        """Those of the loops around plants without states, which are mere gains down there."""
        setting, found = self.setting, [np.zeros(0, complex)]
        for plant, rational in zip(setting.plants, setting.rational, strict=True):
            if not rational and not plant.band[0]:
                G = plant.response(self.omega[:1])[0].real
                gain = Realization.static(G[np.ix_(self.problem.measured, plant.signals.controls)])
                found.append(np.linalg.eigvals(loop_matrix(gain, self.closure.K)))
        exponents = self.grid.timebase.exponents(poles := np.concatenate(found))
        return poles[(np.abs(exponents) < self.omega[0]) & (exponents.real < 0)]

    def resolved(self, is_coarse: Callable[["LoopOnGrid"], Array], accuracy: float) -> "LoopOnGrid":
        """With frequencies added beside the inner ones that `is_coarse` marks, until it marks none.

        The grid also grows at its ends, until `T` is level at one and negligible at the other.
        """
        setting, loop = self.setting, self._including_worst_lines()
        features = len(setting.problem.mode_exponents) + setting.resonances.size
        features += setting.spectral_landmarks.size // 10
        most = (_MOST_FREQUENCIES + _PER_RESONANCE * features) * max(1e-3 / accuracy, 1)
        while (room := int(most) - len(omega := loop.omega)) > 0:
            T = np.abs(loop.functions.T).reshape(loop.count, len(omega), -1).max(axis=(0, 2))
            ends = beyond_ends(omega, T, setting.scales.bandwidth, 4 * accuracy)
            missing = np.append(ends, subdivide(omega, is_coarse(loop)))
            # The lowest come first, and a few at a time, so that no ripple takes them all.
            if (finer := loop.including(missing[: min(room, 100 + len(omega) // 4)])) is loop:
                break
            loop = finer
        return loop

    def _including_worst_lines(self) -> "LoopOnGrid":
        """An estimate is ragged, so no bend of a coarse grid tells where its peaks are highest."""
        if not (lines := self.setting.uncertain_lines) or self.grid.shift:
            return self
        loop = LoopOnGrid(self.closure, lines)
        functions, off, found = loop.functions, cast(Deviations, loop.functions.deviations), []
        for own, most in zip(
            (functions.S, functions.T, functions.noise),
            (off.of_S, off.of_S, off.of_noise),
            strict=True,
        ):
            gains = loop.by_plant(singular_values(own)[:, 0] + singular_values(most)[:, 0]).max(
                axis=0
            )
            (summits,) = np.nonzero(gains >= maximum_filter1d(gains, 3))
            found.append(lines.omega[summits[np.argsort(-gains[summits])[:_WORST_LINES]]])
        return self.including(np.concatenate(found))

    def hides_peak(self, response: Array, gains: Array, level: float, accuracy: float) -> Array:
        """Where the `gains` of a `response` may pass their peak, or `level`, between samples."""
        pairs = zip(self.by_plant(response), self.by_plant(gains), strict=True)
        return _on_any_plant([hides_peak(self.omega, *pair, level, accuracy) for pair in pairs])

    def hides_dip(self, where: Array, accuracy: float) -> Array:
        """Where a loop gain may dip below 1 between the samples that `where` marks."""
        pairs = zip(self.by_plant(self.loop_gains), where, strict=True)
        return _on_any_plant([hides_dip(self.omega, L, accuracy) & own[1:-1] for L, own in pairs])

    def hides_transient(self, transforms: Array, accuracy: float) -> Array:
        """Where the samples of these `transforms` are too few to give their signals."""
        each = self.by_plant(transforms)
        return _on_any_plant([hides_transient(self.omega, E, accuracy) for E in each])

    def hides_variance(self, densities: Array, accuracy: float) -> Array:
        """Where the samples of these spectral `densities` are too few to give their integrals."""
        each, weights = self.by_plant(densities), self.grid.quadrature
        return _on_any_plant([hides_variance(self.omega, weights, own, accuracy) for own in each])

    def hides_ripple(self) -> Array:
        """Where the loop is active, and a delay turns it so far that whole turns could hide."""
        delay = max(plant.dead_time for plant in self.setting.plants)
        T = self.by_plant(singular_values(self.functions.T)[:, 0]).max(axis=0)
        return ((delay * self.grid.widths > _MOST_TURN) & (T > _ACTIVE))[1:-1]

    def by_plant(self, values: Array) -> Array:
        return values.reshape(len(values) // len(self.omega), len(self.omega), *values.shape[1:])

    @cached_property
    def high_gain_channels(self) -> Array:
        """The channels of `S` whose loops are meant to have a high gain."""
        measured, regulated = self.problem.measured, self.problem.regulated
        if self.functions.at_outputs and set(measured) & set(regulated):
            return np.flatnonzero(np.isin(measured, regulated))
        return np.arange(self.functions.S.shape[1])

    @property
    def loop_gains(self) -> Array:
        """(frequencies, `high_gain_channels`): each loop at its least, the others closed."""
        return self.functions.least_loop_gains[:, self.high_gain_channels]

    def least_gains_on_modes(self) -> Array:
        """The least of `loop_gains` on each mode of the generator, however thin its notch is.

        A constant takes the lowest frequency of the grid.
        """
        tones = self.problem.mode_exponents.imag * (1 - MODEL_ROUNDING)  # off a pole that is there
        gains = self.at(np.maximum(tones, self.omega[0]).clip(*self.setting.band)).loop_gains
        return np.asarray(np.abs(gains[:, self.high_gain_channels]).min(axis=1))

    @property
    def rough_crossover(self) -> float:
        """The lowest over the first plant's loops. A loop that has none counts where it peaks."""
        crossovers, x = [], np.log(self.omega)
        for gain in np.abs(self.loop_gains[: len(x)]).T:
            last = np.flatnonzero(gain >= min(gain.max(), 1))[-1]
            beside = [min(last + 1, len(x) - 1), last]
            crossovers.append(np.interp(0, np.log(gain[beside] + EPS), x[beside]))
        return float(np.exp(min(crossovers)))

    @cached_property
    def transforms(self) -> Array:
        """(frequencies, regulated outputs, test signals): the transforms of the transients."""
        uncontrolled, steady = self.grid.test_signals
        return self.regulated(_end_to_end(uncontrolled)) - np.vstack([steady] * len(uncontrolled))

    @cached_property
    def transients(self) -> Array:
        """(plants, times, regulated outputs, test signals)."""
        plants, E = self.setting.settling_plants, self.transforms.real
        signals = self.grid.to_time @ E.reshape(plants, len(self.omega), -1)
        return signals.reshape(plants, -1, *E.shape[1:])

    @cached_property
    def random_inputs(self) -> Array:
        """(frequencies, measured outputs, sources): what the sensors would read with no control.

        Here and below, the squared moduli of a row add up to the spectral density of its signal.
        """
        disturbed, noise = self.grid.random_signals
        seen = _end_to_end(disturbed)[:, self.problem.measured]
        return np.concatenate([seen, self.for_all(noise)], axis=2)

    @cached_property
    def random_signals(self) -> Array:
        """The regulated outputs, without the sensors' noise, and then the controls."""
        disturbed, controls = self.grid.random_signals[0], self.functions.noise @ self.random_inputs
        from_noise = self.to_regulated @ controls[:, :, disturbed.shape[3] :]
        outputs = np.concatenate([self.regulated(_end_to_end(disturbed)), from_noise], axis=2)
        return np.concatenate([outputs, controls], axis=1)

    @cached_property
    def densities(self) -> Array:
        """(frequencies, regulated outputs and then controls), in the user's units."""
        scales = self.setting.scales
        units = np.append(scales.output[self.problem.regulated], scales.input)
        return np.sum(np.abs(self.random_signals) ** 2, axis=2) * units**2

    @property
    def open_densities(self) -> Array:
        """The `densities` of the regulated outputs without control."""
        densities = np.sum(np.abs(_end_to_end(self.grid.random_signals[0])) ** 2, axis=2)
        return (densities * self.setting.scales.output**2)[:, self.problem.regulated]

    def sensed(self, uncontrolled: Array) -> Array:
        """What the loop leaves of a response of all outputs, on the measured ones."""
        return self.functions.outputs(uncontrolled[:, self.problem.measured])

    def controls(self, uncontrolled: Array) -> Array:
        """The controls with which the loop answers a response of all outputs."""
        return self.functions.noise[: len(uncontrolled)] @ uncontrolled[:, self.problem.measured]

    def regulated(self, uncontrolled: Array) -> Array:
        """What the loop leaves of a response of all outputs, on the regulated ones."""
        problem = self.problem
        if (rows := self.regulated_among_measured) is not None:
            return self.sensed(uncontrolled)[:, rows]
        G = self.to_regulated[: len(uncontrolled)]
        return controlled(uncontrolled[:, problem.regulated], G, self.controls(uncontrolled))

    @property
    def regulated_among_measured(self) -> list[int] | None:
        """The places of the regulated outputs among the measured ones, if all are there."""
        measured, regulated = self.problem.measured, self.problem.regulated
        return list(map(measured.index, regulated)) if set(regulated) <= set(measured) else None

    @property
    def to_regulated(self) -> Array:
        """The plants from the controls to the regulated outputs."""
        return _end_to_end(self.grid.from_controls[:, :, self.problem.regulated])

    def in_users_units(self) -> tuple[Array, Array, Array]:
        """`S`, ``K S`` and ``S G``."""
        functions, scales = self.functions, self.setting.scales
        u, y = scales.input, scales.output[self.problem.measured]
        own = y if functions.at_outputs else u
        S = functions.S * own[:, None] / own
        return S, functions.noise * u[:, None] / y, functions.load * y[:, None] / u


def _end_to_end(by_plant: Array) -> Array:
    return by_plant.reshape(len(by_plant) * by_plant.shape[1], *by_plant.shape[2:])


def _on_any_plant(marks: list[Array]) -> Array:
    return reduce(np.logical_or, marks)
