"""The start for random signals: LQG on their shaping filters, detuned to suit the bounds.

Where no bound is active, no detuning is left, and the start is the optimum. Peaks of `S` and `T`
count for little here, because the descent flattens them at a far lower cost than detuning does.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from ..._core.arrays import Array
from ..._loops.grid import Grid
from .candidate import Candidate
from .family import Detuning, Member, Tuned
from .starts import Starts, unless_singular
from .structure import Structure
from .trial import Trial

# The unknowns are the decimal logarithms of the fields of a `Detuning`, over their typical values.
# These are the first guess, the way to a gentler loop, and their range.
_FIRST, _GENTLER, _RANGE = np.array([-1.0, -1, -3, -1]), np.array([1, 1, 0, -1]), (-9.0, 4.0)
_PEAK_WEIGHT = 0.3
# The trials for each unknown. Beyond so many states they are costly, and get fewer.
_TRIALS, _LEAST_TRIALS, _MANY_STATES = 16, 6, 50
# Stands for the merit of an unstable loop. The simplex would subtract infinities.
_UNSTABLE = 1e9
# A pole of the plant is slow if it decays at less than this share of the bandwidth.
_SLOW = 1e-3


def variance_start(starts: Starts) -> Candidate | None:
    """The stable LQG loop with the best merit that Nelder and Mead's simplex finds, if any."""
    setting, lqg = starts.setting, starts.family.least_variance
    if not (members := lqg and unless_singular(partial(lqg, setting.plants[0], setting.scales))):
        return None
    search = _Search(starts, members)
    first = _FIRST[search.is_unknown]
    # On a model that only approximates the plant, a high gain may be unstable.
    while search.merit(first) == _UNSTABLE and first[0] < _RANGE[1] - 1:
        first += _GENTLER[search.is_unknown]
    if not search.best:
        return None
    trials = _TRIALS * min(_MANY_STATES / search.best.structure.order, 1) ** 2
    options = {
        "initial_simplex": np.vstack([first, first - np.eye(len(first))]),
        "maxfev": len(first) * max(trials, _LEAST_TRIALS),
        "xatol": 0.5,
        "fatol": 3e-3,
    }
    bounds = [_RANGE] * len(first)
    scipy.optimize.minimize(
        search.merit, first, method="Nelder-Mead", bounds=bounds, options=options
    )
    best = search.best.with_goal(starts.goal)
    return Candidate(best, as_built=Tuned(best.structure.blocks()))


class _Search:
    """Judges the members, and keeps the best stable one."""

    def __init__(self, starts: Starts, members: Callable[[Detuning], Member]) -> None:
        self._starts, self._members, self._goal = starts, members, starts.goal.lenient(_PEAK_WEIGHT)
        self._levels, has_modes = (
            _noise_levels(starts.grid),
            starts.setting.problem.generator.nstates > 0,
        )
        self.is_unknown = np.array([True, True, _has_slow_pole(starts.grid), has_modes])
        self.best: Trial | None = None

    def merit(self, unknowns: Array) -> float:
        exponents = np.full(len(_FIRST), _RANGE[0])
        exponents[self.is_unknown] = unknowns
        control, noise, load, rate = 10**exponents
        rate *= self._starts.first_rate(self._starts.setting.scales.bandwidth)
        detuning = Detuning(control, noise * self._levels, load * self._levels.min(), rate)
        merit = unless_singular(partial(self._judge, detuning))
        return _UNSTABLE if merit is None else merit

    def _judge(self, detuning: Detuning) -> float:
        structure = Structure.of(self._members(detuning).blocks, self._starts.internal)
        trial = Trial.of(structure, self._starts.grid, self._goal).resolved(0.03)
        if not self.best or trial.merit < self.best.merit:  # the test of stability may be costly
            if not trial.is_stable:
                return _UNSTABLE
            self.best = trial
        return trial.merit


def _noise_levels(grid: Grid) -> Array:
    """For each sensor, the white noise that has about the power of its reading in the bandwidth.

    What the plant's high gain adds to a reading is left out, as it may be infinite.
    """
    setting, measured = grid.setting, grid.setting.problem.measured
    disturbed, noise = grid.random_signals
    gains, disturbed, noise = (
        np.sum(np.abs(each) ** 2, axis=2)
        for each in (grid.from_controls[0][:, measured], disturbed[0][:, measured], noise)
    )
    powers = grid.quadrature @ (disturbed / (1 + gains) + noise)
    powers = np.where(powers > 0, powers, powers.max() or 1.0)
    return np.sqrt(powers * np.pi / (setting.scales.bandwidth * grid.timebase.step))


def _has_slow_pole(grid: Grid) -> bool:
    """Whether the plant has a pole that LQG would leave near the boundary if no load drove it."""
    model, bandwidth = grid.setting.rational[0], grid.setting.scales.bandwidth
    return model is not None and grid.timebase.decay_rate(model.poles) < _SLOW * bandwidth
