"""Put the controller together, from the references and the measured outputs to the controls."""

import warnings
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
from .anti_windup import direction_metric, model_recovery, state_correction
from .limited_law import LimitedLaw
from .linear_law import LinearLaw
from .linear_pieces import PiecewiseLimitedLaw
from .set_point import set_point_path
from .set_point_governor import SetPointGovernor

# A rate-limited control follows its command this many times faster than the loop's bandwidth.
_FOLLOWS = 300.0
# States that give some controls only at this share of their effect on others cannot give them.
_INDEPENDENT = 1e-5
# About 40 roundings of float32, for a matrix with a unit diagonal.
_LEAST_EIGENVALUE = 5e-6


def build_controller(
    checked: Checked,
    tracking: Tracking | None,
    settling_time: float | None,
    gain: float | None,
    limits: Limits,
    rates: Limits,
    steady_range: Array,
    feeds_steady_state: bool = True,
) -> LinearLaw | LimitedLaw:
    """The law of `MomentAssignment.controller`: linear without limits, else with anti-windup.

    `steady_range` holds the least and the greatest steady controls. With `feeds_steady_state`, the
    steady controls of a set point are fed forward. Otherwise the compensator has to find them.
    """
    problem, K, timebase = checked.problem, checked.loop.compensator, checked.problem.model.timebase
    bandwidth = _bandwidth(checked) if checked.margins else gain or 1 / timebase.step
    (controls, measurements), is_set_point = K.D.shape, np.zeros(0, bool)
    wiring, path = np.eye(measurements), Realization.static(np.zeros((measurements + controls, 0)))
    regulated = np.equal.outer(problem.measured, problem.regulated)
    if tracking:
        path, is_set_point = set_point_path(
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
    if not limits.is_finite and not rates.is_finite:
        return linear

    plant, recovery, governor = checked.plants[0].response, None, None
    if plant:
        scales = scales_at(problem, plant, bandwidth)
        metric = direction_metric(problem, plant, scales)
        steady, kick = _set_point_gains(checked, linear.within_limits, is_set_point, scales)
        if model := plant.rational(bandwidth):
            room = _room(limits, *steady_range), np.minimum(-rates.low, rates.high)
            most_gain = 2 * kick if steady.any() else np.inf
            recovery = model_recovery(problem, plant, model, scales, metric, most_gain, room)
        if steady.any():
            rate = min(bandwidth, 0.5 / timebase.period / kick) if timebase.discrete else bandwidth
            governor = _governor(steady, metric, recovery.steady_gain if recovery else None, rate)
    if recovery:
        linear = replace(linear, model=recovery.model, recovery_gain=recovery.gain)
    else:
        correction, units = state_correction(K, timebase, bandwidth)
        metric = metric if plant else np.diag(units**-2.0)
        linear = replace(linear, correction=np.pad(correction, [(0, len(fading.A)), (0, 0)]))
    return PiecewiseLimitedLaw(
        linear,
        limits,
        rates,
        inverse_metric=np.linalg.inv(metric),
        to_excess=np.linalg.inv(np.eye(controls) + linear.with_excess.D[:, -controls:]),
        lag=(timebase.period or 1 / (_FOLLOWS * bandwidth)) if rates.is_finite else 0.0,
        governor=governor,
        schedule=recovery.schedule if recovery else None,
    )


def _room(limits: Limits, low: Array, high: Array) -> Array:
    """How far each control can move either way from its steady range, `low` to `high`.

    Where that is less than a twentieth of the span of its limits, a quarter of the span is taken,
    or the recovery would be slowed to a standstill. A single limit counts as a quarter of a span.
    """
    with np.errstate(invalid="ignore"):  # a control that grows, and has no limit
        room, swing = np.fmin(limits.high - high, low - limits.low), limits.high - limits.low
    nearest = np.minimum(np.abs(limits.low), np.abs(limits.high))
    span = np.where(np.isfinite(swing), swing, 4 * np.where(nearest > 0, nearest, np.inf))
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
    # Behind an integrator a set point takes no steady control, and what is left is rounding.
    takes_control = is_set_point & (last > 1e-4)
    kick = (first * reciprocal(last))[is_set_point].min()
    return steady * takes_control, max(float(kick), 1.0)


def _definite(gram: Array) -> Array:
    """With its diagonal raised, if float32 could not otherwise tell it from a singular matrix.

    That happens where the outputs have very unlike units. The one with the larger numbers still
    comes first by far.
    """
    sizes = np.sqrt(gram.diagonal())
    least = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0]
    return gram + max(_LEAST_EIGENVALUE - least, 0) * np.diag(sizes**2)


def _governor(
    gain: Array, metric: Array, recovery_gain: Array | None, rate: float
) -> SetPointGovernor:
    """The tables of the governor.

    `gain` leads from the set points to the steady controls, `metric` measures a change of the
    controls, and `recovery_gain` is `Recovery.steady_gain`.
    """
    spread = np.linalg.inv(np.linalg.cholesky(metric).T)  # its columns are orthonormal in `metric`
    inverse_distance = to_outward = spread @ spread.T
    seen = np.linalg.solve(spread, gain)
    units = reciprocal(np.linalg.norm(seen, axis=0))
    to_references = units[:, None] * np.linalg.pinv(seen * units, 1e-6) @ np.linalg.inv(spread)
    if np.linalg.matrix_rank(seen * units, 1e-6) == len(gain) == len(gain.T):
        # The set points decide all controls, so the nearest is measured as in `closest_moment`.
        inverse_distance = _definite(gain @ gain.T)
        if recovery_gain is not None:
            to_outward = np.linalg.solve(recovery_gain, to_outward)
    return SetPointGovernor(gain, to_references, inverse_distance, to_outward, metric, rate)


def _bandwidth(checked: Checked) -> float:
    """The crossover. Without one, the highest frequency at which ``K S`` is near its peak."""
    if checked.margins and 0 < checked.margins.crossover < np.inf:
        return min(checked.margins.crossover, checked.problem.model.timebase.nyquist / np.pi)
    loop, tones = checked.loops_on_grids[0], np.abs(checked.problem.mode_exponents)
    activity = np.abs(loop.functions.noise).max(axis=(1, 2))
    active = loop.omega[activity >= 0.7 * activity.max()]
    return float(max(min(active[-1], np.median(loop.omega)), tones.max(initial=0)))


def warn_unless_held(labels: list[str], limits: Limits, rates: Limits, ranges: Array) -> None:
    """Warn of each control whose steady state passes its limits or its rate limits.

    `ranges` has the least and the greatest steady controls, and then the same for their rates.
    """
    needs = {"limits": (limits, *ranges[0]), "rate_limits": (rates, *ranges[1])}
    for name, (bounds, least, most) in needs.items():
        # A steady state that touches a limit may pass it by a rounding.
        ends = np.array([least, most])
        is_held = np.isclose(ends.clip(bounds.low, bounds.high), ends, rtol=1e-6, atol=0)
        for index in np.flatnonzero(~is_held.all(axis=0)):
            span = dict.fromkeys(f"{end:.4g}" for end in ends[:, index])
            need = f"takes {' to '.join(span)}" if np.isfinite(most[index]) else "grows"
            warnings.warn(
                f"the {name} of the control {labels[index]!r}, "
                f"{bounds.low[index]:.4g} to {bounds.high[index]:.4g}, cannot hold the steady "
                f"state of the generator's signals, which {need}. Widen them, or ask "
                "closest_moment(..., limits=).",
                stacklevel=3,
            )
