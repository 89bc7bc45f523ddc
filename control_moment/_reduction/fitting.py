"""Choose the member of the moment-matching family that fits a frequency response best."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._core.arrays import EPS, Array, norm, reciprocal, triangular_factor
from .._core.errors import AccuracyError
from .._core.timebase import TimeBase
from .._linalg.balance import balance_matrix
from .._linalg.frequency import Realization
from .._linalg.modes import split_modes
from .._linalg.riccati import lq_gain
from .samples import Samples

_MOST_STEPS = 40
# The descent stops when a step lowers the squared error by less than this fraction.
_STALLED = 1e-3
# Entries of the Jacobian beyond which frequencies are thinned out, to bound the work.
_JACOBIAN_ENTRIES = 4_000_000
# Rounding may cost a candidate this much of its moment, which leaves room below the usual rtol.
_MOMENT_ERROR = 1e-11
# A pole this many times above the highest sample changes the fit by less than matters.
_FASTEST = 1e4


def fit_injection(
    S: Array, L: Array, H: Array, D: Array, samples: Samples, timebase: TimeBase
) -> Array:
    """A `G` that makes ``(S − G L, G, H, D)`` stable and close to the samples.

    The error is not convex in `G`. So a few stable models are each improved by
    Levenberg-Marquardt steps that keep them stable, and the best is taken.
    """
    if not S.size:
        return np.zeros((0, len(L)))
    S, scale = balance_matrix(S)
    fit = _Fit(S, L * scale, H * scale, D, samples, timebase)
    starts = sorted(((fit.cost(G), G) for G in fit.starts()), key=lambda start: start[0])
    results = [fit.descend(G, cost) for cost, G in starts[:3] if np.isfinite(cost)]
    if not results:
        raise AccuracyError(
            "no stable model that matches these moments could be computed. Use fewer or more "
            "widely spaced frequencies, or choose the model with poles= or G=."
        )
    return scale[:, None] * min(results, key=lambda result: result[0])[1]


class _Fit:
    """The weighted squared error of the family against the samples."""

    def __init__(
        self, S: Array, L: Array, H: Array, D: Array, samples: Samples, timebase: TimeBase
    ) -> None:
        self.S, self.L, self.H, self.timebase, self.band = S, L, H, timebase, samples.band
        self.modes = split_modes(S)
        stride = 1 + samples.response.size * L.size // _JACOBIAN_ENTRIES
        stride = min(stride, max(len(samples.omega) // (4 * len(S)), 1))
        self.omega, self.target = samples.omega[::stride], (samples.response - D)[::stride]
        self.points = timebase.eigenvalues(1j * self.omega)
        self.spacing = np.gradient(self.omega) if len(self.omega) > 1 else self.omega
        self.weights = np.sqrt(self._weights(samples.has_h2_norm))[:, None, None]

    def _weights(self, has_h2_norm: bool) -> Array:
        """The weight of each frequency: for the relative H2 error, plus that inside the band."""
        power = np.sum(np.abs(self.target) ** 2, axis=(1, 2))
        inside = (self.omega >= self.band[0]) & (self.omega <= self.band[1])
        parts = [self.spacing / self.omega * (inside if inside.any() else 1)]
        if has_h2_norm:
            parts.append(self.spacing)
        else:  # poles on the axis would draw the whole fit to themselves
            parts[0] = parts[0] * reciprocal(np.maximum(power, np.median(power)))
        return np.sum([part / (part @ power or 1.0) for part in parts], axis=0)

    def cost(self, G: Array) -> float:
        """The squared error; infinite for a model that is unstable or that the samples miss."""
        A = self.S - G @ self.L
        poles = self.timebase.exponents(np.linalg.eigvals(A))
        # A resonance narrower than the spacing could hide between two samples.
        widths = np.interp(np.abs(poles.imag), self.omega, self.spacing) / 8
        # The best fit to a constant gain has its poles at infinity.
        is_too_fast = not self.timebase.discrete and np.abs(poles).max() > _FASTEST * self.omega[-1]
        if is_too_fast or np.any(-poles.real <= widths) or not self._keeps_moment(A, G):
            return np.inf
        response = Realization(A, G, self.H, np.zeros(self.target.shape[1:])).response(self.points)
        return norm(self.weights * (response - self.target)) ** 2

    def _keeps_moment(self, A: Array, G: Array) -> bool:
        """Whether the moment survives rounding, which a large gain or a nearby pole magnifies."""
        for mode in self.modes:
            resolvent = np.linalg.inv(mode.eigenvalue * np.eye(len(A)) - A)
            # The model's Π is the identity; this is how the rounding of A moves it.
            error = EPS * (np.abs(self.S) + np.abs(G) @ np.abs(self.L)) @ np.abs(mode.right)
            reading, lost = self.H, 0.0
            for N in mode.powers:
                reading = reading @ resolvent
                lost += norm(np.abs(reading) @ error @ np.abs(N))
            if not lost <= _MOMENT_ERROR * norm(self.H) * norm(mode.right):
                return False
        return True

    def starts(self) -> Iterator[Array]:
        """Stable models: with damped copies of the modes, and with fitted poles mirrored."""
        for damping in (0.1, 2.0):
            # A Riccati equation can fail for one start. `fit_injection` raises if all do.
            with suppress(AccuracyError, np.linalg.LinAlgError):
                G = self._damped(damping)
                yield G
                for iteration in range(6):
                    G = self._mirrored(self._linearised(G))
                    if iteration in (0, 5):
                        yield G

    def descend(self, G: Array, cost: float) -> tuple[float, Array]:
        """The cost and the `G` that Levenberg-Marquardt steps reach through stable models."""
        damping = 1e-3
        for _ in range(_MOST_STEPS):
            left, right, response = self._factors(G)
            normal, gradient = self._normal_equations(left, right, self.target - response)
            for _ in range(12):
                trial = G + self._step(normal, gradient, damping)
                if (trial_cost := self.cost(trial)) < cost:
                    break
                damping *= 5
            else:
                break
            gained, damping = 1 - trial_cost / cost, max(damping / 5, 1e-12)
            G, cost = trial, trial_cost
            if gained < _STALLED and damping < 1e-2:
                break
        return cost, G

    def _damped(self, damping: float) -> Array:
        """The Kalman gain that moves each mode by `damping` times its frequency."""
        noise = np.zeros(self.S.shape)
        for mode in self.modes:
            rate = abs(complex(self.timebase.exponents(mode.eigenvalue))) or 10 * self.band[0]
            distance = damping * min(rate, self.timebase.nyquist / np.pi) * self.timebase.step
            seen = np.vstack(
                [self.L @ mode.right @ N / distance**j for j, N in enumerate(mode.powers)]
            )
            root = distance * mode.right @ np.linalg.inv(triangular_factor(seen))
            noise += (root @ root.conj().T).real
        return lq_gain(self.S.T, self.L.T, noise, np.eye(len(self.L)), self.timebase, 0.0).T

    def _linearised(self, G: Array) -> Array:
        """One step of Sanathanan and Koerner, which can move poles far.

        With ``R = inv(s I − S)`` the model is ``H R G inv(I + L R G)``. Multiplied by the new
        denominator and divided by the old one, its error is linear in the change of `G`.
        """
        _, right, response = self._factors(G)
        free = np.linalg.inv(self.points[:, None, None] * np.eye(len(G)) - self.S)
        left = (self.H - self.target @ self.L) @ free
        return G + self._step(*self._normal_equations(left, right, self.target - response), 1e-12)

    def _mirrored(self, G: Array) -> Array:
        """`G` changed as little as it takes to reflect unstable poles into the stable region."""
        A = self.S - G @ self.L
        if self.timebase.decay_rate(np.linalg.eigvals(A)) > 0:
            return G
        return G + lq_gain(A.T, self.L.T, 0 * A, np.eye(len(self.L)), self.timebase, 0.0).T

    def _factors(self, G: Array) -> tuple[Array, Array, Array]:
        """``(left, right, response)``, where a change `dG` adds ``left @ dG @ right``."""
        nu, m = G.shape
        resolvent = np.linalg.inv(self.points[:, None, None] * np.eye(nu) - self.S + G @ self.L)
        left = self.H @ resolvent
        return left, np.eye(m) - self.L @ resolvent @ G, left @ G

    def _normal_equations(self, left: Array, right: Array, residual: Array) -> tuple[Array, Array]:
        """The normal equations of ``left @ dG @ right ≈ residual``, with `dG` taken row by row."""
        left, residual = self.weights * left, self.weights * residual
        (k, _, nu), m = left.shape, right.shape[1]
        left_h, right_h = left.conj().transpose(0, 2, 1), right.conj().transpose(0, 2, 1)
        products = (left_h @ left).reshape(k, -1).T @ (right @ right_h).conj().reshape(k, -1)
        normal = products.real.reshape(nu, nu, m, m).transpose(0, 2, 1, 3).reshape(nu * m, -1)
        return normal, np.sum(left_h @ residual @ right_h, axis=0).real

    @staticmethod
    def _step(normal: Array, gradient: Array, damping: float) -> Array:
        scale = reciprocal(np.sqrt(normal.diagonal()))
        damped = normal * scale * scale[:, None] + damping * np.eye(len(scale))
        return (scale * np.linalg.solve(damped, scale * gradient.ravel())).reshape(gradient.shape)
