"""Moment assignment, and closed-loop interpolation as its special case."""

from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from typing import Any, Never

import control as ct
from numpy.typing import ArrayLike

from .._linalg.resolvent import shared_spectrum
from .._models.arguments import Indices
from .._models.generator import after_generator
from .._models.plant import Plant
from .._models.reading import as_model
from .augmented import Stabilizer
from .design import MomentAssignment
from .methods import DesignOptions, design, require_designable


def assign_moment(
    sys: Any,
    S: Any,
    L: Any = None,
    M_des: Any = None,
    *,
    method: str | None = None,
    decay_rate: float | None = None,
    robust: bool = False,
    regulated_indices: Indices = None,
    measured_indices: Indices = None,
    rtol: float = 1e-6,
    state_weight: ArrayLike | None = None,
    input_weight: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    G_a: ArrayLike | None = None,
    stabilizer: Stabilizer | None = None,
    gain: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **unknown: Never,
) -> MomentAssignment:
    """Design ``u = +K y`` so that the loop is stable and settles to ``y = M_des ω``.

    The controls get the moment `M_c` with ``T_S(M_c) = M_des − M_open`` (Theorem 1), from a
    compensator in the canonical form of Theorem 3. The poles and the moment of the actual loop
    are checked before the design is returned. Mind the sign: use ``ct.feedback(G, K, sign=1)``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, Plant, SparsePlant, FrequencyResponseData or EstimatedPlant
        In a plain system the disturbances enter with the controls.
    S, L : array_like, or one SignalGenerator
        The generator of the disturbances and references, as in `moment`.
    M_des : (regulated outputs, ν) array_like
        The target. 0 means the zero matrix.
    method : {'observer', 'augmented', 'low_gain'}, optional
        'observer', the default for dense models, has order at most ``n + ν``. 'augmented' is the
        paper's procedure, of order ``n + 2ν``. 'low_gain', the default for all other plants, has
        order ν, and needs a stable plant and a generator of constants and sinusoids.
    decay_rate : float, optional
        Every pole of the loop has a real part of at most ``−decay_rate``, or in discrete time a
        modulus of at most ``exp(−decay_rate dt)``.
    robust : bool, optional
        Build in one copy per regulated output of each mode whose target is zero. Those targets
        then hold for any change of the plant that leaves the loop stable. Other targets cannot
        be made robust by output feedback.
    regulated_indices, measured_indices : list of int or str, optional
        The outputs that `M_des` speaks of, and those that the compensator sees; all by default.
        An output that repeats a disturbance or a reference acts as feedforward if it is measured.
    rtol : float, optional
        The largest accepted moment error, relative to the uncontrolled response.
    state_weight, input_weight, process_noise, measurement_noise : array_like, optional
        LQG weights, each a matrix, its diagonal, or a multiple of the identity. Beside a given
        one, the other of its pair defaults to the identity. Without them, the weights follow the
        plant's own scales and are tuned for a peak sensitivity of about 2. For 'observer',
        `process_noise` covers the plant's and then the generator's states; if it has only `n`
        rows, the generator's share is tuned. For 'augmented' all four are those of
        `augmented_system`.
    G_a : (ν, measured outputs) array_like, optional
        For 'augmented'. Any matrix will do; zero by default.
    stabilizer : callable, optional
        For 'augmented', instead of LQG: takes the augmented system, and returns a controller
        that stabilises it as ``u = +K y``.
    gain : float, optional
        For 'low_gain': about the rate at which the generator's modes decay, while it is small.
        By default the one with the best decay that keeps the peak sensitivity within 2.
    executor, progress
        As in `moment`.

    Returns
    -------
    MomentAssignment

    Raises
    ------
    NotAssignableError
        If no compensator gives that moment.
    NotStabilizableError
        If the loop cannot be made stable, or as fast as `decay_rate`, by the chosen method.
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
    options = DesignOptions.read(
        "assign_moment",
        method=method,
        decay_rate=decay_rate,
        robust=robust,
        regulated_indices=regulated_indices,
        measured_indices=measured_indices,
        rtol=rtol,
        state_weight=state_weight,
        input_weight=input_weight,
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        G_a=G_a,
        stabilizer=stabilizer,
        gain=gain,
        executor=executor,
        progress=progress,
        **unknown,
    )
    plant = _as_plant(sys)
    problem = options.problem(as_model(plant), S, *after_generator(S, L, M_des))
    return design(plant, problem, options)


def preserve_moment(sys: Any, S: Any, L: Any = None, **options: Any) -> MomentAssignment:
    """Stabilise the plant and keep its open-loop moment: closed-loop interpolation.

    This is `assign_moment` with ``M_des = M_open``, so the controls vanish in the steady state.

    Parameters
    ----------
    sys, S, L, **options
        As in `assign_moment`.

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
    chosen, plant = DesignOptions.read("preserve_moment", **options), _as_plant(sys)
    problem = chosen.problem(as_model(plant), S, L, 0)
    M_open = problem.reachable.M_open
    if M_open is None:
        shared = [part.mode.eigenvalue for part in problem.reachable.parts if part.open is None]
        raise shared_spectrum(shared)
    return design(plant, replace(problem, M_des=M_open), chosen)


def _as_plant(sys: Any) -> Any:
    """`sys` as it is stored in a design: a copy, and a `Plant` if it is a linear system."""
    require_designable(sys)
    return Plant(sys) if isinstance(sys, ct.StateSpace | ct.TransferFunction) else deepcopy(sys)
