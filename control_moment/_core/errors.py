"""The errors, and the way they name a mode."""

from collections.abc import Iterable
from typing import Any

from .tolerances import NEGLIGIBLE


class MomentError(ValueError):
    """Base of the errors of this package, and the error for a bad argument.

    Attributes
    ----------
    modes : tuple of complex
        The eigenvalues at fault, one of each conjugate pair. Empty if no mode is to blame.

    Examples
    --------
    >>> cm.moment(ct.tf(1, [1, 1]), np.nan, 1)
    Traceback (most recent call last):
    control_moment.MomentError: S contains NaN or infinity
    """

    __module__ = "control_moment"

    def __init__(self, message: str, *, modes: Iterable[complex] = ()) -> None:
        super().__init__(message)
        self.modes = tuple(complex(mode) for mode in modes)


class SharedSpectrumError(MomentError):
    """A system and a generator share an eigenvalue, so the response never settles.

    Examples
    --------
    >>> cm.moment(ct.tf(1, [1, 0, 1]), cm.SignalGenerator.sinusoid(1))
    Traceback (most recent call last):
    control_moment.SharedSpectrumError: the system and S share the eigenvalue ±1j...
    """

    __module__ = "control_moment"


class NotAssignableError(MomentError):
    """No compensator gives the loop the moment that was asked for.

    Examples
    --------
    >>> cm.regulator(ct.tf([1, 0], [1, 1]), cm.SignalGenerator.constant())
    Traceback (most recent call last):
    control_moment.NotAssignableError: ...transmission zero at 0...
    """

    __module__ = "control_moment"


class NotStabilizableError(MomentError):
    """The loop cannot be made stable, or not as fast as `decay_rate` asks.

    Examples
    --------
    >>> sys = ct.ss([[1, 0], [0, -1]], [[0], [1]], [[1, 1]], 0)
    >>> cm.assign_moment(sys, 0, 1, 0)
    Traceback (most recent call last):
    control_moment.NotStabilizableError: ...mode at 1 cannot be controlled...
    """

    __module__ = "control_moment"


class AccuracyError(MomentError):
    """A solution may exist, but it could not be computed to the accuracy asked for.

    Examples
    --------
    >>> cm.assign_moment(*cm.examples.himat(), rtol=1e-30)
    Traceback (most recent call last):
    control_moment.AccuracyError: ...
    """

    __module__ = "control_moment"


class SpecificationError(MomentError):
    """No design was found that keeps a bound that was asked for.

    The message says which bound, what was reached, and the limit of the plant behind it, if one
    is known.

    Attributes
    ----------
    best : MomentAssignment
        The nearest design. It is stable and has the moment, like any other.

    Examples
    --------
    >>> step = cm.SignalGenerator.constant()
    >>> cm.regulator(ct.tf([-1, 2], [1, 0, -1]), step, max_sensitivity=2)
    Traceback (most recent call last):
    control_moment.SpecificationError: max_sensitivity=2 is not met...
    """

    __module__ = "control_moment"

    def __init__(self, message: str, *, modes: Iterable[complex] = (), best: Any = None) -> None:
        super().__init__(message, modes=modes)
        self.best = best


def name_mode(eigenvalue: complex) -> str:
    """Write an eigenvalue, with its conjugate, as in ``0``, ``±3j`` or ``-1 ± 2j``."""
    # Six digits are shown, so a part this much smaller than the whole is noise to the reader.
    floor = NEGLIGIBLE * abs(eigenvalue)
    real = eigenvalue.real if abs(eigenvalue.real) > floor else 0.0
    imag = abs(eigenvalue.imag)
    if imag <= floor:
        return f"{real:.6g}"
    return f"{real:.6g} ± {imag:.6g}j" if real else f"±{imag:.6g}j"


def name_modes(eigenvalues: Iterable[complex], most: int = 8) -> str:
    """Write a list of eigenvalues, each once."""
    return list_names(map(name_mode, eigenvalues), most)


def list_names(names: Iterable[str], most: int = 8) -> str:
    """Join names, each once, and count those beyond `most`."""
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest
