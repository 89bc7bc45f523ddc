"""Records that have a fit, but no plant to show."""

import numpy as np

from ..._core.columns import ORDER
from ..._core.errors import MomentError
from .entry import unseen_for
from .log import Log
from .output_fit import OutputFit
from .plain import rough_fit, unexplained_share

# Arguments are swapped if the error exceeds the first share of the output, and a plain fit the
# other way round leaves less than the second share of that error.
_EXPLAINED, _SWAPPED = 0.1, 0.35
# The least χ² by which the answer to the inputs must stand out of the noise.
_ANSWERS = 25.0
# A lag that is so many times longer than the record has shown little more than half of its gain.
_UNSEEN = 1.2
# An input is a step if it stays at this share of its largest value, on average.
_SUSTAINED = 0.95
# Two integrators answer a step with 4 times as much in twice the time. This is too much.
_RUNAWAY = 5.5


def require_cause_before_effect(log: Log, fits: list[OutputFit]) -> None:
    """Refuse a record whose outputs explain its inputs far better than the reverse."""
    error = float(np.mean(list(map(unexplained_share, fits))))
    if error < _EXPLAINED or not (swapped := log.swapped()):
        return
    reverse = [rough_fit(swapped.trace(row)) for row in range(len(swapped.outputs))]
    if np.mean(list(map(unexplained_share, reverse))) < _SWAPPED * error:
        raise MomentError(
            f"the inputs {log.input_labels} follow the outputs {log.output_labels}, so the "
            f"arguments seem to be swapped. {ORDER} If they are in that order, the record is from "
            "a closed loop: pass its set point as references."
        )


def require_answer(label: str, fit: OutputFit) -> None:
    noise = fit.own_noise
    answer, residual = noise.whiten(np.array([fit.trace.centred(fit.response), fit.residual]))
    if answer @ answer < _ANSWERS * (residual.var() + fit.trace.floor * noise.white_gain):
        raise MomentError(
            f"the output {label!r} does not answer the inputs beyond its noise and drift. Record "
            "it at rest first, then move the inputs by more, and record for longer than the delay. "
            + ORDER
        )


def require_settled(log: Log, label: str, fit: OutputFit) -> None:
    """Refuse a step test that ends early. A pulse shows enough even of a very slow lag."""
    trace, main = fit.trace, fit.main_input
    entry, span = fit.form.entries[main], trace.spans[main]
    if len(log.records) > 1:
        return
    start = trace.times[-1] - span
    levels = trace.inputs[main].delayed(0.0)[trace.times >= start]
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
