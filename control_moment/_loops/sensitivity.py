"""The sensitivity functions of the loop ``u = +K y``, at given frequencies.

They are ``S = inv(I − G K)``, ``T = I − S``, the noise sensitivity ``K S`` and the load
sensitivity ``S G``.
"""

from functools import cached_property

import numpy as np

from .._core.arrays import EPS, Array
from .._core.tolerances import LONG_ROUNDING
from .deviations import Deviations


class Sensitivities:
    """From the responses of plant and compensator, each (frequencies, outputs, inputs).

    Attributes
    ----------
    S : ndarray
        The sensitivity where the loop has fewer channels; at the outputs if it is square.
    noise, load : ndarray
        ``K S``, from the sensors to the controls, and ``S G``, from the controls to the sensors.
    deviations : Deviations or None
        How far the functions may be off, if each entry of `G` may be off by its entry in `radii`.
    """

    def __init__(self, G: Array, K: Array, radii: Array | None = None) -> None:
        self.G = G
        self.at_outputs = G.shape[1] <= G.shape[2]
        loop = G @ K if self.at_outputs else K @ G
        self.S = _inverse(np.eye(loop.shape[1]) - loop)
        self.noise = K @ self.S if self.at_outputs else self.S @ K
        self.load = self.S @ G if self.at_outputs else G @ self.S
        self.deviations = None if radii is None else Deviations(self.S, self.noise, radii)

    @cached_property
    def T(self) -> Array:
        return np.eye(self.S.shape[1]) - self.S

    @cached_property
    def loop_gains(self) -> Array:
        """(frequencies, channels): each loop with the others closed, as in negative feedback."""
        S = self.S.diagonal(axis1=1, axis2=2)
        return self.T.diagonal(axis1=1, axis2=2) / np.where(S == 0, EPS**2, S)

    @cached_property
    def least_loop_gains(self) -> Array:
        """The `loop_gains`, each shrunk as far as the plant's uncertainty can."""
        if not self.deviations:
            return self.loop_gains
        return np.asarray(self.loop_gains * (1 - self.deviations.of_loop_gains))

    def outputs(self, uncontrolled: Array) -> Array:
        """What feedback leaves of a response of the measured outputs, at the first frequencies."""
        own = slice(len(uncontrolled))
        if self.at_outputs:
            return self.S[own] @ uncontrolled
        return controlled(uncontrolled, self.G[own], self.noise[own] @ uncontrolled)


def controlled(uncontrolled: Array, G: Array, controls: Array) -> Array:
    """``uncontrolled + G @ controls``, or 0 where the two cancel to a rounding error.

    Behind several integrators the terms are so vast at low frequencies that their rounding would
    outweigh the whole response.
    """
    total = uncontrolled + G @ controls
    return np.where(np.abs(total) > LONG_ROUNDING * np.abs(uncontrolled), total, 0)


def _inverse(matrices: Array) -> Array:
    """The inverse of each matrix. One channel is common, and needs no LAPACK call."""
    return 1 / matrices if matrices.shape[1] == 1 and matrices.all() else np.linalg.inv(matrices)
