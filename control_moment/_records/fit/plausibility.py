"""Stories that a likelihood prefers, and that the record does not bear out.

A drift, a hum, a slow resonance or a creeping zero can each take the place of the response. Over a
short record they may well fit better than the truth, which is never quite linear.
"""

import math

import numpy as np

from .entry import Entry, Sliding
from .output_fit import MOST_FRICTION, SWING, OutputFit

# A creep is a slow motion that takes this share of the record to equal the quick one.
_CREEP = 0.25
# A path may differ from that of the plain fit by so many times what that fit leaves unexplained.
_LEEWAY = 2.5
# The χ² with which the samples before the first move must show a large drift.
_SEEN = 16.0
# A pole and a zero are one if they drift apart by less than this many radians during the record.
_CANCELS = 0.3
# A pair does not fade if its amplitude falls by less than this share in so many cycles or more.
_FADES, _CYCLES = 0.4, 10
# Any record may have so many poles and coefficients of the numerator.
_FEW = 4
# A pair with less damping rings for several cycles.
_RINGS = 0.1
# A path is minor if it makes less than this share of the output.
_MINOR = 0.2
# A hum of fewer cycles is like any slow error, unless it leaves nothing but white noise.
_MANY_CYCLES = 8
# A pole could be an integrator if the record lasts for fewer of its time constants.
_SLOW = 3.0


def is_plausible(fit: OutputFit, plain: OutputFit) -> bool:
    paths = zip(fit.form.entries, fit.numerators, fit.trace.spans, strict=True)
    if any(_is_unseen(fit, *path) for path in paths) or _has_unseen_drift(fit):
        return False
    if _outnumbers_its_samples(fit, plain) or (has_slow_hum(fit) and fit.own_noise.size):
        return False
    if fit.trace.is_closed_loop:
        return True
    is_rich = [e.terms > 1 or e.order > 2 or _rings(e) for e in fit.form.entries]
    return not np.any(is_rich & minor_paths(fit)) and _keeps_each_share(fit, plain)


def has_slow_hum(fit: OutputFit) -> bool:
    hum = fit.form.hum
    return hum is not None and hum.omega * fit.trace.spans.max() < _MANY_CYCLES * math.tau


def minor_paths(fit: OutputFit) -> np.ndarray:
    """Marks those that a few moves cannot show in detail. They would fit the errors of others."""
    sizes = fit.responses.std(axis=1)
    return np.asarray((sizes < _MINOR * sizes.max()) & (not fit.trace.moves_often))


def _rings(entry: Entry) -> bool:
    return any(pole.imag > abs(pole.real) for pole in entry.poles)


def may_be_a_position(entry: Entry, span: float) -> bool:
    """Whether it could be that of a mass: free, or on a spring."""
    if entry.order < 2:
        return False
    slowest = entry.poles[0] if entry.poles else 0.0
    return bool(entry.integrators or is_slow(entry, span) or slowest.imag > abs(slowest.real))


def is_slow(entry: Entry, span: float) -> bool:
    return bool(entry.poles) and abs(entry.poles[0]) * span < _SLOW


def _is_unseen(fit: OutputFit, entry: Entry, numerator: np.ndarray, span: float) -> bool:
    """Whether a path has a feature that the record cannot have shown."""
    if entry.sliding and not _opposes_motion(entry, entry.sliding, numerator[0], span):
        return True
    # A zero all but cancels an integrator or an endless lag, whose gain is then a guess.
    creeps = entry.integrators or any(abs(pole) * span < 1 for pole in entry.poles)
    if creeps and entry.terms > 1 and abs(numerator[1]) > _CREEP * span * abs(numerator[0]):
        return True
    for pole in (pole for pole in entry.poles if pole.imag > abs(pole.real) / 4):
        if abs(pole) * span < SWING:
            return True
        # It starts with a move and never fades, with any phase: so does the hum of a motor.
        never_fades = pole.imag * span > _CYCLES * math.tau and abs(pole.real) * span < _FADES
        if never_fades and entry.terms > 1 and pole != entry.poles[0] and not fit.trace.moves_often:
            return True
        # Zeros cancel it, and it is there only for its free motion.
        gap = np.abs(np.roots(numerator[::-1]) - pole).min(initial=np.inf)
        if fit.form.has_transient and gap * span < _CANCELS:
            return True
    return False


def _outnumbers_its_samples(fit: OutputFit, plain: OutputFit) -> bool:
    """Whether a path has more parameters than there are samples in which it moves."""
    for index, entry in enumerate(fit.form.entries):
        # Damped pairs can shape one edge in any way, and add wiggles that count as motion.
        dampings = [abs(pole.real / pole) for pole in entry.poles if pole.imag]
        judge = (
            plain if min(dampings, default=0.0) > _RINGS and plain.responses[index].any() else fit
        )
        changes, count = np.abs(np.diff(judge.responses[index])), entry.order + entry.terms
        if count > _FEW and count * (changes @ changes) > changes.sum() ** 2:
            return True
    return False


def _opposes_motion(entry: Entry, sliding: Sliding, gain: float, span: float) -> bool:
    """Friction is read off the output, so one that drove the plant would explain anything."""
    is_mechanical = sliding.is_speed or may_be_a_position(entry, span)
    return is_mechanical and gain * sliding.sense > 0 and entry.friction < MOST_FRICTION


def _has_unseen_drift(fit: OutputFit) -> bool:
    """A large drift or transient must show while the inputs rest, unless they move often."""
    trace = fit.trace
    if trace.moves_often or trace.is_closed_loop:
        return False
    if np.ptp(drift := fit.own_drift + fit.transient) <= _CREEP * np.ptp(fit.response):
        return False
    rest = drift[: trace.samples_at_rest]
    share = fit.independent_samples / len(drift)
    return not rest.size or bool(share * rest.size * rest.var() < _SEEN * fit.scatter)


def _keeps_each_share(fit: OutputFit, plain: OutputFit) -> bool:
    """Whether each input does about what it does in the plain fit.

    Paths that differ by more than that fit's error only cancel each other, or the background.
    """
    # Many moves tell the paths apart, and friction is an input that the plain fit lacks.
    if fit.trace.moves_often or any(entry.sliding for entry in fit.form.entries):
        return True
    # Among paths that settle, an integrator is a drift that starts with a move.
    if fit.form.integrators > fit.form.unbalanced_drift:
        paths = zip(fit.form.entries, plain.form.entries, fit.trace.spans, strict=True)
        if any(
            e.integrators and -sum(1 / p for p in own.roots).real < span for e, own, span in paths
        ):
            return False
    leeway = _LEEWAY * math.sqrt(plain.scatter) + fit.own_drift.std() + 2 * fit.hum.std()
    # The trend of an integrator's path depends on the level that balances it.
    trends = fit.trace.trends[: (fit.form.integrators + 1) * len(fit.trace.starts)]
    changes = fit.responses - plain.responses
    changes -= np.linalg.solve(trends @ trends.T, trends @ changes.T).T @ trends
    return bool(changes.std(axis=1).max() <= leeway)
