"""A sweep that falls like one or two integrators at its lowest frequencies, as a drive's does.

It is ``H(jω) / v^k``, where `v` is `s`, or ``(z − 1) / dt``. `H` has levelled off, and is assumed
to stay level below the band.
"""

from functools import cached_property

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
_LEAST_LINES = 4
# Friction and a soft spring are allowed for: in the slope, and in the phase.
_SLOPE, _PHASE = 0.3, np.radians(25)
# Directions whose gains differ by more are one, within the error of a measurement.
_INDEPENDENT = 0.05


def rate_variable(omega: Array, timebase: TimeBase) -> Array:
    """`s`, or ``(z − 1) / dt``, at these frequencies."""
    if timebase.discrete:
        return np.asarray(np.expm1(1j * omega * timebase.period) / timebase.period)
    return 1j * omega


class IntegratingSweep(Sweep):
    """`integrators` has their number in each entry, and `degree` is that of the whole plant."""

    def __init__(
        self, omega: Array, response: Array, integrators: Array, degree: int, timebase: TimeBase
    ) -> None:
        self.integrators, self.degree, self.timebase = integrators, degree, timebase
        self.level = Sweep(*averaged(omega, response / self._fall(omega)))
        super().__init__(self.level.omega, self.level.response * self._fall(self.level.omega))

    @classmethod
    def detect(
        cls, omega: Array, response: Array, controls: list[int], timebase: TimeBase
    ) -> "IntegratingSweep | None":
        """None unless each output, or else each control, has integrators of its own."""
        count = max(int(np.searchsorted(omega, 2 * omega[0])) + 1, _LEAST_LINES)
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
        for axis in (1, 0):
            slope = np.average(own, axis, weights, keepdims=True)
            if np.any(np.abs(slope - (k := np.rint(slope).clip(0, _MOST_INTEGRATORS))) > _SLOPE):
                continue
            level = (lowest[:, :, controls] * v**k).mean(axis=0)
            if k.any() and _is_level(level.T if axis == 0 else level, k.ravel() > 0):
                integrators = _per_entry(k, response, slopes, controls)
                return cls(omega, response, integrators, int(k.sum()), timebase)
        return None

    def __call__(self, omega: Array) -> Array:
        level, share = self.level(omega), (omega / self.omega[0]).clip(max=1)[:, None, None]
        return (level.real + 1j * share * level.imag) * self._fall(omega.clip(max=self.omega[-1]))

    @cached_property
    def gap_errors(self) -> Array:
        return np.asarray(self.level.gap_errors * np.abs(self._fall(self.middles)))

    @cached_property
    def limit(self) -> Limit | None:
        return None

    def _fall(self, omega: Array) -> Array:
        return np.asarray(rate_variable(omega, self.timebase)[:, None, None] ** -self.integrators)


def _is_level(gain: Array, integrates: Array) -> bool:
    """Whether the rows that integrate have a real gain, and are independent."""
    rows, columns = equilibrate(np.abs(gain))
    gain = (gain * rows[:, None] * columns)[integrates]
    sizes = np.linalg.svd(gain.real, compute_uv=False)
    is_real = np.abs(gain.imag).max() <= np.tan(_PHASE) * np.abs(gain.real).max()
    return bool(is_real and len(sizes) == len(gain) and sizes[-1] > _INDEPENDENT * sizes[0])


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
