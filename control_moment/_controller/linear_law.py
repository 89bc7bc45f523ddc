"""The controller within its limits, as the parts that it is built from.

    [δ; f] = path(v)                    the set points' path, from the controller's inputs `v`
    z' = A z + B (q − F z)              what the excess `q` has cost: the plant's model
    e = W v + δ − C z − D (q − F z)     the compensator's input
    wanted = K e + f − F z

Python runs the product of these parts, and the exported C runs them one by one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import Array, diagonal, reciprocal
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._plants.frequency_grid import AROUND
from .sections import Sections


@dataclass(frozen=True)
class LinearLaw:
    """The states are the compensator's, then the path's, and then `z`.

    Attributes
    ----------
    wiring : ndarray
        `W`: it subtracts each measured output from its reference, or hands it on.
    model : Realization
        From the controls to the compensator's input. It has no states if there are no limits, or
        if the plant is known only by measurements.
    recovery_gain : ndarray
        `F`.
    correction : ndarray
        From `q` to the compensator's states, in the place of a model.
    is_error : ndarray
        Marks the entries of `e` that the loop brings to zero.
    bandwidth : float
        Of the loop.
    """

    timebase: TimeBase
    wiring: Array
    path: Realization
    compensator: Realization
    model: Realization
    recovery_gain: Array
    correction: Array
    is_error: Array
    bandwidth: float

    @cached_property
    def _front(self) -> Realization:
        """From `v` and then `q` to `e`, and then to what is added to the compensator's controls."""
        path, model, F = self.path, self.model, self.recovery_gain
        below = [(0, len(F)), (0, 0)]
        return Realization(
            diagonal([path.A, model.A - model.B @ F]),
            diagonal([path.B, model.B]),
            np.hstack([path.C, np.vstack([model.D @ F - model.C, -F])]),
            np.hstack([path.D + np.pad(self.wiring, below), np.pad(-model.D, below)]),
        )

    @cached_property
    def to_error(self) -> Array:
        """From the states, `v` and `q` to `e`."""
        signals = np.hstack([self._front.C, self._front.D])[: len(self.wiring)]
        return np.pad(signals, [(0, 0), (len(self.compensator.A), 0)])

    @cached_property
    def with_excess(self) -> Realization:
        """From `v` and then `q` to the wanted controls."""
        K, F, (A, B, C, D) = self.compensator, self.recovery_gain, self._front.matrices
        enters, passes = np.pad(K.B, [(0, 0), (0, len(F))]), np.hstack([K.D, np.eye(len(F))])
        corrected = enters @ D + np.pad(self.correction, [(0, 0), (self.wiring.shape[1], 0)])
        return Realization(
            np.block([[K.A, enters @ C], [np.zeros((len(A), len(K.A))), A]]),
            np.vstack([corrected, B]),
            np.hstack([K.C, passes @ C]),
            passes @ D,
        )

    @cached_property
    def within_limits(self) -> Realization:
        """From `v` to the controls."""
        (A, B, C, D), inputs = self.with_excess.matrices, self.wiring.shape[1]
        return Realization(A, B[:, :inputs], C, D[:, :inputs])

    @property
    def order(self) -> int:
        return len(self.with_excess.A)

    def reach(self, spans: Array) -> Array:
        """For each input, the error that moves a control by its span, at the bandwidth."""
        omega = (self.bandwidth * AROUND).clip(0, self.timebase.nyquist)
        response = self.compensator.response(self.timebase.eigenvalues(1j * omega))
        gains = np.median(np.abs(response), axis=0) @ np.abs(self.wiring)
        with np.errstate(divide="ignore"):  # an input that nothing reads
            return 1 / (gains / spans[:, None]).max(axis=0)

    @cached_property
    def sections(self) -> Sections:
        """The compensator as a sum of small sections."""
        return Sections.of(self.compensator, self.timebase)

    def from_sections(self, states: Array) -> Array:
        """The law's states, from ones in which the compensator's are those of its `sections`."""
        own, others = np.split(states, [len(self.compensator.A)])
        return np.concatenate([self.sections.to_states @ own, others])

    @cached_property
    def path_at_rest(self) -> tuple[Array, Array]:
        """From constant inputs to the states at which the path comes to rest, and to ``[δ; f]``."""
        # Each state is one lag of one reference.
        states = self.path.B * reciprocal(self.timebase.steady - self.path.A.diagonal())[:, None]
        return states, self.path.D + self.path.C @ states

    @cached_property
    def takeover(self) -> tuple[Array, Array]:
        """From `e`, and from the controls less `f`, to the `sections`' states for a takeover."""
        # An error lasts for a few time constants of the loop, so slower states have not seen it.
        return self.sections.quietest_states(
            self.is_error, self.bandwidth * self.timebase.step / 10
        )

    def bumpless_state(self, inputs: Array, controls: Array, added: Array | float = 0.0) -> Array:
        """The path is at rest, and the compensator as still as it can be with these controls.

        `added` is a further feedforward.
        """
        (to_lags, to_signals), (from_error, from_controls) = self.path_at_rest, self.takeover
        expected, feedforward = np.split(to_signals @ inputs, [len(self.wiring)])
        own = from_error @ (self.wiring @ inputs + expected) + from_controls @ (
            controls - feedforward - added
        )
        recovery = np.zeros(len(self.model.A))
        return self.from_sections(np.concatenate([own, to_lags @ inputs, recovery]))
