"""Step a system that is not linear through time: by LSODA, or a sample at a time."""

import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import LSODA

from .._core.arguments import sample_numbers
from .._core.arrays import Array
from .._core.errors import AccuracyError
from .._core.timebase import TimeBase
from .._core.tolerances import HALF_PRECISION

# Before scipy 1.17 LSODA keeps its work in global variables, so threads must take turns.
_LSODA = threading.RLock()
# A state that has died down is judged by this share of its peak.
_OF_PEAK = 0.1

# From times within one step to the states, with a column for each.
Interpolant = Callable[[Array], Array]
# Is told the time and the state after each step. It returns True to end the run there.
Watcher = Callable[[float, Array, Callable[[], Interpolant]], bool | None]


@dataclass(frozen=True)
class Stepper:
    """``x' = change(t, x)``, or ``x[k+1] = change(t, x[k])``.

    Attributes
    ----------
    rtol, atol : float or ndarray
        The error allowed in one step, as in `scipy.integrate.solve_ivp`. Each state's `atol` grows
        with its peak, so a value that is too small for the state's units costs little.
    jumps : sequence of float
        Times at which `change` is known to jump, and the solver starts afresh.
    """

    change: Callable[[float, Array], Array]
    timebase: TimeBase
    rtol: float
    atol: Array | float
    longest_step: float = np.inf
    jumps: Sequence[float] = ()

    def states(self, start: Array, times: Array, watch: Watcher, since: float = 0.0) -> Array:
        """The state at each of the rising `times`, in rows; fewer if `watch` ends the run.

        It is `start` at the time `since`. Raises `AccuracyError` if the state overflows or the
        solver fails.
        """
        if self.timebase.discrete:
            period = self.timebase.period
            times = sample_numbers(times, self.timebase) * period
            since = round(since / period) * period
        states = [start] * int(np.sum(times <= since))

        def record(t: float, state: Array, interpolant: Callable[[], Interpolant]) -> bool | None:
            if not np.isfinite(state).all():
                raise runaway(t)
            if t >= times[len(states)]:
                states.extend(interpolant()(times[len(states) : times.searchsorted(t, "right")]).T)
            return watch(t, state, interpolant)

        if times[-1] > since:
            with np.errstate(all="ignore"):
                run = self._iterate if self.timebase.discrete else self._integrate
                run(start, since, times[-1], record)
        return np.array(states)

    def _iterate(self, state: Array, t: float, end: float, watch: Watcher) -> None:
        def held(times: Array) -> Array:
            return np.repeat(state[:, None], len(times), axis=1)

        period = self.timebase.period
        for sample in range(round(t / period), round(end / period)):
            state = self.change(sample * period, state)
            if watch((sample + 1) * period, state, lambda: held):
                return

    def _integrate(self, state: Array, t: float, end: float, watch: Watcher) -> None:
        atol = self.atol + np.zeros(len(state))

        def jacobian(t: float, state: Array) -> Array:
            # LSODA's own differences drown in rounding for a state that has settled at zero.
            steps = HALF_PRECISION * (np.abs(state) + atol / self.rtol)
            moved = np.array([self.change(t, each) for each in state + np.diag(steps)])
            return (moved - self.change(t, state)).T / steps

        options = {"rtol": self.rtol, "atol": atol, "max_step": self.longest_step, "jac": jacobian}
        with _LSODA, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failure is reported below
            for stop in sorted({end, *(jump for jump in self.jumps if t < jump < end)}):
                solver = LSODA(self.change, t, state, stop, **options)
                while solver.status == "running":
                    solver.step()
                    t, state = solver.t, solver.y
                    if solver.status == "failed":
                        raise runaway(t)
                    if watch(t, state, solver.dense_output):
                        return
                    # The solver reads this array at every step.
                    np.maximum(atol, _OF_PEAK * self.rtol * np.abs(state), out=atol)


def runaway(t: float) -> AccuracyError:
    return AccuracyError(
        f"the loop runs away from this start: at the time {t:.4g} it has left the region from "
        "which it recovers, or the plant returns NaN. Start nearer the steady state, or with "
        "smaller signals."
    )
