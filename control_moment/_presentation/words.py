"""How summaries and plots name modes and times."""

from collections.abc import Iterable

from .._core.errors import list_names, name_mode, name_modes
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import Mode, split_modes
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
    return f"{abs(exponent.imag):.4g} rad/{time_unit(timebase)}" if exponent else "constant"


def time_unit(timebase: TimeBase) -> str:
    return "sample" if timebase.dt is True else "s"


def duration(value: float, timebase: TimeBase) -> str:
    return f"{value:.3g} {'samples' if timebase.dt is True else 's'}"
