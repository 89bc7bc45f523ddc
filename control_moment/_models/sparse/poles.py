"""The stability of a sparse system.

A small one has all of its poles computed. A large one is proved stable if it is dissipative, and
is otherwise searched for unstable poles by shift-and-invert Arnoldi.
"""

import numpy as np

from ..._linalg.arrays import Array
from ..._linalg.pencil import Pencil
from ..._linalg.spectrum import (
    SMALL,
    all_eigenvalues,
    eigenvalues_near,
    is_dissipative,
    survey_shifts,
)
from ..._linalg.timebase import TimeBase
from ..._runner import Runner
from ..state_model import Spectrum

# An eigenvalue from a sparse solver is on the boundary if its damping is below this.
_UNDAMPED = 1e-9


def search_spectrum(
    pencil: Pencil, timebase: TimeBase, runner: Runner, around: list[complex] | None, survey: bool
) -> Spectrum:
    """As `StateModel.spectrum` describes."""
    dissipative = is_dissipative(pencil, timebase) if around is None else None
    if dissipative:
        return Spectrum(np.zeros(0), np.zeros(0), True, True)
    if pencil.size <= SMALL:
        return _judge(timebase, all_eigenvalues(pencil), complete=True)

    shifts = list(dict.fromkeys([timebase.steady, *(around or [])]))
    poles = eigenvalues_near(pencil, runner.track(shifts, "slow poles"), timebase)
    spectrum = _judge(timebase, poles, complete=False)
    if survey and spectrum.stable:
        slowest = float(np.abs(poles - timebase.steady).min(initial=1.0))
        shifts = survey_shifts(pencil, timebase, slowest)
        far = eigenvalues_near(pencil, runner.track(shifts, "unstable poles"), timebase, 40)
        slower = timebase.decay_rates(far) < 0.999 * timebase.decay_rate(poles)
        spectrum = _judge(timebase, np.append(poles, far[slower]), complete=False)
    if dissipative is False:
        return Spectrum(spectrum.poles, spectrum.unstable, False, True)
    return spectrum


def _judge(timebase: TimeBase, poles: Array, complete: bool) -> Spectrum:
    sizes = np.abs(poles - timebase.steady)
    # A pole at the origin has no size of its own, so the others say what is negligible.
    floor = 30 * np.finfo(float).eps * sizes.max(initial=0)
    unstable = poles[timebase.margins(poles) <= _UNDAMPED * sizes + floor]
    return Spectrum(poles, unstable, not unstable.size, complete)
