"""Whether the sampling period is why a digital design is refused.

Only a second design, in continuous time, could prove that, and it would double the wait for an
error. So the period is judged by the phase that the hold costs, which is that of a delay of half a
period (Åström and Wittenmark, "Computer-Controlled Systems").
"""

import math
from typing import cast

import numpy as np

from .._core.errors import AccuracyError, MomentError
from .._loops.check import Checked
from .._loops.specification import Specification
from .._moments.conditions import check_conditions, require
from .._moments.problem import Problem
from .._moments.reachable import problem_rate
from .methods import LOW_GAIN, choose_methods
from .options import DesignOptions

# The hold's lag in radians. Below the first it is never blamed, and above the second always.
_LEAST_LAG, _LARGE_LAG = 0.01, 0.1
# In between, it is blamed if a bound is missed by no more than this share for each radian.
_SHARE_PER_RADIAN = 4.0
# Below this lag, the poles of a loop crowd so close to z = 1 that rounding matters.
_ROUNDING_LAG = 1e-4
# A faster compensator needs no fewer states, and amplifies noise no less.
_NOT_BY_SAMPLING = {"order", "max_noise_gain"}


def period_as_cause(checked: Checked, asked: Specification) -> str:
    """For a design that misses a bound: sentences that blame the period, or none."""
    problem, misses = checked.problem, asked.misses(checked)
    factors = [miss.factor for name, miss in misses.items() if name not in _NOT_BY_SAMPLING]
    if not (factors and checked.margins):
        return ""
    enough = np.clip(math.log(max(factors)) / _SHARE_PER_RADIAN, _LEAST_LAG, _LARGE_LAG)
    return _blame(problem, checked.margins.crossover, enough, "the crossover of the nearest design")


def explain_refusal(error: MomentError, sampled: Problem, options: DesignOptions) -> MomentError:
    """The error for a `sampled` problem that has no design, with the period if it is to blame.

    If the continuous problem has no solution either, that refusal is raised instead.
    """
    if type(error) is MomentError:  # a bad argument
        return error
    continuous, period = cast(Problem, sampled.continuous), sampled.model.timebase.period
    if choose_methods(sampled, options) == [LOW_GAIN]:
        LOW_GAIN.propose(continuous, options)  # it has needs of its own, and does not tune
    require(check_conditions(continuous))
    needed, typical = _speeds(continuous, Specification.read(options))
    is_unsolvable = any(each.holds is False for each in check_conditions(sampled))
    if (is_unsolvable or isinstance(error, AccuracyError)) and (
        0 < max(needed, typical) * period / 2 < _ROUNDING_LAG
    ):
        cause = f"The period dt={period:g} is too short for double precision. Lengthen dt."
    elif is_unsolvable:
        cause = (
            f"The period dt={period:g} is too long, since the problem has a solution in "
            f"continuous time. Shorten dt. At the samples, {str(error).partition('. ')[0]}."
        )
    elif blame := _blame(sampled, needed, _LARGE_LAG, "the speed that the loop needs"):
        cause = f"{blame}At the samples, {error}"
    else:
        return error
    return type(error)(cause, modes=error.modes)


def _speeds(continuous: Problem, asked: Specification) -> tuple[float, float]:
    """The crossover that the options and unstable poles call for, and a rate of the problem."""
    needed, model = max(asked.speed, continuous.decay_rate), continuous.dense_model
    if not model:
        return needed, 0.0
    unstable = model.poles[model.poles.real > 0]
    needed = max(needed, 2 * np.abs(unstable).max(initial=0))
    return needed, problem_rate(model, list(continuous.mode_exponents))


def _blame(sampled: Problem, omega: float, enough: float, what: str) -> str:
    """Sentences on the period if the hold lags by more than `enough` at `omega`; else none."""
    period = sampled.model.timebase.period
    if (lag := omega * period / 2) <= enough:
        return ""
    return (
        f"The period dt={period:g} is too long, or adds to the difficulty: the hold lags by "
        f"{math.degrees(lag):.0f}° at {omega:.3g} rad/s, {what}. Shorten dt. "
    )
