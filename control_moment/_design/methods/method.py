"""The interface of a design method."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._moments.problem import Problem
from ..._plants.frequency_model import FrequencyModel
from ..options import DesignOptions
from ..tuner.family import Family, Tuned

TOO_SENSITIVE = (
    "The loop is too sensitive, as it is when an unstable mode is barely controllable or "
    "observable, or a mode of the generator lies near a zero of the plant. Add an input or a "
    "measurement, or ask for less: a slower loop, fewer modes, or a target nearer M_open. "
    "If the plant is a transfer function sampled very fast, sample ct.ss of it instead."
)


@dataclass(frozen=True)
class Proposal:
    """What a method offers: a family for the tuner, or the one compensator that the user chose.

    Attributes
    ----------
    advice : str
        What to change if no compensator passes the check.
    if_unstable : str
        Why the loop is unstable, if that is up to the user or the method and not to rounding.
    problem, response : optional
        If the method works on a model of the plant: the problem with that model standing in, and
        the model's frequency response.
    on_growth : callable
        Called with the result of ``response.with_poles``. It may refuse the problem.
    """

    source: Family | Tuned
    advice: str
    if_unstable: str = ""
    problem: Problem | None = None
    response: FrequencyModel | None = None
    on_growth: Callable[[FrequencyModel], None] = lambda grown: None


@dataclass(frozen=True)
class Method:
    """A way to complete the canonical form of Theorem 3 to a compensator that stabilises."""

    name: str
    options: tuple[str, ...]  # those that have a meaning for this method only
    serves: Callable[[Problem], bool]
    propose: Callable[[Problem, DesignOptions], Proposal]
    weakness: str = ""  # for a user who chose the method, and whose bound it has missed
