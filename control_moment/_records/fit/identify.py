"""Fit one output of a record of any length, without the samples that would mislead.

A long record is searched in views of a fixed size: the whole of it averaged in blocks, and then
ever shorter openings at ever finer resolution. Only the last polish takes all samples.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from .diagnosis import lacks_dynamics
from .form import Form
from .noise import Noise
from .outliers import spikes
from .output_fit import OutputFit
from .search import Found, first_fit, search, unfiltered
from .trace import Trace

_VIEW_SAMPLES, _FINER = 4000, 16
_RIVAL_STEPS = 3
# An input moves often if it does so many times, and early if it starts within so many mean holds.
_MANY_MOVES, _EARLY = 10, 3.0
# The delay may be longer than that of a first fit, by this factor.
_MARGIN = 1.3


@dataclass(frozen=True)
class Identified:
    """The fit, on the samples that are `used` and perhaps averaged, and its `model` of them all."""

    fit: OutputFit
    rivals: list[OutputFit]
    model: Array
    used: Array
    lacks_dynamics: bool


def identify(trace: Trace) -> Identified:
    is_known = ~_follow_unknown_inputs(trace)
    found = _best_of_views(trace.only(used := is_known & ~spikes(trace.values)))
    if np.any(used != (trusted := is_known & ~spikes(trace.values, found.best.simulated(trace)))):
        used, found = trusted, _best_of_views(trace.only(trusted))
    fit = found.best
    rivals = [fit.with_form(form).optimised(_RIVAL_STEPS) for form in found.rivals]
    if is_lacking := lacks_dynamics(fit):
        # The residual is then no noise, and the filter that was made for it is just one opinion.
        fit, rivals = unfiltered(fit), [fit, *rivals]
    return Identified(fit, rivals, fit.simulated(trace), used, is_lacking)


def _follow_unknown_inputs(trace: Trace) -> Array:
    """Marks the samples that inputs from a gap, or from before the record, are still reaching."""
    stretches = [(start, end) for _, start, end in trace.gaps]
    # An input that moves early and often was probably moving before the record began.
    moves = [held.times[1:] for held in trace.inputs]
    if any(len(each) > _MANY_MOVES and each[0] < _EARLY * np.diff(each).mean() for each in moves):
        stretches.append((0.0, 0.0))

    def marks(delay: float) -> Array:
        inside = [(start <= trace.times) & (trace.times < end + delay) for start, end in stretches]
        return np.asarray(np.any([np.zeros(len(trace.times), bool), *inside], axis=0))

    if not stretches:
        return marks(0.0)
    rough = first_fit(trace.only(~(marks(0.0) | spikes(trace.values))).opening(_VIEW_SAMPLES))
    delay = _MARGIN * max(entry.delay for entry in rough.form.entries)
    return marks(min(delay, trace.times[-1] / (4 * len(stretches))))


def views(trace: Trace) -> Iterator[tuple[Trace, Trace]]:
    """The whole record and a short view of it, at each resolution from the coarsest to its own."""
    block = math.ceil(len(trace.times) / _VIEW_SAMPLES)
    while True:
        whole = trace.averaged(block)
        yield whole, whole.opening(_VIEW_SAMPLES)
        if block == 1:
            return
        block = math.ceil(block / _FINER)


def _best_of_views(trace: Trace) -> Found:
    if len(trace.times) <= _VIEW_SAMPLES:
        return search(trace)

    def score(form: Form) -> float:
        """On all samples, which count as one view: a finer model must be clearly better."""
        fit = OutputFit(trace, form, Noise())
        return _VIEW_SAMPLES * math.log(fit.variance) + math.log(_VIEW_SAMPLES) * fit.complexity

    candidates = [(whole, search(view)) for whole, view in views(trace)]
    whole, found = min(candidates, key=lambda candidate: score(candidate[1].best.form))
    return Found(OutputFit(whole, found.best.form, found.best.noise).polished(), found.rivals)
