"""The gain of a low-gain design, tuned on a measured frequency response."""

import numpy as np

from ...._errors import MomentError
from ...._evaluation.check import Candidate
from ...._linalg.arrays import Array
from ...._linalg.feedback import steady_loop
from ...._linalg.sweep import Sweep
from ...._models.measured import MeasuredModel
from .family import LowGainFamily
from .gain_search import FamilyLoop, best_gain, unstable_gain

# The loop must have rolled off to this gain where the measurements end.
_EDGE_GAIN = 0.5


def from_measurements(family: LowGainFamily, model: MeasuredModel, gain: float | None) -> Candidate:
    """Tune on the measured frequencies, by the Nyquist criterion."""
    problem, timebase = family.problem, model.timebase
    if problem.decay_rate:
        raise MomentError(
            "decay_rate cannot be checked on measured data, which has no poles. Set gain= "
            "instead: while it is small, the generator's modes decay at about that rate."
        )

    constant = timebase.steady in [mode.eigenvalue for mode in problem.reachable.modes]
    sweep = model.from_zero if constant or model.sweep.limit else model.sweep
    y, u = np.ix_(problem.measured, model.signals.controls)

    def response(omega: Array) -> Array:
        return sweep(omega)[:, y, u] @ family.directions

    loop = FamilyLoop(family, response, sweep.omega)
    low, high = model.omega[[0, -1]]
    edges = model.omega[[0, -1]][[sweep.omega[0] > 0, high < timebase.nyquist * (1 - 1e-9)]]
    middles, errors = model.sweep.middles, model.sweep.gap_errors
    between, errors = response(middles), errors[:, y, u] @ np.abs(family.directions)

    def doubts(trial: float) -> Array:
        return _loop_gains(loop, trial, middles, between, errors)

    def decays(trial: float) -> Array:
        stable = _rolls_off(loop, trial, edges, response(edges)) and _nyquist(loop, trial)
        return np.array([trial if stable and np.all(doubts(trial) < 1) else 0.0])

    if gain is None:
        gain = best_gain(loop, decays, min(high or 1.0, timebase.nyquist) / 2)
    elif not _rolls_off(loop, gain, edges, response(edges)):
        raise MomentError(
            f"with gain={gain:g} the loop is still active at an end of the measured band, "
            f"{low:.4g} to {high:.4g} rad/s, so the data cannot show that it is stable. Lower "
            "the gain, or measure a wider band."
        )
    elif np.any(doubts(gain) >= 1):
        raise MomentError(
            f"the measured frequencies are too far apart near "
            f"{middles[doubts(gain).argmax()]:.4g} "
            f"rad/s to show whether the loop is stable with gain={gain:g}. Lower it, or "
            "measure more there."
        )
    elif not _nyquist(loop, gain):
        raise unstable_gain(gain)
    evidence = (
        f"The loop meets the Nyquist criterion on the {len(model.omega)} measured frequencies. "
        "This assumes a stable plant, a grid fine enough to show every resonance, and a response "
        f"that does not rise outside the measured band, {low:.4g} to {high:.4g} rad/s."
    ) + _what_was_filled_in(model, sweep, loop.tones)
    return Candidate(family.blocks(gain), gain, loop.peak(gain, user_units=True), evidence)


def _what_was_filled_in(model: MeasuredModel, sweep: Sweep, tones: Array) -> str:
    words = ""
    if sweep is not model.sweep:
        words += (
            f" The gain at 0 is extrapolated: the response has levelled off at {model.omega[0]:.4g}"
            " rad/s, and is assumed to stay level below."
        )
    if error := max(map(model.interpolation_error, tones[tones > 0]), default=0.0):
        words += f" The gain at a tone is interpolated, with a relative error of about {error:.0e}."
    return words


def _loop_gains(loop: FamilyLoop, gain: float, omega: Array, plant: Array, errors: Array) -> Array:
    """The gain around each error of the plant. Below 1, that error cannot change the verdict."""
    points, p = loop.timebase.eigenvalues(1j * omega), plant.shape[1]
    free = np.broadcast_to(np.eye(p), (len(omega), p, p))
    reaction = steady_loop(plant, loop.compensator(gain), points, free)[1]
    return np.abs(np.linalg.eigvals(np.abs(reaction) @ errors)).max(axis=1)


def _rolls_off(loop: FamilyLoop, gain: float, edges: Array, plant: Array) -> bool:
    try:
        K = loop.compensator(gain).response(loop.timebase.eigenvalues(1j * edges))
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(np.abs(np.linalg.eigvals(K @ plant)) <= _EDGE_GAIN))


def _nyquist(loop: FamilyLoop, gain: float) -> bool:
    """Whether the loop is stable, given that the plant is.

    The closed-loop determinant, divided by the polynomial of the intended slow poles, has no
    unstable poles. So it has no unstable zeros if it does not wind around the origin.
    """
    timebase, K = loop.timebase, loop.compensator(gain)
    _, points, plant = loop.grid(gain)
    matrices = points[:, None, None] * np.eye(len(K.A)) - K.A - K.B @ plant @ K.C
    phases = np.angle(np.linalg.slogdet(matrices)[0])
    for block in loop.family.copy.blocks + loop.family.internal.blocks:
        pole = complex(timebase.eigenvalues(timebase.exponents(block.eigenvalue) - gain))
        for each in [pole] if block.is_real else [pole, pole.conjugate()]:
            phases -= len(block.nilpotent) * np.angle(points - each)
    phases = np.unwrap(np.angle(np.exp(1j * phases)))
    # The ratio is real at both ends of the axis, and each unstable pole turns it by π between.
    return bool(abs(phases[0]) < np.pi / 2 and abs(phases[-1]) < np.pi / 2)
