"""A digital compensator for a continuous plant: the option ``dt=``.

The plant, the generator and the held controls flow together between two samples, so the samples
pose a discrete problem that is exact. Its design is an ordinary one. What happens between the
samples is then worked out from the continuous plant.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_positive, same_timebase
from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
from .._loops.response import MomentResponse, Tracking
from .._loops.sampled_response import between_samples
from .._loops.scenario import Scenario
from .._loops.times import times_between_samples, transient_times
from .._moments.problem import Problem
from .._plants.kinds import behind_hold
from .._plants.model import Model
from .._plants.reading import PlantLike
from .._plants.sampled.hold import Hold
from .._plants.sampled.random_motion import with_random_motion
from .._plants.sampled.sampled_plant import SampledPlant
from .._plants.sampled.states import SampledStates
from .._signals.generator import SignalGenerator
from .._signals.steady_range import SteadyRange
from .fitted_loop import FittedLoop, fitted_loop
from .options import DesignOptions
from .period import explain_refusal, period_as_cause
from .result import MomentAssignment
from .solve import nearest_design


class DigitalDesign(MomentAssignment):
    """A `MomentAssignment` whose compensator is discrete, for a continuous plant: ``dt=``."""

    def __init__(self, discrete: MomentAssignment, sampled: SampledPlant) -> None:
        self._build_on(discrete)
        self._sampled = sampled.final()
        self._continuous = cast(Problem, self._problem.continuous)
        self.stability = f"{self.stability} {sampled.assumption}".strip()

    @cached_property
    def ripple(self) -> Array:
        """How far each regulated output strays from its target between the samples."""
        if not self.generator.nstates:
            return np.zeros(len(self._problem.regulated))
        with self._problem.threads():
            rows = self._sampled.ripple(self._checked.loop, self._continuous.generator)
            return np.array([_largest(rows[:, i], self.generator) for i in self._problem.regulated])

    def _response(self, timepts: ArrayLike | None, scenario: Scenario) -> MomentResponse:
        times = times_between_samples(timepts, self._problem, lambda: self.settling_time or 0.0)
        plant = cast(SampledStates, self._sampled)  # data have given way to their fitted model
        return between_samples(self._checked, self._tracking, times, scenario, plant)

    @cached_property
    def _on_fitted_model(self) -> tuple[MomentAssignment, FittedLoop]:
        fit = fitted_loop(self._checked, self._sampled.hold)
        return DigitalDesign(self._around(fit.checked), cast(SampledPlant, fit.sampled)), fit

    @cached_property
    def _transient(self) -> tuple[Array, Array] | None:
        """Times, and the regulated outputs less their target, between the samples too."""
        if not self._checked.loop.can_simulate or self._checked.settling_time == np.inf:
            return None
        samples = transient_times(self._checked, self._checked.settling_time)
        times = np.add.outer(samples, self.compensator.dt * np.arange(6) / 6).ravel()
        with self._problem.threads():
            run = self._response(times, Scenario(with_random_signals=False))
        errors = run.y - run.steady_state
        return run.t, -errors if self._tracking else errors


def _largest(rows: Array, generator: SignalGenerator) -> float:
    """The largest steady ``|row @ ω|`` at the samples, over all rows.

    The sum of a row's amplitudes bounds it, and usually leaves only one row to be searched.
    """
    steady, bounds, found = SteadyRange(generator, on_samples=True), np.zeros(len(rows)), 0.0
    for mode in split_modes(generator.S):
        phasor = mode.right @ mode.left @ generator.initial_state
        bounds += np.abs(rows @ phasor) * (1 if mode.is_real else 2)
    bounds[(rows @ steady.growing.T).any(axis=1)] = np.inf
    for index in np.argsort(-bounds):
        if found >= bounds[index] * (1 - NEGLIGIBLE):
            break
        found = max(found, float(np.abs(steady.extremes(rows[[index]])).max()))
    return found


def linear_design(
    plant: PlantLike,
    problem: Problem,
    other_plants: Sequence[Model],
    options: DesignOptions,
    tracking: Tracking | None = None,
) -> tuple[MomentAssignment, str]:
    """As `nearest_design`, but digital if the options give a period for a continuous plant."""
    if not (period := read_period(options["dt"], problem.model.timebase)):
        return nearest_design(plant, problem, other_plants, options, tracking)

    return _digital_design(problem, other_plants, options, tracking, period)


def read_period(dt: float | None, own: TimeBase) -> float:
    """The period at which a plant in the time base `own` is to be sampled; 0 if it is not."""
    if dt is None:
        return 0.0
    if isinstance(dt, bool | np.bool_):
        raise MomentError(f"dt must be the sampling period, such as 0.01, and not {dt}")
    period = as_positive(dt, "dt", or_zero=True)
    if own.discrete and (own.dt is True or not same_timebase(own, TimeBase(period))):
        raise MomentError(
            f"dt={period:g} is for a continuous plant, and sys is sampled already ({own}). Pass "
            "the continuous plant, or leave dt out."
        )
    return 0.0 if own.discrete else period


def _digital_design(
    continuous: Problem,
    other_plants: Sequence[Model],
    options: DesignOptions,
    tracking: Tracking | None,
    period: float,
) -> tuple[MomentAssignment, str]:
    """Design on the sampled plants, and again for as long as a model of one was too coarse."""
    models, own = [continuous.model, *other_plants], continuous.generator
    has_memory = np.any([each.has_memory[each.signals.disturbances] for each in models], axis=0)
    hold, modes = Hold.of(period, own.S, own.L, has_memory), split_modes(own.S)
    if spectra := continuous.spectra:
        hold, disturbance = with_random_motion(hold, spectra.disturbance)
        spectra = replace(spectra, disturbance=disturbance)
    generator = hold.sample(own)
    plants = [behind_hold(model, hold, modes, continuous.runner) for model in models]
    if continuous.spectra and (parts := continuous.spectra.disturbance.parts):
        plants = [plant.refined_for(parts) for plant in plants]
    tracking = tracking and tracking.with_more_disturbances(len(hold.H))
    while True:
        first, *others = plants
        problem = replace(
            continuous,
            model=first.model,
            generator=generator,
            spectra=spectra,
            safe_noise_gain=min(each.safe_noise_gain(continuous.measured) for each in plants),
            continuous=continuous,
        )
        try:
            design, missed = nearest_design(
                first.system, problem, [each.model for each in others], options, tracking
            )
        except MomentError as error:
            raise explain_refusal(error, problem, options) from None
        K, rtol = design._checked.loop.compensator, None if problem.is_all_robust else problem.rtol
        tested = [first.refined(K, problem.measured, modes, rtol)]
        tested += [each.refined(K, problem.measured, modes, None) for each in others]
        if tested == plants:
            cause = period_as_cause(design._checked, design._specification) if missed else ""
            return DigitalDesign(design, first), cause + missed
        plants = tested
