"""The model of a given order with the least H2 error, for dense matrices.

For a stable pair ``(A_r, B_r)`` the best `C_r` is a least-squares fit, and it makes the model match
the moment of ``S = −A_rᵀ``, ``L = B_rᵀ`` (Wilson, 1970). So only the pair is searched for: by the
fixed-point iteration of IRKA (Gugercin, Antoulas and Beattie, 2008) from several starts, and then
by descent. Every iterate is stable, and the best one is kept.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import lapack

from .._core.arrays import Array, norm, probe
from .._linalg.frequency import Realization
from .._linalg.gramians import balanced, input_normal

_ITERATIONS, _DESCENT_STEPS = 30, 200
# An iteration has converged when it changes the squared error by less than this share.
_CONVERGED = 1e-4
# A relative error below this is lost in the rounding of the Gramians, and is not worth a search.
_EXACT = 1e-6
# Models with so many more states are cut down too, which lets a pole move to another resonance.
_SPARE_STATES = (2, 4)


@dataclass(frozen=True)
class _Fit:
    """A model whose Gramian is the identity, and the `X` of ``A X + X A_rᵀ + B B_rᵀ = 0``."""

    model: Realization
    X: Array
    loss: float  # the squared error, as a share of the plant's squared norm


def least_h2_error(plant: Realization, order: int) -> tuple[Realization, float]:
    """The best model found for a stable, continuous plant, and its error.

    It has fewer states than `order` if the plant has no more that matter.
    """
    plant = balanced(plant)
    if len(plant.A) <= order:
        return plant, 0.0
    search = _Search(plant)
    best = search.best(order)
    return best.model, float(np.sqrt(max(best.loss, 0) * search.energy))


class _Search:
    """The search for one plant, which is given balanced, with its strongest states first."""

    def __init__(self, ordered: Realization) -> None:
        self._ordered, (T, U) = ordered, scipy.linalg.schur(ordered.A)
        self.plant = Realization(T, U.T @ ordered.B, ordered.C @ U, ordered.D)
        P = self._solve(T, self.plant.B @ self.plant.B.T, "N")
        self.energy = float(np.sum(self.plant.C @ P * self.plant.C))

    def best(self, order: int) -> _Fit:
        truncated = self._fit(self._ordered.A[:order, :order], self._ordered.B[:order])
        if truncated.loss < _EXACT**2:
            return truncated
        fits = [self._iterate(truncated)]
        for pair in self._starts(order):
            with suppress(np.linalg.LinAlgError):  # a pair that is not controllable is no start
                fits.append(self._iterate(self._fit(*pair)))
        return self._descend(min(fits, key=lambda fit: fit.loss))

    def _starts(self, order: int) -> Iterator[tuple[Array, Array]]:
        """Pairs ``(A_r, B_r)``: slow real poles, then the strongest modes of larger models."""
        ordered, m = self._ordered, self.plant.B.shape[1]
        rates = np.abs(ordered.poles)
        yield -np.diag(np.geomspace(rates.min(), 2 * np.median(rates), order)), probe(order, m)
        for size in {min(order + spare, len(ordered.A)) for spare in _SPARE_STATES}:
            with suppress(np.linalg.LinAlgError):  # the spare states may be all but uncontrollable
                larger = self._iterate(self._fit(ordered.A[:size, :size], ordered.B[:size]))
                yield _strongest_modes(larger.model, order)
        yield _strongest_modes(ordered, order)

    def _solve(self, A_r: Array, R: Array, transpose: str) -> Array:
        """``A X + X A_rᵀ + R = 0``, or ``Aᵀ X + X A_r + R = 0``."""
        T, U = scipy.linalg.schur(A_r)
        other = "T" if transpose == "N" else "N"
        X, scale, _ = lapack.dtrsyl(self.plant.A, T, -R @ U, trana=transpose, tranb=other)
        return X @ U.T / scale

    def _fit(self, A_r: Array, B_r: Array) -> _Fit:
        return self._fit_normal(*input_normal(A_r, B_r))

    def _fit_normal(self, A_r: Array, B_r: Array) -> _Fit:
        X = self._solve(A_r, self.plant.B @ B_r.T, "N")
        model = Realization(A_r, B_r, self.plant.C @ X, self.plant.D)
        return _Fit(model, X, 1 - norm(model.C) ** 2 / self.energy)

    def _dual(self, fit: _Fit) -> Array:
        """The `Y` of ``Aᵀ Y + Y A_r + Cᵀ C_r = 0``."""
        return self._solve(fit.model.A, self.plant.C.T @ fit.model.C, "T")

    def _iterate(self, fit: _Fit) -> _Fit:
        """The best of IRKA's iterates from this start."""
        best = fit
        with suppress(np.linalg.LinAlgError):  # a singular projection ends it, with the best so far
            for _ in range(_ITERATIONS):
                V, W = (np.linalg.qr(basis)[0] for basis in (fit.X, self._dual(fit)))
                W = np.linalg.solve(W.T @ V, W.T)
                previous, fit = fit, self._fit(W @ self.plant.A @ V, W @ self.plant.B)
                best = min(best, fit, key=lambda each: each.loss)
                if abs(fit.loss - previous.loss) < _CONVERGED * fit.loss:
                    break
        return best

    def _descend(self, start: _Fit) -> _Fit:
        """Lower the error by L-BFGS, over `B_r` and the skew `J` of ``A_r = J − B_r B_rᵀ / 2``.

        Every such pair has the identity as its Gramian, so stability needs no constraint.
        """
        if start.loss < _EXACT**2:
            return start
        T, U = scipy.linalg.schur(start.model.A)
        order, roots = len(T), np.sqrt(np.abs(T.diagonal()))
        units = np.hstack(
            [np.outer(roots, roots), np.outer(roots, np.ones(start.model.B.shape[1]))]
        )
        origin = np.hstack([T / 2, U.T @ start.model.B])

        def fit_at(step: Array) -> _Fit:
            half, B_r = np.hsplit(origin + units * step.reshape(units.shape), [order])
            return self._fit_normal(half - half.T - B_r @ B_r.T / 2, B_r)

        def loss(step: Array) -> tuple[float, Array]:
            fit = fit_at(step)
            Y, B_r = self._dual(fit), fit.model.B
            by_A = Y.T @ fit.X
            by_B = Y.T @ self.plant.B - (by_A + by_A.T) @ B_r / 2
            slope = -2 * units * np.hstack([by_A - by_A.T, by_B]) / self.energy
            return fit.loss / start.loss, slope.ravel() / start.loss

        options = {"maxiter": _DESCENT_STEPS, "ftol": _CONVERGED / 100}
        found = scipy.optimize.minimize(
            loss, np.zeros(units.size), method="L-BFGS-B", jac=True, options=options
        )
        end = fit_at(found.x)
        return end if end.loss < start.loss and end.model.poles.real.max() < 0 else start


def _strongest_modes(system: Realization, order: int) -> tuple[Array, Array]:
    """A pair with the modes that carry most energy; a real pole fills an odd place."""
    poles, vectors = np.linalg.eig(system.A)
    drives = np.linalg.lstsq(vectors, system.B + 0j)[0]
    residues = np.linalg.norm(system.C @ vectors, axis=0) * np.linalg.norm(drives, axis=1)
    blocks, rows = [], list[Array]()
    for k in np.argsort(residues**2 / poles.real):
        pole, room = poles[k], order - len(rows)
        if pole.imag > 0 and room > 1:
            blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
            rows += [drives[k].real, drives[k].imag]
        elif pole.imag >= 0 and room:
            blocks.append([[-abs(pole)]])
            rows.append(drives[k].real + drives[k].imag)
    return scipy.linalg.block_diag(*blocks), np.array(rows)
