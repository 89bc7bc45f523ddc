"""Find tones in the residual, and follow their frequencies.

Each *tracker* is a phasor in a frequency-locked loop of third order, which follows a steady sweep
without lag. The trackers share one innovation: the residual, less all of their tones. A bank of
resonators across the band shows the spectrum of that innovation. Every few samples a survey

- starts a tracker on the highest peak, wide at first so that it captures the tone, and then narrow;
- lets the canceller act on the trackers that stand well above the spectrum around them;
- frees those that do not, and those that a stronger one masks.

Every test compares two powers, so none depends on the size of the signals. canceller.c.in has the
same steps in C.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .layout import consecutive
from .tones import Tones

# The ratio of neighbouring resonators, the rate of each as a share of its frequency, and how many
# to either side make up the noise floor. So many more lie beyond each end of the band.
SPACING, BIN_RATE, NEIGHBOURS = 1.04, 0.025, 6
# A tracker's bandwidth starts at this share of its frequency, and falls like NARROWING / age to a
# share of the canceller's rate. From an age of PROBATION / its first bandwidth it is judged, and
# learns the sweep too.
WIDE, NARROWING, NARROW, PROBATION = 1 / 24, 8.0, 0.35, 5.0
# Beside a tracker of like power or more, the bandwidth is at most ROOM times their distance, but
# at least CROWDED times the usual one. So tones that cross coast through each other.
ROOM, CROWDED = 0.15, 0.05
# Ratios of powers. A peak must exceed the tracker that it replaces by STANDS. A tracker needs
# ABSENT times the noise floor to start and to go on, and is a tone from PRESENT times the floor.
STANDS, PRESENT, ABSENT = 4.0, 40.0, 10.0
# A tone with less than this share of the power of all tones is taken for their rounding.
FAINTEST = 1e-6
# A tracker masks what is weaker than its own power times (MASK bandwidth / distance)⁴: its own
# errors look like that, and a second tracker there would fight it. Two tones are spared while their
# sweeps differ by CROSSING times the square of that bandwidth.
MASK, CROSSING = 2.0, 0.02
# Until it has reached this age, a tracker lets no other start within so many of its bandwidths.
YOUTH, SHELTER = 6.0, 5.0
# A tracker may follow a tone this far beyond the band, relatively, though nothing is cancelled.
REACH = 0.03
# Keeps quotients finite in single precision too.
LEAST_POWER = 1e-30


class Trackers(NamedTuple):
    """Views of the finder's state. A free tracker has an age of 0."""

    clock: Array
    angle: Array
    sweep: Array  # the change of the angle per sample
    age: Array
    is_tone: Array
    density: Array  # the spectral density between each resonator and the next
    phasors: Array
    bank: Array


