"""Anti-windup: what a controller does with the excess `q` of the applied over the wanted controls.

With a model of the plant it is model recovery (Teel and Kapoor, 1997). The state `z` of

    z' = (A − B F) z + B q

is how far saturation has left the plant from where it would have been. Its output is taken off the
measurements, so the compensator never learns of the limits, and ``−F z`` joins the controls to win
the loss back. Without a model, `q` corrects the compensator's own states, as in an observer.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import AccuracyError
from .._core.runner import SERIAL
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.balance import equilibrate
from .._linalg.flow import flow
from .._linalg.frequency import Realization
from .._linalg.riccati import lq_gain
from .._loops.scales import Scales
from .._moments.problem import Problem
from .._plants.frequency_grid import AROUND, spanning
from .._plants.frequency_model import FrequencyModel
from .._plants.normalised import normalise
from .._plants.rational_model import RationalModel
from .recovery_schedule import RecoverySchedule

# In the metric, each direction of the controls has at least this share of the largest weight.
_LEAST_SHARE = 1e-4
# The weight on the controls is raised by this factor, this often at most, until the recovery meets
# the circle criterion. With no feedback at all a stable plant always does.
_SLOWER, _MOST_SLOWINGS = 2.0, 40
# A schedule has so many gains, whose weights on the controls are this factor apart. Each gain
# doubles the distance from which a mass can be stopped without overshoot.
_SCHEDULED_GAINS, _WEIGHT_RATIO = 24, 4.0
# The response under each gain is compared with the limits at so many times.
_TIMES = 40


class Recovery(NamedTuple):
    """Model recovery, ready to be wired in.

    Attributes
    ----------
    model : Realization
        The plant, from the controls to the measurements.
    gain : ndarray
        `F`.
    steady_gain : ndarray or None
        ``I + F inv(−A) B``: in a steady state, how much more the limits deny with the recovery
        than without it. None unless the plant is stable.
    schedule : RecoverySchedule or None
    """

    model: Realization
    gain: Array
    steady_gain: Array | None
    schedule: RecoverySchedule | None


def model_recovery(
    problem: Problem,
    plant: FrequencyModel,
    model: RationalModel,
    scales: Scales,
    metric: Array,
    most_gain: float,
    room: tuple[Array, Array],
) -> Recovery:
    """Design `F`, as an LQ gain whose weight on the controls is a multiple of their `metric`.

    On a stable plant, that multiple is raised until the circle criterion proves recovery from any
    state, and the return difference ``I + F inv(sI − A) B`` is at most `most_gain` at ``s = 0``.
    With a larger one, ``−F z`` would keep the controls saturated after a set point is withdrawn.

    Other plants, and rate limits, also get a schedule of slower gains. Its `room` is how far, and
    how fast, each control may move from its steady state.
    """
    timebase, metric = model.timebase, metric * np.outer(scales.input, scales.input)
    own = normalise(model, problem.regulated, scales.bandwidth, scales.input, scales.output)
    A, B = own.plant.A, own.plant.B
    is_stable = model.spectrum(SERIAL).stable
    rates = np.append(model.pole_rates, scales.bandwidth)
    omega = spanning(rates, 12, plant.resonances(), beyond=(30, 30), band=(0, timebase.nyquist))
    points = timebase.eigenvalues(1j * omega)

    def gain(slowing: float) -> Array:
        return lq_gain(A, B, own.state_weight, slowing * metric, timebase, 0.0)

    for slowing in _SLOWER ** np.arange(_MOST_SLOWINGS):
        F = gain(slowing)
        difference = Realization(A, B, F, np.eye(len(F))).response(points) if is_stable else None
        if difference is None or (
            _meets_circle_criterion(difference, metric)
            and np.abs(np.linalg.eigvals(difference[0])).max() <= most_gain
        ):
            break
    else:
        F = 0 * F

    sensed, schedule = model.control_part(problem.measured), None
    gains, room = [scales.input[:, None] * F], (room[0] + (np.inf if is_stable else 0), room[1])
    if F.any() and np.isfinite(room).any():
        # The weights span 14 decades. If rounding defeats the Riccati solver at the slow end, the
        # faster gains still make a schedule, for shorter moves.
        with suppress(AccuracyError):
            for index in range(1, _SCHEDULED_GAINS):
                gains.append(scales.input[:, None] * gain(slowing * _WEIGHT_RATIO**index))
        schedule = _schedule(sensed, np.array(gains), timebase, room)
    F, steady_gain = gains[0], None
    if is_stable:
        steady_gain = np.eye(len(F)) - F @ np.linalg.solve(timebase.drift(sensed.A), sensed.B)
    return Recovery(sensed, F, steady_gain, schedule)


def _schedule(
    plant: Realization, gains: Array, timebase: TimeBase, room: tuple[Array, Array]
) -> RecoverySchedule:
    """Tabulate the controls and their rates along the free response under each of the `gains`."""
    sizes, slopes = [], []
    for F in gains:
        A = plant.A - plant.B @ F
        rates = np.abs(timebase.exponents(np.linalg.eigvals(A))).clip(None, timebase.nyquist)
        rates = rates[rates > NEGLIGIBLE * rates.max()]
        times = np.append(0, np.geomspace(0.3 / rates.max(), 5 / rates.min(), _TIMES))
        if timebase.discrete:
            times = np.rint(times / timebase.period) * timebase.period
        later = np.array([flow(A.T, row, times, timebase).T for row in F])
        sizes.append(np.vstack(later / room[0][:, None, None]))
        slopes.append(np.vstack(later @ timebase.rate_of_change(A) / room[1][:, None, None]))
    strengths = np.trace(gains @ plant.B, axis1=1, axis2=2)
    strengths = strengths.clip(NEGLIGIBLE * strengths[0])
    return RecoverySchedule(gains, strengths, np.array(sizes), np.array(slopes))


def state_correction(K: Realization, timebase: TimeBase, rate: float) -> tuple[Array, Array]:
    """The gain from `q` to the states of `K`, and the typical sizes of its outputs.

    It is the observer gain of the normalised coprime factors of `K`, in units that give `K` a gain
    of 1 at the frequency `rate`. Every compensator that stabilises a plant has such factors.
    """
    points = timebase.eigenvalues(1j * (rate * AROUND).clip(0, timebase.nyquist))
    rows, columns = equilibrate(np.median(np.abs(K.response(points)), axis=0))
    B, C = K.B * columns, rows[:, None] * K.C
    return lq_gain(K.A.T, C.T, B @ B.T, np.eye(len(C)), timebase, 0.0).T * rows, 1 / rows


def direction_metric(problem: Problem, plant: FrequencyModel, scales: Scales) -> Array:
    """``Re GᴴG`` at the bandwidth, for controls in the user's units.

    The controls that are nearest in it do most nearly the same to the regulated outputs.
    """
    y, u = np.ix_(problem.regulated, plant.signals.controls)
    G = plant.response((scales.bandwidth * AROUND).clip(*plant.band))[:, y, u]
    G = G * scales.input / scales.output[problem.regulated, None]
    gram = (G.conj().transpose(0, 2, 1) @ G).real.sum(axis=0)
    gram = gram / (np.linalg.norm(gram, 2) or 1.0) + _LEAST_SHARE * np.eye(len(gram))
    return gram / np.outer(scales.input, scales.input)


def _meets_circle_criterion(return_difference: Array, metric: Array) -> bool:
    """Whether the return difference is positive real in the `metric`, at the given frequencies.

    Then `z` dies out from any state, provided that the controls of the linear loop keep the limits.
    """
    root = np.linalg.cholesky(metric).T
    response = root @ return_difference @ np.linalg.inv(root)
    # The margin is for what lies between the frequencies.
    return bool(np.linalg.eigvalsh(response + response.conj().transpose(0, 2, 1)).min() > 0.2)
