"""References and disturbances, as recipes that can be written out in any units."""

from dataclasses import dataclass, replace

import numpy as np

from .plants import between

WAVES = ("periodic", "square", "pulses", "triangle", "sawtooth")


@dataclass(frozen=True)
class Term:
    """One of the generator's constructors. `omega` is its frequency, or a ramp's pace."""

    shape: str
    size: float
    omega: float
    harmonics: int = 1

    def rescaled(self, time, size):
        return replace(self, size=self.size * size, omega=self.omega / time)

    @property
    def has_step(self):
        return self.shape in ("step", "ramp", "periodic", "pulses")

    def __str__(self):
        size, wave = f"{self.size:.12g}", f"2 * np.pi / {self.omega:.12g}, {self.harmonics}"
        return {
            "step": f"Signal.constant({size})",
            "ramp": f"Signal.ramp({self.size * self.omega:.12g})",
            "tone": f"Signal.sinusoid({self.omega:.12g}, amplitude={size})",
            "periodic": f"{size} * Signal.periodic({wave})",
            "pulses": f"Signal.square({wave}, amplitude={size}, duty=0.3)",
        }.get(self.shape, f"Signal.{self.shape}({wave}, amplitude={size})")


MIXES = {
    ("step",): 10,
    ("ramp",): 2,
    ("tone",): 2.5,
    ("step", "tone"): 3,
    ("tone", "tone"): 0.7,
    ("ramp", "tone"): 0.4,
    ("wave",): 1.6,
}


def pick(rng, weights):
    """A key of `weights`, with a chance in proportion to its value."""
    chances = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(chances), p=chances / chances.sum())]


def draw_signal(rng, speed, size, without=()):
    """Terms for a loop whose crossover is near `speed`, with none of the shapes `without`."""
    terms = []
    for shape in pick(rng, {mix: w for mix, w in MIXES.items() if not set(mix) & set(without)}):
        if shape == "wave":
            omega, harmonics = between(rng, 0.05 * speed, 0.3 * speed), int(rng.integers(3, 8))
            terms.append(Term(str(rng.choice(WAVES)), size, omega, harmonics))
        elif shape == "tone":
            terms.append(Term(shape, size, between(rng, 0.1 * speed, 2 * speed)))
        else:
            terms.append(Term(shape, size, between(rng, 0.02 * speed, 0.1 * speed)))
    return tuple(terms)
