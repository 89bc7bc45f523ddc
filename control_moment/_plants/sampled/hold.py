"""What a continuous plant's inputs do between two samples.

A control is held, but a disturbance ``μ = L ω`` moves on. Within a period it follows

    μ' = F c,      c' = H c,      c = V ω,

so the sampled plant takes `c` as further inputs, and is then exact. A constant needs none of them
and a tone two. Hundreds of harmonics need about twenty, since one period is too short to tell
them apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import EPS, Array, diagonal, norm, reciprocal, stacked
from ..._core.timebase import TimeBase
from ..._core.tolerances import LONG_ROUNDING
from ..._linalg.balance import balance_matrix
from ..._linalg.modes import decoupled_blocks
from ..._signals.generator import SignalGenerator
from ..signal_names import Signals, fresh_labels


@dataclass(frozen=True)
class Hold:
    """The period, and the matrices above. `F` has a row for each disturbance input.

    Only the disturbances that `has_memory` marks reach a state or a delay. What the others do
    between the samples shows in no sample, so they need no `c`.
    """

    period: float
    F: Array
    H: Array
    V: Array
    sources: Array  # the disturbance input whose motion each entry of c describes
    has_memory: Array

    @classmethod
    def of(cls, period: float, S: Array, L: Array, has_memory: Array) -> "Hold":
        """For the generator ``(S, L)``."""
        bases = [_motion_within(period, S, row) for row in L * has_memory[:, None]]
        sources = np.repeat(range(len(L)), [len(rows) for rows, _ in bases])
        F = diagonal([np.eye(1, len(rows)) / period for rows, _ in bases])
        V = stacked([rows for rows, _ in bases], len(S))
        return cls(period, F, diagonal([H for _, H in bases]), V, sources, has_memory)

    @classmethod
    def of_all(cls, period: float, disturbances: int) -> "Hold":
        """For disturbances that are held like the controls."""
        return cls.of(
            period, np.zeros((1, 1)), np.ones((disturbances, 1)), np.ones(disturbances, bool)
        )

    @property
    def timebase(self) -> TimeBase:
        return TimeBase(self.period)

    def signals(self, own: Signals) -> Signals:
        """The plant's signals, with `c` as the last disturbance inputs."""
        labels = fresh_labels("between", len(self.H), [*own.inputs, *own.outputs])
        added = range(len(own.inputs), len(own.inputs) + len(labels))
        return replace(own, inputs=[*own.inputs, *labels], disturbances=[*own.disturbances, *added])

    def dynamics(self, own: Signals) -> Array:
        """The state matrix of the plant's inputs and then `c`, between two samples."""
        to_inputs = np.eye(len(own.inputs))[:, own.disturbances]
        return np.pad(np.vstack([to_inputs @ self.F, self.H]), [(0, 0), (len(own.inputs), 0)])

    def remembered(self, L: Array) -> Array:
        """The rows of a `sample`'s `L`, or its signals, without those that only pass through."""
        return L * np.append(self.has_memory, np.ones(len(self.H)))[:, None]

    def within_period(self, at_samples: Array, offsets: Array) -> Array:
        """The disturbances so long after samples at which they and `c` are these columns."""
        (disturbances, term), joint = (
            np.vsplit(at_samples, [len(self.F)]),
            np.vstack([self.F, self.H]),
        )
        for power in range(1, len(self.H) + 1):  # Taylor's series, which ends for a polynomial
            change, term = np.vsplit(joint @ term * (offsets / power), [len(self.F)])
            disturbances = disturbances + change
        return disturbances

    def sample(self, generator: SignalGenerator) -> SignalGenerator:
        """The generator of the sampled plant. It may have some of its channels switched off."""
        sampled, is_on = generator.sample(self.period), generator.L[self.sources].any(axis=1)
        L = np.vstack([generator.L, self.V * np.c_[is_on]])
        return SignalGenerator(sampled.S, L, generator.initial_state, dt=self.period)


def _motion_within(period: float, S: Array, row: Array) -> tuple[Array, Array]:
    """`V` and `H` for the signal ``row @ ω``, by Arnoldi's method on its derivatives.

    The first entry of `c` is the signal's slope times the period.
    """
    balanced, scale = balance_matrix(S * period)
    # In these units each signal of the generator counts alike, so none is lost in the rounding.
    for states in decoupled_blocks(S):
        scale[states] *= reciprocal(np.abs(row[states] * scale[states]).max())
    slope = (row * scale) @ balanced
    if not (size := norm(slope)):
        return np.zeros((0, len(S))), np.zeros((0, 0))
    basis, taylor_term = slope[None] / size, 1.0
    while len(basis) < len(S):
        new = following = basis[-1] @ balanced
        for _ in range(2):
            new = new - (basis @ new) @ basis
        taylor_term *= norm(new) / len(basis)
        if taylor_term < EPS or norm(new) <= LONG_ROUNDING * norm(following):
            break
        basis = np.vstack([basis, new / norm(new)])
    return size * basis / scale, np.tril(basis @ balanced @ basis.T, 1) / period
