"""Find Coulomb friction in a record, so that it can be taken out of the inputs.

Left in, it acts as a damping that depends on how hard the plant was shaken, and a design would
count on that phase. In each band, ``u = y / G + friction · sign(speed)``. The part of the sign that
is not linear in `y` shows in the input only if there is friction, and so gives its size.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from ..._core.arrays import Array, reciprocal
from .bands import least_lines, transforms
from .local_model import LocalModel, Window

# The speed is smoothed above these shares of the Nyquist frequency, against noise and resonances.
_CUT_OFFS = 2.0 ** np.arange(0, -8, -1)
# A band starts this factor above the last, and has at most so many lines.
_SPACING, _MOST_LINES = 1.4, 200
# A band shows friction if that is this share of the input, and explains the second share of what a
# linear plant leaves. Noise hardly ever does so in as many bands as the last number.
_MATTERS, _EXPLAINED, _LEAST_BANDS = 0.1, 0.3, 3


def friction_in(outputs: Array, inputs: Array) -> Array:
    """The part of each input that only overcomes friction, sample by sample; 0 if none is seen."""
    count, bands = inputs.shape[1], list(_bands(inputs.shape[1], len(outputs)))
    friction = np.zeros(inputs.shape)
    if len(bands) < _LEAST_BANDS:
        return friction
    lines = np.concatenate(bands)
    of_signs = [transforms(sign[None])[lines] for sign in _signs(outputs)]
    Y, Z = transforms(outputs)[lines], np.hstack([transforms(inputs)[lines], *of_signs])
    whole, left = [], []
    for band in bands:
        own = lines.searchsorted(band)
        residuals = LocalModel(Window(count, band, Y[own], Z[own], band > 0)).residuals
        whole.append((Z[own].T @ Z[own].conj()).real)
        left.append((residuals.T @ residuals.conj()).real)
    for j in range(len(inputs)):
        sizes, evidence = _sizes(np.array(whole), np.array(left), j, slice(len(inputs), None))
        if evidence.any():
            best = int(evidence.argmax())
            sign = next(sign for index, sign in enumerate(_signs(outputs)) if index == best)
            friction[j] = sizes[best] * sign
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


def _sizes(whole: Array, left: Array, j: int, signs: slice) -> tuple[Array, Array]:
    """The friction on input `j` for each sign, and the evidence for it, which is 0 if too weak.

    The arrays hold the inner products in each band: of the signals, and of their residuals.
    """
    powers, leftovers = (each.diagonal(axis1=1, axis2=2) for each in (whole, left))
    sizes = left[:, j, signs] * reciprocal(leftovers[:, signs])
    explained = (sizes * left[:, j, signs] * reciprocal(leftovers[:, [j]])).clip(max=0.999)
    matters = sizes**2 * powers[:, signs] > _MATTERS**2 * powers[:, [j]]
    takes_energy = sizes * whole[:, j, signs] > 0
    odds = explained / (1 - explained) * (matters & takes_energy & (explained > _EXPLAINED))
    evidence = np.log1p(odds).sum(axis=0) * (np.count_nonzero(odds, axis=0) >= _LEAST_BANDS)
    return np.sum(odds * sizes, axis=0) * reciprocal(odds.sum(axis=0)), evidence
