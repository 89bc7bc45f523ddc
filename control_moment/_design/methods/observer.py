"""``method='observer'``: an observer for plant and generator together, of order ``n + ν``."""

from ..._moments.conditions import check_conditions, require
from ..._moments.problem import Problem
from ..options import DesignOptions
from .lqg.observer_family import observer_family
from .lqg.weights import WEIGHT_OPTIONS, Weights
from .method import Method, Proposal


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    given = Weights.of(options)
    require(check_conditions(problem))
    return Proposal(observer_family(problem, given), given.advice)


OBSERVER = Method("observer", WEIGHT_OPTIONS, lambda problem: bool(problem.dense_model), _propose)
