"""Put the controller together, from the references and the measured outputs to the controls."""

import warnings

import numpy as np

from ..._evaluation.check import Checked
from ..._evaluation.response import Tracking
from ..._linalg.arrays import Array, diagonal, reciprocal
from ..._linalg.frequency import Realization
from ..._models.actuators import Limits
from ..._models.limited_law import LimitedLaw
from ..._models.recovery_schedule import RecoverySchedule
from ..tuner.scales import Scales, scales_at
from .anti_windup import direction_metric, model_recovery, state_correction
from .set_point import set_point_path

# A rate-limited control follows its command this many times faster than the loop's bandwidth.
_FOLLOWS = 300.0
# A step without overshoot settles in about this many time constants of the bandwidth.
_SETTLING = 6.0


def build_controller(
    checked: Checked,
    tracking: Tracking | None,
    settling_time: float | None,
    gain: float | None,
    limits: Limits,
    rates: Limits,
    steady_range: Array,
    spares_integrator: bool = True,
) -> Realization | LimitedLaw:
    """The law of `MomentAssignment.controller`. The steady controls span `steady_range`.

    If it `spares_integrator`, the path of a set point may supply the steady controls itself.
    """
    problem, K, timebase = checked.problem, checked.compensator, checked.problem.model.timebase
    bandwidth = _bandwidth(checked) if checked.margins else gain or 1 / timebase.step
    front = Realization.static(np.eye(K.ninputs + K.noutputs, K.ninputs))
    if tracking:
        # A path that is asked for less than the loop can do is made that much gentler.
        speed = min(bandwidth, _SETTLING / settling_time if settling_time else np.inf)
        front = _from_references(checked, tracking, speed, settling_time, spares_integrator)
    plain = _behind(checked.loop.compensator, front)
    if not limits.is_finite and not rates.is_finite:
        return plain

    plant = checked.plants[0].response
    scales = scales_at(problem, plant, bandwidth) if plant else None
    steady, kick = _set_point_gains(checked, plain.D[:, : -K.ninputs], scales)
    room = _room(limits, *steady_range), np.minimum(-rates.low, rates.high)
    linear, metric, schedule = _with_anti_windup(
        checked, front, bandwidth, scales, 2 * kick if steady.any() else np.inf, room
    )
    lag = timebase.period or 1 / (_FOLLOWS * bandwidth)
    theta_rate = min(bandwidth, 0.5 / timebase.period / kick) if timebase.discrete else bandwidth
    return LimitedLaw(linear, timebase, limits, rates, metric, steady, theta_rate, lag, schedule)


def _room(limits: Limits, low: Array, high: Array) -> Array:
    """How far each control can move either way from its steady range; a guess if it cannot."""
    with np.errstate(invalid="ignore"):  # a control that grows, and has no limit
        room, swing = np.fmin(limits.high - high, low - limits.low), limits.high - limits.low
    nearest = np.minimum(np.abs(limits.low), np.abs(limits.high))
    span = np.where(np.isfinite(swing), swing, 4 * np.where(nearest > 0, nearest, np.inf))
    return np.where(room > np.where(np.isfinite(swing), span / 20, 0), room, span / 4)


def _from_references(
    checked: Checked,
    tracking: Tracking,
    speed: float,
    settling_time: float | None,
    spares_integrator: bool,
) -> Realization:
    """From ``(r, y)`` to what the compensator reads, and to what joins its controls."""
    problem, loop = checked.problem, checked.sampled_loops[0]
    path = set_point_path(
        loop, tracking, scales_at(problem, loop.plant, speed), settling_time, spares_integrator
    )
    errors, references = np.eye(len(path.D), len(problem.measured)), len(tracking.references)
    followed = np.equal.outer(problem.measured, problem.regulated)[:, :references]
    direct = np.hstack([path.D + errors @ followed, -errors])
    return Realization(path.A, np.pad(path.B, [(0, 0), (0, len(problem.measured))]), path.C, direct)


