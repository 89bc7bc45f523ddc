"""``method='augmented'``: the procedure of Section IV-B, of order ``n + 2ν``."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.arguments import as_matrix, as_matrix_or_zero, as_timebase, same_timebase
from ..._core.arrays import Array, diagonal
from ..._core.errors import MomentError
from ..._linalg.balance import similar
from ..._linalg.frequency import Realization
from ..._linalg.riccati import lq_gain
from ..._loops.scales import Scales
from ..._moments.conditions import check_conditions, require
from ..._moments.problem import Problem, read_problem
from ..._moments.targets import with_full_information
from ..._plants.dense.state_space import LinearSystem, as_state_space, state_space
from ..._plants.frequency_model import FrequencyModel
from ..._plants.rational_model import RationalModel
from ..._plants.reading import as_dense_model
from ..._plants.signal_names import numbered
from ..._signals.generator import GeneratorLike
from ..._signals.generator_arguments import after_generator
from ..compensator import Blocks
from ..generator_copies import GeneratorCopy, InternalModel
from ..options import DesignOptions, Stabilizer
from ..tuner.family import Family, Member, Tuned
from .lqg.two_stage import FirstStage, Gains
from .lqg.weights import WEIGHT_OPTIONS, Weights
from .method import Method, Proposal


def augmented_system(
    sys: LinearSystem,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    M_des: ArrayLike | None = None,
    *,
    G_a: ArrayLike | None = None,
) -> ct.StateSpace:
    """The auxiliary system of Section IV-B, whose stabilisers complete the compensator::

        A_aug = [[A, B M_c], [G_a C, S − G_a (M_des − D M_c)]]
        B_aug = [[B, 0], [G_a D, I]]
        C_aug = [C, −(M_des − D M_c)]

    It has no feedthrough. A controller ``(F, G, H)`` that stabilises it as ``u = +K y`` gives
    ``[H_b; F_a] = H``, ``G_b = G`` and ``F_b = F − G_b D H_b``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or Plant
    S, L, M_des
        As in `assign_moment`. `M_c` is that of `solve_regulator_equations`.
    G_a : (ν, p) array_like, optional
        Zero by default. It affects neither stabilisability nor detectability (Lemmas 1 and 2).

    Returns
    -------
    StateSpace
        With the states ``(x, ξ_a)``, and the controls followed by ν inputs to `ξ_a`.

    Examples
    --------
    >>> auxiliary = cm.augmented_system(*cm.examples.himat())
    >>> auxiliary.nstates, auxiliary.ninputs, auxiliary.noutputs
    (9, 5, 2)
    """
    L, M_des = after_generator(S, L, M_des)
    model = as_dense_model(sys, "augmented_system")
    problem = read_problem(model, S, L, M_des)
    reachable = with_full_information(problem, problem.tolerance)
    published = (problem.generator.S, problem.M_des, reachable.solve(problem.M_des).M_c)
    auxiliary = _Auxiliary(
        problem,
        model,
        InternalModel([], [], np.zeros((0, len(problem.measured)))),
        published,
        _read(G_a, problem),
    )
    return auxiliary.named()


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    weights, stabilizer = Weights.of(options), options["stabilizer"]
    if stabilizer is not None and not callable(stabilizer):
        raise TypeError("stabilizer must be a function from the augmented system to a controller")
    if stabilizer is not None and weights.given:
        raise MomentError(f"{weights.given[0]} is for LQG, which stabilizer replaces")
    require(check_conditions(problem))
    model = cast(RationalModel, problem.dense_model)
    copy, injection = GeneratorCopy(problem), _read(options["G_a"], problem)
    injection = injection if copy.is_whole else copy.project @ injection
    auxiliary = _Auxiliary(problem, model, InternalModel.of(problem), copy.published, injection)
    if stabilizer is not None:
        advice = (
            "The stabilizer's controller is connected as u = +K y; check its sign and its poles."
        )
        return Proposal(
            Tuned(auxiliary.blocks(_call(stabilizer, auxiliary.named()))), advice, advice
        )
    (p, m), n = auxiliary.system.D.shape, len(auxiliary.system.A)
    control, noise = weights.control(n, m), weights.noise(n, p)

    def members(plant: FrequencyModel, scales: Scales) -> Callable[[float], Member]:
        first = FirstStage.weighted(problem, model, copy, auxiliary.internal, scales, Weights())

        def member(rate: float) -> Member:
            gains = first.complete(rate)
            return Member(auxiliary.blocks(_lqg(auxiliary, gains, control, noise)), gains.poles)

        return member

    # The paper's procedure is followed to the letter, unless a bound asks for more.
    is_free = not weights.given and options["G_a"] is None
    family = Family(
        members, not (control and noise), may_optimise=is_free, only_to_specification=True
    )
    return Proposal(family, weights.advice)


def _read(G_a: ArrayLike | None, problem: Problem) -> Array:
    shape = problem.generator.nstates, len(problem.measured)
    meaning = "generator states by measured outputs"
    return as_matrix_or_zero(0 if G_a is None else G_a, "G_a", *shape, meaning)


class _Auxiliary:
    """The auxiliary system. An internal model counts as measured states of the plant."""

    def __init__(
        self,
        problem: Problem,
        model: RationalModel,
        internal: InternalModel,
        published: tuple[Array, Array, Array],
        G_a: Array,
    ) -> None:
        self.problem, self.model, self.internal = problem, model, internal
        self.S, M_y, self.M_c = published
        u, n, d, nu = model.signals.controls, model.order, internal.order, len(self.S)
        C, D = model.C[problem.measured], model.D[np.ix_(problem.measured, u)]
        A = np.block([[model.A, np.zeros((n, d))], [internal.G @ C, internal.F]])
        B = np.vstack([model.B[:, u], internal.G @ D])
        C, self.D = diagonal([C, np.eye(d)]), np.vstack([D, np.zeros((d, len(u)))])
        self.M_y = np.vstack([M_y, internal.steady_state(self.S, M_y)])
        self.G_a = np.hstack([G_a, np.zeros((nu, d))])

        excess = self.M_y - self.D @ self.M_c
        self.system = Realization(
            np.block([[A, B @ self.M_c], [self.G_a @ C, self.S - self.G_a @ excess]]),
            np.block([[B, np.zeros((n + d, nu))], [self.G_a @ self.D, np.eye(nu)]]),
            np.hstack([C, -excess]),
            np.zeros((len(C), len(u) + nu)),
        )

    def named(self) -> ct.StateSpace:
        signals, system = self.model.signals, self.system
        nu, eta = len(self.S), numbered("eta", self.internal.order)
        return state_space(
            *(system.A, system.B, system.C, system.D),
            dt=self.model.timebase.dt,
            inputs=signals.control_labels + numbered("u_a", nu),
            outputs=signals.output_labels(self.problem.measured) + eta,
            states=numbered("x", self.model.order) + eta + numbered("xi_a", nu),
        )

    def blocks(self, controller: Realization) -> Blocks:
        """The compensator that acts on the plant as `controller` acts on the auxiliary system."""
        m, order = len(self.M_c), len(controller.A)
        # The controller reads ε − D u_1, where u_1 is its own share of the controls.
        loop = np.eye(len(self.D)) + self.D @ controller.D[:m]
        try:
            reads = np.linalg.solve(
                loop, np.hstack([-self.D @ controller.C[:m], np.eye(len(loop))])
            )
        except np.linalg.LinAlgError:
            raise MomentError(
                "the feedthrough of the stabilizer's controller cancels that of the plant, so no "
                "compensator realises it. Return a strictly proper controller."
            ) from None
        F_b, G_b = np.hsplit(controller.B @ reads, [order])
        H, J = np.hsplit(controller.D @ reads, [order])
        H = H + controller.C
        inner = Blocks(
            self.S,
            self.M_y,
            self.M_c,
            H[m:],
            controller.A + F_b,
            self.G_a + J[m:],
            G_b,
            H[:m],
            J[:m],
        )
        return self.internal.attach(inner)


def _call(stabilizer: Stabilizer, auxiliary: ct.StateSpace) -> Realization:
    name, shape = "the stabilizer's controller", (auxiliary.ninputs, auxiliary.noutputs)
    K = stabilizer(auxiliary)
    if not isinstance(K, ct.InputOutputSystem):
        K = ct.ss([], [], [], as_matrix(K, name, *shape))
    K = as_state_space(K, name)
    as_matrix(K.D, name, *shape, "inputs by outputs of the augmented system")
    if K.dt is not None and not same_timebase(as_timebase(auxiliary.dt), as_timebase(K.dt)):
        raise MomentError(f"mixed time bases: {name} must have the plant's dt={auxiliary.dt}")
    return Realization(K.A, K.B, K.C, K.D)


def _lqg(
    auxiliary: _Auxiliary,
    gains: Gains,
    control: tuple[Array, Array] | None,
    noise: tuple[Array, Array] | None,
) -> Realization:
    """The LQG controller of the auxiliary system, on balanced states."""
    model, system = auxiliary.model, auxiliary.system
    scale = np.append(model.state_scale, np.ones(len(system.A) - model.order))
    A, B, C = similar(system.A, scale), system.B / scale[:, None], system.C * scale
    Q, R, W, V = _default_weights(auxiliary, gains)
    if control:
        Q, R = control[0] * np.outer(scale, scale), control[1]
    if noise:
        W, V = noise[0] / np.outer(scale, scale), noise[1]
    K = lq_gain(A, B, Q, R, model.timebase, auxiliary.problem.decay_rate)
    G = lq_gain(A.T, C.T, W, V, model.timebase, auxiliary.problem.decay_rate).T
    return Realization(A - B @ K - G @ C, G, -K, system.D.T)


def _default_weights(auxiliary: _Auxiliary, gains: Gains) -> tuple[Array, Array, Array, Array]:
    """The weights behind the observer method's gains, carried over to ``(x, η, ξ_a)``."""
    first = gains.first
    units, copy, distance = first.units, first.copy, gains.rate * first.model.timebase.step
    d, nu = auxiliary.internal.order, len(copy.S)

    def gram(root: Array) -> Array:
        return root.T @ root

    # Each of these maps takes its states to units in which they are of size 1.
    xi_units = distance * np.linalg.solve(gains.observer.noise_root, copy.from_published)
    eta_units = gains.steering.noise_root.T
    Q = diagonal([units.state_weight, np.zeros((d, d)), gram(xi_units)])
    Q += gram(eta_units @ np.hstack([-first.Sigma, np.eye(d), np.zeros((d, nu))]))
    R = diagonal([np.diag(units.input**-2.0), gram(xi_units / distance)])

    eta_noise = gram(np.linalg.inv(eta_units).T)
    W = diagonal([units.process_noise, distance**2 * eta_noise, np.zeros((nu, nu))])
    Pi_eta = auxiliary.M_y[len(units.output) :] @ copy.to_published
    W += gram((np.vstack([first.X, Pi_eta, copy.to_published]) @ gains.observer.noise_root).T)
    return Q, R, W, diagonal([np.diag(units.output**2), eta_noise])


AUGMENTED = Method(
    "augmented",
    (*WEIGHT_OPTIONS, "G_a", "stabilizer"),
    lambda problem: problem.model.is_dense,
    _propose,
)
