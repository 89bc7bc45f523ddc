"""The frequency around which to look for a loop, read off the plant's frequency response.

It is where the gain has fallen well below its low-frequency asymptote, unless the phase lag becomes
too large before that. Poles and zeros far above it, the mesh of a model and the coordinates of its
states have no say.
"""

import numpy as np

from ..._core.arrays import Array
from ..._linalg.balance import equilibrate
from ..._loops.limitations import unstable_zeros
from ..._loops.scales import control_gains
from ..._loops.specification import Specification
from ..._moments.problem import Problem
from ..._plants.frequency_model import FrequencyModel

# The bandwidth is where the gain has fallen by this factor.
_DROP = 4.5
# A loop can work up to this share of the frequency at which the plant lags by 200°.
_LAG, _LAG_SHARE = np.radians(200), 0.6
# With several integrators the lag starts there, and this much more of it marks the limit.
_LEAST_LAG = np.radians(60)
# A delay or a zero that allows a bandwidth this many times above the lags may be negligible.
_NEGLIGIBLE = 2500
# So many of the generator's modes lie within the bandwidth. Higher harmonics get a notch each.
MODES_IN_BAND = 10


def choose_bandwidth(problem: Problem, plant: FrequencyModel, asked: Specification) -> float:
    """The speed that was asked for, or else the plant's own; and no slower than the generator."""
    timebase, rates = plant.timebase, np.sort(np.abs(problem.mode_exponents))
    bandwidth = float(rates[:MODES_IN_BAND].max(initial=0))
    if problem.spectra:
        bandwidth = max(bandwidth, problem.spectra.highest_frequency)
    if asked.crossover or asked.settling_time:
        # The starting loops cross over a little below the bandwidth, and settle in 8 / bandwidth.
        speed = max(1.5 * (asked.crossover or 0), 8 / (asked.settling_time or np.inf))
        # Beyond the plant's limits they would only be bad starts.
        limit = _slowest_unstable_zero(plant, problem.measured, speed)
        limit = min(limit, 2 / plant.dead_time) if plant.dead_time else limit
        bandwidth = max(min(speed, limit), bandwidth)
    else:
        bandwidth = max(_own_bandwidth(plant, _deciding(problem), asked.max_noise_gain), bandwidth)
    # Integrators driven by polynomials have no time scale, so the user's unit is all there is.
    if not bandwidth and plant.band[1] < timebase.nyquist / 2:  # unless they were measured
        bandwidth = plant.band[1] / 20
    bandwidth = bandwidth or (0.2 / timebase.step if timebase.discrete else 2.0)
    bandwidth *= problem.haste
    if model := plant.rational(bandwidth):
        bandwidth = max(bandwidth, -2 * timebase.decay_rate(model.poles))
    return min(
        max(bandwidth, problem.decay_rate), timebase.nyquist / np.pi, plant.band[1] or np.inf
    )


def _deciding(problem: Problem) -> list[int]:
    """The outputs that set the speed. A sensor on some inner state must not change it."""
    return [i for i in problem.measured if i in problem.regulated] or problem.measured


def _own_bandwidth(plant: FrequencyModel, measured: list[int], noise_gain: float | None) -> float:
    """Where the gain has dropped or the phase lags; 0 for a plant of gains and integrators."""
    omega, G = _with_continuous_phase(plant, measured)
    if len(omega) < 2 or not (live := G[0] != 0).any():
        return _behind_integrators(plant, measured, 0.0)
    x, entries = np.log(omega), G[:, live]
    gains, lags = np.log(np.abs(entries) + 1e-300), -np.unwrap(np.angle(entries), axis=0)
    integrators = np.rint((gains[0] - gains[1]) / (x[1] - x[0]))
    flat = gains + np.outer(x, integrators)

    if noise_gain:  # the loop can be as fast as that gain allows
        inputs, outputs = plant.units
        floor = np.log(3 / noise_gain * inputs / outputs[measured, None])[live]
        drops = floor - np.maximum.accumulate(gains[::-1])[::-1]
    else:  # a washout is flat only at its peak
        level = np.where(integrators < 0, np.maximum.accumulate(gains) - gains, flat[0] - flat)
        drops = level - np.log(_DROP)
    most_lag = np.maximum(_LAG - integrators * np.pi / 2, _LEAST_LAG)
    corners = np.minimum(
        _first_positive(x, drops),
        _first_positive(x, lags - lags[0] - most_lag) + np.log(_LAG_SHARE),
    )
    # A lead or an all-pass never gets there, and takes the centre of whatever changes.
    changes = np.hypot(np.diff(flat, axis=0), np.diff(lags, axis=0)) + 1e-300
    corners = np.where(np.isfinite(corners), corners, x[1:] @ changes / changes.sum(axis=0))
    if not (dynamic := changes.sum(axis=0) > 0.05).any():
        return 0.0

    # Each entry counts by its relative gain, so that negligible couplings count for nothing.
    there = G[np.abs(x - np.median(corners[dynamic])).argmin()]
    rows, columns = equilibrate(np.abs(there))
    there = there * rows[:, None] * columns
    weights = (np.abs(there * np.linalg.pinv(there, 1e-3).T)[live] + 1e-9) * dynamic
    bandwidth = float(np.exp(np.average(corners, weights=weights)))
    if np.average(integrators, weights=weights) > 1.5:
        return _behind_integrators(plant, measured, bandwidth)
    return bandwidth


def _behind_integrators(plant: FrequencyModel, measured: list[int], lag: float) -> float:
    """The bandwidth that a zero or a delay allows, since a slow `lag` is one more integrator.

    If the two are very far apart, either may be the negligible one. Only the user's unit of time
    can tell which, as it is nearer to the one that matters.
    """
    allowed = _slowest_unstable_zero(plant, measured, lag or 1.0) / 4
    if allowed == np.inf or (allowed > _NEGLIGIBLE * lag and allowed * lag > 1):
        return lag
    return max(lag, allowed)


def _with_continuous_phase(plant: FrequencyModel, measured: list[int]) -> tuple[Array, Array]:
    """Frequencies between which no phase jumps by more than a radian, and the response."""
    omega = plant.frequencies()
    G = control_gains(plant, omega)[:, measured] if omega.size else np.zeros((0, 0, 0))
    for _ in range(4 * (len(omega) > 1)):
        turns = np.abs(np.angle(G[1:] * G[:-1].conj())).max(axis=(1, 2))
        # Past a few turns the bandwidth has long been found.
        jumps = (turns > 1) & (np.cumsum(turns) - turns < 6 * np.pi)
        if not jumps.any():
            break
        new = np.sqrt(omega[1:] * omega[:-1])[jumps]
        at = np.searchsorted(omega, new)
        omega, G = (
            np.insert(omega, at, new),
            np.insert(G, at, control_gains(plant, new)[:, measured], 0),
        )
    return omega, G


def _first_positive(x: Array, curves: Array) -> Array:
    """For each column, the `x` at which it first rises through 0; infinite if it never does."""
    after, each = np.argmax(curves > 0, axis=0), np.arange(curves.shape[1])
    low, high = curves[after - 1, each], curves[after, each]
    share = np.divide(high, high - low, out=np.zeros(len(each)), where=after > 0)
    return np.where(after > 0, x[after] - share * (x[after] - x[after - 1]), np.inf)


def _slowest_unstable_zero(plant: FrequencyModel, measured: list[int], bandwidth: float) -> float:
    """The frequency of that zero. A delay counts through the zeros of its approximation."""
    if not (model := plant.rational(bandwidth)):
        return np.inf
    return float(np.abs(unstable_zeros(model, measured)).min(initial=np.inf))
