"""The result of `controller()`: a python-control system with a bumpless start and a C export."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import control as ct
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core.arguments import as_vector
from .._core.arrays import Array
from .._core.errors import MomentError
from .._loops.check import Checked
from .._loops.law import Law, LawSystem, OffsetLaw
from .._plants.actuators import Limits
from .._plants.dense.state_space import PortableStateSpace
from .firmware.export import Labels, Target, export
from .firmware.tables import Offsets
from .limited_law import LimitedLaw
from .linear_law import LinearLaw


class TakesOver(Protocol):
    def bumpless_state(self, inputs: Array, controls: Array) -> Array: ...


class Blueprint(ABC):
    """What the methods of a `Controller` need to know of its law. All signals are absolute."""

    limits: Limits

    @abstractmethod
    def bumpless_state(self, inputs: Array, controls: Array) -> Array: ...

    @abstractmethod
    def export(self, target: Target, labels: Labels) -> None:
        """Check the law with rounded coefficients, and write it."""

    def __deepcopy__(self, memo: object) -> Blueprint:
        return self  # nothing changes it, and it may hold a large plant


@dataclass(frozen=True)
class Description(Blueprint):
    """The controller of a `MomentAssignment` as data, and the design that it belongs to.

    Attributes
    ----------
    law
        Between the deviations from the `offsets`.
    summary : object
        What prints as the design's summary.
    """

    law: TakesOver
    offsets: Offsets
    limits: Limits
    checked: Checked
    summary: object

    def bumpless_state(self, inputs: Array, controls: Array) -> Array:
        offsets = self.offsets
        return self.law.bumpless_state(inputs - offsets.inputs, controls - offsets.controls)

    def export(self, target: Target, labels: Labels) -> None:
        if not isinstance(self.law, LinearLaw | LimitedLaw):
            raise MomentError(
                "write_c needs a controller with a linear plant behind it. Design for "
                "ct.linearize(sys, operating_point), and give its controller control_offset and "
                "output_offset."
            )
        if not self.law.timebase.discrete:
            raise MomentError(
                "write_c needs a discrete controller, and this one is continuous. Design at the "
                "processor's period, with dt=, since converting it would lose the steady state."
            )
        export(target, self.law, self.offsets, self.limits, self.checked, labels, self.summary)


class Controller(ct.InputOutputSystem):
    """A controller to run, from `MomentAssignment.controller` or `ToneCanceller.controller`.

    It is a python-control system from the references and the measured outputs to the controls,
    with two more methods: `bumpless_state`, to switch from manual control, and `write_c`, to run
    it as firmware.
    """

    _description: Blueprint

    def bumpless_state(self, inputs: ArrayLike, controls: ArrayLike) -> Array:
        """The state from which the controller takes over these controls without a jump.

        Use it to switch from manual control, or from another controller. If the plant is at rest
        on its references, and the controller has an integrator for each control, nothing moves.
        In a tone canceller, what no integrator can hold fades away within about twelve periods of
        the lowest tone, and the tones are cancelled as from rest.

        Parameters
        ----------
        inputs : array_like
            The controller's inputs at the switch, in the order of `input_labels`.
        controls : array_like
            The controls that act at the switch. They must be within the limits.

        Returns
        -------
        ndarray
            The state `x` for which ``output(t, x, inputs)`` gives `controls`.

        Examples
        --------
        >>> K = cm.regulator(ct.tf(2, [30, 1]), cm.SignalGenerator.constant()).controller()
        >>> state = K.bumpless_state([180, 175], 80)
        >>> K.output(0, state, [180, 175]).round(9)
        array([80.])
        """
        own = self._unedited()
        inputs = as_vector(inputs, "inputs", self.ninputs)
        controls = as_vector(controls, "controls", self.noutputs)
        own.limits.require_taken_over(controls, self.output_labels)
        return own.bumpless_state(inputs, controls)

    def write_c(self, path: str | os.PathLike[str], *, dtype: DTypeLike = "float32") -> None:
        """Write a discrete controller as C99, with all that it holds, such as offsets and limits.

        For ``write_c("oven.c")``, the header ``oven.h`` beside it declares::

            void oven_init(oven_state *state);
            void oven_start(oven_state *state, const float *inputs, const float *controls);
            void oven_step(oven_state *state, const float *inputs, float *controls);

        `oven_init` sets the state to zero, `oven_start` does what `bumpless_state` does, and
        `oven_step` is to be called once a period. The arrays are in the order of `input_labels`
        and `output_labels`. The code uses no heap, no global state and no function of a library.

        A reading that is NaN or infinite holds the last controls, and leaves the state as it is. A
        tone canceller fades out instead, as `ToneCanceller.controller` describes.

        Parameters
        ----------
        path : str or path-like
            The source file. Its stem is the prefix of the C names. Existing files are replaced,
            unless the export fails.
        dtype : {'float32', 'float64'}, optional
            The type of the signals and of all arithmetic: ``float`` or ``double``.

        Raises
        ------
        AccuracyError
            If with its coefficients rounded to `dtype` the loop is not stable on every plant of
            the design, or misses its steady state by more than 1e-3 of the uncontrolled response.
            For a tone canceller: if a filter is not stable, or over 1e-3 of a tone may be left.
            Also if an offset is so large that `dtype` cannot resolve the signals beside it.
        MomentError
            If the controller is continuous, is for a nonlinear plant, or has been edited.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> design = cm.regulator(ct.tf(2, [30, 1]), cm.SignalGenerator.constant(), dt=0.5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     design.controller(limits=(0, 100)).write_c(f"{folder}/oven.c")
        ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
        ['oven.c', 'oven.h']
        """
        labels = self.input_labels, self.output_labels
        self._unedited().export(Target.read(path, dtype), labels)

    def _unedited(self) -> Blueprint:
        return self._description


class LinearController(Controller, PortableStateSpace):
    """A `Controller` without limits or offsets, which is a `control.StateSpace`."""

    def __init__(self, law: LinearLaw, description: Description, naming: dict[str, Any]) -> None:
        PortableStateSpace.__init__(self, *law.within_limits.matrices, **naming)
        self._description, self._matrices = description, law.within_limits.matrices

    def _unedited(self) -> Blueprint:
        if not all(map(np.array_equal, (self.A, self.B, self.C, self.D), self._matrices)):
            raise MomentError(
                "the controller's matrices were edited, so it is no longer the one that the design "
                "has checked. Call design.controller() again."
            )
        return self._description


class NonlinearController(Controller, LawSystem):
    """A `Controller` that is a `control.NonlinearIOSystem`, as one with limits or offsets is."""

    def __init__(self, law: Law, description: Blueprint, naming: dict[str, Any]) -> None:
        LawSystem.__init__(self, law, naming)
        self._description = description

    def __reduce__(self) -> tuple[Any, ...]:
        kind, (law, naming) = super().__reduce__()
        return kind, (law, self._description, naming)


def as_controller(
    law: LinearLaw | LimitedLaw, description: Description, naming: dict[str, Any]
) -> Controller:
    """The system that runs `law` between the absolute signals of the `description`."""
    naming, offsets = naming | {"states": law.order}, description.offsets
    system: Controller
    if isinstance(law, LinearLaw):
        system = LinearController(law, description, naming)
    else:
        system = NonlinearController(law, description, naming)
    if not offsets.is_given:
        return system
    shifted = OffsetLaw(
        system, offsets.inputs, offsets.controls, offsets.outputs, description.limits
    )
    return NonlinearController(shifted, description, naming)
