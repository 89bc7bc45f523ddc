"""Plants that the record cannot rule out, chosen among those that are hardest on a loop.

One has the longest delays. One has the highest gain where the phase lag limits a loop. One has the
lowest gain at low frequencies; with several loops, that is the plant nearest to a singular one.
The last has another form, if one that fits about as well differs more than these do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from ..._core.tolerances import TINY
from .entry import Entry
from .form import Form
from .output_fit import PLAUSIBLE, OutputFit

# The model of one output: an entry and its numerator, for each input.
Row = list[tuple[Entry, Array]]

# A relative difference that does not matter to a design.
_SLIGHT = 0.05
_CRITICAL_LAG = np.radians(150)
_FREQUENCIES, _STEPS, _DIFFERENCE = 400, 8, 1e-6


def row_of(fit: OutputFit) -> Row:
    """No plant answers before its input, so a negative delay counts as none."""
    pairs = zip(fit.form.entries, fit.numerators, strict=True)
    return [(replace(entry, delay=max(entry.delay, 0.0)), numerator) for entry, numerator in pairs]


def alternatives(
    fits: Sequence[OutputFit], rivals: Sequence[list[OutputFit]]
) -> dict[str, list[Row]]:
    """Each by its description, with a row for each output."""
    rivals = [
        [rival for rival in own if not contradicts(fit, rival)]
        for fit, own in zip(fits, rivals, strict=True)
    ]
    # Where the residual is no noise, its statistics cover no other reading of the record.
    is_rough, fits = [not fit.leaves_noise for fit in fits], list(map(_exact, fits))
    found = {"a longer delay": [_with_longer_delays(fit) for fit in fits]}
    slowest, fastest = 1 / fits[0].trace.spans.max(), np.pi / max(fit.trace.period for fit in fits)
    omega = np.geomspace(min(slowest, fastest / 2), fastest, _FREQUENCIES)
    critical = min(_critical_frequency(row, omega) for row in found["a longer delay"])
    for name, at, sign in ("a higher gain", critical, 1), ("a lower gain", slowest, -1):
        G = np.array([_response(row_of(fit), np.array([at]))[:, 0] for fit in fits])
        # The change of log det G is the trace of inv(G) times the change of G.
        pairs = zip(fits, sign * np.linalg.pinv(G).T, strict=True)
        found[name] = [row_of(_pushed(fit, weights, at)) for fit, weights in pairs]

    other, is_needed = [], False
    for index, (fit, own_rivals) in enumerate(zip(fits, rivals, strict=True)):
        distance = _distance_from(row_of(fit), omega, critical)
        other.append(farthest := max(map(row_of, [fit, *own_rivals]), key=distance))
        covered = max(distance(each[index]) for each in found.values())
        is_needed |= distance(farthest) > (_SLIGHT if is_rough[index] else covered)
    return found | ({"another form": other} if is_needed else {})


def contradicts(fit: OutputFit, rival: OutputFit) -> bool:
    """Whether the main input drives the output the other way. No loop could suit both."""
    index = fit.main_input
    slowest = np.array([1 / fit.trace.spans[index]])
    own, other = (_response(row_of(each), slowest)[index, 0] for each in (fit, rival))
    is_stable = not (fit.form.entries[index].growth or rival.form.entries[index].growth)
    return is_stable and bool((own * other.conjugate()).real < -abs(own * other) / 2)


def _exact(fit: OutputFit) -> OutputFit:
    """The same model on its own simulation, with the noise of the record as a floor.

    χ² then measures the distance from that model, also if the likelihood prefers another.
    """
    white = fit.whitened()
    floor = white.variance / white.noise.white_gain
    trace = replace(fit.trace, values=fit.trace.values - fit.residual, floor=floor)
    return OutputFit(trace, fit.form, white.noise)


def _response(row: Row, omega: Array) -> Array:
    return np.array([entry.transfer(numerator, 1j * omega) for entry, numerator in row])


def _critical_frequency(row: Row, omega: Array) -> float:
    """Where a path first lags by 150°. Behind two integrators, by 60° more than those."""
    lags = -np.unwrap(np.angle(_response(row, omega)))
    most = [max(_CRITICAL_LAG - entry.integrators * np.pi / 2, np.pi / 3) for entry, _ in row]
    is_beyond = (lags - lags[:, :1] > np.c_[most]).any(axis=0)
    return float(omega[is_beyond].min(initial=omega[-1] / 2))


def _distance_from(row: Row, omega: Array, critical: float) -> Callable[[Row], float]:
    """The largest relative difference. Gains below that at `critical` count for less."""
    G = _response(row, omega)
    size = np.maximum(np.abs(G), np.abs(_response(row, np.array([critical])))).max(axis=0)
    return lambda other: float((np.abs(_response(other, omega) - G) / (size + TINY)).max())


def _with_longer_delays(fit: OutputFit) -> Row:
    """With all delays as long as the record allows, and the rest of the model fitted to that."""
    entries, period = fit.form.entries, fit.trace.period
    timed = [index for index, entry in enumerate(entries) if 0 < entry.terms <= entry.order]

    def delayed(extra: Array) -> OutputFit:
        longer = (
            replace(e, delay=e.delay + more, has_delay=False)
            for e, more in zip(entries, extra, strict=True)
        )
        return fit.with_form(replace(fit.form, entries=tuple(longer)))

    # Each delay grows in inverse proportion to the record's sensitivity to it.
    spreads, trial = np.zeros(len(entries)), period / 2 * np.eye(len(entries))
    for index in timed:
        change = np.linalg.norm(delayed(trial[index]).errors - fit.errors) / math.sqrt(fit.variance)
        spreads[index] = period / 2 * math.sqrt(PLAUSIBLE) / max(change, 0.1)
    best, low, high, factor = fit, 0.0, math.inf, 1.0
    for _ in range(_STEPS * bool(timed)):
        candidate = delayed(factor * spreads).optimised(_STEPS)
        share = candidate.chi_squared_above(fit) / (PLAUSIBLE * len(timed))
        if share <= 1:
            best, low = candidate, factor
        else:
            high = factor
        if 0.8 < share <= 1 or high < 1.05 * low:
            break
        factor *= math.sqrt(0.9 / max(share, 0.05))  # χ² grows with the square
        if not low < factor < high:
            factor = (low + high) / 2
    # A direct term hides any delay between writing an input and reading the output.
    extra = np.where(spreads > 0, low * spreads, period / 2)
    return [
        (replace(entry, delay=own.delay + more * bool(entry.terms)), numerator)
        for (entry, numerator), (own, _), more in zip(row_of(best), row_of(fit), extra, strict=True)
    ]


def _pushed(fit: OutputFit, weights: Array, omega: float) -> OutputFit:
    """The fit to the record plus the plausible noise that raises ``Re(weights @ G(jω))`` most."""
    form, everything = fit.form, range(len(fit.form.entries))
    units = fit.limits(everything)[2]

    def gain(form: Form, coefficients: Array) -> float:
        row = list(zip(form.entries, fit.numerators_in(coefficients), strict=True))
        return float((weights @ _response(row, np.array([omega]))[:, 0]).real)

    base, changes = gain(form, fit.coefficients), _DIFFERENCE * np.diag(units)
    moved = [form.with_parameters(form.parameters + change) for change in changes]
    slopes = [(gain(each, fit.coefficients) - base) / _DIFFERENCE for each in moved]
    slopes += [gain(form, unit) for unit in np.eye(len(fit.coefficients))]
    effects = np.vstack([units[:, None] * fit.sensitivities(everything), fit.regressors])
    white = fit.noise.whiten(effects)
    if fit.noise.slack is not None:
        white = np.vstack([white, fit.noise.slack])
        slopes += [0.0] * len(fit.noise.slack)
    sizes = np.linalg.norm(white, axis=1) + TINY
    # A parameter that the record does not fix would take all of the push, and follow none of it.
    prior = np.pad(np.full(len(units), PLAUSIBLE * fit.variance), (0, len(white) - len(units)))
    information = (white @ white.T + np.diag(prior)) / sizes / sizes[:, None]
    step = np.linalg.lstsq(information, slopes / sizes, rcond=1e-12)[0] / sizes
    step *= math.sqrt(PLAUSIBLE * fit.variance) / (np.linalg.norm(step @ white) + TINY)
    record = replace(fit.trace, values=fit.trace.values + step[: len(effects)] @ effects)
    return OutputFit(record, form, fit.noise).optimised(_STEPS)
