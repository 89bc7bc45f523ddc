"""The paper's two remarks: the regulator equations, and the closest target."""

from __future__ import annotations

from concurrent.futures import Executor

from numpy.typing import ArrayLike

from .._core.arguments import Indices
from .._core.arrays import Array
from .._core.runner import SERIAL, Runner
from .._plants.actuators import Limits, LimitsLike
from .._plants.reading import PlantLike, as_model, as_state_model
from .._signals.generator import GeneratorLike
from .._signals.generator_arguments import after_generator
from .conditions import range_condition, require
from .limited_target import closest_within
from .problem import Problem, read_problem, read_weights
from .reachable import ReachableSet

# The equations are to hold exactly, so the target may miss by little more than rounding.
_EXACT = 1e-8


def solve_regulator_equations(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    M_des: ArrayLike | None = None,
    *,
    regulated_indices: Indices = None,
) -> tuple[Array, Array]:
    """Solve ``Π S = A Π + B M_c + P L`` and ``C Π + D M_c + Q L = M_des`` (Remark 1).

    With ``M_des = 0`` these are Francis's regulator equations. The plant may share eigenvalues
    with `S`, if it is dense.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, Plant or SparsePlant
    S, L : array_like, or one SignalGenerator
    M_des : (p, ν) array_like, optional
        Zero by default.
    regulated_indices : list of int or str, optional
        The outputs that `M_des` speaks of; all by default.

    Returns
    -------
    Pi : (n, ν) ndarray
    M_c : (m, ν) ndarray
        Of least Frobenius norm, where there is a choice.

    Raises
    ------
    NotAssignableError
        If the equations have no solution.

    Examples
    --------
    To hold ``x' = −2 x + u`` at a constant reference takes twice that much input:

    >>> plant = cm.Plant(ct.ss(-2, 1, 1, 0), Q=-1)
    >>> cm.solve_regulator_equations(plant, cm.SignalGenerator.constant())
    (array([[1.]]), array([[2.]]))
    """
    L, M_des = after_generator(S, L, M_des)
    model = as_state_model(sys, "solve_regulator_equations")
    M_des = 0 if M_des is None else M_des
    problem = read_problem(model, S, L, M_des, regulated_indices=regulated_indices)
    reachable = with_full_information(problem, _EXACT)
    steady = reachable.solve(problem.M_des)
    return reachable.manifold(model, steady), steady.M_c


def with_full_information(problem: Problem, tolerance: float) -> ReachableSet:
    """The moments that controls which know ω can give. Refuses a target outside them."""
    reachable = ReachableSet(
        problem.model, problem.dense_model, problem.generator, problem.regulated, None, SERIAL
    )
    require([range_condition(problem, reachable.shortfall(problem.M_des, tolerance).out_of_range)])
    return reachable


def closest_moment(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    M_des: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    regulated_indices: Indices = None,
    measured_indices: Indices = None,
    limits: LimitsLike = None,
    control_weights: ArrayLike | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Array:
    """The reachable moment `M` that minimises ``‖weights * (M − M_des)‖`` (Remark 2).

    Reachable means that the controls can produce it, and that it changes nothing that the
    measurements cannot see. So it can be passed to `assign_moment`.

    Parameters
    ----------
    sys, S, L, M_des, regulated_indices, measured_indices, control_weights
        As in `assign_moment`.
    weights : array_like, optional
        One factor for each entry of the error, in the Frobenius norm: a (p, ν) matrix, a row
        for the states of the generator, or a column for the outputs. A flat list is a row if it
        has ν entries. Zero means "do not care".
    limits : (low, high), optional
        Each a number, or one for each control. The steady controls that `assign_moment` uses for
        the result stay within them, for the generator's initial state.
    executor, progress
        As in `moment`.

    Returns
    -------
    (p, ν) ndarray

    Examples
    --------
    One input cannot take two equal outputs to 1 and to 3:

    >>> twins = ct.ss(-1, 1, [[1], [1]], 0)
    >>> cm.closest_moment(twins, 0, 1, [1, 3]).T
    array([[2., 2.]])
    >>> cm.closest_moment(twins, 0, 1, [1, 3], weights=[2, 1]).T
    array([[1.4, 1.4]])
    >>> cm.closest_moment(twins, 0, 1, [1, 3], limits=(-0.5, 0.5)).T.round(6)
    array([[1.5, 1.5]])
    """
    L, M_des, weights = after_generator(S, L, M_des, weights)
    problem = read_problem(
        as_model(sys),
        S,
        L,
        M_des,
        regulated_indices=regulated_indices,
        measured_indices=measured_indices,
        runner=Runner(executor, progress),
        control_weights=control_weights,
    )
    factors = read_weights(weights, "weights", *problem.M_des.shape)
    if (bounds := Limits.read(limits, "limits", len(problem.model.signals.controls))).is_finite:
        return closest_within(problem, factors, bounds)
    return problem.reachable.closest(problem.M_des, factors)
