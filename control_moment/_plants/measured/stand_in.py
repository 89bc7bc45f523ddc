"""A rational model of a sweep that has integrators.

No gain is low enough to stabilise such a plant, so the first loop must come from a model. It has
the integrators, and stable poles from vector fitting. The loop is then tuned and judged on the
data. All of it is fitted in the variable `v`, which is `s` or ``(z − 1) / dt``.
"""

from collections.abc import Sequence

import control as ct
import numpy as np

from ..._core.arrays import Array, diagonal, reciprocal
from ..._core.timebase import TimeBase
from ..._core.tolerances import TINY
from ..._linalg.frequency import Realization
from ..._linalg.rational_fit import (
    Samples,
    VectorFit,
    fractions,
    modal_form,
    real_least_squares,
    starting_poles,
)
from ..dense.model import DenseModel
from ..signal_names import Signals
from .averaging import scatter
from .integrating import IntegratingSweep, rate_variable

_ORDERS, _MOST_LINES = (0, 1, 2, 3, 4, 6, 8, 10, 12), 400
# A relative error below this is good enough, and each further state must lower one above it by this
# factor.
_GOOD, _PER_STATE = 0.01, 1.08
# No loop works beyond this phase lag on top of the integrators', so there only peaks count.
_MOST_LAG = np.radians(120)
_SCATTER_WINDOW = 7
# Slow poles must not stand in for the integrators. So the assumed response at these shares of the
# lowest frequency is fitted too, and the traces of friction there may be missed by this much more.
_BELOW, _LOOSE = np.array([0.1, 0.3]), 20.0


def fitted_model(sweep: IntegratingSweep, signals: Signals) -> DenseModel:
    even = np.searchsorted(sweep.omega, np.geomspace(sweep.omega[0], sweep.omega[-1], _MOST_LINES))
    peaks = np.abs(sweep.level.response[:, :, signals.controls]).max(axis=(1, 2)).argsort()[-20:]
    lines = np.union1d(even.clip(max=len(sweep.omega) - 1), peaks)
    omega = np.append(sweep.omega[0] * _BELOW, sweep.omega[lines])
    direct = sweep.response[0].real * (sweep.response == sweep.response[0].real).all(axis=0)
    responses = (sweep(omega) * ~direct.astype(bool)).transpose(1, 0, 2)
    pairs = zip(responses, sweep.integrators.per_entry, strict=True)
    rows = [_Row(omega, *row, sweep.timebase) for row in pairs]
    poles = [row.best_poles(signals.controls) for row in rows]
    residues, laurent = zip(*map(_Row.coefficients, rows, poles), strict=True)
    system = Realization.static(direct)
    for part in _integrators(np.stack(laurent, axis=1), signals.controls), by_rows(poles, residues):
        system = in_parallel(system, part, sweep.timebase)
    return DenseModel(*system.matrices, signals, sweep.timebase)


def matched(model: DenseModel, points: Array, gains: Array, corner: float = 0.0) -> DenseModel:
    """The model with these `gains` at these points of the frequency axis, and no new slow pole.

    A gain at 0 is met by a lag at the frequency `corner`.
    """
    if not points.size:
        return model
    timebase = model.timebase
    omega = np.abs(timebase.exponents(points).imag)
    gaps = np.abs(np.subtract.outer(omega, omega)) + np.diag(np.where(omega > 0, omega, 3 * corner))
    v, poles = (
        rate_variable(omega + 1j * damping, timebase) for damping in (0, gaps.min(axis=1) / 3)
    )
    errors = gains - model.balanced.response(points)
    residues = [real_least_squares(fractions(poles, v), row) for row in errors.transpose(1, 0, 2)]
    own = Realization(model.A, model.B, model.C, model.D)
    system = in_parallel(own, by_rows([poles] * len(residues), residues), timebase)
    return DenseModel(*system.matrices, model.signals, timebase)


