"""Compensators with ``ξ_a = ω̂`` and ``ξ_b = x̂ − Π ω̂``: an observer for plant and generator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...._core.arguments import as_array
from ...._core.arrays import Array
from ...._linalg.riccati import lq_gain
from ...._loops.scales import Scales
from ...._moments.problem import Problem
from ...._plants.frequency_model import FrequencyModel
from ...._plants.rational_model import RationalModel
from ...compensator import Blocks
from ...generator_copies import GeneratorCopy, InternalModel
from ...tuner.family import Family, Member
from .least_variance import least_variance
from .two_stage import FirstStage, Gains
from .weights import Weights


def observer_family(problem: Problem, given: Weights) -> Family:
    """Its members are designed on the rational model behind the plant's frequency response."""
    copy, internal = GeneratorCopy(problem), InternalModel.of(problem)

    def members(plant: FrequencyModel, scales: Scales) -> Callable[[float], Member]:
        model = plant.approximation(scales.bandwidth)
        joint = _joint_noise(problem, model, given)
        weights = replace(given, process_noise=None, measurement_noise=None) if joint else given
        first = FirstStage.weighted(problem, model, copy, internal, scales, weights)

        def member(rate: float) -> Member:
            gains = first.complete(rate)
            blocks = _with_joint_filter(gains, *joint) if joint else gains.blocks()
            return Member(copy.publish(blocks), gains.poles)

        return member

    lqg = partial(least_variance, problem) if problem.spectra and not given.given else None
    return Family(members, has_bandwidth=True, may_optimise=not given.given, least_variance=lqg)


def _joint_noise(
    problem: Problem, model: RationalModel, weights: Weights
) -> tuple[Array, Array] | None:
    """The user's noise, unless it is written for the plant's states alone."""
    n, given = model.order, weights.process_noise
    if given is not None and as_array(given, "process_noise").shape[:1] == (n,):
        return None
    return weights.noise(n + problem.generator.nstates, len(problem.measured))


def _with_joint_filter(gains: Gains, noise: Array, measurement_noise: Array) -> Blocks:
    """Replace the two-stage observer by the Kalman filter for noise on ``(x, ω)``."""
    first = gains.first
    problem, model, copy, plant = first.problem, first.model, first.copy, first.units.plant
    n, nu = model.order, len(copy.S)
    Pi = problem.reachable.manifold(model, problem.steady_state)
    deviation = np.hstack([np.eye(n), -Pi]) / model.state_scale[:, None]
    change = np.vstack([deviation, np.hstack([np.zeros((nu, n)), copy.project])])

    A = np.block([[plant.A, -plant.B @ first.M_c], [np.zeros((nu, n)), copy.S]])
    C = np.hstack([plant.C, first.M_y - plant.D @ first.M_c])
    V = measurement_noise / np.outer(first.units.output, first.units.output)
    G = lq_gain(A.T, C.T, change @ noise @ change.T, V, model.timebase, problem.decay_rate).T
    return first.blocks(G[n:], G[:n], gains.steering.gain.T)
