"""Tracking and disturbance rejection, without writing a moment."""

import re
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._errors import MomentError
from .._linalg.arrays import Array
from .._models.generator import SignalGenerator, in_timebase
from .._models.measured import MeasuredModel
from .._models.model import Model, Signals
from .._models.plant import Plant, fresh_labels
from .._models.reading import as_model
from .._models.sparse_plant import SparsePlant
from .._models.state_model import DenseModel, SparseModel
from .._models.state_space import state_space
from .design import MomentAssignment
from .methods import DesignOptions, design, require_designable
from .response import Tracking


def regulator(
    sys: Any,
    reference: SignalGenerator | None = None,
    disturbance: SignalGenerator | None = None,
    *,
    robust: bool = True,
    **options: Any,
) -> MomentAssignment:
    """Design a controller with which the outputs follow a reference and reject a disturbance.

    The compensator maps the error ``e = r − y`` to `u`, so ``ct.feedback(G * K, 1)`` is the loop
    from `r` to `y`. The error goes to zero for every signal that the generators can produce.
    This is `assign_moment` with the target 0 on `e`.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, Plant, SparsePlant or FrequencyResponseData
    reference : SignalGenerator, optional
        One channel for each regulated output, or one channel that applies to each on its own.
    disturbance : SignalGenerator, optional
        The same for the disturbance inputs of a plant. In a plain system the disturbances enter
        with the controls.
    robust : bool, optional
        Keep the error at zero for any change of the plant that leaves the loop stable.
    **options
        Those of `assign_moment`. An output that is measured but not regulated has ``r = 0``.

    Returns
    -------
    MomentAssignment
        Its `closed_loop` goes from the disturbances and then the references to the errors, and
        its `response` shows the reference, the outputs and the controls. The error of the output
        ``y[i]`` is named ``e[i]``, and that of an output such as ``speed`` is ``e_speed``.

    Examples
    --------
    >>> motor = ct.tf(1, [1, 1, 0])
    >>> ramp, hum = cm.SignalGenerator.ramp(), cm.SignalGenerator.sinusoid(5.0)
    >>> K = cm.regulator(motor, reference=ramp, disturbance=hum).compensator
    >>> cm.moment(ct.feedback(motor * K, 1), ramp).round(9) + 0  # y = r
    array([[1., 0.]])
    """
    chosen = DesignOptions.read("regulator", robust=robust, **options)
    require_designable(sys)
    model = as_model(sys)
    signals = model.signals
    regulated = signals.choose_outputs(chosen.regulated_indices, "regulated_indices")
    measured = signals.choose_outputs(chosen.measured_indices, "measured_indices")
    if reference is None and disturbance is None:
        raise MomentError(
            "give a reference or a disturbance, such as reference=SignalGenerator.constant()"
        )
    disturbed = [] if disturbance is None else signals.disturbances
    followed = [] if reference is None else regulated
    generators = [
        *_per_channel(disturbance, "disturbance", len(disturbed), model),
        *_per_channel(reference, "reference", len(followed), model),
    ]
    to_outputs = np.eye(len(signals.outputs))[:, followed]
    plant, error_model = _error_plant(model, disturbed, followed, to_outputs)

    chosen = replace(chosen, regulated_indices=regulated, measured_indices=measured)
    problem = chosen.problem(error_model, SignalGenerator.stack(*generators), None, 0)
    to_reference = np.hstack([np.zeros((len(regulated), len(disturbed))), to_outputs[regulated]])
    return design(plant, problem, chosen, Tracking(to_reference, signals.output_labels(regulated)))


def _per_channel(generator: Any, name: str, channels: int, model: Model) -> list[SignalGenerator]:
    if generator is None:
        return []
    if not isinstance(generator, SignalGenerator):
        raise TypeError(
            f"{name} must be a SignalGenerator, such as SignalGenerator.constant() for a step, "
            f"not {type(generator).__name__}"
        )
    if generator.nchannels not in (1, channels):
        raise MomentError(f"{name} has {generator.nchannels} channels, expected 1 or {channels}")
    return [in_timebase(generator, model.timebase)] * (channels // generator.nchannels)


def _renamed(label: str, letter: str) -> str:
    return letter + label[1:] if re.fullmatch(r"y(\[\d+\])?", label) else f"{letter}_{label}"


def _error_plant(
    model: Model, disturbed: list[int], followed: list[int], to_outputs: Array
) -> tuple[Any, Model]:
    """The plant from ``(u, d, r)`` to ``e = r − y``, for the user and for the design."""
    signals, dt = model.signals, model.timebase.dt
    m, columns = len(signals.controls), signals.controls + disturbed
    disturbances = [signals.inputs[index] for index in disturbed]
    if set(disturbed) & set(signals.controls):
        disturbances = fresh_labels("d", len(disturbed), signals.inputs)
    references = [_renamed(label, "r") for label in signals.output_labels(followed)]
    inputs = signals.control_labels + disturbances
    if set(references) & set(inputs):
        references = fresh_labels("r", len(followed), inputs)
    inputs, outputs = inputs + references, [_renamed(label, "e") for label in signals.outputs]
    naming: dict[str, Any] = {"dt": dt, "name": signals.name, "outputs": outputs}

    if isinstance(model, MeasuredModel):
        direct = np.broadcast_to(to_outputs, (len(model.omega), *to_outputs.shape))
        response = np.concatenate([-model.response[:, :, columns], direct], axis=2)
        split = Signals(signals.name, inputs, outputs, list(range(m)), list(range(m, len(inputs))))
        data = ct.FrequencyResponseData(
            response.transpose(1, 2, 0), model.omega, inputs=inputs, **naming
        )
        return data, MeasuredModel(model.omega, response, split, dt)
    if not isinstance(model, DenseModel | SparseModel):
        raise TypeError("an EstimatedPlant knows only its own generator; use assign_moment")

    B = np.hstack([model.B[:, columns], np.zeros((model.order, len(followed)))])
    D = np.hstack([-model.D[:, columns], to_outputs])
    plant: Plant | SparsePlant
    if isinstance(model, DenseModel):
        plant = Plant(
            state_space(model.A, B, -model.C, D, inputs=inputs, **naming), control_indices=m
        )
        plant._transfer = model.transfer
    else:
        exogenous = {"E": model.pencil.E, "P": B[:, m:], "Q": D[:, m:]}
        plant = SparsePlant(model.A, B[:, :m], -model.C, D[:, :m], **exogenous, **naming)
        plant.input_labels = inputs
    return plant, as_model(plant)
