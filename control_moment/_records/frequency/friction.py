"""Find Coulomb friction in a record, so that it can be taken out of the inputs.

Left in, it acts as a damping that depends on how hard the plant was shaken, and a design would
count on that phase. In each band, ``u = y / G + friction · sign(speed)``. The part of the sign that
is not linear in `y` shows in the input only if there is friction, and so gives its size.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.fft

from ..._core.arrays import Array, reciprocal
from .bands import least_lines, transforms
from .local_model import LocalModel, Window, best_model

# The speed is smoothed above these shares of the Nyquist frequency, against noise and resonances.
_CUT_OFFS = 2.0 ** np.arange(0, -8, -1)
# Where what is left of the speed is below this share of its mean, its sign may be in doubt.
_SOFT = 0.25
# A band starts this factor above the last, and has at most so many lines.
_SPACING, _MOST_LINES = 1.4, 200
# A band shows friction if that explains this share of what a linear plant leaves. Noise hardly
# ever does so in so many bands.
_EXPLAINED, _LEAST_BANDS = 0.3, 3
# As a share of the input, friction exceeds the first in some band, and the second in none.
_MATTERS, _MOST = 0.1, 2.0
# Of the signs with this share of the best evidence, the least smoothed is taken.
_AS_GOOD = 0.8
# Without the friction, the logarithm of the outputs' unexplained power must fall by this.
_BETTER = 0.15


def friction_in(outputs: Array, inputs: Array) -> Array:
    """The part of each input that only overcomes friction, sample by sample; 0 if none is seen."""
    count, bands = inputs.shape[1], list(_bands(inputs.shape[1], len(outputs)))
    friction = np.zeros(inputs.shape)
    if len(bands) < _LEAST_BANDS:
        return friction
    lines = np.concatenate(bands)
    of_signs = [transforms(sign[None])[lines] for sign in _signs(outputs)]
    Y, Z = transforms(outputs)[lines], np.hstack([transforms(inputs)[lines], *of_signs])
    m, whole, left = len(inputs), [], []
    for band in bands:
        own = lines.searchsorted(band)
        residuals = LocalModel(Window(count, band, Y[own], Z[own], band > 0)).residuals
        whole.append((Z[own].T @ Z[own].conj()).real)
        left.append((residuals.T @ residuals.conj()).real)

    def unexplained(band: Array, U: Array) -> float:
        own = lines.searchsorted(band)
        return -best_model(Window(count, band, U[own], Y[own], band > 0)).likelihood / len(band)

    for j in range(m if of_signs else 0):
        sizes, evidence = _sizes(np.array(whole), np.array(left), j, slice(m, None))
        totals = evidence.sum(axis=0)
        best = int(np.argmax(totals >= _AS_GOOD * totals.max()))
        if not (showing := [bands[index] for index in np.flatnonzero(evidence[:, best])]):
            continue
        # The sign of a noisy speed can also restore an input that only switches. But only friction
        # explains more of the outputs, too.
        net = Z[:, :m] - sizes[best] * np.outer(Z[:, m + best], np.eye(m)[j])
        gains = [unexplained(band, Z[:, :m]) - unexplained(band, net) for band in showing]
        if np.median(gains) > _BETTER:
            friction[j] = sizes[best] * next(islice(_signs(outputs), best, None))
    return friction


def _bands(count: int, outputs: int) -> Iterator[Array]:
    start, least = 1, least_lines(outputs)
    while (stop := max(start + least, int(_SPACING * start))) < count // 2:
        yield np.arange(start, min(stop, start + max(_MOST_LINES, least)))
        start = stop


def _signs(outputs: Array) -> Iterator[Array]:
    """Those of each speed that there may be: an output's rate, or the output itself."""
    count = outputs.shape[1]
    size = scipy.fft.next_fast_len(count, real=True)
    shares = 2 * scipy.fft.rfftfreq(size)
    for output in outputs:
        for speed in np.diff(output, append=output[-1]), output:
            if speed.min() < 0 < speed.max():
                lines = scipy.fft.rfft(speed, size)
                for cut_off in _CUT_OFFS:
                    smooth = scipy.fft.irfft(lines / (1 + (shares / cut_off) ** 8), size)
                    yield np.sign(smooth[:count])
                    yield np.tanh(smooth[:count] / (_SOFT * np.abs(smooth).mean()))


def _sizes(whole: Array, left: Array, j: int, signs: slice) -> tuple[Array, Array]:
    """The friction on input `j` for each sign, and each band's evidence for it; 0 if too weak.

    The arrays hold the inner products in each band: of the signals, and of their residuals.
    """
    powers, leftovers = (each.diagonal(axis1=1, axis2=2) for each in (whole, left))
    sizes = left[:, j, signs] * reciprocal(leftovers[:, signs])
    explained = (sizes * left[:, j, signs] * reciprocal(leftovers[:, [j]])).clip(max=0.999)
    # Friction takes energy, and is not far larger than the input that overcomes it.
    shares = powers[:, signs] * reciprocal(powers[:, [j]])
    is_possible = (sizes * whole[:, j, signs].sum(axis=0) > 0) & (sizes**2 * shares < _MOST**2)
    odds = explained / (1 - explained) * (is_possible & (explained > _EXPLAINED))
    size = np.sum(odds * sizes, axis=0) * reciprocal(odds.sum(axis=0))
    matters = size**2 * shares.max(axis=0) > _MATTERS**2
    return size, np.log1p(odds) * (matters & (np.count_nonzero(odds, axis=0) >= _LEAST_BANDS))
