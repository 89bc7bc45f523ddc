"""The tuner: it chooses the blocks that Theorem 3 leaves free, and cannot spoil the moment.

It knows a plant only by its frequency response, so one tuner serves every kind, and several
plants at once. `search` is the outline, and `goal` says what a good loop is.
"""

from .search import tune

__all__ = ["tune"]
