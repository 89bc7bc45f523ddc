"""A steady state of a nonlinear plant, as a function of the generator's state."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_array
from .._core.arrays import Array
from .._core.display import Summarised
from .._core.errors import MomentError
from .polynomial_basis import Basis
from .region import Region

# So far beyond its region a polynomial has lost a digit or so of its accuracy.
_JUST_OUTSIDE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class SteadyStateMap(Summarised):
    """The steady state of a nonlinear plant: call it on the generator's state ω.

    It is ``offset + linear @ ω`` plus a polynomial of higher degree. `moment` and
    `invariant_manifold` return one, and the moments of a nonlinear design are such functions.

    Attributes
    ----------
    offset : ndarray
        The signals at the operating point.
    linear : ndarray
        The moment of the linearisation.
    accuracy : float
        The estimated error, relative to the peaks of the signals.
    region : Region
        Where the function holds. ``omega in region`` tests a state, and `region.low` and
        `region.high` bound them. Calling the function elsewhere warns.
    labels : tuple of str
        The names of the signals.
    """

    offset: Array
    linear: Array
    accuracy: float
    region: Region
    labels: tuple[str, ...]
    _basis: Basis
    _coefficients: Array

    @property
    def degree(self) -> int:
        """The degree of the polynomial."""
        return self._basis.degree

    def __call__(self, omega: ArrayLike) -> Array:
        """The absolute signals, for `omega` of shape (ν,) or (ν, points)."""
        states, nu = as_array(omega, "omega"), self.linear.shape[1]
        states = states[None] if nu == 1 and states.shape[:1] != (1,) else states
        if states.shape[:1] != (nu,):
            raise MomentError(
                f"omega has shape {states.shape}, expected ({nu},) or ({nu}, points): one row for "
                "each state of the generator."
            )
        rows = states.reshape(nu, -1).T
        if not self.region.holds(rows, _JUST_OUTSIDE):
            warnings.warn(
                f"omega is outside the region where this function holds, which is {self.region}. "
                "Compute it for a generator with a larger initial state.",
                stacklevel=2,
            )
        return (self.offset + self.deviations(rows)).T.reshape(-1, *states.shape[1:])

    def deviations(self, states: Array) -> Array:
        """The values less `offset`, with a row for each state of the generator."""
        pieces = np.array_split(states, len(states) * self._basis.size // 2**21 + 1)
        remainder = [self.remainder(*self.region.points(piece)) for piece in pieces]
        return states @ self.linear.T + np.vstack(remainder)

    def remainder(self, z: Array, x: Array) -> Array:
        """The nonlinear part, at points in the coordinates that `Region.points` gives."""
        return (self._basis(z, x) @ self._coefficients).real

    def rows(self, chosen: list[int] | slice) -> "SteadyStateMap":
        """The map to these signals only."""
        return replace(
            self,
            offset=self.offset[chosen],
            linear=self.linear[chosen],
            labels=tuple(np.array(self.labels)[chosen].tolist()),
            _coefficients=self._coefficients[:, chosen],
        )
