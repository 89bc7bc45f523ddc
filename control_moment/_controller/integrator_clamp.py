"""Conditional integration, for the saturations that model recovery does not explain.

Model recovery hides from the compensator what the limits have cost, and so on the model no
integrator winds up. A stuck actuator, a frozen sensor or a load that the limits cannot hold leaves
an error that is not hidden. So while a wanted control is beyond its limits, the integrators push it
no further.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.tolerances import MODEL_ROUNDING
from .._plants.actuators import Limits
from .sections import Sections

# The integrators stop at this share of the span beyond a limit. Noise reaches a limit on one side
# only, so stopping them right there would bias a set point that is near it.
_SLACK = 0.05


@dataclass(frozen=True)
class IntegratorClamp:
    """The constant tables, for a discrete compensator.

    Attributes
    ----------
    growth : ndarray
        From the compensator's input to how its simple integrators move the controls in a period.
    to_sections : ndarray
        From a change of the controls to those integrators, as states of the `Sections`.
    bounds : Limits
        Of the wanted controls.
    """

    growth: Array
    to_sections: Array
    bounds: Limits

    @classmethod
    def of(cls, K: Sections, limits: Limits, spans: Array) -> "IntegratorClamp | None":
        is_simple = ~K.drift.any(axis=0) & ~K.drift.any(axis=1) & K.B.any(axis=1)
        if not (is_simple.any() and limits.is_finite):
            return None
        C, per_unit = K.C * is_simple, np.diag(1 / K.control_units)
        to_sections = np.diag(is_simple) @ np.linalg.pinv(per_unit @ C, MODEL_ROUNDING) @ per_unit
        bounds = Limits(limits.low - _SLACK * spans, limits.high + _SLACK * spans)
        return cls(C @ K.B, to_sections, bounds)

    def back(self, wanted: Array) -> Array:
        """The change that would bring the wanted controls within the bounds."""
        return np.minimum(np.maximum(wanted, self.bounds.low), self.bounds.high) - wanted

    def withheld(self, back: Array, error: Array) -> Array:
        """As much of `back` as only undoes the growth of the controls in this period."""
        growth = self.growth @ error
        return back.clip(np.minimum(-growth, 0), np.maximum(-growth, 0))
