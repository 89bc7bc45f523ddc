"""The frequencies below a crossover at which the plant's own zeros force a low loop gain.

Only a compensator that cancels a zero on or near the frequency axis could fill its notch, and the
loop would then ring for as long as the zero does.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._plants.frequency_grid import spanning
from .._plants.frequency_model import FrequencyModel

# A notch reaches this factor to either side of a minimum of the gain, if the gain has at least
# doubled there. That holds for zeros with a damping of up to about 0.1.
_WIDTH, _DEPTH = 1.25, 2.0
# The notch of a zero at 0 reaches up to this share of the crossover.
_WASHOUT = 0.1
# A zero beside a resonance, which may all but cancel it, is sought at these relative distances.
_BESIDE = np.outer([-1, 1], np.geomspace(1e-4, 1e-2, 12)).ravel()


@dataclass(frozen=True)
class Notches:
    """Bands of frequencies, each from `low` to `high`."""

    low: Array
    high: Array

    @classmethod
    def below(cls, crossover: float, plant: FrequencyModel, measured: list[int]) -> "Notches":
        """The notches of the plant from its controls to the measured outputs."""
        inputs, outputs = plant.units
        y, u = np.ix_(measured, plant.signals.controls)

        def gain(omega: Array) -> Array:
            """The product of the singular values, which vanishes on a zero in any direction."""
            G = plant.response(omega.clip(*plant.band))[:, y, u] * inputs / outputs[y]
            return np.linalg.svd(G, compute_uv=False).prod(axis=1)

        rates = [plant.frequencies().min(initial=crossover), crossover]
        beside = np.outer(plant.resonances(), 1 + _BESIDE).ravel()
        beside = beside[beside <= _WIDTH * crossover]
        omega = spanning(rates, 200, beside, beyond=(100, _WIDTH), band=plant.band)
        gains = gain(omega)
        is_least = (gains[1:-1] <= gains[:-2]) & (gains[1:-1] < gains[2:])
        centres, floors = omega[1:-1][is_least], gains[1:-1][is_least]
        if centres.size:
            rims = np.minimum(gain(centres / _WIDTH), gain(centres * _WIDTH))
            centres = centres[rims > _DEPTH * floors]
        low, high = centres / _WIDTH, centres * _WIDTH
        # Far below the plant's poles, only a zero at 0 makes the gain rise with the frequency.
        if np.divide(*gain(omega[0] * np.array([1, 2])) + 1e-300) < 0.6:
            low, high = np.append(0, low), np.append(_WASHOUT * crossover, high)
        return cls(low, np.minimum(high, crossover))

    @property
    def edges(self) -> Array:
        return np.append(self.low[self.low > 0], self.high)

    def cover(self, omega: Array) -> Array:
        """Whether each frequency lies strictly inside a notch."""
        return np.asarray(((omega[:, None] > self.low) & (omega[:, None] < self.high)).any(axis=1))
