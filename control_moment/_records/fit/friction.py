"""Coulomb friction: a second input of a path, whose sign the output itself shows."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import butter

from .entry import Sliding
from .noise import RAW_WEIGHTS, Noise
from .output_fit import OutputFit
from .plain import by_variance
from .plausibility import may_be_a_position
from .trace import Trace

# A speed is averaged over one of these numbers of samples.
_WINDOWS = (1, 5, 25)
# Friction shows only if the plant moves each way for this share of the record. A position must
# also turn so many times: one turn is just one more step, at a time that suits the fit.
_EACH_WAY, _TURNS = 0.05, 3
# It must remove this share of the variance. A bent gain or a load can pass for less.
_REMOVED = 0.3
_STEPS = 5
# The filter of the forces, as a share of the Nyquist frequency, and the samples of its start.
_FORCE_BAND, _SETTLES = 0.1, 50
# Forces are noisy beyond this share of their variance, and nearly balanced within this factor.
_NOISY, _NEARLY = 0.05, 1.02


def with_friction(fit: OutputFit) -> list[OutputFit]:
    """The fit with friction on its main input, or with a better model of that; if any shows."""
    index, trace = fit.main_input, fit.trace
    entry = fit.form.entries[index]
    # While the plant stands still, its friction is whatever holds it.
    breakaway, delay = entry.friction or math.inf, max(entry.delay, 0.0)
    sense = 1 if fit.numerators[index][:1].sum() > 0 else -1
    slidings = [
        Sliding(is_speed, window, sense, breakaway, delay)
        for is_speed in _kinds(fit)
        for window in _WINDOWS
        if window < len(trace.motion.times) / 50
    ]
    if not (slidings := [each for each in slidings if _reverses(trace, each)]):
        return []
    base = fit.whitened()
    trials = [base.with_entry(index, replace(entry, sliding=each)) for each in slidings]
    best = min((trial.optimised(_STEPS, index) for trial in trials), key=by_variance)
    if not best.form.entries[index].friction:
        return []
    best = best.polished()
    if entry.sliding:
        return [best]
    smooth = replace(best.form.entries[index], sliding=None, friction=0.0)
    for noise in best.noise, Noise():
        own = best.with_noise(noise).optimised(_STEPS, index)
        without = own.with_entry(index, smooth).optimised(_STEPS, index)
        if own.variance < (1 - _REMOVED) * without.variance:
            return [best]
    return []


def sliding_mass(fit: OutputFit) -> list[OutputFit]:
    """With a free mass and its friction as the main path, if the output goes back and forth."""
    index, trace = fit.main_input, fit.trace
    if trace.most_order < 2 or not _reverses(trace, Sliding(False, _WINDOWS[1])):
        return []
    mass = replace(trace.path, factors=((trace.spans[index] / 20,),), integrators=1)
    if fit.form.entries[index].delay < mass.factors[0][0]:  # a longer one stands for missing lag
        mass = replace(mass, delay=fit.form.entries[index].delay)
    form = replace(fit.form.with_entry(index, mass), drift=1, hum=None)
    form = replace(form, has_transient=trace.is_closed_loop or trace.starts_restless)
    return with_friction(OutputFit(trace, form, Noise()).whitened())


def balancing_forces(fit: OutputFit) -> OutputFit:
    """The fit of a mass in a loop, moved until it balances the forces nearly as well as any can.

    The likelihood reads friction off the instant of a reversal, where no real friction is a clean
    step. In a loop a simulation is no judge, so the force that the motion needs takes its place.
    """
    entry = fit.form.entries[fit.main_input]
    if not entry.sliding or entry.sliding.is_speed or not entry.integrators:
        return fit
    # The inverse of the rigid body, up to a tenth of the Nyquist frequency.
    kept = 1.0
    if entry.integrators == 1:
        kept = math.exp(-abs(entry.poles[0]) * fit.trace.period)
    to_force = np.vstack([[1, -1 - kept, kept, 1, 0, 0], butter(4, _FORCE_BAND, output="sos")])
    fit = fit.whitened()
    noise = replace(fit.noise, raw_filter=to_force, slack=None)

    def imbalance(each: OutputFit) -> float:
        return float(noise.raw(each.residual)[_SETTLES:].var())

    # Where much of the force is noise that the loop feeds back, its least squares are biased.
    if not 0 < imbalance(fit) < _NOISY * noise.raw(fit.trace.values)[_SETTLES:].var():
        return fit
    fits, balance = [fit], math.sqrt(fit.variance / imbalance(fit))
    for weight in RAW_WEIGHTS:
        fits.append(fits[-1].with_noise(replace(noise, raw_weight=weight * balance)).optimised())
    return next(each for each in fits if imbalance(each) <= _NEARLY * imbalance(fits[-1]))


def _kinds(fit: OutputFit) -> list[bool]:
    """False if the output may be a position, and True if it may be a speed."""
    entry, span = fit.form.entries[fit.main_input], fit.trace.spans[fit.main_input]
    if entry.sliding:
        return [entry.sliding.is_speed]
    kinds = [False] if may_be_a_position(entry, span) else []
    return [*kinds, True] if entry.terms and entry.integrators < 2 else kinds


def _reverses(trace: Trace, sliding: Sliding) -> bool:
    signs = trace.motion.signs(sliding)
    turns = np.count_nonzero(np.diff(signs[signs != 0]))
    is_both_ways = min(np.mean(signs > 0), np.mean(signs < 0)) > _EACH_WAY
    return bool(is_both_ways and (sliding.is_speed or turns >= _TURNS))
