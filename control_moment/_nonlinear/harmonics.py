"""The harmonics that a nonlinearity creates, as further modes of a robust linear design.

To the linearisation they are loads at the controls, with the target zero.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._core.arrays import Array, diagonal
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._loops.response import Tracking
from .._moments.problem import Problem
from .._plants.model import Model
from .._signals.generator import SignalGenerator, tones
from .._signals.generator_arguments import in_timebase
from .loop_check import HarmonicContent

Kind = TypeVar("Kind", bound=Model)


def needed_harmonics(spectrum: HarmonicContent, problem: Problem) -> Array:
    """The frequencies to add to the internal model, so that the error left is well within `rtol`.

    They are those of the largest harmonics of the error that it does not have yet.
    """
    omega = _aliased(spectrum.omega, problem.model.timebase)
    own = np.abs(problem.mode_exponents.imag)
    omega, scale = np.append(own, omega), NEGLIGIBLE * omega.max() or 1.0
    _, first, group = np.unique(np.rint(omega / scale + 0.123), True, True)
    totals = np.bincount(group[len(own) :], spectrum.errors, len(first)) * (first >= len(own))
    rising = np.argsort(totals)
    chosen = omega[first[rising[np.cumsum(totals[rising]) > problem.rtol / 5]]]
    return chosen * (chosen > scale)


def used_harmonics(spectrum: HarmonicContent, omega: Array, problem: Problem) -> Array:
    """Those of the frequencies `omega` that the steady controls have.

    While there is an error, the nonlinearity makes harmonics of that too. They vanish with it, so
    their internal models can go again.
    """
    present = _aliased(
        spectrum.omega[spectrum.controls > problem.rtol / 10], problem.model.timebase
    )
    gaps = np.abs(omega[:, None] - present).min(axis=1, initial=np.inf)
    return omega[gaps <= NEGLIGIBLE * present.max(initial=0)]


def with_harmonics(
    problem: Problem, others: Sequence[Model], tracking: Tracking | None, omega: Array
) -> tuple[Problem, Sequence[Model], Tracking | None]:
    """The arguments, with tones of the frequencies `omega` and no amplitude in the generator."""
    if not omega.size:
        return problem, others, tracking
    model, own, m = problem.model, problem.generator, len(problem.model.signals.controls)
    # With dt=True, a frequency is in radians per sample.
    added = in_timebase(tones(omega, 0j * omega), TimeBase(model.timebase.period))
    loads = np.repeat(added.L, m, axis=0)
    if model.signals.controls == model.signals.disturbances:
        L = np.hstack([own.L, loads])
    else:
        L, model = diagonal([own.L, loads]), _with_loads_at_controls(model)
        others = [_with_loads_at_controls(each) for each in others]
        tracking = tracking and tracking.with_more_disturbances(m)
    state = np.append(own.initial_state, added.initial_state)
    generator = SignalGenerator(diagonal([own.S, added.S]), L, state, dt=own.dt)
    M_des = np.pad(problem.M_des, [(0, 0), (0, added.nstates)])
    weights = problem.control_weights
    weights = None if weights is None else np.repeat(weights[:, :1], generator.nstates, axis=1)
    problem = replace(
        problem, model=model, generator=generator, M_des=M_des, control_weights=weights
    )
    return problem, others, tracking


def _with_loads_at_controls(model: Kind) -> Kind:
    """The plant with its controls among its disturbances."""
    loaded, signals = copy(model), model.signals
    loaded.signals = replace(signals, disturbances=signals.disturbances + signals.controls)
    return loaded


def _aliased(omega: Array, timebase: TimeBase) -> Array:
    """In discrete time, a harmonic above the Nyquist frequency is its alias."""
    return np.abs(timebase.exponents(timebase.eigenvalues(1j * omega)).imag)
