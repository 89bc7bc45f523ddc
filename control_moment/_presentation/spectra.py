"""Pictures of random signals: spectral densities, above their cumulative RMS."""

from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.ticker import LogLocator

from .._core.arrays import Array
from .._core.display import draw
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._design.result import MomentAssignment
from .._plants.frequency_grid import spanning
from .._signals.spectrum import Spectrum
from .figure import axes_for, finish, literal
from .words import frequency_unit

# The axis spans the frequencies between which every variance rises through these shares.
_SPAN = np.array([0.01, 0.998])
_MOST_DECADES = 10


class _Curve(NamedTuple):
    """A density per rad/s at `omega`, and the variance below each of those frequencies."""

    omega: Array
    density: Array
    below: Array
    style: dict[str, Any]


@draw.register
def _draw_spectrum(
    spectrum: Spectrum, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    filters = [part.filter for part in spectrum._parts]
    # Signals that are per sample take the period of the others, if those have one.
    periods = [each.timebase.dt for each in filters if each.timebase.dt is not True]
    if not (period := max(periods, default=True)) and len(periods) < len(filters):
        raise MomentError(
            "a part of the spectrum is per sample, so its density depends on the period of the "
            "loop. Draw the parts on their own, or use plot_spectra of a design."
        )
    filters = [
        replace(each, timebase=TimeBase(period)) if each.timebase.dt is True else each
        for each in filters
    ]
    landmarks = np.concatenate([each.landmarks for each in filters])
    nyquists = [each.timebase.nyquist for each in filters]
    rates = np.append(landmarks, [each for each in nyquists if each < np.inf])
    omega = spanning(rates, 60, landmarks, beyond=(100, 100), band=(0, max(nyquists)))
    for _ in range(2):
        omega = np.union1d(omega, np.sqrt(omega[1:] * omega[:-1]))
    density = sum(
        np.sum(np.abs(each.amplitudes(omega)) ** 2, axis=2) * (omega <= nyquist)[:, None]
        for each, nyquist in zip(filters, nyquists, strict=True)
    )
    widths = np.gradient(omega)
    curves = [
        _Curve(omega, own, np.cumsum(widths * own), {"label": f"channel {index}"})
        for index, own in enumerate(np.transpose(density))
    ]
    return _plot({"": curves}, TimeBase(period), ax, title, "Spectrum")


def plot_spectra(design: MomentAssignment, ax: Any, title: str | None) -> ct.ControlPlot:
    """A column for the regulated outputs, with and without control, and one for the controls."""
    if not (rms := design.rms):
        raise MomentError(
            "the design has no random signals. Give it a disturbance_spectrum or a noise_spectrum."
        )
    own = design._checked.densities[0]

    def curves(densities: Array, labels: list[str], **style: Any) -> list[_Curve]:
        return [
            _Curve(
                own.omega,
                each,
                np.cumsum(own.widths * each) - own.widths * each / 2,
                style | {"label": label, "color": f"C{k}"},
            )
            for k, (each, label) in enumerate(zip(densities.T, map(literal, labels), strict=True))
        ]

    outputs = curves(own.outputs, rms._labels[0])
    if own.open_loop is not None:
        labels = [f"{label}, open loop" for label in rms._labels[0]]
        outputs += curves(own.open_loop, labels, linestyle="--", linewidth=1)
    columns = {"Outputs": outputs, "Controls": curves(own.controls, rms._labels[1])}
    return _plot(columns, design._problem.model.timebase, ax, title, "Random signals in the loop")


def _plot(
    columns: dict[str, list[_Curve]], timebase: TimeBase, ax: Any, title: str | None, name: str
) -> ct.ControlPlot:
    count, unit = len(columns), frequency_unit(timebase)
    axes, lines = axes_for(ax, 2, count, height=6), [list[Any]() for _ in range(2 * count)]
    spans = [
        curve.omega[np.searchsorted(curve.below, _SPAN * curve.below[-1])]
        for curves in columns.values()
        for curve in curves
        if curve.below[-1]
    ]
    low, high = (np.min(spans), 3 * np.max(spans)) if spans else (0, np.inf)
    low = min(low, high / 100)
    for index, (heading, curves) in enumerate(columns.items()):
        above, below = axes[index], axes[count + index]
        for omega, density, variance, style in curves:
            shown = (omega >= low) & (omega <= high) & (density > 0)
            lines[index] += above.loglog(omega[shown], density[shown], **style)
            lines[count + index] += below.loglog(omega[shown], np.sqrt(variance[shown]), **style)
        least, most = above.get_ylim()
        above.set_ylim(max(least, most / 10**_MOST_DECADES), most)
        totals = [np.sqrt(curve.below[-1]) for curve in curves if curve.below[-1]] or [1.0]
        below.set_ylim(min(totals) / 30, 1.5 * max(totals))
        below.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        below.yaxis.set_major_formatter("{x:g}")
        prefix = f"{heading}: " * bool(heading)
        above.set_ylabel(f"{prefix}variance per {unit}".capitalize())
        below.set(
            xlabel=f"Frequency [{unit}]",
            ylabel=f"{prefix}cumulative RMS" if heading else "Cumulative RMS",
        )
        for own in (above, below):
            own.margins(x=0)
            own.tick_params(axis="y", which="minor", labelleft=False)
    with_legend = [
        k for k, (heading, curves) in enumerate(columns.items()) if heading or curves[1:]
    ]
    return finish(axes, lines, with_legend, ax, title, name, columns=count)
