"""The names of a plant's signals, and which inputs are controls and which disturbances."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import control as ct
import numpy as np

from .._core.arguments import Indices, as_indices
from .._core.arrays import Array
from .._core.errors import MomentError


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
    states: Sequence[str] = ()  # the user's own, where the plant has named states

    @classmethod
    def matched(cls, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> "Signals":
        """The signals of a plain system, whose disturbances enter with the controls."""
        everything = list(range(len(inputs)))
        return cls(name, inputs, outputs, everything, everything)

    @property
    def naming(self) -> dict[str, Any]:
        """The keywords that give a python-control system these names."""
        return {"name": self.name, "inputs": self.inputs, "outputs": self.outputs}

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


@dataclass(frozen=True)
class ErrorSignals:
    """How to form the plant from ``(u, d, r)`` to the errors ``e = r − y``."""

    signals: Signals  # the names and roles of the error plant's signals
    columns: list[int]  # the inputs of the plant that become its u and d
    from_references: Array  # (outputs, references)

    def feedthrough(self, D: Array) -> Array:
        """The error plant's `D`, or its response at each frequency, from that of the plant."""
        references = np.broadcast_to(
            self.from_references, (*D.shape[:-2], *self.from_references.shape)
        )
        return np.concatenate([-D[..., self.columns], references], axis=-1)

    def inputs(self, B: Array) -> Array:
        """The error plant's `B`: the plant's chosen columns, then zeros for the references."""
        return np.pad(B[:, self.columns], [(0, 0), (0, self.from_references.shape[1])])


def numbered(base: str, count: int) -> list[str]:
    """python-control's default signal names."""
    return [f"{base}[{index}]" for index in range(count)]


def fresh_labels(base: str, number: int, taken: Sequence[str]) -> list[str]:
    """The first `number` names ``base[i]`` that are not taken."""
    names = (f"{base}[{index}]" for index in count())
    return list(islice((name for name in names if name not in taken), number))


def derived_label(label: str, letter: str) -> str:
    """With the letter ``e``, ``y[0]`` becomes ``e[0]`` and ``speed`` becomes ``e_speed``."""
    return letter + label[1:] if re.fullmatch(r"y(\[\d+\])?", label) else f"{letter}_{label}"


def naming_of(sys: ct.InputOutputSystem) -> dict[str, Any]:
    """The keywords that give a new system the names and the time base of `sys`."""
    signals = {"inputs": sys.input_labels, "outputs": sys.output_labels, "states": sys.state_labels}
    return signals | {"name": sys.name, "dt": sys.dt}


def require_distinct_labels(sys: ct.InputOutputSystem, name: str) -> None:
    """python-control accepts a repeated label, and then keeps only its last position."""
    for kind, number, index in [
        ("inputs", sys.ninputs, sys.input_index),
        ("outputs", sys.noutputs, sys.output_index),
        ("states", sys.nstates or 0, sys.state_index),
    ]:
        if len(index) < number:
            # Labels keep the order of their first use, so the first one out of place is repeated.
            label = next(label for first, label in enumerate(index) if index[label] != first)
            raise MomentError(
                f"{name} has two {kind} of the same name, {label!r}. Give each its own, with "
                f"{kind}=[...]."
            )
