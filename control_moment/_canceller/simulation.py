"""The response of a canceller's loop to tones that move."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from .._controller.reading_guard import LARGEST
from .._core.arguments import as_array, as_one_each
from .._core.arrays import Array
from .._core.display import AxesLike, draw
from .._core.errors import MomentError
from .._core.size_limits import require_within
from .._core.timebase import TimeBase
from .._plants.actuators import Limits
from .law import CancellerLaw
from .plants import Plant

_MOST_SAMPLES = 5_000_000


class ToneResponse(ct.TimeResponseData):
    """A simulation of a canceller's loop, from `ToneCanceller.response`.

    It is a `control.TimeResponseData` whose outputs are the plant's, without the sensor noise, and
    whose inputs are the controls.

    Attributes
    ----------
    uncontrolled : (outputs, times) ndarray
        The outputs without the canceller, but with any compensator and without limits.
    frequencies : (tones, times) ndarray
        The frequency of each tone of the disturbance, in rad/s.
    tracked : (count, times) ndarray
        The frequencies that were being cancelled, in rad/s. A row is NaN while it has no tone to
        cancel: none was found, or the speed was lost or outside the band.
    """

    uncontrolled: Array
    frequencies: Array
    tracked: Array
    _limits: Limits
    _timebase: TimeBase

    def plot(
        self, *, ax: AxesLike = None, title: str | None = None, **style: object
    ) -> ct.ControlPlot:
        """Draw each output with and without the canceller, the controls, and the frequencies.

        Parameters
        ----------
        ax : array of Axes, optional
            One for each output, one for the controls and one for the frequencies.
        title : str, optional
            The title of the figure.
        **style
            Matplotlib line properties.

        Returns
        -------
        ControlPlot
        """
        return draw(self, "response", ax=ax, title=title, **style)


@dataclass(frozen=True)
class Scenario:
    """What acts on the loop, with a row for each sample. `speed` is what the tachometer reads."""

    times: Array
    frequencies: Array
    speed: Array
    disturbance: Array
    noise: Array
    reference: Array


def read_scenario(
    law: CancellerLaw, timepts: Any, omega: Any, amplitudes: Any, noise: Any, reference: Any
) -> Scenario:
    tones, offset = law.core.tones, law.offsets.outputs
    period, p, given = tones.timebase.period, len(offset), as_array(timepts, "timepts").ravel()
    if not given.size or given[0] < 0 or given[-1] < period or np.any(np.diff(given) < 0):
        raise MomentError("timepts must be a last time of a period or more, or rise to it from 0")
    steps = int(given[-1] / period + 1e-6)
    require_within(steps, _MOST_SAMPLES, "the number of samples", "Simulate the exported C.")
    times = period * np.arange(steps + 1)

    def over_time(values: Any, name: str) -> Array:
        if callable(values):
            values, at = [values(time) for time in times], times
        else:
            at = given if len(given) > 1 else np.linspace(0, given[0], np.size(values))
        try:
            values = np.asarray(values, float)
        except (TypeError, ValueError):
            raise MomentError(f"{name} must be real numbers, or a function of time") from None
        if values.ndim > 1 or not values.size or values.size not in (1, len(at)):
            raise MomentError(
                f"{name} has shape {values.shape}, expected one number or one for each time"
            )
        return np.interp(times, at[: values.size], values.ravel())

    def rows_of(values: Any, name: str) -> Array:
        """A lone signal needs no list around it."""
        is_lone = callable(values) or not np.iterable(values)
        if not is_lone and len(values) == len(given) > 1 and all(map(np.isscalar, values)):
            is_lone = len(given) > max(tones.count, p) or (name == "reference" and p == 1)
        rows = [over_time(row, name) for row in ([values] if is_lone else values)]
        return as_array(np.reshape(rows, (-1, len(times))).T, name)

    if tones.orders is None:
        speed, frequencies = np.zeros((len(times), 0)), rows_of(omega, "omega")
    else:
        speed = over_time(omega, "omega")[:, None]
        if not (is_read := np.isfinite(speed[:, 0])).any():
            raise MomentError("omega has no finite speed")
        frequencies = np.outer(np.interp(times, times[is_read], speed[is_read, 0]), tones.orders)
    phases = period * (np.cumsum(frequencies, axis=0) - (frequencies + frequencies[0]) / 2)

    sizes, count = as_array(amplitudes, "amplitudes", allow_complex=True), frequencies.shape[1]
    if sizes.shape not in {(), (count,), (count, p)}:
        raise MomentError(
            f"amplitudes has shape {sizes.shape}, expected one number, ({count},) or "
            f"({count}, {p}): a row for each tone"
        )
    sizes = (sizes[:, None] if sizes.ndim == 1 else sizes) + np.zeros((count, p))
    levels = as_one_each(noise, "noise", [f"output {index}" for index in range(p)])
    if levels.min() < 0:
        raise MomentError(f"noise is an RMS, and must be positive or zero, but is {levels.min():g}")
    random = np.random.default_rng(0).standard_normal((len(times), p))

    references = np.tile(law.offsets.inputs[:-p], (len(times), 1))
    if reference is not None:
        if not references.size:
            raise MomentError("reference needs a canceller with a compensator, which follows it")
        if (rows := rows_of(reference, "reference")).shape[1] not in (1, p):
            raise MomentError(f"reference has {rows.shape[1]} rows, expected one for each output")
        references[:] = rows
    disturbance = (np.exp(1j * phases) @ sizes).imag
    return Scenario(times, frequencies, speed, disturbance, levels * random, references)


def simulate(law: CancellerLaw, plant: Plant, scenario: Scenario) -> ToneResponse:
    (A, B, C, D), offsets = plant.units.inverse.of_plant(plant.realization).matrices, law.offsets
    times, p, period = scenario.times, len(C), law.core.tones.timebase.period
    free = scenario.disturbance + offsets.outputs
    inputs = np.hstack([scenario.reference, free + scenario.noise, scenario.speed])
    sensors, has_feedthrough = slice(len(offsets.inputs) - p, len(offsets.inputs)), D.any()
    x, state = np.zeros(len(A)), law.running_at_rest
    outputs, controls = np.zeros((len(times), p)), np.zeros((len(times), B.shape[1]))
    watched = law.layout["finder"].start + np.arange(1 + 4 * law.core.tones.count)
    history = np.zeros((len(times), len(watched) if law.finder else 0))
    for k, given in enumerate(inputs):
        y = C @ x
        if has_feedthrough:  # then the controls do not depend on this sample of the outputs
            y += D @ (law.output(0, state, given) - offsets.controls)
        given[sensors] += y
        outputs[k], controls[k] = y, law.step(state, given)
        x = A @ x + B @ (controls[k] - offsets.controls)
        if law.finder:
            history[k] = state[watched]
    if not np.all(np.abs(outputs / plant.units.outputs) < LARGEST / 10 * law.guard.reach[-p:]):
        raise MomentError(
            "the outputs grow without bound. The loop is not stable on this plant, or its limits "
            "are too tight; put the plant among other_plants to design for it."
        )

    signals = plant.model.signals
    response = ToneResponse(
        times,
        (outputs + free).T,
        None,
        controls.T,
        output_labels=list(signals.outputs),
        input_labels=signals.control_labels,
        sysname=signals.name,
    )
    if law.finder:
        angles, is_on = (history[:, law.finder.layout[name]] for name in ("angle", "is_tone"))
        points = angles
    else:
        points, is_on = period * scenario.speed, np.ones(1)
        angles = points * law.core.tones.multiples
    low, high = law.core.tones.ends
    is_on = (is_on > 0) & (points >= low) & (points <= high)
    response.tracked = np.where(is_on, angles / period, np.nan).T
    response.uncontrolled = (_without_canceller(law, plant, scenario) + offsets.outputs).T
    response.frequencies = scenario.frequencies.T
    response._limits, response._timebase = law.limits, law.core.tones.timebase
    return response


def _without_canceller(law: CancellerLaw, plant: Plant, scenario: Scenario) -> Array:
    """``y = S d + T (r − noise)``, which is ``S (d − r + noise) + r − noise``."""
    if not scenario.reference.size:
        return scenario.disturbance
    (A, B, C, D), units, p = plant.loop.matrices, plant.units.outputs, len(plant.outputs)
    followed = scenario.reference - law.offsets.outputs - scenario.noise
    S = A, B[:, :p], C[:p], D[:p, :p], 1.0
    return scipy.signal.dlsim(S, (scenario.disturbance - followed) / units)[1] * units + followed
