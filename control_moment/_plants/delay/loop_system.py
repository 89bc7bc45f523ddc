"""A closed loop with delays, as the user gets it. With delays inside, it is no `DelayPlant`."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arguments import as_array, as_called
from ..._core.arrays import Array
from ..._core.timebase import TimeBase
from ..._linalg.resolvent import Expansion
from ..model import Model
from ..signal_names import Signals
from .characteristic import Characteristic


class DelayedLoop:
    """The loop around a `DelayPlant`, from the disturbances to the regulated outputs.

    Call it for its transfer function, or pass it to `moment`.

    Attributes
    ----------
    dt, name, input_labels, output_labels, ninputs, noutputs
        As in python-control.
    """

    def __init__(self, loop: Characteristic, outputs: list[int], signals: Signals) -> None:
        self._model = DelayedLoopModel(loop, outputs, signals)
        self.dt, self.name = 0, signals.name
        self.input_labels, self.output_labels = list(signals.inputs), list(signals.outputs)
        self.ninputs, self.noutputs = len(signals.inputs), len(signals.outputs)

    def __call__(self, x: ArrayLike) -> Array | complex:
        """The transfer function at the complex points `x`, shaped as for a `DelayPlant`."""
        points = as_array(x, "x", allow_complex=True)
        gains = [self._model.expand(complex(point), 1).coefficients for point in points.flat]
        return as_called(np.array(gains, complex).reshape(-1, self.noutputs, self.ninputs), points)

    def __repr__(self) -> str:
        return f"<DelayedLoop {self.name}: {self.input_labels} -> {self.output_labels}>"


class DelayedLoopModel(Model):
    """It has moments, but is not a plant to design for."""

    def __init__(self, loop: Characteristic, outputs: list[int], signals: Signals) -> None:
        super().__init__(signals, TimeBase())
        self._loop, self._outputs = loop, outputs

    @classmethod
    def read(cls, sys: DelayedLoop) -> DelayedLoopModel:
        return sys._model

    @classmethod
    def copy_for_design(cls, sys: DelayedLoop) -> NoReturn:
        refuse_as_plant()

    def error_plant(self, *_: Any, **__: Any) -> NoReturn:
        refuse_as_plant()

    def expand(self, point: complex, terms: int) -> Expansion:
        series, rows = self._loop.expand(point, terms), self._outputs
        return Expansion(
            series.coefficients[:, rows],
            series.sizes[:, rows],
            series.gain_bound[rows],
            series.distance,
        )


def refuse_as_plant(*_: Any) -> NoReturn:
    """Raise the error for a `DelayedLoop` that is passed where a plant must be."""
    raise TypeError(
        "a closed loop with delays cannot be the plant of another loop. Close both loops at once "
        "around the DelayPlant, or pass the frequency response of this one, as ct.frd."
    )
