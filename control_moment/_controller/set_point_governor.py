"""Lower a set point that is out of reach to one just beyond the output.

Otherwise the controller's state would go as far out as the set point, and take long to return.
The model only says which set points are certain to be left alone. One beyond its ceiling may yet be
reachable, with a load or a higher gain. So what is pursued stays ahead of the measured output,
until the set point is reached or the controls are at their limits. It does not fall back with the
output. That would close a loop of its own through the controls that are free, which may ring.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, diagonal, reciprocal
from .._core.tolerances import MODEL_ROUNDING
from .._plants.actuators import Limits
from .projection import nearest_in_box

# A lowered set point stays ahead of the output by this share of the controls' span.
_LEAD = 0.15
# About 40 roundings of float32, for a matrix with a unit diagonal.
_LEAST_EIGENVALUE = 5e-6


class Shortfall(NamedTuple):
    """The steady controls of a set point: ``nearest + length outward + sideways``.

    `nearest` are those of the nearest set point that the model can hold. The step `outward` only
    presses the controls against their limits, and `sideways` would move those that are free.
    `distance` leads from a change of the controls to its number of such steps.
    """

    nearest: Array
    outward: Array
    length: float
    sideways: Array
    distance: Array


class Governed(NamedTuple):
    """The law's inputs with the set points that are pursued, and the governor's next state."""

    inputs: Array
    furthest: Array
    is_lowered: bool


@dataclass(frozen=True)
class SetPointGovernor:
    """The constant tables. Its state is the steady controls of the furthest outputs so far.

    Attributes
    ----------
    gain, gain_of_readings : ndarray
        From the law's inputs to the steady controls that hold the set points, and to those that
        hold the outputs where they are.
    to_references, ungoverned : ndarray
        From steady controls and from the inputs to the inputs that take those controls. A reference
        that takes no steps, or no steady control, passes through `ungoverned`, as the readings do.
    inverse_distance : (controls, controls) ndarray
        Which set point is nearest: a change `d` of the steady controls counts as
        ``dᵀ inv(inverse_distance) d``.
    to_outward : (controls, controls) ndarray
        From a normal of the limits to the change of the steady controls that only deepens the
        saturation, and leaves the applied controls as they are.
    lead : ndarray
        For each control, how much more of it the pursued set point takes than the present output.
    """

    gain: Array
    gain_of_readings: Array
    to_references: Array
    ungoverned: Array
    inverse_distance: Array
    to_outward: Array
    lead: Array

    @classmethod
    def of(
        cls, gain: Array, readings: Array, metric: Array, recovery_gain: Array | None, spans: Array
    ) -> "SetPointGovernor":
        """`gain` leads from the set points to the steady controls.

        `readings` leads from the law's inputs to the outputs of those set points. `metric` measures
        a change of the controls, and `recovery_gain` is `Recovery.steady_gain`.
        """
        spread = np.linalg.inv(
            np.linalg.cholesky(metric).T
        )  # its columns are orthonormal in `metric`
        inverse_distance = to_outward = spread @ spread.T
        seen = np.linalg.solve(spread, gain)
        units = reciprocal(np.linalg.norm(seen, axis=0))
        to_references = units[:, None] * np.linalg.pinv(seen * units, 1e-6) @ np.linalg.inv(spread)
        if np.linalg.matrix_rank(seen * units, 1e-6) == len(gain) == len(gain.T):
            # The set points decide all controls, so the nearest is as in `closest_moment`.
            inverse_distance = _definite(gain @ gain.T)
            if recovery_gain is not None:
                to_outward = np.linalg.solve(recovery_gain, to_outward)
        references = np.eye(*readings.shape)
        # A set point that the steady controls decide must leave no trace, however far out it is.
        ungoverned = np.eye(len(units)) - to_references @ gain
        ungoverned[np.abs(ungoverned) * units < MODEL_ROUNDING * units[:, None]] = 0
        return cls(
            gain=gain @ references,
            gain_of_readings=gain @ readings,
            to_references=references.T @ to_references,
            ungoverned=diagonal([ungoverned, np.eye(readings.shape[1] - len(units))]),
            inverse_distance=inverse_distance,
            to_outward=to_outward,
            lead=_LEAD * spans,
        )

    def shortfall(self, inputs: Array, limits: Limits) -> Shortfall | None:
        """By how much the steady controls of the set points pass the limits, if they do."""
        needed = self.gain @ inputs
        nearest, normal = nearest_in_box(needed, limits.low, limits.high, self.inverse_distance)
        if normal is None or not normal.any():
            return None
        outward = self.to_outward @ normal
        outward /= np.abs(outward / self.lead).max()
        distance = normal / (normal @ outward)
        if not (length := float(distance @ (needed - nearest))) > 0:
            return None
        return Shortfall(nearest, outward, length, needed - nearest - length * outward, distance)

    def governed(self, inputs: Array, furthest: Array, limits: Limits) -> Governed:
        """What to pursue, with `furthest` as the state."""
        present = self.gain_of_readings @ inputs
        if (shortfall := self.shortfall(inputs, limits)) is None:
            return Governed(inputs, present, False)
        nearest, outward, length, sideways, distance = shortfall
        furthest = present + max(distance @ (furthest - present), 0) * outward
        # How far the outputs have been beyond the model's ceiling. Over the last half of their way
        # to the set point, the model's idea of the nearest one is given up too.
        beyond = distance @ (furthest - nearest)
        pursued = nearest + np.clip(beyond + 1, 0, length) * outward
        pursued += np.clip(2 * beyond / length - 1, 0, 1) * sideways
        return Governed(self.ungoverned @ inputs + self.to_references @ pursued, furthest, True)


def _definite(gram: Array) -> Array:
    """With its diagonal raised, if float32 could not otherwise tell it from a singular matrix.

    That happens where the outputs have very unlike units. The one with the larger numbers still
    comes first by far.
    """
    sizes = np.sqrt(gram.diagonal())
    least = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0]
    return gram + max(_LEAST_EIGENVALUE - least, 0) * np.diag(sizes**2)
