"""The loop ``u = +K y`` around a plant: its stability, its moments and its signals.

Each kind of plant closes its own loops. What is written here needs only the plant's gain on the
generator's modes, and so serves the kinds that have no states.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import AccuracyError
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._linalg.modes import Mode, assemble, split_modes
from .._signals.generator import SignalGenerator
from .feedback import steady_loop
from .model import Model

SINGULAR = "the loop has a pole on a mode of the generator, to working precision"
# A moment this accurate shows that the loop does not amplify rounding, so its poles are reliable.
BENIGN_ERROR = 1e-11
# A pole placed exactly at the decay rate is computed this far to either side of it.
RATE_SLACK = 1e-9
UNSOLVED = (
    "the feedthroughs of the plant and of the controller form an algebraic loop that iteration "
    "does not solve. Design without order=, which leaves no feedthrough. With a spectrum, give "
    "the plant its sample of delay."
)


class UnstableLoop(AccuracyError):
    """The loop is unstable or too slow. The design method adds the likely cause and remedy."""


class SlowLoop(UnstableLoop):
    """The loop is stable, but slower than `decay_rate`."""


def require_rate(poles: Array, timebase: TimeBase, decay_rate: float) -> None:
    """Raise `SlowLoop` unless all of these poles decay at that rate."""
    if (slow := poles[timebase.decay_rates(poles) < decay_rate * (1 - RATE_SLACK)]).size:
        reached = timebase.decay_rate(slow)
        raise SlowLoop(
            f"the loop decays at the rate {reached:.6g}, below decay_rate={decay_rate:g}",
            modes=slow,
        )


@dataclass(frozen=True)
class Stability:
    """The poles of a stable loop, as far as they are known, and how they were found."""

    poles: Array | None
    evidence: str
    is_complete: bool = False


@dataclass(frozen=True)
class Simulation:
    """Signals with one column for each time."""

    outputs: Array
    controls: Array
    states: Array | None = None  # of the whole loop, as `ClosedLoop.system` has them
    plant_states: Array | None = None
    random: Array | None = None  # what random signals added to the disturbance inputs


class ClosedLoop(ABC):
    """From the disturbance inputs of `model` to its regulated outputs."""

    can_simulate = False

    def __init__(
        self, model: Model, K: ct.StateSpace, regulated: list[int], measured: list[int]
    ) -> None:
        self.model, self.K, self.regulated, self.measured = model, K, regulated, measured
        self.compensator = Realization(K.A, K.B, K.C, K.D)

    @cached_property
    def system(self) -> Any:
        """The loop as the user gets it: a system of the plant's kind, or None."""
        return self._connect()

    @abstractmethod
    def _connect(self) -> Any: ...

    def stability(
        self, modes: Sequence[Mode], decay_rate: float, survey: bool, runner: Runner
    ) -> Stability:
        """Raise `UnstableLoop` unless all poles of the loop decay at `decay_rate` or faster.

        A large loop is searched near the generator's `modes`, and with `survey` at all frequencies.
        """
        return Stability(None, "")

    def require_reliable_poles(self, decay_rate: float, moment_error: float) -> None:
        """Raise `UnstableLoop` if rounding decided the verdict of `stability`."""
        return

    def moments(
        self, generator: SignalGenerator, error: Callable[[Array], float], runner: Runner
    ) -> tuple[Array, Array]:
        """The moments of the regulated outputs and of the controls.

        `error` gives the distance of the outputs' moment from its target. A kind may try a quick
        solver first, and keep the result if that distance is a rounding error.
        """
        modes, outputs, controls = split_modes(generator.S), [], []
        for mode in modes:
            at, point = self.model.respond(generator.L, mode), np.array([mode.eigenvalue])
            try:
                y, u = steady_loop(
                    at.gain[:1], self.compensator, point, at.moment[None], self.measured
                )
            except np.linalg.LinAlgError:
                raise UnstableLoop(SINGULAR) from None
            outputs.append(y[0, self.regulated])
            controls.append(u[0])
        return assemble(modes, outputs), assemble(modes, controls)

    def simulate(
        self, generator: SignalGenerator, times: Array, plant_state: ArrayLike | None
    ) -> Simulation:
        """The loop from time 0, with the compensator at rest."""
        raise TypeError(
            "response needs a model of the plant, and this design rests on estimated moments. If "
            "you have one, simulate close_loop(model, design.compensator)."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A ct.LinearICSystem cannot be pickled, and its copies read the original.
        return type(self), (self.model, self.K, self.regulated, self.measured)
