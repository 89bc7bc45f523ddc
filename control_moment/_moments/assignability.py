"""Whether a moment can be assigned, and if not, why not."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Indices
from .._core.arrays import Array
from .._core.display import Summarised
from .._core.runner import Runner
from .._plants.reading import PlantLike, as_model
from .._signals.generator import GeneratorLike, SignalGenerator
from .._signals.generator_arguments import after_generator
from .conditions import DETECTABLE, IN_RANGE, SEEN, STABILIZABLE, Condition, check_conditions
from .problem import read_problem


@dataclass(frozen=True, repr=False, eq=False)
class Assignability(Summarised):
    """The report of `assignability`. It is true if the target can be had, and it prints why not.

    Attributes
    ----------
    M_open : (p, ν) ndarray or None
        The moment without control; None if the plant shares an eigenvalue with `S`.
    M_des : (p, ν) ndarray
        The target that was asked about.
    closest : (p, ν) ndarray or None
        The reachable target nearest to `M_des`; None if no loop has a moment at all.
    shared_modes : tuple of complex
        The eigenvalues of `S` that are poles of the plant.
    unseen_modes : tuple of complex
        The eigenvalues of `S` that have a signal which never shows in the measurements. There are
        none exactly when ``(M_open, S)`` is observable.
    output_labels : tuple of str
        The names of the regulated outputs, one for each row of the moments.
    conditions : tuple
        Each condition that was considered, with its `name`, whether it `holds`, and the `reason`
        if it fails or was not tested.
    """

    conditions: tuple[Condition, ...]
    M_open: Array | None
    M_des: Array
    closest: Array | None
    shared_modes: tuple[complex, ...]
    unseen_modes: tuple[complex, ...]
    output_labels: tuple[str, ...]
    _generator: SignalGenerator

    def __bool__(self) -> bool:
        return not self.reasons

    @property
    def stabilizable(self) -> bool | None:
        """Whether the controls can move every pole that is too slow; None if not tested."""
        return self._holds(STABILIZABLE)

    @property
    def detectable(self) -> bool | None:
        """Whether the measurements show every pole that is too slow; None if not tested."""
        return self._holds(DETECTABLE)

    @property
    def reachable(self) -> bool | None:
        """Whether feedback can give the target as a steady state, stability aside."""
        return self._holds(IN_RANGE) and self._holds(SEEN)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Each cause of failure, with its remedy. It is empty if the target can be had."""
        return tuple(c.reason for c in self.conditions if c.holds is False)

    @property
    def modes_at_fault(self) -> tuple[complex, ...]:
        """The eigenvalues, of the plant or of `S`, that the `reasons` name."""
        return tuple(dict.fromkeys(mode for c in self.conditions for mode in c.modes))

    def _holds(self, name: str) -> bool | None:
        return next(condition.holds for condition in self.conditions if condition.name == name)


def assignability(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    M_des: ArrayLike | None = None,
    *,
    regulated_indices: Indices = None,
    measured_indices: Indices = None,
    decay_rate: float | None = None,
    robust: bool = False,
    rtol: float = 1e-6,
    executor: Executor | None = None,
    progress: bool = False,
) -> Assignability:
    """Whether some compensator makes the loop stable and gives it the moment `M_des`.

    That takes a stabilisable and detectable plant (Theorem 4), and ``M_des − M_open`` in the
    range of the moment transfer operator (Theorem 1). Where the paper also asks that
    ``(M_open, S)`` be detectable, it is enough that the target changes nothing that the
    measurements cannot see. The plant may share eigenvalues with `S`.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant, SparsePlant, FrequencyResponseData or EstimatedPlant
        A linear plant.
    S, L : array_like, or one SignalGenerator
        The generator of the disturbances and references.
    M_des : (p, ν) array_like
        The target. 0 means the zero matrix.
    regulated_indices, measured_indices : list of int or str, optional
        The outputs that `M_des` speaks of, and those that the compensator sees; all by default.
    decay_rate : float, optional
        The least rate at which every pole of the loop is to decay.
    robust : bool, optional
        Whether the targets that are zero are to hold when the plant changes.
    rtol : float, optional
        The largest accepted moment error, relative to the uncontrolled response.
    executor, progress
        As in `moment`.

    Returns
    -------
    Assignability
        True or false as a whole, and printable. `reasons` has each cause of failure with its
        remedy, and `closest` the nearest target that can be reached. `stabilizable` and
        `detectable` are None for sparse and measured plants, where they are not tested.

    Notes
    -----
    `assign_moment` refuses whatever this report does. It has further options, which are not
    examined here, so it may also refuse for a bound, for the needs of a method, or for accuracy.

    Examples
    --------
    >>> washout = cm.Plant(ct.tf([1, 0], [1, 1]), Q=1)
    >>> report = cm.assignability(washout, cm.SignalGenerator.constant(), 0)
    >>> bool(report), report.modes_at_fault, report.closest
    (False, (0j,), array([[1.]]))
    """
    L, M_des = after_generator(S, L, M_des)
    problem = read_problem(
        as_model(sys),
        S,
        L,
        M_des,
        regulated_indices=regulated_indices,
        measured_indices=measured_indices,
        decay_rate=decay_rate,
        robust=robust,
        rtol=rtol,
        runner=Runner(executor, progress),
    )
    conditions = tuple(check_conditions(problem))
    labels = tuple(problem.model.signals.output_labels(problem.regulated))
    if any(c.name == IN_RANGE and c.holds is None for c in conditions):
        return Assignability(
            conditions, None, problem.M_des, None, (), (), labels, problem.generator
        )
    reachable = problem.reachable
    return Assignability(
        conditions,
        reachable.M_open,
        problem.M_des,
        reachable.closest(problem.M_des, np.ones(problem.M_des.shape)),
        tuple(complex(part.mode.eigenvalue) for part in reachable.parts if part.open is None),
        tuple(complex(part.mode.eigenvalue) for part in reachable.parts if part.unseen.size),
        labels,
        problem.generator,
    )
