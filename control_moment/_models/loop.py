"""Close the loop ``u = +K y`` around each kind of plant."""

from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.linalg
import scipy.sparse

from .._errors import MomentError
from .._linalg.arrays import EPS, Array
from .._linalg.balance import balance_matrix
from .._linalg.frequency import Realization
from .arguments import Indices, as_matrix, as_timebase, same_timebase
from .measured import MeasuredModel
from .model import Model, numbered
from .reading import as_model
from .sparse_plant import SparsePlant
from .state_model import DenseModel, SparseModel, StateModel
from .state_space import as_state_space, state_space

Controller: TypeAlias = ct.StateSpace | Realization


def close_loop(
    plant: Any, K: Any, *, regulated_indices: Indices = None, measured_indices: Indices = None
) -> Any:
    """Connect ``u = +K y``, and return the loop from the disturbances to the regulated outputs.

    The feedback is positive, as in the paper and in `ct.hinfsyn`, and unlike `ct.feedback`.
    Signals of `K` that carry the plant's names are connected by name, and otherwise in order.
    A loop with feedthrough in both systems is solved, if it is well posed.

    Parameters
    ----------
    plant : Plant, StateSpace, TransferFunction, SparsePlant or FrequencyResponseData
    K : StateSpace, TransferFunction or array_like
        Any linear controller, or a static gain.
    regulated_indices, measured_indices : list of int or str, optional
        The outputs of the loop, and the outputs that `K` sees. All by default.

    Returns
    -------
    LinearICSystem, SparsePlant or FrequencyResponseData
        For a dense plant, the result of `ct.interconnect`. The plant's states come first.

    Examples
    --------
    >>> loop = cm.close_loop(ct.tf(1, [1, 1]), -3.0)
    >>> loop.poles().real
    array([-4.])
    """
    model = as_model(plant)
    regulated = model.signals.choose_outputs(regulated_indices, "regulated_indices")
    K, measured = read_controller(model, K, measured_indices)
    return connect(model, K, regulated, measured)


def read_controller(
    model: Model, K: Any, measured_indices: Indices
) -> tuple[ct.StateSpace, list[int]]:
    """`K` with its signals in the plant's order, and the outputs that it measures."""
    signals, m = model.signals, len(model.signals.controls)
    measured = signals.choose_outputs(measured_indices, "measured_indices")
    if not isinstance(K, ct.InputOutputSystem):
        gain = as_matrix(K, "K", m, len(measured), "controls by measured outputs")
        K = ct.ss([], [], [], gain)
    K = as_state_space(K, "K")
    if (K.nstates or K.dt is not None) and not same_timebase(model.timebase, as_timebase(K.dt)):
        raise MomentError(
            f"mixed time bases: the plant is in {model.timebase} and K in {as_timebase(K.dt)}. "
            "Bring one to the time base of the other, with its sample method."
        )
    reads = set(K.input_labels)
    if reads == set(signals.output_labels(measured)) or (
        measured_indices is None and reads <= set(signals.outputs)
    ):
        measured = [list(signals.outputs).index(label) for label in K.input_labels]
    if K.D.shape != (m, len(measured)):
        raise MomentError(
            f"K has shape {K.D.shape}, expected {(m, len(measured))}: an output for each control "
            "and an input for each measured output (see measured_indices)."
        )
    rows = list(range(m))
    if set(K.output_labels) == set(signals.control_labels):
        rows = [K.output_labels.index(label) for label in signals.control_labels]
    naming = {"dt": model.timebase.dt, "name": K.name, "states": K.state_labels}
    return state_space(K.A, K.B, K.C[rows], K.D[rows], **naming), measured


def connect(model: Model, K: ct.StateSpace, regulated: list[int], measured: list[int]) -> Any:
    """The closed loop, as the same kind of system as the plant."""
    if isinstance(model, DenseModel):
        return _connect_dense(model, K, regulated, measured)
    if isinstance(model, SparseModel):
        return _connect_sparse(model, K, regulated, measured)
    if isinstance(model, MeasuredModel):
        return _connect_measured(model, K, regulated, measured)
    raise TypeError("an EstimatedPlant has no dynamics to close a loop around")


def absorb_feedthrough(K: Controller, D: Array) -> tuple[Array, Array, Array, Array]:
    """The matrices of the controller that reads ``y − D u`` and acts as `K` does on `y`."""
    instant = balance_matrix(K.D @ D)[0]
    return_difference = np.eye(len(instant)) - instant
    if np.linalg.svd(return_difference, compute_uv=False)[-1] <= 100 * EPS:
        raise MomentError(
            "the loop is not well posed: the feedthroughs of the plant and of K multiply to a "
            "gain of 1. Change one of them, or filter K."
        )
    solved = np.linalg.solve(np.eye(len(instant)) - K.D @ D, np.hstack([K.C, K.D]))
    H, J = np.hsplit(solved, [len(K.A)])
    return K.A + K.B @ D @ H, K.B + K.B @ D @ J, H, J


def control_map(model: StateModel, K: ct.StateSpace, measured: list[int]) -> tuple[Array, Array]:
    """The controls of the loop in terms of its states, and of the disturbances."""
    D = model.D[measured]
    _, _, H, J = absorb_feedthrough(K, D[:, model.signals.controls])
    return np.hstack([J @ model.C[measured], H]), J @ D[:, model.signals.disturbances]


