"""A model with states for a measured plant, where a controller needs one to run.

Vector fitting (Gustavsen and Semlyen, 1999) gives it stable poles, which all entries share. The
integrators of a sweep come from its stand-in, and only what that misses is fitted.
"""

from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, diagonal, triangular_factor
from ..._core.tolerances import TINY
from ..._linalg.frequency import Realization
from .integrating import rate_variable
from .model import MeasuredModel
from .stand_in import by_rows, fractions, modal_form, real_least_squares

_ORDERS, _RELOCATIONS, _MOST_LINES = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 26, 34, 44, 60), 6, 500
# A weighted error below this is good enough, and each further state must lower one above it by this
# factor. The search ends after so many orders in a row that do not.
_GOOD, _PER_STATE, _PATIENCE = 2e-3, 1.05, 4


def rational_fits(model: MeasuredModel, weights_at: Callable[[Array], Array]) -> list[Realization]:
    """Strictly proper models from the controls to the outputs of discrete data, the best first.

    `weights_at` gives a factor on the error of each entry, for frequencies in rad/s.
    """
    timebase, controls, lines = model.timebase, model.signals.controls, model.sweep.omega
    lines = lines[(lines > 0) & (lines < timebase.nyquist)]
    weights, G = weights_at(lines), model.sweep(lines)[:, :, controls]
    # Of many lines, keep more where the response matters and where it turns.
    turns = np.abs(weights * np.diff(G, axis=0, prepend=G[:1])).max(axis=(1, 2))
    shares = turns / (turns.sum() + TINY) + np.gradient(np.log(lines)) / np.log(
        lines[-1] / lines[0]
    )
    kept = np.diff(np.cumsum(shares) * _MOST_LINES // 2, prepend=-1) > 0
    omega, weights, G = lines[kept], weights[kept], G[kept]

    base = Realization.static(np.zeros(G.shape[1:]))
    if model.stand_in:
        A, B, C, D = model.stand_in.control_part(list(range(G.shape[1]))).matrices
        base = Realization(A, B, C, 0 * D)
    G = G - base.response(timebase.eigenvalues(1j * omega))
    fit = _Fit(model, omega, G, weights)
    found: list[tuple[float, Array]] = []
    for order in [each for each in _ORDERS if each < len(omega)]:
        poles = fit.poles(order)
        error = fit.residues(poles)[1]
        found.append((max(error, _GOOD) * _PER_STATE**order, poles))
        merits = [merit for merit, _ in found]
        if error < _GOOD or (min(merits) < 0.05 and len(found) - np.argmin(merits) > _PATIENCE):
            break

    def realization(poles: Array) -> Realization:
        part = by_rows([poles] * G.shape[1], fit.residues(poles)[0])
        A = diagonal([base.A, np.eye(len(part.A)) + timebase.period * part.A])
        B, C = np.vstack([base.B, timebase.period * part.B]), np.hstack([base.C, part.C])
        return Realization(A, B, C, base.D)

    return [realization(poles) for _, poles in sorted(found, key=lambda each: each[0])]


class _Fit:
    def __init__(self, model: MeasuredModel, omega: Array, G: Array, weights: Array) -> None:
        self.timebase, self.omega, self.shape = model.timebase, omega, G.shape[1:]
        self.v = rate_variable(omega, self.timebase)
        self.entries = [
            (G[:, i, j, None], weights[:, i, j, None]) for i, j in np.ndindex(*self.shape)
        ]

    def poles(self, order: int) -> Array:
        """So many, in the variable `v`, one of each pair."""
        centres = np.quantile(self.omega, np.linspace(0, 1, order // 2 + 2)[1:-1])
        s = np.append(centres * (1j - 0.1), [-np.median(self.omega)] * (order % 2))
        poles = rate_variable(-1j * s, self.timebase)
        for _ in range(_RELOCATIONS):
            poles = self._relocated(poles)
        return poles

    def residues(self, poles: Array) -> tuple[list[Array], float]:
        """For each output, a column for each control; and the RMS of the weighted error."""
        basis = fractions(poles, self.v)
        fits = [real_least_squares(weights * basis, weights * G) for G, weights in self.entries]
        columns = np.hstack([solution for solution, _ in fits])
        return np.hsplit(columns, self.shape[0]), max(error for _, error in fits)

    def _relocated(self, poles: Array) -> Array:
        """The zeros of the σ for which ``σ G`` has these poles, mirrored into the unit circle."""
        basis, timebase, rows = fractions(poles, self.v), self.timebase, []
        size = basis.shape[1]
        for G, weights in self.entries:  # a triangular factor eliminates the entry's own residues
            equations = weights * np.hstack([basis, -G * basis, G])
            R = triangular_factor(np.vstack([equations.real, equations.imag]))
            rows.append(R[size:, size:])
        reduced, (A, b) = np.vstack(rows), modal_form(poles)
        zeros = np.linalg.eigvals(A - b @ real_least_squares(reduced[:, :-1], reduced[:, -1:])[0].T)
        s = timebase.exponents(1 + timebase.period * zeros[zeros.imag >= 0])
        # A peak that is narrower than the lines are apart would only fit the noise of one, and the
        # data say nothing of a peak beyond their ends.
        narrowest = np.interp(s.imag, self.omega, np.gradient(self.omega)) / 3
        beyond = np.abs(s.imag - s.imag.clip(*self.omega[[0, -1]])) / 4
        return rate_variable(
            s.imag + 1j * np.abs(s.real).clip(np.maximum(narrowest, beyond)), timebase
        )
