"""Improve a stable loop by sequential quadratic programming, through stable loops only.

The parameters Θ are redundant and of any scale, so a step is measured by what it does to the
loop: to its sensitivities, characteristic polynomial and transients. That metric damps each step as
in Levenberg and Marquardt's method, and a BFGS matrix learns the curvature on top of it.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal
from ..._core.errors import MomentError
from ..._linalg.quadratic import penalised_step
from ..._loops.grid import Grid
from .criteria import Requirement
from .derivatives import gram
from .goal import Bound, Goal
from .trial import Trial, penalty

# The longest step, in a metric in which 1 changes the sensitivity by about half.
_LONGEST, _LEAST_DAMPING = 2.0, 1e-4
# A loop is audited whenever it has come this far.
_REACH = 1.0
# Weight on each parameter by itself, which keeps steps off changes that only cancel to first order.
_RIDGE = 0.01
_MOST_ROWS, _MOST_REJECTIONS, _POLISH = 60, 7, 4
_MANY_PARAMETERS = 500
# The budget of a search. A step costs 1, and 1 more for so many frequencies, for so many
# frequencies times parameters, and for a loop of this order.
_WORK, _FREQUENCIES, _ENTRIES, _ORDER = 300.0, 250, 2e4, 70
# A search that pays off less than this share of its penalty in a few steps will miss its bounds.
_STALL = 0.005


class Budget:
    """The work that one search may spend on optimising.

    It is counted and not timed, so that the same problem always gives the same design.
    """

    def __init__(self, on_step: Callable[[], object], multiple: float = 1.0) -> None:
        self.left, self._on_step = multiple * _WORK, on_step

    def spend_step(self, trial: Trial) -> None:
        frequencies, parameters = len(trial.loop.functions.S), trial.structure.theta.size
        poles = sum((len(A) / _ORDER) ** 2 for A in trial.loop.closure.state_matrices)
        self.left -= 1 + frequencies / _FREQUENCIES + frequencies * parameters / _ENTRIES + poles
        self._on_step()


def descend(
    trial: Trial, tolerance: float, budget: Budget, *, until_margins: bool = False
) -> Trial:
    """Take steps until several in a row improve the merit by less than `tolerance`.

    They may use a third of what is left of the `budget`, or half while a bound is missed. With
    `until_margins`, only a few more follow once the loop keeps its margins and either uses the
    noise gain that it is allowed, or has very many parameters.
    """
    descent, granted = _Descent(trial, tolerance), budget.left
    is_costly, gains, steps_within = trial.adjustable.sum() > _MANY_PARAMETERS, [], 0
    # Only a loop on the verge of instability overflows or is singular, and there the descent ends.
    breakdowns = FloatingPointError, np.linalg.LinAlgError
    with np.errstate(over="raise", invalid="raise"), suppress(*breakdowns):
        while budget.left > 1:
            if (gain := descent.step()) is None:
                if descent.audit():
                    break
                continue
            gains.append(gain)
            budget.spend_step(trial := descent.trial)
            if until_margins and trial.keeps_margins:
                steps_within += is_costly or _is_held_back(trial)
            # Heavily damped steps gain little, however far there is to go, so they get more time.
            window = (1 if steps_within else 3) + 3 * (descent.damping > 0.3)
            unpaid = penalty([each for each in trial.requirements if each.bound.is_asked])
            is_stalled = len(gains) >= window and sum(gains[-window:]) < tolerance + _STALL * unpaid
            is_spent = budget.left <= granted * (1 / 2 if trial.misses_bounds else 2 / 3)
            if (is_stalled or steps_within > _POLISH or is_spent) and descent.audit():
                break
        descent.audit()
    return descent.audited


class _Descent:
    """Ever better trials, of which `audited` is the last that is known to be what it seems.

    An audit refines the grid, and tests stability on the true delays or on the data. It costs as
    much as a step, and a short way changes neither answer, so most steps go without one.
    """

    def __init__(self, trial: Trial, tolerance: float) -> None:
        self.tolerance, self.accuracy, self.damping = tolerance, _accuracy(trial), 1.0
        self.trial = self.audited = trial.resolved(self.accuracy)
        self.curvature = np.zeros((trial.adjustable.sum() + len(trial.scaling),) * 2)
        self.unaudited, self.reach = 0.0, _REACH  # lengths of the way, in the metric

    def step(self) -> float | None:
        """Move on, and return the gain in merit; None if no step gains enough."""
        trial, rejections = self.trial, 0
        model, metric = _Linearised(trial), _metric(trial)
        while True:
            try:
                step, new, promised = model.try_step(self.curvature, self.damping * metric, metric)
                if promised < self.tolerance / 30:
                    if rejections or self.damping <= _LEAST_DAMPING:
                        return None
                    self.damping = max(self.damping / 30, _LEAST_DAMPING)
                    continue
                length = np.sqrt(step @ metric @ step)
                if new and trial.merit - new.merit > 0.05 * promised and self._takes(new, length):
                    break
            except (np.linalg.LinAlgError, MomentError, RuntimeError, FloatingPointError):
                self.curvature[:] = 0  # the step led to a singular or an ill-posed loop
            if (rejections := rejections + 1) == _MOST_REJECTIONS:
                return None
            self.damping *= 2.5 * rejections
        self.curvature = _learn(self.curvature, metric, step, model.change_of_slope(new))
        if (gain := trial.merit - new.merit) > 0.5 * promised:
            self.damping = max(self.damping * (0.7 if rejections else 0.4), _LEAST_DAMPING)
        elif gain < 0.2 * promised:
            self.damping *= 2
        return gain

    def audit(self) -> bool:
        """Whether the trial is as good as it seemed. If not, every later step is audited."""
        if (trial := self.trial) is self.audited:
            return True
        if trial.is_stable:
            self.audited = trial.resolved(self.accuracy)
        self.trial, self.unaudited = self.audited, 0.0
        is_as_good = self.trial.merit < trial.merit + self.tolerance
        if is_as_good and self.trial.misses_bounds <= trial.misses_bounds:
            return True
        self.reach = 0.0
        return False

    def _takes(self, new: Trial, length: float) -> bool:
        """Move to `new`, unless it is unstable, or an audit that is due shows it to be worse."""
        if not new.loop.closure.has_stable_poles:
            return False
        if self.unaudited + length < self.reach:
            self.trial, self.unaudited = new, self.unaudited + length
            return True
        if not new.is_stable:
            self.reach = 0.0
            return False
        old, fine = self.trial, new.resolved(self.accuracy)
        if fine.merit >= old.merit and fine.merit >= old.with_loop(old.loop.on(fine.grid)).merit:
            return False
        self.trial, self.audited, self.unaudited = fine, fine, 0.0
        return True


def stabilised(trial: Trial, budget: Budget) -> Trial | None:
    """Push unstable poles to the left, by tuning on a line that stays just to the right of them."""
    setting, timebase, moved = trial.grid.setting, trial.grid.timebase, trial
    if None in setting.rational:
        return None
    bandwidth, previous = setting.scales.bandwidth, np.inf
    peak, rate = Bound(2.0, 1.0), Bound(0.05 * bandwidth, 1.0)
    goal = Goal(None, peak, peak, decay_rate=rate, feedthrough=trial.goal.feedthrough)
    while 0 <= (growth := -timebase.decay_rate(moved.poles)) < 0.98 * previous:
        grid = Grid.coarse(setting, shift=1.3 * growth + 0.01 * bandwidth)
        moved, previous = descend(Trial.of(moved.structure, grid, goal), 0.05, budget), growth
    trial = trial.with_structure(moved.structure)
    return trial if trial.is_stable else None


def _accuracy(trial: Trial) -> float:
    """Of the peaks. A user's bound is held to more digits than a default one."""
    return 1e-3 if any(each.bound.is_asked for each in trial.requirements) else 0.01


