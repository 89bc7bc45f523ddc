"""A sweep that falls like one or two integrators at its lowest frequencies, as a drive's does.

It is ``H(jω) / v^k``, where `v` is `s`, or ``(z − 1) / dt``. `H` has levelled off, and is assumed
to stay level below the band.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._core.timebase import TimeBase
from ..._core.tolerances import TINY
from ..._linalg.balance import equilibrate
from .averaging import averaged
from .sweep import Limit, Sweep

_MOST_INTEGRATORS = 2
# A narrower band may as well lie on the flank of a resonance.
_LEAST_BAND = 20.0
# The slope is taken over the lowest octave, and over at least so many lines.
LEAST_LINES = 4
# Friction and a soft spring are allowed for: in the slope, and in the phase.
_SLOPE, _PHASE = 0.3, np.radians(25)
# Directions whose gains differ by more are one, within the error of a measurement.
_INDEPENDENT = 0.05


def rate_variable(omega: Array, timebase: TimeBase) -> Array:
    """`s`, or ``(z − 1) / dt``, at these frequencies."""
    if timebase.discrete:
        return np.asarray(np.expm1(1j * omega * timebase.period) / timebase.period)
    return 1j * omega


class Integrators(NamedTuple):
    """Their number in each entry of a response, and in the whole plant."""

    per_entry: Array
    degree: int

    def __str__(self) -> str:
        return f"{self.degree} integrators" if self.degree > 1 else "an integrator"


def lowest_octave(omega: Array) -> int:
    """The number of lines from which a slope is taken."""
    return max(int(np.searchsorted(omega, 2 * omega[0])) + 1, LEAST_LINES)


def find_integrators(
    omega: Array, response: Array, controls: list[int], timebase: TimeBase, is_estimate: bool
) -> Integrators | None:
    """None unless each output, or else each control, has integrators of its own.

    An estimate starts where its noise lets it, so it may start between one and two.
    """
    count = lowest_octave(omega)
    if not omega[0] or omega[-1] < _LEAST_BAND * omega[0] or count > len(omega):
        return None
    lowest, v = response[:count], rate_variable(omega[:count], timebase)[:, None, None]
    logarithms = np.log(np.abs(lowest) + TINY).reshape(count, -1)
    slopes = -np.polyfit(np.log(omega[:count]), logarithms, 1)[0].reshape(lowest.shape[1:])
    # Each path counts by its relative gain, so that a weak and noisy coupling has no say.
    G = lowest[0][:, controls]
    rows, columns = equilibrate(np.abs(G))
    G = G * rows[:, None] * columns
    weights, own = np.abs(G * np.linalg.pinv(G, _INDEPENDENT).T) + TINY, slopes[:, controls]
    for allows_corner, axis in product((False, True) if is_estimate else (False,), (1, 0)):
        slope = np.average(own, axis, weights, keepdims=True)
        k = np.rint(slope).clip(0, _MOST_INTEGRATORS)
        # Friction turns two integrators into one. Around that corner the phase follows the slope.
        corner = np.where(allows_corner & (slope > 1) & (slope < 2), slope - k, 0)
        if not k.any() or np.any(np.abs(slope - k - corner) > _SLOPE):
            continue
        level = (lowest[:, :, controls] * v**k).mean(axis=0) * 1j**corner
        if degree := _degree(level.T if axis == 0 else level, k.ravel()):
            return Integrators(_per_entry(k, response, slopes, controls), degree)
    return None


class IntegratingSweep(Sweep):
    def __init__(
        self,
        omega: Array,
        response: Array,
        error: Array | None,
        integrators: Integrators,
        timebase: TimeBase,
    ) -> None:
        self.integrators, self.timebase = integrators, timebase
        fall = self._fall(omega)
        error = None if error is None else error / np.abs(fall)
        self.level = Sweep(*averaged(omega, response / fall, error))
        super().__init__(self.level.omega, self.level.response * self._fall(self.level.omega))

    def __call__(self, omega: Array) -> Array:
        level, share = self.level(omega), (omega / self.omega[0]).clip(max=1)[:, None, None]
        return (level.real + 1j * share * level.imag) * self._fall(omega.clip(max=self.omega[-1]))

    def standard_error(self, omega: Array) -> Array:
        fall = self._fall(omega.clip(max=self.omega[-1]))
        return np.asarray(self.level.standard_error(omega) * np.abs(fall))

    @cached_property
    def gap_errors(self) -> Array:
        return np.asarray(self.level.gap_errors * np.abs(self._fall(self.middles)))

    @cached_property
    def limit(self) -> Limit | None:
        return None

    def _fall(self, omega: Array) -> Array:
        v = rate_variable(omega, self.timebase)[:, None, None]
        return np.asarray(v**-self.integrators.per_entry)


def _degree(gain: Array, k: Array) -> int:
    """The integrators of a plant whose rows have `k` each; 0 if their `gain` does not tell.

    The rows that integrate must be real, and independent. Spare ones add none, as a velocity adds
    none to its position.
    """
    rows, columns = equilibrate(np.abs(gain))
    gain, k = (gain * rows[:, None] * columns)[k > 0], k[k > 0]
    if np.abs(gain.imag).max() > np.tan(_PHASE) * np.abs(gain.real).max():
        return 0
    ranks = [
        np.linalg.matrix_rank(gain.real[k >= least], rtol=_INDEPENDENT)
        for least in range(1, int(k.max()) + 1)
    ]
    is_full = ranks[0] == min(gain.shape) and ranks[-1] == min(np.sum(k == k.max()), len(gain.T))
    return int(sum(ranks)) if is_full else 0


def _per_entry(k: Array, response: Array, slopes: Array, controls: list[int]) -> Array:
    """The number of integrators in each entry, from the number `k` for each output or control.

    An input whose gains are real constants, as those of a reference are, has none.
    """
    integrators = np.zeros(slopes.shape, int)
    if k.shape[1] == 1:
        integrators[:] = k
    else:
        integrators[:] = np.rint(
            slopes[np.abs(response[0]).argmax(axis=0), range(len(slopes.T))]
        ).clip(0, k.max())
        integrators[:, controls] = k
    return np.asarray(integrators * (response != response[0].real).any(axis=(0, 1)))
