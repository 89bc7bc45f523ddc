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

_MOST_STEPS, _KRYLOV_STEPS = 12, 150
# A variable that stays at rest is judged as if it had this share of the others' size.
_AT_REST = 1e-3
# Motions below this share of the operating point are lost in its rounding, at the usual rtol.
_OF_OFFSET = 1e-6


class Undefined(Exception):
    """The equations gave NaN."""


class Diverged(Exception):
    """Newton's method did not converge."""


@dataclass(frozen=True)
class Equations:
    """In deviations from an equilibrium. The first `order` give the rates of the first variables.

    Attributes
    ----------
    at : callable
        From the generator's states, as rows, to `F` at those states.
    jacobian, linear : ndarray
        That of `F` at the equilibrium, and the solution ``z = linear @ ω`` to first order.
    drift : ndarray
        From the generator's state to its change per unit of time.
    varying : ndarray
        The variables that `F` is not linear in.
    offsets : ndarray
        The variables at the equilibrium.
    typical : ndarray, optional
        Their sizes, if those are known.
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
        n, links = self.order, np.abs(jacobian)
        units = natural_units(links[:n, :n], links[:n, n:], links[n:, :n], links[n:, n:])
        own, natural = np.abs(z).max(axis=0), np.append(units.state, units.input)
        least = _AT_REST * natural * (largest(own / natural) or 1.0)
        if self.typical is not None:
            least = np.where(self.typical > 0, self.typical, least)
        sizes = np.maximum(own, np.maximum(least, _OF_OFFSET * np.abs(self.offsets)))
        terms = links @ sizes
        terms[:n] += (largest(np.linalg.eigvals(self.drift)) or _AT_REST * units.rate) * sizes[:n]
        return sizes, 1 / reciprocal(terms)


@dataclass(frozen=True)
class Solution:
    """``z = linear @ ω + Re(basis @ coefficients)``, on a `share` of the region.

    `error` is relative to `sizes`. It is the residual at points that the fit did not use, until
    another solution shows that it is more.
    """

    basis: Basis
    coefficients: Array
    share: float
    sizes: Array
    error: float

    def remainder(self, points: tuple[Array, Array]) -> Array:
        """What is beyond the first order, at points of the basis."""
        return (self.basis(*points) @ self.coefficients).real


class Collocation:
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
        """Start from the remainder `guess` at the fitting points, and from the variables' sizes."""
        equations, transform = self.equations, self.transform
        coefficients, change, least = transform.fit(guess), np.inf, np.inf
        if sizes is None:
            sizes = equations.scales(self._first_order + guess, equations.jacobian)[0]
        for _ in range(_MOST_STEPS):
            z = self._first_order + transform.values(coefficients)
            rates = transform.values(self._rates[:, None] * coefficients)
            residual = self._residual(self._F, self._omega, z, rates)
            if change > 1e-3:  # after a shorter step, the Jacobian is as good as new
                slopes = self.slopes(z, sizes)
                links = np.abs(equations.jacobian)
                links[:, equations.varying] = np.abs(
                    equations.jacobian[:, equations.varying] + slopes
                ).mean(axis=0)
                sizes, terms = equations.scales(z, links)
                newton_step = self._linearised(slopes, sizes, terms)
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
            transform.basis, coefficients, self.share, sizes, self._test(coefficients, terms)
        )

    def slopes(self, z: Array, sizes: Array) -> Array:
        """How the varying columns of the Jacobian differ from those at the equilibrium."""
        equations = self.equations
        found = jacobians(self._F, z, equations.varying, sizes + 1e-3 * np.abs(equations.offsets))
        if not np.isfinite(found).all():
            raise Undefined
        return found - equations.jacobian[:, equations.varying]

    def _residual(self, F: Batch, omega: Array, z: Array, rates: Array) -> Array:
        equations, residual = self.equations, F(z)
        if not np.isfinite(residual).all():
            raise Undefined
        own = slice(equations.order)
        residual[:, own] -= omega @ (equations.linear[own] @ equations.drift).T + rates[:, own]
        return residual

    def _test(self, coefficients: Array, terms: Array) -> float:
        """The worst residual at new points, half of which are moved out to the edge."""
        basis, count = self.transform.basis, len(self._omega)
        z, x = basis.points(min(count, 400) + 40 * (count > 2), start=count)
        z[::2], x[::4] = np.exp(1j * np.angle(z[::2])), np.sign(x[::4])
        omega, values = self.share * self.region.states(z, x), basis(z, x)
        variables = omega @ self.equations.linear.T + (values @ coefficients).real
        rates = (values * self._rates @ coefficients).real
        return largest(self._residual(self.equations.at(omega), omega, variables, rates) / terms)

    def _linearised(self, slopes: Array, sizes: Array, terms: Array) -> Callable[[Array], Array]:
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
                operator, parts, rtol=1e-5, atol=1e-16, restart=_KRYLOV_STEPS, maxiter=1
            )
            return precondition(found) * sizes

        return newton_step
