"""Tracking and disturbance rejection: the moment 0 for the error ``e = r − y``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._core.errors import MomentError
from .._design.digital import linear_design
from .._design.options import DesignOptions
from .._design.result import MomentAssignment
from .._design.solve import delivered
from .._loops.plants import read_other_plants
from .._loops.response import Tracking
from .._nonlinear.design_search import nonlinear_design
from .._plants.model import Model
from .._plants.reading import PlantLike, as_model
from .._plants.signal_names import ErrorSignals, Signals, derived_label, fresh_labels
from .._signals.generator import SignalGenerator, silence
from .._signals.generator_arguments import in_timebase
from .design_arguments import has_spectrum, plant_from, problem_from, with_design_options


@with_design_options(robust=True)
def regulator(
    sys: PlantLike,
    reference: SignalGenerator | None = None,
    disturbance: SignalGenerator | None = None,
    **options: Unpack[DesignOptions],
) -> MomentAssignment:
    """Design a controller with which the outputs follow a reference and reject a disturbance.

    The compensator maps the error ``e = r − y`` to `u`, so the loop from `r` to `y` is
    ``ct.feedback(G * K, np.eye(G.noutputs))``. The error goes to zero for every signal that the
    generators can produce.

    This is `assign_moment` with the target 0 on `e`. It is robust by default: the error stays
    at zero for any change of the plant that leaves the loop stable. An output that is measured
    but not regulated has ``r = 0``. With an `operating_point`, each output there adds to its `r`.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant, SparsePlant or NonlinearIOSystem
        The plant `G`.
    reference : SignalGenerator, optional
        One channel for each regulated output, or one channel that applies to each on its own.
    disturbance : SignalGenerator, optional
        The same for the disturbance inputs of a plant. In a plain system the disturbances enter
        with the controls. With a `disturbance_spectrum` or a `noise_spectrum`, neither generator
        is needed.
    {options}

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
    linear, nonlinear = plant_from(options, sys, is_disturbed=disturbance is not None)
    model = as_model(linear)
    signals = model.signals
    regulated = signals.choose_outputs(options["regulated_indices"], "regulated_indices")
    measured = signals.choose_outputs(options["measured_indices"], "measured_indices")
    if reference is None and disturbance is None and not has_spectrum(options):
        raise MomentError(
            "give a reference or a disturbance, such as reference=SignalGenerator.constant(), or "
            "a disturbance_spectrum"
        )
    if disturbance is None and (reference is None or options["disturbance_spectrum"] is not None):
        disturbance = silence(1)
    disturbed = [] if disturbance is None else signals.disturbances
    followed = [] if reference is None else regulated
    generators = [
        *_per_channel(disturbance, "disturbance", len(disturbed), model),
        *_per_channel(reference, "reference", len(followed), model),
    ]
    error = _error_signals(signals, disturbed, followed)
    plant, error_model = model.error_plant(error)
    others = [
        other.error_plant(replace(error, columns=_kept_inputs(other.signals, bool(disturbed))))[1]
        for other in read_other_plants(sys, options["other_plants"], model)
    ]

    options["regulated_indices"], options["measured_indices"] = regulated, measured
    problem = problem_from(
        options, sys, error_model, SignalGenerator.stack(*generators), None, 0, len(followed)
    )
    to_reference = np.pad(error.from_references[regulated], [(0, 0), (len(disturbed), 0)])
    references = error.signals.disturbance_labels[len(disturbed) :]
    tracking = Tracking(
        to_reference, signals.output_labels(regulated), signals.output_labels(measured), references
    )
    if nonlinear:
        nonlinear = nonlinear.error_plant(error)
        return delivered(
            *nonlinear_design(nonlinear, plant, problem, others, options, None, tracking)
        )
    return delivered(*linear_design(plant, problem, others, options, tracking))


def _per_channel(generator: Any, name: str, channels: int, model: Model) -> list[SignalGenerator]:
    """Generators that together drive so many channels: the given one, or a copy for each."""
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


def _kept_inputs(signals: Signals, is_disturbed: bool) -> list[int]:
    """The plant's inputs that stay in the loop: its controls, and any driven disturbances."""
    return signals.controls + signals.disturbances * is_disturbed


def _error_signals(signals: Signals, disturbed: list[int], followed: list[int]) -> ErrorSignals:
    """The inputs ``(u, d, r)`` and the outputs ``e = r − y``, with names that do not clash."""
    disturbances = [signals.inputs[index] for index in disturbed]
    if set(disturbed) & set(signals.controls):
        disturbances = fresh_labels("d", len(disturbed), signals.inputs)
    references = [derived_label(label, "r") for label in signals.output_labels(followed)]
    inputs = signals.control_labels + disturbances
    if set(references) & set(inputs):
        references = fresh_labels("r", len(followed), inputs)
    inputs, outputs = inputs + references, [derived_label(label, "e") for label in signals.outputs]
    positions, m = list(range(len(inputs))), len(signals.controls)
    return ErrorSignals(
        Signals(signals.name, inputs, outputs, positions[:m], positions[m:]),
        _kept_inputs(signals, bool(disturbed)),
        np.eye(len(outputs))[:, followed],
    )
