"""The kinds of plant, and the classes that serve each.

A model knows nothing of the loops around it, so these are looked up here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct

from .._core.errors import MomentError
from .._core.runner import Runner
from .._linalg.modes import Mode
from .closed_loop import ClosedLoop
from .delay.frequency import DelayResponse
from .delay.loop import DelayLoop
from .delay.loop_system import DelayedLoop, DelayedLoopModel, refuse_as_plant
from .delay.model import DelayModel
from .delay.plant import DelayPlant
from .dense.frequency import DenseResponse
from .dense.loop import DenseLoop
from .dense.model import DenseModel
from .estimated import EstimatedLoop, EstimatedModel, EstimatedPlant
from .frequency_model import FrequencyModel
from .measured.frequency import MeasuredResponse
from .measured.model import MeasuredLoop, MeasuredModel
from .model import Model
from .rational_model import RationalModel
from .sampled.data import SampledData
from .sampled.hold import Hold
from .sampled.sampled_plant import SampledPlant
from .sampled.states import SampledStates
from .sparse.loop import SparseLoop
from .sparse.model import SparseModel
from .sparse.plant import SparsePlant
from .sparse.projected import ProjectedResponse
from .sparse.sampled import SampledKrylov


@dataclass(frozen=True)
class _Kind:
    """The last four fields take a model of this kind, as the functions below describe."""

    given_as: type
    model: type[Model]
    loop: Callable[[Any, ct.StateSpace, list[int], list[int]], ClosedLoop]
    frequency_model: Callable[[Any, Sequence[Mode], Runner], FrequencyModel] | None = None
    dense_equivalent: Callable[[Any, Sequence[Mode]], RationalModel | None] | None = None
    behind_hold: Callable[[Any, Hold, Sequence[Mode], Runner], SampledPlant] | None = None


_KINDS = (
    _Kind(
        DelayPlant,
        DelayModel,
        DelayLoop,
        lambda model, modes, runner: DelayResponse(model),
        DelayModel.dense_equivalent,
        lambda model, hold, modes, runner: SampledStates(model.undelayed, model.delay, hold),
    ),
    _Kind(DelayedLoop, DelayedLoopModel, refuse_as_plant),
    _Kind(SparsePlant, SparseModel, SparseLoop, ProjectedResponse.of, None, SampledKrylov.of),
    _Kind(
        ct.FrequencyResponseData,
        MeasuredModel,
        MeasuredLoop,
        lambda model, modes, runner: MeasuredResponse(model, modes),
        MeasuredModel.dense_equivalent,
        lambda model, hold, modes, runner: SampledData(model, hold, modes),
    ),
    _Kind(EstimatedPlant, EstimatedModel, EstimatedLoop),
    # Everything else is read as a dense system, or refused as one.
    _Kind(
        object,
        DenseModel,
        DenseLoop,
        lambda model, modes, runner: DenseResponse(model),
        lambda model, modes: model,
        lambda model, hold, modes, runner: SampledStates(model, 0.0, hold),
    ),
)


def model_class_for(sys: object) -> type[Model]:
    """The class that reads the user's plant."""
    return next(kind.model for kind in _KINDS if isinstance(sys, kind.given_as))


def loop_around(
    model: Model, K: ct.StateSpace, regulated: list[int], measured: list[int]
) -> ClosedLoop:
    """The loop ``u = +K y``, from the disturbances to the regulated outputs."""
    return _kind_of(model).loop(model, K, regulated, measured)


def frequency_model_of(
    model: Model, modes: Sequence[Mode], runner: Runner
) -> FrequencyModel | None:
    """The plant's frequency response, exact on these modes; None if it is not known."""
    build = _kind_of(model).frequency_model
    return build(model, modes, runner) if build else None


def dense_equivalent(model: Model, modes: Sequence[Mode]) -> RationalModel | None:
    """A dense model with the plant's unstable poles, and with its steady states on these modes.

    A kind that has none may share no pole with the generator.
    """
    build = _kind_of(model).dense_equivalent
    return build(model, modes) if build else None


def behind_hold(model: Model, hold: Hold, modes: Sequence[Mode], runner: Runner) -> SampledPlant:
    """The continuous plant as a digital compensator sees it, with its gains on these modes."""
    if not (build := _kind_of(model).behind_hold):
        raise MomentError(
            "dt needs the plant's response at all frequencies, and estimated moments give it only "
            "on the generator's modes. Estimate them from samples taken at that period, with a "
            "generator in discrete time, and leave dt out."
        )
    return build(model, hold, modes, runner)


def _kind_of(model: Model) -> _Kind:
    return next(kind for kind in _KINDS if isinstance(model, kind.model))
