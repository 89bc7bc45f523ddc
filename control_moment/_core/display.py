"""Hooks through which results show themselves.

A result cannot import the presentation layer, which lies above it. It calls these functions
instead, and the presentation layer registers an implementation for each kind of result.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

AxesLike: TypeAlias = Axes | Sequence[Axes] | NDArray[np.object_] | None


@singledispatch
def as_text(result: object) -> str:
    """Summary of `result` for a terminal."""
    raise TypeError(f"{type(result).__name__} has no summary")


@singledispatch
def as_html(result: object) -> str:
    """Summary of `result` for a notebook."""
    raise TypeError(f"{type(result).__name__} has no summary")


@singledispatch
def draw(result: object, picture: str, **options: Any) -> Any:
    """Draw the named picture of `result`, and return a `control.ControlPlot`."""
    raise TypeError(f"{type(result).__name__} has no picture")


class Summarised:
    """A result that prints as its summary."""

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
