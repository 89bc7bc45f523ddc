"""What a design must know about plants that were fitted to a record."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._core.arrays import Array


@dataclass(frozen=True)
class Evidence:
    """A plant that has this as its attribute `_evidence` is only as certain as its record.

    Attributes
    ----------
    alternatives : mapping
        Plants that the record cannot rule out, each by what sets it apart.
    control_offset, output_offset : ndarray or float
        The signals around which the record was taken.
    caveat : str
        What the stability of a loop rests on.
    doubt : str
        What was warned of when the plant was fitted, if anything.
    is_in_seconds : bool
        False if the times of the record were plain numbers.
    """

    alternatives: Mapping[str, Any] = field(default_factory=dict)
    control_offset: Array | float = 0.0
    output_offset: Array | float = 0.0
    caveat: str = ""
    doubt: str = ""
    is_in_seconds: bool = True


def evidence_of(sys: object) -> Evidence:
    """There is none for a plant that the user vouches for."""
    return getattr(sys, "_evidence", Evidence())


def warn_of_doubts(plants: Mapping[str, object], stacklevel: int) -> None:
    """A design repeats the warning of each fit, which its user may never have seen."""
    for label, plant in plants.items():
        if doubt := evidence_of(plant).doubt:
            warnings.warn(
                f"{label} is a fit that is in doubt, and so is this design. {doubt}",
                stacklevel=stacklevel + 1,
            )
