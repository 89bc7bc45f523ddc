"""Read any kind of plant that a user may pass."""

from typing import Any

import control as ct

from .arguments import as_timebase
from .estimated import EstimatedModel, EstimatedPlant
from .measured import MeasuredModel
from .model import Model, Signals
from .plant import Plant
from .sparse_plant import SparsePlant
from .state_model import DenseModel, SparseModel, StateModel
from .state_space import as_state_space, transfer_behind


def as_model(sys: Any) -> Model:
    """The plant behind the argument `sys`."""
    if isinstance(sys, SparsePlant):
        return _sparse_model(sys)
    if isinstance(sys, ct.FrequencyResponseData):
        return MeasuredModel.from_data(sys)
    if isinstance(sys, EstimatedPlant):
        return EstimatedModel(sys)
    sys = as_state_space(sys, "sys")
    names = sys.name, sys.input_labels, sys.output_labels
    if isinstance(sys, Plant):
        signals = Signals(*names, sys.control_indices, sys.disturbance_indices)
    else:
        signals = Signals.matched(*names)
    timebase = as_timebase(sys.dt)
    return DenseModel(sys.A, sys.B, sys.C, sys.D, signals, timebase, transfer_behind(sys))


def as_state_model(sys: Any, purpose: str) -> StateModel:
    """As `as_model`, for work that needs states."""
    model = as_model(sys)
    if not isinstance(model, StateModel):
        raise TypeError(f"{purpose} needs a state-space model, and measurements have no states")
    return model


def as_dense_model(sys: Any, purpose: str) -> DenseModel:
    """As `as_model`, for work that needs dense matrices."""
    model = as_state_model(sys, purpose)
    if not isinstance(model, DenseModel):
        raise TypeError(f"{purpose} needs a dense model. Reduce sys first, with match_moments.")
    return model


def _sparse_model(plant: SparsePlant) -> SparseModel:
    names = plant.name, plant.input_labels, plant.output_labels
    (B, D), m = plant._all_inputs, plant.B.shape[1]
    controls = list(range(m))
    signals = Signals(*names, controls, list(range(m, plant.ninputs)) or controls)
    return SparseModel(plant._pencil, B, plant.C, D, signals, as_timebase(plant.dt))
