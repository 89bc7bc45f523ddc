"""Units for the states of a sparse plant, and of the loop in which a compensator borders it.

Units leave the poles alone. But bad ones put a system so far from normal that Arnoldi's method and
a Krylov projection find none of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import norm

from ..._core.arrays import Array, largest, power_of_two
from ..._linalg.balance import balance_matrix, osborne
from ..._linalg.descriptor import sinkhorn
from ..._linalg.pencil import Pencil, scaled

# The user's units stay unless a row is this many times larger or smaller than its column.
_SKEWED = 100.0
_SWEEPS = 50


class InUnits(NamedTuple):
    """A pencil with rescaled equations and states."""

    pencil: Pencil
    rows: Array  # the factors of the user's equations
    columns: Array  # the user's states are the pencil's times these


def balance_plant(pencil: Pencil) -> InUnits:
    """Osborne's balancing, for fields in very different units.

    A mass matrix brings its own units. Positions, which have no diagonal entry, are left alone too:
    the units that suit the fast modes of a structure are wrong for its slow ones.
    """
    ones = np.ones(pencil.size)
    if pencil.E is not None or not pencil.A.diagonal().all():
        return InUnits(pencil, ones, ones)
    sizes = abs(pencil.A)

    def imbalance(logarithms: Array) -> Array:
        columns = np.exp(logarithms)
        return np.log(sizes @ columns / columns) - np.log((1 / columns) @ sizes * columns)

    if largest(imbalance(0 * ones)) <= np.log(_SKEWED):
        return InUnits(pencil, ones, ones)
    columns = power_of_two(np.exp(osborne(imbalance, pencil.size, _SWEEPS)))
    return InUnits(Pencil(scaled(pencil.A, 1 / columns, columns)), 1 / columns, columns)


def balance_loop(loop: Pencil, plant: Pencil) -> InUnits:
    """Units in which the compensator's states are of the size of the plant's.

    The plant's states come first in `loop`. The rest of `E` is diagonal, with ones and zeros.
    """
    E, order = loop.sparse_mass, plant.size
    rows, columns, own = np.ones(loop.size), np.ones(loop.size), slice(order)
    if loop.has_definite_mass:
        _, rows[own], columns[own] = balance_plant(plant)
    else:
        rows[own], columns[own] = sinkhorn(Pencil(plant.A, plant.sparse_mass))
    A, masses = scaled(loop.A, rows, columns), abs(scaled(E, rows, columns)).sum(axis=0)
    mass = power_of_two(np.median(masses[own][masses[own] > 0])) if masses[own].any() else 1.0

    # The plant counts as a single state, against which the others are balanced.
    reads, drives = norm(A[order:, own], axis=1), norm(A[own, order:], axis=0) / mass
    moves = masses[order:] > 0
    links = np.block([[0, drives * moves], [(reads * moves)[:, None], A[order:, order:].toarray()]])
    np.fill_diagonal(links, 0)
    sizes = balance_matrix(links)[1]
    # An algebraic state is as large as what it reads, and its equation as the plant's.
    columns[order:] = np.where(moves, sizes[1:] / sizes[0], power_of_two(reads))
    weight = power_of_two(abs(A[own, own]).max())
    rows[order:] = np.where(moves, mass, weight) / columns[order:]
    A, E = scaled(loop.A, rows, columns), None if loop.E is None else scaled(E, rows, columns)
    return InUnits(Pencil(A, E, is_balanced=True), rows, columns)
