"""The result of `fit_plant`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import control as ct

from ..._core.arrays import Array
from ..._core.display import AxesLike, Summarised, draw
from ..._core.errors import list_names
from ..._plants.delay.plant import DelayPlant
from .alternatives import Row


@dataclass(frozen=True)
class OutputReport:
    """How one output was fitted, in the user's units.

    Attributes
    ----------
    paths : list
        For each input, the entry and its numerator.
    times, measured, model : ndarray
        The samples without the gaps. The model includes the offset and the drift.
    used : ndarray
        False for the samples that were left out.
    drift : float
        The change from the start of the record to its end that no input caused.
    """

    paths: Row
    times: Array
    measured: Array
    model: Array
    used: Array
    drift: float
    has_transient: bool
    is_coloured: bool
    lacks_dynamics: bool

    @property
    def residual(self) -> Array:
        return self.measured - self.model

    @property
    def error(self) -> float:
        """The RMS of the residual."""
        return float(self.residual[self.used].std())

    @property
    def relative_error(self) -> float:
        """As a share of the output's standard deviation."""
        return self.error / float(self.measured[self.used].std())


@dataclass(frozen=True)
class Report:
    """The record and its fit. `inputs` has a row for each input, with a sample for each time."""

    times: Array
    inputs: Array
    outputs: list[OutputReport]
    longest_delays: Array


class FittedPlant(Summarised, DelayPlant):
    """A `DelayPlant` from `fit_plant`, between changes from the offsets.

    Print it for its gains, time constants and delays, and the quality of the fit.

    Attributes
    ----------
    control_offset, output_offset : ndarray
        The inputs and outputs at rest. The controller of a design has them by default.
    alternatives : list of DelayPlant
        Plants that the record cannot rule out: with a longer delay, a higher gain near the
        crossover, a lower gain at low frequencies, and perhaps another form. A design holds its
        bounds on them. To design without them, pass ``DelayPlant(plant.sys, plant.delay)``.
    """

    def __init__(
        self,
        plant: DelayPlant,
        alternatives: Mapping[str, DelayPlant],
        offsets: tuple[Array, Array],
        report: Report,
    ) -> None:
        super().__init__(plant.sys, plant.delay)
        self.control_offset, self.output_offset = offsets
        self._alternatives, self._report = dict(alternatives), report

    @property
    def alternatives(self) -> list[DelayPlant]:
        return list(self._alternatives.values())

    @property
    def _doubt(self) -> str:
        """What to say if the residual is not only noise."""
        pairs = zip(self.output_labels, self._report.outputs, strict=True)
        labels = [label for label, output in pairs if output.lacks_dynamics]
        return bool(labels) * (
            f"The residual of {list_names(labels)} shows dynamics that the model lacks, such as a "
            "nonlinearity, a disturbance or more resonances, and the alternatives do not cover "
            "them. Look at plot(). Keep wide margins, or record smaller moves around one "
            "operating point."
        )

    def plot(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw each output with its model and the residual, and then the inputs.

        `ax` holds two axes for each output, and one for the inputs.
        """
        return draw(self, "record", ax=ax, title=title)
