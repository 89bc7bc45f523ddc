"""``method='observer'``: an observer for plant and generator together, of order ``n + ν``."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ..._analysis.conditions import check_conditions, require
from ..._analysis.problem import Problem
from ..._errors import AccuracyError
from ..._evaluation.check import Candidate, Checked, best_checked
from ..._linalg.arrays import Array
from ..._linalg.riccati import lq_gain
from ..._models.arguments import as_array
from ..._models.compensator import Blocks
from ..._models.dense.model import DenseModel
from ..generator_copies import GeneratorCopy
from ..options import DesignOptions
from .lqg.bandwidth_search import tuned_gains
from .lqg.two_stage import Gains
from .lqg.weights import WEIGHT_OPTIONS, Weights
from .method import Method


def _design(problem: Problem, options: DesignOptions) -> Checked:
    require(check_conditions(problem))
    model, weights = cast(DenseModel, problem.dense_model), Weights.of(options)
    return best_checked(
        problem, map(Candidate, _compensators(problem, model, weights)), weights.advice
    )


def _compensators(problem: Problem, model: DenseModel, weights: Weights) -> Iterator[Blocks]:
    """Compensators with ``ξ_a = ω̂`` and ``ξ_b = x̂ − Π ω̂``, best first."""
    copy = GeneratorCopy(problem)
    joint = _joint_noise(problem, model, weights)
    if joint:
        weights = replace(weights, process_noise=None, measurement_noise=None)
    for gains in tuned_gains(problem, model, copy, weights):
        try:
            yield copy.publish(_with_joint_filter(gains, *joint) if joint else gains.blocks())
        except AccuracyError:
            continue


def _joint_noise(
    problem: Problem, model: DenseModel, weights: Weights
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
    Pi = problem.reachable.manifold(model, copy.steady)
    deviation = np.hstack([np.eye(n), -Pi]) / model.state_scale[:, None]
    change = np.vstack([deviation, np.hstack([np.zeros((nu, n)), copy.project])])

    A = np.block([[plant.A, -plant.B @ first.M_c], [np.zeros((nu, n)), copy.S]])
    C = np.hstack([plant.C, first.M_y - plant.D @ first.M_c])
    V = measurement_noise / np.outer(first.units.output, first.units.output)
    G = lq_gain(A.T, C.T, change @ noise @ change.T, V, model.timebase, problem.decay_rate).T
    return first.blocks(G[n:], G[:n], gains.steering.gain.T)


OBSERVER = Method("observer", WEIGHT_OPTIONS, True, _design)
