"""From the columns of a log to a plant in the user's units."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array
from ..._core.columns import ORDER
from ..._core.errors import MomentError, list_names
from ..._core.threads import threads_for
from ..._plants.delay.plant import DelayPlant
from ..._plants.evidence import Evidence
from .alternatives import Row, alternatives, row_of
from .entry import MOST_ORDER, unseen_for
from .identify import Identified, identify, views
from .log import Log
from .output_fit import OutputFit
from .plant import FittedPlant, OutputReport, Report
from .search import first_fit

# Arguments are swapped if the error exceeds the first share of the output, and a simple fit the
# other way round leaves less than the second share of that error.
_EXPLAINED, _SWAPPED = 0.05, 0.35
# The least χ² by which the answer to the inputs must stand out of the noise.
_ANSWERS = 25.0
# A lag that is so many times longer than the record has shown little more than half of its gain.
_UNSEEN = 1.2
# An input is a step if it stays at this share of its largest value, on average.
_SUSTAINED = 0.7
# Two integrators answer a step with 4 times as much in twice the time. This is too much.
_RUNAWAY = 5.5


def fit_plant(
    timepts: ArrayLike | ct.TimeResponseData,
    outputs: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> FittedPlant:
    """Fit a plant with dead time to one open-loop record, such as a step test.

    Each path from an input to an output gets the simplest rational model with a delay, up to order
    8, whose simulation explains the record. It may have lags, resonances, zeros and up to two
    integrators, and is otherwise stable. Offsets, a slow drift, coloured noise, a quantised sensor
    and a few outliers are allowed for.

    Parameters
    ----------
    timepts : (N,) array_like, or TimeResponseData
        Numbers in any spacing, or date-times, which make the unit of time a second. A
        `TimeResponseData` stands for all three arguments.
    outputs, inputs : (N,) or (signals, N) array_like, or pandas columns
        As they were logged, with NaN for a gap. The names of columns become those of the signals.
        Each input is held until its next sample, and may be a step, a pulse, a staircase or a
        random sequence. The record must include a sample from before a step.

    Returns
    -------
    DelayPlant
        In continuous time. Print it for its gains, time constants and delays, and the quality of
        the fit. It also has:

        - `control_offset`, `output_offset`: the inputs and outputs at rest. The plant is between
          changes from them, and the `controller` of a design has them by default.
        - `alternatives`: a few plants that the record cannot rule out, one with a longer delay.
          A design holds its bounds on them too.
        - `plot()`: the model over the record, with the residual.

    Raises
    ------
    MomentError
        If the record cannot show the plant. The message says what to record instead.

    Warns
    -----
    UserWarning
        If the residual shows dynamics that the model lacks.

    Examples
    --------
    The power of an oven steps from 20 to 30 after a minute:

    >>> t = np.arange(0.0, 600, 2)
    >>> power = np.where(t < 60, 20, 30)
    >>> heat = 80 + 25 * (1 - np.exp(-(t - 75).clip(0) / 100))
    >>> oven = cm.fit_plant(t, heat + np.random.default_rng(0).normal(0, 0.1, t.size), power)
    >>> oven.sys.dcgain().round(1), oven.delay.round(), oven.output_offset.round()
    (np.float64(2.5), array([[15.]]), array([80.]))
    """
    log = Log.read(timepts, outputs, inputs)
    with threads_for(MOST_ORDER):
        found = [identify(log.trace(row)) for row in range(len(log.outputs))]
        fits = [each.fit for each in found]
        _require_cause_before_effect(log, fits)
        for label, fit in zip(log.output_labels, fits, strict=True):
            _require_answer(label, fit)
            _require_settled(log, label, fit)
        others = alternatives(fits, [each.rivals for each in found])
    reports = [_report(log, row, each) for row, each in enumerate(found)]
    if doubt := _doubt(log, found):
        warnings.warn(doubt, stacklevel=2)
    caveat = (
        f"This rests on a record of {len(log.times):,} samples. The loop is stable on the fitted "
        f"plant and on {len(others)} alternatives that the record cannot rule out. It assumes a "
        "linear plant, with no dynamics that the record was too short, too coarse or too noisy to "
        f"show. {doubt}"
    )
    plants = {feature: _plant(log, rows) for feature, rows in others.items()}
    return FittedPlant(
        _plant(log, list(map(row_of, fits))),
        Evidence(plants, *_offsets(log, fits), caveat.strip()),
        Report(log.times, log.inputs, reports, doubt),
    )


def _doubt(log: Log, found: list[Identified]) -> str:
    pairs = zip(log.output_labels, found, strict=True)
    if not (labels := [label for label, each in pairs if each.lacks_dynamics]):
        return ""
    return (
        f"The residual of {list_names(labels)} shows dynamics that the model lacks, such as a "
        "nonlinearity, a disturbance or more resonances, and the alternatives do not cover them. "
        "Look at plot(). Keep wide margins, or record smaller moves around one operating point."
    )


def _require_cause_before_effect(log: Log, fits: list[OutputFit]) -> None:
    """Refuse a record whose outputs explain its inputs far better than the reverse."""
    error = float(np.mean(list(map(_unexplained, fits))))
    if error < _EXPLAINED or not (swapped := log.swapped()):
        return

    traces = map(swapped.trace, range(len(swapped.outputs)))
    reverse = [min(_unexplained(first_fit(view)) for _, view in views(each)) for each in traces]
    if np.mean(reverse) < _SWAPPED * error:
        raise MomentError(
            f"the inputs {log.input_labels} follow the outputs {log.output_labels}, so the "
            f"arguments seem to be swapped. {ORDER} If they are in that order, the record is from "
            "a closed loop: put the controller in manual, and record a step."
        )


def _unexplained(fit: OutputFit) -> float:
    """The share of the output's standard deviation that the inputs do not account for."""
    return min(float((fit.residual + fit.drift).std() / (fit.trace.values.std() or 1.0)), 1.0)


