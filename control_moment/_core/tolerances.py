"""The relative sizes below which a quantity is taken for a rounding error.

Each is a share of the terms that produced the quantity, so none depends on units. They are listed
from the least to the greatest. The accuracy that an iteration aims for stands beside the iteration.
"""

import numpy as np

from .arrays import EPS

# The error of one short formula, such as the value of a polynomial or one backward-stable solve.
SHORT_ROUNDING = 32 * EPS

# What is left of an exact zero after a long sum, a few matrix products or one orthogonal reduction.
LONG_ROUNDING = 256 * EPS

# The change of a matrix that a few well-conditioned changes of basis can cause. A property that so
# small a change would give it, such as a repeated eigenvalue, is taken to hold.
BASIS_ROUNDING = 500 * EPS

# The error of a user's model: rounding, with three to four digits to spare for the unknown steps
# by which it was built. Ranks and common factors are decided at this level.
MODEL_ROUNDING = 1e-12

# Two results of different computations, such as two frequencies or two times, are equal if they
# differ by less. It leaves room for a condition number of a million, and is far finer than any
# difference that a user can mean. A damping ratio below it is none.
NEGLIGIBLE = 1e-9

# Half of the digits: the error of a double root, and the best step of a one-sided difference.
HALF_PRECISION = float(np.sqrt(EPS))

# The least positive number. It keeps a logarithm or a quotient finite, and decides nothing.
TINY = float(np.finfo(float).tiny)
