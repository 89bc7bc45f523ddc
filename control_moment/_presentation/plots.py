"""Pictures of designs and responses. Each returns a `control.ControlPlot`."""

from collections.abc import Callable
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._core.arrays import Array
from .._core.display import draw
from .._core.errors import MomentError
from .._core.runner import SERIAL
from .._core.tolerances import TINY
from .._design.result import MomentAssignment
from .._linalg.controllability import transmission_zeros
from .._linalg.modes import Mode, split_modes
from .._loops.response import MomentResponse
from .._loops.scaling import best_scaling, scaled, singular_values
from .._plants.frequency_grid import logarithmic
from .figure import axes_for, draw_limits, draw_signals, finish, literal
from .spectra import plot_spectra
from .words import frequency_unit, signal_name, time_unit

# Below this share of a panel's height, a transient or a group of poles needs a panel of its own.
_HARD_TO_SEE = 0.2


@draw.register
def _draw_response(
    response: MomentResponse, picture: str, ax: Any = None, title: str | None = None, **style: Any
) -> ct.ControlPlot:
    """A panel for each output and one for the controls; errors too small to see get another."""
    errors, count = response.y - response.steady_state, response.noutputs
    if ax is None:
        spans = np.ptp(np.hstack([response.y, response.steady_state]), axis=1)
        shows_errors = bool(np.any(np.abs(errors).max(axis=1) < _HARD_TO_SEE * spans))
    else:
        shows_errors = np.size(ax) == count + 2
    axes = axes_for(ax, count + shows_errors + 1)
    held = {"drawstyle": "steps-post"} if response._timebase.discrete else {}
    steps = held if response.discrete else {}
    label, lines = style.pop("label", None), []
    for own, name, output, steady in zip(
        axes, response.output_labels, response.y, response.steady_state, strict=False
    ):
        drawn = own.plot(response.t, output, label=label or "output", **(steps | style))
        target = {"color": "k", "linestyle": "--", "linewidth": 1, **steps}
        lines.append(
            drawn + own.plot(response.t, steady, label=response.steady_state_label, **target)
        )
        own.set_ylabel(literal(name))

    def draw_together(own: Any, what: str, names: list[str], signals: Array) -> list[Any]:
        look = (held if what == "control" else steps) | {
            key: value for key, value in style.items() if key != "color" or len(names) == 1
        }
        return draw_signals(own, response.t, signals, names, what, **look)

    if shows_errors:
        what = "reference − output" if response.steady_state_label == "reference" else "transient"
        signed = errors if what == "transient" else -errors
        lines.append(draw_together(axes[-2], what, response.output_labels, signed))
        axes[-2].set_ylabel(what)
    lines.append(draw_together(axes[-1], "control", response.input_labels, response.u))
    is_limited = bool((limits := response._limits) and limits.is_finite)
    if limits and is_limited:
        draw_limits(axes[-1], lines[-1], limits.low, limits.high)[-1].set_label("limits")
    axes[-1].set_xlabel(f"Time [{time_unit(response._timebase)}]")
    with_legend = [0] + [count] * (shows_errors and count > 1)
    with_legend += [len(axes) - 1] * (response.ninputs > 1 or is_limited)
    return finish(axes, lines, with_legend, ax, title, response.title or "Closed-loop response")


