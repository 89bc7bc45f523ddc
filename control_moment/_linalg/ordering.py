"""Nested dissection by METIS, for the sparse matrices on which it beats minimum degree.

Those come from solid meshes. The work of a factorisation grows as the cube of the widest cross
section of the mesh, and that of METIS only as the number of nodes.
"""

import hashlib
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, shortest_path

from .._core.arrays import Array

# The two break even where that cube is about this many times the number of nodes. A square has
# 1,000 at a million nodes, and a cube 5,000 at 12,000.
_BREAK_EVEN = 5000
_FEWEST_NODES = 10_000


class Dissection:
    """Gives the order in which to eliminate a CSC matrix; None without pymetis, or where it loses.

    All shifts of a pencil have one pattern, so each order is kept under a digest of its pattern.
    """

    def __init__(self) -> None:
        self._known: dict[bytes, Array | None] = {}

    def __call__(self, matrix: Any) -> Array | None:
        if matrix.shape[0] < _FEWEST_NODES or not find_spec("pymetis"):
            return None
        key = hashlib.blake2b(matrix.indptr.tobytes() + matrix.indices.tobytes()).digest()
        if key not in self._known:
            self._known[key] = _dissect(matrix)
        return self._known[key]


def _dissect(matrix: Any) -> Array | None:
    pattern = scipy.sparse.csr_array(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
    )
    far_end = breadth_first_order(pattern, len(pattern.indptr) // 2, return_predecessors=False)[-1]
    levels = shortest_path(pattern, unweighted=True, indices=far_end)
    widest = np.bincount(levels[np.isfinite(levels)].astype(int)).max()
    if float(widest) ** 3 < _BREAK_EVEN * matrix.shape[0]:
        return None
    import pymetis

    upper = scipy.sparse.triu(pattern + pattern.T, 1)
    graph = (upper + upper.T).tocsr()
    if hasattr(pymetis, "CSRAdjacency"):
        order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    else:  # before pymetis 2025.2, which another package may have installed
        order, _ = pymetis.nested_dissection(
            xadj=graph.indptr.tolist(), adjncy=graph.indices.tolist()
        )
    return np.asarray(order)
