"""What analysis and design need from a plant, whatever form it came in."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import MomentError, SharedSpectrumError
from .._linalg.arrays import Array
from .._linalg.modes import Mode, assemble, split_modes
from .._linalg.resolvent import Expansion
from .._linalg.timebase import TimeBase
from .._runner import Runner
from .arguments import Indices, as_indices


@dataclass(frozen=True)
class Signals:
    """The names of a plant's signals, and which inputs are controls and which disturbances.

    An input is both if the disturbance enters with the control.
    """

    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    controls: list[int]
    disturbances: list[int]

    @classmethod
    def matched(cls, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> "Signals":
        """The signals of a plain system, whose disturbances enter with the controls."""
        everything = list(range(len(inputs)))
        return cls(name, inputs, outputs, everything, everything)

    @property
    def control_labels(self) -> list[str]:
        return [self.inputs[index] for index in self.controls]

    @property
    def disturbance_labels(self) -> list[str]:
        return [self.inputs[index] for index in self.disturbances]

    def output_labels(self, indices: Sequence[int]) -> list[str]:
        return [self.outputs[index] for index in indices]

    def choose_outputs(self, spec: Indices, name: str) -> list[int]:
        if isinstance(spec, int | np.integer) and spec == 0:
            raise MomentError(f"{name}=0 is ambiguous: write [0] for the first output")
        chosen = as_indices(spec, name, self.outputs)
        if not chosen:
            raise MomentError(f"{name} is empty; choose at least one output")
        return chosen


def numbered(base: str, count: int) -> list[str]:
    """python-control's default signal names."""
    return [f"{base}[{index}]" for index in range(count)]


@dataclass(frozen=True)
class ModeResponse:
    """How all outputs answer the controls and the generator, on one mode of the generator.

    Each `_size` has the shape of its quantity, whose rounding errors are relative to it.
    """

    gain: Array  # Taylor coefficients from the controls, one for each power of the mode
    gain_size: Array
    moment: Array  # the columns of the open-loop moment on this mode
    moment_size: Array
    reach: Array  # (outputs, inputs): the gain if each output saw the whole state
    moment_reach: Array  # the same for the moment
    distance: float  # from the mode to the nearest pole


class Model(ABC):
    """A plant, checked and normalised. Subclasses say how to evaluate it at a point."""

    def __init__(self, signals: Signals, timebase: TimeBase) -> None:
        self.signals, self.timebase = signals, timebase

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
            series.reach,
            series.reach[:, d] @ drive_size,
            series.distance,
        )

    def respond_to_all(
        self, L: Array, modes: Sequence[Mode], runner: Runner
    ) -> list[ModeResponse | None]:
        """`respond` on each mode, with None for those that are poles of the plant."""
        return runner.map(partial(self.try_respond, L), modes, "frequencies")

    def try_respond(self, L: Array, mode: Mode) -> ModeResponse | None:
        try:
            return self.respond(L, mode)
        except SharedSpectrumError:
            return None

    def moment(self, S: Array, L: Array, runner: Runner) -> Array:
        """The moment from the disturbance inputs to all outputs."""
        modes = split_modes(S)
        return assemble(modes, [self.respond(L, mode).moment for mode in modes])
