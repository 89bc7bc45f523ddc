"""Model reduction by moment matching: ``ξ' = (S − G L) ξ + G u`` keeps the moment (Astolfi)."""

from __future__ import annotations

from concurrent.futures import Executor

import control as ct
from numpy.typing import ArrayLike

from .._core.arguments import as_array, as_count, as_matrix, as_positive
from .._core.arrays import Array, norm
from .._core.errors import AccuracyError, MomentError, SharedSpectrumError, name_modes
from .._core.runner import Runner
from .._linalg.frequency import Realization
from .._linalg.placement import observable_part, place_poles
from .._linalg.sylvester import solve_sylvester
from .._plants.dense.state_space import state_space
from .._plants.model import Model
from .._plants.reading import PlantLike, as_model, as_state_model
from .._signals.generator import GeneratorLike, SignalGenerator
from .._signals.generator_arguments import read_generator
from .by_order import optimal_model
from .fitting import fit_injection
from .samples import sample_response

# With `order`, a moment can be all but zero, as at the mirror image of a delay's pole. Its error is
# then measured against this share of the terms that make it up.
_LEAST_SIZE = 1e-4


def match_moments(
    sys: PlantLike,
    S: GeneratorLike | None = None,
    L: ArrayLike | None = None,
    *,
    order: int | None = None,
    poles: ArrayLike | None = None,
    G: ArrayLike | None = None,
    rtol: float = 1e-8,
    executor: Executor | None = None,
    progress: bool = False,
) -> ct.StateSpace:
    """A model of order ν with the same moment (Astolfi, 2010)::

        ξ' = (S − G L) ξ + G u,    y = (M − D L) ξ + D u

    It has the steady state of `sys` for every signal of the generator, whatever `G` is. By
    default `G` makes it stable and fits the frequency response of `sys` by least squares, both
    between the generator's frequencies and in the H2 sense. With `order` in the place of a
    generator, that is chosen too, for the least H2 error.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant or SparsePlant
        The model's inputs are those that `L` drives. To match a tone in every direction of `m`
        inputs, stack `m` generators of it.
    S, L : array_like, or one SignalGenerator
        States of the generator that `L` does not see are dropped, which lowers the order.
    order : int, optional
        The number of states, for a stable `sys` that has states. There are fewer if `sys` has no
        more that matter. The search is local, and starts from balanced truncation among others.
    poles : array_like, optional
        The poles of the model, one for each of its states, with complex ones in pairs.
    G : (ν, inputs) array_like, optional
        The member of the family, instead of `poles`.
    rtol : float, optional
        The largest accepted error of the model's moment, relative to the moment.
    executor, progress
        As in `moment`.

    Returns
    -------
    StateSpace
        With the signal names and the time base of `sys`. Its attribute `generator` is the one
        whose moment it matches. With `order`, it has an eigenvalue at ``−p`` for each pole `p` of
        the model, or at ``1/p`` in discrete time: a model with the least H2 error agrees with
        `sys` at those points. The signals of that generator grow, so it is not for simulation.

    Raises
    ------
    SharedSpectrumError
        If `sys`, or the model that `poles` or `G` asks for, has a pole in the spectrum of `S`.

    Examples
    --------
    >>> sys = ct.ss(np.diag([-1, -2, -3]), [[1, 2], [3, 4], [5, 6]], [[1, 2, 3]], [[1, -1]])
    >>> model = cm.match_moments(sys, np.zeros((2, 2)), np.eye(2))
    >>> model.nstates, model.dcgain().round(9)
    (2, array([[10., 11.]]))
    >>> best = cm.match_moments(sys, order=1)
    >>> np.allclose(cm.moment(best, best.generator), cm.moment(sys, best.generator))
    True
    """
    runner, rtol = Runner(executor, progress), as_positive(rtol, "rtol")
    if poles is not None and G is not None:
        raise MomentError("poles and G each choose the model; give one of them")
    if order is None:
        if S is None or (isinstance(S, int) and L is None):
            raise MomentError("give a generator to match, or an order= to have one chosen")
        model = as_model(sys)
        generator = read_generator(S, L, model.timebase, len(model.signals.disturbances))
        reduced, M = _of_generator(model, generator, poles, G, runner)
    else:
        if any(given is not None for given in (S, L, poles, G)):
            raise MomentError("order chooses all else; leave out S, L, poles and G")
        as_positive(order, "order")
        model = as_state_model(sys, "match_moments with an order")
        reduced, generator, M = optimal_model(model, as_count(order, "order"), runner)
    _check(reduced, generator.S, generator.L, M, rtol, 0.0 if order is None else _LEAST_SIZE)
    signals = model.signals
    matched = state_space(
        *reduced.matrices,
        dt=model.timebase.dt,
        inputs=signals.disturbance_labels,
        outputs=list(signals.outputs),
    )
    matched.generator = generator
    return matched


def _of_generator(
    model: Model,
    generator: SignalGenerator,
    poles: ArrayLike | None,
    G: ArrayLike | None,
    runner: Runner,
) -> tuple[Realization, Array]:
    """The model, and the plant's moment."""
    S, L = generator.S, generator.L
    model.require_generator(S, L)
    M = model.moment(S, L, runner)
    D = model.feedthrough[:, model.signals.disturbances]

    project, lift = observable_part(S, L)
    S_r, L_r, H = project @ S @ lift, L @ lift, (M - D @ L) @ lift
    if G is not None:
        injection = project @ as_matrix(G, "G", len(S), len(L), "generator states by inputs")
    elif poles is not None:
        injection = place_poles(S_r, L_r, _read_poles(poles, len(S_r), len(S)))
    else:
        samples = sample_response(model, S_r, runner)
        injection = fit_injection(S_r, L_r, H, D, samples, model.timebase)

    return Realization(S_r - injection @ L_r, injection, H, D), M


def _read_poles(poles: ArrayLike, order: int, nu: int) -> Array:
    values = as_array(poles, "poles", allow_complex=True).ravel().astype(complex)
    if len(values) != order:
        why = "" if order == nu else f", because L sees only {order} of the {nu} states of S"
        raise MomentError(f"poles has shape {values.shape}, expected ({order},){why}")
    return values


def _check(reduced: Realization, S: Array, L: Array, M: Array, rtol: float, floor: float) -> None:
    """Raise unless the moment of `reduced`, computed afresh, is `M` to within `rtol`.

    The error is relative to `M`, or to `floor` times the size of its terms if that is more.
    """
    try:
        Pi = solve_sylvester(reduced.A, S, reduced.B @ L)
    except SharedSpectrumError as error:
        raise SharedSpectrumError(
            f"the reduced model has a pole at {name_modes(error.modes)}, to working precision, "
            "and so has no moment. Choose poles or G that keep its poles off the eigenvalues of "
            "S, yet within their range.",
            modes=error.modes,
        ) from None
    # A moment of zero is the difference of these two terms.
    size = max(norm(M), norm(reduced.D @ L), floor * norm(reduced.C) * norm(Pi))
    miss = norm(reduced.C @ Pi + reduced.D @ L - M)
    if not miss <= rtol * size:
        raise AccuracyError(
            f"rounding leaves the reduced model's moment off by {miss / size:.2g}, above "
            f"rtol={rtol:g}. Use fewer or more widely spaced frequencies, or poles nearer to them."
        )
