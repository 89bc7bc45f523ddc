"""The plants of a design and the signals that test its loop, on a grid of frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from .._core.arrays import Array
from .._linalg.frequency import Realization
from .._moments.problem import Problem
from .._plants.frequency_grid import OFF, logarithmic, merge, not_in, spanning
from .._plants.frequency_model import FrequencyModel
from .._signals.spectra import Spectra
from .fourier import inverse_transform, on_samples
from .plant_notches import Notches
from .scales import Scales, settling_weights

_TIMES_PER_DECADE = 24
# Times before and after a settling time, in its units: they find the peak and the last swing.
_AROUND_SETTLING = np.append(np.linspace(0.005, 0.5, 70), np.geomspace(0.92, 3, 160))
# The weights of the outputs are tabulated at these logarithms of a multiple of the bandwidth.
_CROSSOVERS = np.linspace(-5, 3, 17)


@dataclass(frozen=True)
class Setting:
    """What stays the same from one compensator to the next. The first plant is the design's own.

    Attributes
    ----------
    settling_time, crossover : float, optional
        Bounds whose times and frequencies the grids must include.
    with_loads : bool
        Whether each internal model is tested by a load at each control, beside the generator.
    """

    problem: Problem
    plants: Sequence[FrequencyModel]
    scales: Scales
    settling_time: float | None = None
    crossover: float | None = None
    with_loads: bool = False

    @cached_property
    def band(self) -> tuple[float, float]:
        """The frequencies at which every plant is known."""
        lows, highs = zip(*(plant.band for plant in self.plants), strict=True)
        return max(lows), min(highs)

    @property
    def band_edges(self) -> list[float]:
        """The ends of the band, where it stops short of 0 or of the Nyquist frequency."""
        return [end for end in self.band if 0 < end < self.problem.model.timebase.nyquist / OFF]

    @cached_property
    def rational(self) -> list[Realization | None]:
        """Each plant from the controls to the measurements, if it has states."""
        models = [plant.rational(self.scales.bandwidth) for plant in self.plants]
        return [model.control_part(self.problem.measured) if model else None for model in models]

    @cached_property
    def resonances(self) -> Array:
        return np.concatenate([plant.resonances() for plant in self.plants])

    @property
    def spectral_landmarks(self) -> Array:
        """Frequencies that follow the spectra of the random signals, and the ends of the band."""
        if not (spectra := self.problem.spectra):
            return np.zeros(0)
        return np.append(spectra.landmarks, [end for end in self.band if 0 < end < np.inf])

    @cached_property
    def notches(self) -> list[Notches]:
        """For each plant, where its loop gain may dip below 1 short of the crossover."""
        plants = self.plants if self.crossover else []
        return [Notches.below(self.crossover or 0, each, self.problem.measured) for each in plants]

    @property
    def settling_plants(self) -> int:
        """How many plants reach the assigned steady state: all of them, if it is robust."""
        return len(self.plants) if self.problem.is_all_robust else 1

    @cached_property
    def target(self) -> Array:
        """`M_des` in the units of `scales`."""
        return self.problem.M_des / self.scales.output[self.problem.regulated, None]

    @cached_property
    def signals(self) -> Realization:
        """From the generator's initial state to its outputs, and then to the `target`."""
        generator = self.problem.generator
        outputs = np.vstack([generator.L, self.target]) * self.problem.moment_norm.boosts
        return Realization(generator.S, np.eye(generator.nstates), outputs, 0 * outputs)

    def respond(self, omega: Array, shift: float = 0.0) -> Array:
        """(plants, frequencies, outputs, controls and disturbances), in the units of `scales`."""
        timebase, responses = self.problem.model.timebase, []
        for plant in self.plants:
            if shift and (model := plant.rational(self.scales.bandwidth)):
                G = model.balanced.response(timebase.eigenvalues(shift + 1j * omega))
            else:
                G = plant.response(omega)
            u, d = plant.signals.controls, plant.signals.disturbances
            responses.append(np.concatenate([G[:, :, u] * self.scales.input, G[:, :, d]], axis=2))
        return np.array(responses) / self.scales.output[:, None]

    def uncertainty(self, omega: Array) -> Array | None:
        """(plants, frequencies, measured outputs, controls), in the units of `scales`.

        None if all plants are exact.
        """
        each, scales = [plant.uncertainty(omega) for plant in self.plants], self.scales
        if all(radii is None for radii in each):
            return None
        exact = np.zeros((len(omega), len(scales.output), len(scales.input)))
        stacked = np.array([exact if radii is None else radii for radii in each])
        return (stacked * scales.input / scales.output[:, None])[:, :, self.problem.measured]

    @cached_property
    def uncertain_lines(self) -> "Grid | None":
        """The grid of all lines that come with errors, if any do."""
        lines = [each.samples() for each in self.plants if each.uncertainty(np.ones(1)) is not None]
        if not lines:
            return None
        # A tone is often measured exactly, and there the compensator has a pole.
        return Grid(self, merge((OFF * np.concatenate(lines)).clip(*self.band)))

    def weights_near(self, crossover: float) -> Array:
        """`settling_weights` from a table, for outputs in the units of `scales`."""
        at = np.log(crossover / self.scales.bandwidth)
        return np.exp([np.interp(at, _CROSSOVERS, row) for row in self._log_weights])

    @cached_property
    def _log_weights(self) -> Array:
        problem, omega = self.problem, self.scales.bandwidth * np.exp(_CROSSOVERS)
        weights = [settling_weights(problem, self.plants[0], each) for each in omega]
        return np.log(weights * self.scales.output[problem.regulated]).T


