"""A long step of a set point that takes no steady control, as a position or a level takes none.

The linear loop would make any such step in the same time, with controls far beyond the limits, and
anti-windup would have to take back what the linear loop does meanwhile. Where the plant differs
from its model the two do not cancel. So the linear loop gets only as much of a step as it can make.
For the rest it is put at its goal at once, and the recovery, which knows the limits, takes the
plant there.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, diagonal
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.flow import flow
from .linear_law import LinearLaw

# The peak of the controls is sought at so many times, within so many time constants of the loop.
_TIMES, _HORIZON = 60, 10.0


@dataclass(frozen=True)
class LongSteps:
    """The constant tables. Its states are the last references.

    Attributes
    ----------
    longest : ndarray
        For each reference, the step at which the linear loop's controls cross their whole span.
    shift : (states, references) ndarray
        How the `LinearLaw`'s states change if its loop is put at rest a unit further on, while the
        plant stays where it is. The compensator's states are those of its `sections`.
    """

    longest: Array
    shift: Array

    @classmethod
    def of(cls, law: LinearLaw, is_chosen: Array, spans: Array) -> "LongSteps | None":
        """For the references that `is_chosen` marks. `spans` are infinite without both limits."""
        model, timebase, count = law.model, law.timebase, len(is_chosen)
        if not (is_chosen.any() and model.A.size and np.isfinite(spans).any()):
            return None
        (A, B, C, D), own = law.within_limits.matrices, law.order - len(model.A)
        # The loop's states are the law's without z, and the model's, whose outputs are −y.
        reads, passes = -B[:own, count:], -D[:, count:]
        from_states, from_references = (
            np.linalg.solve(np.eye(len(D)) - passes @ model.D, each)
            for each in (np.hstack([C[:, :own], passes @ model.C]), D[:, :count])
        )
        driven = np.vstack([reads @ model.D, model.B])
        loop = diagonal([A[:own, :own], model.A]) + driven @ from_states
        loop[:own, own:] += reads @ model.C
        steps = np.pad(B[:own, :count], [(0, len(model.A)), (0, 0)]) + driven @ from_references
        rest = np.linalg.solve(-timebase.drift(loop), steps * is_chosen)

        samples = np.geomspace(1, 2 + _HORIZON / law.bandwidth / timebase.period, _TIMES)
        times, longest = (np.rint(samples) - 1) * timebase.period, np.full(count, np.inf)
        for index in np.flatnonzero(is_chosen):
            peaks = np.abs(from_states @ flow(loop, rest[:, index], times, timebase)).max(axis=1)
            with np.errstate(divide="ignore"):
                longest[index] = (spans / peaks).min()

        compensator = np.linalg.solve(law.sections.to_states, rest[: len(law.compensator.A)])
        with np.errstate(invalid="ignore"):  # a state of a section is of the size of the controls
            compensator *= np.abs(compensator) * longest > MODEL_ROUNDING * spans.min()
        lags = law.path_at_rest[0][:, :count] * is_chosen
        is_still = np.abs(rest[own:]) < MODEL_ROUNDING * np.abs(rest[own:]).max(axis=0)
        return cls(longest, np.vstack([compensator, lags, -rest[own:] * ~is_still]))

    def beyond(self, steps: Array) -> Array:
        """What the linear loop is spared of these steps."""
        return steps - steps.clip(-self.longest, self.longest)
