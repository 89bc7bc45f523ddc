"""From the response between the samples to that of the continuous plant.

Behind a hold `h`, the samples show ``Σ G(jθ_k) h(jθ_k)``, over the aliases ``θ_k = θ + 2π k``.
Dividing by ``h(jθ)`` leaves `G` and the aliases ``G(jθ_k) θ / θ_k``, which make up a fifth of a lag
at half the Nyquist frequency. They are taken from an asymptote that is fitted to the highest lines:
a delay, and a few powers of ``1 / s``. What that guess leaves open joins the standard error.
"""

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._linalg.rational_fit import real_least_squares
from ..._plants.measured.uncertain_lines import informative

# The terms fall like 1/k², so these leave out 2 % of the sum.
_ALIASES = 2 * np.pi * np.delete(np.arange(-32, 33), 32)
# The asymptote has these powers, and is fitted to so many lines, down to this share of the highest.
_POWERS, _FITTED, _LOWEST = np.arange(1, 5), 30, 1 / 3
# The delays that are tried, in samples, beside the one that the slope of the phase gives.
_DELAYS = np.linspace(-2, 1, 61)
# No asymptote should fit better than the first share. One that misses by the second is void.
_CLOSEST, _VOID = 0.003, 0.3
# What lies above the Nyquist frequency was never seen, so this share of the aliases stays in doubt.
_LEAST_DOUBT = 0.1
_STEEP = 1.9


def without_hold(angles: Array, response: Array, error: Array) -> tuple[Array, Array]:
    """The response and its standard error, at these frequencies in radians per sample."""
    hold = (np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi)))[:, None, None]
    response, error = response / hold, error / np.abs(hold)
    is_known = informative(response, error) & (angles > 0)[:, None, None]
    for i, j in np.argwhere(is_known.any(axis=0)):
        (known,) = np.nonzero(is_known[:, i, j])
        known = known[angles[known] >= _LOWEST * angles[known[-1]]]
        aliases, doubt = _aliases(angles, angles[known], response[known, i, j], error[known, i, j])
        response[:, i, j] -= aliases
        error[:, i, j] = np.hypot(error[:, i, j], doubt)
    return response, error


def _aliases(angles: Array, highest: Array, G: Array, error: Array) -> tuple[Array, Array]:
    """Their sum at the `angles` and its standard error, from the `highest` lines of one path."""
    # Their likely size, if the gain goes on falling like one pole, or plainly like two.
    slope = np.polyfit(np.log(highest), np.log(np.abs(G)), 1)[0] if len(G) > 2 else 0
    power, beyond = 2 if slope < -_STEEP else 1, np.abs(angles[:, None] + _ALIASES)
    most = np.median(np.abs(G) * highest**power) * angles * np.sum(beyond ** (-power - 1), axis=1)
    if len(G) <= len(_POWERS):
        return np.zeros(len(angles)), most

    turns = np.angle(G[1:] * G[:-1].conj()) / np.diff(highest)
    delays = np.unique((_DELAYS - np.median(turns)).clip(0))
    some = slice(None, None, len(G) // _FITTED + 1)
    highest, G, sizes = highest[some], G[some], np.hypot(error, _CLOSEST * np.abs(G))[some]
    own = np.exp(-1j * np.outer(delays, highest))[:, :, None] * (1j * highest[:, None]) ** -_POWERS
    bases = (own + _alias_terms(highest, delays)) / sizes[:, None]
    gains = np.array([real_least_squares(basis, G / sizes) for basis in bases])
    misfits = np.mean(np.abs((bases @ gains[:, :, None])[:, :, 0] - G / sizes) ** 2, axis=1)

    # The lines share their errors, so they count as a few, and several delays may fit as well.
    odds = np.exp(-len(_POWERS) * (misfits - misfits.min()) / max(misfits.min(), 1))
    odds /= odds.sum()
    each = np.einsum("dfp,dp->df", _alias_terms(angles, delays), gains)
    aliases, spread = odds @ each, np.sqrt(odds @ np.abs(each - odds @ each) ** 2)
    missed = np.sqrt(misfits.min() * np.mean(np.abs(sizes / G) ** 2)) / _VOID
    # Lines far below the Nyquist frequency say little of the asymptote.
    unseen = 1 - highest[-1] / np.pi
    trust = np.clip(min(1 - missed, 2 * (1 - unseen)), 0, 1)
    trust = trust * np.minimum(2 * most * reciprocal(np.abs(aliases) + spread), 1)
    doubt = np.maximum(1 - trust, max(unseen**2, _LEAST_DOUBT)) * np.maximum(
        most, trust * np.abs(aliases)
    )
    return trust * aliases, np.hypot(trust * spread, doubt)


def _alias_terms(angles: Array, delays: Array) -> Array:
    """(delays, angles, powers): the sum of the aliases of ``exp(−delay s) / s^power``."""
    every = angles[:, None] + _ALIASES
    terms = (angles[:, None] / every)[:, :, None] * (1j * every[:, :, None]) ** -_POWERS
    summed = np.exp(-1j * np.outer(delays, _ALIASES)) @ terms
    return np.asarray(
        summed.transpose(1, 0, 2) * np.exp(-1j * np.outer(delays, angles))[:, :, None]
    )
