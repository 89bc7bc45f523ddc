"""What happens to a machine on one day."""

from dataclasses import dataclass

import control as ct
import numpy as np

MISMATCH = 0.35
# As shares of the output's range: the greatest deviation of the noise, and the sensor's step.
NOISE, QUANTUM = 1.5e-3, 5e-4
SET_POINT, LOAD, SENSOR_NOISE, FALSE_READING, FAULT = range(5)
IS_FALSE, IS_FROZEN, IS_STUCK = 1, 2, 3


@dataclass
class Day:
    """The trouble lasts from the sample `begins` to `ends`. `table` is as the harness reads it."""

    plant: ct.StateSpace
    quantum: np.ndarray
    table: np.ndarray
    start: np.ndarray
    pid_start: np.ndarray
    begins: int
    ends: int
    about: str


class Draw:
    """The true plant, and an uneventful day on it, for an event to change."""

    def __init__(self, machine, rng):
        self.machine, self.rng = machine, rng
        gain, lags = rng.uniform(1 - MISMATCH, 1 + MISMATCH, 2)
        plant, m = machine.true_plant(gain, lags), len(machine.ranges)
        self.gain = np.atleast_2d(gain * machine.plant(lags).dcgain())
        self.settling = int(max(machine.design.settling_time, machine.stroke) / machine.dt)
        table = np.zeros((30 * self.settling, 5, m))
        table[:, SENSOR_NOISE] = rng.normal(size=(len(table), m)) * machine.ranges
        table[:, SENSOR_NOISE] *= rng.uniform(0, NOISE)
        table[:, SET_POINT] = self.set_point(0.15, 0.85)
        self.channel, now = rng.integers(m), 8 * self.settling
        self.day = Day(
            plant,
            QUANTUM * machine.ranges,
            table,
            np.zeros(plant.nstates),
            np.full(m, machine.control_offset),
            now,
            now,
            f"gain {gain:.2f}, lags {lags:.2f}",
        )

    def set_point(self, least, most):
        """What controls between these shares of their limits hold, or such a share of travel."""
        machine, share = self.machine, self.rng.uniform(least, most, len(self.gain))
        if machine.travel:
            return machine.output_offset + (share - 0.5) * machine.travel
        controls = machine.limits[0] + share * machine.span
        return machine.output_offset + self.gain @ (controls - machine.control_offset)

    def power_up(self, outputs, set_point):
        """The plant rests at `outputs`. The PID starts from what holds the model there."""
        machine, day, (A, B, C, _) = self.machine, self.day, ct.ssdata(self.day.plant)
        n, m = len(A), len(C)
        equations = np.block([[A - np.eye(n), B[:, :m]], [C, np.zeros((m, m))]])
        wanted = np.r_[np.zeros(n), outputs - machine.output_offset]
        day.start, day.table[:, SET_POINT] = np.linalg.solve(equations, wanted)[:n], set_point
        day.begins = day.ends = 0
        gain = np.atleast_2d(machine.plant(1).dcgain())
        holding = machine.control_offset + np.linalg.solve(gain, wanted[n:])
        day.pid_start = holding.clip(*machine.limits)

    def fault(self, kind, samples, reading=0.0):
        day = self.day
        day.ends = day.begins + samples
        day.table[day.begins : day.ends, FAULT, self.channel] = kind
        day.table[day.begins : day.ends, FALSE_READING, self.channel] = reading
        day.about += f", for {samples} samples"

    def something_changes(self):
        """A fault shows only if the controller has work to do meanwhile."""
        if self.rng.random() < 0.5:
            self.day.table[self.day.begins :, SET_POINT] = self.set_point(0.1, 0.9)
            self.day.about += ", a new set point"
        else:
            load(self)


def cold_start(draw):
    cold = draw.set_point(0, 0)
    draw.power_up(cold, cold if draw.rng.random() < 0.3 else draw.set_point(0.1, 0.95))


def hot_start(draw):
    hot = draw.set_point(0.6, 0.95)
    draw.power_up(hot, hot if draw.rng.random() < 0.3 else draw.set_point(0.05, 0.95))


def new_set_point(draw):
    draw.day.table[draw.day.begins :, SET_POINT] = draw.set_point(0.03, 0.97)


def load(draw):
    share = draw.rng.uniform(-0.3, 0.3)
    draw.day.table[draw.day.begins :, LOAD, draw.channel] = share * draw.machine.span
    draw.day.about += f", a load of {share:.2f}"


def out_of_reach(draw):
    """On a plant that is not stable, it is withdrawn before the output has gone far."""
    machine, day, rng = draw.machine, draw.day, draw.rng
    share = 0.5 + rng.choice([-1, 1]) * 0.55 * 20 ** rng.random()
    length = draw.settling * (rng.uniform(0.02, 0.2) if machine.travel else rng.uniform(0.5, 4))
    day.table[day.begins - int(length) : day.begins, SET_POINT] = draw.set_point(share, share)
    day.about += f", {share:.2f} of the range for {int(length)} samples"


def stuck_actuator(draw):
    draw.something_changes()
    draw.fault(IS_STUCK, int(draw.settling * draw.rng.uniform(0.2, 3)))


def frozen_sensor(draw):
    draw.something_changes()
    draw.fault(IS_FROZEN, int(draw.settling * draw.rng.uniform(0.2, 3)))


def bad_reading(draw):
    """Half of them are within ten ranges of the truth, and the others reach the end of float32."""
    rng, truth = draw.rng, draw.day.table[0, SET_POINT, draw.channel]
    size = draw.machine.ranges[draw.channel] * 10 ** rng.uniform(-2, 1)
    reading = truth + rng.choice([-1, 1]) * rng.choice([size, 10 ** rng.uniform(3, 38.5)])
    draw.fault(IS_FALSE, 1, reading)
    draw.day.about += f", {reading:.3g} for {truth:.3g}"


def burst_of_nan(draw):
    draw.something_changes()
    draw.fault(IS_FALSE, int(draw.settling * draw.rng.uniform(0.02, 0.5)), np.nan)


EVENTS = [
    cold_start,
    hot_start,
    new_set_point,
    load,
    out_of_reach,
    stuck_actuator,
    frozen_sensor,
    bad_reading,
    burst_of_nan,
]


def day_of(machine, event, seed):
    draw = Draw(machine, np.random.default_rng(seed))
    event(draw)
    return draw.day
