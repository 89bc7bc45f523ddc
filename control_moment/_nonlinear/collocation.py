"""Solve ``∂z/∂ω · S ω = F(z, ω)`` for a polynomial `z`, where some equations are algebraic.

The residual at scattered points is projected on the basis, and Newton's method makes that zero.
With the mean Jacobian its linear systems fall apart into one for each harmonic, and that
preconditions GMRES. So the work is in evaluating `F`, and no large matrix is factored.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._core.arrays import Array, largest, reciprocal
from .._core.tolerances import BASIS_ROUNDING, HALF_PRECISION
from .._linalg.balance import natural_units
from .finite_differences import Batch, jacobians
from .polynomial_basis import Basis, Transform
from .region import Region

_MOST_NEWTON_STEPS, _MOST_GMRES_STEPS = 12, 150
# A variable that does not move has no size of its own. Its errors are measured against this share
# of the other variables' sizes, in balanced units.
_LEAST_SIZE = 1e-3
# Errors are measured against at least this share of a variable's operating value: at the default
# rtol, a smaller motion would be lost in that value's rounding.
_LEAST_SIZE_OF_OFFSET = 1e-6


class Undefined(Exception):
    """The equations gave NaN."""


class Diverged(Exception):
    """Newton's method did not converge."""


@dataclass(frozen=True)
class Equations:
    """``z[:order]' = F(z, ω)[:order]`` and ``0 = F(z, ω)[order:]``, where `z` is zero at rest.

    Attributes
    ----------
    at : callable
        Takes states ω of the generator, as rows, and returns `F` there as a function of `z`.
    jacobian : ndarray
        ``∂F/∂z`` at the equilibrium.
    linear : ndarray
        The solution to first order is ``z = linear @ ω``.
    drift : ndarray
        From the generator's state to its change per unit of time.
    varying : ndarray
        The indices of the variables in which `F` may be nonlinear.
    offsets : ndarray
        The absolute values of the variables at the equilibrium.
    typical : ndarray, optional
        The sizes that the variables' errors are measured against, if they are known.
    """

    at: Callable[[Array], Batch]
    order: int
    jacobian: Array
    linear: Array
    drift: Array
    varying: Array
    offsets: Array
    typical: Array | None = None

    def scales(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """The size of each variable along the motion `z`, and of the terms of each equation."""
        n, magnitudes = self.order, np.abs(jacobian)
        units = natural_units(
            magnitudes[:n, :n], magnitudes[:n, n:], magnitudes[n:, :n], magnitudes[n:, n:]
        )
        own, natural = np.abs(z).max(axis=0), np.append(units.state, units.input)
        least = _LEAST_SIZE * natural * (largest(own / natural) or 1.0)
        if self.typical is not None:
            least = np.where(self.typical > 0, self.typical, least)
        sizes = np.maximum(own, np.maximum(least, _LEAST_SIZE_OF_OFFSET * np.abs(self.offsets)))
        terms = magnitudes @ sizes
        terms[:n] += (largest(np.linalg.eigvals(self.drift)) or _LEAST_SIZE * units.rate) * sizes[
            :n
        ]
        return sizes, 1 / reciprocal(terms)


@dataclass(frozen=True)
class Solution:
    """``z = linear @ ω + Re(basis @ coefficients)``, for signals scaled by `share` ≤ 1.

    `error` is relative to `sizes`, the peaks of the variables. It starts as the residual at points
    that the fit did not use. `Continuation` raises it where a higher degree shows a larger error.
    """

    basis: Basis
    coefficients: Array
    share: float
    sizes: Array
    error: float

    def remainder(self, points: tuple[Array, Array]) -> Array:
        """The nonlinear part ``z − linear @ ω``, at points in the coordinates of the basis."""
        return (self.basis(*points) @ self.coefficients).real


class Collocation:
    """The equations in one basis, on the region scaled by `share`."""

    def __init__(
        self, equations: Equations, region: Region, transform: Transform, share: float
    ) -> None:
        self.equations = equations
        self.region = region
        self.transform = transform
        self.share = share
        self._omega = share * region.states(*transform.points)
        self._F, self._first_order = equations.at(self._omega), self._omega @ equations.linear.T
        self._rates = region.rates(transform.basis.harmonics)

    def solve(self, guess: Array, sizes: Array | None = None) -> Solution:
        """Newton's method, from a `guess` of the nonlinear part of `z` at the fitting points."""
        equations, transform = self.equations, self.transform
        coefficients, change, least = transform.fit(guess), np.inf, np.inf
        if sizes is None:
            sizes = equations.scales(self._first_order + guess, equations.jacobian)[0]
        for _ in range(_MOST_NEWTON_STEPS):
            z = self._first_order + transform.values(coefficients)
            rates = transform.values(self._rates[:, None] * coefficients)
            residual = self._residual(values := self._F(z), self._omega, rates)
            if change > 1e-3:  # after a shorter step, the Jacobian is as good as new
                slopes = self.slopes(z, sizes, values)
                magnitudes = np.abs(equations.jacobian)
                magnitudes[:, equations.varying] = np.abs(
                    equations.jacobian[:, equations.varying] + slopes
                ).mean(axis=0)
                sizes, terms = equations.scales(z, magnitudes)
                newton_step = self._newton_solver(slopes, sizes, terms)
            step = newton_step(transform.fit(residual))
            coefficients, change = coefficients - step, largest(transform.values(step) / sizes)
            is_noise = 0.7 * least < change < HALF_PRECISION
            if is_noise or change <= max(0.05 * largest(residual / terms), BASIS_ROUNDING):
                break
            if not change < 1.5 * least:
                raise Diverged
            least = min(least, change)
        else:
            raise Diverged
        return Solution(
            transform.basis,
            coefficients,
            self.share,
            sizes,
            self._validation_residual(coefficients, terms),
        )

    def slopes(self, z: Array, sizes: Array, values: Array | None = None) -> Array:
        """How the varying columns of the Jacobian differ from those at the equilibrium.

        With the `values` of `F` at `z` it is cheaper and less accurate, as `jacobians` describes.
        """
        equations = self.equations
        sizes = sizes + 1e-3 * np.abs(equations.offsets)
        found = jacobians(self._F, z, equations.varying, sizes, values)
        if not np.isfinite(found).all():
            raise Undefined
        return found - equations.jacobian[:, equations.varying]

    def _residual(self, values: Array, omega: Array, rates: Array) -> Array:
        """The `values` of `F` less the derivatives, of which `rates` is the nonlinear part."""
        equations, residual = self.equations, values.copy()
        if not np.isfinite(residual).all():
            raise Undefined
        own = slice(equations.order)
        residual[:, own] -= omega @ (equations.linear[own] @ equations.drift).T + rates[:, own]
        return residual

    def _validation_residual(self, coefficients: Array, terms: Array) -> float:
        """The worst residual at new points, half of which are moved out to the edge."""
        basis, count = self.transform.basis, len(self._omega)
        z, x = basis.points(min(count, 400) + 40 * (count > 2), start=count)
        z[::2], x[::4] = np.exp(1j * np.angle(z[::2])), np.sign(x[::4])
        omega, values = self.share * self.region.states(z, x), basis(z, x)
        variables = omega @ self.equations.linear.T + (values @ coefficients).real
        rates = (values * self._rates @ coefficients).real
        return largest(self._residual(self.equations.at(omega)(variables), omega, rates) / terms)

    def _newton_solver(self, slopes: Array, sizes: Array, terms: Array) -> Callable[[Array], Array]:
        """From the coefficients of a residual to those of the change that causes it."""
        equations, transform, varying = self.equations, self.transform, self.equations.varying
        units = sizes / terms[:, None]
        mean, mass = equations.jacobian * units, np.zeros(units.shape)
        mass[range(equations.order), range(equations.order)] = units.diagonal()[: equations.order]
        slopes = slopes * units[:, varying]
        mean[:, varying] += slopes.mean(axis=0)
        slopes -= slopes.mean(axis=0)
        rates, harmonic = np.unique(self._rates, return_inverse=True)
        # A harmonic on a pole or a zero is harmless as long as nothing excites it.
        inverses = np.linalg.pinv(mean - rates[:, None, None] * mass, 1e-11)

        def precondition(parts: Array) -> Array:
            residual = transform.complex(parts.reshape(-1, len(terms)))
            return (inverses[harmonic] @ residual[:, :, None])[:, :, 0]

        def apply(parts: Array) -> Array:
            change = precondition(parts)
            varied = slopes @ transform.values(change[:, varying])[:, :, None]
            steady = change @ mean.T - self._rates[:, None] * (change @ mass.T)
            return transform.real(steady + transform.fit(varied[:, :, 0])).ravel()

        def newton_step(residual: Array) -> Array:
            parts = transform.real(residual / terms).ravel()
            operator = LinearOperator((len(parts),) * 2, apply, dtype=float)
            found, _ = gmres(
                operator, parts, rtol=1e-5, atol=1e-16, restart=_MOST_GMRES_STEPS, maxiter=1
            )
            return precondition(found) * sizes

        return newton_step
