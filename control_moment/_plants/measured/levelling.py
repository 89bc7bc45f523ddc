"""Continue an estimate down to 0, if its lowest lines are those of a lag.

Under integral action a loop hides the plant's slowest frequencies, so an estimate often starts near
the corner of the main lag. There ``1 / G`` is close to a polynomial, which gives the gain at 0.
"""

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.timebase import TimeBase
from .integrating import rate_variable
from .sweep import comparable_size

# The polynomial has so many terms. It is fitted up to this multiple of the lowest frequency, and to
# at least so many lines. They share their errors, and count as the last number of independent ones.
_TERMS, _BAND, _LEAST_LINES, _INDEPENDENT = 4, 4.0, 8, 4
# The gain at 0 must be known to this share. And the lowest line must lag it by less than 60°, which
# that of an integrator never does.
_KNOWN, _LEAST_COSINE = 0.3, 0.5
# No polynomial is expected to fit better than this.
_CLOSEST = 0.02
# The new lines, as shares of the lowest frequency.
_BELOW = np.arange(4) / 4


def levelled_off(
    omega: Array, response: Array, error: Array, controls: list[int], timebase: TimeBase
) -> tuple[Array, Array, Array] | None:
    """The same three with lines down to 0; None unless the gains from the controls are known."""
    count = max(int(omega.searchsorted(_BAND * omega[0])), _LEAST_LINES)
    if count > len(omega) or omega[count - 1] > _BAND**2 * omega[0]:
        return None
    known, below = (
        np.vander(rate_variable(each, timebase) / omega[0], _TERMS, True)
        for each in (omega[:count], _BELOW * omega[0])
    )
    # A path without a lag to show may be anything of about its size.
    gains = np.ones((len(_BELOW), 1, 1)) * response[0].real
    errors = np.ones(gains.shape) * np.hypot(np.abs(response[0]), error[0])
    gains = gains.astype(complex)
    for i, j in np.ndindex(response.shape[1:]):
        if found := _inverse_polynomial(known, response[:count, i, j], error[:count, i, j]):
            gains[:, i, j] = 1 / (below @ found[0])
            share = np.interp(_BELOW, [0, 1], [found[1], error[0, i, j] / abs(response[0, i, j])])
            errors[:, i, j] = share * np.abs(gains[:, i, j])
    if np.any(errors[0][:, controls] > _KNOWN * comparable_size(np.abs(gains[0][:, controls]))):
        return None
    lines = (_BELOW * omega[0], omega), (gains, response), (errors, error)
    omega, response, error = map(np.concatenate, lines)
    return omega, response, error


def _inverse_polynomial(powers: Array, G: Array, error: Array) -> tuple[Array, float] | None:
    """Its coefficients, and the relative error of the first; None if `G` is not a lag."""
    weights = reciprocal(np.hypot(error * reciprocal(np.abs(G)), _CLOSEST))
    terms = powers * (G * weights)[:, None]
    solver = np.linalg.pinv(np.vstack([terms.real, terms.imag]))
    coefficients = solver[:, : len(G)] @ weights
    misfit = max(np.sqrt(np.mean(np.abs(terms @ coefficients - weights) ** 2)), 1)
    doubt = misfit * np.linalg.norm(solver[0]) * np.sqrt(len(G) / _INDEPENDENT / 2)
    if (coefficients[0] * G[0]).real <= _LEAST_COSINE**2 or abs(G[0] * coefficients[0]) > 2:
        return None
    return coefficients, float(doubt / abs(coefficients[0]))
