"""The plants and the test signals of a design, sampled at the frequencies that its loop needs.

The test signals are the generator's, and a load at each control for every internal model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._linalg.frequency import Realization
from ..._loops.fourier import inverse_transform, on_samples
from ..._loops.notches import Notches
from ..._loops.resolution import first_grid
from ..._loops.settling import generator_transforms, output_weights
from ..._moments.problem import Problem
from ..._plants.frequency_grid import AROUND, logarithmic, not_in
from ..._plants.frequency_model import FrequencyModel
from .scales import Scales

_TIMES_PER_DECADE = 24
# Times before and after a settling time, in its units: they find the peak and the last swing.
_AROUND_SETTLING = np.append(np.linspace(0.005, 0.5, 70), np.geomspace(0.92, 3, 160))
# The weights of the outputs are tabulated at these logarithms of a multiple of the bandwidth.
_CROSSOVERS = np.linspace(-5, 3, 17)


@dataclass(frozen=True)
class Setting:
    """What stays fixed while a compensator is tuned. The first plant is the design's own."""

    problem: Problem
    plants: Sequence[FrequencyModel]
    scales: Scales
    settling_time: float | None = None
    crossover: float | None = None

    @cached_property
    def notches(self) -> list[Notches]:
        """For each plant, where its loop gain may dip below 1 short of the crossover."""
        plants = self.plants if self.crossover else []
        return [Notches.below(self.crossover or 0, each, self.problem.measured) for each in plants]

    def output_weights(self, crossover: float) -> Array:
        """The weights of the settling time, for outputs in the units of `scales`."""
        at = np.log(crossover / self.scales.bandwidth)
        return np.exp([np.interp(at, _CROSSOVERS, row) for row in self._log_weights])

    @cached_property
    def _log_weights(self) -> Array:
        problem, omega = self.problem, self.scales.bandwidth * np.exp(_CROSSOVERS)
        weights = [output_weights(problem, self.plants[0], each) for each in omega]
        return np.log(weights * self.scales.output[problem.regulated]).T

    @cached_property
    def band(self) -> tuple[float, float]:
        """The frequencies at which every plant is known."""
        lows, highs = zip(*(plant.band for plant in self.plants), strict=True)
        return max(lows), min(highs)

    @cached_property
    def rational(self) -> list[Realization | None]:
        """Each plant from the controls to the measurements, if it has states."""
        models = [plant.rational(self.scales.bandwidth) for plant in self.plants]
        return [model.control_part(self.problem.measured) if model else None for model in models]

    @cached_property
    def resonances(self) -> Array:
        return np.concatenate([plant.resonances() for plant in self.plants])

    @property
    def has_only_its_model(self) -> bool:
        """Whether the loop is closed around nothing but the model that the methods design for."""
        return len(self.plants) == 1 and self.plants[0].is_rational

    @property
    def settling_plants(self) -> int:
        """How many plants reach the assigned steady state: all of them, if it is robust."""
        return len(self.plants) if self.problem.is_all_robust else 1

    def respond(self, omega: Array, shift: float) -> Array:
        """(plants, frequencies, outputs, controls and disturbances), in the plant's own units."""
        timebase, responses = self.problem.model.timebase, []
        for plant in self.plants:
            if shift and (model := plant.rational(self.scales.bandwidth)):
                G = model.balanced.response(timebase.eigenvalues(shift + 1j * omega))
            else:
                G = plant.response(omega)
            u, d = plant.signals.controls, plant.signals.disturbances
            responses.append(np.concatenate([G[:, :, u] * self.scales.input, G[:, :, d]], axis=2))
        return np.array(responses) / self.scales.output[:, None]

    def in_own_units(self, K: Array) -> Array:
        """The compensator's response, between measurements and controls in units of `scales`."""
        return K * (self.scales.output[self.problem.measured] / self.scales.input[:, None])

    @cached_property
    def target(self) -> Array:
        """`M_des` in the units of `scales`."""
        return self.problem.M_des / self.scales.output[self.problem.regulated, None]

    @cached_property
    def signal_weights(self) -> Array:
        """(test signals, modes): one over the size of a signal's uncontrolled response on a mode.

        It is 0 where the signal has no part in the mode, or is to be ignored.
        """
        problem, bandwidth, m = self.problem, self.scales.bandwidth, len(self.scales.input)
        omega = np.outer(np.maximum(np.abs(problem.mode_exponents), bandwidth), AROUND).clip(
            *self.band
        )
        G = self.respond(omega.ravel(), 0.0)[0][:, problem.regulated]
        step, sizes, loads = bandwidth * problem.model.timebase.step, list[Array](), []
        for mode, length, near in zip(
            problem.reachable.modes,
            problem.internal_model_orders,
            np.split(G, len(omega)),
            strict=True,
        ):
            gain, drive = np.median(np.abs(near), axis=0), np.abs(problem.generator.L)
            if length:
                # The best answer to a reference alone cancels the plant's slow poles, and leaves
                # loads to linger. So loads take the place of signals that only add to outputs.
                drive = drive * np.any(near[0, :, m:] != near[-1, :, m:], axis=0)[:, None]
                size = np.linalg.norm(gain[:, :m]) / step ** (length - 1)
                loads += [size * np.eye(len(omega))[len(sizes)]] * m
            chain = sum(
                np.abs(mode.right @ N @ mode.left) / step**j for j, N in enumerate(mode.powers)
            )
            response = (gain[:, m:] @ drive + np.abs(self.target)) @ chain
            sizes.append(np.linalg.norm(response, axis=0))
        weights = np.vstack([np.transpose(sizes), *loads])
        return reciprocal(weights) * (weights > 0)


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
        exponents, bandwidth = setting.problem.mode_exponents, setting.scales.bandwidth
        edges = [np.append(each.edges, setting.crossover or 0) for each in setting.notches]
        landmarks = np.concatenate([setting.resonances, *edges])
        return cls(setting, first_grid(exponents, bandwidth, landmarks, setting.band), shift)

    @cached_property
    def needs_high_gain(self) -> Array:
        """For the frequencies of one plant after another, whether the crossover binds there."""
        below = self.omega <= (self.setting.crossover or 0) * (1 + 1e-9)
        return np.concatenate([below & ~each.cover(self.omega) for each in self.setting.notches])

    def including(self, omega: Array) -> "Grid":
        """The grid with these frequencies too, as far as the plants are known there."""
        if not (new := not_in(self.omega, omega.clip(*self.setting.band))).size:
            return self
        at = np.searchsorted(self.omega, new)
        response = np.insert(self.response, at, self.setting.respond(new, self.shift), axis=1)
        return Grid(self.setting, np.insert(self.omega, at, new), self.shift, response)

    @cached_property
    def widths(self) -> Array:
        """The band of frequencies that each one stands for."""
        return np.gradient(self.omega)

    @cached_property
    def test_signals(self) -> tuple[Array, Array]:
        """The transforms of all uncontrolled outputs, and of the assigned steady state.

        There is a column for each state of the generator, and then one for each load.
        """
        setting, problem, m = self.setting, self.setting.problem, len(self.setting.scales.input)
        s = self.points[:, None, None]
        drive, steady = generator_transforms(problem.generator, setting.target, self.points)
        plants = self.response[: setting.settling_plants]
        columns = [plants[..., m:] @ drive]
        for mode, length in zip(
            problem.reachable.modes, problem.internal_model_orders, strict=True
        ):
            if length:
                pair = (s - mode.eigenvalue) ** -length + (s - np.conj(mode.eigenvalue)) ** -length
                columns.append(plants[..., :m] * (pair / 2 * (s if self.timebase.discrete else 1)))
        uncontrolled = np.concatenate(columns, axis=3)
        return uncontrolled, np.pad(
            steady, [(0, 0), (0, 0), (0, uncontrolled.shape[3] - steady.shape[2])]
        )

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