def _is_held_back(trial: Trial) -> bool:
    """Whether the noise gain is near its bound, as it is near most optima."""
    return all(each.values.max() > -0.4 for each in trial.peak_requirements[2:3])


class _Linearised:
    """The cost of a trial, and those values of its requirements that are near their worst."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.rows = [_near_worst(each.values) for each in trial.requirements]
        self.groups = np.repeat(np.arange(len(self.rows)), [len(rows) for rows in self.rows])
        self.weights = np.array([each.bound.weight for each in trial.requirements])
        self.slopes = _slopes(trial, self.rows)
        self.multipliers = np.zeros(len(self.groups))

    def try_step(
        self, curvature: Array, damping: Array, metric: Array
    ) -> tuple[Array, Trial | None, float]:
        """A step, where it leads unless it is too long, and the gain in merit that it promises."""
        trial, hessian = self.trial, curvature + damping
        scale = hessian.diagonal() ** -0.5
        root = np.linalg.cholesky(hessian * scale * scale[:, None] + 1e-9 * np.eye(len(scale)))
        whitened = scipy.linalg.solve_triangular(root, (self.slopes * scale).T, lower=True).T

        def solve(values: Array) -> tuple[Array, Array]:
            x, multipliers = penalised_step(
                whitened[0], values, whitened[1:], self.groups, self.weights
            )
            return scale * scipy.linalg.solve_triangular(root.T, x), multipliers

        step, self.multipliers = solve(self._values(trial))
        change, worst = self.slopes @ step, np.zeros(len(self.weights))
        np.maximum.at(worst, self.groups, self._values(trial) + change[1:])
        promised = trial.merit - (trial.cost.value + change[0] + self.weights @ worst)
        if step @ metric @ step > _LONGEST**2:
            return step, None, np.inf
        new = trial.moved(step)
        if trial.merit - new.merit < 0.4 * promised:
            # Correct for the curvature of the bounds, which their weight would magnify.
            corrected = solve(self._values(new) - change[1:])[0]
            if (second := trial.moved(corrected)).merit < new.merit:
                return corrected, second, promised
        return step, new, promised

    def change_of_slope(self, new: Trial) -> Array:
        """How the gradient of the Lagrangian differs between this trial and `new`."""
        active = self.multipliers > 0
        rows = [rows[active[self.groups == k]] for k, rows in enumerate(self.rows)]
        change = _slopes(new, rows) - self.slopes[np.append(True, active)]
        return np.append(1.0, self.multipliers[active]) @ change

    def _values(self, trial: Trial) -> Array:
        pairs = zip(trial.requirements, self.rows, strict=True)
        return np.concatenate([each.values[rows] for each, rows in pairs])


def _near_worst(values: Array) -> Array:
    """The indices of the values that a step could make the worst; a sample, if they are many."""
    rows = np.flatnonzero(values > values.max(initial=0) - 0.5)
    if len(rows) <= _MOST_ROWS:
        return rows
    padded = np.pad(values, 1, constant_values=-np.inf)
    is_summit = (values >= padded[2:]) & (values >= padded[:-2])
    worst = rows[np.argsort(-(values + 0.1 * is_summit)[rows])[: _MOST_ROWS // 2]]
    return np.union1d(worst, rows[:: 2 * len(rows) // _MOST_ROWS + 1])


def _slopes(trial: Trial, rows: list[Array]) -> Array:
    """The gradients of the cost, and of these values of each requirement, by all variables."""

    def of(requirement: Requirement, chosen: Array) -> Array:
        by_scaling = np.zeros((len(chosen), len(trial.scaling)))
        if requirement.scaling_gradients and len(trial.scaling) > 1:
            by_scaling = requirement.scaling_gradients(chosen)
        return np.hstack([requirement.gradients(chosen)[:, trial.adjustable], by_scaling])

    cost = np.append(trial.cost_gradient[trial.adjustable], 0 * trial.scaling)
    pairs = zip(trial.requirements, rows, strict=True)
    return np.vstack([cost, *(of(each, chosen) for each, chosen in pairs if chosen.size)])


def _metric(trial: Trial) -> Array:
    """The Gram matrix of the relative changes in a loop.

    Those are the changes of `S`, ``K S``, the characteristic polynomial and the transients.
    """
    loop, structure, factors = trial.loop, trial.structure, trial.derivatives.factors
    every = slice(None, None, len(factors.to_controls) // 200 + 1)
    Y, Z = (factor[every] for factor in trial.derivatives.of_sensitivity)
    d = np.exp(trial.scaling)
    size = np.maximum(trial.peaks[0][0].gains[every, :1, None], 1)
    to_controls = factors.to_controls[every] / (np.abs(loop.functions.noise).max() or 1.0)
    polynomial = trial.derivatives.around(every).transpose(0, 2, 1).reshape(len(Y), -1)
    polynomial = np.vstack([polynomial.real, polynomial.imag])
    metric = gram(Y * d[:, None] / size, Z / d) + gram(to_controls, factors.from_noise[every])
    metric += polynomial.T @ polynomial

    # A state that the controls barely read may still change only by about its own amplitude.
    own = metric.diagonal().reshape(structure.theta.shape).copy()
    amplitudes = np.sum(np.abs(factors.from_noise[every]) ** 2, axis=(0, 2))
    k, rows = structure.free_order, structure.free_states
    relative = np.outer(own[rows, :k].diagonal() * reciprocal(amplitudes[:k]), amplitudes)
    own[rows] = np.maximum(own[rows], relative)
    metric += np.diag(_RIDGE / reciprocal(own).ravel())

    free = trial.adjustable.ravel()
    # About ten samples of a grid cover the band in which a parameter acts.
    metric = metric[np.ix_(free, free)] * (every.step / loop.count / 10)
    if trial.cost.curvature:
        metric += trial.cost.curvature()[np.ix_(free, free)]
    for bends in (trial.cost.bends(), *(each.bends() for each in trial.requirements)):
        if bends.size:
            metric += (adjusted := bends[:, free]).T @ adjusted
    return scipy.linalg.block_diag(metric, 0.1 * np.eye(len(d)))


def _learn(curvature: Array, metric: Array, step: Array, change: Array) -> Array:
    """The BFGS update with Powell's damping. What was learnt fades as the loop moves on."""
    length = np.sqrt(step @ metric @ step)
    curvature = curvature / (1 + length**2)
    expected = curvature @ step
    known, found = step @ expected, step @ change
    if found < 0.2 * known:
        change = expected + 0.8 * known / (known - found) * (change - expected)
        found = step @ change
    # A change of slope nearly at right angles to the step would teach an enormous curvature.
    if found <= 0.01 * length * np.sqrt(abs(change @ np.linalg.solve(metric, change))):
        return curvature
    if known > 1e-4 * found:
        curvature -= 0.999 * np.outer(expected, expected) / known
    return curvature + np.outer(change, change) / found
