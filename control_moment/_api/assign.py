"""Moment assignment, and closed-loop interpolation as its special case."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, Unpack

from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._design.digital import linear_design
from .._design.options import DesignOptions
from .._design.result import MomentAssignment
from .._design.solve import delivered
from .._linalg.resolvent import shared_spectrum
from .._loops.plants import read_other_plants
from .._nonlinear.design_search import nonlinear_design
from .._nonlinear.steady_state_equations import open_loop_motion
from .._plants.reading import PlantLike, as_model
from .._signals.generator import GeneratorLike
from .._signals.generator_arguments import after_generator
from .design_arguments import plant_from, problem_from, with_design_options

TargetLike: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


@with_design_options()
def assign_moment(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    M_des: TargetLike | None = None,
    **options: Unpack[DesignOptions],
) -> MomentAssignment:
    """Design ``u = +K y`` so that the loop is stable and settles to ``y = M_des ω``.

    The controls get the moment `M_c` with ``T_S(M_c) = M_des − M_open`` (Theorem 1), from a
    compensator in the canonical form of Theorem 3. The poles and the moment of the actual loop
    are checked before the design is returned. Mind the sign: use ``ct.feedback(G, K, sign=1)``.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant, SparsePlant, EstimatedPlant or NonlinearIOSystem
        In a plain system the disturbances enter with the controls.
    S, L : array_like, or one SignalGenerator
        The generator of the disturbances and references, as in `moment`.
    M_des : (regulated outputs, ν) array_like, or a function
        The target. 0 means the zero matrix. For a nonlinear plant, ``M_des @ ω`` adds to the
        outputs at the operating point, and a function maps ω to the absolute outputs.
    {options}

    Returns
    -------
    MomentAssignment

    Raises
    ------
    NotAssignableError
        If no compensator gives that moment.
    NotStabilizableError
        If the loop cannot be made stable, or as fast as `decay_rate`, by the chosen method.
    SpecificationError
        If a bound on the loop cannot be met. Its `best` is the nearest design.
    AccuracyError
        If a solution exists but is beyond double precision.

    Examples
    --------
    Attenuate a tone at the input of an unstable plant to an amplitude of 0.01:

    >>> tone = cm.SignalGenerator.sinusoid(2.0)
    >>> design = cm.assign_moment(ct.tf(1, [1, -1]), tone, [0.01, 0])
    >>> cm.moment(design.closed_loop, tone).round(9) + 0
    array([[0.01, 0.  ]])
    """
    (plant, nonlinear), (L, M_des) = plant_from(options, sys), after_generator(S, L, M_des)
    if callable(M_des) and not nonlinear:
        raise TypeError("M_des can be a function only for a nonlinear plant, with operating_point")
    problem = problem_from(options, sys, as_model(plant), S, L, 0 if callable(M_des) else M_des)
    others = read_other_plants(sys, options["other_plants"], problem.model)
    if nonlinear:
        target = M_des if callable(M_des) else None
        return delivered(*nonlinear_design(nonlinear, plant, problem, others, options, target))
    return delivered(*linear_design(plant, problem, others, options))


@with_design_options()
def preserve_moment(
    sys: PlantLike, S: GeneratorLike, L: ArrayLike | None = None, **options: Unpack[DesignOptions]
) -> MomentAssignment:
    """Stabilise the plant and keep its open-loop moment: closed-loop interpolation.

    This is `assign_moment` with ``M_des = M_open``, so the controls vanish in the steady state.

    Parameters
    ----------
    sys, S, L
        As in `assign_moment`.
    {options}

    Returns
    -------
    MomentAssignment

    Raises
    ------
    SharedSpectrumError
        If there is no open-loop moment to keep.

    Examples
    --------
    >>> design = cm.preserve_moment(ct.tf(1, [1, -2]), cm.SignalGenerator.constant())
    >>> design.M_cl.round(9), bool(design.poles.real.max() < 0)
    (array([[-0.5]]), True)
    """
    plant, nonlinear = plant_from(options, sys)
    problem = problem_from(options, sys, as_model(plant), S, L, 0)
    M_open = problem.reachable.M_open
    if M_open is None:
        shared = [part.mode.eigenvalue for part in problem.reachable.parts if part.open is None]
        raise shared_spectrum(shared)
    others = read_other_plants(sys, options["other_plants"], problem.model)
    if nonlinear:
        kept = open_loop_motion(nonlinear, problem.generator, problem.regulated, problem.rtol / 10)
        target = kept.rows(slice(len(nonlinear.state), None))
        return delivered(*nonlinear_design(nonlinear, plant, problem, others, options, target))
    return delivered(*linear_design(plant, replace(problem, M_des=M_open), others, options))
