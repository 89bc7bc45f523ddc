"""Real polynomials in 120-digit arithmetic, and the bases in which they are well conditioned.

A polynomial is an array of `Decimal`, highest power first. Every double is such a number, so the
user's coefficients enter as they are, and a result is rounded to double precision once.

Each basis belongs to a monic `a` of degree `n`, and lists monic polynomials ``p_0, …, p_{n−1}`` of
those degrees. If `a` is stable, the functions ``p_i / a`` of Routh's table are orthogonal on the
imaginary axis, and those of the Schur-Cohn table on the unit circle. No root is computed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext

import numpy as np

from ..._core.arrays import Array

Basis = Callable[[Array], list[Array]]

_DIGITS = 120
# A difference that has lost this much is an exact zero: doubles cannot come so close otherwise.
_CANCELLED = Decimal("1e-80")
_ZERO, _ONE = Decimal(0), Decimal(1)


def extended_precision() -> AbstractContextManager[Context]:
    """The context in which to compute with these polynomials. It cannot overflow."""
    return localcontext(Context(prec=_DIGITS, Emin=MIN_EMIN, Emax=MAX_EMAX))


def extended(values: Array) -> Array:
    """The same doubles, as `Decimal`."""
    return np.array([Decimal.from_float(value) for value in values.tolist()], dtype=object)


def times_power(p: Array, k: int) -> Array:
    """``p(s) s^k``."""
    return np.append(p, np.full(k, _ZERO))


def divide(b: Array, a: Array) -> tuple[Array, Array]:
    """The quotient and the remainder of `b` by a monic `a`."""
    b, n = b.copy(), len(a) - 1
    steps = max(len(b) - n, 0)
    for i in range(steps):
        b[i + 1 : i + 1 + n] = _difference(b[i + 1 : i + 1 + n], b[i] * a[1:])
    return b[:steps], b[steps:]


def coordinates(b: Array, basis: list[Array]) -> Array:
    """The `c` for which ``b = Σ c_i p_i``."""
    b = np.append(np.full(len(basis) - len(b), _ZERO), b)
    for i, p in enumerate(reversed(basis)):
        if b[i]:
            b[i + 1 :] = _difference(b[i + 1 :], b[i] * p[1:])
    return b[::-1]


def recurrence(a: Array, basis: list[Array]) -> Array:
    """The Hessenberg matrix `H` for which ``s p_i = Σ H_ij p_j`` modulo `a`, in doubles."""
    H = np.eye(len(basis), k=1)
    for i, (p, above) in enumerate(zip(basis, [*basis[1:], a], strict=True)):
        H[i, : i + 1] = coordinates(_difference(times_power(p, 1), above)[1:], basis[: i + 1])
    return H


def power_basis(a: Array) -> list[Array]:
    """``1, s, s², …``, whose recurrence is the companion matrix."""
    return [times_power(np.array([_ONE]), degree) for degree in range(len(a) - 1)]


def routh_basis(a: Array) -> list[Array]:
    """The rows of Routh's table, whose recurrence is the tridiagonal matrix of Schwarz."""
    rows: list[Array] = []
    upper, lower = a.copy(), a[1:].copy()
    upper[1::2] = lower[1::2] = _ZERO
    while len(lower):
        row = _monic(lower, upper)
        rows.append(row)
        upper, lower = row, _difference(upper, times_power(row, 1))[2:]
    return rows[::-1]


def schur_cohn_basis(a: Array) -> list[Array]:
    """The rows of the Schur-Cohn table, whose recurrence is that of a lattice filter."""
    rows = [a]
    while len(upper := rows[-1]) > 1:
        rows.append(_monic(_difference(upper, upper[-1] * upper[::-1])[:-1], upper))
    return rows[:0:-1]


def evaluate(b: Array, a: Array, points: Array) -> tuple[Array, Array, Array]:
    """``b / a`` at the points, and ``Σ |b_k s^k| / |a|`` and ``Σ |a_k s^k| / |a|``.

    Rounding a coefficient of `b` moves the first by eps times the second. All are NaN at a pole.
    """
    x, y, radius = extended(points.real), extended(points.imag), extended(np.abs(points))

    def horner(p: Array) -> tuple[Array, Array, Array]:
        real = imag = terms = np.full(len(points), _ZERO)
        for c in p:
            real, imag, terms = (
                real * x - imag * y + c,
                real * y + imag * x,
                terms * radius + abs(c),
            )
        return real, imag, terms

    (b_real, b_imag, b_terms), (a_real, a_imag, a_terms) = horner(b), horner(a)
    square = a_real * a_real + a_imag * a_imag
    square[square == 0] = Decimal("NaN")
    value = np.empty(len(points), complex)
    value.real = (b_real * a_real + b_imag * a_imag) / square
    value.imag = (b_imag * a_real - b_real * a_imag) / square
    b_size, a_size = (np.sqrt((t * t / square).astype(float)) for t in (b_terms, a_terms))
    return value, b_size, a_size


def _monic(row: Array, above: Array) -> Array:
    """The next row of a table. As in Routh's test, a singular one gives way to a derivative."""
    if not row[0]:
        row = above[:-1] * np.arange(len(row), 0, -1).astype(object)
    return row / row[0]


def _difference(x: Array, y: Array) -> Array:
    difference = x - y
    difference[np.abs(difference) <= _CANCELLED * np.abs(x)] = _ZERO
    return difference
