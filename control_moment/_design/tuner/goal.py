"""What the tuner aims for: a cost, and bounds that each have a penalty weight.

The merit of a loop is ``log(cost) + Σ weight · max(0, log(value / bound))``, and less is better.
The user's bounds weigh so much that they hold wherever they can. The default bounds give way where
the plant leaves no choice: at a weight of 4, a peak 16 % lower is worth a loop half as fast.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._loops.grid import Setting
from ..._loops.margins import DEFAULT_PEAKS
from ..._loops.specification import Specification
from ..._plants.frequency_grid import AROUND, OFF


@dataclass(frozen=True)
class Bound:
    """The tuner aims at `value`. A loop within the factor `slack` of that counts as keeping it."""

    value: float
    weight: float
    slack: float = 1.0
    is_asked: bool = False


# The aims lie inside the default margins, so that a loop which has to yield a little keeps them.
_SENSITIVITY = Bound(0.9 * DEFAULT_PEAKS[0], 4.0, 0.985 / 0.9)
_COMPLEMENTARY = Bound(0.947 * DEFAULT_PEAKS[1], 4.0, 0.99 / 0.947)
# The least variance is sought to a per cent, so there the aims are this share of the margins.
_CLOSE_TO_PEAK = Bound(0.988, 8.0, 1.008)
# The controls may answer noise with this multiple of the gain that the bandwidth calls for, and
# with ever less from this multiple of the bandwidth on.
_NOISE_LEVEL, _ROLL_OFF = Bound(2.8, 3.0, 1.3), 5.0
# Around a plant with a direct term, no peak keeps the gain from growing without end, and the least
# delay would then be fatal. So `T` stays below this from that multiple of the bandwidth on.
_FINAL_T, _FINAL_FROM = Bound(0.4, 4.0, 1.2), 30.0

_ASKED_WEIGHT = 25.0
# Near the controls that cancel a disturbance, 1 % more of them can halve the error.
_CONTROL_RMS_WEIGHT = 200.0
# Where measurements end, only a loop gain below 1/2 can be shown to be stable. That is a T of 1/3.
_AT_BAND_EDGES = Bound(0.3, _ASKED_WEIGHT)
# The tuner aims inside a user's bound by this factor, for what its grid leaves open. A factor
# above 1 marks a bound from below.
_INSIDE = {
    "sensitivity": 0.998,
    "complementary": 0.998,
    "noise_gain": 0.998,
    "control_rms": 0.9988,
    "settling_time": 0.98,
    "loop_gain": 1.008,
    "decay_rate": 1.01,
}


@dataclass(frozen=True)
class Goal:
    """The cost is the integrated absolute error, the control effort, or the outputs' variance.

    Attributes
    ----------
    signal_weights : (test signals, modes) ndarray
        How much the error after each test signal counts, in the cost of each of the modes.
    noise_gain, noise_level : Bound
        On ``K S``: in the user's units, and in those of the scales, falling from `roll_off` on.
    control_rms : Bound
        On the RMS of each control, as a share of its entry in `most_control_rms`.
    final_complementary : Bound
        On `T`, from the frequency `final_from` on.
    at_band_edges : Bound
        On `T`, where the measurements of a plant end.
    loop_gain : Bound
        From below, at all frequencies up to the crossover.
    """

    cost: Literal["rejection", "effort", "variance"] | None
    sensitivity: Bound = _SENSITIVITY
    complementary: Bound = _COMPLEMENTARY
    noise_gain: Bound | None = None
    noise_level: Bound | None = None
    roll_off: float = float("inf")
    control_rms: Bound | None = None
    most_control_rms: tuple[float, ...] | None = None
    final_complementary: Bound | None = None
    final_from: float = float("inf")
    at_band_edges: Bound | None = None
    settling_time: Bound | None = None
    loop_gain: Bound | None = None
    decay_rate: Bound | None = None
    feedthrough: bool = False
    signal_weights: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, asked: Specification, setting: Setting) -> "Goal":
        """The goal behind a specification."""
        problem, (S, T) = setting.problem, asked.max_sensitivity or (None, None)
        values = {
            "sensitivity": S,
            "complementary": T,
            "noise_gain": asked.max_noise_gain,
            "control_rms": asked.max_control_rms and 1.0,
            "settling_time": asked.settling_time,
            "loop_gain": asked.crossover and 1.0,
            "decay_rate": problem.decay_rate,
        }
        bounds: dict[str, Any] = {
            name: Bound(value * inside, _ASKED_WEIGHT, 1 + 0.7 * abs(inside - 1), is_asked=True)
            for name, inside in _INSIDE.items()
            if (value := values[name])
        }
        cost: Literal["rejection", "effort", "variance"] = "rejection"
        if problem.spectra:
            cost = "variance"
            bounds = _for_variance(bounds, asked, setting)
        elif asked.settling_time or asked.crossover:
            cost = "effort"
            # Effort is cheap beside a margin.
            for name, own in (("sensitivity", _SENSITIVITY), ("complementary", _COMPLEMENTARY)):
                bounds.setdefault(name, replace(own, weight=2 * own.weight))
        elif not asked.max_noise_gain:
            level = _NOISE_LEVEL.value * max(1.0, _steady_noise_gain(setting))
            bounds["noise_level"] = replace(_NOISE_LEVEL, value=level)
        if setting.band_edges and (problem.spectra or problem.model.is_uncertain):
            bounds["at_band_edges"] = _AT_BAND_EDGES
        fastest = max(setting.scales.bandwidth, np.abs(problem.mode_exponents).max(initial=0))
        if any(plant and plant.D.any() for plant in setting.rational):
            bounds |= {"final_complementary": _FINAL_T, "final_from": _FINAL_FROM * fastest}
        return cls(
            cost,
            roll_off=_ROLL_OFF * fastest if asked.order is None else float("inf"),
            most_control_rms=asked.max_control_rms,
            feedthrough=asked.order is not None
            or (cost == "variance" and problem.model.timebase.discrete),
            signal_weights=_signal_weights(setting),
            **bounds,
        )

    @staticmethod
    def settling_aim(asked: Specification) -> float | None:
        """The settling time that the tuner aims at, which its grid must include."""
        return asked.settling_time and asked.settling_time * _INSIDE["settling_time"]

    def lenient(self, weight: float) -> "Goal":
        """With this penalty weight on the peaks of `S` and `T`."""
        S, T = (replace(each, weight=weight) for each in (self.sensitivity, self.complementary))
        return replace(self, sensitivity=S, complementary=T)

    def stricter(self) -> "Goal":
        """With the user's bounds weighing five times as much, and aiming farther inside them."""
        changed: dict[str, Any] = {
            name: replace(bound, value=bound.value * inside**2, weight=5 * bound.weight)
            for name, inside in _INSIDE.items()
            if (bound := getattr(self, name)) and bound.is_asked
        }
        return replace(self, **changed)


