"""The plain fit: a gain, two lags and a delay for each path, by least squares on the simulation.

It has no drift, no transient and no filter that could take the place of the response. So it is the
judge of how a log is to be read, and the model that any other must beat.
"""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from .entry import Entry
from .form import Form
from .noise import Noise
from .outliers import spikes
from .output_fit import OutputFit
from .scans import Scan
from .trace import Trace

_STEPS = 8
by_variance = attrgetter("variance")


def plain_fit(trace: Trace) -> OutputFit:
    # With a lag on every input from the start, none takes the credit for another's moves.
    lags = tuple(replace(trace.path, factors=((span / 10,),)) for span in trace.spans)
    fit = OutputFit(trace, Form(lags), Noise())
    if len(lags) > 1 or trace.fits_before:
        fit = fit.optimised(_STEPS)
    for index in range(len(lags)):
        lag = replace(Scan(fit, index).lag(), shifts=fit.form.entries[index].shifts)
        fit = min(fit, fit.with_entry(index, lag).optimised(_STEPS), key=by_variance)
    for index in range(len(lags) if trace.most_order > 1 else 0):
        entries = _with_second_lag(fit.form.entries[index], trace.period)
        fit = min((fit.with_entry(index, e).optimised(_STEPS) for e in entries), key=by_variance)
    return fit.optimised()


def _with_second_lag(entry: Entry, period: float) -> list[Entry]:
    """A short one that takes over some of the delay, and one like the first."""
    lag, delay = entry.factors[0][0], max(entry.delay, 0.0)
    starts = [
        ((lag, max(delay, period) / 2), entry.delay - delay / 2),
        ((0.6 * lag, 0.45 * lag), entry.delay - min(delay, 0.3 * lag)),
    ]
    return [
        replace(entry.with_poles(-1 / T for T in lags), delay=own, may_ring=False)
        for lags, own in starts
    ]


def rough_fit(trace: Trace) -> OutputFit:
    """The plain fit without the spikes, at the coarsest resolution that suits a long record."""
    trace = trace.only(~spikes(trace.values))
    fits = [(whole, plain_fit(view)) for whole, view in trace.views()]
    if len(fits) == 1:
        return fits[0][1]
    coarsest = fits[0][1].trace
    return min((OutputFit(coarsest, fit.form, Noise()) for _, fit in fits), key=by_variance)


def evidence_for(fit: OutputFit, other: OutputFit) -> float:
    """The χ² by which it simulates the record better, where an error that lasts counts once."""
    better = min(fit, other, key=attrgetter("scatter"))
    return better.independent_samples * math.log(other.scatter / fit.scatter)


def unexplained_share(fit: OutputFit) -> float:
    """The share of the output's standard deviation that the model leaves."""
    values = fit.trace.centred(fit.trace.values - fit.own_drift - fit.hum)
    return min(math.sqrt(fit.scatter / (float(np.var(values)) + fit.trace.floor)), 1.0)
