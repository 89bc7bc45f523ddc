"""The inverse of the plant's gain as a function of a tone's frequency, to rounding.

A tone vanishes exactly only if this is the exact inverse of the model in the residual's filter:
the controller then has poles on the tone. So the table holds pieces of Chebyshev series, and not
samples to be joined by lines.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._core.arrays import Array
from .._core.errors import AccuracyError

_TERMS = 12
# A piece is split until its last terms are this small, relatively. Below the second level it is
# also kept if splitting has stopped helping, since the gains have rounding errors of their own.
_ACCURACY, _NOISE = 1e-11, 1e-7
_MOST_PIECES = 4000


@dataclass(frozen=True)
class GainTable:
    """The rising `starts` and the `widths` of pieces, and (pieces, terms, controls, outputs)."""

    starts: Array
    widths: Array
    series: Array

    @classmethod
    def of(cls, gains: Callable[[Array], Array], intervals: Array) -> "GainTable":
        nodes = chebyshev.chebpts1(_TERMS)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, _TERMS - 1))
        starts, widths = intervals[:, 0], intervals[:, 1] - intervals[:, 0]
        before, kept = np.full(len(starts), np.inf), []
        while len(starts):
            if len(starts) > _MOST_PIECES:
                raise AccuracyError(
                    "the plant's gain varies too fast within the band to be inverted in double "
                    "precision. Narrow band, or give the plant with better scaled states."
                )
            values = gains((starts[:, None] + widths[:, None] * (nodes + 1) / 2).ravel())
            values = values.reshape(len(starts), _TERMS, *values.shape[1:])
            series = np.einsum("tn,knij->ktij", to_series, values)
            least = np.abs(values).max(axis=(2, 3)).min(axis=1)
            errors = np.abs(series[:, -2:]).max(axis=(1, 2, 3)) / least
            is_done = (errors < _ACCURACY) | ((errors < _NOISE) & (errors > before / 10))
            kept.append((starts[is_done], widths[is_done], series[is_done]))
            starts, half = starts[~is_done], widths[~is_done] / 2
            starts, widths = np.append(starts, starts + half), np.tile(half, 2)
            before = np.tile(errors[~is_done], 2)
        columns = list(map(np.concatenate, zip(*kept, strict=True)))
        return cls(*(column[np.argsort(columns[0])] for column in columns))

    def __call__(self, angles: Array) -> Array:
        """The gains at angles within the intervals, with two more axes."""
        piece = self.starts[1:].searchsorted(angles, "right")
        x = (angles - self.starts[piece]) / self.widths[piece]
        turn = np.arccos(np.minimum(np.maximum(2 * x - 1, -1), 1))
        terms = np.cos(turn[..., None] * np.arange(self.series.shape[1]))
        return np.einsum("...t,...tij->...ij", terms, self.series[piece])

    def shortened(self, accuracy: float) -> "GainTable":
        """Without the last terms, where they are below this relative size in every piece."""
        sizes = np.abs(self.series).max(axis=(2, 3))
        terms = np.flatnonzero((sizes > accuracy * sizes[:, :1]).any(axis=0)).max() + 1
        return GainTable(self.starts, self.widths, self.series[:, :terms])
