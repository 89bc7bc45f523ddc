"""The loop of a design on a frequency response, closed around a fitted model to be simulated."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._core.arrays import Array, reciprocal
from .._core.errors import AccuracyError, MomentError
from .._core.runner import SERIAL
from .._linalg.modes import split_modes
from .._loops.check import Checked
from .._loops.loop_on_grid import LoopOnGrid
from .._loops.plants import DesignPlant
from .._plants.dense.frequency import DenseResponse
from .._plants.dense.model import DenseModel
from .._plants.measured.model import MeasuredModel
from .._plants.measured.rational_fit import whole_models
from .._plants.sampled.hold import Hold
from .._plants.sampled.states import SampledStates

# An error of the model counts as it changes `S` or the response to a load. Where the loop gain is
# high it counts at least the first share of that, and anywhere the second.
_IN_BAND, _ANYWHERE = 0.1, 0.01
# A model is faithful if its loop has the `S` of the data to within this, beside their own errors.
_FAITHFUL = 0.1


@dataclass(frozen=True)
class FittedLoop:
    """`misfit` is the most by which `S` differs from that on the data, beyond their errors."""

    checked: Checked
    sampled: SampledStates | None
    order: int
    misfit: float

    @property
    def is_faithful(self) -> bool:
        return self.misfit <= _FAITHFUL


def fitted_loop(checked: Checked, hold: Hold | None) -> FittedLoop:
    """With a `hold`, the model is continuous, and is then sampled as the data were."""
    posed, loop = checked.problem.continuous or checked.problem, checked.loops_on_grids[0]
    data, found = cast(MeasuredModel, posed.model), list[FittedLoop]()
    for model in whole_models(data, split_modes(posed.generator.S), loop.omega, _importance(loop)):
        try:
            found.append(_closed(checked, model, hold))
        except MomentError:  # this fit gives no stable loop
            continue
        if found[-1].is_faithful:
            break
    if not found:
        raise AccuracyError(
            "response needs a model, and none was found for the frequency response that the "
            "compensator stabilises. Measure more frequencies around the crossover, or simulate "
            "close_loop(model, design.compensator) with a model of your own."
        )
    return min(found, key=lambda each: each.misfit)


def _importance(loop: LoopOnGrid) -> Array:
    """How much a relative error of the plant matters, at each frequency of the loop's grid."""
    functions = loop.functions
    S, T = (np.abs(M.diagonal(axis1=1, axis2=2)).max(axis=1) for M in (functions.S, functions.T))
    load = np.abs(functions.load) * reciprocal(np.abs(functions.load).max(axis=0))
    return np.asarray(np.max([S * T, _IN_BAND * T, load.max(axis=(1, 2))], axis=0).clip(_ANYWHERE))


def _closed(checked: Checked, model: DenseModel, hold: Hold | None) -> FittedLoop:
    problem, order, sampled = replace(checked.problem, runner=SERIAL), model.order, None
    if hold and problem.continuous:
        sampled = SampledStates(model, 0.0, hold)
        problem = replace(problem, continuous=replace(problem.continuous, model=model))
        model = sampled.model
    problem, response = replace(problem, model=model, stand_in=None), DenseResponse(model)
    fitted = Checked(problem, [DesignPlant(model, response)], checked.compensator)

    measured = checked.loops_on_grids[0]
    on_data, on_fit = measured.functions, fitted.loops_on_grids[0].at(measured.omega)
    gaps = np.abs(on_fit.S - on_data.S) - (on_data.deviations.of_S if on_data.deviations else 0)
    return FittedLoop(fitted, sampled, order, float(gaps.diagonal(axis1=1, axis2=2).max()))
