"""A compensator in the tuner's queue, and the one ordering of that queue."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .family import Tuned
from .trial import Trial, penalty

# In the ranking, a peak beyond its bound weighs twice what it does in the merit. So a fragile loop
# is chosen only if it is far better in all else. One within the default margins goes before one
# that is not, unless it is ten times worse.
_BEYOND_MARGINS = np.log(10)
# A start has all the states of its method, so a reduced compensator may be 10 % worse.
_UNREDUCED = 0.1


@dataclass(frozen=True)
class Candidate:
    """A compensator with its loop.

    Attributes
    ----------
    as_built : Tuned, optional
        For a start, the compensator as its method built it. None once the tuner has changed it.
    placed_poles : ndarray, optional
        The poles that the method placed for the generator's modes. They are the sharp ones, so a
        grid that resolves them saves computing all poles of the loop.
    """

    trial: Trial
    is_stable: bool = True
    as_built: Tuned | None = None
    placed_poles: Array | None = None

    @property
    def tuned(self) -> Tuned:
        return self.as_built or Tuned(self.trial.structure.blocks())

    @cached_property
    def resolved(self) -> Trial:
        """The trial on a grid that is fine enough for its merit."""
        return self.trial.resolved(0.01, self.placed_poles) if self.as_built else self.trial

    def rank(self, order: int | None) -> tuple[bool, bool, bool, float]:
        """Less is better: stable first, then within `order`, then within the bounds, then merit."""
        if not self.is_stable:
            return True, True, True, 0.0
        trial = self.resolved
        is_too_large = order is not None and trial.structure.order > order
        handicap = _UNREDUCED * bool(self.as_built)
        if not trial.keeps_margins:
            handicap += _BEYOND_MARGINS + penalty(trial.peak_requirements)
        return False, is_too_large, trial.misses_bounds, trial.merit + handicap
