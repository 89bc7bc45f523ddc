"""The limits of the actuators, on the controls and on their rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import MomentError

LimitsLike: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None


@dataclass(frozen=True)
class Limits:
    """The least and the greatest value for each control. They may be infinite."""

    low: Array
    high: Array

    @classmethod
    def read(cls, given: LimitsLike, name: str, controls: int) -> "Limits":
        """From ``(low, high)``, each one or one for each control, or from ``high = −low``."""
        pair: Any = np.inf if given is None else given
        try:
            low, high = pair if np.iterable(pair) else (-pair, pair)
            ends = np.array([_end(low, -np.inf, controls), _end(high, np.inf, controls)], float)
        except (TypeError, ValueError):
            raise MomentError(
                f"{name} must be (low, high), each a number or {controls}, one for each control"
            ) from None
        if not np.all(ends[0] < ends[1]):
            raise MomentError(
                f"{name} has {ends[0]} and {ends[1]}; each low must be below its high"
            )
        return cls(*ends)

    @property
    def spans(self) -> Array:
        """From low to high. A lone limit counts as a quarter of a span, and else there is NaN."""
        lone = 4 * np.minimum(np.abs(self.low), np.abs(self.high))
        spans = np.where(np.isfinite(self.high - self.low), self.high - self.low, lone)
        return np.where((spans > 0) & (spans < np.inf), spans, np.nan)

    def less(self, offset: Array) -> "Limits":
        """The limits of the deviations from `offset`."""
        return Limits(self.low - offset, self.high - offset)

    def require_taken_over(self, controls: Array, labels: Sequence[str]) -> None:
        """Refuse controls beyond the limits, from which no controller can start without a jump."""
        for index in np.flatnonzero((controls < self.low) | (controls > self.high)).tolist():
            raise MomentError(
                f"the control {labels[index]!r} is {controls[index]:g}, outside its limits of "
                f"{self.low[index]:g} to {self.high[index]:g}, so no state takes it over. Bring "
                "it within them first."
            )

    @property
    def is_finite(self) -> bool:
        """Whether anything is limited at all."""
        return bool(np.isfinite([self.low, self.high]).any())


def _end(given: Any, absent: float, controls: int) -> Array:
    """None stands for no limit."""
    each = np.broadcast_to(np.ravel(given), controls)
    return np.array([absent if value is None else value for value in each])
