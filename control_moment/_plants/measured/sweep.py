"""A frequency response between and below its measured frequencies, and how far it can be trusted.

Between the samples it is a cubic spline, whose error is estimated by a spline of higher degree
and by the poles that the samples point to.
Below them it is ``G(jω) = G(0) + jω a + ω² b``, if the lowest octave has levelled off.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..._core.arrays import EPS, Array, reciprocal
from ..._core.tolerances import TINY
from ..._linalg.balance import equilibrate

# A response has levelled off if its lowest octave is within this fraction of its limit. That is
# 11° of phase, at which the limit of a lag is off by 0.04 %.
_LEVEL = 0.2
# However large the noise, the mean of that octave must be within this one.
_ROUGHLY_LEVEL = 0.6
# An entry below this fraction of its own peak has faded out. The same fraction of phase, if it
# grows towards 0, shows a pole or a zero below the band.
_SLIGHT = 0.01
_CORNERS = 12


@dataclass(frozen=True)
class Limit:
    """The gain at the frequency 0, with an estimate of its error."""

    gain: Array
    error: Array


class Sweep:
    """A response of shape (frequencies, outputs, inputs), at rising frequencies.

    `noise` is the standard error of each sample, as far as it is known. The last `derived` inputs
    follow from the others, and so have a limit at 0 if those do.
    """

    def __init__(
        self, omega: Array, response: Array, noise: Array | None = None, derived: int = 0
    ) -> None:
        self.omega, self.response, self._derived = omega, response, derived
        self.noise = np.zeros(response.shape) if noise is None else noise

    def __call__(self, omega: Array) -> Array:
        """The response at these frequencies, and that of the nearest sample outside the band."""
        response = self._splines[0](self._abscissa(omega))
        if self._oscillates_near_zero.any():
            x, (first, second) = omega[:, None, None] / self.omega[1], self.response[:2]
            level = first + x**2 * (second - first).real + 1j * x * (second - first).imag
            response = np.where(self._oscillates_near_zero & (x < 1), level, response)
        return response

    def error(self, omega: Array) -> Array:
        """An estimate of the error of each entry: that of its gap, fading to 0 on the samples."""
        gap = (np.searchsorted(self.omega, omega) - 1).clip(0, len(self.omega) - 2)
        t = (omega - self.omega[gap]) / np.diff(self.omega)[gap]
        return (4 * t * (1 - t))[:, None, None] * self.gap_errors[gap]

    def standard_error(self, omega: Array) -> Array:
        """The `noise` at these frequencies, and that of the nearest sample outside the band."""
        return interpolated(omega, self.omega, self.noise)

    def size(self, omega: float) -> Array:
        """The largest magnitude of each entry on the samples next to `omega`."""
        above = int(np.searchsorted(self.omega, omega))
        return np.abs(self.response[max(above - 1, 0) : above + 2]).max(axis=0)

    @property
    def middles(self) -> Array:
        """The middle of each gap between two samples."""
        return (self.omega[:-1] + self.omega[1:]) / 2

    @cached_property
    def gap_errors(self) -> Array:
        """How far each entry may stray from the spline in each gap."""
        errors = self._spline_errors.copy()
        errors[:1] = np.where(self._oscillates_near_zero, self._first_change, errors[:1])
        lost = _phase_is_aliased(self.response) * np.abs(self.response[1:])
        peaks = _hidden_peaks(self.omega, self.response)
        return np.maximum(2 * np.maximum(errors, lost), peaks)

    @cached_property
    def limit(self) -> Limit | None:
        """The gain at 0; None unless the response has levelled off at its lowest samples."""
        count = int(np.searchsorted(self.omega, 2 * self.omega[0])) + 1
        if not 2 <= count <= len(self.omega):
            return None
        x, lowest = self.omega[:count] / self.omega[count - 1], self.response[:count]
        fit = np.linalg.pinv(np.column_stack([np.ones(count), x**2]))
        gain, bend = np.tensordot(fit, lowest.real, 1)
        noise = np.sqrt(np.mean((lowest.real - gain - np.multiply.outer(x**2, bend)) ** 2, axis=0))
        known = self.noise[:count].mean(axis=0)
        noise = np.maximum(noise, known)

        size, phase = comparable_size(np.abs(gain)), np.abs(lowest.imag)
        level = np.abs(lowest - gain).max(axis=0) <= _LEVEL * size + 3 * known
        level &= phase[0] - phase[-1] <= _SLIGHT * size + 5 * noise
        level &= np.abs(lowest.mean(axis=0) - gain) <= _ROUGHLY_LEVEL * size
        level[:, level.shape[1] - self._derived :] = True
        # A coupling may fade out, if its input and its output each have a level one.
        present = level & (gain != 0)
        faded = np.abs(lowest[0]) <= _SLIGHT * np.abs(self.response).max(axis=0)
        if not np.all(level | faded & present.any(axis=0) & present.any(axis=1)[:, None]):
            return None
        return Limit(gain, np.abs(bend) + noise / np.sqrt(count))

    @cached_property
    def _spline_errors(self) -> Array:
        """The distance between the two splines in the middle of each gap."""
        cubic, other = (spline(self._abscissa(self.middles)) for spline in self._splines)
        return np.abs(cubic - other)

    @property
    def _first_change(self) -> Array:
        return np.abs(np.diff(self.response[:2], axis=0))

    @cached_property
    def _oscillates_near_zero(self) -> Array:
        """Mask of the entries that are level near 0, but whose splines oscillate with the noise.

        The gap between 0 and the first measured frequency is much wider than the next ones.
        """
        is_level = self._first_change <= _LEVEL * np.abs(self.response[:1])
        starts_wide = not self.omega[0] and self._corner is not None
        return starts_wide & is_level & (self._spline_errors[:1] > self._first_change)

    def _abscissa(self, omega: Array) -> Array:
        omega = omega.clip(self.omega[0], self.omega[-1])
        return omega if self._corner is None else np.arcsinh(omega / self._corner)

    @cached_property
    def _corner(self) -> float | None:
        """Where the axis turns from linear to logarithmic, so that neighbouring gaps are alike."""
        positive = self.omega[self.omega > 0]
        if len(positive) < 3:
            return None
        if not self.noise.any():
            steps = np.diff(positive)
            linear, logarithmic = np.log([steps, steps / positive[1:]]).std(axis=1)
            return float(positive[0]) if logarithmic < linear else None
        # Averaging leaves a spacing that is neither, and noise on uneven gaps makes splines swing.
        corners = np.geomspace(positive[0], positive[-1], _CORNERS)
        axes = np.vstack([positive, np.arcsinh(positive / corners[:, None])])
        unevenness = np.sum(np.diff(np.log(np.diff(axes).clip(TINY))) ** 2, axis=1)
        return [None, *corners][int(unevenness.argmin())]

    @cached_property
    def _splines(self) -> tuple[BSpline, BSpline]:
        """The cubic spline, and one to compare it with. Few samples lower both degrees."""
        x, highest = self._abscissa(self.omega), len(self.omega) - 1
        other = 5 if highest >= 5 else max(min(highest, 3) - 1, 0)
        cubic = make_interp_spline(x, self.response, min(highest, 3))
        return cubic, make_interp_spline(x, self.response, other)


def _phase_is_aliased(response: Array) -> Array:
    """Whether the phase turns by more than π in each gap, as a delay's does where samples thin out.

    A whole turn looks like none. But the turn grows steadily from gap to gap, so it can be
    followed, starting afresh wherever it jumps by more than a radian.
    """
    turns = np.angle(response[1:] * response[:-1].conj())
    followed = np.unwrap(turns, axis=0)
    jumps = np.abs(np.diff(followed, axis=0, prepend=followed[:1])) > 1
    starts = np.maximum.accumulate(jumps * np.arange(len(turns))[:, None, None], axis=0)
    return np.abs(followed - np.take_along_axis(followed - turns, starts, axis=0)) > np.pi


def _hidden_peaks(omega: Array, response: Array) -> Array:
    """The height of the resonance in each gap that holds one narrower than itself.

    The fourth divided difference of ``r / (ω − p)`` plus a cubic is ``r / Π (ω_i − p)``, so two in
    a row give the pole `p`. It is believed if three overlapping runs of samples agree on it.
    """
    count, x = len(omega), omega[:, None, None] / omega[-1:].clip(TINY)
    if count < 8:
        return np.zeros(response[1:].shape)
    differences, widths = response, np.diff(x, axis=0)
    with np.errstate(all="ignore"):  # an entry without a pole gives NaN, which is never believed
        for k in range(1, 5):
            differences = np.diff(differences, axis=0) / (x[k:] - x[:-k])
        first, second = differences[:-1], differences[1:]
        poles = (second * x[5:] - first * x[:-5]) / (second - first)
        residues = first * np.prod([x[k : count - 5 + k] - poles for k in range(5)], axis=0)

        run = (np.arange(count - 1) - 2).clip(1, count - 7)
        pole, spread = poles[run], np.abs(poles[[run - 1, run + 1]] - poles[run]).max(axis=0)
        inside = (x[:-1] <= pole.real) & (pole.real <= x[1:]) & (np.abs(pole.imag) < widths / 2)
        # Damping that is lost in the spread is taken to be well below it.
        damping = np.maximum(np.abs(pole.imag) - 2 * spread, spread / 30 + EPS)
        return np.where(inside & (spread < widths / 10), np.abs(residues[run]) / damping, 0.0)


def interpolated(x: Array, known: Array, values: Array) -> Array:
    """Linearly along the first axis, and level beyond the `known` abscissae."""
    return np.apply_along_axis(lambda entry: np.interp(x, known, entry), 0, values)


def comparable_size(sizes: Array) -> Array:
    """What each entry of a gain is small beside, whatever the units of its input and output."""
    rows, columns = equilibrate(sizes)
    return np.where(sizes > 0, reciprocal(np.outer(rows, columns)), 0.0)
