"""``method='observer'``: an observer for plant and generator together, of order ``n + ν``."""

from ..._moments.conditions import check_conditions, require
from ..._moments.problem import Problem
from ..._plants.state_model import StateModel
from ..options import DesignOptions
from .lqg.observer_family import observer_family
from .lqg.weights import WEIGHT_OPTIONS, Weights
from .method import Method, Proposal


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    given = Weights.of(options)
    require(check_conditions(problem))
    return Proposal(observer_family(problem, given), given.advice)


def _serves(problem: Problem) -> bool:
    """A model is fitted to data where a low gain will not do.

    Random signals need more states. And an estimate is at its worst where a slow loop crosses over.
    """
    is_fitted = problem.spectra and not isinstance(problem.model, StateModel)
    is_fitted = is_fitted or problem.model.is_uncertain
    return bool(problem.dense_model or is_fitted)


OBSERVER = Method("observer", WEIGHT_OPTIONS, _serves, _propose)
