"""The form of the model of one output, and how much complexity counts against it.

Complexity is counted in parameters. Rare features count for more, so that a drift is not read as
an integrator and a zero, nor an integrator as an endless lag.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array
from .entry import Entry, unseen_for

_PATH, _DELAY, _ZERO, _INTEGRATOR, _LAG, _PAIR = 3.0, 0.5, 2.0, 1.5, 1.0, 3.0
# For a pole that is too slow for the record to show, and for one that is unstable.
_UNSEEN, _UNSTABLE = 2.0, 3.0
# For a pair with less than this damping. Of many sharp frequencies, one fits the noise by chance.
_SHARP, _SHARP_DAMPING = 1.0, 0.02
# For an unknown input before a record, for a start in motion, and for each degree of a drift.
_SHIFT, _TRANSIENT, _DRIFT, _FRICTION = 2.0, 1.0, 1.5, 3.0


@dataclass(frozen=True)
class Hum:
    """A tone that no input causes, from the time `start` on."""

    omega: float
    start: float


@dataclass(frozen=True)
class Form:
    """An entry for each input, the degree of the drift, a start in motion or not, and any hum."""

    entries: tuple[Entry, ...]
    drift: int = 0
    has_transient: bool = False
    hum: Hum | None = None

    def with_entry(self, index: int, entry: Entry) -> "Form":
        return replace(self, entries=(*self.entries[:index], entry, *self.entries[index + 1 :]))

    @property
    def parameters(self) -> Array:
        """Those of the entries, and then the frequency of the hum."""
        values = [value for entry in self.entries for value in entry.parameters]
        return np.array([*values, self.hum.omega] if self.hum else values)

    def with_parameters(self, parameters: Array) -> "Form":
        values, entries = iter(parameters.tolist()), []
        for entry in self.entries:
            own = [next(values) for _ in entry.parameters]
            entries.append(entry if own == entry.parameters else entry.with_parameters(own))
        hum = self.hum and Hum(next(values), self.hum.start)
        return Form(tuple(entries), self.drift, self.has_transient, hum)

    @property
    def integrators(self) -> int:
        return max(entry.integrators for entry in self.entries)

    @property
    def unbalanced_drift(self) -> int:
        """The degree of the drift that an offset of any input would cause."""
        return min((entry.integrators for entry in self.entries if entry.terms), default=0)

    @property
    def has_own_drift(self) -> bool:
        """Whether it drifts for another cause than an integrator whose input is not balanced."""
        return self.drift > self.unbalanced_drift

    def complexity(self, spans: Array) -> float:
        """`spans` are the times for which the answer to each input is seen."""
        count = _DRIFT * self.drift + (_TRANSIENT if self.has_transient else 0)
        if self.hum:  # one that starts with a move must not pass for a resonance that fits as well
            count += _PAIR + (_DELAY + _LAG if self.hum.start else 0)
        for entry, span in zip(self.entries, spans, strict=True):
            if not entry.terms:
                continue
            count += _PATH + _ZERO * (entry.terms - 1) + _INTEGRATOR * entry.integrators
            count += _SHIFT * len(entry.shifts) + (_FRICTION if entry.sliding else 0)
            count += _DELAY if entry.has_delay else 0
            for pole in entry.poles:
                count += _PAIR if pole.imag else _LAG
                count += _SHARP if abs(pole.real) < _SHARP_DAMPING * abs(pole.imag) else 0
                if (length := unseen_for(pole) / span) > 1:
                    count += _UNSEEN + math.log(length)
                count += _UNSTABLE if pole.real > 0 else 0
        return float(count)
