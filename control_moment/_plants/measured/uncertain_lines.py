"""What a design makes of a sweep whose lines come with standard errors."""

import numpy as np

from ..._core.arrays import Array

# A line says something if it is so many standard errors from 0, and is joined by such lines to one
# that is the second number away, as noise alone hardly ever is.
SIGNIFICANT, _CERTAIN = 3.0, 5.0


def informative(response: Array, error: Array) -> Array:
    """Marks the entries that stand out of their noise. The frequencies come first."""
    is_significant = np.abs(response) > SIGNIFICANT * error
    is_certain, runs = np.abs(response) > _CERTAIN * error, np.cumsum(~is_significant, axis=0)
    for i, j in np.ndindex(response.shape[1:]):
        is_significant[:, i, j] &= np.isin(runs[:, i, j], runs[is_certain[:, i, j], i, j])
    return np.asarray(is_significant)
