"""Theorem 3, both ways: from parameters to a compensator, and back."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Indices, as_matrix, as_matrix_or_zero, as_square, as_timebase
from .._core.arrays import Array
from .._core.runner import SERIAL
from .._linalg.rank import split_rank
from .._loops.connection import ControllerLike, read_controller
from .._plants.dense.loop import DenseLoop
from .._plants.dense.state_space import LinearSystem
from .._plants.reading import as_dense_model
from .._plants.signal_names import numbered
from .._signals.generator import GeneratorLike, SignalGenerator
from .._signals.generator_arguments import read_dynamics, read_generator
from .compensator import Blocks, Compensator


def canonical_compensator(
    S: GeneratorLike,
    M_des: ArrayLike,
    M_c: ArrayLike,
    G_a: ArrayLike,
    F_a: ArrayLike | None = None,
    F_b: ArrayLike | None = None,
    G_b: ArrayLike | None = None,
    H_b: ArrayLike | None = None,
    *,
    dt: float | bool | None = None,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
    name: str | None = None,
) -> Compensator:
    """Build the compensator of Theorem 3, to be connected as ``u = +K y``::

        ξ_a' = (S − G_a M_des) ξ_a + F_a ξ_b + G_a y
        ξ_b' =      − G_b M_des ξ_a + F_b ξ_b + G_b y
        u    =              M_c ξ_a + H_b ξ_b

    If ``T_S(M_c) = M_des − M_open``, the loop has the moment `M_des` whatever the other blocks
    are. They decide whether it is stable, which nothing checks here.

    Parameters
    ----------
    S : (ν, ν) array_like or SignalGenerator
    M_des : (p, ν) array_like
        0 means the zero matrix.
    M_c : (m, ν) array_like
    G_a : (ν, p) array_like
    F_a, F_b, G_b, H_b : array_like, optional
        `F_b` sets the order of `ξ_b`, and without it there is none. The others default to zero.
    dt : float or bool, optional
        The time base; by default that of the generator, or continuous.
    inputs, outputs, name : optional
        Names, as in `ct.ss`. The signals default to ``y[i]`` and ``u[i]``.

    Returns
    -------
    Compensator

    Examples
    --------
    An integrator rejects a constant at the input of ``1 / (s + 1)``:

    >>> K = cm.canonical_compensator(S=0, M_des=0, M_c=-1, G_a=0.25)
    >>> loop = cm.close_loop(ct.tf(1, [1, 1]), K)
    >>> abs(cm.moment(loop, 0, 1)).round(12)
    array([[0.]])
    """
    timebase = as_timebase(S.dt if dt is None and isinstance(S, SignalGenerator) else dt)
    S = read_dynamics(S, timebase)
    nu = len(S)
    M_c, G_a = as_matrix(M_c, "M_c", None, nu), as_matrix(G_a, "G_a", nu, None)
    m, p = len(M_c), G_a.shape[1]
    F_b = np.zeros((0, 0)) if F_b is None or not np.size(F_b) else as_square(F_b, "F_b")

    def block(value: ArrayLike | None, label: str, rows: int, columns: int) -> Array:
        meaning = "F_b sets the order of xi_b"
        return as_matrix_or_zero(0 if value is None else value, label, rows, columns, meaning)

    blocks = Blocks(
        S,
        as_matrix_or_zero(M_des, "M_des", p, nu, "one row for each column of G_a"),
        M_c,
        block(F_a, "F_a", nu, len(F_b)),
        F_b,
        G_a,
        block(G_b, "G_b", len(F_b), p),
        block(H_b, "H_b", m, len(F_b)),
        np.zeros((m, p)),
    )
    inputs, outputs = inputs or numbered("y", p), outputs or numbered("u", m)
    return Compensator(blocks, dt=timebase.dt, inputs=inputs, outputs=outputs, name=name)


def canonical_parameters(
    sys: LinearSystem,
    K: ControllerLike,
    S: GeneratorLike,
    L: ArrayLike | None = None,
    *,
    measured_indices: Indices = None,
) -> Compensator:
    """Write any controller in the canonical form of Theorem 3.

    `M_des` and `M_c` are the moments that `K` gives the measurements and the controls. The
    result has the transfer function of `K`. It also has its order, if the steady state of `K`
    uses ν independent states. Otherwise it has hidden states that make up the difference, and
    whose poles need not be stable.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or Plant
    K : StateSpace or TransferFunction
        The controller, connected as ``u = +K y``. Negate one that was made for `ct.feedback`.
    S, L : array_like, or one SignalGenerator
    measured_indices : list of int or str, optional
        The outputs that `K` sees; all by default.

    Returns
    -------
    Compensator
        With the parameters as its attributes `S`, `M_des`, `M_c`, `G_a`, `F_a`, `F_b`, `G_b`
        and `H_b`.

    Examples
    --------
    >>> lagged_integrator = -ct.tf(1, [1, 5, 0])
    >>> K = cm.canonical_parameters(ct.tf(1, [1, 1]), lagged_integrator, 0, 1)
    >>> abs(K.M_des).round(12), K.M_c.round(12), K.F_b.round(12)
    (array([[0.]]), array([[-1.]]), array([[-5.]]))
    """
    model = as_dense_model(sys, "canonical_parameters")
    signals = model.signals
    generator = read_generator(S, L, model.timebase, len(signals.disturbances))
    K, measured = read_controller(model, K, measured_indices)
    closed = DenseLoop(model, K, measured, measured)
    loop = closed.states
    Pi = loop.manifold(generator.S, generator.L, SERIAL)

    # The state of K is Π_ξ ξ_a + U ξ_b, where U completes the range of Π_ξ.
    scale = loop.state_scale[model.order :, None]
    Pi_xi = Pi[model.order :] / scale
    sizes = np.abs(Pi / loop.state_scale[:, None]).max(axis=0, initial=0) * np.ones(Pi_xi.shape)
    split = split_rank(Pi_xi, sizes)
    U = np.linalg.qr(split.range, mode="complete")[0][:, split.rank :]
    left = split.solve(np.eye(len(U)), np.ones(len(U)))
    to_a, to_b, U = left / scale.T, U.T / scale.T, U * scale
    blocks = Blocks(
        generator.S,
        *closed.moments_on(Pi, generator.L),
        F_a=to_a @ K.A @ U,
        F_b=to_b @ K.A @ U,
        G_a=to_a @ K.B,
        G_b=to_b @ K.B,
        H_b=K.C @ U,
        J=K.D,
    )
    inputs, outputs = signals.output_labels(measured), signals.control_labels
    return Compensator(blocks, dt=model.timebase.dt, inputs=inputs, outputs=outputs)