class _Row:
    """The fit of one output, whose inputs share their poles."""

    def __init__(self, omega: Array, G: Array, integrators: Array, timebase: TimeBase) -> None:
        self.omega, self.G, self.integrators, self.timebase = omega, G, integrators, timebase
        self.v, self.slowest = rate_variable(omega, timebase), 2 * omega[len(_BELOW)]
        self.entries = [
            Samples(G[:, column], self._weights(column), range(-1, -k - 1, -1))
            for column, k in enumerate(integrators)
        ]

    def _weights(self, column: int) -> Array:
        """For the mean over ``log ω`` of the relative error, but not where the gain is lost."""
        k, omega = self.integrators[column], self.omega
        level = self.G[:, column] * self.v**k
        is_beyond = np.abs(np.unwrap(np.angle(level * level[0].conj()))) > _MOST_LAG
        last = np.argmax(is_beyond) if is_beyond.any() else -1
        notches = np.median(np.abs(level[:last])) / 10 / np.minimum(omega, omega[last]) ** k
        noise = scatter(level, _SCATTER_WINDOW) / omega**k
        size = np.max([np.abs(self.G[:, column]), notches, 10 * noise], axis=0)
        size *= 1 + _LOOSE * np.minimum(omega[len(_BELOW)] / omega, 1)
        shares = np.gradient(np.log(omega))
        return np.asarray(np.sqrt(shares / shares.mean()) * reciprocal(size))

    def best_poles(self, controls: list[int]) -> Array:
        """The poles of the least order that fits the responses to the controls."""
        entries = [self.entries[column] for column in controls if self.G[:, column].any()]
        fit, best, least = VectorFit(self.v, entries, self._stabilised), np.zeros(0), np.inf
        for order in [each for each in _ORDERS if entries and 2 * each < len(self.omega)]:
            centres = np.geomspace(self.slowest, self.omega[-1], order // 2 + 2)[1:-1]
            poles = fit.poles(starting_poles(centres, [np.median(self.omega)] * (order % 2)))
            error = fit.coefficients(poles)[1].max()
            if error * _PER_STATE**order < least:
                best, least = poles, error * _PER_STATE**order
            if error < _GOOD:
                break
        return best

    def _stabilised(self, zeros: Array) -> Array:
        timebase = self.timebase
        s = timebase.exponents(timebase.steady + timebase.step * zeros)
        # A peak that is narrower than the lines are apart would only fit the noise of one.
        narrowest = np.interp(s.imag, self.omega, np.gradient(self.omega)) / 4
        least = np.maximum(narrowest, self.slowest - s.imag)
        rates = np.abs(s.real).clip(least, 10 * self.omega[-1])
        return rate_variable(s.imag + 1j * rates, timebase)

    def coefficients(self, poles: Array) -> tuple[Array, Array]:
        """For each input, those of the partial fractions, and those of ``1 / v`` and ``1 / v²``."""
        order = len(modal_form(poles)[0])
        found = VectorFit(self.v, self.entries, self._stabilised).coefficients(poles)[0]
        padded = np.transpose([np.pad(each, (0, order + 2 - len(each))) for each in found])
        return padded[:order], padded[order:]


def by_rows(poles: list[Array], residues: Sequence[Array]) -> Realization:
    """The system whose outputs each have these poles, and a column of residues for each input."""
    forms = [modal_form(each) for each in poles]
    A, C = diagonal([A.T for A, _ in forms]), diagonal([b.T for _, b in forms])
    return Realization(A, B := np.vstack(residues), C, np.zeros((len(C), B.shape[1])))


def _integrators(laurent: Array, controls: list[int]) -> Realization:
    """``laurent[0] / v + laurent[1] / v²``, with only the states that the controls need."""
    numerators = np.moveaxis(laurent[:, :, controls], 0, -1)
    denominators = np.broadcast_to([1.0, 0, 0], (*numerators.shape[:2], 3))
    chains = DenseModel.read(ct.tf(numerators.tolist(), denominators.tolist(), dt=0))
    A, C = chains.A, chains.C
    seen = np.vstack([C, C @ A])
    scale = np.linalg.norm(seen, axis=1, keepdims=True) + np.sqrt(TINY)
    B = np.linalg.lstsq(seen / scale, laurent.reshape(len(seen), -1) / scale)[0]
    B[:, controls] = chains.B
    return Realization(A, B, C, 0 * laurent[0])


def in_parallel(system: Realization, part: Realization, timebase: TimeBase) -> Realization:
    """The `system` plus a strictly proper `part` in the variable `v`."""
    A = diagonal([system.A, timebase.steady * np.eye(len(part.A)) + timebase.step * part.A])
    B, C = np.vstack([system.B, timebase.step * part.B]), np.hstack([system.C, part.C])
    return Realization(A, B, C, system.D)
