"""``method='observer'``: an observer for plant and generator together, of order ``n + ν``."""

from ..._core.errors import MomentError
from ..._moments.conditions import check_conditions, require
from ..._moments.problem import Problem
from ..options import DesignOptions
from .lqg.observer_family import observer_family
from .lqg.weights import WEIGHT_OPTIONS, Weights
from .method import Method, Proposal


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    given = Weights.of(options)
    if given.given and not problem.model.is_dense:
        raise MomentError(
            f"{given.given[0]} is for LQG on the plant's states, and a delay has no finite state. "
            "Ask for a settling_time, a crossover or a max_noise_gain instead."
        )
    require(check_conditions(problem))
    return Proposal(observer_family(problem, given), given.advice)


OBSERVER = Method("observer", WEIGHT_OPTIONS, lambda problem: bool(problem.dense_model), _propose)
