"""What a method gives the tuner, and what it gets back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._core.arrays import Array
from ..._loops.scales import Scales
from ..._plants.frequency_model import FrequencyModel
from ..compensator import Blocks


@dataclass(frozen=True)
class Member:
    """One compensator of a family.

    If the method makes the loop stable by placing its poles, `placed_poles` are those that the
    rate moves.
    """

    blocks: Blocks
    placed_poles: Array | None = None


class Detuning(NamedTuple):
    """What makes an LQG compensator gentler than the optimum, in the units of the scales."""

    control: float  # the weight on the controls, beside the outputs
    noise: Array  # white noise that is added to each sensor
    load: float  # white noise that is added to the controls
    rate: float  # by which the generator's modes are moved


@dataclass(frozen=True)
class Family:
    """``members(plant, scales)(rate)`` moves the generator's modes by about `rate`.

    Attributes
    ----------
    has_bandwidth : bool
        Whether the members depend on `scales`, so that other bandwidths are worth trying.
    may_optimise, only_to_specification : bool
        Whether the tuner may change the blocks of a member, and whether only for a user's bound.
    spare_states : int
        How many states may be added to a member if a bound cannot be met without them.
    least_variance : callable, optional
        Like `members`, the LQG compensators for the problem's random signals.
    """

    members: Callable[[FrequencyModel, Scales], Callable[[float], Member]]
    has_bandwidth: bool
    may_optimise: bool
    only_to_specification: bool = False
    spare_states: int = 0
    least_variance: Callable[[FrequencyModel, Scales], Callable[[Detuning], Member]] | None = None


@dataclass(frozen=True)
class Tuned:
    """A compensator, with its rate if it is a member of the method's family."""

    blocks: Blocks
    rate: float | None = None
    plants: Sequence[FrequencyModel] = ()  # the tuner's, as refined while it worked
