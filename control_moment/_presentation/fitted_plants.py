"""The summary and the plot of a fitted plant."""

from typing import Any

import control as ct
import numpy as np

from .._core.arrays import Array
from .._core.display import draw
from .._core.errors import list_names
from .._records.fit.entry import Entry
from .._records.fit.plant import FittedPlant, OutputReport
from .figure import axes_for, draw_signals, finish, literal
from .page import Page, summarises

_AT_ORIGIN = 0.1
_RATES = "", " per {0} (an integrator, or a very slow lag)", " per {0} squared (two integrators)"


@summarises(FittedPlant)
def _summary(plant: FittedPlant) -> Page:
    report, is_single = plant._report, plant.ninputs == plant.noutputs == 1
    origin = " from a closed loop" if report.is_closed_loop else ""
    page = Page(f"Plant fitted to {report.samples:,} samples{origin}")
    longest_delays = np.max([each.delay for each in plant.alternatives], axis=0)
    for row, (label, output) in enumerate(zip(plant.output_labels, report.outputs, strict=True)):
        for source, (entry, numerator), longest in zip(
            plant.input_labels, output.paths, longest_delays[row], strict=True
        ):
            numerator = _with_zeros_at_origin(numerator, np.ptp(report.times))
            facts = []
            if entry.terms:
                facts = _path_facts(entry, numerator, longest, plant._evidence.is_in_seconds)
            formula = _formula(entry, numerator) if entry.terms else "no effect is seen"
            page.facts += [(f"{source} -> {label}", formula)]
            page.facts += [("  " * (not is_single) + name, value) for name, value in facts]
        page.facts.append(("Fit" if is_single else f"Fit of {label}", _quality(output)))
    names, offsets = plant.input_labels + plant.output_labels, plant.control_offset
    pairs = zip(names, np.append(offsets, plant.output_offset), strict=True)
    page.facts.append(("Offsets", ", ".join(f"{name} = {value:.5g}" for name, value in pairs)))
    if plant.friction.any():
        pairs = zip(plant.input_labels, plant.friction, strict=True)
        page.facts.append(("Friction", ", ".join(f"{x:.3g} of {name}" for name, x in pairs if x)))
    page.facts.append(("Alternatives", f"with {list_names(plant._evidence.alternatives)}"))
    page.notes += filter(None, [*report.notes, plant._evidence.doubt])
    return page


def _with_zeros_at_origin(numerator: Array, duration: float) -> Array:
    """A zero that is far slower than the record is written as a factor `s`."""
    count = np.count_nonzero(np.abs(np.roots(numerator[::-1])) * duration < _AT_ORIGIN)
    return np.where(np.arange(len(numerator)) < count, 0.0, numerator)


def _formula(entry: Entry, numerator: Array) -> str:
    """As in ``2 (-0.5 s + 1) exp(-3 s) / (s (10 s + 1))``."""
    above = [f"{np.trim_zeros(numerator)[0]:.4g}", *map(_factor, _zeros(numerator))]
    above += [f"exp(-{entry.delay:.3g} s)"] * (entry.delay > 0)
    below = [["s"], ["s^2"]][entry.integrators - 1] * bool(entry.integrators)
    below += map(_factor, entry.poles)
    grouped = f"({' '.join(below)})" if below[1:] else "".join(below)
    return " ".join(above) + f" / {grouped}" * bool(below)


def _zeros(numerator: Array) -> list[complex]:
    return sorted((zero for zero in np.roots(numerator[::-1]) if zero.imag >= 0), key=abs)


def _factor(root: complex) -> str:
    if not root:
        return "s"
    if not root.imag:
        return f"({-1 / root.real:.3g} s + 1)"
    square = abs(root) ** -2
    return f"({square:.3g} s^2 {'+-'[int(root.real > 0)]} {2 * abs(root.real) * square:.3g} s + 1)"


def _path_facts(
    entry: Entry, numerator: Array, longest_delay: float, is_in_seconds: bool
) -> list[tuple[str, str]]:
    """Plain numbers as times have a unit that only the user knows."""
    s, unit = (" s", "second") if is_in_seconds else ("", "unit of time")
    rate = "rad/s" if is_in_seconds else "rad per unit of time"
    lags = [f"{-1 / p.real:.3g}{s}" for p in entry.poles if not p.imag and p.real < 0]
    unstable = [f"{p.real:.3g} per {unit}" for p in entry.poles if not p.imag and p.real > 0]
    pairs = [
        f"{abs(pole):.3g} {rate} with damping {-pole.real / abs(pole):.2g}"
        for pole in entry.poles
        if pole.imag
    ]
    inverse = [zero.real for zero in _zeros(numerator) if zero.real > 0 and not zero.imag]
    facts = [
        ("Gain", f"{numerator[0]:.4g}{_RATES[entry.integrators].format(unit)}"),
        ("Unstable poles", ", ".join(unstable)),
        ("Time constants", ", ".join(lags)),
        ("Pairs of poles", ", ".join(pairs)),
        ("Inverse response", ", ".join(f"a zero at {zero:.3g} {rate}" for zero in inverse)),
        ("Delay", f"{entry.delay:.3g}{s}; the record allows up to {longest_delay:.3g}{s}"),
    ]
    return [fact for fact in facts if fact[1]]


def _quality(output: OutputReport) -> str:
    kind = (
        "not only noise" if output.lacks_dynamics else "coloured" if output.is_coloured else "white"
    )
    parts = [
        f"{100 * (1 - output.relative_error):.1f} %; the residual has an RMS of {output.error:.2g} "
        f"and is {kind}"
    ]
    parts += [f"the output drifts by {output.drift:.2g}"] * bool(output.drift)
    parts += ["the record does not start at rest"] * output.has_transient
    if left_out := np.count_nonzero(~output.used):
        parts.append(f"{left_out:,} of the samples are left out")
    return "; ".join(parts)


@draw.register
def _draw_record(
    plant: FittedPlant, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    report, axes, lines = plant._report, axes_for(ax, 2 * plant.noutputs + 1), []
    for row, (label, output) in enumerate(zip(plant.output_labels, report.outputs, strict=True)):
        above, below = axes[2 * row : 2 * row + 2]
        times, measured, used = output.times, output.measured, output.used
        dots = {"linestyle": "", "marker": ".", "markersize": 3, "color": "C0"}
        drawn = above.plot(times[used], measured[used], label="record", **dots)
        drawn += above.plot(times, output.model, color="C1", label="model")
        if not used.all():  # drawn at the edge, so that a spike does not flatten the rest
            shown = measured[~used].clip(*above.get_ylim())
            drawn += above.plot(times[~used], shown, "x", color="C3", label="left out")
        lines += [drawn, below.plot(times[used], output.residual[used], **dots)]
        below.axhline(0, color="k", linewidth=0.8)
        above.set_ylabel(literal(label))
        below.set_ylabel("residual")
    times, names = report.times, plant.input_labels
    lines.append(
        draw_signals(axes[-1], times, report.inputs, names, "inputs", drawstyle="steps-post")
    )
    axes[-1].set_xlabel("Time [s]" if plant._evidence.is_in_seconds else "Time")
    with_legend = [0] + [len(axes) - 1] * (plant.ninputs > 1)
    return finish(axes, lines, with_legend, ax, title, "The fitted plant and its record")
