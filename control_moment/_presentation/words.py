"""How summaries and plots name modes, the generator's states and times."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.errors import list_names, name_mode, name_modes
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import Mode, decoupled_blocks, split_modes
from .._signals.generator import SignalGenerator


def mode_names(eigenvalues: Iterable[complex], generator: SignalGenerator) -> str:
    """A list of modes: eigenvalues in continuous time, signals such as ``3 rad/s`` if sampled."""
    if not (timebase := TimeBase(generator.dt)).discrete:
        return name_modes(eigenvalues)
    own = {mode.eigenvalue: signal_name(mode, timebase) for mode in split_modes(generator.S)}
    return list_names(own.get(each) or _frequency_name(each, timebase) for each in eigenvalues)


def signal_name(mode: Mode, timebase: TimeBase) -> str:
    """As in ``3 rad/s``, ``ramp`` or, for a mode that grows or decays, its eigenvalue."""
    if mode.has_chain and mode.eigenvalue == timebase.steady:
        return "ramp" if len(mode.powers) == 2 else "polynomial"
    return _frequency_name(mode.eigenvalue, timebase)


def _frequency_name(eigenvalue: complex, timebase: TimeBase) -> str:
    exponent = complex(timebase.exponents(eigenvalue))
    if abs(exponent.real) > NEGLIGIBLE * abs(exponent):
        return "z = " * timebase.discrete + name_mode(eigenvalue)
    return f"{abs(exponent.imag):.4g} {frequency_unit(timebase)}" if exponent else "constant"


def state_names(generator: SignalGenerator) -> list[str]:
    """What each state of the generator is, as in ``constant``, ``slope`` or ``sin 3t``.

    They head the columns of a moment. A state keeps its number if it has no plain meaning, and
    gets it as well if another has the same meaning.
    """
    S, timebase = generator.S, TimeBase(generator.dt)
    meanings: dict[int, str] = {}
    for states in decoupled_blocks(S):
        meanings |= zip(states, _block_names(S[np.ix_(states, states)], timebase), strict=False)
    counts, names = Counter(meanings.values()), numbered_states(len(S))
    for state, meaning in meanings.items():
        names[state] = meaning if counts[meaning] == 1 else f"{state}: {meaning}"
    return names


def numbered_states(count: int) -> list[str]:
    return [f"state {index}" for index in range(count)]


def _block_names(block: Array, timebase: TimeBase) -> list[str]:
    """Names for a diagonal block of `S` in a form that `SignalGenerator` builds; else none."""
    size, chain = len(block), np.eye(len(block), k=1)
    polynomial = scipy.linalg.expm(chain * timebase.period) if timebase.discrete else chain
    if np.allclose(block, polynomial, rtol=NEGLIGIBLE * (size > 1), atol=0):
        derivatives = [f"derivative {order}" for order in range(1, size)]
        return {1: ["constant"], 2: ["ramp", "slope"]}.get(size, ["polynomial", *derivatives])
    if size == 1:
        return [f"({block.item():.4g})^k" if timebase.discrete else f"exp({block.item():.4g}t)"]
    real, imaginary = block[0, :2]
    rotation = [[real, imaginary], [-imaginary, real]]
    if size == 2 and np.allclose(block, rotation, rtol=NEGLIGIBLE, atol=0):
        exponent = complex(timebase.exponents(complex(real, abs(imaginary))))
        if abs(exponent.real) <= NEGLIGIBLE * abs(exponent):
            waves = ("sin", "cos") if imaginary > 0 else ("cos", "sin")
            return [f"{wave} {exponent.imag:.4g}t".replace(" 1t", " t") for wave in waves]
    return []


def frequency_unit(timebase: TimeBase) -> str:
    return f"rad/{time_unit(timebase)}"


def time_unit(timebase: TimeBase) -> str:
    return "sample" if timebase.dt is True else "s"


def duration(value: float, timebase: TimeBase) -> str:
    return f"{value:.3g} {'samples' if timebase.dt is True else 's'}"


def without_seconds(words: str) -> str:
    """For a plant whose times were plain numbers, in a unit that only the user knows."""
    words = re.sub(r"(?<=\d) s(?=$|[,;)]| [a-z(])", "", words)
    return re.sub(r"(?<=rad)/s\b|(?<=\d) /s\b", " per unit of time", words)
