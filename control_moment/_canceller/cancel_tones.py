"""`cancel_tones`: read the arguments, design, check, and say what was missed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import MomentError, SpecificationError
from .._core.threads import threads_for
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._design.digital import read_period
from .._design.result import MomentAssignment
from .._loops.plants import name_other_plants, read_other_plants
from .._loops.specification import Specification
from .._plants.dense.state_space import LinearSystem
from .._plants.evidence import evidence_of, warn_of_doubts
from .._plants.reading import PlantLike, as_model, copy_for_design
from .check import CheckedBand
from .filters import Filters
from .gain_table import GainTable
from .law import Core
from .plants import read_compensator, sampled_plants
from .result import Origin, ToneCanceller
from .tones import Tones
from .tuning import Tuning
from .zeros import Notch, notches


def cancel_tones(
    sys: PlantLike,
    band: ArrayLike,
    *,
    orders: ArrayLike | None = None,
    count: int | None = None,
    compensator: LinearSystem | MomentAssignment | None = None,
    dt: float | None = None,
    settling_time: float | None = None,
    max_sensitivity: float | tuple[float, float] | None = None,
    max_noise_gain: float | None = None,
    other_plants: Sequence[PlantLike] | None = None,
) -> ToneCanceller:
    """Design a digital controller that removes tones from the outputs while their frequencies move.

    With `orders`, the tones are multiples of a speed that is measured, as by a tachometer. With
    `count`, the controller finds them by itself. At any constant speed in the band they vanish
    exactly at the samples, wherever they enter, and for any change of the plant that leaves the
    loop stable. The loop is stable and within the bounds at every such speed, on every plant.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant or FrequencyResponseData
        The plant. All of its outputs are measured, and it needs at least as many controls. It is
        discrete, or `dt` is given. Unless it is stable, it needs a `compensator`.
    band : (low, high)
        In rad/s: the range of the speed with `orders`, and that of the tones with `count`.
    orders : array_like, optional
        The multiples of the speed at which the tones lie. They need not be whole numbers.
    count : int, optional
        Instead of `orders`: the most tones to find and cancel at once, up to 8.
    compensator : LTI or MomentAssignment, optional
        A loop that is already there, for ``u = K (r − y)``, such as your own PI. Of a design, its
        `compensator` is used. The canceller adds to its controls, and leaves its response to the
        references as it was. With `dt`, a continuous one is converted by Tustin's rule.
    dt : float, optional
        The period at which the controller is to run, for a continuous plant.
    settling_time : float, optional
        A time within which a tone that appears at the outputs falls to 2 % of its peak, at every
        constant speed. The design is no faster than that needs. With `count` it runs from when
        the tone is found. By default a tone takes about six periods of the lowest, or 160 samples
        if that is longer, and more where the bounds need it.
    max_sensitivity : float or (float, float), optional
        A bound on the peaks of both the sensitivity and the complementary sensitivity, or one for
        each, for the whole loop with the compensator. By default the design aims to stay below 2
        and 1.5, and a higher peak is flagged in the summary, not refused.
    max_noise_gain : float, optional
        A bound on the peak gain from sensor noise to the controls, in your units. At a tone that
        gain is the inverse of the plant's, whatever the design.
    other_plants : list of plants, optional
        Plants of any of those kinds with the same signals. The loop is stable, within the bounds
        and as fast on each. The alternatives of a plant from `fit_plant` count among them.

    Returns
    -------
    ToneCanceller
        The checked design. Print it for a summary, and call its `controller` to run it.

    Raises
    ------
    NotAssignableError
        If a zero of the plant blocks a tone in the band. It names the speeds to avoid.
    NotStabilizableError
        If a plant is not stable with the `compensator`, or without one, or if no loop is stable
        on all plants.
    SpecificationError
        If a bound is missed. It names the speeds, and its `best` is the nearest canceller.

    Examples
    --------
    >>> duct = cm.DelayPlant(ct.tf(300**2, [1, 30, 300**2]), 0.002)
    >>> canceller = cm.cancel_tones(duct, (125, 375), orders=[1, 2], dt=0.001)
    >>> canceller.controller().input_labels
    ['y[0]', 'speed']
    >>> run = canceller.response([0, 1.5], [290, 305])  # through the resonance
    >>> bool(run.y[0, 700:].std() < 0.01 * run.uncontrolled.std())
    True
    """
    model = as_model(copy_for_design(sys))
    if not model.signals.controls:
        raise MomentError("sys has no control inputs; name some in control_indices")
    period = read_period(dt, model.timebase)
    if not period and not model.timebase.discrete:
        raise MomentError(
            "a canceller is digital, and sys is continuous. Give dt, the period at which the "
            "controller is to run; a tenth of the period of the highest tone is ample."
        )
    tones = Tones.read(band, orders, count, TimeBase(period) if period else model.timebase)
    asked = {"settling_time": settling_time, "max_sensitivity": max_sensitivity}
    bounds = Specification.read(asked | {"max_noise_gain": max_noise_gain})
    K, is_converted = read_compensator(compensator, model, tones.timebase)
    models = [model, *read_other_plants(sys, other_plants, model)]
    labels = list(others := name_other_plants(sys, other_plants))
    warn_of_doubts({"sys": sys} | others, stacklevel=2)

    with threads_for(model.order):
        plants = sampled_plants(models, labels, K, tones, not bounds.max_noise_gain)
        for plant in plants:
            plant.require_stable(compensator is not None)
        zeros = [notch for plant in plants for notch in notches(plant)]
        filters = Filters.around(plants[0])
        gains = GainTable.of(filters.inverse_gains, tones.intervals)
        tuning = Tuning(Core(tones, plants[0].units, filters, gains), plants, bounds)
        checked = CheckedBand(tuning, *tuning.schedule())
        origin = Origin(model, evidence_of(sys), compensator is not None, is_converted, zeros)
        canceller = ToneCanceller(checked, origin)
        if missed := _misses(checked, bounds, zeros):
            raise SpecificationError(missed, best=canceller)
    return canceller


def _misses(checked: CheckedBand, bounds: Specification, zeros: list[Notch]) -> str:
    """Which bounds are missed and where, why, and what to change; empty if none is."""
    tones, points, sentences = checked.tones, checked.points, {}

    def where(figures: Array) -> str:
        return tones.name_where(points, figures >= min(figures.max(), 1))

    if bounds.max_sensitivity and np.any(checked.worst_peaks[:2] > bounds.max_sensitivity):
        S, T, _ = checked.worst_peaks
        figures = (checked.peaks_at_points[:, :2] / bounds.max_sensitivity).max(axis=1)
        causes = ["the compensator's own loop"] * bool(len(checked.plants[0].compensator.A))
        causes += ["how far the plants differ there"] * (len(checked.plants) > 1)
        sentences["max_sensitivity"] = (
            f"the nearest design has a peak sensitivity of {S:.4g} (complementary: {T:.4g}), and "
            f"is above the bound at {where(figures)}. A slower canceller does not lower them: the "
            "complementary sensitivity is 1 at a tone"
            f"{', and the rest comes from ' * bool(causes)}{' and '.join(causes)}"
        )
    if bounds.max_noise_gain and (noise := checked.worst_peaks[2]) > bounds.max_noise_gain:
        sentences["max_noise_gain"] = (
            f"the nearest design has a noise gain of {noise:.4g}, and is above the bound at "
            f"{where(checked.peaks_at_points[:, 2] / bounds.max_noise_gain)}. At a tone that gain "
            "is the inverse of the plant's, whatever the design"
        )
    if bounds.settling_time:
        times = checked.settling_times.max(axis=0)
        # A whole number of samples may exceed the bound by a rounding.
        if (figures := times / bounds.settling_time / (1 + NEGLIGIBLE)).max() > 1:
            sentences["settling_time"] = (
                f"the nearest design settles in {times.max():.4g}, and is too slow at "
                f"{where(figures)}. A tone takes at least two of its periods, and longer behind a "
                "delay, beside a zero, or where the margins need it"
            )
    if not sentences:
        return ""
    others = [name for name in bounds.given if name not in sentences]
    return " ".join(
        [
            *(f"{bounds.as_given(name)} is not met: {words}." for name, words in sentences.items()),
            *(notch.words for notch in zeros),
            f"Relax {' or '.join(sentences)}, or narrow band.",
            *[f"Relaxing {' or '.join(others)} may also do."] * bool(others),
            "The error's attribute best holds the nearest design.",
        ]
    )
