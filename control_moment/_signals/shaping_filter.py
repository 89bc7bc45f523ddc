"""A random signal as the output of a stable filter that white noise drives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.arrays import Array, diagonal, reciprocal, side_by_side
from .._core.timebase import TimeBase
from .._linalg.frequency import Realization
from .._linalg.stochastic import fewest_sources, sampled_with_noise, stationary_covariance

# A peak with less than this share of a signal's variance is not worth the name.
_SLIGHT = 1e-6
# The distances from a peak are its half width times the sinh of these, in which it is smooth.
_STEPS = np.arange(-23.7, 24, 0.8)


@dataclass(frozen=True)
class ShapingFilter:
    """``x' = A x + B w``, ``v = C x``. The noise `w` has unit intensity, or unit variance a sample.

    It has no direct term. A discrete filter that has one is delayed by a sample, which leaves its
    spectrum as it is.
    """

    A: Array
    B: Array
    C: Array
    timebase: TimeBase

    @classmethod
    def of(cls, W: Realization, timebase: TimeBase) -> "ShapingFilter":
        if not W.D.any():
            return cls(W.A, W.B, W.C, timebase)
        n, channels = len(W.A), len(W.C)
        A = np.pad(np.vstack([W.A, W.C]), [(0, 0), (0, channels)])
        return cls(A, np.vstack([W.B, W.D]), np.eye(channels, n + channels, n), timebase)

    @classmethod
    def sum(
        cls, parts: Sequence["ShapingFilter"], channels: int, timebase: TimeBase
    ) -> "ShapingFilter":
        """The filter of the sum of independent signals, or of silence if there are none."""
        A, B = diagonal([part.A for part in parts]), diagonal([part.B for part in parts])
        return cls(A, B, side_by_side([part.C for part in parts], channels), timebase)

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def system(self) -> Realization:
        return Realization(self.A, self.B, self.C, np.zeros((len(self.C), self.B.shape[1])))

    @cached_property
    def exponents(self) -> Array:
        """The `s` of each pole, which evolves as ``exp(s t)``."""
        return self.timebase.exponents(self.system.poles)

    @cached_property
    def peaks(self) -> Array:
        """The frequencies of the lightly damped poles that carry some of a channel's power."""
        sharp = self.exponents[self.exponents.imag > -3 * self.exponents.real]
        heights = np.sum(np.abs(self.amplitudes(sharp.imag)) ** 2, axis=2)
        powers = -np.pi * sharp.real[:, None] * heights
        return sharp.imag[(powers > _SLIGHT * self.variances).any(axis=1)]

    @cached_property
    def landmarks(self) -> Array:
        """Frequencies that follow the spectrum: across each peak, and around each corner."""
        poles = self.exponents[self.exponents.imag >= 0, None]
        offsets = poles.real * np.sinh(_STEPS)
        across = (poles.imag + offsets)[np.abs(offsets) < 0.2 * poles.imag]
        octaves = np.unique(np.log2(np.abs(poles)).round() + np.arange(-4, 4))
        return np.append(across, 1.03 * 2.0**octaves).clip(0, self.timebase.nyquist)

    @cached_property
    def variances(self) -> Array:
        covariance = stationary_covariance(self.A, self.B @ self.B.T, self.timebase)
        return np.sum(self.C @ covariance * self.C, axis=1).clip(0)

    def amplitudes(self, omega: Array) -> Array:
        """(frequencies, channels, sources): an `F` such that ``F Fᴴ`` is the spectral density.

        The density is one-sided and per rad/s: its integral from 0 up is the covariance.
        """
        response = self.system.response(self.timebase.eigenvalues(1j * omega))
        return fewest_sources(response) * np.sqrt(self.timebase.step / np.pi)

    def mixed(self, matrix: Array) -> "ShapingFilter":
        """The filter of ``matrix @ v``."""
        return replace(self, C=matrix @ self.C)

    def with_rms(self, rms: Array) -> "ShapingFilter":
        return self.mixed(np.diag(rms * reciprocal(np.sqrt(self.variances))))

    def sampled(self, timebase: TimeBase) -> "ShapingFilter":
        """The filter of this continuous signal's samples, whose spectrum is the aliased one."""
        return ShapingFilter(*sampled_with_noise(self.A, self.B, timebase.period), self.C, timebase)
