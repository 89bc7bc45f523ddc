"""The form of the model of one output, and how much complexity counts against it.

Complexity is counted in parameters. Rare features count for more, so that a drift is not read as
an integrator and a zero, nor an integrator as an endless lag.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array
from .entry import Entry, unseen_for

_PATH, _DELAY, _ZERO, _INTEGRATOR, _LAG, _PAIR = 3.0, 0.5, 2.0, 1.5, 1.0, 3.0
# For a pole that is too slow for the record to show, and for a start away from rest.
_UNSEEN, _TRANSIENT = 2.0, 0.5
_DRIFT_OF_DEGREE = (0.0, 1.0, 2.5, 4.0)
# A drift of this share of the response counts for one more, and a far larger one for at most this.
_USUAL_DRIFT, _LARGE_DRIFT = 0.2, 3.0


@dataclass(frozen=True)
class Form:
    """An entry for each input, the degree of the drift, and whether the start is away from rest."""

    entries: tuple[Entry, ...]
    drift: int = 0
    has_transient: bool = False

    def with_entry(self, index: int, entry: Entry) -> "Form":
        return replace(self, entries=(*self.entries[:index], entry, *self.entries[index + 1 :]))

    @property
    def parameters(self) -> Array:
        return np.array([value for entry in self.entries for value in entry.parameters])

    def with_parameters(self, parameters: Array) -> "Form":
        values = iter(parameters)
        entries = (e.with_parameters([next(values) for _ in e.parameters]) for e in self.entries)
        return replace(self, entries=tuple(entries))

    def complexity(self, spans: Array, relative_drift: float) -> float:
        """`spans` are the times for which the answer to each input is seen."""
        count = _DRIFT_OF_DEGREE[self.drift] + _TRANSIENT * self.has_transient
        # An integrator drifts at any rate if its input is not balanced.
        if self.drift > max(entry.integrators for entry in self.entries):
            count += min((relative_drift / _USUAL_DRIFT) ** 2, _LARGE_DRIFT)
        for entry, span in zip(self.entries, spans, strict=True):
            if entry.terms:
                count += _PATH + _DELAY * entry.has_delay + _ZERO * (entry.terms - 1)
                count += _INTEGRATOR * entry.integrators
                count += sum(_PAIR if pole.imag else _LAG for pole in entry.poles)
                count += _UNSEEN * sum(unseen_for(pole) > span for pole in entry.poles)
        return float(count)
