"""The layout that all plots share: axes, legends, titles and the `control.ControlPlot`."""

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError


def literal(name: str) -> str:
    """A signal name that Matplotlib shows as it is written."""
    return name.replace("$", r"\$")


def draw_signals(
    axes: Any, times: Array, signals: Array, names: Sequence[str], what: str, **style: Any
) -> list[Any]:
    """Signals in one panel. Its label is `what` they are, or the name of the only one."""
    axes.set_ylabel(what if len(names) > 1 else literal(names[0]))
    return [
        axes.plot(times, signal, label=literal(name), **style)[0]
        for name, signal in zip(names, signals, strict=True)
    ]


def draw_limits(axes: Any, controls: list[Any], low: Array, high: Array) -> list[Any]:
    """A dotted line at each finite limit, in the colour of its control's line."""
    return [
        axes.axhline(end, color=control.get_color(), linestyle=":", linewidth=1)
        for control, *ends in zip(controls, low, high, strict=True)
        for end in ends
        if np.isfinite(end)
    ]


def _legend(axes: Any, lines: list[Any]) -> Any:
    """A legend above the axes. Unlike Matplotlib's, it keeps names that start with ``_``."""
    own = [line for line in lines if isinstance(line, plt.Line2D)]
    handles = [each for each in axes.get_legend_handles_labels()[0] if each not in own] + own
    # On the left, matplotlib writes the factor of an axis with very small or large numbers.
    place = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "ncols": 4}
    legend = axes.legend(handles, [" "] * len(handles), fontsize="small", frameon=False, **place)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    return legend


def axes_for(
    ax: Any, rows: int, columns: int = 1, height: float | None = None, sharex: bool = True
) -> list[Any]:
    """The user's axes, or those of a new figure, row by row."""
    if ax is None:
        size = (5.5 + 1.5 * columns, height or 1.2 + 1.7 * min(rows, 8))
        ax = plt.subplots(rows, columns, sharex=sharex, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise MomentError(f"ax holds {len(axes)} axes, expected {rows * columns}")
    return axes


def finish(
    axes: list[Any],
    lines: list[list[Any]],
    with_legend: list[int],
    given: Any,
    title: str | None,
    default_title: str,
    grid: str = "both",
    columns: int = 1,
) -> ct.ControlPlot:
    """Add the grids, the legends and the title, and wrap the figure for python-control.

    `lines` has a list for each axes, and `with_legend` the indices of those that get a legend.
    `given` is the user's `ax`. As in python-control, their own figure gets no default title.
    """
    drawn, legends = np.empty((2, len(axes), 1), dtype=object)
    for row, own in enumerate(axes):
        drawn[row, 0] = lines[row]
        own.set_axisbelow(True)
        own.grid(True, axis=grid, alpha=0.3)
        if row in with_legend:
            legends[row, 0] = _legend(own, lines[row])
    figure = axes[0].figure
    if title or (title is None and given is None):
        figure.suptitle(title or default_title)
    shape = (-1, columns)
    axes_array = np.array(axes, dtype=object).reshape(shape)
    return ct.ControlPlot(drawn.reshape(shape), axes_array, figure, legends.reshape(shape))
