"""The summary and the plot of an estimated frequency response."""

from typing import Any

import control as ct
import numpy as np

from .._core.arrays import Array, reciprocal
from .._core.display import draw
from .._plants.measured.uncertain_lines import COVERED, informative
from .._records.frequency.result import EstimatedResponse
from .figure import axes_for, finish, literal
from .page import Page, summarises

_SILENT = "0.7"


def _lines(estimate: EstimatedResponse) -> tuple[Array, Array, Array, Array]:
    """The response, its error, its coherence and where it says something; frequencies first."""
    G, error, coherence = (
        np.reshape(each, estimate.frdata.shape).transpose(2, 0, 1)
        for each in (estimate.frdata, estimate.standard_error, estimate.coherence)
    )
    return G, error, coherence, informative(G, error)


@summarises(EstimatedResponse)
def _summary(estimate: EstimatedResponse) -> Page:
    origin, omega, (G, error, _, is_said) = estimate._origin, estimate.omega, _lines(estimate)
    loop = "closed" if origin.is_closed_loop else "open"
    page = Page(f"Frequency response from {origin.samples:,} samples in {loop} loop")
    excitation = f"{origin.tones:,} tones" if origin.tones else "broadband"
    excitation += f", with a period of {origin.period:.6g}" * bool(origin.period)
    page.facts += [
        ("Excitation", excitation),
        ("Lines", f"{len(omega):,}, from {omega[0]:.4g} to {omega[-1]:.4g} rad/s"),
    ]
    for i, j in np.ndindex(G.shape[1:]):
        said, known = is_said[:, i, j], "lost in the noise"
        if said.any():
            share = np.median(error[said, i, j] / np.abs(G[said, i, j]))
            known = (
                f"known from {omega[said][0]:.4g} to {omega[said][-1]:.4g} rad/s, typically to "
                f"{100 * share:.2g} %"
            )
        page.facts.append((f"{estimate.input_labels[j]} -> {estimate.output_labels[i]}", known))
    if frictions := [f"{size:.3g} in {label}" for label, size in origin.friction.items() if size]:
        page.facts.append(("Friction", f"{', '.join(frictions)}, which is taken out"))
    notes = [f"The hold of {origin.step:.4g} is taken out, so design with dt."]
    notes += ["The response below the lowest excited line is extrapolated."] * (not omega[0])
    notes += [f"{origin.gaps:,} missing samples were filled in."] * bool(origin.gaps)
    notes += ["The times are uneven, so the signals were interpolated."] * origin.is_moved
    page.notes.append(" ".join(notes))
    return page


@draw.register
def _draw_response(
    estimate: EstimatedResponse, picture: str, ax: Any = None, title: str | None = None
) -> ct.ControlPlot:
    (p, m), shown = estimate.frdata.shape[:2], estimate.omega > 0
    omega, parts = estimate.omega[shown], [each[shown] for each in _lines(estimate)]
    axes = axes_for(ax, 3 * p, m)
    lines: list[list[Any]] = [[] for _ in axes]
    for i, j in np.ndindex(p, m):
        own = slice(3 * i * m + j, 3 * (i + 1) * m, m)
        lines[own] = _draw_path(axes[own], omega, *(each[:, i, j] for each in parts))
        path = f"{estimate.input_labels[j]} to {estimate.output_labels[i]}"
        axes[own][0].set_ylabel(f"Gain\n{literal(path)}")
    for bottom in axes[-m:]:
        bottom.set_xlabel("Frequency [rad/s]")
    return finish(axes, lines, [m - 1], ax, title, "Estimated frequency response", columns=m)


def _draw_path(
    axes: list[Any], omega: Array, G: Array, error: Array, coherence: Array, is_said: Array
) -> list[list[Any]]:
    gain, radius, phase = np.abs(G), COVERED * error, np.angle(G)
    # The phase is followed along the lines that say something, from between −270° and 90°.
    if is_said.any():
        followed = np.unwrap(phase[is_said])
        followed -= 2 * np.pi * (followed[0] > np.pi / 2)
        nearest = np.interp(omega, omega[is_said], followed)
        phase = nearest + np.angle(G * np.exp(-1j * nearest))
    angle = np.where(radius < gain, np.arcsin((radius * reciprocal(gain)).clip(max=1)), np.pi)
    curves = (gain, radius), (np.degrees(phase), np.degrees(angle)), (coherence, None)
    drawn, names = [], ("Gain", "Phase [deg]", "Coherence")
    axes[0].set_yscale("log")
    for panel, name, (values, spread) in zip(axes, names, curves, strict=True):
        panel.set(xscale="log", ylabel=name)
        own = panel.plot(omega, np.where(is_said, values, np.nan), ".-", ms=2, label="estimate")
        own += panel.plot(omega[~is_said], values[~is_said], ".", ms=2, color=_SILENT)
        own[1].set_label("says nothing")
        if spread is not None:
            limits, band = panel.get_ylim(), {"alpha": 0.25, "linewidth": 0, "color": "C0"}
            low = np.maximum(values - spread, limits[0])
            panel.fill_between(omega, low, values + spread, label="two standard errors", **band)
            panel.set_ylim(limits)
        drawn.append(own)
    axes[2].set_ylim(0, 1.05)
    return drawn
