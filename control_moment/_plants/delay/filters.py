"""Rational filters that stand for the delays ``exp(−s τ)`` of a `DelaySystem`.

The continuous ones are cascades of all-pass sections, ``F + Fᵀ = −g gᵀ``. Their states are
orthonormal functions (Takenaka, Malmquist), so they are well conditioned at any order.
"""

from functools import cache

import numpy as np
import scipy.linalg

from ..._core.arrays import Array
from ..._linalg.frequency import Realization
from ..delay_system import DelaySystem

# Padé's approximant of order n has the phase to a degree up to about ω τ = 1.5 n − 2.
_LOWEST_ORDER, _ORDERS_PER_RADIAN, _HIGHEST_ORDER = 4, 2, 24


def pade_orders(system: DelaySystem, bandwidth: float) -> tuple[int, ...]:
    """For each channel, an order that is accurate to about three times `bandwidth`."""
    radians = system.delays * np.abs(system.cancelled).max(initial=bandwidth)
    orders = np.minimum(_LOWEST_ORDER + _ORDERS_PER_RADIAN * radians, _HIGHEST_ORDER)
    return tuple(map(int, orders))


def with_pade(system: DelaySystem, orders: tuple[int, ...]) -> Realization:
    """Each delay becomes its diagonal Padé approximant."""
    filters = []
    for k in np.flatnonzero(system.delays):
        F, g = _all_pass(_pade_poles(orders[k]) / system.delays[k])
        sign = np.full((1, 1), (-1.0) ** orders[k])
        filters.append((np.array([k]), Realization(F, g, -sign * g.T, sign)))
    return system.with_filters(system.filter_bank(filters))


def with_interpolants(system: DelaySystem, nodes: Array) -> Realization:
    """Each delay becomes a stable filter that equals it at the nodes and at their conjugates.

    A node that is repeated matches derivatives too. If `Z` has the nodes as its eigenvalues, then
    ``(Z − g gᵀ, g, gᵀ exp(−Z τ))`` has the moment of the delay at `Z` (Astolfi, 2010).
    """
    nodes, filters = np.append(nodes, system.cancelled), []
    nodes = nodes[nodes.imag >= 0]
    for source in np.unique(system.sources[system.delays > 0]):
        channels = np.flatnonzero((system.sources == source) & (system.delays > 0))
        delays = system.delays[channels]
        # With this shift ‖exp(−Z τ)‖ ≤ e for steady tones, however many and however close.
        shift = 1 / delays.max() - nodes.real.min(initial=0)
        F, g = _all_pass(-nodes.conj() - shift)
        Z = -F.T - shift * np.eye(len(F))
        H = np.vstack([g.T @ scipy.linalg.expm(-delay * Z) for delay in delays])
        filters.append((channels, Realization(F - shift * np.eye(len(F)), g, H, 0 * H[:, :1])))
    return system.with_filters(system.filter_bank(filters))


def with_shift_registers(system: DelaySystem, period: float) -> Realization:
    """Delays of whole samples, exactly."""
    samples, filters = np.rint(system.delays / period).astype(int), []
    for source in np.unique(system.sources[samples > 0]):
        channels = np.flatnonzero((system.sources == source) & (samples > 0))
        n = samples[channels].max()
        taps = np.eye(n)[samples[channels] - 1]
        filters.append(
            (channels, Realization(np.eye(n, k=-1), np.eye(n, 1), taps, 0 * taps[:, :1]))
        )
    return system.with_filters(system.filter_bank(filters))


def _all_pass(poles: Array) -> tuple[Array, Array]:
    """``(F, g)`` with these stable poles, of which a complex one stands for its conjugate too."""
    g: list[float] = []
    turns: list[float] = []
    for pole in poles:
        g += [np.sqrt(-4 * pole.real), 0.0] if pole.imag else [np.sqrt(-2 * pole.real)]
        turns += [abs(pole), 0.0] if pole.imag else [0.0]
    coupling, rotation = np.outer(g, g), np.diag(turns[:-1], 1)
    F = rotation - rotation.T - np.tril(coupling, -1) - np.diag(coupling.diagonal()) / 2
    return F, np.array(g)[:, None]


@cache
def _pade_poles(order: int) -> Array:
    """For a delay of 1, from the continued fraction of ``tanh(s / 2)``."""
    links = np.diag(0.5 / np.sqrt(4.0 * np.arange(1, order) ** 2 - 1), 1)
    ladder = links - links.T
    ladder[0, 0] = -0.5
    poles = 1 / np.linalg.eigvals(ladder).astype(complex)
    return poles[poles.imag >= 0]
