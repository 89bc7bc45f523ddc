"""A state-space system whose inputs arrive through delayed channels.

    x' = A x + B w,    y = C x + D w,    w_k(t) = v_{sources[k]}(t − delays[k])

Its last states η may be ones that the inputs cannot drive for longer than a delay:
``η' = A_η η + B_η w`` with ``Σ exp(−A_η τ_k) B_ηk = 0`` for each input (Artstein, 1982). Then η is
a moving average of the inputs, and the eigenvalues of `A_η` are not poles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import factorial

from .._core.arrays import Array
from .._linalg.frequency import Realization

# On a circle of radius 1 / delay, this many points give the Taylor series of η to rounding.
_CIRCLE = 18
# Radii in units of 1 / delay. One of them keeps clear of the eigenvalues of A_η.
_RADII = np.array([0.5, 0.7, 1.0])
# Closer than this to such an eigenvalue, in the same units, the formula for η cancels digits.
_CANCELS = 0.1


def delay_series(delays: Array, points: Array, terms: int) -> Array:
    """The Taylor coefficients of ``exp(−s delays)``, with shape (terms, points, *delays.shape)."""
    series = [np.exp(-np.multiply.outer(points, delays))]
    series += [series[0] * ((-delays) ** j / factorial(j)) for j in range(1, terms)]
    return np.array(series)


@dataclass(frozen=True)
class DelaySystem:
    """`core` is the system from the channels `w`, and its last `averages` states are η."""

    core: Realization
    sources: Array
    delays: Array
    inputs: int
    averages: int = 0

    @property
    def order(self) -> int:
        """The number of poles."""
        return len(self.core.A) - self.averages

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.core.A[: self.order, : self.order]).astype(complex)

    @cached_property
    def cancelled(self) -> Array:
        """The eigenvalues of `A_η`, which zeros cancel, so that they are not poles."""
        return np.linalg.eigvals(self.core.A[self.order :, self.order :]).astype(complex)

    @cached_property
    def fan_out(self) -> Array:
        """The matrix that hands each channel its input."""
        return np.eye(self.inputs)[self.sources]

    def from_inputs(self, inputs: list[int]) -> "DelaySystem":
        """The same states and outputs, from some of the inputs. One may be taken twice."""
        channels, sources = np.nonzero(self.sources[:, None] == np.array(inputs))
        A, B, C, D = self.core.matrices
        core = Realization(A, B[:, channels], C, D[:, channels])
        return DelaySystem(core, sources, self.delays[channels], len(inputs), self.averages)

    def with_outputs(self, rows: Array) -> "DelaySystem":
        """The same system, with these combinations of its states as further outputs."""
        A, B, C, D = self.core.matrices
        core = Realization(A, B, np.vstack([C, rows]), np.pad(D, [(0, len(rows)), (0, 0)]))
        return replace(self, core=core)

    def input_series(self, points: Array, terms: int = 1) -> Array:
        """The Taylor coefficients of ``[B(s); D(s)]``, with shape (terms, points, rows, inputs).

        These are the entire functions for which ``s x = A x + B(s) v`` and ``y = C x + D(s) v``,
        where `x` is the state without η.
        """
        (A, B, C, D), n = self.core.matrices, self.order
        channels = delay_series(self.delays, points, terms)[..., None] * self.fan_out
        series = np.vstack([B[:n], D]) @ channels
        if self.averages:
            series = series + np.vstack([A[:n, n:], C[:, n:]]) @ self._average_series(points, terms)
        return series

    def with_filters(self, filters: Realization) -> Realization:
        """The rational system in which `filters`, from `v` to `w`, stand for the delays.

        They must agree with the delays at the `cancelled` eigenvalues, where η is a function of
        their states.
        """
        (A, B, C, D), (F, G, H, J), n = self.core.matrices, filters.matrices, self.order
        from_filters = np.vstack([B[:n], D]) @ H
        if self.averages and F.size:
            eta = scipy.linalg.solve_sylvester(-A[n:, n:], F, B[n:] @ H)
            from_filters += np.vstack([A[:n, n:], C[:, n:]]) @ eta
        return Realization(
            np.block([[A[:n, :n], from_filters[:n]], [np.zeros((len(F), n)), F]]),
            np.vstack([B[:n] @ J, G]),
            np.hstack([C[:, :n], from_filters[n:]]),
            D @ J,
        )

    def filter_bank(self, filters: Sequence[tuple[Array, Realization]]) -> Realization:
        """The system from `v` to `w`. Each filter feeds some channels of one input.

        The other channels get their input as it is.
        """
        F = scipy.linalg.block_diag(np.zeros((0, 0)), *(each.A for _, each in filters))
        G, H = np.zeros((len(F), self.inputs)), np.zeros((len(self.delays), len(F)))
        J, start = self.fan_out.copy(), 0
        for channels, each in filters:
            states, source = slice(start, start + len(each.A)), self.sources[channels[0]]
            G[states, source], H[channels, states] = each.B[:, 0], each.C
            J[channels, source], start = each.D[:, 0], states.stop
        return Realization(F, G, H, J)

    def _average_series(self, points: Array, terms: int) -> Array:
        """The Taylor coefficients of the transfer function from the inputs to η.

        Derivatives, and values near an eigenvalue of `A_η`, come from Cauchy's integral formula.
        """
        longest = self.delays.max() or 1.0
        gaps = np.abs(points[:, None] - self.cancelled) * longest
        near = (gaps.min(axis=1) < _CANCELS) | (terms > 1)
        series = np.zeros((terms, len(points), self.averages, self.inputs), complex)
        series[0, ~near] = self._average(points[~near])
        if near.any():
            clearance = np.abs(gaps[near, :, None] - _RADII).min(axis=1)
            radii, count = _RADII[clearance.argmax(axis=1)] / longest, _CIRCLE + terms
            circles = points[near] + np.exp(2j * np.pi * np.arange(count) / count)[:, None] * radii
            spectrum = np.fft.fft(self._average(circles), axis=0)[:terms] / count
            series[:, near] = spectrum / (radii ** np.arange(terms)[:, None])[..., None, None]
        return series

    def _average(self, points: Array) -> Array:
        """The transfer function from the inputs to η."""
        A, B, n = self.core.A, self.core.B, self.order
        drive = B[n:] @ (delay_series(self.delays, points, 1)[0, ..., None] * self.fan_out)
        return np.linalg.solve(points[..., None, None] * np.eye(self.averages) - A[n:, n:], drive)
