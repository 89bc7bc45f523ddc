"""A plant known only by its measured frequency response."""

from functools import cached_property

import control as ct
import numpy as np
from scipy.interpolate import CubicSpline

from .._errors import MomentError, name_mode
from .._linalg.arrays import Array
from .._linalg.resolvent import Expansion
from .arguments import as_array, as_timebase
from .model import Model, Signals

# A point this close to the axis or to an end of the band, relative to its frequency, is on it.
# The logarithm of a sampled tone has far smaller errors.
_ON_LINE = 1e-9


class MeasuredModel(Model):
    """Frequency response data. Cubic splines join the measured lines."""

    def __init__(
        self, omega: Array, response: Array, signals: Signals, dt: float | bool | None
    ) -> None:
        super().__init__(signals, as_timebase(dt))
        self.omega, self.response = omega, response  # (lines,) and (lines, outputs, inputs)

    @classmethod
    def from_data(cls, sys: ct.FrequencyResponseData) -> "MeasuredModel":
        omega = as_array(sys.omega, "the frequencies of sys")
        response = as_array(sys.frdata, "the frequency response of sys", allow_complex=True)
        lines, order = np.unique(omega, return_index=True)
        if len(lines) < len(omega) or lines[0] < 0:
            raise MomentError("the frequencies of sys must be distinct and not negative")
        signals = Signals.matched(sys.name, sys.input_labels, sys.output_labels)
        return cls(lines, response.transpose(2, 0, 1)[order].astype(complex), signals, sys.dt)

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.omega, self.response)

    def interpolate(self, omega: Array) -> Array:
        """The response at frequencies inside the band."""
        if len(self.omega) == 1:
            return np.repeat(self.response, len(omega), axis=0)
        return self._spline(omega.clip(self.omega[0], self.omega[-1]))

    def expand(self, point: complex, terms: int) -> Expansion:
        exponent = complex(self.timebase.exponents(point))
        omega, (low, high) = abs(exponent.imag), self.omega[[0, -1]]
        if terms > 1:
            raise MomentError(
                f"at {name_mode(point)} the derivatives of the response are needed, as they are "
                "for a ramp or any Jordan block, and measured lines cannot give them. Use "
                "constants and sinusoids, or fit a model first.",
                modes=[point],
            )
        if abs(exponent.real) > _ON_LINE * omega:
            raise MomentError(
                f"the mode at {name_mode(point)} grows or decays, and a frequency response says "
                "nothing off the frequency axis. Use constants and sinusoids, or fit a model.",
                modes=[point],
            )
        if not low * (1 - _ON_LINE) <= omega <= high * (1 + _ON_LINE):
            raise MomentError(
                f"the frequency {omega:.6g} rad/s is outside the measured band, {low:.6g} to "
                f"{high:.6g} rad/s. Measure there, or drop that mode from the generator.",
                modes=[point],
            )
        gain = self.interpolate(np.array([omega]))
        gain = gain.real if not point.imag else gain if point.imag > 0 else gain.conj()
        # A gain is zero only if it is negligible beside that on the neighbouring lines.
        line = int(np.searchsorted(self.omega, omega))
        size = np.abs(self.response[max(line - 1, 0) : line + 2]).max(axis=0)
        return Expansion(gain, size[None], size, np.inf)
