"""Choose the gain of a low-gain design: the best decay that keeps a sound stability margin."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._errors import AccuracyError, NotStabilizableError
from ...._linalg.arrays import Array, reciprocal
from ...._linalg.feedback import steady_loop
from ...._linalg.frequency import Realization
from ..lqg.bandwidth_search import SOUND_PEAK
from .family import LowGainFamily

# A target far from M_open forces a peak at any gain. The gain may add this factor to it.
_ADDED_PEAK = 1.5
# Multiples of the gain at which the response is sampled to each side of a tone.
_OFFSETS = np.geomspace(0.1, 10, 13)


@dataclass(frozen=True)
class _Trial:
    gain: float
    peak: float
    decay: float  # of the slowest pole
    lag: float  # the sum of the time constants of all poles


class FamilyLoop:
    """The loops of a family around a plant that is known by its frequency response."""

    def __init__(
        self, family: LowGainFamily, response: Callable[[Array], Array], frequencies: Array
    ) -> None:
        self.family, self.timebase = family, family.problem.model.timebase
        self.directions = family.directions
        self.tones = self.timebase.exponents(family.eigenvalues).imag
        self._response, self._omega, self._at_omega = response, frequencies, response(frequencies)

    def compensator(self, gain: float) -> Realization:
        """The member with this gain, with its controls in terms of `directions`."""
        K = self.family.blocks(gain).realization()
        return Realization(K.A, K.B, self.directions.T @ K.C, self.directions.T @ K.D)

    def grid(self, gain: float) -> tuple[Array, Array, Array]:
        """Frequencies that resolve the loop, their points, and the plant's response there."""
        near = (self.tones[:, None] + gain * np.append(_OFFSETS, -_OFFSETS)).ravel()
        near = near[(near > 0) & (near < self.timebase.nyquist)]
        omega = np.append(self._omega, near)
        order = np.argsort(omega)
        plant = np.concatenate([self._at_omega, self._response(near)])[order]
        return omega[order], self.timebase.eigenvalues(1j * omega[order]), plant

    def peak(self, gain: float, *, user_units: bool = False) -> float:
        """The peak sensitivity, at the controls if they are fewer than the measurements."""
        problem, (_, points, plant) = self.family.problem, self.grid(gain)
        K, (p, m) = self.compensator(gain), plant.shape[1:]
        weights = np.ones(p) if user_units else problem.reachable.output_weights[problem.measured]
        if p <= len(self.directions):
            free = np.broadcast_to(np.diag(1 / weights), (len(points), p, p))
            closed = weights[:, None] * steady_loop(plant, K, points, free)[0]
        else:
            sizes = np.abs(weights[:, None] * plant).max(axis=(0, 1))
            units = np.ones(m) if user_units else reciprocal(sizes)
            closed = np.eye(m) + steady_loop(plant, K, points, plant * units)[1] / units[:, None]
        return float(np.linalg.norm(closed, 2, axis=(1, 2)).max())


def best_gain(loop: FamilyLoop, decays: Callable[[float], Array], highest: float) -> float:
    """The gain up to `highest` with the best decay among those with a sound margin."""
    gaps = np.abs(loop.tones - loop.tones[:, None])
    tiny = 1e-9 * min(highest, gaps[gaps > 0].min(initial=np.inf))
    bound = max(SOUND_PEAK, _ADDED_PEAK * loop.peak(tiny))
    sound: list[_Trial] = []

    def consider(gain: float) -> None:
        rates = decays(gain)
        if np.all(rates > 0) and (peak := loop.peak(gain)) <= bound:
            sound.append(_Trial(gain, peak, rates.min(initial=np.inf), np.sum(1 / rates)))

    def best() -> _Trial:
        # Many gains can share the best decay. Then the other poles decide, and then the margin.
        fastest = max(trial.decay for trial in sound)
        fast = [trial for trial in sound if trial.decay >= 0.99 * fastest]
        quick = min(fast, key=lambda trial: trial.lag)
        alike = [trial for trial in fast if trial.lag <= quick.lag + 0.01 / quick.gain]
        return min(alike, key=lambda trial: trial.peak)

    gain = highest
    while gain > 1e-3 * tiny and not (sound and gain < best().decay / 8):
        consider(gain)
        gain /= 2
    if not sound:
        raise AccuracyError(
            "no gain, however small, gives method='low_gain' a sound margin. A mode of the "
            "generator is too close to a pole or a zero of the plant, or to the end of the "
            "measured band, or the data miss a resonance. Measure a wider band or more finely, or "
            "use method='observer' on a model."
        )
    for factor in 2 ** np.array([1 / 2, 1 / 4, 1 / 8]):
        centre = best().gain
        consider(centre / factor)
        if centre * factor < highest:
            consider(centre * factor)
    return best().gain


def unstable_gain(gain: float) -> NotStabilizableError:
    return NotStabilizableError(
        f"gain={gain:g} makes the loop unstable. Lower it, or leave it out to have it chosen."
    )
