"""Compare the two controllers on a day."""

from typing import NamedTuple

import numpy as np

from .days import SET_POINT, day_of

# As shares of the output's range: the band in which a run has settled, and what we may add to the
# PID's overshoot or excursion.
BAND, MOST_ADDED = 0.02, 0.05
MOST_SLOWER = 2.0


class Figures(NamedTuple):
    """Errors are shares of the range, and times are samples since the trouble began."""

    above: np.ndarray
    below: np.ndarray
    settling: float  # infinite if it has not settled in the first two thirds of the time left
    iae: float
    offset: float  # in the end

    @classmethod
    def of(cls, day, outputs, ranges):
        errors = np.nan_to_num((outputs - day.table[:, SET_POINT]) / ranges, nan=1e300)[
            day.begins :
        ]
        settling = np.flatnonzero(abs(errors).max(axis=1) > BAND).max(initial=-1) + 1
        has_settled = settling < 2 / 3 * len(errors)
        # The error that is left in the end is judged on its mean, so that noise hides none of it.
        offset = abs(errors[-len(errors) // 6 :].mean(axis=0)).max()
        return cls(
            (errors - errors[0].clip(0)).max(axis=0).clip(0),
            (errors[0].clip(None, 0) - errors).max(axis=0).clip(0),
            settling if has_settled and offset < BAND / 10 else np.inf,
            abs(errors).sum(),
            offset,
        )


class Run(NamedTuple):
    name: str
    ours: Figures
    pid: Figures

    @property
    def pid_copes(self):
        """It ends on its set point, and the output has kept within a range of that."""
        return np.isfinite(self.pid.settling) and max(*self.pid.above, *self.pid.below) < 1.5

    @property
    def is_lost(self):
        return not np.isfinite(self.ours.settling)

    @property
    def slower(self):
        return (self.ours.settling + 1) / (self.pid.settling + 1)

    @property
    def added(self):
        return max(*(self.ours.above - self.pid.above), *(self.ours.below - self.pid.below))

    def __str__(self):
        return (
            f"{self.name}: settles in {self.ours.settling} for {self.pid.settling}, "
            f"adds {100 * self.added:.3g} %, ends {100 * self.ours.offset:.2g} % off"
        )


def run(rig, name, event, seed):
    day = day_of(rig.machine, event, seed)
    with np.errstate(over="ignore", invalid="ignore"):
        ours, pid = (
            Figures.of(day, rig.outputs(day, with_pid), rig.machine.ranges)
            for with_pid in (False, True)
        )
    return Run(f"{name}, {event.__name__} {seed} ({day.about})", ours, pid)
