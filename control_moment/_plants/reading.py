"""Read any kind of plant that a user may pass."""

from typing import TypeAlias

import control as ct

from .delay.loop_system import DelayedLoop
from .delay.plant import DelayPlant
from .dense.model import DenseModel
from .dense.state_space import LinearSystem
from .estimated import EstimatedPlant
from .kinds import model_class_for
from .model import Model
from .sparse.plant import SparsePlant
from .state_model import StateModel

PlantLike: TypeAlias = (
    LinearSystem
    | DelayPlant
    | DelayedLoop
    | SparsePlant
    | ct.FrequencyResponseData
    | EstimatedPlant
)


def as_model(sys: PlantLike) -> Model:
    """The plant behind the argument `sys`."""
    return model_class_for(sys).read(sys)


def copy_for_design(sys: PlantLike) -> PlantLike:
    """A copy of `sys` for a design to own. A plant too large to design for is refused first."""
    return model_class_for(sys).copy_for_design(sys)


def as_state_model(sys: PlantLike, purpose: str) -> StateModel:
    """As `as_model`, for work that needs states."""
    model = as_model(sys)
    if not isinstance(model, StateModel):
        raise TypeError(f"{purpose} needs a state-space model, which {type(sys).__name__} is not")
    return model


def as_dense_model(sys: PlantLike, purpose: str) -> DenseModel:
    """As `as_model`, for work that needs dense matrices."""
    model = as_state_model(sys, purpose)
    if not isinstance(model, DenseModel):
        raise TypeError(f"{purpose} needs a dense model. Reduce sys first, with match_moments.")
    return model
