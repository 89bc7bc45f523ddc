"""What analysis and design need from a plant, whatever kind it is.

Every kind gives the Taylor coefficients of its transfer function at a mode of the generator. By
Theorem 2 of the paper, they determine the moment and the moment transfer operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError, SharedSpectrumError
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._linalg.modes import Mode, assemble, split_modes
from .._linalg.resolvent import Expansion
from .signal_names import ErrorSignals, Signals


@dataclass(frozen=True)
class ModeResponse:
    """The plant's gain and its open-loop moment, on one mode of the generator.

    `gain_size` and `moment_size` give, entry by entry, the size of the terms that were summed. An
    entry that is a rounding error of that size counts as zero.
    """

    gain: Array  # Taylor coefficients from the controls, one for each power of the mode
    gain_size: Array
    moment: Array  # the columns of the open-loop moment on this mode
    moment_size: Array
    gain_bound: Array  # (outputs, inputs): a bound on the gain, were C aligned with the state
    moment_bound: Array  # a bound on the moment, were C aligned with the state
    distance: float  # from the mode to the nearest pole


class Model(ABC):
    """A plant, checked and normalised. Each kind of plant is a subclass."""

    is_dense = False  # whether it is a `RationalModel`, and so needs no dense stand-in

    def __init__(self, signals: Signals, timebase: TimeBase) -> None:
        self.signals, self.timebase = signals, timebase

    @classmethod
    @abstractmethod
    def read(cls, sys: Any) -> "Model":
        """Check the user's object. The model may share its arrays."""

    @classmethod
    def copy_for_design(cls, sys: Any) -> Any:
        """A copy of the user's plant for a design to keep, which later edits cannot reach."""
        return deepcopy(sys)

    @property
    def order(self) -> int:
        """The number of states; 0 where the kind has none."""
        return 0

    @property
    def feedthrough(self) -> Array:
        """`D`, from all inputs to all outputs; zero where the kind cannot tell."""
        return np.zeros((len(self.signals.outputs), len(self.signals.inputs)))

    @property
    def is_uncertain(self) -> bool:
        """Whether its frequency response comes with standard errors."""
        return False

    @property
    def has_memory(self) -> Array:
        """For each input, whether its past may matter. A reference only passes straight through."""
        return np.ones(len(self.signals.inputs), bool)

    def with_signals(self, signals: Signals) -> "Model":
        """The same plant, with other roles for its inputs."""
        if signals != self.signals:
            raise MomentError(f"the inputs of {self.signals.name} cannot take other roles")
        return self

    def states_of_fixed_pole(self, pole: complex, outputs: list[int] | None) -> list[str]:
        """The names of the user's states in a mode that feedback cannot move, largest share first.

        The mode is uncontrollable if `outputs` is None, and otherwise unobservable from them.
        """
        return []

    @abstractmethod
    def error_plant(self, error: ErrorSignals) -> tuple[Any, "Model"]:
        """The plant to ``e = r − y``: as an object of the user's kind, and as a model."""

    def require_stable(self, runner: Runner, remedy: str) -> None:
        """Refuse a plant that is known to be unstable."""
        return

    def require_accurate_at(self, points: Array) -> None:
        """Refuse points `s` at which the matrices miss the user's transfer function."""
        return

    @abstractmethod
    def expand(self, point: complex, terms: int) -> Expansion:
        """The Taylor series of the transfer function from all inputs to all outputs."""

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        """Refuse a generator for which the plant is not known. Most are known for all."""
        return

    def unexplored(self, mode: Mode) -> Array:
        """An orthonormal basis of the controls whose gain on `mode` is not known."""
        return np.zeros((len(self.signals.controls), 0))

    def respond(self, L: Array, mode: Mode) -> ModeResponse:
        """Evaluate the plant on one mode of a generator that drives it through `L`."""
        series = self.expand(mode.eigenvalue, len(mode.powers))
        u, d = self.signals.controls, self.signals.disturbances
        drive_size = np.abs(L) @ mode.right_size
        return ModeResponse(
            series.coefficients[:, :, u],
            series.sizes[:, :, u],
            mode.evaluate(series.coefficients[:, :, d], L @ mode.right),
            mode.evaluate_size(series.sizes[:, :, d], drive_size),
            series.gain_bound,
            series.gain_bound[:, d] @ drive_size,
            series.distance,
        )

    def respond_to_all(
        self, L: Array, modes: Sequence[Mode], runner: Runner
    ) -> list[ModeResponse | None]:
        """`respond` on each mode, with None for those that are poles of the plant."""
        return runner.map(partial(self.try_respond, L), modes, "frequencies")

    def try_respond(self, L: Array, mode: Mode) -> ModeResponse | None:
        """As `respond`, but None if the mode is a pole of the plant, where there is no moment."""
        try:
            return self.respond(L, mode)
        except SharedSpectrumError:
            return None

    def moment(self, S: Array, L: Array, runner: Runner) -> Array:
        """The moment from the disturbance inputs to all outputs."""
        modes = split_modes(S)
        return assemble(modes, [self.respond(L, mode).moment for mode in modes])
