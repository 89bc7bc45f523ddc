"""The plants: a model for the design, and the machines that it stands for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

import control_moment as cm

s, STEP = ct.tf("s"), cm.SignalGenerator.constant()


@dataclass(frozen=True)
class Machine:
    """`plant(lags)` is the plant without its dead time, with its lags times that factor.

    `stroke` is the time in which a rate-limited control crosses its limits. `travel` is the range
    of the output of a plant that is not stable. That of a stable one is what the limits can hold.
    """

    plant: Callable
    delay: float
    dt: float
    order: int
    limits: tuple
    stroke: float
    control_offset: float = 0.0
    output_offset: float = 0.0
    travel: float | None = None

    @cached_property
    def design(self):
        model = cm.DelayPlant(self.plant(1), self.delay) if self.delay else self.plant(1)
        return cm.regulator(model, STEP, STEP, order=self.order, dt=self.dt)

    @property
    def span(self):
        return self.limits[1] - self.limits[0]

    @cached_property
    def ranges(self):
        if self.travel:
            return np.array([self.travel])
        return abs(np.atleast_2d(self.plant(1).dcgain())).sum(axis=1) * self.span

    def controller(self, rate):
        offsets = {"control_offset": self.control_offset, "output_offset": self.output_offset}
        with warnings.catch_warnings():  # the generator's load of 1 is of no concern here
            warnings.filterwarnings("ignore", "the limits of the control")
            rates = rate if np.isfinite(rate) else None
            return self.design.controller(self.limits, rates, **offsets)

    def true_plant(self, gain, lags):
        """Sampled, with the dead time as states."""
        plant = gain * self.plant(lags)
        return ct.ss((cm.DelayPlant(plant, self.delay) if self.delay else plant).sample(self.dt))


def oven(lags):
    return 2 / ((150 * lags * s + 1) * (30 * lags * s + 1))


def zones(lags):
    """Two heaters that warm each other's sensors."""
    A = np.array([[-1, 0.3, 1, 0], [0.4, -1.2, 0, 1], [0, 0, -5, 0], [0, 0, 0, -4]]) / (100 * lags)
    return ct.ss(A, np.array([[0, 0], [0, 0], [5, 0], [0, 5]]) / (100 * lags), np.eye(2, 4), 0)


def column(lags):
    """Two controls that act nearly alike."""
    gains, times = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    return ct.ss(
        ct.tf(gains[:, :, None].tolist(), np.dstack([lags * times, 1 + 0 * times]).tolist())
    )


HEATER = {"limits": (0, 100), "control_offset": 30, "output_offset": 80}
MACHINES = {
    "oven, PID": Machine(oven, 20, 2, 2, stroke=100, **HEATER),
    "oven, PI": Machine(oven, 20, 2, 1, stroke=100, **HEATER),
    "kiln": Machine(
        lambda k: 500 / ((600 * k * s + 1) * (20 * k * s + 1)), 5, 2, 2, (0, 1), 60, 0.2, 120
    ),
    "three lags": Machine(lambda k: 1 / (k * s + 1) ** 3, 0, 0.1, 2, (-1, 1), 4),
    "dead time": Machine(lambda k: 1 / (k * s + 1), 4, 0.2, 1, (0, 10), 8, 5, 5),
    "tank": Machine(lambda k: 0.002 / (s * (8 * k * s + 1)), 4, 1, 1, (0, 100), 30, 50, 5, 10),
    "motor": Machine(
        lambda k: 2 / (s * (0.5 * k * s + 1)), 0.04, 0.02, 2, (-12, 12), 0.5, 0, 0, 60
    ),
    "reactor": Machine(
        lambda k: 1 / ((5 * k * s - 1) * (0.3 * k * s + 1)), 0.2, 0.05, 2, (-10, 10), 1, 0, 0, 10
    ),
    "two zones": Machine(zones, 4, 2, 2, stroke=100, **HEATER),
    "column": Machine(column, 2, 0.5, 2, (-1, 1), 20),
}
