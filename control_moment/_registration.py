"""Set names on python-control, which has no plugin mechanism of its own."""

from collections.abc import Callable
from typing import Any

import control as ct


def register(*functions: Callable[..., Any]) -> None:
    """Make each function an attribute of `control` and a method of `control.StateSpace`.

    A name that something else already holds is left alone.
    """
    for owner in (ct, ct.StateSpace):
        for function in functions:
            holder = getattr(owner, function.__name__, function)
            if str(getattr(holder, "__module__", "")).partition(".")[0] == __package__:
                setattr(owner, function.__name__, function)