class Grid:
    """A setting at the points ``shift + jω``. The shift is 0, unless a loop is being stabilised."""

    def __init__(
        self, setting: Setting, omega: Array, shift: float = 0.0, response: Array | None = None
    ) -> None:
        self.setting, self.omega, self.shift = setting, omega, shift
        self.timebase = setting.problem.model.timebase
        self.points = self.timebase.eigenvalues(shift + 1j * omega)
        self.response = setting.respond(omega, shift) if response is None else response
        self.from_controls = self.response[..., : len(setting.scales.input)]

    @classmethod
    def coarse(cls, setting: Setting, shift: float = 0.0) -> "Grid":
        """A first grid: around the bandwidth, beside each tone, and where a bound begins."""
        exponents, band = setting.problem.mode_exponents, setting.band
        tones = exponents.imag[exponents.imag > 0]
        landmarks = [
            np.outer(tones, [0.99871, 1.0000131]).ravel(),
            setting.resonances,
            setting.spectral_landmarks,
            np.linspace(*band, 6)[1:-1] if band[1] < 10 * band[0] else np.zeros(0),
            *(np.append(each.edges, setting.crossover or 0) for each in setting.notches),
        ]
        rates = np.append(tones, setting.scales.bandwidth)
        return cls(setting, spanning(rates, 8, *landmarks, beyond=(100, 30), band=band), shift)

    def including(self, omega: Array) -> "Grid":
        """The grid with these frequencies too, as far as the plants are known there."""
        if not (new := not_in(self.omega, omega.clip(*self.setting.band))).size:
            return self
        at = np.searchsorted(self.omega, new)
        response = np.insert(self.response, at, self.setting.respond(new, self.shift), axis=1)
        return Grid(self.setting, np.insert(self.omega, at, new), self.shift, response)

    @cached_property
    def uncertainty(self) -> Array | None:
        return self.setting.uncertainty(self.omega)

    @cached_property
    def widths(self) -> Array:
        """The band of frequencies that each one stands for."""
        return np.gradient(self.omega)

    @cached_property
    def quadrature(self) -> Array:
        """Weights for the integral of a density that is level below the grid, and falls above it.

        They are those of trapezoids over the logarithm of the frequency.
        """
        omega, steps = self.omega, np.diff(np.log(self.omega)) / 2
        ends = 1 - omega[-1] / self.timebase.nyquist
        return omega * (np.append(1, steps) + np.append(steps, ends))

    @cached_property
    def random_signals(self) -> tuple[Array, Array]:
        """The `ShapingFilter.amplitudes` of each plant's uncontrolled outputs, and of the noise."""
        setting, problem, m = self.setting, self.setting.problem, len(self.setting.scales.input)
        spectra, units = cast(Spectra, problem.spectra), setting.scales.output[:, None]
        disturbed = self.response[..., m:] @ spectra.disturbance.filter.amplitudes(self.omega)
        noise = spectra.noise.filter.amplitudes(self.omega) / units
        return disturbed, noise[:, problem.measured]

    @cached_property
    def needs_high_gain(self) -> Array:
        """(plants, frequencies): whether the crossover asks for a loop gain above 1 there."""
        below = self.omega <= (self.setting.crossover or 0) * (1 + 1e-9)
        return np.array([below & ~each.cover(self.omega) for each in self.setting.notches])

    @cached_property
    def test_signals(self) -> tuple[Array, Array]:
        """The transforms of all uncontrolled outputs, and of the assigned steady state.

        There is a column for each initial state of the generator, and then one for each load.
        """
        setting, problem, m = self.setting, self.setting.problem, len(self.setting.scales.input)
        generator, s = problem.generator, self.points[:, None, None]
        first_sample = s if self.timebase.discrete else 1
        signals = setting.signals.response(self.points, is_rough=True) * first_sample
        drive, steady = np.split(signals, [generator.nchannels], 1)
        plants = self.response[: setting.settling_plants]
        columns = [plants[..., m:] @ drive]
        for mode, order in zip(problem.reachable.modes, problem.internal_model_orders, strict=True):
            if order and setting.with_loads:
                pair = (s - mode.eigenvalue) ** -order + (s - np.conj(mode.eigenvalue)) ** -order
                columns.append(plants[..., :m] * (pair / 2 * first_sample))
        uncontrolled = np.concatenate(columns, axis=3)
        loads = uncontrolled.shape[3] - generator.nstates
        return uncontrolled, np.pad(steady, [(0, 0), (0, 0), (0, loads)])

    @cached_property
    def times(self) -> Array:
        """The times that these frequencies can tell about."""
        times = logarithmic(1 / self.omega[-1], 1 / self.omega[0], _TIMES_PER_DECADE)
        if self.setting.settling_time:
            times = np.append(times, self.setting.settling_time * _AROUND_SETTLING)
        return on_samples(times, self.timebase)

    @cached_property
    def to_time(self) -> Array:
        """From the real part of a transform to its signal at `times`."""
        return inverse_transform(self.omega, self.times, self.timebase)
