"""The bounds that a user may put on a loop, and whether a checked loop keeps them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._models.arguments import as_count, as_positive
from .check import Checked
from .limitations import limitations


@dataclass(frozen=True)
class Specification:
    """The options of the same names."""

    max_sensitivity: float | None = None
    max_noise_gain: float | None = None
    settling_time: float | None = None
    crossover: float | None = None
    order: int | None = None

    @classmethod
    def read(cls, options: Mapping[str, object]) -> "Specification":
        given: dict[str, Any] = {
            name: (as_count if name == "order" else as_positive)(value, name)
            for name in (each.name for each in fields(cls))
            if (value := options[name]) is not None
        }
        return cls(**given)

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def misses(self, checked: Checked) -> dict[str, str]:
        """For each option that is not met, what was reached instead."""
        found = {"other_plants": "; ".join(checked.failures)} if checked.failures else {}
        if self.order is not None and (order := checked.compensator.nstates) > self.order:
            found["order"] = f"the nearest stable design has order {order}"
        if self.settling_time and (time := checked.longest_settling_time) > self.settling_time * (
            1 + 1e-9
        ):
            found["settling_time"] = f"the nearest design settles in {time:.4g}"
        bounds_margins = self.max_sensitivity or self.max_noise_gain or self.crossover
        if not bounds_margins or not (margins := checked.margins):
            return found
        S, T = margins.sensitivity, margins.complementary_sensitivity
        if self.max_sensitivity and max(S, T) > self.max_sensitivity:
            found["max_sensitivity"] = (
                f"the nearest design has peaks of {S:.4g} in S and {T:.4g} in T"
            )
        if self.max_noise_gain and margins.noise_gain > self.max_noise_gain:
            found["max_noise_gain"] = (
                f"the nearest design has a noise gain of {margins.noise_gain:.4g}"
            )
        if self.crossover and margins.crossover < self.crossover:
            found["crossover"] = f"the nearest design crosses over at {margins.crossover:.4g} rad/s"
        return found

    def explain(self, checked: Checked, misses: Mapping[str, str]) -> str:
        """Which bounds are missed, the plant's limits behind that, and what to change."""
        asked = {name: f"{name}={getattr(self, name):g} is not met" for name in self.given}
        sentences = [
            f"{asked.get(name, 'No compensator was found for all plants')}: {words}."
            for name, words in misses.items()
        ]
        sentences += limitations(checked, misses.keys(), self.order)
        others = [name for name in self.given if name not in misses]
        rivals = f", or {' or '.join(others)}" * bool(others)
        sentences.append(f"Relax {' or '.join(misses)}{rivals}.")
        return " ".join([*sentences, "The error's attribute best holds the nearest design."])
