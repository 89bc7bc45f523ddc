"""A real block-diagonal form, in which a product with the matrix costs time linear in its order."""

import numpy as np
import scipy.linalg
import slycot

from .._core.arrays import Array, norm
from .._core.tolerances import LONG_ROUNDING

# Partial fractions may cancel this much, which leaves single precision four of its digits.
_MOST_CONDITION = 1e3


def block_diagonal(A: Array) -> tuple[Array, Array, list[int]]:
    """``inv(T) A T``, `T`, and the sizes of the blocks (Bavely and Stewart, 1979).

    A real eigenvalue gets a block of size 1 and a conjugate pair one of size 2. Eigenvalues that
    only an ill-conditioned `T` would separate share a triangular block. `A` should be balanced.
    """
    form, basis = schur, orthogonal = scipy.linalg.schur(A)
    sizes = [len(A)]
    for bound in _MOST_CONDITION ** np.array([1, 0.5, 0]):
        blocks, T, found, _ = slycot.mb03rd(len(A), schur.copy(), orthogonal.copy(), pmax=bound)
        if np.linalg.cond(T) <= _MOST_CONDITION:
            form, basis, sizes = blocks, T, list(found)
            break
    return form * (np.abs(form) > LONG_ROUNDING * norm(A) / len(A)), basis, sizes
