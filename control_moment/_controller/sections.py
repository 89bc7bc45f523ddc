"""A compensator as a sum of first- and second-order sections, the form in which firmware runs it.

Each section stores `A` less the identity that only keeps a discrete state where it is. However
fast the sampling, an integrator is then an exact zero, and rounding changes the frequency of a
resonator only by the rounding unit, relatively (Middleton and Goodwin, 1986).
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, largest, norm, power_of_two
from .._core.timebase import TimeBase
from .._core.tolerances import LONG_ROUNDING, MODEL_ROUNDING, NEGLIGIBLE
from .._linalg.balance import natural_units, similar
from .._linalg.block_diagonal import block_diagonal
from .._linalg.frequency import Realization


@dataclass(frozen=True)
class Sections:
    """``x' = drift x + B e``, or ``x += drift x + B e``, and ``u = C x + D e``.

    Attributes
    ----------
    to_states : ndarray
        From these states to the compensator's own.
    control_units : ndarray
        The typical size of each control. A state of 1 gives controls of about that size.
    """

    drift: Array
    B: Array
    C: Array
    D: Array
    to_states: Array
    control_units: Array

    @classmethod
    def of(cls, K: Realization, timebase: TimeBase) -> "Sections":
        if not len(K.A):
            return cls(*K.matrices, K.A, np.ones(len(K.D)))
        drift = timebase.drift(K.A)
        units = natural_units(drift, K.B, K.C, K.D)
        form, basis, sizes = block_diagonal(similar(drift, units.state))
        controls = power_of_two(units.output / units.output.max())
        seen = (K.C * units.state / controls[:, None]) @ basis
        effects = np.array([norm(block) for block in np.hsplit(seen, np.cumsum(sizes)[:-1])])
        # A hidden mode shows only by rounding, which must not be magnified into a working section.
        effects[effects < NEGLIGIBLE * largest(effects)] = largest(effects)
        scale = 1 / np.repeat(power_of_two(effects), sizes)
        B = np.linalg.solve(basis, K.B / units.state[:, None]) / scale[:, None]
        to_states = units.state[:, None] * basis * scale
        return cls(form, B, K.C @ to_states, K.D, to_states, controls)

    def sampled_system(self) -> Realization:
        """Discrete sections as one system, with the identity back in its `A`."""
        return Realization(np.eye(len(self.drift)) + self.drift, self.B, self.C, self.D)

    def quietest_states(self, is_brief: Array, slowest: float) -> tuple[Array, Array]:
        """From a constant input and from the controls to the states that change least.

        Every section is at its steady state for that input, and the integrators make up the
        controls. What they cannot make up goes to the slowest sections. An input that `is_brief`
        marks has not had the time to move sections that are slower than `slowest`.
        """
        drift, identity = self.drift, np.eye(len(self.drift))
        damped = np.vstack([drift, slowest * identity])
        lagged = -np.linalg.pinv(damped, 0)[:, : len(drift)] @ (self.B * is_brief)

        C, per_unit = self.C / self.control_units[:, None], np.diag(1 / self.control_units)
        nearest, unseen = np.linalg.pinv(C, 0) @ per_unit, np.linalg.svd(C)[2][len(C) :].T
        U, values, Vh = np.linalg.svd(drift @ unseen, full_matrices=False)
        moves = values > MODEL_ROUNDING * largest(drift)
        calming = unseen @ (Vh[moves].T / values[moves]) @ U[:, moves].T
        from_controls = nearest - calming @ drift @ nearest
        from_input = lagged - calming @ (self.B * ~is_brief)
        from_input -= from_controls @ (self.D + self.C @ from_input)
        return _without_rounding(from_input), _without_rounding(from_controls)


def _without_rounding(table: Array) -> Array:
    return table * (np.abs(table) > LONG_ROUNDING * np.abs(table).max(axis=0))
