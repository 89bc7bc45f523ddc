"""The bounds that a user may put on a loop, and whether a checked loop keeps them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import as_array, as_count, as_positive
from .._core.errors import MomentError
from .check import Checked
from .limitations import limitations
from .margins import high_gain_up_to


class Miss(NamedTuple):
    words: str
    factor: float  # by which the bound is missed


def _as_peaks(value: Any, name: str) -> tuple[float, float]:
    peaks = as_array(value, name).ravel()
    if len(peaks) not in (1, 2):
        raise MomentError(
            f"{name} has {len(peaks)} entries, expected one bound, or a pair for S and for T"
        )
    return as_positive(peaks[0], name), as_positive(peaks[-1], name)


def _as_bounds(value: Any, name: str) -> tuple[float, ...]:
    return tuple(as_positive(each, name) for each in as_array(value, name).ravel())


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "max_sensitivity": _as_peaks,
    "max_control_rms": _as_bounds,
    "order": as_count,
}


@dataclass(frozen=True)
class Specification:
    """The options of the same names."""

    max_sensitivity: tuple[float, float] | None = None  # of S and of T
    max_noise_gain: float | None = None
    max_control_rms: tuple[float, ...] | None = None  # one for all controls, or one for each
    settling_time: float | None = None
    crossover: float | None = None
    order: int | None = None

    @classmethod
    def read(cls, options: Mapping[str, object]) -> "Specification":
        given: dict[str, Any] = {
            name: _READERS.get(name, as_positive)(value, name)
            for name in (each.name for each in fields(cls))
            if (value := options.get(name)) is not None
        }
        return cls(**given)

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    @property
    def speed(self) -> float:
        """About the crossover that the options call for; 0 if they call for none."""
        # A transient falls to 2 % in four time constants.
        return max(self.crossover or 0.0, 4 / (self.settling_time or math.inf))

    def misses(self, checked: Checked) -> dict[str, Miss]:
        """For each option that is not met, what was reached instead."""
        found = {}
        if checked.failures:
            found["other_plants"] = Miss("; ".join(checked.failures), math.inf)

        def compare(name: str, reached: float, bound: float, words: str) -> None:
            if not reached <= bound:  # so that NaN misses too
                factor = min(math.inf, reached / (bound or 1e-300))
                found[name] = Miss(f"the nearest design {words}", factor)

        if self.order is not None:
            order = checked.compensator.nstates
            compare("order", order, self.order, f"that is stable has order {order}")
        if self.settling_time:
            time = checked.longest_settling_time
            words = f"settles in {time:.4g}" if time < math.inf else "is not seen to settle"
            # A whole number of samples may exceed the bound by a rounding.
            compare("settling_time", time / (1 + 1e-9), self.settling_time, words)
        if self.max_control_rms:
            rms = checked.control_rms
            words = f"has controls with an RMS of {', '.join(f'{each:.4g}' for each in rms)}"
            compare("max_control_rms", np.divide(rms, self.max_control_rms).max(), 1, words)
        bounds_margins = self.max_sensitivity or self.max_noise_gain or self.crossover
        if not bounds_margins or not (margins := checked.margins):
            return found
        S, T, noise = margins.sensitivity, margins.complementary_sensitivity, margins.noise_gain
        if self.max_sensitivity:
            words = f"has a peak sensitivity of {S:.4g} (complementary: {T:.4g})"
            compare("max_sensitivity", np.divide((S, T), self.max_sensitivity).max(), 1, words)
        if self.max_noise_gain:
            compare(
                "max_noise_gain", noise, self.max_noise_gain, f"has a noise gain of {noise:.4g}"
            )
        if self.crossover:
            reached = min(high_gain_up_to(loop, self.crossover) for loop in checked.loops_on_grids)
            words = (
                f"has a loop gain above 1 only up to {reached:.4g} rad/s"
                if reached
                else "has a loop gain below 1 at low frequencies"
            )
            compare("crossover", self.crossover, reached, words)
        return found

    def explain(self, checked: Checked, misses: Mapping[str, Miss]) -> str:
        """Which bounds are missed, the plant's limits behind that, and what to change."""
        asked = {name: f"{self.as_given(name)} is not met" for name in self.given}
        sentences = [
            f"{asked.get(name, 'No compensator was found for all plants')}: {miss.words}."
            for name, miss in misses.items()
        ]
        sentences += limitations(checked, misses, self.order, self.crossover or 0.0, self.speed)
        if checked.problem.evidence.caveat:
            sentences.append(
                "The loop must also work on the plant's alternatives; a longer record, or one "
                "with larger moves, would bring those closer."
            )
        others = [name for name in self.given if name not in misses]
        others += ["decay_rate"] * bool(checked.problem.decay_rate)
        is_users = any(label.startswith("other") for label in checked.problem.other_labels)
        if relaxable := [name for name in misses if name != "other_plants" or is_users]:
            sentences.append(f"Relax {' or '.join(relaxable)}.")
        if others:
            sentences.append(f"Relaxing {' or '.join(others)} may also do.")
        return " ".join([*sentences, "The error's attribute best holds the nearest design."])

    def as_given(self, name: str) -> str:
        """As in ``max_sensitivity=(2, 1.5)``."""
        values = [f"{value:g}" for value in np.ravel(getattr(self, name))]
        return f"{name}=" + (values[0] if len(set(values)) == 1 else f"({', '.join(values)})")
