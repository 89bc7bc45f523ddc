"""Put the controller together, from the references and the measured outputs to the controls."""

from dataclasses import replace

import numpy as np

from .._core.arrays import Array, diagonal, reciprocal
from .._core.timebase import TimeBase
from .._linalg.balance import equilibrate
from .._linalg.frequency import Realization
from .._loops.check import Checked
from .._loops.response import Tracking
from .._loops.scales import Scales, scales_at
from .._plants.actuators import Limits
from .._plants.dense.settling import SETTLED
from .anti_windup import direction_metric, model_recovery, state_correction
from .integrator_clamp import IntegratorClamp
from .limited_law import LimitedLaw
from .linear_law import LinearLaw
from .linear_pieces import PiecewiseLimitedLaw
from .long_steps import LongSteps
from .reading_guard import ReadingGuard
from .set_point import set_point_path
from .set_point_governor import SetPointGovernor

# A rate-limited control follows its command this many times faster than the loop's bandwidth.
_FOLLOWS = 300.0
# States that give some controls only at this share of their effect on others cannot give them.
_INDEPENDENT = 1e-5
# In the plant's own units, a steady control below this is rounding, as behind an integrator.
_NO_CONTROL = 1e-4


def build_controller(
    checked: Checked,
    tracking: Tracking | None,
    settling_time: float | None,
    gain: float | None,
    limits: Limits,
    rates: Limits,
    steady_range: Array,
    feeds_steady_state: bool = True,
    has_offsets: bool = False,
) -> LinearLaw | LimitedLaw:
    """The law of `MomentAssignment.controller`: linear without limits, else with anti-windup.

    `steady_range` holds the least and the greatest steady controls. With `feeds_steady_state`, the
    steady controls of a set point are fed forward. Otherwise the compensator has to find them.
    """
    problem, K, timebase = checked.problem, checked.loop.compensator, checked.problem.model.timebase
    bandwidth = loop_bandwidth(checked, gain)
    (controls, measurements), (is_set_point, only_steps) = K.D.shape, np.zeros((2, 0), bool)
    wiring, path = np.eye(measurements), Realization.static(np.zeros((measurements + controls, 0)))
    regulated = np.equal.outer(problem.measured, problem.regulated)
    if tracking:
        path, is_set_point, only_steps = set_point_path(
            checked.loops_on_grids[0], tracking, bandwidth, settling_time, feeds_steady_state
        )
        wiring = np.hstack([regulated[:, : len(is_set_point)], -wiring])
    unread, fading = [(0, 0), (0, measurements)], _fading_states(K, timebase, bandwidth)
    linear = LinearLaw(
        timebase,
        wiring,
        Realization(path.A, np.pad(path.B, unread), path.C, np.pad(path.D, unread)),
        Realization(
            diagonal([K.A, fading.A]), np.vstack([K.B, fading.B]), np.hstack([K.C, fading.C]), K.D
        ),
        model=Realization.static(np.zeros((measurements, controls))),
        recovery_gain=np.zeros((controls, 0)),
        correction=np.zeros((len(K.A) + len(fading.A), controls)),
        is_error=regulated @ ~problem.M_des.any(axis=1),
        bandwidth=bandwidth,
    )
    is_limited = limits.is_finite or rates.is_finite
    if not is_limited and not (has_offsets and timebase.discrete):
        return linear

    plant = checked.plants[0].response
    recovery = governor = clamp = long_steps = guard = None
    known, count = _spans(limits, rates, steady_range, bandwidth), len(is_set_point)
    spans = np.nan_to_num(known, nan=1.0)
    readings = np.pad(regulated.T, [(0, 0), (count, 0)]).astype(float)  # to the regulated outputs
    metric = np.eye(controls)
    if plant and is_limited:
        scales = scales_at(problem, plant, bandwidth)
        metric = direction_metric(problem, plant, scales)
        steady, kick = _set_point_gains(checked, linear.within_limits, is_set_point, scales)
        if model := plant.rational(bandwidth):
            room = _room(limits, *steady_range), np.minimum(-rates.low, rates.high)
            most_gain = 2 * kick if steady.any() else np.inf
            recovery = model_recovery(problem, plant, model, scales, metric, most_gain, room)
        if steady.any() and limits.is_finite:
            recovery_gain = recovery.steady_gain if recovery else None
            governor = SetPointGovernor.of(steady, readings, metric, recovery_gain, spans)
    if recovery:
        linear = replace(linear, model=recovery.model, recovery_gain=recovery.gain)
        if timebase.discrete:
            clamp = IntegratorClamp.of(linear.sections, limits, spans)
            is_position = only_steps & ~steady.any(axis=0)
            long_steps = LongSteps.of(linear, is_position, limits.high - limits.low)
    elif is_limited:
        correction, units = state_correction(K, timebase, bandwidth)
        metric = metric if plant else np.diag(units**-2.0)
        linear = replace(linear, correction=np.pad(correction, [(0, len(fading.A)), (0, 0)]))

    if timebase.discrete:
        to_rest = np.vstack([readings[:count], np.eye(count + measurements)[count:]])
        holding = _holding_controls(checked, bandwidth) @ readings
        guard = ReadingGuard.of(linear, known, is_limited, to_rest, holding)
    return PiecewiseLimitedLaw(
        linear,
        limits,
        rates,
        inverse_metric=np.linalg.inv(metric),
        to_excess=np.linalg.inv(np.eye(controls) + linear.with_excess.D[:, -controls:]),
        lag=(timebase.period or 1 / (_FOLLOWS * bandwidth)) if rates.is_finite else 0.0,
        governor=governor,
        schedule=recovery.schedule if recovery else None,
        clamp=clamp,
        long_steps=long_steps,
        guard=guard,
    )


