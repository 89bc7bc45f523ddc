"""``method='reduced'``: the observer of a small Krylov model of the plant.

The model has the plant's steady states on the generator's modes, so `M_c` is exact for the plant.
By Theorem 3 the other blocks cannot spoil the moment, so the model may grow while they are tuned.
"""

from dataclasses import replace
from typing import cast

from ..._linalg.modes import split_modes
from ..._moments.conditions import fixed_mode_conditions, require, target_conditions
from ..._moments.problem import Problem
from ..._plants.frequency_model import FrequencyModel
from ..._plants.sparse.projected import ProjectedResponse
from ..._plants.state_model import StateModel
from ..options import DesignOptions
from .lqg.observer_family import observer_family
from .lqg.weights import Weights
from .method import TOO_SENSITIVE, Method, Proposal

_ADVICE = (
    "The plant may have more slow or unstable poles than its controls can move, as a lightly "
    "damped structure has. Add an input or a measurement."
)


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    plant = cast(StateModel, problem.model)
    response = ProjectedResponse.of(plant, split_modes(problem.generator.S), problem.runner)
    problem = replace(problem, stand_in=response.krylov.interpolant)

    def require_movable(response: FrequencyModel) -> None:
        krylov = cast(ProjectedResponse, response).krylov
        fixed = krylov.fixed_poles(problem.measured, problem.decay_rate)
        require(fixed_mode_conditions(problem, krylov.rational.A, *fixed))

    require_movable(response)
    require(target_conditions(problem))
    family = observer_family(problem, Weights())
    return Proposal(family, _ADVICE, TOO_SENSITIVE, problem, response, require_movable)


REDUCED = Method("reduced", (), lambda problem: isinstance(problem.model, StateModel), _propose)
