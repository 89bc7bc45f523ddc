"""The result of `estimate_frequency_response`."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._core.arrays import Array
from ..._core.display import AxesLike, Summarised, draw


@dataclass(frozen=True)
class Origin:
    """The record behind an estimate.

    Attributes
    ----------
    period : float
        That of the excitation; 0 if it has none.
    tones : int
        The number of excited frequencies; 0 if all are.
    gaps : int
        The samples that were missing.
    is_moved : bool
        Whether the times lay on no even grid.
    friction : dict
        The Coulomb friction that was taken out of each input.
    """

    samples: int
    step: float
    is_closed_loop: bool
    period: float
    tones: int
    gaps: int
    is_moved: bool
    friction: dict[str, float]


class EstimatedResponse(Summarised, ct.FrequencyResponseData):
    """A `control.FrequencyResponseData` with its errors, from `estimate_frequency_response`.

    Print it for a summary. Indexing keeps the errors. Arithmetic gives a plain response without
    them, so change units in the signals.

    Attributes
    ----------
    standard_error : ndarray
        The RMS of the complex error of each line, in the units of the response. It has the shape of
        `magnitude`: (outputs, inputs, frequencies), or (frequencies,) for one path. Neighbouring
        lines share much of their error, so averaging them gains little.
    coherence : ndarray
        Of the same shape, from 0 to 1: the power that an input puts into an output, over that
        power plus the output's noise. In a closed loop, only what the references drive counts.
    """

    def __init__(
        self, data: ct.FrequencyResponseData, error: Array, coherence: Array, origin: Origin
    ) -> None:
        super().__init__(data, name=data.name)
        shape = -1 if self.issiso() else self.frdata.shape
        self.standard_error, self.coherence = error.reshape(shape), coherence.reshape(shape)
        self._origin = origin

    def __str__(self) -> str:
        return repr(self)

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(part, ct.FrequencyResponseData):
            return part
        paths = np.ix_(self.find_outputs(part.output_labels), self.find_inputs(part.input_labels))
        error, coherence = (
            np.reshape(each, self.frdata.shape)[paths]
            for each in (self.standard_error, self.coherence)
        )
        return EstimatedResponse(part, error, coherence, self._origin)

    def plot(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the gain and the phase within two standard errors, and the coherence.

        Lines that say nothing are grey. For a plain Bode plot, use `control.bode_plot`.

        Parameters
        ----------
        ax : array of Axes, optional
            Three rows for each output, and a column for each input.
        title : str, optional
            The title of the figure.

        Returns
        -------
        ControlPlot
        """
        return draw(self, "response", ax=ax, title=title)
