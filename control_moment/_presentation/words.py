"""How summaries and plots name the modes of a generator."""

from collections.abc import Iterable

from .._errors import list_names, name_mode, name_modes
from .._linalg.timebase import TimeBase


def mode_names(eigenvalues: Iterable[complex], timebase: TimeBase) -> str:
    """Eigenvalues in continuous time. In discrete time frequencies, which say more than a `z`."""
    if not timebase.discrete:
        return name_modes(eigenvalues)
    return list_names(frequency_name(eigenvalue, timebase) for eigenvalue in eigenvalues)


def frequency_name(eigenvalue: complex, timebase: TimeBase) -> str:
    """As in ``3 rad/s``, ``constant`` or, for a mode that grows or decays, its eigenvalue."""
    exponent = complex(timebase.exponents(eigenvalue))
    if abs(exponent.real) > 1e-9 * abs(exponent):
        return "z = " * timebase.discrete + name_mode(eigenvalue)
    return f"{abs(exponent.imag):.4g} rad/{time_unit(timebase)}" if exponent else "constant"


def time_unit(timebase: TimeBase) -> str:
    return "sample" if timebase.dt is True else "s"


def duration(value: float, timebase: TimeBase) -> str:
    return f"{value:.3g} {'samples' if timebase.dt is True else 's'}"
