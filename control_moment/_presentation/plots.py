"""Pictures of designs and responses. Each returns a `control.ControlPlot`."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._display import draw
from .._errors import MomentError
from .._evaluation.response import MomentResponse
from .._linalg.arrays import Array
from .._linalg.modes import Mode, split_modes
from .._linalg.timebase import TimeBase
from .._linalg.zeros import transmission_zeros
from .._synthesis.design import MomentAssignment
from .words import frequency_name


@draw.register
def _draw_response(
    response: MomentResponse, picture: str, ax: Any = None, title: str | None = None, **style: Any
) -> ct.ControlPlot:
    axes = _column_of_axes(ax, response.noutputs + 1)
    steps = {"drawstyle": "steps-post"} if response.discrete else {}
    label, lines = style.pop("label", None), []
    for own, name, output, steady in zip(
        axes, response.output_labels, response.y, response.steady_state, strict=False
    ):
        drawn = own.plot(response.t, output, label=label or "output", **(steps | style))
        target = {"color": "k", "linestyle": "--", "linewidth": 1, **steps}
        lines.append(
            drawn + own.plot(response.t, steady, label=response.steady_state_label, **target)
        )
        own.set_ylabel(_plain(name))
    if response.ninputs > 1:
        style.pop("color", None)
    lines.append(
        [
            axes[-1].plot(response.t, control, label=_plain(name), **(steps | style))[0]
            for name, control in zip(response.input_labels, response.u, strict=True)
        ]
    )
    axes[-1].set_ylabel("control" if response.ninputs > 1 else _plain(response.input_labels[0]))
    axes[-1].set_xlabel("Time [s]")
    with_legend = [0, len(axes) - 1] if response.ninputs > 1 else [0]
    return _finish(axes, lines, with_legend, ax, title, "Closed-loop response")


@draw.register
def _draw_design(
    design: MomentAssignment, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    return {"amplitudes": _amplitudes, "poles": _poles}[picture](design, ax, title)


def _amplitudes(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    problem, modes = design._problem, split_modes(design.generator.S)
    names = problem.model.signals.output_labels(problem.regulated)
    state = design.generator.initial_state
    responses = problem.model.respond_to_all(design.generator.L, modes, problem.runner)
    columns: dict[str, list[Any]] = {
        "open loop": [at.moment[problem.regulated] if at else None for at in responses],
        "desired": [design.M_des @ mode.right for mode in modes],
        "achieved": [design.M_cl @ mode.right for mode in modes],
    }
    axes, places = _column_of_axes(ax, len(names)), np.arange(len(modes))
    lines: list[list[Any]] = []
    for row, (own, name) in enumerate(zip(axes, names, strict=True)):
        lines.append([])
        for offset, (label, parts) in zip((-0.27, 0, 0.27), columns.items(), strict=True):
            heights = [
                np.nan if part is None else _amplitude(mode, part[row], state)
                for mode, part in zip(modes, parts, strict=True)
            ]
            bars = own.bar(places + offset, np.nan_to_num(heights), 0.25, label=label)
            lines[-1] += list(bars)
            if len(modes) <= 6:  # zero bars would otherwise look like missing ones
                own.bar_label(bars, [_height(value, own) for value in heights], fontsize=8)
        own.set_ylabel(_plain(name))
        own.margins(y=0.2)
        own.set_xticks(places, [_mode_label(mode, problem.model.timebase) for mode in modes])
    if len(modes) > 6:
        axes[-1].tick_params(axis="x", labelrotation=60)
    axes[-1].set_xlabel("Generator mode")
    return _finish(axes, lines, [0], ax, title, "Steady-state amplitude", grid="y")


def _amplitude(mode: Mode, row: Array, state: Array) -> float:
    """The size of the coefficients of ``exp(λ t) t^j / j!`` in one output."""
    terms = [row @ N @ mode.left @ state for N in mode.powers]
    return float(np.linalg.norm(terms)) * (1 if mode.is_real else 2)


def _height(value: float, axes: Any) -> str:
    if np.isnan(value):
        return "grows"
    return f"{value:.3g}" if value > 1e-8 * axes.dataLim.y1 else "0"


def _mode_label(mode: Mode, timebase: TimeBase) -> str:
    if mode.has_chain and mode.eigenvalue == timebase.steady:
        return "ramp" if len(mode.powers) == 2 else "polynomial"
    return frequency_name(mode.eigenvalue, timebase)


def _poles(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    problem, model = design._problem, design._problem.model
    if design.poles is None:
        raise MomentError("a design from measurements has no poles to draw")
    modes = np.array([mode.eigenvalue for mode in split_modes(design.generator.S)], dtype=complex)
    groups: list[tuple[str, Array, dict[str, Any]]] = []
    if model.is_dense and (dense := problem.dense_model):
        zeros = transmission_zeros(dense.control_part(problem.regulated))
        groups.append(("plant poles", dense.poles, {"marker": "x", "color": "C7", "markersize": 8}))
        groups.append(("plant zeros", zeros, {"marker": "o", "color": "C7", "markersize": 8}))
    groups.append(
        ("closed-loop poles", design.poles, {"marker": "+", "color": "C0", "markersize": 9})
    )
    modes = np.append(modes, modes[modes.imag > 0].conj())
    groups.append(("generator modes", modes, {"marker": "D", "color": "C3", "markersize": 7}))

    axes = _column_of_axes(ax, 1, height=4.5)
    own, boundary = axes[0], {"color": "k", "linewidth": 0.8}
    lines = [
        own.plot(points.real, points.imag, linestyle="", fillstyle="none", label=label, **style)[0]
        for label, points, style in groups
        if points.size
    ]
    if model.timebase.discrete:
        own.add_patch(plt.Circle((0, 0), 1, fill=False, **boundary))
        own.set_aspect("equal", adjustable="datalim")
    else:
        own.axvline(0, **boundary)
    own.set(xlabel="Real", ylabel="Imaginary")
    return _finish(axes, [lines], [0], ax, title, "Poles, zeros and generator modes")


def _plain(name: str) -> str:
    """A signal name that Matplotlib shows as it is written."""
    return name.replace("$", r"\$")


def _legend(axes: Any, lines: list[Any]) -> Any:
    """Matplotlib leaves out a label that starts with an underscore, as a signal's name may."""
    own = [line for line in lines if isinstance(line, plt.Line2D)]
    handles = [each for each in axes.get_legend_handles_labels()[0] if each not in own] + own
    place = {"loc": "lower left", "bbox_to_anchor": (0, 0.98), "ncols": 4}
    legend = axes.legend(handles, [" "] * len(handles), fontsize="small", frameon=False, **place)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    return legend


def _column_of_axes(ax: Any, rows: int, height: float | None = None) -> list[Any]:
    if ax is None:
        size = (7, height or 1.2 + 1.7 * min(rows, 8))
        ax = plt.subplots(rows, 1, sharex=True, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(ax))
    if len(axes) != rows:
        raise MomentError(f"ax holds {len(axes)} axes, expected {rows}")
    return axes


def _finish(
    axes: list[Any],
    lines: list[list[Any]],
    with_legend: list[int],
    given: Any,
    title: str | None,
    default_title: str,
    grid: str = "both",
) -> ct.ControlPlot:
    """As in python-control, a figure that the user supplied keeps its title."""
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
    return ct.ControlPlot(drawn, np.array(axes, dtype=object)[:, None], figure, legends)
