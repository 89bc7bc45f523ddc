"""From the columns of a log to a plant in the user's units."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._core.threads import threads_for
from ..._plants.delay.plant import DelayPlant
from ..._plants.evidence import Evidence
from .alternatives import Row, alternatives, contradicts, row_of
from .diagnosis import Diagnosis, diagnose, drowned_inputs
from .entry import MOST_ORDER
from .feedback import require_moving_references, require_open_loop
from .identify import Identified, identify
from .log import Log
from .output_fit import OutputFit
from .plant import FittedPlant, OutputReport, Report
from .reading import Reading, best_reading, shifts_of
from .refusals import require_answer, require_cause_before_effect, require_settled


def fit_plant(
    timepts: ArrayLike | ct.TimeResponseData | Sequence[ct.TimeResponseData],
    outputs: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    *,
    references: ArrayLike | None = None,
    inputs_before: ArrayLike | None = None,
    order: int | None = None,
) -> FittedPlant:
    """Fit a plant with dead time to a log, such as a step test or a loop in automatic.

    Each path from an input to an output gets the simplest rational model with a delay that explains
    the record. It may have lags, resonances, zeros and up to two integrators. In an open loop it is
    otherwise stable, and simulates the record as well as a plain fit of two lags and a delay does,
    or better. Offsets, a drift, coloured noise, a quantised sensor, a few outliers and Coulomb
    friction are allowed for.

    Parameters
    ----------
    timepts : (N,) array_like, or TimeResponseData
        Numbers in any spacing, or date-times, which make the unit of time a second. A
        `TimeResponseData` stands for the outputs and the inputs too. For several records of one
        plant, pass a list of times, and lists of the other signals, with an item for each record.
    outputs, inputs : (N,) or (signals, N) array_like, or pandas columns
        As they were logged, with NaN for a gap. The names of columns become those of the signals.
        Each input is held until its next sample, and may be a step, a pulse, a staircase or a
        random sequence.
    references : (N,) or (signals, N) array_like, optional
        For a record from a closed loop: the set points, or any signal that was injected. The
        controller need not be known, and may saturate. The plant may then be unstable.
    inputs_before : float or (inputs,) array_like, optional
        The inputs under which the plant rested before the first row, such as 0 for a heater that is
        on from that row. Several records may have a row each. By default they are those of the
        first row, unless the record clearly shows others.
    order : int, optional
        The most poles of a path, from 1 to the default of 8.

    Returns
    -------
    DelayPlant
        In continuous time. Print it for its gains, time constants and delays, the quality of the
        fit, and what was mended in the record. It also has:

        - `control_offset`, `output_offset`: the inputs and outputs at rest. The plant is between
          changes from them, and the `controller` of a design has them by default.
        - `alternatives`: a few plants that the record cannot rule out, one with a longer delay.
          A design holds its bounds on them too.
        - `friction`: for each input, the Coulomb friction in its units, or 0.
        - `plot()`: the model over the record, with the residual.

    Raises
    ------
    MomentError
        If the record cannot show the plant. The message says what to record instead.

    Warns
    -----
    UserWarning
        If the model is in doubt, with the cause and the rows. A design on it then warns too.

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
    given = Log.read(timepts, outputs, inputs, references, inputs_before, order)
    with threads_for(MOST_ORDER):
        if given.is_closed_loop:
            require_moving_references(given)
        elif references is None:
            require_open_loop(given)
        given.require_excitation()
        reading = best_reading(given)
        log = reading.log
        found = [identify(log.trace(row), rough) for row, rough in enumerate(reading.fits)]
        diagnoses = [diagnose(log, row, each) for row, each in enumerate(found)]
        doubt = " ".join(_doubts(reading, found, diagnoses))
        _require_a_plant(log, found, doubt)
        fits = [each.fit for each in found]
        control_offset, output_offset = _offsets(log, fits)
        doubt = " ".join([doubt, *_far_fetched_rest(given, control_offset)]).strip()
        others = alternatives(fits, [each.rivals for each in found])
    if doubt:
        warnings.warn(doubt, stacklevel=2)
    samples = sum(len(each.times) - len(each.holes) for each in given.records)
    caveat = (
        f"This rests on a record of {samples:,} samples. The loop is stable on the fitted plant "
        f"and on {len(others)} alternatives that the record cannot rule out. It assumes a linear "
        "plant, with no dynamics that the record was too short, too coarse or too noisy to show. "
        f"{doubt}"
    )
    others["a longer delay"] = _behind_sensor_holds(log, others["a longer delay"])
    plants = {feature: _plant(log, rows) for feature, rows in others.items()}
    notes = _notes(given, log, control_offset) + [note for each in diagnoses for note in each.notes]
    times = log.records[0].times[0] + log.period * log.times
    reports = [
        _report(log, times, row, *each)
        for row, each in enumerate(zip(found, diagnoses, strict=True))
    ]
    return FittedPlant(
        _plant(log, list(map(row_of, fits))),
        Evidence(plants, control_offset, output_offset, caveat.strip(), doubt, log.is_in_seconds),
        Report(samples, times, log.inputs, reports, notes, log.is_closed_loop),
        _friction(log, fits),
    )


def _require_a_plant(log: Log, found: list[Identified], doubt: str) -> None:
    """A refusal also says what is wrong with the record, which is the likelier cause."""
    try:
        if not log.is_closed_loop:
            require_cause_before_effect(log, [each.fit for each in found])
        for label, each in zip(log.output_labels, found, strict=True):
            require_answer(label, each.fit)
            if not log.is_closed_loop:
                require_settled(log, label, each.fit)
    except MomentError as error:
        raise MomentError(f"{error} {doubt}".strip()) from None


