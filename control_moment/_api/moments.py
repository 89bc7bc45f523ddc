"""The moment ``M = C Π + D L``, the manifold Π, and the moments of a transfer function."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Indices, as_array, as_count, as_positive
from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.runner import Runner
from .._design.options import PointLike
from .._linalg.modes import realify
from .._nonlinear.linearisation import read_nonlinear
from .._nonlinear.plant import NonlinearPlant
from .._nonlinear.steady_state_equations import open_loop_motion
from .._nonlinear.steady_state_map import SteadyStateMap
from .._plants.model import Model
from .._plants.reading import PlantLike, as_model, as_state_model
from .._signals.generator import GeneratorLike
from .._signals.generator_arguments import read_generator, read_pair


def moment(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    *,
    operating_point: PointLike | None = None,
    control_indices: Indices = None,
    disturbance_indices: Indices = None,
    rtol: float = 1e-6,
    executor: Executor | None = None,
    progress: bool = False,
) -> Any:
    """The moment ``M = C Π + D L``, where ``Π S = A Π + B L``.

    Driven by the generator ``ω' = S ω``, ``u = L ω``, a stable system settles to ``y = M ω``.
    The same equation holds in discrete time. See Section II-A of the paper.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant, SparsePlant, EstimatedPlant or NonlinearIOSystem
        `L` drives the disturbance inputs of a plant, and all inputs of any other system.
    S : (ν, ν) array_like or SignalGenerator
        A matrix is read in the time base of `sys`. A generator stands for both `S` and `L`.
    L : (inputs, ν) array_like
        Complex `S` and `L` give the complex moment.
    operating_point : OperatingPoint or (states, inputs), optional
        An equilibrium of a nonlinear `sys`, to whose inputs the generator's signals add. These are
        constants and up to three tones, and its initial state says how large they are.
    control_indices, disturbance_indices : optional
        With `operating_point`, as in `Plant`. The controls stay at the operating point.
    rtol : float, optional
        With `operating_point`, the accuracy of the result, relative to each signal's motion.
    executor : concurrent.futures.Executor, optional
        Solves the frequencies of a sparse plant in parallel.
    progress : bool, optional
        Show a progress bar over those frequencies.

    Returns
    -------
    (p, ν) ndarray, or with `operating_point` a function
        It maps ω, of shape (ν,) or (ν, points), to the absolute outputs. Its attributes are:

        - `accuracy`: the estimated error, from the residual at points that the fit did not use.
        - `region`: where it holds. ``omega in region`` tests a state, and `region.low` and
          `region.high` bound them. Calling it elsewhere warns.
        - `offset` and `linear`: the outputs at the operating point, and the linearisation's moment.
        - `degree`: that of the polynomial.

    Raises
    ------
    SharedSpectrumError
        If `S` has a pole of `sys` as an eigenvalue.
    MomentError
        If a nonlinear steady state ceases to exist. It says how far that could be followed.

    Examples
    --------
    ``1 / (s + 1)`` turns ``sin t`` into ``(sin t − cos t) / 2``:

    >>> cm.moment(ct.tf(1, [1, 1]), [[0, 1], [-1, 0]], [1, 0])
    array([[ 0.5, -0.5]])

    ``x' = u − x − x³`` settles at 1 for an input of 2:

    >>> cubic = ct.nlsys(lambda t, x, u, params: u - x - x**3, states=1, inputs=1)
    >>> cm.moment(cubic, cm.SignalGenerator.constant(2), operating_point=(0, 0))(2).round(5)
    array([1.])
    """
    if plant := read_nonlinear(sys, operating_point, control_indices, disturbance_indices):
        motion = _nonlinear_steady_state(plant, S, L, list(range(len(plant.outputs))), rtol)
        return motion.rows(slice(len(plant.state), None))
    model = as_model(sys)
    return _solve_for_generator(
        model, partial(model.moment, runner=Runner(executor, progress)), S, L
    )


def invariant_manifold(
    sys: PlantLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    *,
    operating_point: PointLike | None = None,
    control_indices: Indices = None,
    disturbance_indices: Indices = None,
    rtol: float = 1e-6,
    executor: Executor | None = None,
    progress: bool = False,
) -> Any:
    """The solution Π of ``Π S = A Π + B L``: a stable system settles to ``x = Π ω``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, Plant, SparsePlant or NonlinearIOSystem
        With a mass matrix the equation is ``E Π S = A Π + B L``.
    S, L, operating_point, control_indices, disturbance_indices, rtol, executor, progress
        As in `moment`.

    Returns
    -------
    (n, ν) ndarray, or with `operating_point` a function
        As in `moment`, from ω to the absolute states.

    Examples
    --------
    >>> cm.invariant_manifold(ct.ss(-2, 1, 1, 0), cm.SignalGenerator.ramp())
    array([[ 0.5 , -0.25]])
    """
    if plant := read_nonlinear(sys, operating_point, control_indices, disturbance_indices):
        return _nonlinear_steady_state(plant, S, L, [], rtol)
    model, runner = as_state_model(sys, "invariant_manifold"), Runner(executor, progress)
    return _solve_for_generator(
        model, lambda S, L: model.manifold(S, model.spread(L), runner), S, L
    )


def frequency_moments(sys: PlantLike, s: complex, order: int) -> Array:
    """The moments ``η_k = (−1)^k W⁽ᵏ⁾(s) / k!`` of the transfer function `W` (Definition 2).

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant or SparsePlant
        `W` starts from the control inputs. Measured data give only ``order=0``.
    s : complex
        The point; a point of the z-plane for a discrete system.
    order : int
        The highest `k`.

    Returns
    -------
    (order + 1, p, m) complex ndarray

    Examples
    --------
    >>> cm.frequency_moments(ct.tf(1, [1, 2]), 0, 2).real.ravel()
    array([0.5  , 0.25 , 0.125])
    """
    model, point = as_model(sys), as_array(s, "s", allow_complex=True)
    if point.size != 1:
        raise MomentError(f"s must be one number, but has shape {point.shape}")
    terms = as_count(order, "order") + 1
    model.require_accurate_at(point.ravel())
    series = model.expand(complex(point.item()), terms).coefficients[:, :, model.signals.controls]
    return series * (-1 + 0j) ** np.arange(terms)[:, None, None]


def _nonlinear_steady_state(
    plant: NonlinearPlant, S: Any, L: Any, outputs: list[int], rtol: float
) -> SteadyStateMap:
    """The open-loop steady state: the plant's states and then these outputs, as functions of ω."""
    generator = read_generator(S, L, plant.timebase, len(plant.disturbance_offset))
    return open_loop_motion(plant, generator, outputs, as_positive(rtol, "rtol"))


def _solve_for_generator(
    model: Model, solve: Callable[[Array, Array], Array], S: Any, L: Any
) -> Array:
    """Read the user's `S` and `L`, which may be complex, and apply the real ``solve(S, L)``."""
    S, L = read_pair(S, L, model.timebase, len(model.signals.disturbances), allow_complex=True)
    model.require_generator(S, L)
    if S.dtype.kind != "c" and L.dtype.kind != "c":
        return solve(S, L)
    # The system is real, so the real and imaginary parts make a real generator of twice the size.
    real, imag = np.hsplit(solve(realify(S.conj()), np.hstack([L.real, L.imag])), 2)
    return real + 1j * imag