def sensitivity_system(plant: Realization, K: Controller) -> Realization:
    """``inv(I − G K)``, or ``inv(I − K G)`` if that is smaller."""
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    F, G, H, J = absorb_feedthrough(K, D)
    loop = np.block([[A + B @ J @ C, B @ H], [G @ C, F]])
    (p, m), controls = D.shape, np.hstack([J @ C, H])
    if p <= m:
        outputs = np.hstack([C, np.zeros((p, len(F)))]) + D @ controls
        return Realization(loop, np.vstack([B @ J, G]), outputs, np.eye(p) + D @ J)
    direct = np.eye(m) + J @ D
    return Realization(loop, np.vstack([B @ direct, G @ D]), controls, direct)


def _connect_dense(
    model: DenseModel, K: ct.StateSpace, regulated: list[int], measured: list[int]
) -> ct.StateSpace:
    signals, dt = model.signals, model.timebase.dt
    u, d, p = signals.controls, signals.disturbances, len(signals.outputs)
    B, C, D, inputs, outputs = model.B, model.C, model.D, signals.inputs, signals.outputs
    controller, sensors = (K.A, K.B, K.C, K.D), measured
    D_mu = D[np.ix_(measured, u)]
    if K.D.any() and D_mu.any():
        # ct.interconnect refuses every algebraic loop, so K is given sensors that skip D.
        controller = absorb_feedthrough(K, D_mu)
        B, C = B[:, u + d], np.vstack([C, C[measured]])
        D = np.block([[D[:, u + d]], [np.zeros_like(D_mu), D[np.ix_(measured, d)]]])
        u, d = list(range(len(u))), list(range(len(u), len(u) + len(d)))
        inputs, outputs = numbered("u", B.shape[1]), numbered("y", len(C))
        sensors = list(range(p, len(C)))

    plant = state_space(model.A, B, C, D, dt=dt, name="plant", inputs=inputs, outputs=outputs)
    compensator = state_space(*controller, dt=dt, name="compensator")
    wiring = {
        "connections": [[(0, index), (1, k)] for k, index in enumerate(u)]
        + [[(1, k), (0, index)] for k, index in enumerate(sensors)],
        "inplist": [(0, index) for index in d],
        "outlist": [(0, index) for index in regulated],
        "inputs": signals.disturbance_labels,
        "outputs": signals.output_labels(regulated),
    }
    if not ct.config.defaults["statesp.remove_useless_states"]:
        return ct.interconnect([plant, compensator], check_unused=False, **wiring)
    # These are the steps of ct.interconnect, which fails when that default removes a state.
    loop = ct.InterconnectedSystem([plant, compensator], **wiring)
    return ct.LinearICSystem(loop, loop.linearize(0, 0, remove_useless_states=False))


def _connect_sparse(
    model: SparseModel, K: ct.StateSpace, regulated: list[int], measured: list[int]
) -> SparsePlant:
    signals = model.signals
    u, d = signals.controls, signals.disturbances
    B, P, D, Q, C = model.B[:, u], model.B[:, d], model.D[:, u], model.D[:, d], model.C
    F, G, H, J = absorb_feedthrough(K, D[measured])
    mass = np.ones(len(F))
    if J.any():
        # B J C would fill A, so the direct part of u becomes an algebraic state.
        F, G = scipy.linalg.block_diag(F, -np.eye(len(u))), np.vstack([G, J])
        H, mass = np.hstack([H, np.eye(len(u))]), np.append(mass, np.zeros(len(u)))

    sparse, E = scipy.sparse.csc_array, model.pencil.E
    if E is not None or not mass.all():
        own = scipy.sparse.eye_array(model.order) if E is None else E
        E = scipy.sparse.block_diag([own, sparse(np.diag(mass))])
    blocks = [[model.A, sparse(B) @ sparse(H)], [sparse(G) @ sparse(C[measured]), sparse(F)]]
    return SparsePlant(
        scipy.sparse.block_array(blocks),
        np.vstack([P, G @ Q[measured]]),
        np.hstack([C, D @ H])[regulated],
        Q[regulated],
        E=E,
        dt=model.timebase.dt,
        inputs=signals.disturbance_labels,
        outputs=signals.output_labels(regulated),
        name="closed loop",
    )


def steady_loop(
    gain: Array,
    K: Controller,
    points: Array,
    free: Array,
    measured: list[int] | slice = slice(None),
) -> tuple[Array, Array]:
    """The outputs and controls of the loop at each point, from the plant's response alone.

    `gain` is the response to the controls, and `free` that of the outputs without control.
    The states of `K` stay unknowns, because an internal model makes its own response infinite.
    """
    m, order = K.C.shape
    sensed = gain[:, measured]
    equations = np.zeros((len(points), order + m, order + m), complex)
    equations[:, :order, :order] = points[:, None, None] * np.eye(order) - K.A
    equations[:, order:, :order] = -K.C
    equations[:, order:, order:] = np.eye(m)
    reads = np.vstack([K.B, K.D])
    equations[:, :, order:] -= reads @ sensed
    controls = np.linalg.solve(equations, reads @ free[:, measured])[:, order:]
    return free + gain @ controls, controls


def _connect_measured(
    model: MeasuredModel, K: ct.StateSpace, regulated: list[int], measured: list[int]
) -> ct.FrequencyResponseData:
    signals, points = model.signals, model.timebase.eigenvalues(1j * model.omega)
    gain, free = model.response[:, :, signals.controls], model.response[:, :, signals.disturbances]
    try:
        outputs = steady_loop(gain, K, points, free, measured)[0]
    except np.linalg.LinAlgError:
        raise MomentError("the loop has a pole on a measured line, so it is not stable") from None
    return ct.FrequencyResponseData(
        outputs[:, regulated].transpose(1, 2, 0),
        model.omega,
        dt=model.timebase.dt,
        inputs=signals.disturbance_labels,
        outputs=signals.output_labels(regulated),
    )