def _doubts(reading: Reading, found: list[Identified], diagnoses: list[Diagnosis]) -> list[str]:
    doubts = [
        f"The clock jumps by {size:.4g} at {place}, while the outputs go on as if no time had "
        "passed. The fit takes that jump out. Correct the times if it is right."
        for place, size in reading.jumps
    ]
    for label, each, diagnosis in zip(reading.log.output_labels, found, diagnoses, strict=True):
        doubts += diagnosis.doubts
        if any(contradicts(each.fit, rival) for rival in each.rivals):
            doubts.append(
                f"The record allows gains of both signs for {label!r}, as a disturbance is as "
                "large as the response. Move the inputs by more, and more often."
            )
    return doubts or drowned_inputs(reading.log, [each.fit for each in found])


def _far_fetched_rest(given: Log, control_offset: Array) -> list[str]:
    """A guess of the earlier inputs that lies far from 0 and from all that were logged."""
    known = np.column_stack([given.inputs, given.before.T, 0 * control_offset])
    low, high = known.min(axis=1), known.max(axis=1)
    is_far = np.abs(control_offset - (low + high) / 2) > 1.5 * (high - low)
    return [
        f"The output moves from the first row on as if {label!r} had been {level:.4g} before, far "
        "from all that was logged. It may be logged late, or the plant was not at rest. Log both "
        "on one clock, from rest, or give inputs_before."
        for label, level, far in zip(given.input_labels, control_offset, is_far, strict=True)
        if far
    ]


def _notes(given: Log, log: Log, control_offset: Array) -> list[str]:
    """What was assumed, where the columns left it open."""
    notes = []
    if log.fits_before or np.any(log.before != given.before):
        levels = zip(log.input_labels, control_offset, strict=True)
        notes.append(
            "The plant is not at rest under the inputs of the first row, but under "
            f"{', '.join(f'{label} = {level:.4g}' for label, level in levels)}. If you know "
            "better, give inputs_before."
        )
    guessed = np.hstack([each.is_guessed for each in log.records])
    for label, row, gaps in zip(log.input_labels, log.moves, guessed, strict=True):
        if (hidden := np.flatnonzero(gaps & (np.diff(row, prepend=0) != 0))).size:
            place = log.rows_between(*log.times[hidden[[0, 0]]])
            notes.append(
                f"{label!r} moves unseen in the gap at {place}. If no other move shows the delay, "
                "that is the longest that the gap allows."
            )
    return notes


def _behind_sensor_holds(log: Log, rows: list[Row]) -> list[Row]:
    """A loop gets the reading of a slow sensor half of its hold late, on average.

    And the log of a loop does not say when, within its row, the controller wrote its output.
    """
    holds = np.max([each.sensor_holds for each in log.records], axis=0) / log.period
    if log.is_closed_loop:
        holds += 1
    return [
        [
            (replace(e, delay=e.delay + hold / 2) if e.terms else e, numerator)
            for e, numerator in row
        ]
        for row, hold in zip(rows, holds, strict=True)
    ]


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


def _friction(log: Log, fits: list[OutputFit]) -> Array:
    """Of each input, the largest that an output shows."""
    found = [[entry.friction for entry in fit.form.entries] for fit in fits]
    return np.asarray(log.input_scales * np.max(found, axis=0))


def _offsets(log: Log, fits: list[OutputFit]) -> tuple[Array, Array]:
    """The rest before the first record. Where an integrator drifts, the inputs that hold it."""
    gains, levels, drifts = np.zeros((len(fits), len(log.inputs))), [], np.zeros(len(fits))
    orders, before = np.array([fit.form.integrators for fit in fits]), shifts_of(fits)[0]
    for output, (fit, k) in enumerate(zip(fits, orders, strict=True)):
        gains[output] = [N[:1].sum() * (entry.integrators == k) for entry, N in row_of(fit)]
        levels.append(fit.trend[0, 0] + fit.residual[fit.trace.records[0]].mean())
        apart = gains[output] @ (before - shifts_of([fit])[0])
        if not k:
            levels[-1] += apart
            continue
        levels[-1] += fit.transient[0]  # an integrator rests anywhere, so take where it starts
        if k <= fit.form.drift:
            duration = fit.trace.ends[0] - fit.trace.starts[0]
            drifts[output] = apart + math.factorial(k) * fit.trend[k, 0] / duration**k
    shift = -np.linalg.pinv(gains * (orders > 0)[:, None]) @ drifts
    outputs = log.output_levels + log.output_scales * (levels + (orders == 0) * (gains @ shift))
    return log.before[0] + log.input_scales * (before + shift), outputs


def _report(
    log: Log, times: Array, output: int, found: Identified, diagnosis: Diagnosis
) -> OutputReport:
    fit, scale, is_known = found.fit, log.output_scales[output], ~np.isnan(log.outputs[output])
    in_trace = log.samples_of(output)
    used = np.zeros(len(times), bool)
    used[in_trace] = found.used
    model = np.interp(log.times[is_known], log.times[in_trace], found.model + fit.residual.mean())
    return OutputReport(
        paths=_in_users_units(log, output, row_of(fit)),
        times=times[is_known],
        measured=log.outputs[output, is_known],
        model=log.output_levels[output] + scale * model,
        used=used[is_known],
        drift=float(scale * fit.trend[1:, 0].sum()) if fit.form.has_own_drift else 0.0,
        has_transient=fit.form.has_transient,
        is_coloured=fit.own_noise.size > 0,
        lacks_dynamics=diagnosis.lacks_dynamics,
    )
