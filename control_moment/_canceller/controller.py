"""What `ToneCanceller.controller` returns."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core.arguments import as_vector
from .._core.arrays import Array
from .._loops.law import LawSystem
from .firmware import export
from .law import CancellerLaw, Core
from .tones import Tones


class CancellerController(LawSystem):
    """A canceller as a python-control system that can take over, and leave as C."""

    def __init__(self, law: CancellerLaw, summary: object, naming: dict[str, Any]) -> None:
        super().__init__(law, naming)
        self.law, self._summary = law, summary

    def __reduce__(self) -> tuple[Any, ...]:
        kind, (law, naming) = super().__reduce__()
        return kind, (law, self._summary, naming)

    def belongs_to(self, tones: Tones, core: Core) -> bool:
        """Whether it is a controller of that design, or a copy of one."""
        own = self.law.core
        is_alike = own.tones.timebase == tones.timebase and own.tones.count == tones.count
        return is_alike and np.array_equal(own.gains.series, core.gains.series)

    def bumpless_state(self, inputs: ArrayLike, controls: ArrayLike) -> Array:
        """The state from which the controller takes over these controls without a jump.

        The integrators of a compensator take them up. What no integrator can hold fades away
        within about twelve periods of the lowest tone. The tones are then cancelled as from rest.

        Parameters
        ----------
        inputs : array_like
            The inputs at the switch, in the order of `input_labels`.
        controls : array_like
            The controls that act at the switch. They must be within the limits.

        Returns
        -------
        ndarray
            The state `x` for which ``output(t, x, inputs)`` gives `controls`.
        """
        inputs = as_vector(inputs, "inputs", self.ninputs)
        controls = as_vector(controls, "controls", self.noutputs)
        self.law.limits.require_taken_over(controls, self.output_labels)
        return self.law.bumpless_state(inputs, controls)

    def write_c(self, path: str | os.PathLike[str], *, dtype: DTypeLike = "float32") -> None:
        """Write the controller as C99, with its compensator, offsets and limits.

        For ``write_c("fan.c")``, the header ``fan.h`` beside it declares::

            void fan_init(fan_state *state);
            void fan_start(fan_state *state, const float *inputs, const float *controls);
            void fan_step(fan_state *state, const float *inputs, float *controls);

        `fan_init` puts the controller at rest, `fan_start` does what `bumpless_state` does, and
        `fan_step` is to be called once a period. The arrays are in the order of `input_labels` and
        `output_labels`. The code uses no heap, no global state, and no function of a library.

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
            If with its coefficients rounded to `dtype` a filter is not stable, or more than 1e-3
            of a tone may be left.
        """
        export(path, dtype, self.law, (self.input_labels, self.output_labels), self._summary)