@dataclass(frozen=True)
class Finder:
    """For `tones.count` tones in so many `outputs`."""

    tones: Tones
    outputs: int

    @cached_property
    def bins(self) -> Array:
        """The angles of the resonators."""
        low, high = self.tones.ends
        inside = int(np.ceil(np.log(high / low) / np.log(SPACING)))
        steps = np.arange(-NEIGHBOURS, inside + NEIGHBOURS + 1) - inside / 2
        bins = np.sqrt(low * high) * SPACING**steps
        return bins[bins < np.pi]

    @cached_property
    def reach(self) -> Array:
        return np.minimum(self.tones.ends * [1 - REACH, 1 + REACH], 0.99 * np.pi)

    @cached_property
    def survey_period(self) -> int:
        """In samples: a quarter of the time constant of the fastest resonator."""
        return max(int(0.25 / (BIN_RATE * self.bins[-1])), 1)

    @property
    def widest(self) -> float:
        """The greatest bandwidth: together the trackers must not overcorrect in one sample."""
        return min(0.15 / self.tones.count, (np.pi - self.reach[1]) / 8)

    @cached_property
    def layout(self) -> dict[str, slice]:
        """Where each field of `Trackers` lies in the state."""
        count, bins = self.tones.count, len(self.bins)
        sizes = [1, *[count] * 4, bins - 1, 2 * count * self.outputs, 2 * bins * self.outputs]
        return consecutive(dict(zip(Trackers._fields, sizes, strict=True)))

    @property
    def order(self) -> int:
        return self.layout["bank"].stop

    def view(self, state: Array) -> Trackers:
        *real, phasors, bank = (state[part] for part in self.layout.values())
        return Trackers(
            *real, *(x.view(complex).reshape(-1, self.outputs) for x in (phasors, bank))
        )

    def advance(self, own: Trackers, residual: Array | None, rates: Array, acting: Array) -> None:
        """Move on by one sample, in place. Without a `residual` all phasors only turn.

        `rates` and `acting` are the canceller's own rates and phasors. A new tracker clears its
        row of `acting`.
        """
        _, angle, sweep, age, _, _, phasors, bank = own
        turns, gains, leaks = self._bank
        if residual is not None:
            innovation = residual - phasors.real.sum(axis=0)
            first = np.minimum(WIDE * angle, self.widest)
            usual = np.maximum(first / (1 + age * first / NARROWING), NARROW * rates) * (age > 0)
            power = _power(phasors)
            is_rival = (STANDS * power > power[:, None]) & self._is_other
            room = np.where(is_rival, np.abs(angle[:, None] - angle), np.pi).min(axis=1)
            width = np.minimum(np.maximum(ROOM * room, CROWDED * usual), usual)
            phasors += 4 * width[:, None] * innovation
            # The correction turns a phasor by as much as its frequency is off.
            error = -4 * width * (phasors.imag @ innovation) / (_power(phasors) + LEAST_POWER)
            error = np.minimum(np.maximum(error, -angle), angle)
            angle += sweep + width * error
            sweep += width * width / 2 * error * (age * first > PROBATION)
            age += age > 0
            bank *= leaks
            bank += gains * innovation
            own.clock[0] += 1
        phasors *= np.exp(1j * angle)[:, None]
        bank *= turns
        if own.clock[0] >= self.survey_period:
            own.clock[0] = 0
            self._survey(own, usual, acting)

    @cached_property
    def _bank(self) -> tuple[Array, Array, Array]:
        bins = self.bins[:, None]
        return np.exp(1j * bins), 2 * BIN_RATE * bins, 1 - BIN_RATE * bins

    @cached_property
    def _is_other(self) -> Array:
        return ~np.eye(self.tones.count, dtype=bool)

    @cached_property
    def _neighbours(self) -> Array:
        """The matrix that takes the mean of the densities around each resonator."""
        index = np.arange(len(self.bins))
        is_near = np.abs(index[:, None] - 0.5 - index[:-1]) < NEIGHBOURS
        return np.asarray(is_near / is_near.sum(axis=1, keepdims=True))

    def _survey(self, own: Trackers, width: Array, acting: Array) -> None:
        _, angle, sweep, age, is_tone, density, phasors, bank = own
        rates, spectrum, power = BIN_RATE * self.bins, _power(bank), _power(phasors)
        # The skirts of a distant tone cancel in the difference of two neighbours, and noise does
        # not. Nor is a harmonic mean misled by the peak of that tone.
        differences = _power(bank[1:] / SPACING - bank[:-1])
        density += self.survey_period * (differences - rates[:-1] * density)
        floor = 1 / (self._neighbours @ (1 / (density + LEAST_POWER)))
        first = np.minimum(WIDE * angle, self.widest)
        faintest = FAINTEST * power.sum() + LEAST_POWER

        def free(index: int) -> None:
            age[index] = is_tone[index] = sweep[index] = phasors[index] = power[index] = 0

        def masked(index: int, angles: Array) -> Array:
            reach = MASK * width[index]
            return power[index] * (reach / np.maximum(np.abs(angles - angle[index]), reach)) ** 4

        for k in np.flatnonzero(age).tolist():
            noise = 2 * width[k] * floor[self.bins[1:].searchsorted(angle[k], "right")] + faintest
            is_judged = age[k] * first[k] > PROBATION
            if not self.reach[0] <= angle[k] <= self.reach[1] or (
                is_judged and power[k] < ABSENT * noise
            ):
                free(k)
            elif is_judged and power[k] > PRESENT * noise:
                is_tone[k] = 1
        for k, j in permutations(np.flatnonzero(age).tolist(), 2):
            crossing = is_tone[j] * is_tone[k] * abs(sweep[j] - sweep[k])
            is_masked = power[k] <= masked(j, angle[k]) and crossing <= CROSSING * width[j] ** 2
            if age[j] and is_masked:
                phasors[j] += phasors[k]
                power[j] = _power(phasors)[j]
                free(k)

        held = power + _power(acting)
        spare = int(held.argmin())
        least = np.maximum(ABSENT * (floor * rates + faintest), STANDS * held[spare])
        is_peak = (spectrum > least) & (self.bins >= self.reach[0]) & (self.bins <= self.reach[1])
        is_peak[1:] &= spectrum[1:] >= spectrum[:-1]
        is_peak[:-1] &= spectrum[:-1] >= spectrum[1:]
        for j in np.flatnonzero(age).tolist():
            if j != spare:
                is_young = age[j] * first[j] < YOUTH
                is_peak &= np.abs(self.bins - angle[j]) > (SHELTER if is_young else MASK) * width[j]
                is_peak &= spectrum > masked(j, self.bins)
        if is_peak.any():
            peak = int(np.argmax(spectrum * is_peak))
            free(spare)
            age[spare], angle[spare], acting[spare] = 1, self.bins[peak], 0
            phasors[spare] = bank[peak]


def _power(phasors: Array) -> Array:
    parts = phasors.view(float)
    return np.einsum("ij,ij->i", parts, parts)
