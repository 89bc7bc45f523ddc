"""What a design makes of a sweep whose lines come with standard errors.

Its band ends where the lines stop saying anything. Within the band, a line that is lost in its
error still bounds the gain, as at a notch. One that does not do so gives way to its neighbours.
"""

import control as ct
import numpy as np

from ..._core.arguments import as_array
from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._core.timebase import TimeBase
from ..._linalg.balance import equilibrate
from .integrating import find_integrators
from .levelling import levelled_off
from .low_end import Remarks, lines_bent_by_friction
from .sweep import Sweep

# A design holds for every response within so many standard errors.
COVERED = 2.0
# A line says something if it is so many standard errors from 0, and is joined by such lines to one
# that is the second number away, as noise alone hardly ever is.
SIGNIFICANT, _CERTAIN = 3.0, 5.0
# The weakest direction of several loops may be lost in the noise up to this multiple of the lowest
# frequency that says something.
_WEAK_BAND = 4.0


def read_errors(sys: ct.FrequencyResponseData) -> Array | None:
    """The attribute `standard_error`, as (frequencies, outputs, inputs); None if there is none."""
    if (given := getattr(sys, "standard_error", None)) is None:
        return None
    error = as_array(given, "the standard_error of sys")
    if error.size != sys.frdata.size or np.any(error < 0):
        raise MomentError(
            f"the standard_error of sys has shape {error.shape}, expected {sys.frdata.shape} and "
            "no negative entry"
        )
    return error.reshape(sys.frdata.shape).transpose(2, 0, 1)


def informative(response: Array, error: Array) -> Array:
    """Marks the entries that stand out of their noise. The frequencies come first."""
    is_significant = np.abs(response) > SIGNIFICANT * error
    is_certain, runs = np.abs(response) > _CERTAIN * error, np.cumsum(~is_significant, axis=0)
    for i, j in np.ndindex(response.shape[1:]):
        is_significant[:, i, j] &= np.isin(runs[:, i, j], runs[is_certain[:, i, j], i, j])
    return np.asarray(is_significant)


def usable_lines(
    omega: Array, response: Array, error: Array, controls: list[int], timebase: TimeBase
) -> tuple[tuple[Array, Array, Array], Remarks]:
    """The frequencies, the response and its errors to design on, and what was left out."""
    is_said = informative(response, error)
    (said,) = np.nonzero(is_said[:, :, controls].any(axis=(1, 2)))
    if not said.size:
        raise MomentError(
            "no line of sys stands out of its standard_error. Excite the plant harder, or for "
            "longer."
        )
    response, error, is_bridged = _bridged(omega, response, error, is_said)
    G, noise, first, end = response[:, :, controls], error[:, :, controls], said[0], said[-1] + 1
    near = said[omega[said] <= _WEAK_BAND * omega[first]]
    first = next((line for line in near if _is_determined(G[line], noise[line])), first)
    words, silent = [], len(omega) - (end - first) + np.count_nonzero(is_bridged[first:end])
    if silent:
        words.append(f"It ignores {silent} of the {len(omega)} lines, which say nothing.")
    lines, continued = _continued(
        omega[first:end], response[first:end], error[first:end], controls, timebase
    )
    return lines, Remarks(" ".join([*words, continued]).strip())


def _continued(
    omega: Array, response: Array, error: Array, controls: list[int], timebase: TimeBase
) -> tuple[tuple[Array, Array, Array], str]:
    """The lines, made to start level or like integrators where they allow it, and how."""
    is_level = not omega[0] or Sweep(omega, response).limit
    if is_level or find_integrators(omega, response, controls, timebase, is_estimate=True):
        return (omega, response, error), ""
    if lines := levelled_off(omega, response, error, controls, timebase):
        return lines, f"Below {omega[0]:.4g} rad/s the response is assumed to level off, as a lag."
    bent = lines_bent_by_friction(omega, response[:, :, controls], error[:, :, controls], timebase)
    words = f"It leaves out {bent} lines below {omega[bent]:.4g} rad/s, as bent by friction."
    return (omega[bent:], response[bent:], error[bent:]), words if bent else ""


def _bridged(
    omega: Array, response: Array, error: Array, is_said: Array
) -> tuple[Array, Array, Array]:
    """With the neighbours' gain wherever the error exceeds it, and a mark on those lines."""
    response, error, is_bridged = response.copy(), error.copy(), np.zeros(len(omega), bool)
    for i, j in np.argwhere(is_said.any(axis=0)):
        (said,), G, noise = np.nonzero(is_said[:, i, j]), response[:, i, j], error[:, i, j]
        after = omega[said].searchsorted(omega)
        below, above = (G[said[each.clip(0, len(said) - 1)]] for each in (after - 1, after))
        is_void = ~is_said[:, i, j] & (noise > np.maximum(np.abs(below), np.abs(above)))
        # The straight line between the neighbours may be off by as much as they differ.
        guess = np.interp(omega, omega[said], G[said])
        doubt = np.interp(omega, omega[said], noise[said]) + np.abs(above - below) / COVERED
        G[is_void], noise[is_void] = guess[is_void], doubt[is_void]
        is_bridged |= is_void
    return response, error, is_bridged


def _is_determined(gain: Array, error: Array) -> bool:
    """Whether every direction of a gain stands out of its error."""
    units = np.outer(*equilibrate(np.abs(gain)))
    doubt = np.abs(np.linalg.pinv(gain * units)) @ (error * units)
    return bool(SIGNIFICANT * np.abs(np.linalg.eigvals(doubt)).max() < 1)
