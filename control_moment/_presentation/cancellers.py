"""The summary and the plots of a canceller of tones."""

from typing import Any

import control as ct
import numpy as np

from .._canceller.finder import BIN_RATE, PROBATION, WIDE
from .._canceller.result import ToneCanceller
from .._canceller.simulation import ToneResponse
from .._core.display import draw
from .figure import axes_for, draw_limits, draw_signals, finish, literal
from .page import Page, summarises
from .summaries import margin_facts
from .words import duration, time_unit


@summarises(ToneCanceller)
def _summary(canceller: ToneCanceller) -> Page:
    checked, origin, tones = canceller._checked, canceller._origin, canceller._checked.tones
    timebase, band = (
        tones.timebase,
        tones.name_range(*np.multiply(tones.band, tones.timebase.period)),
    )
    if tones.orders is None:
        page = Page("Canceller of tones that it finds")
        page.facts.append(("Tones", f"up to {tones.count}, from {band}"))
    else:
        page = Page("Canceller of tones at a measured speed")
        orders = ", ".join(f"{order:g}" for order in tones.orders)
        page.facts.append(("Tones", f"at {orders} times a speed of {band}"))
    beside = "; beside the compensator" * origin.has_compensator
    beside += ", which is converted by Tustin's rule" * origin.is_converted
    page.facts.append(("Controller", f"{timebase}{beside}"))
    if checked.plants[0].is_measured:
        order = len(checked.plants[0].realization.A)
        page.facts.append(("Model", f"of order {order}, fitted to the data"))
    slowest, times = canceller.settling_time, checked.settling_times[0]
    point = checked.points[times.argmax()].clip(*np.multiply(tones.band, timebase.period))
    settling = (
        f"{duration(slowest, timebase)} (to 2 %) at {tones.name_range(point, point)}; "
        f"{duration(times.min(), timebase)} where it is fastest"
    )
    page.facts.append(("Settling time", settling))
    if tones.orders is None:
        finding = (1 / BIN_RATE + PROBATION / WIDE) / tones.band[0]
        page.facts.append(("Finding a tone", f"about {duration(finding, timebase)} at the low end"))
    over = f"the band and the {len(checked.plants)} plants" if checked.plants[1:] else "the band"
    page.facts.append(("Margins", f"each figure below is the worst over {over}"))
    page.facts += [fact for fact in margin_facts(canceller.margins) if fact[0] != "Crossover"]
    page.facts += [("Zero", notch.words) for notch in origin.zeros]
    page.facts.append(("Stability", canceller.stability))
    return page


@draw.register
def _draw_band(
    canceller: ToneCanceller, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    checked, axes = canceller._checked, axes_for(ax, 3)
    tones, bounds, unit = checked.tones, checked.tuning.bounds, time_unit(checked.tones.timebase)
    omega, (S, T, noise) = checked.points / tones.timebase.period, checked.peaks_at_points.T
    lines = [
        axes[0].plot(omega, S, label="sensitivity")
        + axes[0].plot(omega, T, label="complementary sensitivity"),
        axes[1].plot(omega, noise),
        axes[2].plot(omega, checked.settling_times.max(axis=0)),
    ]
    levels = bounds.max_sensitivity, [bounds.max_noise_gain], [bounds.settling_time]
    for own, drawn, given in zip(axes, lines, levels, strict=True):
        for line, level in zip(drawn, given or (), strict=False):
            if level:
                own.axhline(level, color=line.get_color(), linestyle="--", linewidth=1)
    axes[0].set(ylabel="Peak")
    axes[1].set(ylabel="Noise gain", yscale="log" if noise.max() > 100 * noise.min() else "linear")
    along = "Frequency" if tones.orders is None else "Speed"
    axes[2].set(ylabel=f"Settling time [{unit}]", xlabel=f"{along} [rad/{unit}]")
    axes[2].set_ylim(0, 1.1 * axes[2].get_ylim()[1])
    return finish(axes, lines, [0], ax, title, "The frozen loop over the band")


@draw.register
def _draw_response(
    response: ToneResponse, picture: str, ax: Any = None, title: str | None = None, **style: Any
) -> ct.ControlPlot:
    t, unit, lines = response.t, time_unit(response._timebase), []
    *above, controls, tones = axes = axes_for(ax, response.noutputs + 2)
    style = {"linewidth": 0.8, "label": "with the canceller"} | style
    for own, name, output, uncontrolled in zip(
        above, response.output_labels, response.y, response.uncontrolled, strict=True
    ):
        drawn = own.plot(t, uncontrolled, color="0.75", linewidth=0.8, label="without")
        lines.append(drawn + own.plot(t, output, **style))
        own.set_ylabel(literal(name))
    names, held = response.input_labels, {"linewidth": 0.8, "drawstyle": "steps-post"}
    lines.append(draw_signals(controls, t, response.u, names, "controls", **held))
    draw_limits(controls, lines[-1], response._limits.low, response._limits.high)
    actual = tones.plot(t, response.frequencies.T, color="0.75", linewidth=3)
    tracked = tones.plot(t, response.tracked.T, color="C0", linewidth=1)
    for drawn, label in ((actual, "tones"), (tracked, "cancelled")):
        for line in drawn[:1]:
            line.set_label(label)
    lines.append(actual[:1] + tracked[:1])
    tones.set(xlabel=f"Time [{unit}]", ylabel=f"Frequency [rad/{unit}]")
    with_legend = [0, len(axes) - 1] + [len(above)] * (len(names) > 1)
    return finish(axes, lines, with_legend, ax, title, "Tones with and without the canceller")
