"""Estimate a moment from sampled outputs, by a least-squares fit of ``y(t) = M ω(t)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_array, as_positive, as_timebase
from .._core.arrays import Array
from .._core.columns import read_record
from .._core.display import Summarised
from .._core.errors import MomentError
from .._signals.generator import GeneratorLike, SignalGenerator
from .._signals.generator_arguments import in_timebase, read_dynamics
from .detuning import detuned
from .excitation import require_excited, unresolved
from .regression import BlockRegression

# A transient that has sunk into the noise still biases the fit. After as long again it has
# decayed by the same factor once more.
_TRANSIENTS_DROPPED = 2
# The largest share of the record that is dropped without being asked.
_MOST_DROPPED = 0.75
# A transient below this fraction of the output does not call for a longer record.
_SETTLED = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class MomentEstimate(Summarised):
    """A moment that was fitted to a record, from `estimate_moment`. Print it for a summary.

    Attributes
    ----------
    moment : (p, ν) ndarray
        The `M` for which the steady outputs are ``M ω(t)``, where `ω` is the generator's state.
    standard_error : (p, ν) ndarray
        The standard error of each entry of `moment`. It allows for noise that is correlated over
        a small part of the record.
    discarded : float
        The length of time that was dropped from the start of the record, as a transient.
    samples : int
        The number of samples that were fitted.
    residual : (p,) ndarray
        The standard deviation of each output about the fit.
    output_labels : tuple of str
        The names of the outputs.
    """

    moment: Array
    standard_error: Array
    discarded: float
    samples: int
    residual: Array
    output_labels: tuple[str, ...]


def estimate_moment(
    timepts: ArrayLike | ct.TimeResponseData,
    outputs: ArrayLike | None = None,
    S: GeneratorLike | None = None,
    initial_state: ArrayLike | None = None,
    *,
    discard: float | None = None,
    dt: float | bool | None = None,
) -> MomentEstimate:
    """Fit ``y(t) = M ω(t)`` to the outputs of a stable system that a generator drives.

    No model is needed. The transient is found and dropped, and the rest is fitted by least
    squares, in time and memory proportional to the number of samples.

    Parameters
    ----------
    timepts : (times,) array_like or TimeResponseData
        Numbers or date-times, evenly spaced or not. Of date-times, the earliest is time 0.
        A `TimeResponseData` stands for `outputs` as well.
    outputs : (p, times) array_like or DataFrame
        The measured outputs, with a row for each. Times at which one has a gap are skipped.
    S : (ν, ν) array_like or SignalGenerator
        The generator that drove the system, or its matrix.
    initial_state : (ν,) array_like
        The generator's state at time 0, even if the record starts later. By default that of
        the `SignalGenerator`.
    discard : float, optional
        How long a start of the record to drop, instead of having the transient found.
    dt : float or bool, optional
        The time base of a bare `S`; continuous by default.

    Returns
    -------
    MomentEstimate
        The `moment` and its `standard_error`, both (p, ν), and how much of the record was used.

    Raises
    ------
    MomentError
        If the initial state does not excite a mode, the record is too short to tell two modes
        apart, the outputs have not settled by its end, or their tone is not at the generator's
        frequency.

    Examples
    --------
    >>> tone, t = cm.SignalGenerator.sinusoid(1.0), np.linspace(0, 60, 6001)
    >>> record = ct.forced_response(ct.tf(1, [1, 1]), t, tone(t))
    >>> cm.estimate_moment(record, tone).moment.round(4)
    array([[ 0.5, -0.5]])
    """
    is_simulation = isinstance(timepts, ct.TimeResponseData)
    if is_simulation and outputs is not None and (S is None or initial_state is None):
        outputs, S, initial_state = None, outputs, initial_state if S is None else S
    record = read_record(timepts, outputs, "outputs")
    times, outputs = record.without_gaps()
    generator = _read_generator(S, initial_state, dt)
    require_excited(generator)

    start = 0
    if discard is not None and len(times):
        start = int(
            np.searchsorted(times, times[0] + as_positive(discard, "discard", or_zero=True))
        )
    states = generator.states(times[start:])
    if error := unresolved(generator, times[start:], states):
        raise error
    regression = BlockRegression(states, outputs[:, start:])
    first, too_short = 0, None
    if discard is None:
        first, too_short = _end_of_transient(regression, generator, times, states)
    start += regression.starts[first]
    unsettled = discard is None and regression.is_unsettled(first, _SETTLED)
    states = states[:, regression.starts[first] :]
    if error := detuned(generator, times[start:], states, outputs[:, start:], unsettled):
        raise error
    if unsettled:
        raise MomentError(
            "the outputs have not settled by the end of the record, so it is too short. Record "
            "for longer, or choose the part to fit with discard=."
            + (f" Once the transient is dropped, {too_short}" if too_short else ""),
            modes=too_short.modes if too_short else (),
        )
    fit = regression.fit(first)
    return MomentEstimate(
        fit.coefficients,
        fit.standard_error,
        float(times[start] - times[0]),
        len(times) - start,
        fit.deviation,
        tuple(record.labels),
    )


def _read_generator(S: Any, initial_state: Any, dt: float | bool | None) -> SignalGenerator:
    if isinstance(S, SignalGenerator):
        S = S if dt is None else in_timebase(S, as_timebase(dt))
        initial_state, dt = S.initial_state if initial_state is None else initial_state, S.dt
    S = read_dynamics(S, as_timebase(dt))
    return SignalGenerator(S, np.eye(1, len(S)), as_array(initial_state, "initial_state"), dt=dt)


def _end_of_transient(
    regression: BlockRegression, generator: SignalGenerator, times: Array, states: Array
) -> tuple[int, MomentError | None]:
    """The first block of samples to keep.

    If the transient lasts longer, but the rest of the record would not tell the modes apart, the
    error that says so is returned too.
    """
    latest = int(_MOST_DROPPED * len(regression.starts))
    first = min(_TRANSIENTS_DROPPED * regression.last_outlying_block(latest), latest)
    too_short = None
    while first:
        kept = slice(regression.starts[first], None)
        if not (error := unresolved(generator, times[kept], states[:, kept])):
            break
        too_short, first = error, int(0.8 * first)
    return first, too_short
