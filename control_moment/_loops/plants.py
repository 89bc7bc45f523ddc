"""The plants that a loop must work on: the design's own, its alternatives, and `other_plants`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import control as ct
import numpy as np

from .._core.arguments import same_timebase
from .._core.errors import MomentError, name_modes
from .._linalg.rank import split_rank
from .._moments.problem import Problem
from .._plants.evidence import evidence_of
from .._plants.frequency_model import FrequencyModel
from .._plants.kinds import frequency_model_of
from .._plants.model import Model, ModeResponse
from .._plants.reading import PlantLike, as_model, copy_for_design
from .._plants.signal_names import Signals


@dataclass(frozen=True)
class DesignPlant:
    """A model, and its frequency response if that is known."""

    model: Model
    response: FrequencyModel | None
    label: str = ""  # empty for the design's own plant
    obstacle: str = ""  # why no compensator can serve this plant and the design's own
    warning: str = ""  # what is likely to be in the way, if the loop around it is not stable


def design_plants(
    problem: Problem, own: FrequencyModel | None, others: Sequence[Model]
) -> list[DesignPlant]:
    """`own` is the response of the design's plant, if the method has made one."""
    modes, runner = problem.reachable.modes, problem.runner
    plants = [DesignPlant(problem.model, own or frequency_model_of(problem.model, modes, runner))]
    for label, model in zip(problem.other_labels, others, strict=True):
        try:
            model.require_generator(problem.generator.S, problem.generator.L)
            # This also refuses data that do not cover the generator's modes.
            responses = model.respond_to_all(problem.generator.L, modes, runner)
            response = frequency_model_of(model, modes, runner)
            plants.append(DesignPlant(model, response, label, *_obstacles(problem, responses)))
        except MomentError as error:
            raise type(error)(f"{label}: {error}", modes=error.modes) from None
    if problem.spectra and (random := problem.spectra.disturbance):
        return [
            replace(p, response=p.response and p.response.refined_for([random.filter]))
            for p in plants
        ]
    return plants


def _obstacles(problem: Problem, responses: Sequence[ModeResponse | None]) -> tuple[str, str]:
    """What another plant's gains on the robust modes have against an internal model."""
    rows, zeros, reversed_sign = problem.regulated, [], False
    for part, at, robust in zip(problem.reachable.parts, responses, problem.is_robust, strict=True):
        if not (at and robust):
            continue
        if split_rank(at.gain[0, rows], at.gain_size[0, rows]).rank < part.gain_rank:
            zeros.append(part.mode.eigenvalue)
        elif part.open and part.mode.is_real and at.gain.shape[2] == len(rows):
            reversed_sign |= np.linalg.det(at.gain[0, rows] @ part.open.gain[0, rows]).real < 0
    zero = (
        f"a transmission zero at {name_modes(zeros)} blocks the controls, so no internal model "
        "can hold the target there. Leave that plant out, or that mode of the generator"
    )
    sign = ", and the steady gain of that plant has the opposite sign"
    return zero * bool(zeros), sign * bool(reversed_sign)


def name_other_plants(sys: object, plants: Sequence[PlantLike] | None) -> dict[str, PlantLike]:
    """The user's `other_plants` and the alternatives of all fitted plants, by their labels."""
    if plants is not None and not isinstance(plants, Sequence):
        raise TypeError(f"other_plants must be a list of plants, not {type(plants).__name__}")
    named = {f"other_plants[{index}]": plant for index, plant in enumerate(plants or ())}
    return named | {
        f"the alternative to {label} with {feature}": alternative
        for label, plant in ({"sys": sys} | named).items()
        for feature, alternative in evidence_of(plant).alternatives.items()
    }


def read_other_plants(sys: object, plants: Sequence[PlantLike] | None, own: Model) -> list[Model]:
    """Those plants, with their signals in the order and the roles of `own`, the model of `sys`."""
    return [read_like(plant, label, own) for label, plant in name_other_plants(sys, plants).items()]


def read_like(plant: PlantLike, label: str, own: Model) -> Model:
    """One of those plants."""
    if isinstance(plant, ct.NonlinearIOSystem) and not isinstance(plant, ct.StateSpace):
        raise TypeError(f"{label} is nonlinear. Pass ct.linearize of it.")
    try:
        model = as_model(copy_for_design(plant))
    except (TypeError, MomentError) as error:
        raise type(error)(f"{label}: {error}") from None
    if not same_timebase(own.timebase, model.timebase):
        raise MomentError(
            f"mixed time bases: sys is in {own.timebase} and {label} in {model.timebase}"
        )
    return model.with_signals(_like(own.signals, model.signals, label))


def _like(own: Signals, other: Signals, label: str) -> Signals:
    def roles(signals: Signals) -> tuple[int, int, int]:
        return len(signals.controls), len(signals.disturbances), len(signals.outputs)

    if other.controls == other.disturbances and len(other.inputs) == len(own.inputs):
        other = replace(other, controls=own.controls, disturbances=own.disturbances)
    if roles(other) != roles(own):
        raise MomentError(
            f"{label} has {roles(other)} controls, disturbances and outputs, expected "
            f"{roles(own)}: the same signals as sys."
        )
    for mine, its in ((own.inputs, other.inputs), (own.outputs, other.outputs)):
        if set(mine) == set(its) and list(mine) != list(its):
            raise MomentError(
                f"{label} has the signals {list(its)}; put them in the order {list(mine)}"
            )
    return other
