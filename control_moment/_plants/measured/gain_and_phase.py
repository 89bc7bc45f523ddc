"""Tell from a sweep that its plant is unstable, as one that was measured in a closed loop may be.

By Bode's relation, the gain of a stable plant fixes the least lag that it can have. Delays and
unstable zeros add to that lag. Only an unstable pole takes from it, by 180°.
"""

import numpy as np

from ..._core.arrays import Array
from ..._core.timebase import TimeBase

# The lead that counts: half that of one pole.
_LEAD = np.pi / 2
# The phase is followed only while the complex logarithm moves by less than this from line to line.
_SMOOTH = 0.7
# A line whose noise exceeds this share of it is skipped.
_NOISY = 0.2
# Of the grid for Bode's integral, in the logarithm of the frequency: its step, how far it goes on
# beyond the data, and the margin at their ends in which that guess would matter.
_STEP, _BEYOND, _MARGIN = 0.01, 6.0, 1.0


def unstable_pole_near(omega: Array, G: Array, noise: Array, timebase: TimeBase) -> float | None:
    """The frequency by which the response `G` to the controls has too little lag, if it has."""
    is_lost = np.all(noise > _NOISY * np.abs(G), axis=(1, 2))
    is_inside = (omega > 0) & (omega < timebase.nyquist / 2) & ~is_lost
    omega, G = omega[is_inside], G[is_inside]
    if len(omega) < 2 or not G.size:
        return None
    # A sampled plant obeys the relation in the variable of Tustin's rule.
    x = np.log(np.tan(omega * timebase.period / 2) if timebase.discrete else omega)
    paths = np.linalg.det(G)[None] if G.shape[1] == G.shape[2] else G.reshape(len(G), -1).T
    found = [_first_lead(x, path) for path in paths if path.all()]
    return min((float(omega[line]) for line in found if line), default=None)


def _first_lead(x: Array, path: Array) -> int | None:
    steps = np.log(path[1:] / path[:-1])
    is_followed = np.append(True, np.maximum.accumulate(np.abs(steps)) < _SMOOTH)
    (lines,) = np.nonzero(is_followed & (x > x[0] + _MARGIN) & (x < x[-1] - _MARGIN))
    if not lines.size:
        return None
    phase = np.append(0, np.cumsum(steps.imag))
    excess = phase[lines] - _least_phase(x, np.log(np.abs(path)), x[lines])
    leads = excess - np.minimum.accumulate(excess) > _LEAD
    return int(lines[leads.argmax()]) if leads.any() else None


def _least_phase(x: Array, gain: Array, at: Array) -> Array:
    """The phase of the minimum-phase plant with this logarithm of its `gain`."""
    inner = np.interp([x[0] + _MARGIN, x[-1] - _MARGIN], x, gain)
    below, above = (inner[0] - gain[0]) / _MARGIN, (gain[-1] - inner[1]) / _MARGIN
    grid = np.arange(x[0] - _BEYOND, x[-1] + _BEYOND, _STEP)
    beyond = below * (grid - x[0]).clip(max=0) + above * (grid - x[-1]).clip(0)
    rises = np.diff(np.interp(grid, x, gain) + beyond)
    distances = _STEP * (np.arange(-_BEYOND // _STEP, _BEYOND // _STEP) + 0.5)
    kernel = -np.log(np.tanh(np.abs(distances) / 2)) / np.pi
    return np.asarray(np.interp(at, grid[:-1], np.convolve(rises, kernel, "same")))
