"""Separate the dynamics of ``E x' = A x + B u`` from its algebraic constraints.

Constraints give ``s E − A`` infinite eigenvalues, in Jordan blocks as long as the index: 2 for
an incompressible flow, 3 for a mechanism. Rounding scatters a block of length `k` to about
``ε^(−1/k)`` times the system's own rates, where it looks like fast poles of either sign. So they
are never told by their size. A small pencil is deflated by rank decisions (the staircase of Van
Dooren, 1979), and a large one is filtered by powers of ``inv(s E − A) E``, which annihilate them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._core.arrays import EPS, Array, largest, power_of_two, probe, reciprocal
from .._core.errors import AccuracyError, MomentError
from .._core.tolerances import BASIS_ROUNDING
from .frequency import Realization
from .pencil import Pencil, Solve, scaled

# The longest Jordan block at infinity that is filtered out of a large pencil.
INDEX = 3
# Few sweeps on the logarithms undo units; many would grade a convection from end to end.
_LOG_SWEEPS, _SWEEPS = 20, 50
# At this multiple of the fastest rate, the filter treats all poles alike: (1 − λ / s)^−3 is within
# 0.1 of 1.
_FAR = 30.0
# The relative error that a solve at that point should have, and the most that it may have. The
# point is lowered by a factor of 4 so many times at most, which makes nine decades.
_ACCURATE, _USABLE, _MOST_LOWERINGS = 1e-5, 1e-3, 16
# Each pass of the filter gains a digit.
_PASSES = 14
# To see if the response grows, it is computed at so many rates beyond the fastest, in this ratio.
_PROBED_RATES, _RATIO = 7, 20.0


@dataclass(frozen=True)
class Descriptor:
    """A sparse pencil in units in which its equations and states are of like size."""

    pencil: Pencil
    rows: Array  # the factors of the user's equations, as a column
    columns: Array  # the user's states are the pencil's times these
    fastest: float  # an estimate from above of the poles that rounding lets be found
    solve_far: Solve  # with ``s E − A``, at an `s` far beyond them

    @classmethod
    def balance(cls, pencil: Pencil) -> "Descriptor":
        rows, columns = np.ones((2, pencil.size)) if pencil.is_balanced else sinkhorn(pencil)
        balanced = Pencil(scaled(pencil.A, rows, columns), scaled(pencil.E, rows, columns))
        rates, masses = _dynamic_part(balanced).sum(axis=1), abs(balanced.E).sum(axis=1)
        fastest = largest(rates * reciprocal(masses)) or 1.0
        return cls(balanced, rows[:, None], columns, *_far_solver(balanced, fastest))

    @property
    def far(self) -> float:
        """The point of `solve_far`, beyond which rounding may swamp a solve."""
        return _FAR * self.fastest

    def split_inputs(self, B: Array) -> tuple[Array, Array]:
        """The part of `B` that drives the poles, and the states that follow the rest at once.

        ``F = (s inv(s E − A) E)^INDEX`` is 0 on the constraints and nearly 1 on the poles, so the
        powers of ``I − F`` tend to the projector on the constraints.
        """
        instant = self.solve_far(B)
        for _ in range(_PASSES):
            filtered = instant
            for _ in range(INDEX):
                filtered = self.far * self.solve_far(self.pencil.mass(filtered))
            instant = instant - filtered
        return B - self.pencil.at(self.far) @ instant, instant


def sinkhorn(pencil: Pencil) -> tuple[Array, Array]:
    """Row and column factors for ``|A| + rate |E|``, with the rate at which both weigh the same."""
    A, E, dynamic = abs(pencil.A), abs(pencil.E), _dynamic_part(pencil)
    (rows, columns), rate = _level_logarithms(A, E), 1.0
    for _ in range(_SWEEPS):
        if dynamic.count_nonzero():
            rate = (rows @ dynamic @ columns) / (rows @ E @ columns)
        rows = reciprocal(A @ columns + rate * (E @ columns))
        columns = reciprocal(rows @ A + rate * (rows @ E))
    return power_of_two(rows), power_of_two(columns)


def _dynamic_part(pencil: Pencil) -> Any:
    """``|A|`` without the constraints and their multipliers, which have no rate."""
    E = abs(pencil.E)
    return scaled(abs(pencil.A), E.sum(axis=1) > 0, E.sum(axis=0) > 0)


def require_proper(pencil: Pencil, B: Array, C: Array) -> None:
    if differentiates(pencil, B, C):
        raise AccuracyError(
            "the plant differentiates its inputs: its response grows without bound with the "
            "frequency, so it has no state-space form. Add the lag of the actuator or of the "
            "sensor to the model, or choose outputs that do not follow a derivative of an input."
        )


def differentiates(pencil: Pencil, B: Array, C: Array) -> bool:
    """Whether the response still grows at the highest frequency that rounding allows."""
    if pencil.has_definite_mass:
        return False
    system = Descriptor.balance(pencil)
    pencil, B, C = system.pencil, system.rows * B, C * system.columns
    twin, gain = perturbed(pencil), np.full((len(C), B.shape[1]), np.inf)
    growing = np.zeros(gain.shape, bool)
    for point in system.fastest * _RATIO ** np.arange(_PROBED_RATES):
        try:
            states, other = (each.factor(each.at(point))(B) for each in (pencil, twin))
        except np.linalg.LinAlgError:  # rounding has swamped A, so no higher point can tell
            break
        previous, gain = gain, np.abs(C @ states)
        noise = np.abs(C @ (states - other)) + BASIS_ROUNDING * np.abs(C) @ np.abs(states)
        certain = gain > 100 * noise
        growing[certain] = (gain > _RATIO / 2 * previous)[certain]
        if not certain.any():
            break
        gain[~certain] = np.inf
    return bool(growing.any())


def perturbed(pencil: Pencil) -> Pencil:
    """A sparse pencil with the last digits of its entries changed."""
    A, E = pencil.A.copy(), pencil.E.copy()
    changes = 1 + BASIS_ROUNDING * probe(A.nnz + E.nnz, 1).ravel()
    A.data, E.data = A.data * changes[: A.nnz], E.data * changes[A.nnz :]
    return Pencil(A, E)


def proper_part(A: Array, E: Array, B: Array, C: Array, D: Array) -> Realization:
    """``C inv(s E − A) B + D`` without its terms in `s`, `s²`, ..., for dense, balanced matrices.

    Each step solves the equations that have no derivative for as many states. Their derivatives
    enter the other equations, so `B` and `D` become polynomials in `s`, stored by rising power.
    """
    # Two copies with other last digits go through the same steps, and show what rounding does.
    noise = BASIS_ROUNDING * probe(6 * len(A), len(A)).reshape(2, 3, *A.shape)
    noise = noise * np.array([0, 1, 1])[:, None, None]
    A, E = A + largest(A) * noise[0], E + largest(E) * noise[1]
    B, D = B[None], D[None]
    while (k := _rank(np.linalg.svd(E, compute_uv=False))) < len(C.T):
        left = np.linalg.svd(E)[0].swapaxes(1, 2)
        A, E, B = left @ A, left @ E, left[0] @ B
        _, values, right = np.linalg.svd(A[:, k:])
        if _rank(values) < len(C.T) - k:
            raise _undetermined()
        right = right[:, ::-1].swapaxes(1, 2)  # the states that the constraints leave free first
        A, E, C = A @ right, E @ right, C @ right[0]
        solved = -np.linalg.solve(A[0, k:, k:], B[:, k:])
        B = _plus_derivative(B[:, :k] + A[0, :k, k:] @ solved, -E[0, :k, k:] @ solved)
        D = _plus_derivative(D + C[:, k:] @ solved, 0 * D)
        A, E, C = A[:, :k, :k], E[:, :k, :k], C[:, :k]

    # Horner's rule, with s inv(s I − A) = I + inv(s I − A) A.
    A, B = np.linalg.solve(E[0], A[0]), np.linalg.solve(E[0], B)
    drive, direct = B[-1], 0 * D[0]
    for coefficient in B[-2::-1]:
        drive, direct = coefficient + A @ drive, C @ drive
    # These states mix all units, and powers of such an A are accurate only if it is triangular.
    A, basis = scipy.linalg.schur(A)
    return Realization(A, basis.T @ drive, C @ basis, D[0] + direct)


def _far_solver(pencil: Pencil, fastest: float) -> tuple[float, Solve]:
    """The fastest rate that can be resolved, and a solver for ``s E − A`` far beyond it.

    With constraints the error of a solve grows as a power of `s`, so the estimate `fastest` is
    lowered for as long as that makes the solve more accurate.
    """
    best, least = None, np.inf
    for rate in fastest / 4.0 ** np.arange(_MOST_LOWERINGS):
        solve, error = _solve_and_error(pencil, _FAR * rate)
        if least < _USABLE and error > least / 2:
            break
        if solve and error < min(least, _USABLE):
            best, least = (rate, solve), error
        if least < _ACCURATE:
            break
    if best is None:
        raise _undetermined()
    return best


def _solve_and_error(pencil: Pencil, point: float) -> tuple[Solve | None, float]:
    """A solver for ``point E − A``, and how much rounding changes a solution, relatively."""
    try:
        solve, noise = pencil.factor(pencil.at(point)), probe(pencil.size, 2)
    except np.linalg.LinAlgError:  # the caller tries a lower point, and raises if none serves
        return None, np.inf
    with np.errstate(all="ignore"):
        x = solve(noise[:, :1])
        return solve, EPS * largest(solve(pencil.terms(point, x / largest(x)) * noise[:, 1:]))


def _level_logarithms(A: Any, E: Any) -> tuple[Array, Array]:
    """Row and column factors that bring the entries of `A` and ``rate E`` near 1 (Ward, 1981)."""
    A, E, n = A.tocoo(), E.tocoo(), A.shape[0]
    i, j = np.append(A.row, E.row), np.append(A.col, E.col)
    logs, factors = np.log(np.append(A.data, E.data)), np.zeros((2, n))
    for _ in range(_LOG_SWEEPS):
        logs[A.nnz :] -= logs[A.nnz :].sum() / max(E.nnz, 1)
        for own, index in zip(factors, (i, j), strict=True):
            mean = np.bincount(index, logs, n) * reciprocal(np.bincount(index, minlength=n))
            own -= mean
            logs -= mean[index]
    return np.exp(factors[0]), np.exp(factors[1])


def _rank(values: Array) -> int:
    """How many singular values (first row) exceed their change under rounding (other rows)."""
    return int(np.sum(values[0] > np.abs(values - values[0]).max(axis=0)))


def _plus_derivative(first: Array, second: Array) -> Array:
    """The coefficients of ``first(s) + s second(s)``."""
    return np.concatenate([first[:1], first[1:] + second[:-1], second[-1:]])


def _undetermined() -> MomentError:
    return MomentError(
        "the plant's equations do not determine its states: s E - A is singular for every s, to "
        "working precision. Remove a constraint that repeats others, or fix a free level, such as "
        "that of a pressure. If neither is the cause, do not mix states of very different size."
    )
