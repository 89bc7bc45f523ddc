"""A model with states for a measured plant, where a controller or a simulation needs one to run.

Vector fitting gives it stable poles, which all entries share. The integrators of a sweep come from
its stand-in, and only what that misses is fitted.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.tolerances import TINY
from ..._linalg.frequency import Realization
from ..._linalg.modes import Mode
from ..._linalg.rational_fit import Samples, VectorFit, starting_poles
from ..dense.model import DenseModel
from .integrating import rate_variable
from .model import MeasuredModel
from .stand_in import by_rows, in_parallel, matched

_ORDERS, _MOST_LINES = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 26, 34, 44, 60), 500
# A weighted error below this is good enough, and each further state must lower one above it by this
# factor. Once a fit is usable, the search ends after so many orders in a row that do not.
_GOOD, _PER_STATE, _USABLE, _PATIENCE = 2e-3, 1.05, 0.05, 4
_FASTEST = 30.0


def whole_models(
    data: MeasuredModel, modes: Sequence[Mode], omega: Array, importance: Array
) -> Iterator[DenseModel]:
    """Models from all inputs, the best first, with the measured gains on the generator's `modes`.

    `importance` is that of a relative error, at the frequencies `omega`.
    """
    (inputs,), sweep = np.nonzero(data.has_memory), data.sweep

    def weights_at(lines: Array) -> Array:
        gains, errors = (
            each[:, :, inputs] for each in (np.abs(sweep(lines)), sweep.standard_error(lines))
        )
        units = np.median(gains.max(axis=1, keepdims=True), axis=0) + TINY
        sizes = np.hypot((gains / units).max(axis=2, keepdims=True) * units, errors / _USABLE)
        return np.interp(lines, omega, importance)[:, None, None] * reciprocal(sizes)

    points = [mode.eigenvalue for mode in modes]
    points = [point for point in points if point != data.timebase.steady or not data.integrating]
    gains = np.array([data.expand(point, 1).coefficients[0] for point in points])
    places, direct = np.eye(len(data.has_memory))[inputs], data.response[0].real * ~data.has_memory
    for fit in rational_fits(data, weights_at, list(inputs)):
        model = DenseModel(fit.A, fit.B @ places, fit.C, direct, data.signals, data.timebase)
        yield matched(model, np.array(points), gains, omega[importance.argmax()])


def rational_fits(
    model: MeasuredModel, weights_at: Callable[[Array], Array], inputs: list[int] | None = None
) -> list[Realization]:
    """Strictly proper models from the `inputs`, by default the controls; the best first.

    `weights_at` gives a factor on the error of each entry, for frequencies in rad/s.
    """
    timebase, inputs, lines = model.timebase, inputs or model.signals.controls, model.sweep.omega
    lines = lines[(lines > 0) & (lines < timebase.nyquist)]
    weights, G = weights_at(lines), model.sweep(lines)[:, :, inputs]
    # Of many lines, keep more where the response matters and where it turns.
    turns = np.abs(weights * np.diff(G, axis=0, prepend=G[:1])).max(axis=(1, 2))
    logarithms = np.log(lines)
    shares = turns / (turns.sum() + TINY) + np.gradient(logarithms) / np.ptp(logarithms)
    kept = np.diff(np.cumsum(shares) * _MOST_LINES // 2, prepend=-1) > 0
    omega, weights, G = lines[kept], weights[kept], G[kept]

    base = Realization.static(np.zeros(G.shape[1:]))
    if model.stand_in:
        A, B, C, D = model.stand_in.balanced.matrices
        base = Realization(A, B[:, inputs], C, 0 * D[:, inputs])
    G = G - base.response(timebase.eigenvalues(1j * omega))

    # A direct term is fitted by a fast lag, which must not be lost in rounding.
    fastest = np.inf if timebase.discrete else _FASTEST * omega[-1]

    def stabilised(zeros: Array) -> Array:
        s = timebase.exponents(timebase.steady + timebase.step * zeros)
        # A peak that is narrower than the lines are apart would only fit the noise of one, and the
        # data say nothing of a peak beyond their ends.
        narrowest = np.interp(s.imag, omega, np.gradient(omega)) / 3
        beyond = np.abs(s.imag - s.imag.clip(omega[0], omega[-1])) / 4
        rates = np.abs(s.real).clip(np.maximum(narrowest, beyond), fastest)
        return rate_variable(s.imag + 1j * rates, timebase)

    entries = [Samples(G[:, i, j], weights[:, i, j]) for i, j in np.ndindex(G.shape[1:])]
    fit, merits, models = VectorFit(rate_variable(omega, timebase), entries, stabilised), [], []
    for order in [each for each in _ORDERS if each < len(omega)]:
        centres = np.quantile(omega, np.linspace(0, 1, order // 2 + 2)[1:-1])
        start = starting_poles(centres, [np.median(omega)] * (order % 2))
        poles = fit.poles(rate_variable(-1j * start, timebase))
        residues, errors = fit.coefficients(poles)
        part = by_rows([poles] * G.shape[1], np.hsplit(np.transpose(residues), G.shape[1]))
        models.append(in_parallel(base, part, timebase))
        merits.append(max(errors.max(), _GOOD) * _PER_STATE**order)
        has_stalled = min(merits) < _USABLE and len(merits) - np.argmin(merits) > _PATIENCE
        if errors.max() < _GOOD or has_stalled:
            break
    return [models[index] for index in np.argsort(merits, kind="stable")]
