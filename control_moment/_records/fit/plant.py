"""The result of `fit_plant`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from ..._core.arrays import Array
from ..._core.display import AxesLike, Summarised, draw
from ..._plants.delay.plant import DelayPlant
from ..._plants.dense.plant import Plant
from ..._plants.evidence import Evidence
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
    """The records, one after the other, and their fit. `notes` say what was mended in them."""

    samples: int
    times: Array
    inputs: Array
    outputs: list[OutputReport]
    notes: list[str]
    is_closed_loop: bool


class Fitted:
    """What a fitted plant keeps when it is sampled."""

    _evidence: Evidence
    _friction: Array

    @property
    def control_offset(self) -> Array:
        """The inputs at rest. The controller of a design has the offsets by default."""
        return np.array(self._evidence.control_offset)

    @property
    def output_offset(self) -> Array:
        """The outputs at rest, while the inputs are at `control_offset`."""
        return np.array(self._evidence.output_offset)

    @property
    def friction(self) -> Array:
        """For each input, the Coulomb friction in its units; 0 where none is found.

        It opposes the motion, as a disturbance beside the linear plant, and is no part of that.
        """
        return np.array(self._friction)

    @property
    def alternatives(self) -> list[Any]:
        """Plants that the record cannot rule out. A design holds its bounds on them too.

        The first has a longer delay, the second a higher gain where a loop would cross over, and
        the third a lower gain at low frequencies. A fourth, if there is one, has another form.
        """
        return list(self._evidence.alternatives.values())


class SampledFit(Fitted, Plant):
    """A discrete `Plant` from `FittedPlant.sample`, with the offsets and sampled alternatives."""

    def __init__(self, plant: Plant, evidence: Evidence, friction: Array) -> None:
        super().__init__(plant)
        self._evidence, self._friction = evidence, friction


class FittedPlant(Fitted, Summarised, DelayPlant):
    """A `DelayPlant` that was fitted to a record, from `fit_plant`.

    Its inputs and outputs are the changes from `control_offset` and `output_offset`.

    Print it for its gains, time constants and delays, and the quality of the fit.
    ``DelayPlant(plant.sys, plant.delay)`` is the same plant without offsets and alternatives.
    """

    def __init__(
        self, plant: DelayPlant, evidence: Evidence, report: Report, friction: Array
    ) -> None:
        super().__init__(plant.sys, plant.delay)
        self._evidence, self._report, self._friction = evidence, report, friction

    def sample(self, Ts: float) -> SampledFit:
        """The discrete plant behind a zero-order hold, exact for any delay.

        Parameters
        ----------
        Ts : float
            The sampling period.

        Returns
        -------
        Plant
            It keeps the offsets and `friction`, and its `alternatives` are sampled too.
        """
        sampled = {name: each.sample(Ts) for name, each in self._evidence.alternatives.items()}
        evidence = replace(self._evidence, alternatives=sampled)
        return SampledFit(super().sample(Ts), evidence, self._friction)

    def plot(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw each output with its model and the residual, and then the inputs.

        Parameters
        ----------
        ax : array of Axes, optional
            Two for each output, and one for the inputs.
        title : str, optional
            The title of the figure.

        Returns
        -------
        ControlPlot
        """
        return draw(self, "record", ax=ax, title=title)
