"""Which computed poles are one repeated pole, and which lie on a given point, such as zero.

Rounding scatters a pole of multiplicity `k` into a ring whose radius is the `k`-th root of the
precision, so no one distance tells. Which test applies depends on what is at hand:

- A matrix: ``s I − A`` is singular to working precision all over the inside of the ring, and not
  between distinct poles. `distinct_eigenvalues` and `is_integrator` test that.
- A few poles of a large pencil: `cluster_at` looks for a gap between the ring and the next pole.
- Only the values: `clusters` within `SCATTER`, and `nonzero_rates`. They may join distinct poles,
  and are for callers that go on to test the cluster, or that only need a scale.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .._core.arrays import EPS, Array, norm
from .._core.tolerances import BASIS_ROUNDING, HALF_PRECISION, MODEL_ROUNDING, NEGLIGIBLE
from .frequency import Realization

# How far rounding scatters a fivefold and a triple pole, as a share of the size of their matrix.
SCATTER, TRIPLE_SCATTER = 1e-3, 1e-4
# A pole that is this much nearer to a point than the next pole is on the point.
_ON_POINT = 1e-6


def components(links: Array, connection: str = "weak") -> list[Array]:
    """The index sets of the connected parts of the graph with this adjacency matrix."""
    if len(links) <= 2:  # a constant or a tone; scipy's checks would cost more than the rest
        both = links & links.T if connection == "strong" else links | links.T
        return [np.arange(2)] if both[1:, :1].any() else list(np.arange(len(links))[:, None])
    count, labels = connected_components(links, connection=connection)
    return [np.flatnonzero(labels == label) for label in range(count)]


def clusters(poles: Array, radii: Array | float) -> list[Array]:
    """The index sets of the poles whose discs of these radii touch, directly or through others."""
    radii = np.broadcast_to(radii, poles.shape)
    return components(np.abs(poles - poles[:, None]) <= radii + radii[:, None])


def nonzero_rates(rates: Array, fastest: float = 0.0) -> Array:
    """The rates that are more than a rounding error of the greatest, or of `fastest` if more."""
    return rates[rates > MODEL_ROUNDING * rates.max(initial=fastest)]


def distinct_eigenvalues(A: Array) -> Array:
    """Each eigenvalue of a balanced matrix once, as the mean of its scattered copies.

    One that is real, 0 or 1 to within rounding is exactly so, as a constant signal needs.
    """
    error = BASIS_ROUNDING * norm(A)
    # Triangular structure is exact, so each irreducible part is judged on its own scale.
    parts = [A[np.ix_(part, part)] for part in components(A != 0, "strong")]
    centres = np.concatenate([_pseudospectral_centres(part) for part in parts])
    centres = np.array([centres[group].mean() for group in clusters(centres, error)])
    real, imag = centres.real, np.where(np.abs(centres.imag) > error, centres.imag, 0.0)
    real = np.where((np.abs(real - 1) <= error) & (imag == 0), 1.0, real)
    return np.where(np.abs(real) > error, real, 0.0) + 1j * imag


def _pseudospectral_centres(A: Array) -> Array:
    """Means of the groups of eigenvalues that a pseudospectrum of rounding size connects."""
    error = BASIS_ROUNDING * norm(A)
    values, left, right = scipy.linalg.eig(A, left=True)
    radius = 10 * error / np.maximum(np.abs((left.conj() * right).sum(0)), EPS)
    gaps = np.abs(values - values[:, None])
    joined = gaps <= error
    for i, j in np.argwhere(np.triu((gaps <= radius + radius[:, None]) & ~joined)):
        middle = (values[i] + values[j]) / 2
        if np.abs(values - middle).min() > 0.49 * gaps[i, j]:  # no third eigenvalue between
            shift = complex(middle.real, abs(middle.imag))
            joined[i, j] = scipy.linalg.svdvals(A - shift * np.eye(len(A)))[-1] <= error
    return np.array([values[group].mean() for group in components(joined)])


def is_integrator(
    poles: Array, steady: float, has_pole_at: Callable[[complex], bool], rate: float = 0.0
) -> Array:
    """Mask of the poles that are at `steady`, which is 0 or 1, or that rounding moved from there.

    `has_pole_at` says whether the system is singular at a point, to working precision. A pole that
    is negligible beside `rate`, a typical one of the system, counts without that test.
    """
    offsets = poles - steady
    # The rounding of a sampled matrix is relative to 1, however slow its poles are.
    found = np.abs(offsets) <= NEGLIGIBLE * rate + HALF_PRECISION * steady
    for index in np.argsort(np.abs(offsets)):
        if not (found[index] or has_pole_at(steady + offsets[index] / 3)):
            break
        found[index] = True
    return found


def cluster_at(poles: Array, point: complex, fastest: float) -> tuple[Array, float]:
    """Those of some known poles that are on `point`, and its distance from the nearest other one.

    `fastest` bounds all poles of the system, known or not, and so sets their rounding errors.
    """
    distances = np.abs(poles - point)
    # Where no other is known, it is taken to be where rounding could not have put it.
    beyond = max(HALF_PRECISION * fastest, abs(point), distances.max(initial=0))
    rising = np.append(np.sort(distances), beyond)
    near, far = rising[:-1], rising[1:]
    double_pole = np.sqrt(100 * EPS * fastest * far).clip(_ON_POINT * far, SCATTER * far)
    count = np.flatnonzero(near <= double_pole).max(initial=-1) + 1
    return poles[np.argsort(distances)[:count]], float(rising[count])


def with_exact_poles(system: Realization, point: float, count: int) -> Realization:
    """`system` with the `count` poles that rounding has scattered about `point` put back on it."""
    A, B, C = system.A - point * np.eye(len(system.A)), system.B.copy(), system.C.copy()
    for k in range(count):
        turn = np.linalg.svd(A[k:, k:])[2][::-1]  # the null vector first
        A[k:], B[k:] = turn @ A[k:], turn @ B[k:]
        A[:, k:], C[:, k:] = A[:, k:] @ turn.T, C[:, k:] @ turn.T
        A[k:, k] = 0
    return Realization(A + point * np.eye(len(A)), B, C, system.D)
