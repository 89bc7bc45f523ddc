"""Lower a set point that the limits cannot hold to the nearest one that they can.

Otherwise the controller's state would go as far out as the set point, and take long to return.
A load or an error of the model may yet make it reachable, so only a share θ of the unreachable
part is withheld. θ rises while that part saturates the controls, and fades when it does not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._plants.actuators import Limits
from .projection import nearest_in_box

# θ fades at this share of the rate at which it rises. That leaves the controls just saturated.
FADING = 0.05


class Shortfall(NamedTuple):
    """The steady controls of a set point, less those of the nearest one that can be held.

    It is the sum of two parts. The part `outward` only presses the controls against their limits,
    and the part `sideways` would move those that are free.
    """

    outward: Array
    sideways: Array


@dataclass(frozen=True)
class SetPointGovernor:
    """The constant tables. θ is a state of the `LimitedLaw`.

    Attributes
    ----------
    gain, to_references : ndarray
        From constant references to the steady controls, and back. They are zero for a reference
        that takes no steps, or no steady control.
    inverse_distance : (controls, controls) ndarray
        Which set point is nearest: a change `d` of the steady controls counts as
        ``dᵀ inv(inverse_distance) d``.
    to_outward : (controls, controls) ndarray
        From a normal of the limits to the change of the steady controls that only deepens the
        saturation, and leaves the applied controls as they are.
    metric : (controls, controls) ndarray
        The inner product for projecting ``asked − applied`` controls on that change.
    rate : float
        The inverse of the time constant with which θ rises.
    """

    gain: Array
    to_references: Array
    inverse_distance: Array
    to_outward: Array
    metric: Array
    rate: float

    def shortfall(self, references: Array, limits: Limits) -> Shortfall | None:
        """By how much the steady controls of these set points pass the limits, if they do."""
        needed = self.gain @ references
        nearest, normal = nearest_in_box(needed, limits.low, limits.high, self.inverse_distance)
        if normal is None:
            return None
        outward = self.to_outward @ normal
        outward *= (normal @ (needed - nearest)) / (normal @ outward or np.inf)
        return Shortfall(outward, needed - nearest - outward)

    def withheld(self, shortfall: Shortfall, theta: float) -> Array:
        """What to take off the references. θ stays below 1, so the sideways part goes sooner."""
        return self.to_references @ (
            theta * shortfall.outward + min(2 * theta, 1) * shortfall.sideways
        )

    def attribution(self, shortfall: Shortfall | None) -> Array:
        """The row that gives ``asked − applied`` controls as a multiple of the `outward` part."""
        if shortfall is None:
            return np.zeros(len(self.metric))
        weighted = self.metric @ shortfall.outward
        return weighted / (shortfall.outward @ weighted or np.inf)

    def rise(self, shortfall: Shortfall | None, theta: float, denied: Array) -> float:
        """The change of θ per unit of time. `denied` is the asked less the applied controls."""
        share = 0.0 if shortfall is None else float(self.attribution(shortfall) @ denied)
        return self.rate * (min(max(share, -theta), 1 - theta) - FADING * theta)
