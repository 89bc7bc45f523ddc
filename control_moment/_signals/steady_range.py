"""The least and the greatest value of a steady signal ``M ω(t)``, over all late times.

Harmonics of one period are followed through that period. Tones with no common period come into
every relation of phase, so their extremes add.
"""

import math
from fractions import Fraction

import numpy as np

from .._core.arrays import Array, reciprocal
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
from .generator import SignalGenerator

# Frequencies are harmonics of one period if their ratio is a fraction of such a denominator.
_MOST_DENOMINATOR, _MOST_HARMONIC = 100, 10_000


class SteadyRange:
    """The extremes of signals along the generator's own trajectory, once it has stopped decaying.

    With `on_samples`, a discrete signal counts only at the phases on which its samples fall.

    Attributes
    ----------
    growing : ndarray
        Rows that span the directions in which the state grows without bound.
    """

    def __init__(self, generator: SignalGenerator, on_samples: bool = False) -> None:
        timebase, nu = TimeBase(generator.dt), generator.nstates
        self._period = timebase.period * on_samples
        self._constant, growing = np.zeros(nu), [np.zeros(nu)]
        self._families: list[tuple[float, list[Fraction], list[Array]]] = []
        for mode in split_modes(generator.S):
            exponent = complex(timebase.exponents(mode.eigenvalue))
            own = (1 if mode.is_real else 2) * mode.left @ generator.initial_state
            chain = [mode.right @ N @ own for N in mode.powers]
            if exponent.real < -NEGLIGIBLE * abs(exponent):
                continue
            is_undamped = exponent.real <= NEGLIGIBLE * abs(exponent)
            growing += [part for each in chain[is_undamped:] for part in (each.real, each.imag)]
            if is_undamped and exponent.imag:
                self._add_tone(abs(exponent.imag), chain[0])
            elif is_undamped:
                self._constant = chain[0].real
        self.growing = np.array(growing)

    def extremes(self, M: Array) -> tuple[Array, Array]:
        """The least and the greatest value of each row's signal; infinite if it grows."""
        sizes = np.outer(
            np.abs(M).max(axis=1, initial=0), np.abs(self.growing).max(axis=1, initial=0)
        )
        grows = np.any(np.abs(M @ self.growing.T) > NEGLIGIBLE * sizes, axis=1)
        low, high = np.array([[row @ self.highest(sign * row) for row in M] for sign in (-1, 1)])
        # A reference and a load may cancel.
        rounding = NEGLIGIBLE * np.abs(M) @ np.abs(self._constant)
        low, high = (np.where(np.abs(end) > rounding, end, 0.0) for end in (low, high))
        return np.where(grows, -np.inf, low), np.where(grows, np.inf, high)

    def highest(self, row: Array) -> Array:
        """The state, without its growing part, at which ``row @ ω`` is greatest."""
        state = self._constant
        for first, ratios, phasors in self._families:
            period = math.lcm(*(ratio.denominator for ratio in ratios))
            harmonics = np.array([int(ratio * period) for ratio in ratios])
            turn = first / period * self._period / (2 * np.pi)
            phase = _phase_of_maximum(harmonics, np.array(phasors) @ row, turn)
            state = state + (np.exp(1j * phase * harmonics) @ phasors).real
        return state

    def _add_tone(self, omega: float, phasor: Array) -> None:
        for first, ratios, phasors in self._families:
            ratio = Fraction(omega / first).limit_denominator(_MOST_DENOMINATOR)
            period = math.lcm(*(each.denominator for each in [ratio, *ratios]))
            if (
                abs(ratio * first - omega) <= NEGLIGIBLE * omega
                and ratio * period <= _MOST_HARMONIC
            ):
                ratios.append(ratio)
                phasors.append(phasor)
                return
        self._families.append((omega, [Fraction(1)], [phasor]))


def _phase_of_maximum(harmonics: Array, amplitudes: Array, turn: float) -> float:
    """The phase at which ``Re Σ amplitudes exp(j harmonics phase)`` is greatest.

    It advances in steps of `turn` whole turns. Unless those repeat, they reach every phase.
    """
    repeat = Fraction(turn).limit_denominator(_MOST_HARMONIC)
    if turn and abs(repeat - turn) <= NEGLIGIBLE * turn:
        phases = 2 * np.pi * np.arange(repeat.denominator) / repeat.denominator
        folded = np.zeros(len(phases), complex)
        np.add.at(folded, harmonics % len(phases), amplitudes)
        return float(phases[np.fft.ifft(folded).real.argmax()])
    spectrum = np.zeros(16 * harmonics.max(), complex)
    spectrum[harmonics] = amplitudes
    best = np.argsort(-np.fft.ifft(spectrum).real)[:8]
    spacing = 2 * np.pi / len(spectrum)
    phases = spacing * best
    for _ in range(6):  # Newton's method, from the best samples and within their spacing
        terms = np.exp(1j * np.outer(phases, harmonics)) * amplitudes
        slope, bend = -terms.imag @ harmonics, terms.real @ harmonics**2
        phases = phases + (slope * reciprocal(bend) * (bend > 0)).clip(-spacing, spacing)
    return float(phases[(np.exp(1j * np.outer(phases, harmonics)) @ amplitudes).real.argmax()])
