"""Follow a steady state from small signals up to the whole region, and then raise its degree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import Array, largest
from .collocation import Collocation, Diverged, Equations, Solution, Undefined
from .floquet import Floquet, floquet
from .polynomial_basis import Basis, Transform
from .region import Region

_DEGREES = (1, 2, 3, 5, 7, 9, 11, 13, 15, 18, 21, 25, 30, 36, 43, 51, 60)
# A solution at less than the full amplitude is only a start for the next. It needs this accuracy,
# and may have this many coefficients.
_ROUGH_ACCURACY, FEW_TERMS = 3e-3, 500
# A basis of this size is tried even if the error has ceased to fall. It costs little, and holds
# one tone's Fourier series up to the highest degree.
_CHEAP_TERMS = 130
# The amplitude at which a steady state ends is located to the first share of itself, and to the
# second share of the asked amplitude at best.
_AMPLITUDE_RESOLUTION, _LEAST_AMPLITUDE_STEP = 0.02, 1e-3
# The factor on the estimated error. Simulations have shown errors of twice the bare estimate.
_SAFETY_FACTOR = 3.0


@dataclass
class ContinuationStopped(Exception):
    """The steady state could be followed to this share of the region only.

    The cause is `Undefined` or `Diverged`, or None if the error did not fall with the degree.
    """

    share: float
    cause: type[Exception] | None


class Continuation:
    """Solves `equations` on a `region`, with polynomials of at most `most_terms` coefficients."""

    def __init__(self, equations: Equations, region: Region, most_terms: int) -> None:
        self.equations, self.region, self.most_terms = equations, region, most_terms
        self._transforms: dict[Basis, Transform] = {}

    def solve(
        self, tolerance: float, degree: int = 1, guess: Callable[[Array], Array] | None = None
    ) -> Solution:
        """The solution of least degree that is within `tolerance`, or else the most accurate.

        The full amplitude is tried first, and each failure halves the step in amplitude. If the
        steps become too small, this raises `ContinuationStopped`. The first try has this `degree`,
        and starts from `guess`, which maps states of the generator to the nonlinear part of `z`.
        """
        rough, step, cause = max(_ROUGH_ACCURACY, tolerance), 1.0, None
        known: Solution | None = None
        while (reached := known.share if known else 0.0) < 1:
            if step < max(_AMPLITUDE_RESOLUTION * reached, _LEAST_AMPLITUDE_STEP):
                raise ContinuationStopped(reached, cause)
            share, is_first = min(reached + step, 1.0), step == 1
            most = self.most_terms if is_first else min(FEW_TERMS, self.most_terms)
            try:
                start = self._solve_at(known.basis.degree if known else degree, share, known, guess)
                found = self._refined(start, rough, most)
            except (Undefined, Diverged) as error:
                cause, step = type(error), (share - reached) / 2
                continue
            if found.error <= rough:
                known = found
            else:
                cause, step = None, (share - reached) / 2
        assert known
        return self._refined(known, tolerance, self.most_terms, is_final=True)

    def collocation(self, degree: int, share: float = 1.0) -> Collocation:
        transform = self._transform(self.region.basis(degree))
        return Collocation(self.equations, self.region, transform, share)

    def stability(self, found: Solution) -> Floquet:
        """The stability of the equations, linearised along a solution at its full amplitude."""
        equations, region, k = self.equations, self.region, self.equations.order
        torus = replace(region, has_interior=False)
        transform = self._transform(torus.basis(found.basis.degree))
        states = torus.states(*transform.points)
        variables = states @ equations.linear.T + found.remainder(region.points(states))
        slopes = Collocation(equations, torus, transform, 1.0).slopes(variables, found.sizes)
        series = transform.fit(slopes.reshape(len(slopes), -1))
        units = found.sizes / found.sizes[:, None]

        def A(times: Array) -> Array:
            values = transform.basis(*torus.points(torus.motion(times))) @ series
            J = np.repeat(equations.jacobian[None], len(times), axis=0)
            J[:, :, equations.varying] += values.real.reshape(len(times), *slopes.shape[1:])
            J *= units
            return J[:, :k, :k] - J[:, :k, k:] @ np.linalg.solve(J[:, k:, k:], J[:, k:, :k])

        return floquet(A, region.omega, region.timebase)

    def _transform(self, basis: Basis) -> Transform:
        if basis not in self._transforms:
            self._transforms[basis] = Transform(basis)
        return self._transforms[basis]

    def _solve_at(
        self,
        degree: int,
        share: float,
        known: Solution | None,
        guess: Callable[[Array], Array] | None = None,
    ) -> Solution:
        collocation = self.collocation(degree, share)
        points = collocation.transform.points
        if known:  # a polynomial must not be extrapolated, so its values are scaled up instead
            return collocation.solve(known.remainder(points) * share / known.share, known.sizes)
        if guess:
            return collocation.solve(guess(share * self.region.states(*points)))
        return collocation.solve(np.zeros((len(points[0]), len(self.equations.linear))))

    def _refined(
        self, start: Solution, tolerance: float, most: int, is_final: bool = False
    ) -> Solution:
        """Raise the degree until the error is within `tolerance` or ceases to fall.

        If Newton's method fails, that is raised, unless `is_final`: then the best so far stands.
        """
        found, residuals = [start], [start.error]
        for degree in self._degrees(start.basis.degree, most):
            # A sharp bend converges only once it is resolved, so small bases always get their turn.
            is_costly = degree > 9 and self.region.basis(degree).size > _CHEAP_TERMS
            is_stalled = is_costly and len(found) > 2 and residuals[-1] > residuals[-3] / 1.7
            if found[-1].error <= tolerance or is_stalled:
                break
            try:
                new = self._solve_at(degree, start.share, found[-1])
            except (Undefined, Diverged):
                if is_final:
                    break
                raise
            # The last solution was off by this, which shows how far its residual understates.
            points = new.basis.points(200)
            change = largest((new.remainder(points) - found[-1].remainder(points)) / new.sizes)
            found[-1] = replace(found[-1], error=max(found[-1].error, change))
            found.append(
                replace(new, error=_SAFETY_FACTOR * new.error * max(change / residuals[-1], 1))
            )
            residuals.append(new.error)
        return min(found, key=lambda solution: solution.error)

    def _degrees(self, above: int, most: int) -> list[int]:
        sizes = [self.region.basis(degree).size for degree in range(_DEGREES[-1] + 1)]
        highest = int(np.searchsorted(sizes, min(most, sizes[-1]), side="right")) - 1
        degrees = sorted({min(degree, highest) for degree in _DEGREES})
        return [degree for degree in degrees if degree > above and sizes[degree] > sizes[above]]
