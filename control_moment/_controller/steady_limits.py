"""Warn if the actuators cannot hold the steady state of the generator's own signals."""

import warnings
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._core.timebase import TimeBase
from .._loops.fourier import on_samples
from .._plants.actuators import Limits

# Every ramp ends at a limit. That is worth a warning within so many time constants of the loop.
_SHORT = 1000


def near_future(bandwidth: float, timebase: TimeBase) -> Array:
    """The times at which a steady state that grows is compared with the limits."""
    return on_samples(np.linspace(0, _SHORT / bandwidth, 10 * _SHORT), timebase)


def warn_unless_held(
    labels: list[str],
    limits: Limits,
    rates: Limits,
    ranges: Array,
    motion: Callable[[], tuple[Array, Array]],
) -> None:
    """Warn of each control whose steady state passes its limits or its rate limits.

    `ranges` has the least and the greatest steady controls, and then the same for their rates. They
    are infinite for one that grows. `motion` gives the `near_future`, and the controls and their
    rates then.
    """
    for kind, (name, bounds) in enumerate({"limits": limits, "rate_limits": rates}.items()):
        for index, label in enumerate(labels):
            low, high, ends = bounds.low[index], bounds.high[index], ranges[kind, :, index]
            if _is_within(ends, low, high).all():
                continue
            if np.isfinite(ends).all():
                span = " to ".join(dict.fromkeys(f"{end:.4g}" for end in ends))
                verb, need = "cannot hold", f", which takes {span}"
            else:
                times, signals = motion()
                if (is_held := _is_within(signals[kind, index], low, high)).all():
                    continue
                verb, need = (
                    "hold",
                    f", which grows, only until the time {times[is_held.argmin()]:.3g}",
                )
            warnings.warn(
                f"the {name} of the control {label!r}, {low:.4g} to {high:.4g}, {verb} the steady "
                f"state of the generator's signals{need}. Widen them, or ask "
                "closest_moment(..., limits=).",
                stacklevel=3,
            )


def _is_within(values: Array, low: float, high: float) -> Array:
    """A steady state that touches a limit may pass it by a rounding."""
    return np.isclose(values.clip(low, high), values, rtol=1e-6, atol=0)
