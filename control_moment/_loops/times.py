"""The times at which a loop is simulated: for a response, and to find its largest error."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_array, as_positive
from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import split_modes
from .._moments.problem import Problem
from .._plants.frequency_grid import logarithmic
from .check import Checked
from .fourier import on_samples

_FEWEST_POINTS, _MOST_POINTS, _POINTS_PER_PERIOD, _POINTS_PER_SAMPLE = 1000, 20_000, 24, 16
# A random signal is drawn step by step, so a slow transient must not set the length.
_MOST_STEPS_PER_POINT = 10


def read_times(
    timepts: ArrayLike | None, problem: Problem, settling_time: Callable[[], float]
) -> Array:
    """The user's times, or times up to the user's end, or long enough to show the settling."""
    timebase = problem.model.timebase
    modes = np.array([mode.eigenvalue for mode in split_modes(problem.generator.S)])
    tones = timebase.exponents(modes).imag
    fastest = tones.max(initial=problem.spectra.highest_frequency if problem.spectra else 0)
    if timepts is None:
        periods = 3 * 2 * np.pi / tones[tones > 0].min(initial=np.inf)
        if (settled := settling_time()) == np.inf:
            raise MomentError("the loop is not seen to settle, so give timepts or a final time")
        end = max(1.6 * settled, periods)
        if problem.spectra:  # at least as long as the times can follow the signal, to show its RMS
            followed = _MOST_POINTS * (timebase.period or 0.25 / (fastest or 1))
            end = float(np.clip(end, followed, _MOST_STEPS_PER_POINT * followed))
        return _up_to(end or timebase.step, fastest, timebase)
    times = as_array(timepts, "timepts")
    if times.ndim == 0:
        return _up_to(as_positive(times, "timepts"), fastest, timebase)
    if times.ndim != 1 or not times.size or times[0] < 0 or np.any(np.diff(times) <= 0):
        raise MomentError("timepts must be a final time, or rising times that start at 0 or later")
    return times.copy()


def _up_to(end: float, fastest: float, timebase: TimeBase) -> Array:
    if timebase.discrete:
        samples = max(int(np.ceil(end / timebase.period - NEGLIGIBLE)), 1)
        return timebase.period * np.arange(0, samples + 1, -(-samples // _MOST_POINTS))
    wanted = _POINTS_PER_PERIOD * end * fastest / (2 * np.pi)
    return np.linspace(0, end, int(np.clip(wanted, _FEWEST_POINTS, _MOST_POINTS)) + 1)


def times_between_samples(
    timepts: ArrayLike | None, problem: Problem, settling_time: Callable[[], float]
) -> Array:
    """As `read_times`. Where the user gives none, each period gets several if there is room."""
    times = read_times(timepts, problem, settling_time)
    if np.ndim(timepts if timepts is not None else 0):
        return times
    steps = len(times) - 1
    return np.linspace(
        0, times[-1], steps * np.clip(_MOST_POINTS // steps, 1, _POINTS_PER_SAMPLE) + 1
    )


def transient_times(checked: Checked, end: float) -> Array:
    """Times from 0 to `end`, which are closer at the start, where a fast loop has its peak."""
    problem, timebase = checked.problem, checked.problem.model.timebase
    # The transient rings at about the generator's tones, and each cycle gets a dozen times.
    count = np.clip(2 * end * problem.mode_exponents.imag.max(), 400, 4000)
    # One loop of several may have its peak long before the slowest has moved.
    poles = np.zeros(0) if checked.poles is None else checked.poles
    fastest = np.abs(timebase.exponents(poles)).max(initial=0)
    first = max(1 / max(10 * fastest * end, 1e5), NEGLIGIBLE)
    times = np.union1d(np.linspace(0, 1, int(count)), logarithmic(first, 0.1, 25))
    if len(problem.regulated) > 1:  # a small one may peak after all have settled
        times = np.union1d(times, np.linspace(1, 4, 150))
    return on_samples((end or timebase.step) * times, timebase)
