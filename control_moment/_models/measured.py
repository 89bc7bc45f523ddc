"""A plant known only by its measured frequency response."""

from functools import cached_property

import control as ct
import numpy as np

from .._errors import MomentError, name_mode
from .._linalg.arrays import Array, largest, reciprocal
from .._linalg.rank import ZERO
from .._linalg.resolvent import Expansion
from .._linalg.sweep import Sweep, comparable_size
from .arguments import as_array, as_timebase
from .model import Model, Signals
from .state_space import require_distinct_labels

# A point this close to the axis or to an end of the band, relative to its frequency, is on it.
# The logarithm of a sampled tone has far smaller errors.
_ON_LINE = 1e-9
# A gain between lines is refused if its error may exceed this fraction, as that of a poor
# measurement would.
_RESOLVED = 0.02


class MeasuredModel(Model):
    """Frequency response data. A `Sweep` joins the lines, and continues them to 0."""

    def __init__(
        self, omega: Array, response: Array, signals: Signals, dt: float | bool | None
    ) -> None:
        super().__init__(signals, as_timebase(dt))
        self.omega, self.response = omega, response  # (lines,) and (lines, outputs, inputs)
        self.lines = Sweep(omega, response)

    @classmethod
    def from_data(cls, sys: ct.FrequencyResponseData) -> "MeasuredModel":
        omega = as_array(sys.omega, "the frequencies of sys")
        response = as_array(sys.frdata, "the frequency response of sys", allow_complex=True)
        require_distinct_labels(sys, "sys")
        lines, order = np.unique(omega, return_index=True)
        if len(lines) < len(omega) or lines[0] < 0:
            raise MomentError("the frequencies of sys must be distinct and not negative")
        signals = Signals.matched(sys.name, sys.input_labels, sys.output_labels)
        return cls(lines, response.transpose(2, 0, 1)[order].astype(complex), signals, sys.dt)

    @cached_property
    def from_zero(self) -> Sweep:
        """The lines, with one at 0 if there is none. Refused unless they have levelled off."""
        if not self.omega[0]:
            return self.lines
        if self.lines.limit is None:
            raise MomentError(
                f"the frequency 0 is outside the measured band, {self.omega[0]:.6g} to "
                f"{self.omega[-1]:.6g} rad/s, and the response has not levelled off in its lowest "
                "octave. Measure at lower frequencies, or add the gain at 0 as a line. If it never "
                "levels off, as with an integrator or a washout, drop the constant from the "
                "generator, or design on a fitted model.",
                modes=[self.timebase.steady],
            )
        return Sweep(
            np.append(0, self.omega), np.insert(self.response, 0, self.lines.limit.gain, 0)
        )

    def interpolation_error(self, omega: float) -> float:
        """The estimated relative error of the gain at a frequency inside the band."""
        if np.any(np.abs(self.omega - omega) <= _ON_LINE * omega):
            return 0.0
        above = int(np.searchsorted(self.omega, omega))
        size = comparable_size(np.abs(self.response[above - 1 : above + 1]).min(axis=0))
        return largest(self.lines.error(np.array([omega]))[0] * reciprocal(size))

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
        if low and not omega:
            gain, limit = self.from_zero.response[:1].real, self.lines.limit
            assert limit is not None
            # A gain that is lost in the error of the extrapolation counts as zero.
            size = np.abs(gain) + limit.error / ZERO
            return Expansion(gain, size, self.lines.size(0), np.inf)
        if not low * (1 - _ON_LINE) <= omega <= high * (1 + _ON_LINE):
            raise MomentError(
                f"the frequency {omega:.6g} rad/s is outside the measured band, {low:.6g} to "
                f"{high:.6g} rad/s. Measure there, or drop that mode from the generator.",
                modes=[point],
            )
        if (error := self.interpolation_error(omega)) > _RESOLVED:
            below, above = self.omega[np.searchsorted(self.omega, omega) - 1 :][:2]
            raise MomentError(
                f"the measured lines are too far apart, or too noisy, to give the gain at "
                f"{omega:.6g} rad/s: between {below:.6g} and {above:.6g} rad/s it may be off by "
                f"{error:.0%}. Measure at that frequency, or add lines around it.",
                modes=[point],
            )
        gain = self.lines(np.array([omega]))
        gain = gain.real if not point.imag else gain if point.imag > 0 else gain.conj()
        # A gain is zero only if it is negligible beside that on the neighbouring lines.
        size = self.lines.size(omega)
        return Expansion(gain, size[None], size, np.inf)
