"""Zeros of the plant near the tones, where a control has little effect or none."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.errors import NotAssignableError
from .._core.tolerances import NEGLIGIBLE
from .._linalg.controllability import transmission_zeros
from .plants import Plant

# The gain beside a zero is taken this far to either side, relatively. Speeds are to be avoided
# where the gain is below the first share of that, and are refused below the second.
_BESIDE, _WEAK, _BLOCKED = 0.1, 0.5, 0.01
_OFFSETS = np.geomspace(1e-7, _BESIDE, 200)


@dataclass(frozen=True)
class Notch:
    """A zero, and the share of the gain beside it that is left at the nearest tone."""

    words: str
    eigenvalue: complex
    depth: float


def notches(plant: Plant) -> list[Notch]:
    """Those that a tone can reach. Raises `NotAssignableError` if one of them blocks it."""
    tones, path = plant.tones, plant.path
    gains = np.linalg.svd(path.response(np.exp(1j * tones.samples)), compute_uv=False)
    if np.all(gains[:, -1] <= NEGLIGIBLE * gains[:, 0]):
        raise NotAssignableError(
            f"the controls of {plant.label} cannot move its outputs independently at any "
            "frequency of the band. Keep fewer outputs, or add controls."
        )
    zeros = transmission_zeros(path)
    zeros = zeros[(zeros.imag > 0) & (np.abs(np.abs(zeros) - 1) < _BESIDE * np.angle(zeros))]
    found = [_notch(plant, zero) for zero in zeros[np.argsort(np.angle(zeros))]]
    reached = list({notch.words: notch for notch in found if notch}.values())
    if blocking := [notch for notch in reached if notch.depth < _BLOCKED]:
        raise NotAssignableError(
            " ".join(notch.words for notch in blocking)
            + " No control of a sensible size cancels a tone there. Choose a band beside that"
            + ", or drop that order" * (len(tones.multiples) > 1)
            + ". Outside its band a canceller fades out by itself.",
            modes=[notch.eigenvalue for notch in blocking],
        )
    return reached


def _notch(plant: Plant, zero: complex) -> Notch | None:
    tones, path, centre = plant.tones, plant.path, float(np.angle(zero))
    angles = np.sort(centre * (1 + np.r_[-_OFFSETS, _OFFSETS]))
    gains = np.linalg.svd(path.response(np.exp(1j * angles)), compute_uv=False)[:, -1]
    shares: Array = gains / np.sqrt(gains[0] * gains[-1])
    if not (weak := angles[shares < _WEAK]).size or shares.min() > _WEAK * shares[[0, -1]].min():
        return None
    ranges, depth = [], np.inf
    for order in tones.multiples:
        low, high = max(weak[0], order * tones.ends[0]), min(weak[-1], order * tones.ends[1])
        if low < high:
            depth = min(depth, np.interp(angles.clip(low, high), angles, shares).min())
            which = f" for order {order:g}" * (len(tones.multiples) > 1)
            ranges.append(tones.name_range(weak[0] / order, weak[-1] / order) + which)
    if not ranges:
        return None
    is_compensators = np.any(np.abs(plant.compensator.poles - zero) < 1e-6 * centre)
    owner = "compensator has a pole" if is_compensators else f"{plant.label} has a zero"
    words = (
        f"{owner} at {tones.name_range(centre, centre)}, where the canceller's controls have "
        f"{'no' if shares.min() < 1e-5 else 'little'} effect: avoid {tones.noun} of "
        f"{' and '.join(ranges)}."
    )
    return Notch(words, complex(tones.timebase.exponents(zero)) if plant.sampled else zero, depth)
