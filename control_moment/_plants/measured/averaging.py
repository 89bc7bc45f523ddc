"""Average the neighbouring lines of a dense and noisy sweep, without blunting its resonances.

Lines are joined only where a straight line fits them to within their noise. Whatever stands out of
that noise keeps its own lines.
"""

from collections.abc import Iterator

import numpy as np

from ..._core.arrays import Array, running_median
from ..._core.tolerances import TINY

# With fewer lines than this, noise cannot be told from the shape of the response.
_LEAST_LINES = 300
# The noise of a line is the median over so many. Below this share of the response it is harmless.
_WINDOW, _HARMLESS = 65, 2e-3
# No line of Gaussian noise lies so many standard deviations out.
_OUTLYING = 4.5
# If this share of the lines does, each on its own, the noise has heavy tails.
_HEAVY_TAILS = 2e-3
# A group has at least so many lines, and at most this share of all. The response changes across it
# by at most this share of itself.
_LEAST_GROUP, _MOST_GROUP, _MOST_CHANGE = 4, 1 / 40, 0.2


def averaged(
    omega: Array, response: Array, error: Array | None = None
) -> tuple[Array, Array, Array]:
    """The frequencies, the response, and the standard error of that response.

    The band keeps its ends. A sweep that is sparse or clean is returned as it is, and so is one
    that comes with its `error`, which has been averaged already.
    """
    if error is not None:
        return omega, response, error
    if len(omega) < _LEAST_LINES:
        return omega, response, np.zeros(response.shape)
    noise = scatter(response, _WINDOW)
    if not (is_noisy := noise > _HARMLESS * np.abs(response)).any():
        return omega, response, np.zeros(response.shape)
    noise = np.maximum(noise, _HARMLESS / 2 * np.abs(response)) + TINY
    response, widths = _without_stray_lines(response, noise), np.ones(len(omega))
    for group in _straight_groups(omega, response, noise, slice(int(not omega[0]), len(omega))):
        widths[group] = group.stop - group.start if is_noisy[group].any() else 1
    starts = _graded(widths)
    counts = np.diff(starts, append=len(omega))
    lines = [(np.add.reduceat(x, starts).T / counts).T for x in (omega, response, noise)]
    lines[2] /= np.sqrt(counts)[:, None, None]
    for end, group in (0, slice(0, counts[0])), (-1, slice(starts[-1], None)):
        if counts[end] > 1:
            own = omega[end], _straight(omega[group], response[group])[end], 2 * lines[2][end]
            at = len(lines[0]) if end else 0
            lines = [np.insert(x, at, value, 0) for x, value in zip(lines, own, strict=True)]
    return lines[0], lines[1], lines[2]


def scatter(response: Array, window: int) -> Array:
    """The standard deviation of each line's noise, from the second differences in a window.

    A delay can turn the phase wildly from line to line, but leaves the magnitude smooth.
    """
    of_both, of_size = (
        running_median(np.abs(np.diff(each, 2, axis=0)), window)
        for each in (response, np.abs(response))
    )
    # For pure noise, these two medians are about 2 and 0.75 standard deviations.
    sigma = np.minimum(of_both / 2, of_size / 0.7)
    return np.concatenate([sigma[:1], sigma, sigma[-1:]])


def _without_stray_lines(response: Array, noise: Array) -> Array:
    """The ratio of two raw spectra is far off wherever the input happened to be weak."""
    smooth = running_median(response.real, 5) + 1j * running_median(response.imag, 5)
    distance = np.abs(response - smooth) / noise
    padded = np.pad(distance, [(1, 1), (0, 0), (0, 0)], constant_values=np.inf)
    is_stray = (distance > _OUTLYING) & (distance > 2 * np.maximum(padded[2:], padded[:-2]))
    is_common = is_stray.sum(axis=0) > max(_HEAVY_TAILS * len(response), 8)
    is_stray[1:-1] |= distance[1:-1] > _OUTLYING
    return np.where(is_stray & is_common, smooth, response)


def _straight(omega: Array, response: Array) -> Array:
    """The straight line that fits each entry best."""
    x = (omega - omega.mean())[:, None, None]
    return np.asarray(response.mean(axis=0) + x * np.sum(x * response, axis=0) / np.sum(x**2))


def _straight_groups(omega: Array, response: Array, noise: Array, lines: slice) -> Iterator[slice]:
    """Halve the `lines` until a straight line fits each part."""
    if (count := lines.stop - lines.start) < _LEAST_GROUP:
        return
    if count <= _MOST_GROUP * len(omega):
        line = _straight(omega[lines], response[lines])
        errors, sigma = (response[lines] - line) / noise[lines], noise[lines].mean(axis=0)
        # Errors of one sign add up along a bend, where those of noise cancel.
        bend = np.abs(np.cumsum(errors, axis=0)).max() / np.sqrt(count)
        allowed = _MOST_CHANGE * np.abs(line.mean(axis=0)) + 10 * sigma / np.sqrt(count)
        if (
            np.abs(errors).max() < _OUTLYING
            and bend < 1.5
            and np.all(np.abs(line[-1] - line[0]) <= allowed)
        ):
            yield lines
            return
    middle = lines.start + count // 2
    yield from _straight_groups(omega, response, noise, slice(lines.start, middle))
    yield from _straight_groups(omega, response, noise, slice(middle, lines.stop))


def _graded(widths: Array) -> Array:
    """The first line of each group. Widths change slowly, or a spline would overshoot."""
    ramp = np.arange(len(widths)) / 2
    rising = np.minimum.accumulate(widths - ramp) + ramp
    widths = np.minimum(rising, np.minimum.accumulate((widths + ramp)[::-1])[::-1] - ramp)
    starts = [0]
    while (start := starts[-1]) + 1.5 * widths[start] < len(widths):
        starts.append(start + int(widths[start : start + int(widths[start])].min()))
    return np.array(starts)