def _require_answer(label: str, fit: OutputFit) -> None:
    answer = fit.noise.whiten(fit.response - fit.response.mean())
    if answer @ answer < _ANSWERS * fit.variance:
        raise MomentError(
            f"the output {label!r} does not answer the inputs beyond its noise and drift. Record "
            "it at rest first, then move the inputs by more, and record for longer than the delay. "
            + ORDER
        )


def _require_settled(log: Log, label: str, fit: OutputFit) -> None:
    """Refuse a step test that ends early. A pulse shows enough even of a very slow lag."""
    trace, main = fit.trace, int(np.ptp(fit.responses, axis=1).argmax())
    entry, start, span = fit.form.entries[main], trace.first_moves[main], trace.spans[main]
    levels = trace.inputs[main].integral(0, 0.0)[trace.times >= start]
    if abs(levels.sum()) <= _SUSTAINED * len(levels) * np.abs(levels).max(initial=0):
        return
    times = start + np.array([entry.delay + span, 2 * span]) / 2
    halfway, end = np.abs(np.interp(times, trace.times, fit.responses[main]))
    slowest = max(map(unseen_for, entry.poles), default=0.0)
    runs_away = entry.integrators and end > _RUNAWAY * halfway
    if runs_away or (entry.terms == 1 and slowest > _UNSEEN * span):
        raise MomentError(
            f"the record is too short: {label!r} is far from settled at its end, "
            f"{span * log.period:.3g} after the first move. Record until it has settled, which may "
            f"take {4 * max(slowest, span) * log.period:.2g} or more. An unstable plant never does."
        )


def _in_users_units(log: Log, output: int, row: Row) -> Row:
    period, gains = log.period, log.output_scales[output] / log.input_scales
    return [
        (
            replace(
                entry,
                factors=tuple((T * period, *damping) for T, *damping in entry.factors),
                delay=entry.delay * period,
            ),
            gain * numerator * period ** (np.arange(entry.terms) - entry.integrators),
        )
        for (entry, numerator), gain in zip(row, gains, strict=True)
    ]


def _plant(log: Log, rows: list[Row]) -> DelayPlant:
    rows = [_in_users_units(log, output, row) for output, row in enumerate(rows)]
    G = ct.tf(
        [[numerator[::-1] if entry.terms else [0] for entry, numerator in row] for row in rows],
        [[entry.denominator for entry, _ in row] for row in rows],
        dt=0,
        inputs=log.input_labels,
        outputs=log.output_labels,
    )
    return DelayPlant(G, [[entry.delay for entry, _ in row] for row in rows])


def _offsets(log: Log, fits: list[OutputFit]) -> tuple[Array, Array]:
    """The first inputs and their outputs. Where an integrator drifts, the inputs that hold it."""
    gains, levels, drifts = np.zeros((len(fits), len(log.inputs))), [], np.zeros(len(fits))
    orders = np.array([max(entry.integrators for entry in fit.form.entries) for fit in fits])
    for output, (fit, k) in enumerate(zip(fits, orders, strict=True)):
        gains[output] = [N[:1].sum() * (entry.integrators == k) for entry, N in row_of(fit)]
        levels.append(fit.trend[0] + fit.residual.mean())
        if 0 < k <= fit.form.drift:
            drifts[output] = math.factorial(k) * fit.trend[k] / np.ptp(fit.trace.extent) ** k
    shift = -np.linalg.pinv(gains * (orders > 0)[:, None]) @ drifts
    outputs = log.output_levels + log.output_scales * (levels + (orders == 0) * (gains @ shift))
    return log.inputs[:, 0] + log.input_scales * shift, outputs


def _report(log: Log, output: int, found: Identified) -> OutputReport:
    fit, scale, is_known = found.fit, log.output_scales[output], ~np.isnan(log.outputs[output])
    return OutputReport(
        paths=_in_users_units(log, output, row_of(fit)),
        times=log.times[is_known],
        measured=log.outputs[output, is_known],
        model=log.output_levels[output] + scale * (found.model + fit.residual.mean()),
        used=found.used,
        drift=float(scale * fit.trend[1:].sum()),
        has_transient=fit.form.has_transient,
        is_coloured=fit.own_noise.size > 0,
        lacks_dynamics=found.lacks_dynamics,
    )
