"""Whether a record is from a closed loop, and whether its references move enough.

A controller computes its output from the reading in the same row, noise and all. Nobody can
foresee noise, so a reading that tells what the input will do is the mark of a loop.
"""

import math

import numpy as np
from scipy.signal import lfilter

from ..._core.arrays import Array, reciprocal
from ..._core.errors import MomentError
from ..._core.tolerances import HALF_PRECISION
from .experiment import Experiment, back_filled
from .log import Log
from .noise import independent_samples
from .outliers import spikes

# A filtered PID remembers two samples, and four more take out a smooth path. An input that is no
# feedback gets a longer memory, in which any smooth test signal is foreseen.
_LAW, _MEMORY, _MOST_ROWS = 6, 12, 4000
# The law must leave less than this share of what is new in the input. An exact one leaves less.
_LEFT, _EXACT = 0.5, 0.02
# An input follows a smooth path if no more than this share of it is new in a row.
_PATH = 0.1
# The signs of white noise agree from row to row by less than this.
_WHITE = 0.4
# A set point jumps if the law misses by so many times its median.
_JUMP = 30.0
# The χ² by which the references must show, and that which a new record should aim for.
_SHOWS, _AIM = 30.0, 400.0
_LAGS = 8


def require_open_loop(log: Log) -> None:
    for record in log.records:
        for index, source in enumerate(log.input_labels):
            for row, output in enumerate(log.output_labels):
                if _is_fed_back(record, index, row):
                    raise MomentError(
                        f"the record is from a closed loop: in its rows, {source!r} follows the "
                        f"reading of {output!r}, noise and all. A fit would find the inverse of "
                        "the controller. Pass the set point, or a signal that was injected, as "
                        "references; it must move. Or put the controller in manual, and record a "
                        "step. If there is no loop, pass the inputs as the references too."
                    )


def _is_fed_back(record: Experiment, index: int, output: int) -> bool:
    is_known = ~np.isnan(record.outputs[output]) & ~record.is_guessed[index]
    is_known[is_known] = ~spikes(record.outputs[output, is_known])
    return follows_reading(record.inputs[index, is_known], record.outputs[output, is_known])


def follows_reading(u: Array, y: Array) -> bool:
    """Whether a controller computes the input `u` from the reading `y`. Neither has gaps."""
    u, y = u[:_MOST_ROWS], y[:_MOST_ROWS]
    if len(u) < 5 * _MEMORY or np.mean(np.diff(u) != 0) < 0.25 or not np.ptp(y):
        return False
    u, y = (u - u.mean()) / u.std(), (y - y.mean()) / y.std()
    # A row in which the input is at a limit, or waits for a slower controller, shows no law.
    rows = _MEMORY + np.flatnonzero(np.diff(u)[_MEMORY - 1 :])
    past, ones = np.array([u[rows - lag] for lag in range(1, _MEMORY + 1)]), np.ones(len(rows))
    readings = np.array([y[rows - lag] for lag in range(_LAW + 1)])
    if len(rows) < 4 * _MEMORY:
        return False
    surprises = _errors(np.vstack([past, ones]), u[rows])[0]
    if abs(np.mean(np.sign(surprises[1:] * surprises[:-1]))) > _WHITE:  # a chirp's are no noise
        return False
    errors, weights = _errors(np.vstack([past[:_LAW], readings, ones]), u[rows])
    news, misses = np.median(np.abs(surprises)), np.abs(errors)
    left = np.median(misses) + HALF_PRECISION
    if left > _LEFT * news or _is_foreseen_by_old_readings(past, readings, u[rows], left):
        return False
    # A plant that answers in the same row, with little noise, also has such a law: its inverse.
    # That one has no set point to jump or to follow, and no integral action, and it takes a smooth
    # signal to a rough one.
    if misses.max() > _JUMP * left and np.mean(misses > _JUMP * left) < 0.1:
        return True
    is_rough = np.diff(y).std() > np.diff(u).std() / 2 and left < _LEFT * news / 2
    is_designed = news > 0.8 * np.median(np.abs(u[rows])) and left > _EXACT * news
    integrates = abs(1 - weights[:_LAW].sum()) < 0.1 * abs(weights[_LAW:-1].sum())
    follows_path = news < _PATH * np.median(np.abs(u[rows]))
    return bool((is_rough or integrates or follows_path) and not is_designed)


def _is_foreseen_by_old_readings(past: Array, readings: Array, u: Array, left: float) -> bool:
    """A sum of tones is: the output is one more filter of it, and adds to the memory."""
    regressors = np.vstack([past, readings[2:], np.ones(len(u))])
    return bool(np.median(np.abs(_errors(regressors, u)[0])) < left)


def _errors(regressors: Array, signal: Array) -> tuple[Array, Array]:
    """The errors of a regression that ignores a few rows, and its weights."""
    is_used = np.ones(len(signal), bool)
    for _ in range(4):
        weights = np.linalg.lstsq(regressors.T[is_used], signal[is_used], rcond=None)[0]
        errors = signal - weights @ regressors
        is_used = np.abs(errors) <= 5 * np.median(np.abs(errors))
    return errors, weights


def require_moving_references(log: Log) -> None:
    """Each must account for a part of some signal in the loop that noise could not."""
    stride = math.ceil(len(log.times) / _MOST_ROWS)
    signals = np.vstack([back_filled(log.outputs), log.inputs])
    bases = [_lagged(row)[:, ::stride] for row in log.reference_moves]
    for index, (label, row) in enumerate(
        zip(log.reference_labels, log.reference_moves, strict=True)
    ):
        others = np.vstack([np.ones(bases[0].shape[1]), *bases[:index], *bases[index + 1 :]])
        shown = max(_chi_squared(each[::stride], bases[index], others) for each in signals)
        if shown > _SHOWS:
            continue
        output = signals[min(index, len(log.outputs) - 1)]
        # A step must stand out of the output's wander, and outlast that several times.
        size = np.ptp(row) * math.sqrt(_AIM / max(shown, _LAGS)) if row.any() else 0.0
        hold = max(5 * len(output) / independent_samples(output), 50) * log.period
        raise MomentError(
            f"the reference {label!r} {'moves too little' if row.any() else 'never moves'}, and a "
            "closed loop shows its plant only where a reference moves it. Step the set point by "
            f"{max(size, 10 * output.std()):.2g} or more, up and down, and hold each level for "
            f"{hold:.2g} or more, until the loop has settled. Or inject a signal that moves the "
            "output as far."
        )


def _lagged(signal: Array) -> Array:
    """The signal, and what lags of all lengths make of it."""
    kept = np.exp(-1 / np.geomspace(1, len(signal) / 5, _LAGS - 1))
    rows = np.array([signal, *(lfilter([1 - each], [1, -each], signal) for each in kept)])
    return np.asarray(rows * reciprocal(rows.std(axis=1))[:, None])


def _chi_squared(signal: Array, own: Array, others: Array) -> float:
    """By how much `own` adds to the explanation, of the signal or of its changes."""
    found = []
    for order in 0, 1:
        values, some, rest = (np.diff(each, order) for each in (signal, own, others))
        without, left = (
            values - np.linalg.lstsq(rows.T, values, rcond=None)[0] @ rows
            for rows in (rest, np.vstack([some, rest]))
        )
        noise = left.var() + HALF_PRECISION**2 * (values.var() or 1.0)
        found.append(independent_samples(left) * (without.var() - left.var()) / noise)
    return float(max(found))
