"""Put the controller together, from the references and the measured outputs to the controls."""

import warnings

import control as ct
import numpy as np

from ..._analysis.steady_range import SteadyRange
from ..._evaluation.check import Checked
from ..._evaluation.response import Tracking
from ..._linalg.arrays import Array, reciprocal
from ..._linalg.frequency import Realization
from ..._models.actuators import Limits
from ..._models.dense.state_space import state_space
from ..._models.limited_law import LimitedController, LimitedLaw
from ..generator_copies import diagonal
from ..tuner.scales import Scales, scales_at
from .anti_windup import direction_metric, model_recovery, state_correction
from .set_point import set_point_path

# A rate-limited control follows its command this many times faster than the loop's bandwidth.
_FOLLOWS = 300.0


def build_controller(
    checked: Checked,
    tracking: Tracking | None,
    settling_time: float | None,
    gain: float | None,
    limits: Limits,
    rates: Limits,
) -> ct.NonlinearIOSystem:
    """As `MomentAssignment.controller` describes it."""
    problem, plant = checked.problem, checked.plants[0].response
    signals, timebase = problem.model.signals, problem.model.timebase
    bandwidth = _bandwidth(checked) if plant else gain or 1 / timebase.step
    (p, m), labels = checked.compensator.D.T.shape, checked.compensator.input_labels

    # What the compensator reads and what joins its controls, from (r, y).
    front = Realization(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((p + m, 0)), np.eye(p + m, p))
    if tracking and plant:
        # A path that is asked for less than the loop can do is made that much gentler.
        scales = scales_at(
            problem, plant, min(bandwidth, 6 / settling_time if settling_time else np.inf)
        )
        path = set_point_path(checked.sampled_loops[0], tracking, scales, settling_time)
        followed = np.equal.outer(problem.measured, problem.regulated)[
            :, : len(tracking.references)
        ]
        direct = np.hstack([path.D + front.D @ followed, -front.D])
        front = Realization(path.A, np.pad(path.B, [(0, 0), (0, p)]), path.C, direct)
        labels = tracking.references + tracking.measurements
    naming = {"inputs": labels, "outputs": signals.control_labels}
    if not limits.is_finite and not rates.is_finite:
        return state_space(
            *_behind(checked.loop.compensator, front).matrices, dt=timebase.dt, **naming
        )

    low, high = SteadyRange(problem.generator).extremes(checked.M_c)
    _warn_unless_held(checked, limits, rates, low, high)
    # Recovering faster than the controls can swing would set up an oscillation.
    swing = np.where(
        np.isfinite(limits.high - limits.low), limits.high - limits.low, 4 * np.maximum(-low, high)
    )
    slewing = np.minimum(-rates.low, rates.high) * reciprocal(swing)
    recovery = min(bandwidth, 2 * slewing[(swing > 0) & np.isfinite(swing)].min(initial=np.inf))
    linear, metric = _with_anti_windup(checked, front, recovery, len(labels) - p)
    return LimitedController(
        LimitedLaw(linear, timebase, limits, rates, metric, 1 / (_FOLLOWS * bandwidth)), naming
    )


def _bandwidth(checked: Checked) -> float:
    """Where the loop stops following: the last frequency at which its `T` is not small."""
    loop = checked.sampled_loops[0]
    channels = loop.functions.loops(checked.problem.measured, checked.problem.regulated)
    T = np.abs(loop.functions.T[:, channels, channels])
    if not T.any():  # pure feedforward, whose speed is that of its own poles
        return float(
            np.abs(loop.plant.timebase.exponents(np.linalg.eigvals(checked.compensator.A))).max(
                initial=0
            )
            or 1.0
        )
    ends = [
        loop.omega[own >= np.abs(1 - loop.functions.T[:, i, i]) * min(1, own.max() / 2)].max()
        for i, own in zip(channels, T.T, strict=True)
        if own.any()
    ]
    return float(np.exp(np.mean(np.log(ends))))


def _behind(K: Realization, front: Realization) -> Realization:
    """`K` reads the first outputs of `front`, and the others join its controls."""
    B, D = np.pad(K.B, [(0, 0), (0, len(K.D))]), np.hstack([K.D, np.eye(len(K.D))])
    A = np.block([[K.A, B @ front.C], [np.zeros((len(front.A), len(K.A))), front.A]])
    return Realization(
        A, np.vstack([B @ front.D, front.B]), np.hstack([K.C, D @ front.C]), D @ front.D
    )


def _with_anti_windup(
    checked: Checked, front: Realization, bandwidth: float, references: int
) -> tuple[Realization, Array]:
    """The controller with the excess of the controls as further inputs, and their metric."""
    problem, plant, K = checked.problem, checked.plants[0].response, checked.loop.compensator
    if plant and (model := plant.rational(_bandwidth(checked))):
        scales = scales_at(problem, plant, bandwidth)
        kick = _kick(checked, _behind(K, front).D[:, :references], scales)
        recovery, metric = model_recovery(problem, plant, model, scales, kick)
        both = Realization(
            diagonal([front.A, recovery.A]),
            diagonal([front.B, recovery.B]),
            np.hstack([front.C, recovery.C]),
            np.hstack([front.D, recovery.D]),
        )
        return _behind(K, both), metric
    linear, (gain, units) = (
        _behind(K, front),
        state_correction(K, problem.model.timebase, bandwidth),
    )
    metric = np.eye(len(units))
    if plant:
        scales = scales_at(problem, plant, bandwidth)
        metric, units = direction_metric(problem, plant, scales), scales.input
    B = np.hstack([linear.B, np.pad(gain, [(0, len(front.A)), (0, 0)])])
    return Realization(linear.A, B, linear.C, np.hstack([linear.D, 0 * metric])), metric / np.outer(
        units, units
    )


def _kick(checked: Checked, direct: Array, scales: Scales) -> float:
    """The least ratio of the first to the steady control, after a step in any reference."""
    loop, problem = checked.sampled_loops[0], checked.problem
    steps = np.eye(len(scales.output))[None, :, problem.regulated[: direct.shape[1]]]
    first, steady = (
        each / scales.input[:, None] for each in (direct, loop.controls(steps)[0].real)
    )
    ratios = np.sum(first * steady, axis=0) * reciprocal(np.sum(steady**2, axis=0))
    # Little is won by a recovery slower than this. A reference without a path sets no bound.
    return max(ratios[direct.any(axis=0)].min(initial=np.inf), 1.05)


def _warn_unless_held(
    checked: Checked, limits: Limits, rates: Limits, low: Array, high: Array
) -> None:
    generator, timebase = checked.problem.generator, checked.problem.model.timebase
    drift = (generator.S - timebase.steady * np.eye(generator.nstates)) / timebase.step
    needs = {
        "limits": (limits, low, high),
        "rate_limits": (rates, *SteadyRange(generator).extremes(checked.M_c @ drift)),
    }
    for name, (bounds, least, most) in needs.items():
        for index in np.flatnonzero((least < bounds.low) | (most > bounds.high)):
            warnings.warn(
                f"the {name} of the control {checked.compensator.output_labels[index]!r}, "
                f"{bounds.low[index]:.4g} to {bounds.high[index]:.4g}, cannot hold the steady "
                f"state of the generator's signals, which takes {least[index]:.4g} to "
                f"{most[index]:.4g}. Widen them, or ask closest_moment(..., limits=).",
                stacklevel=4,
            )