@draw.register
def _draw_design(
    design: MomentAssignment, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    pictures = {
        "amplitudes": _plot_amplitudes,
        "poles": _plot_poles,
        "sensitivities": _plot_sensitivities,
        "spectra": plot_spectra,
    }
    return pictures[picture](design, ax, title)


def _plot_amplitudes(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    """Bars of each output's steady amplitude on each mode: open loop, desired and achieved."""
    problem, modes = design._problem, split_modes(design.generator.S)
    if not modes:
        raise MomentError("the design has no generator, so no amplitudes. Use plot_spectra.")
    names = problem.model.signals.output_labels(problem.regulated)
    state = design.generator.initial_state
    responses = problem.model.respond_to_all(design.generator.L, modes, SERIAL)
    columns: dict[str, list[Any]] = {
        "open loop": [at.moment[problem.regulated] if at else None for at in responses],
        "desired": [design.M_des @ mode.right for mode in modes],
        "achieved": [design.M_cl @ mode.right for mode in modes],
    }
    axes, places = axes_for(ax, len(names)), np.arange(len(modes))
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
                own.bar_label(bars, [_bar_label(value, own) for value in heights], fontsize=8)
        own.set_ylabel(literal(name))
        own.margins(y=0.2)
        named = slice(None, None, len(modes) // 16 + 1)
        labels = [signal_name(mode, problem.model.timebase) for mode in modes[named]]
        own.set_xticks(places[named], labels)
    if len(modes) > 6:
        axes[-1].tick_params(axis="x", labelrotation=60)
    axes[-1].set_xlabel("Generator mode")
    return finish(axes, lines, [0], ax, title, "Steady-state amplitude", grid="y")


def _amplitude(mode: Mode, row: Array, state: Array) -> float:
    """The size of the coefficients of ``exp(λ t) t^j / j!`` in one output."""
    terms = [row @ N @ mode.left @ state for N in mode.powers]
    return float(np.linalg.norm(terms)) * (1 if mode.is_real else 2)


def _bar_label(value: float, axes: Any) -> str:
    """An amplitude. NaN stands for a pole on the mode, where the response grows."""
    if np.isnan(value):
        return "grows"
    return f"{value:.3g}" if value > 1e-8 * axes.dataLim.y1 else "0"


def _plot_poles(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    """The poles of the loop, beside the generator's modes and a dense plant's poles and zeros."""
    problem, model = design._problem, design._problem.model
    if design.poles is None:
        raise MomentError("a design from measurements has no poles to draw")
    modes = np.array([mode.eigenvalue for mode in split_modes(design.generator.S)], dtype=complex)
    groups: list[tuple[str, Array, dict[str, Any]]] = []
    if (dense := problem.dense_model) and dense is model:
        zeros = transmission_zeros(dense.control_part(problem.regulated))
        groups.append(("plant poles", dense.poles, {"marker": "x", "color": "C7", "markersize": 8}))
        groups.append(("plant zeros", zeros, {"marker": "o", "color": "C7", "markersize": 8}))
    groups.append(
        ("closed-loop poles", design.poles, {"marker": "+", "color": "C0", "markersize": 9})
    )
    modes = np.append(modes, modes[modes.imag > 0].conj())
    groups.append(("generator modes", modes, {"marker": "D", "color": "C3", "markersize": 7}))

    # Fast sampling crowds the poles at z = 1. A second panel shows those as s = ln(z) / dt.
    timebase, near = model.timebase, 2 * _HARD_TO_SEE
    is_crowded = timebase.discrete and np.any(np.abs(design.poles - 1) < near / 4)
    columns = 1 + bool(is_crowded if ax is None else timebase.discrete and np.size(ax) == 2)
    axes, boundary = (
        axes_for(ax, 1, columns, height=4.5, sharex=False),
        {"color": "k", "linewidth": 0.8},
    )

    def scatter(own: Any, shown: Callable[[Array], Array]) -> list[Any]:
        own.set(xlabel="Real", ylabel="Imaginary")
        return [
            own.plot(at.real, at.imag, linestyle="", fillstyle="none", label=label, **style)[0]
            for label, points, style in groups
            if (at := shown(points)).size
        ]

    lines = [scatter(axes[0], lambda points: points)]
    if columns == 2:
        lines.append(scatter(axes[1], lambda z: timebase.exponents(z[np.abs(z - 1) < near])))
        axes[1].set_xlabel(f"Real part of ln(z)/dt near z = 1 [1/{time_unit(timebase)}]")
    if timebase.discrete:
        axes[0].add_patch(plt.Circle((0, 0), 1, fill=False, **boundary))
        axes[0].set_aspect("equal", adjustable="datalim")
    for own in axes[timebase.discrete :]:
        own.axvline(0, **boundary)
    name = "Poles, zeros and generator modes"
    return finish(axes, lines, [columns - 1], ax, title, name, columns=columns)


def _plot_sensitivities(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    """The gang of four against frequency, for each plant, with the bounds that were asked for."""
    loops, asked, problem = design._checked.loops_on_grids, design._specification, design._problem
    if not design.margins:
        raise MomentError("a design from estimated moments has no frequency response to draw")
    labels = "Sensitivity", "Complementary sensitivity $T$", "Load sensitivity", "Noise gain"
    bounds = *(asked.max_sensitivity or (None, None)), None, asked.max_noise_gain
    marks = np.append(problem.mode_exponents.imag, design.margins.crossover)
    marks = marks[(marks > 0) & np.isfinite(marks)]
    low, high = (marks.min() / 30, marks.max() * 100) if marks.size else (0, np.inf)
    axes, lines = axes_for(ax, 2, 2, height=6), [list[Any]() for _ in labels]
    for index, loop in enumerate(loops):
        loop = loop.including(logarithmic(max(low, loop.omega[0]), min(high, loop.omega[-1]), 60))
        S, T, shown = loop.functions.S, loop.functions.T, (loop.omega >= low) & (loop.omega <= high)
        functions = [
            scaled(S, best_scaling(S)),
            scaled(T, best_scaling(T)),
            *loop.in_users_units()[:0:-1],
        ]
        style = {"color": "C7", "linewidth": 0.8, "zorder": 1.5} if index else {"color": "C0"}
        label = {0: "plant", 1: "other plants"}.get(index)
        for own, drawn, function in zip(axes, lines, functions, strict=True):
            gains = singular_values(function[shown])[:, 0].clip(TINY)
            drawn += own.loglog(loop.omega[shown], gains, label=label, **style)
    for own, drawn, name, bound in zip(axes, lines, labels, bounds, strict=True):
        top = max(bound or 0, *(line.get_ydata().max() for line in drawn))
        bottom = min(line.get_ydata().min() for line in drawn)
        if bound:
            drawn.append(own.axhline(bound, color="C3", linestyle="--", linewidth=1, label="bound"))
        own.set(ylabel=name, ylim=(np.clip(bottom / 1.5, top / 1e3, top / 10), 1.6 * top))
        own.margins(x=0)
        own.tick_params(axis="y", which="minor", labelleft=False)
    for own in axes[2:]:
        own.set_xlabel(f"Frequency [{frequency_unit(problem.model.timebase)}]")
    plot = finish(axes, lines, [], ax, title, "Sensitivity functions", columns=2)
    named = {
        line.get_label(): line for drawn in lines for line in drawn if line.get_label()[0] != "_"
    }
    if len(named) > 1:
        plot.legend[0, 0] = axes[0].legend(
            named.values(), named.keys(), fontsize="small", loc="lower right"
        )
    return plot
