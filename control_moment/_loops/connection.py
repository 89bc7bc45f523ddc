"""Connect a user's controller to a plant as ``u = +K y``, by name or in order."""

from __future__ import annotations

from typing import TypeAlias

import control as ct
from numpy.typing import ArrayLike

from .._core.arguments import Indices, as_matrix, as_timebase, same_timebase
from .._core.errors import MomentError
from .._plants.dense.state_space import LinearSystem, as_state_space, state_space
from .._plants.kinds import loop_around
from .._plants.model import Model
from .._plants.reading import PlantLike, as_model

ControllerLike: TypeAlias = LinearSystem | ArrayLike


def close_loop(
    plant: PlantLike,
    K: ControllerLike,
    *,
    regulated_indices: Indices = None,
    measured_indices: Indices = None,
) -> PlantLike:
    """Connect ``u = +K y``, and return the loop from the disturbances to the regulated outputs.

    The feedback is positive, as in the paper and in `ct.hinfsyn`, and unlike `ct.feedback`.
    Signals of `K` that carry the plant's names are connected by name, and otherwise in order.
    A loop with feedthrough in both systems is solved, if it is well posed.

    Parameters
    ----------
    plant : LTI, Plant, DelayPlant or SparsePlant
    K : StateSpace, TransferFunction or array_like
        Any linear controller, or a static gain.
    regulated_indices, measured_indices : list of int or str, optional
        The outputs of the loop, and the outputs that `K` sees. All by default.

    Returns
    -------
    LinearICSystem, SparsePlant or FrequencyResponseData
        For a dense plant, the result of `ct.interconnect`. The plant's states come first. With
        continuous delays, an object to call for its transfer function or to pass to `moment`.

    Examples
    --------
    >>> loop = cm.close_loop(ct.tf(1, [1, 1]), -3.0)
    >>> loop.poles().real
    array([-4.])
    """
    model = as_model(plant)
    regulated = model.signals.choose_outputs(regulated_indices, "regulated_indices")
    K, measured = read_controller(model, K, measured_indices)
    loop = loop_around(model, K, regulated, measured).system
    if loop is None:
        raise TypeError(f"{type(plant).__name__} has no dynamics to close a loop around")
    return loop


def read_controller(
    model: Model, K: ControllerLike, measured_indices: Indices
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
