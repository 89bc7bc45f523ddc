"""`estimate_frequency_response`: read the record, and refuse one that cannot give a response."""

from __future__ import annotations

import warnings
from itertools import product, starmap
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._core.arrays import Array
from ..._core.columns import ORDER, Record, read_signals, read_times, rising_rows
from ..._core.errors import MomentError
from ..._core.threads import threads_for
from ..._signals.even_samples import filled, on_even_grid
from ..fit.feedback import follows_reading
from .bands import Bands, least_lines
from .excitation import Excitation, excitation_of
from .friction import friction_in
from .hold import without_hold
from .lines import Lines
from .local_model import RESPONSE_TERMS
from .result import EstimatedResponse, Origin

# A signal moves with the others if they explain all but this share of its RMS.
_OWN_SHARE = 1e-6
# So many tones are all given. Of more, as of noise, only those that the response needs.
_MOST_TONES = 4096


def estimate_frequency_response(
    timepts: ArrayLike | ct.TimeResponseData,
    outputs: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    *,
    references: ArrayLike | None = None,
) -> EstimatedResponse:
    """Estimate a plant's frequency response and its errors from noise, a chirp or a multisine.

    The record is not cut up or windowed. A small rational model is fitted to each band of its
    Fourier transform, together with the leakage, so integrators, sharp resonances, offsets, a drift
    and a start that is not at rest do no harm. If the excitation repeats, its period is found.
    Coulomb friction would pass for damping, so it is taken out of the inputs where it shows.

    A design takes the result as it is. It ignores the lines that say nothing, and keeps its bounds
    for every response within two standard errors of the others.

    Parameters
    ----------
    timepts : (N,) array_like, or TimeResponseData
        Evenly spaced numbers, or date-times, which make the unit of time a second. A
        `TimeResponseData` stands for the first three arguments.
    outputs, inputs : (N,) or (signals, N) array_like, or pandas columns
        As they were logged, with NaN for a gap. Each input is all that reached the plant, and is
        held until its next sample. The names of columns become those of the signals.
    references : (N,) or (signals, N) array_like, optional
        In a closed loop, the set points or the signals that were injected: at least one for each
        input. Without them, the noise that the loop feeds back would bias the estimate.

    Returns
    -------
    FrequencyResponseData
        That of the continuous plant: the hold is taken out, so design with ``dt=``. It also has
        the `standard_error` and the `coherence` of each line, and its `plot()` shows them.

    Raises
    ------
    MomentError
        If the record is too short, its inputs or references do not move on their own, or no output
        answers them.

    Warns
    -----
    UserWarning
        If there are no `references`, and the inputs plainly follow the outputs. A loop with a
        strong injected signal may pass unnoticed.

    Examples
    --------
    >>> t, rng = np.arange(4000) * 0.01, np.random.default_rng(0)
    >>> u = rng.normal(size=t.size)
    >>> y = ct.forced_response(ct.tf(1, [1, 1, 0]).sample(0.01), t, u).outputs
    >>> axis = cm.estimate_frequency_response(t, y + rng.normal(0, 1e-4, t.size), u)
    >>> design = cm.regulator(axis, cm.SignalGenerator.constant(), dt=0.01, max_sensitivity=1.6)
    >>> "standard errors" in design.stability
    True
    """
    record, p, m = _read(timepts, outputs, inputs, references)
    is_closed_loop = references is not None
    _require_length(len(record.times), len(record.labels) - p - m if is_closed_loop else m)
    _require_motion(record)
    even = on_even_grid(record.times, record.values)
    with threads_for(0):
        signals = np.array([filled(row) for row in even.values])
        driving = _driving(signals, record.labels, p, m)
        excitation = excitation_of(driving)
        _require_tones(excitation, len(driving))
        y, u = signals[:p], signals[p : p + m]
        if not is_closed_loop and any(starmap(follows_reading, product(u, y))):
            warnings.warn(
                "an input follows the reading of an output, noise and all, as in a closed loop. "
                "The estimate then leans towards the inverse of the controller. Pass the set "
                "point, or the signal that was injected, as references.",
                stacklevel=2,
            )
        # What is left of the inputs beside friction depends on the outputs, as in a closed loop.
        is_fed_back = (friction := friction_in(y, u)).any() or is_closed_loop
        lines = _lines(excitation, driving, np.vstack([y, u - friction]) if is_fed_back else y, p)
    _require_answer(lines, record.labels[:p], is_closed_loop)
    origin = Origin(
        len(record.times),
        even.period,
        is_closed_loop,
        excitation.period * even.period,
        0 if excitation.is_broadband else len(excitation.lines),
        int(np.isnan(even.values).any(axis=0).sum()),
        even.is_moved,
        dict(zip(record.labels[p : p + m], np.abs(friction).max(axis=1), strict=True)),
    )
    response, error, coherence = (
        each.transpose(1, 2, 0) for each in (lines.response, lines.error, lines.coherence)
    )
    naming = {"outputs": record.labels[:p], "inputs": record.labels[p : p + m], "dt": 0}
    data = ct.FrequencyResponseData(response, lines.angles / even.period, **naming)
    return EstimatedResponse(data, error, coherence, origin)


