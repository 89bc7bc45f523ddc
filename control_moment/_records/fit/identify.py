"""Fit one output of a record of any length, and never worse than the plain fit does.

A long record is searched in views of a fixed size: the whole of it averaged in blocks, and then
ever shorter openings at ever finer resolution. Only the last polish takes all samples.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array
from .form import Form
from .friction import balancing_forces
from .noise import RAW_WEIGHTS, Noise
from .outliers import spikes, spikes_from
from .output_fit import PLAUSIBLE, OutputFit
from .plain import evidence_for, plain_fit
from .plausibility import has_slow_hum, is_plausible
from .search import Found, search
from .trace import VIEW_SAMPLES, Trace

_RIVAL_STEPS = 3
# The delay may be longer than a fit's by this factor, and at first this share of the record.
_MARGIN, _FIRST_REACH = 1.3, 0.1
# An error of this share of the response does not matter to a design.
_SLIGHT = 0.03


@dataclass(frozen=True)
class Identified:
    """The fit, on the samples that are `used` and perhaps averaged, and its `model` of them all."""

    fit: OutputFit
    plain: OutputFit
    rivals: list[OutputFit]
    model: Array
    used: Array


def identify(trace: Trace, rough: OutputFit) -> Identified:
    """`rough` is a plain fit of the trace."""
    # An input moved at some time before the sample that shows it, and a simulation that ramps its
    # inputs leads by half a period. Where that changes little, it must not be fitted by a zero.
    is_smooth = np.diff(rough.response).std() / 2 < _SLIGHT * rough.response.std()
    if is_smooth and not trace.is_closed_loop:
        trace = replace(trace, least_delay=-trace.period / 2)
    # The plain fit's delay is a poor guide if the plant is not of its kind.
    reach = min(_longest_delay(rough), len(trace.times) * trace.period * _FIRST_REACH)
    used = ~(_follow_unknown_inputs(trace, reach) | spikes(trace.values))
    found, plain = _best_of_views(trace.only(used), rough)
    is_unknown = _follow_unknown_inputs(trace, _longest_delay(found.best))
    kept = ~(is_unknown | spikes_from(found.best.simulated(trace), trace.values))
    if np.any(used != kept) and len(trace.times) <= VIEW_SAMPLES:
        used, whole = kept, trace.only(kept)
        plain = OutputFit(whole, plain.form, Noise()).optimised()
        found = replace(found, best=OutputFit(whole, found.best.form, Noise()).polished())
    fit = found.best
    rivals = [fit.with_form(form).optimised(_RIVAL_STEPS) for form in found.rivals]
    if trace.is_closed_loop:  # where the error of a simulation favours a biased model
        fit = balancing_forces(fit)
    else:
        if not fit.leaves_noise:  # then the lead is no more than one error among others
            fit, plain = (_causal(each) for each in (fit, plain))
        fit = _no_worse_than(plain, likeliest := fit)
        if fit is not likeliest:
            rivals.append(likeliest)
        if fit is not plain and evidence_for(fit, plain) < PLAUSIBLE and not fit.leaves_noise:
            rivals.append(plain)
    return Identified(fit, plain, rivals, fit.simulated(trace), used)


def _causal(fit: OutputFit) -> OutputFit:
    if min(entry.delay for entry in fit.form.entries) >= 0:
        return fit
    return OutputFit(replace(fit.trace, least_delay=0.0), fit.form, fit.noise).optimised()


def _no_worse_than(plain: OutputFit, fit: OutputFit) -> OutputFit:
    """The fit, moved until it simulates the raw record as well as the plain one; or else that.

    A fit that leaves only noise may be worse by what chance allows, and keep its drift if that
    noise is white. Any other residual is an error of the model, which no filter excuses.
    """
    # Friction has the help of the measured output, so it must do far better.
    has_friction = any(entry.sliding for entry in fit.form.entries)
    most = plain.raw_variance / (2 if has_friction else 1)
    has_story = fit.form.has_own_drift or fit.form.has_transient or has_slow_hum(fit)
    is_complete = not fit.own_noise.size if has_story else fit.leaves_noise
    if is_complete and not has_friction and evidence_for(plain, fit) < 2 * PLAUSIBLE:
        return fit
    if fit.raw_variance <= most and (fit.leaves_noise or has_friction):
        return fit
    form = replace(fit.form, drift=min(fit.form.drift, fit.form.unbalanced_drift))
    form = replace(form, hum=None if has_slow_hum(fit) else form.hum)
    form = replace(form, has_transient=form.has_transient and fit.trace.moves_often)
    white = fit.whitened()
    balance = math.sqrt(white.variance / min(fit.raw_variance, most))
    for weight in RAW_WEIGHTS:
        noise = replace(white.noise, raw_weight=weight * balance)
        moved = OutputFit(fit.trace, form, noise).optimised()
        if moved.raw_variance <= most and is_plausible(moved, plain):
            return moved
        form = moved.form
    return fit if fit.raw_variance <= most else plain


def _longest_delay(fit: OutputFit) -> float:
    return _MARGIN * max(entry.delay for entry in fit.form.entries)


def _follow_unknown_inputs(trace: Trace, delay: float) -> Array:
    """Marks the samples that inputs from a gap, or from before a record, are still reaching."""
    stretches = [(start, end) for _, start, end in trace.gaps]
    if trace.starts_restless and trace.onset < delay:
        stretches += [(start, start) for start in trace.starts]
    is_reached = np.zeros(len(trace.times), bool)
    for start, end in stretches:
        reach = min(delay, trace.times[-1] / (4 * len(stretches)))
        is_reached |= (start <= trace.times) & (trace.times < end + reach)
    return is_reached


def _best_of_views(trace: Trace, rough: OutputFit) -> tuple[Found, OutputFit]:
    """And the plain fit of the same samples."""
    if len(trace.times) <= VIEW_SAMPLES:
        plain = OutputFit(trace, rough.form, Noise()).optimised()
        return search(plain), plain

    def score(form: Form) -> float:
        """On all samples, which count as one view: a finer model must be clearly better."""
        fit = OutputFit(trace, form, Noise())
        share = VIEW_SAMPLES / len(trace.times)
        return share * fit.whitened().misfit + math.log(VIEW_SAMPLES) * fit.complexity

    candidates = [(whole, search(plain_fit(view))) for whole, view in trace.views()]
    whole, found = min(candidates, key=lambda candidate: score(candidate[1].best.form))
    best = OutputFit(whole, found.best.form, Noise()).polished()
    return Found(best, found.rivals), OutputFit(whole, rough.form, Noise()).optimised(_RIVAL_STEPS)
