"""The design methods, and which of them to try."""

from ..._core.errors import MomentError
from ..._moments.problem import Problem
from ..options import DesignOptions
from .augmented import AUGMENTED
from .low_gain import LOW_GAIN
from .lqg.weights import Weights
from .method import Method
from .observer import OBSERVER
from .reduced import REDUCED

METHODS = (OBSERVER, AUGMENTED, LOW_GAIN, REDUCED)


def choose_methods(problem: Problem, options: DesignOptions) -> list[Method]:
    """The method that was asked for, or the defaults in the order in which to try them."""
    name, names = options["method"], [method.name for method in METHODS]
    if name is not None and (not isinstance(name, str) or name not in names):
        raise MomentError(f"method={name!r} is unknown; the methods are {names}")
    defaults = _defaults(problem.continuous or problem, options)
    chosen = defaults if name is None else [METHODS[names.index(name)]]
    if not chosen[0].serves(problem):
        raise MomentError(
            f"method={name!r} needs a {'dense ' * (name != REDUCED.name)}StateSpace model. Use "
            f"method={defaults[-1].name!r}, or make a small model with match_moments."
        )
    for other in METHODS:
        for option in other.options:
            if options.get(option) is not None and option not in chosen[0].options:
                raise MomentError(
                    f"{option} belongs to method={other.name!r}, not to method={chosen[0].name!r}"
                    + ". That needs a dense model; leave it out." * (not other.serves(problem))
                )
    weights = Weights.of(options).given
    if weights and not (problem.continuous or problem).model.is_dense:
        raise MomentError(
            f"{weights[0]} is for LQG on the states of a dense plant without delays. Ask for a "
            "settling_time, a crossover or a max_noise_gain instead."
        )
    if not problem.generator.nstates and chosen[0] in (AUGMENTED, LOW_GAIN):
        raise MomentError(
            f"method={chosen[0].name!r} builds on a copy of the generator, and there is none. "
            "For a spectrum alone, leave out method and its options."
        )
    return chosen


def _defaults(problem: Problem, options: DesignOptions) -> list[Method]:
    if problem.dense_model:
        return [OBSERVER]
    if (problem.spectra or problem.model.is_uncertain) and options["gain"] is None:
        first = OBSERVER if OBSERVER.serves(problem) else REDUCED
        return [first, LOW_GAIN] if problem.generator.nstates else [first]
    if not REDUCED.serves(problem) or options["gain"] is not None:
        return [LOW_GAIN]
    # A low gain keeps any bound on the noise, but is not the best rejection that it allows.
    wants_best = options["max_noise_gain"] and not (
        options["settling_time"] or options["crossover"]
    )
    return [REDUCED] if wants_best else [LOW_GAIN, REDUCED]
