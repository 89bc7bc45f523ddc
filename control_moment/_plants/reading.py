"""Read any kind of plant that a user may pass."""

from typing import TypeAlias

import control as ct

from .delay.loop_system import DelayedLoop, DelayedLoopModel
from .delay.model import DelayModel
from .delay.plant import DelayPlant
from .dense.model import DenseModel
from .dense.state_space import LinearSystem
from .estimated import EstimatedModel, EstimatedPlant
from .measured.model import MeasuredModel
from .model import Model
from .sparse.model import SparseModel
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

# The model of each kind of plant. Everything else is read as a dense system, or refused as one.
_KINDS: dict[type, type[Model]] = {
    DelayPlant: DelayModel,
    DelayedLoop: DelayedLoopModel,
    SparsePlant: SparseModel,
    ct.FrequencyResponseData: MeasuredModel,
    EstimatedPlant: EstimatedModel,
}


def as_model(sys: PlantLike) -> Model:
    """The plant behind the argument `sys`."""
    return _kind(sys).read(sys)


def copy_for_design(sys: PlantLike) -> PlantLike:
    """A copy of `sys` for a design to own. A plant too large to design for is refused first."""
    return _kind(sys).copy_for_design(sys)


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


def _kind(sys: object) -> type[Model]:
    return next((model for kind, model in _KINDS.items() if isinstance(sys, kind)), DenseModel)
