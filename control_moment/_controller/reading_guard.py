"""Which readings a discrete controller believes, and where it starts from.

Anti-windup takes whatever the limits cut off for a debt to the plant, and repays it. For a false
reading there is no such debt. So a reading that jumps, and would by that drive a control into a
limit, is doubted: the controls hold, and the law does not learn of it. If the readings stay away,
they are believed in the end, and the later the further away they are. After a long jump nothing
that the law remembers is of use, so it starts afresh, as it does from its very first reading.

The guard's states are its `patience`, the last readings that were believed, and their `pace`.
`patience` is 0 until the first reading, 1 while readings are believed, and grows while they are
not. `pace` is the fading peak of the recent steps, so that noise and fast motion are not taken for
jumps.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from .._core.arrays import Array
from .linear_law import LinearLaw

# A reading jumps if it moves by more than SLIGHT times its reach, and SURPRISE times its pace.
SLIGHT, SURPRISE = 1 / 16, 4.0
# Each sample of doubt lets a jump be believed that is this many times longer.
PATIENCE_GROWTH = 4.0
# An input of this many times its reach counts as NaN. That leaves float32 room for any gain.
LARGEST = 1e15
# A compensator's answer to a pulse peaks within this angle at the bandwidth, and so many samples.
_KICK_RADIANS, _LONGEST_KICK = 0.3, 50
# The pace is remembered for this many time constants of the loop.
_PACE_MEMORY = 10.0


class Verdict(Enum):
    HOLD = auto()
    BELIEVE = auto()
    START = auto()


@dataclass(frozen=True)
class ReadingGuard:
    """The constant tables. The readings are the last of the law's inputs.

    Attributes
    ----------
    spans : ndarray
        How large a change of each control is a large one: the span of its limits, if it has them.
        It is NaN where nothing says, and then counts as 1.
    reach : ndarray
        For each input, the error that takes a control across its span, at the loop's bandwidth.
    kick : (controls, readings) ndarray
        The most that one false reading moves the wanted controls; zero if they have no limits.
    wiring : (readings, inputs) ndarray
        From the inputs to the errors.
    rate : float
        The loop's bandwidth, in radians a sample.
    to_rest, holding : ndarray
        From the inputs to those at which the loop would rest with these readings, and to the
        controls that hold the model there.
    """

    spans: Array
    reach: Array
    kick: Array
    wiring: Array
    rate: float
    to_rest: Array
    holding: Array

    @classmethod
    def of(
        cls, law: LinearLaw, spans: Array, is_limited: bool, to_rest: Array, holding: Array
    ) -> "ReadingGuard":
        K, turn = law.compensator, law.bandwidth * law.timebase.period
        pulse, state = [K.D], K.B
        for _ in range(min(int(_KICK_RADIANS / turn) + 1, _LONGEST_KICK)):
            pulse.append(K.C @ state)
            state = K.A @ state
        peaks = np.take_along_axis(np.array(pulse), np.abs(pulse).argmax(axis=0)[None], axis=0)[0]
        kick = peaks @ law.wiring[:, -len(law.wiring) :] * is_limited
        return cls(
            spans,
            law.reach(np.nan_to_num(spans, nan=1.0)),
            kick,
            law.wiring,
            turn,
            to_rest,
            holding,
        )

    @property
    def memory(self) -> float:
        """The share of the pace that is left after a period."""
        return math.exp(-self.rate / _PACE_MEMORY)

    @cached_property
    def can_doubt(self) -> bool:
        """Without limits it only starts the law, and its patience is its only state."""
        return bool(self.kick.any())

    @property
    def order(self) -> int:
        return 1 + 2 * len(self.wiring) * self.can_doubt

    def believing(self, inputs: Array) -> Array:
        """The state in which these readings were the last, and have been still."""
        count = len(self.wiring)
        return np.concatenate([[1.0], inputs[-count:], np.zeros(count)])[: self.order]

    def can_read(self, inputs: Array) -> bool:
        """Whether no input is NaN, or too large to be a reading."""
        return bool((np.abs(inputs) < LARGEST * self.reach).all())

    def judge(self, state: Array, inputs: Array, low: Array, high: Array) -> tuple[Verdict, Array]:
        """What to do with the inputs, and the next state.

        The controls have room to change by `low` to `high`.
        """
        if not self.can_read(inputs):
            return Verdict.HOLD, state
        count = len(self.wiring)
        patience, last, pace = state[0], state[1 : 1 + count], state[1 + count :]
        if not patience:
            return Verdict.START, self.believing(inputs)
        if not self.can_doubt:
            return Verdict.BELIEVE, state

        readings, reach = inputs[-count:], self.reach[-count:]
        steps, verdict = np.abs(readings - last), Verdict.BELIEVE
        jump = ((steps - SURPRISE * pace) / reach).max()
        if patience == 1 and jump > SLIGHT:
            kick = self.kick @ (readings - last)
            if np.any((kick < low) | (kick > high)):
                verdict = Verdict.HOLD
        elif jump > 1:
            # A return to the set point is plausible, however far it comes from.
            error = np.abs(self.wiring @ inputs / reach).max()
            verdict = Verdict.START if min(jump, error) <= patience else Verdict.HOLD
            # The way back must count as a jump too, unless such jumps go on and on.
            steps = np.minimum(steps, SLIGHT * reach + SURPRISE * pace)

        if verdict is Verdict.HOLD:
            return verdict, np.concatenate([[PATIENCE_GROWTH * patience], last, pace])
        pace = np.maximum(self.memory * pace, steps - SLIGHT / 2 * reach)
        return verdict, np.concatenate([[1.0], readings, pace])
