"""The design methods. The default is the first one that serves the plant."""

from ..._analysis.problem import Problem
from ..._errors import MomentError
from ..options import DesignOptions
from .augmented import AUGMENTED
from .low_gain import LOW_GAIN
from .method import Method
from .observer import OBSERVER

METHODS = (OBSERVER, AUGMENTED, LOW_GAIN)


def choose_method(problem: Problem, options: DesignOptions) -> Method:
    """The method that was asked for, if it suits the plant and the other options."""
    name, names = options["method"], [method.name for method in METHODS]
    serving = [method for method in METHODS if method.serves(problem)]
    if name is not None and (not isinstance(name, str) or name not in names):
        raise MomentError(f"method={name!r} is unknown; the methods are {names}")
    chosen = serving[0] if name is None else METHODS[names.index(name)]
    if chosen not in serving:
        raise MomentError(
            f"method={name!r} needs a dense StateSpace model. Use method={serving[0].name!r}, or "
            "make a small model with match_moments."
        )
    for other in METHODS:
        for option in other.options:
            if options.get(option) is not None and option not in chosen.options:
                raise MomentError(
                    f"{option} belongs to method={other.name!r}, not to method={chosen.name!r}"
                )
    return chosen