def _for_variance(
    bounds: dict[str, Bound], asked: Specification, setting: Setting
) -> dict[str, Bound]:
    """The user's `bounds`, and those that the least variance would otherwise run into."""
    S, T = (replace(_CLOSE_TO_PEAK, value=_CLOSE_TO_PEAK.value * peak) for peak in DEFAULT_PEAKS)
    bounds = {"sensitivity": S, "complementary": T} | bounds
    if asked.max_control_rms:
        bounds["control_rms"] = replace(bounds["control_rms"], weight=_CONTROL_RMS_WEIGHT)
    if (safe := setting.problem.safe_noise_gain) < (asked.max_noise_gain or np.inf):
        bounds["noise_gain"] = Bound(0.9 * safe, _ASKED_WEIGHT, 1.1)
    return bounds


def _steady_noise_gain(setting: Setting) -> float:
    """The largest ``K S`` on the generator's modes, which the steady state fixes for all loops."""
    problem, scales, m = setting.problem, setting.scales, len(setting.scales.input)
    omega = np.maximum(problem.mode_exponents.imag, scales.bandwidth / 100) * OFF
    responses, gains = setting.respond(omega.clip(*setting.band))[0], [0.0]
    modes = zip(problem.reachable.modes, problem.internal_model_orders, responses, strict=True)
    for mode, order, G in modes:
        if order:  # the controls cancel whatever shows in the regulated outputs
            noise = np.linalg.pinv(G[problem.regulated, :m])
        else:
            sensed = G[problem.measured, m:] @ problem.generator.L @ mode.right
            controls = problem.steady_state.M_c @ mode.right / scales.input[:, None]
            noise = controls @ np.linalg.pinv(sensed, 1e-6)
        gains.append(float(np.linalg.norm(noise, 2)))
    return max(gains)


def _signal_weights(setting: Setting) -> Array:
    """One over the size of each test signal's uncontrolled response on each mode.

    It is 0 where the signal has no part in the mode, or is to be ignored.
    """
    problem, bandwidth, m = setting.problem, setting.scales.bandwidth, len(setting.scales.input)
    if not problem.generator.nstates:
        return np.zeros((0, 0))
    omega = np.outer(np.maximum(np.abs(problem.mode_exponents), bandwidth), AROUND)
    G = setting.respond(omega.ravel().clip(*setting.band))[0][:, problem.regulated]
    step, sizes, loads = bandwidth * problem.model.timebase.step, list[Array](), []
    modes = problem.reachable.modes
    for mode, order, near in zip(
        modes, problem.internal_model_orders, np.split(G, len(modes)), strict=True
    ):
        gain, drive = np.median(np.abs(near), axis=0), np.abs(problem.generator.L)
        if order:
            # The best answer to a reference alone cancels the plant's slow poles, and leaves
            # loads to linger. So loads take the place of signals that only add to outputs.
            drive = drive * np.any(near[0, :, m:] != near[-1, :, m:], axis=0)[:, None]
            size = np.linalg.norm(gain[:, :m]) / step ** (order - 1)
            loads += [size * np.eye(len(modes))[len(sizes)]] * m
        chain = sum(np.abs(mode.right @ N @ mode.left) / step**j for j, N in enumerate(mode.powers))
        response = (gain[:, m:] @ drive + np.abs(setting.target)) @ chain
        sizes.append(np.linalg.norm(response, axis=0) * problem.moment_norm.boosts)
    weights = np.vstack([np.transpose(sizes), *loads])
    return reciprocal(weights) * (weights > 0)