def _set_point_gains(checked: Checked, direct: Array, scales: Scales | None) -> tuple[Array, float]:
    """The steady controls after a step in each reference that has a path, and their kick.

    The kick is how many times larger they are at first, and 1 at least.
    """
    problem, has_path = checked.problem, direct.any(axis=0)
    if not scales or not has_path.any():
        return 0 * direct, 1.0
    steps = np.eye(len(problem.model.signals.outputs))[None, :, problem.regulated]
    steady = checked.sampled_loops[0].controls(steps)[0].real * has_path
    units = scales.input[:, None]
    first, last = (np.linalg.norm(each / units, axis=0)[has_path] for each in (direct, steady))
    # An integrator needs no steady control, and what is left of it is rounding.
    steady[:, has_path] *= last > 1e-4 * first
    return steady, max(float(np.min(first * reciprocal(last))), 1.0)


def _bandwidth(checked: Checked) -> float:
    """The crossover; for a loop that has none, where it acts most."""
    if checked.margins and 0 < checked.margins.crossover < np.inf:
        return min(checked.margins.crossover, checked.problem.model.timebase.nyquist / np.pi)
    loop, tones = checked.sampled_loops[0], np.abs(checked.problem.mode_exponents)
    activity = np.abs(loop.functions.noise).max(axis=(1, 2))
    active = loop.omega[activity >= 0.7 * activity.max()]
    return float(max(min(active[-1], np.median(loop.omega)), tones.max()))


def _behind(K: Realization, front: Realization) -> Realization:
    """`K` reads the first outputs of `front`, and the others join its controls."""
    B, D = np.pad(K.B, [(0, 0), (0, len(K.D))]), np.hstack([K.D, np.eye(len(K.D))])
    A = np.block([[K.A, B @ front.C], [np.zeros((len(front.A), len(K.A))), front.A]])
    return Realization(
        A, np.vstack([B @ front.D, front.B]), np.hstack([K.C, D @ front.C]), D @ front.D
    )


def _with_anti_windup(
    checked: Checked,
    front: Realization,
    bandwidth: float,
    scales: Scales | None,
    most_gain: float,
    room: tuple[Array, Array],
) -> tuple[Realization, Array, RecoverySchedule | None]:
    """The controller with the excess of the controls as further inputs, and their metric."""
    problem, plant, K = checked.problem, checked.plants[0].response, checked.loop.compensator
    if plant and scales and (model := plant.rational(bandwidth)):
        recovery, metric, schedule = model_recovery(problem, plant, model, scales, most_gain, room)
        A, B = diagonal([front.A, recovery.A]), diagonal([front.B, recovery.B])
        C, D = np.hstack([front.C, recovery.C]), np.hstack([front.D, recovery.D])
        return _behind(K, Realization(A, B, C, D)), metric, schedule

    gain, units = state_correction(K, problem.model.timebase, bandwidth)
    metric = np.eye(len(units))
    if plant and scales:
        metric, units = direction_metric(problem, plant, scales), scales.input
    A, B, C, D = _behind(K, front).matrices
    B, D = np.hstack([B, np.pad(gain, [(0, len(front.A)), (0, 0)])]), np.hstack([D, 0 * metric])
    return Realization(A, B, C, D), metric / np.outer(units, units), None


def warn_unless_held(labels: list[str], limits: Limits, rates: Limits, ranges: Array) -> None:
    """`ranges` has the least and the greatest steady controls, and then their rates."""
    needs = {"limits": (limits, *ranges[0]), "rate_limits": (rates, *ranges[1])}
    for name, (bounds, least, most) in needs.items():
        # A steady state that touches a limit may pass it by a rounding.
        ends = np.array([least, most])
        is_held = np.isclose(ends.clip(bounds.low, bounds.high), ends, rtol=1e-6, atol=0)
        for index in np.flatnonzero(~is_held.all(axis=0)):
            warnings.warn(
                f"the {name} of the control {labels[index]!r}, "
                f"{bounds.low[index]:.4g} to {bounds.high[index]:.4g}, cannot hold the steady "
                f"state of the generator's signals, which takes {least[index]:.4g} to "
                f"{most[index]:.4g}. Widen them, or ask closest_moment(..., limits=).",
                stacklevel=3,
            )
