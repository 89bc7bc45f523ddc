"""Units for a sparse plant that is bordered by the few states of a compensator.

Those come in any size beside the plant's. That leaves the poles alone, but it can make the loop so
far from normal that Arnoldi's method and a Krylov projection find none of them.
"""

import numpy as np
from scipy.sparse.linalg import norm

from .arrays import Array, power_of_two
from .balance import balance_matrix
from .descriptor import sinkhorn
from .pencil import Pencil, scaled


def balance_border(loop: Pencil, plant: Pencil) -> tuple[Pencil, Array, Array]:
    """The pencil in good units, the factors of its equations, and the sizes of its states.

    The first states are those of `plant`. The rest of `E` is diagonal, with ones and zeros.
    """
    E, order = loop.sparse_mass, plant.size
    rows, columns, own = np.ones(loop.size), np.ones(loop.size), slice(order)
    if not loop.has_definite_mass:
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
    return Pencil(A, E, is_balanced=True), rows, columns
