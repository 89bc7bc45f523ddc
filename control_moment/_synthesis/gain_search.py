"""Choose the gain of a low-gain design: the best decay that keeps a sound stability margin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import AccuracyError, MomentError, NotStabilizableError
from .._linalg.arrays import Array, reciprocal
from .._linalg.frequency import Realization, frequency_grid
from .._linalg.krylov import Projection, stable_part
from .._models.loop import steady_loop
from .._models.measured import MeasuredModel
from .._models.state_model import StateModel
from .check import Candidate
from .low_gain import LowGainFamily
from .tuning import SOUND_PEAK

# A target far from M_open forces a peak at any gain. The gain may add this factor to it.
_ADDED_PEAK = 1.5
# The projection is trusted once its error, times the loop's gain to it, is twice in a row below
# this. The margin could take fifty times as much.
_MODEL_ERROR = 0.01
_MOST_SHIFTS = 30
# The loop must have rolled off to this gain where the measurements end.
_EDGE_GAIN = 0.5
# Multiples of the gain at which the response is sampled to each side of a tone.
_OFFSETS = np.geomspace(0.1, 10, 13)


@dataclass(frozen=True)
class _Trial:
    gain: float
    peak: float
    decay: float  # of the slowest pole
    lag: float  # the sum of the time constants of all poles


class _Loop:
    """The loops of a family around a plant that is known by its frequency response."""

    def __init__(
        self, family: LowGainFamily, response: Callable[[Array], Array], lines: Array
    ) -> None:
        self.family, self.timebase = family, family.problem.model.timebase
        self.directions = family.directions
        self.tones = self.timebase.exponents(family.eigenvalues).imag
        self._response, self._lines, self._at_lines = response, lines, response(lines)

    def compensator(self, gain: float) -> Realization:
        """The member with this gain, with its controls in terms of `directions`."""
        K = self.family.blocks(gain).realization()
        return Realization(K.A, K.B, self.directions.T @ K.C, self.directions.T @ K.D)

    def grid(self, gain: float) -> tuple[Array, Array, Array]:
        """Frequencies that resolve the loop, their points, and the plant's response there."""
        near = (self.tones[:, None] + gain * np.append(_OFFSETS, -_OFFSETS)).ravel()
        near = near[(near > 0) & (near < self.timebase.nyquist)]
        omega = np.append(self._lines, near)
        order = np.argsort(omega)
        plant = np.concatenate([self._at_lines, self._response(near)])[order]
        return omega[order], self.timebase.eigenvalues(1j * omega[order]), plant

    def peak(self, gain: float, *, user_units: bool = False) -> float:
        """The peak sensitivity, at the controls if they are fewer than the measurements."""
        problem, (_, points, plant) = self.family.problem, self.grid(gain)
        K, (p, m) = self.compensator(gain), plant.shape[1:]
        weights = np.ones(p) if user_units else problem.reachable.output_weights[problem.measured]
        if p <= len(self.directions):
            free = np.broadcast_to(np.diag(1 / weights), (len(points), p, p))
            closed = weights[:, None] * steady_loop(plant, K, points, free)[0]
        else:
            sizes = np.abs(weights[:, None] * plant).max(axis=(0, 1))
            units = np.ones(m) if user_units else reciprocal(sizes)
            closed = np.eye(m) + steady_loop(plant, K, points, plant * units)[1] / units[:, None]
        return float(np.linalg.norm(closed, 2, axis=(1, 2)).max())


def _search(loop: _Loop, decays: Callable[[float], Array], highest: float) -> _Trial:
    """The gain up to `highest` with the best decay among those with a sound margin."""
    gaps = np.abs(loop.tones - loop.tones[:, None])
    tiny = 1e-9 * min(highest, gaps[gaps > 0].min(initial=np.inf))
    bound = max(SOUND_PEAK, _ADDED_PEAK * loop.peak(tiny))
    sound: list[_Trial] = []

    def consider(gain: float) -> None:
        rates = decays(gain)
        if np.all(rates > 0) and (peak := loop.peak(gain)) <= bound:
            sound.append(_Trial(gain, peak, rates.min(initial=np.inf), np.sum(1 / rates)))

    def best() -> _Trial:
        # Many gains can share the best decay. Then the other poles decide, and then the margin.
        fastest = max(trial.decay for trial in sound)
        fast = [trial for trial in sound if trial.decay >= 0.99 * fastest]
        quick = min(fast, key=lambda trial: trial.lag)
        alike = [trial for trial in fast if trial.lag <= quick.lag + 0.01 / quick.gain]
        return min(alike, key=lambda trial: trial.peak)

    gain = highest
    while gain > 1e-3 * tiny and not (sound and gain < best().decay / 8):
        consider(gain)
        gain /= 2
    if not sound:
        raise AccuracyError(
            "no gain, however small, gives method='low_gain' a sound margin. A mode of the "
            "generator is too close to a pole or a zero of the plant, or to the end of the "
            "measured band. Measure a wider band, or use method='observer' on a model."
        )
    for factor in 2 ** np.array([1 / 2, 1 / 4, 1 / 8]):
        centre = best().gain
        consider(centre / factor)
        if centre * factor < highest:
            consider(centre * factor)
    return best()