def _lines(excitation: Excitation, driving: Array, signals: Array, outputs: int) -> Lines:
    spacing, bands = 2 * np.pi / excitation.count, Bands(excitation, driving, signals)
    parts = (Lines.of(model, places, outputs) for model, places in bands)
    lines = Lines.joined(list(parts)).supported(spacing * excitation.places[0])
    if len(lines.angles) > (1 if excitation.is_broadband else _MOST_TONES):
        lines = lines.thinned(spacing / 2)
    response, error = without_hold(lines.angles, lines.response, lines.error)
    return lines._replace(response=response, error=error)


def _read(timepts: Any, outputs: Any, inputs: Any, references: Any) -> tuple[Record, int, int]:
    """The outputs, the inputs and any references in one record, and the numbers of those two."""
    if isinstance(timepts, ct.TimeResponseData):
        if outputs is not None or inputs is not None:
            raise MomentError("a TimeResponseData holds outputs and inputs too; leave them out")
        if timepts.ntraces > 1 or timepts.u is None:
            raise MomentError("timepts must hold one experiment, with its inputs")
        run, count = timepts, len(timepts.t)
        timepts, outputs, inputs = run.t, run.y.reshape(-1, count), run.u.reshape(-1, count)
        if run.output_labels and run.input_labels:
            outputs = dict(zip(run.output_labels, outputs, strict=True))
            inputs = dict(zip(run.input_labels, inputs, strict=True))
    times = read_times(timepts)
    y, labels = read_signals(outputs, "outputs", "y", len(times))
    u, input_labels = read_signals(inputs, "inputs", "u", len(times))
    if len(set(labels := labels + input_labels)) < len(labels):
        raise MomentError(f"the signals need different names, but have {labels}")
    r, reference_labels = u[:0], list[str]()
    if references is not None:
        r, reference_labels = read_signals(references, "references", "r", len(times))
    rows = rising_rows(times)
    values = np.vstack([y, u, r])[:, rows]
    return Record(times[rows], values, labels + reference_labels), len(y), len(u)


def _require_length(samples: int, excitations: int) -> None:
    if samples < (least := 4 * least_lines(excitations)):
        raise MomentError(
            f"the record has {samples} samples, and a frequency response needs at least {least}. "
            "Record for longer, or use fit_plant."
        )


def _require_motion(record: Record) -> None:
    for label, row in zip(record.labels, record.values, strict=True):
        known = row[~np.isnan(row)]
        if not (known.size and np.ptp(known)):
            raise MomentError(
                f"{label} never changes in the record. Leave that signal out, or excite the plant "
                "with noise, a chirp or a multisine."
            )


def _driving(signals: Array, labels: list[str], p: int, m: int) -> Array:
    """The inputs, or in a closed loop those references that move on their own."""
    inputs, references = signals[p : p + m], signals[p + m :]
    if len(own := _independent(inputs)) < m:
        tied = [label for j, label in enumerate(labels[p : p + m]) if j not in own]
        raise MomentError(
            f"the inputs {tied} only move with the others, so their effects cannot be told apart. "
            "Excite each input with a signal of its own."
        )
    if not len(references):
        return inputs
    if len(own := _independent(references)) < m:
        raise MomentError(
            f"references has {len(own)} signal{'s' * (len(own) > 1)} that move on their own, and "
            f"the plant has {m} inputs. Inject a different signal for each input."
        )
    return references[own]


def _independent(signals: Array) -> Array:
    """The rows that span all."""
    centred = signals - signals.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    _, factor, order = scipy.linalg.qr(centred.T, mode="economic", pivoting=True)
    return np.sort(order[np.abs(factor.diagonal()) > _OWN_SHARE])


def _require_tones(excitation: Excitation, signals: int) -> None:
    least = (RESPONSE_TERMS + 1) * signals if signals > 1 else 1
    if len(excitation.lines) < least:
        raise MomentError(
            f"the excitation has {len(excitation.lines)} tones below the Nyquist frequency, and "
            f"needs at least {least}. Use noise or a richer multisine, or estimate_moment."
        )


def _require_answer(lines: Lines, outputs: list[str], is_closed_loop: bool) -> None:
    if len(lines.angles):
        return
    if is_closed_loop:
        raise MomentError(
            f"no answer of both the inputs and {', '.join(outputs)} to the references stands out "
            "of the noise. Inject a larger signal, or record for longer."
        )
    raise MomentError(
        f"no answer of {', '.join(outputs)} to the inputs stands out of the noise. Excite the "
        f"plant harder, or for longer. {ORDER}"
    )