def _spans(limits: Limits, rates: Limits, steady_range: Array, bandwidth: float) -> Array:
    """How large a change of each control is a large one: the span of its limits.

    Otherwise it is the first of these that says anything: what the rate limits allow in a time
    constant of the loop, and four times the steady controls. Failing all, it is NaN.
    """
    candidates = [
        limits.spans,
        2 * np.minimum(-rates.low, rates.high) / bandwidth,
        4 * np.abs(steady_range).max(axis=0),
    ]
    return np.select([(each > 0) & (each < np.inf) for each in candidates], candidates, np.nan)


def _holding_controls(checked: Checked, bandwidth: float) -> Array:
    """The steady controls for a unit of each regulated output that the loop holds; 0 for others."""
    problem, plant = checked.problem, checked.plants[0].response
    if not plant:
        return np.zeros((len(problem.model.signals.controls), len(problem.regulated)))
    loop, scales = checked.loops_on_grids[0], scales_at(problem, plant, bandwidth)
    outputs = np.eye(len(scales.output))[:, problem.regulated]
    left = loop.regulated(outputs + np.zeros((len(loop.omega), 1, 1), complex))[0]
    is_held = np.abs(left).max(axis=0) < SETTLED / 2
    steady = loop.in_users_units()[1][0].real @ outputs[problem.measured]
    sizes = np.linalg.norm(
        steady * scales.output[problem.regulated] / scales.input[:, None], axis=0
    )
    return steady * (is_held & (sizes > _NO_CONTROL))


def _room(limits: Limits, low: Array, high: Array) -> Array:
    """How far each control can move either way from its steady range, `low` to `high`.

    Where that is less than a twentieth of the span of its limits, a quarter of the span is taken,
    or the recovery would be slowed to a standstill.
    """
    with np.errstate(invalid="ignore"):  # a control that grows, and has no limit
        room, swing = np.fmin(limits.high - high, low - limits.low), limits.high - limits.low
    span = np.nan_to_num(limits.spans, nan=np.inf)
    return np.where(room > np.where(np.isfinite(swing), span / 20, 0), room, span / 4)


def _fading_states(K: Realization, timebase: TimeBase, bandwidth: float) -> Realization:
    """States for the controls that those of `K` cannot give, as a mere gain cannot give any.

    Nothing drives them. After a bumpless takeover they fade, more slowly than the loop moves.
    """
    rows, columns = equilibrate(np.abs(K.C)) if K.C.size else (np.ones(len(K.C)), np.zeros(0))
    U, values, _ = np.linalg.svd(np.pad(rows[:, None] * K.C * columns, [(0, 0), (0, len(K.C))]))
    missing = U[:, values <= _INDEPENDENT * values[0]] / rows[:, None]
    A = timebase.eigenvalues(-bandwidth / 3) * np.eye(missing.shape[1])
    return Realization(A, np.zeros((len(A), K.B.shape[1])), missing, 0 * K.D)


def _set_point_gains(
    checked: Checked, controller: Realization, is_set_point: Array, scales: Scales
) -> tuple[Array, float]:
    """The steady controls after a unit step in each set point, and the proportional kick.

    The kick is the ratio of the first controls to the steady ones, for the set point that has the
    least, and 1 at least.
    """
    regulated, direct = checked.problem.regulated, controller.D[:, : len(is_set_point)]
    if not is_set_point.any():
        return 0 * direct, 1.0
    steps = np.eye(len(scales.output))[np.ix_(checked.problem.measured, regulated)]
    steady = checked.loops_on_grids[0].in_users_units()[1][0].real @ steps
    units = scales.input[:, None] / scales.output[regulated]
    first, last = (np.linalg.norm(each / units, axis=0) for each in (direct, steady))
    takes_control = is_set_point & (last > _NO_CONTROL)
    kick = (first * reciprocal(last))[is_set_point].min()
    return steady * takes_control, max(float(kick), 1.0)


def loop_bandwidth(checked: Checked, gain: float | None) -> float:
    """The crossover. Without one, the highest frequency at which ``K S`` is near its peak."""
    if not checked.margins:
        return gain or 1 / checked.problem.model.timebase.step
    if 0 < checked.margins.crossover < np.inf:
        return min(checked.margins.crossover, checked.problem.model.timebase.nyquist / np.pi)
    loop, tones = checked.loops_on_grids[0], np.abs(checked.problem.mode_exponents)
    activity = np.abs(loop.functions.noise).max(axis=(1, 2))
    active = loop.omega[activity >= 0.7 * activity.max()]
    return float(max(min(active[-1], np.median(loop.omega)), tones.max(initial=0)))