def from_model(
    family: LowGainFamily, model: StateModel, gain: float | None, proven: bool
) -> Candidate:
    """Tune on a projection of the plant, which grows until it predicts true solves."""
    problem, timebase = family.problem, model.timebase
    pencil, B, C = model.working_form
    u, directions = model.signals.controls, family.directions
    D = model.D[np.ix_(problem.measured, u)] @ directions
    projection = Projection(pencil, B[:, u] @ directions, C[problem.measured], D)
    if not projection.is_exact:
        shifts = list(dict.fromkeys([timebase.steady, *family.eigenvalues]))
        for shift in problem.runner.track(shifts, "projection"):
            projection.extend(shift)

    confirmed, chosen = 0, gain or 0.0
    for _ in range(_MOST_SHIFTS):
        plant = stable_part(projection.reduced(), timebase)
        loop, highest = _model_loop(family, plant)
        if gain is None and not confirmed:
            chosen = _search(loop, partial(_decays, loop, plant), highest).gain
        if projection.is_exact or confirmed == 2:
            break
        confirmed = confirmed + 1 if _test(projection, loop, chosen) <= _MODEL_ERROR else 0
    else:
        raise AccuracyError(
            "the plant has too many sharp resonances for the stability of the loop to be "
            f"established with {_MOST_SHIFTS} factorisations. Set a smaller gain=, or design on a "
            "dense model with method='observer'."
        )
    if np.any(_decays(loop, plant, chosen) <= 0):
        raise unstable_gain(chosen)
    evidence = (
        "The plant is stable: it is dissipative, as a sparse factorisation proves."
        if proven
        else "The plant is assumed stable: a search by shift-and-invert Arnoldi found no unstable "
        "pole, but could miss one that is lightly damped."
    ) + (
        f" The loop is stable around a Krylov model of order {len(plant.A)}, which predicted the "
        "plant's response where it was least certain; it is assumed that the model misses no "
        "resonance that matters."
    )
    peak = loop.peak(chosen, user_units=True)
    return Candidate(family.blocks(chosen), chosen, peak, evidence, proven)


def unstable_gain(gain: float) -> NotStabilizableError:
    return NotStabilizableError(
        f"gain={gain:g} makes the loop unstable. Lower it, or leave it out to have it chosen."
    )


def _model_loop(family: LowGainFamily, plant: Realization) -> tuple[_Loop, float]:
    """The loops around `plant`, and the highest gain worth trying."""
    timebase, poles = family.problem.model.timebase, np.linalg.eigvals(plant.A)
    tones = timebase.exponents(family.eigenvalues).imag
    rates = np.append(np.abs(timebase.exponents(poles)), tones[tones > 0])
    rates = np.minimum(rates, timebase.nyquist) if rates.size else np.array([1 / timebase.step])
    lines = frequency_grid(timebase, rates.min() / 30, 3 * rates.max(), tones[:0], poles, 20)
    loop = _Loop(family, lambda omega: plant.response(timebase.eigenvalues(1j * omega)), lines)
    return loop, min(4 * max(np.median(rates), tones.max(initial=0)), timebase.nyquist / 2)


def _decays(loop: _Loop, plant: Realization, gain: float) -> Array:
    K = loop.compensator(gain)
    A = np.block([[plant.A, plant.B @ K.C], [K.B @ plant.C, K.A + K.B @ plant.D @ K.C]])
    return loop.timebase.decay_rates(np.linalg.eigvals(A))


def _test(projection: Projection, loop: _Loop, gain: float) -> float:
    """Solve the true plant where the projection is most in doubt; return the loop's error."""
    _, points, plant = loop.grid(gain)
    free = np.broadcast_to(np.eye(plant.shape[1]), (len(points), plant.shape[1], plant.shape[1]))
    reaction = steady_loop(plant, loop.compensator(gain), points, free)[1]
    worst = np.argmax(projection.residuals(points) * np.linalg.norm(reaction, axis=(1, 2)))
    return float(
        np.linalg.norm(reaction[worst] @ (projection.extend(points[worst]) - plant[worst]), 2)
    )


def from_measurements(family: LowGainFamily, model: MeasuredModel, gain: float | None) -> Candidate:
    """Tune on the measured lines, by the Nyquist criterion."""
    problem, timebase = family.problem, model.timebase
    if problem.decay_rate:
        raise MomentError(
            "decay_rate cannot be checked on measured data, which has no poles. Set gain= "
            "instead: while it is small, the generator's modes decay at about that rate."
        )

    def response(omega: Array) -> Array:
        measured = model.interpolate(omega)[:, problem.measured]
        return measured[:, :, model.signals.controls] @ family.directions

    loop = _Loop(family, response, model.omega)
    low, high = model.omega[[0, -1]]
    edges = model.omega[[0, -1]][[low > 0, high < timebase.nyquist * (1 - 1e-9)]]

    def decays(trial: float) -> Array:
        stable = _rolls_off(loop, trial, edges, response(edges)) and _nyquist(loop, trial)
        return np.array([trial if stable else 0.0])

    if gain is None:
        gain = _search(loop, decays, min(high or 1.0, timebase.nyquist) / 2).gain
    elif not _rolls_off(loop, gain, edges, response(edges)):
        raise MomentError(
            f"with gain={gain:g} the loop is still active at an end of the measured band, "
            f"{low:.4g} to {high:.4g} rad/s, so the data cannot show that it is stable. Lower "
            "the gain, or measure a wider band."
        )
    elif not _nyquist(loop, gain):
        raise unstable_gain(gain)
    evidence = (
        f"The loop meets the Nyquist criterion on the {len(model.omega)} measured lines. This "
        "assumes a stable plant, a grid fine enough to show every resonance, and a response that "
        f"does not rise outside the measured band, {low:.4g} to {high:.4g} rad/s."
    )
    return Candidate(family.blocks(gain), gain, loop.peak(gain, user_units=True), evidence)


def _rolls_off(loop: _Loop, gain: float, edges: Array, plant: Array) -> bool:
    try:
        K = loop.compensator(gain).response(loop.timebase.eigenvalues(1j * edges))
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(np.abs(np.linalg.eigvals(K @ plant)) <= _EDGE_GAIN))


def _nyquist(loop: _Loop, gain: float) -> bool:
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
