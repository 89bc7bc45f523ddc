"""The search for the simplest model that explains one output.

From the plain fit, each round tries the neighbours of the best form so far: a pole, a zero, a
delay or a drift more or less. All get a few steps of the optimiser, and the most promising get as
many as they need. Schwarz's criterion decides.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import attrgetter

import numpy as np

from ..._core.arrays import Array
from .entry import Entry
from .form import Form, Hum
from .friction import sliding_mass, with_friction
from .hum import hum_starts, hums_in
from .noise import Noise
from .output_fit import PLAUSIBLE, OutputFit
from .plain import by_variance
from .plausibility import is_plausible, is_slow, minor_paths
from .scans import Scan
from .trace import Trace

# Each neighbour gets so many steps, and so many neighbours are then polished.
_FIRST_STEPS, _POLISHED = 5, 2
# A new pole or zero takes over some of the delay, so these shares of it are tried as a start.
_DELAY_SHARES = (1.0, 0.8, 0.5, 0.0)
# A smaller gain in the score is no reason for another round.
_BETTER = 1.0
_MOST_ROUNDS = 20
# A filter of this order can tilt a spectrum, but has no notch to hide a missing mode in.
_TILT = 1
# A resonance that was drawn to a hum starts again with this damping.
_DAMPED = 0.05
# That of Gaussian noise.
_KURTOSIS = 3.0

by_score = attrgetter("score")


@dataclass(frozen=True)
class Found:
    """The best fit, and other forms that the record does not decide against."""

    best: OutputFit
    rivals: list[Form]


def search(plain: OutputFit) -> Found:
    best, seen = _first_fit(plain), list[OutputFit]()
    for _ in range(_MOST_ROUNDS):
        last, best = best, _best_of(best, with_friction(best), plain)
        for start in _starts(best, seen):
            best = min(best, _round(start, plain, seen), key=by_score)
            if best.score < last.score - _BETTER:
                break
        else:
            break
        seen.append(last)
    rivals = {
        _shape(fit.form): fit.form for fit in sorted(seen, key=by_score)[::-1] if _rivals(fit, best)
    }
    return Found(best, list(rivals.values()))


def _best_of(fit: OutputFit, trials: list[OutputFit], plain: OutputFit) -> OutputFit:
    return min([fit, *(trial for trial in trials if is_plausible(trial, plain))], key=by_score)


def _promising(trials: list[OutputFit], plain: OutputFit) -> list[OutputFit]:
    """The best few, polished. Some that are plausible only until then make room for others."""
    ranked = (each for each in sorted(trials, key=by_score) if is_plausible(each, plain))
    polished = (each.polished() for each in islice(ranked, 2 * _POLISHED))
    return list(islice((each for each in polished if is_plausible(each, plain)), _POLISHED))


def _first_fit(plain: OutputFit) -> OutputFit:
    """The plain fit, or one with another kind of path where that is better."""
    fit = _best_of(plain, [plain.polished()], plain)
    for index in range(len(fit.form.entries)):
        bases = [plain.with_form(fit.form)]
        if fit.own_noise.size and (fit.trace.moves_often or fit.trace.is_closed_loop):
            bases.append(_tilted(fit))
        trials = [
            _balanced(base, index, entry).optimised(_FIRST_STEPS, index)
            for base in bases
            for entry in _first_entries(base, index)
        ]
        fit = min([fit, *_promising(trials, plain)], key=by_score)
    if not fit.leaves_noise:
        # A hum or friction bends the whole of a fit that lacks it, so no neighbour would have it.
        hums = [plain.with_form(replace(plain.form, hum=hum)).optimised() for hum in hums_in(plain)]
        fit = _best_of(fit, [*(each.polished() for each in hums), *sliding_mass(fit)], plain)
    return fit


def _first_entries(fit: OutputFit, index: int) -> list[Entry]:
    scan, own = Scan(fit, index), fit.form.entries[index]
    entries = [scan.lag(), scan.integrator(), scan.resonance()]
    if fit.trace.is_closed_loop:  # only a loop keeps an unstable plant in a record
        entries.append(scan.unstable_lag())
    return _admitted(fit.trace, (replace(e, shifts=own.shifts or e.shifts) for e in entries))


def _balanced(fit: OutputFit, index: int, entry: Entry) -> OutputFit:
    """With that entry. In a loop or under a restless input, no level is known to balance it."""
    form = fit.form.with_entry(index, entry)
    if (fit.trace.is_closed_loop or fit.trace.moves_often) and not entry.shifts:
        form = replace(form, drift=max(form.drift, form.integrators))
    return fit.with_form(form)


def _tilted(fit: OutputFit) -> OutputFit:
    return fit.with_noise(Noise.of(fit.residual, fit.trace.floor, _TILT))


def _rivals(fit: OutputFit, best: OutputFit) -> bool:
    """Whether it has the same paths in another form, and neither fits nor scores much worse."""
    keeps_paths = all(
        entry.terms or not mine.terms
        for entry, mine in zip(fit.form.entries, best.form.entries, strict=True)
    )
    is_close = fit.score < best.score + PLAUSIBLE and fit.misfit < best.misfit + PLAUSIBLE
    return _shape(fit.form) != _shape(best.form) and keeps_paths and is_close


def _shape(form: Form) -> tuple[object, ...]:
    return form.drift, *((e.integrators, e.order, len(e.poles), e.terms) for e in form.entries)


def _size(form: Form) -> int:
    return sum(entry.order + entry.terms for entry in form.entries)


def _starts(best: OutputFit, seen: list[OutputFit]) -> Iterator[OutputFit]:
    """Fits from which to look for a better form, in turn."""
    yield best.whitened()
    if (
        best.own_noise.size > _TILT + 2
    ):  # its filter may have a notch on the very mode that is missing
        yield _tilted(best)
        larger = [fit for fit in seen if _size(fit.form) > _size(best.form)]
        if larger:  # two changes may help where neither does alone
            yield min(larger, key=by_score).whitened()


def _round(base: OutputFit, plain: OutputFit, seen: list[OutputFit]) -> OutputFit:
    """The best neighbour, for one input after another. All that are polished join `seen`."""
    fit, n = base, len(base.trace.times)
    for index in range(len(fit.form.entries)):
        starts = [_with_best_delay(base, index, entry) for entry in _neighbours(base, index)]
        starts += map(base.with_form, _other_backgrounds(base, index))
        if index == base.main_input:
            starts += _other_hums(base, index)
        trials, size = [], base.form.complexity(base.trace.spans)
        for start in starts:
            # A larger form must pay for itself, and is given up once it is far from that.
            cost = math.log(n) * (start.form.complexity(base.trace.spans) - size)
            goal = base.variance * math.exp((PLAUSIBLE - cost / 2) / n)
            trials.append(start.optimised(_FIRST_STEPS, index, goal))
        seen += (polished := _promising(trials, plain))
        if (best := min([fit, *polished], key=partial(_cautious_score, fit))) is not fit:
            fit, base = best, best.whitened()
    return fit


def _cautious_score(fit: OutputFit, other: OutputFit) -> float:
    """Errors that come in bursts are fewer than they seem, so a larger form must gain more.

    In an open loop, the plain fit is the judge of that.
    """
    if not fit.trace.is_closed_loop:
        return other.score
    squares = other.own_noise.whiten(other.residual) ** 2 + other.trace.floor
    excess = max(float(np.mean(squares**2) / np.mean(squares) ** 2) / _KURTOSIS - 1, 0.0)
    growth = max(other.complexity - fit.complexity, 0.0)
    return other.score + excess * growth * math.log(len(squares))


def _with_best_delay(fit: OutputFit, index: int, entry: Entry) -> OutputFit:
    delays = {share * entry.delay for share in _DELAY_SHARES} if entry.has_delay else {0.0}
    trials = (_balanced(fit, index, replace(entry, delay=delay)) for delay in sorted(delays))
    return min(trials, key=by_variance)


def _other_backgrounds(fit: OutputFit, index: int) -> Iterator[Form]:
    """With another drift or start. A drift may also take the place of a path or of a slow lag."""
    form, entry = fit.form, fit.form.entries[index]
    if index == fit.main_input:
        # In a loop, the first input is noisy, and so does not balance an integrator.
        least = form.integrators if fit.trace.is_closed_loop else 0
        degrees = range(least, max(form.integrators, 1) + 1)
        yield from (replace(form, drift=k) for k in degrees if k != form.drift)
        yield replace(form, has_transient=not form.has_transient)
    if not form.drift and entry.poles:
        drifting = replace(form, drift=1, has_transient=False)
        others = _admitted(fit.trace, [_integrating(entry)]) if _is_slow(fit, index) else []
        others += [Entry()] if index != fit.main_input else []
        yield from (drifting.with_entry(index, each) for each in others)


def _other_hums(fit: OutputFit, index: int) -> Iterator[OutputFit]:
    """With a hum or without it, and with a resonance in its place or the reverse."""
    form, entry = fit.form, fit.form.entries[index]
    if form.hum:
        yield (quiet := fit.with_form(replace(form, hum=None)))
        pole = complex(-0.5 / fit.trace.spans[index], form.hum.omega)
        ringing = (entry.with_poles([*entry.poles, pole], zeros) for zeros in (0, 2))
        yield from (_with_best_delay(quiet, index, e) for e in _admitted(fit.trace, ringing))
        return
    # The filter would have a notch on the hum, and so be blind to its frequency.
    for hum in hums_in(fit):
        yield OutputFit(fit.trace, replace(form, hum=hum), Noise(), fit).optimised(_FIRST_STEPS)
    for pole in entry.poles[1:]:
        if not pole.imag or abs(pole.real) * fit.trace.spans[index] > 2:
            continue
        rest = [other for other in entry.poles if other != pole]
        without = replace(entry.with_poles(rest), terms=max(entry.terms - 2, 1))
        damped = entry.with_poles([*rest, pole - _DAMPED * pole.imag])
        for other in _admitted(fit.trace, [without, damped]):
            others = replace(form.with_entry(index, other), has_transient=fit.trace.starts_restless)
            for start in hum_starts(fit.trace):
                yield fit.with_form(replace(others, hum=Hum(pole.imag, start)))


def _neighbours(fit: OutputFit, index: int) -> list[Entry]:
    entry = fit.form.entries[index]
    if not entry.terms:
        return _first_entries(fit, index)
    entries = [*_smaller(entry, fit.numerators[index]), *_varied(fit, index)]
    if entry.order < 2 or not minor_paths(fit)[index]:
        entries += _larger(entry, Scan(fit, index))
        # A resonance that the model lacks is taken for noise, whose model then has its poles.
        for pole in fit.own_noise.resonances:
            pole = complex(-abs(pole.real), pole.imag) / fit.trace.period
            entries.append(entry.with_poles([*entry.poles, pole], 2))
    return [Entry(), *_admitted(fit.trace, entries)]


def _admitted(trace: Trace, entries: Iterable[Entry]) -> list[Entry]:
    return [entry for entry in dict.fromkeys(entries) if trace.admits(entry)]


def _larger(entry: Entry, scan: Scan) -> Iterator[Entry]:
    poles, (lag, resonance) = entry.poles, scan.missing_poles(entry.delay)
    quickest = 1 / abs(poles[-1]) if poles else scan.span / 10
    # A short lag or an inverse response looks like a delay. No two poles may start out equal.
    short = -1 / max(0.47 * entry.delay, 0.23 * quickest)
    yield entry.with_poles([*poles, short])
    yield entry.with_poles([*poles, short], 1)
    yield entry.with_poles([*poles, 1.03 * lag], 1)
    yield entry.with_poles([*poles, resonance])
    yield entry.with_poles([*poles, resonance], 2)
    yield replace(
        entry, terms=entry.terms + 1, has_delay=entry.has_delay and entry.terms < entry.order
    )


def _smaller(entry: Entry, numerator: Array) -> Iterator[Entry]:
    yield replace(entry, terms=entry.terms - 1)
    if not (poles := entry.poles):
        return
    # The fastest pole becomes delay, and a pair may leave one lag behind.
    *slower, fastest = poles
    delayed = replace(entry, delay=entry.delay + 1 / abs(fastest), has_delay=True)
    yield delayed.with_poles(slower + [-abs(fastest)] * bool(fastest.imag))
    if (zeros := np.roots(numerator[::-1])).size:
        cancelled = min(poles, key=lambda pole: np.abs(zeros - pole).min() / abs(pole.real))
        kept = [pole for pole in poles if pole is not cancelled]
        yield entry.with_poles(kept, -2 if cancelled.imag else -1)


def _varied(fit: OutputFit, index: int) -> Iterator[Entry]:
    """With or without the delay, and with an integrator in place of a lag, or the reverse."""
    entry, trace = fit.form.entries[index], fit.trace
    yield replace(
        entry, has_delay=not entry.has_delay, delay=0 if entry.has_delay else trace.period
    )
    if entry.delay < trace.period and entry.terms <= entry.order:  # it may answer in the same row
        yield replace(entry, terms=entry.order + 1, has_delay=False, delay=0.0)
    if entry.sliding:
        yield replace(entry, sliding=None, friction=0.0)
    if entry.integrators:
        leaky, rate = replace(entry, integrators=entry.integrators - 1), 1.9 / trace.spans[index]
        yield leaky.with_poles([*entry.poles, -rate])
        if trace.is_closed_loop:
            yield leaky.with_poles([*entry.poles, rate])
    if _is_slow(fit, index):
        yield _integrating(entry)
    if trace.is_closed_loop and entry.poles:
        slowest, *rest = entry.poles
        yield entry.with_poles([-slowest.conjugate(), *rest])


def _is_slow(fit: OutputFit, index: int) -> bool:
    """Whether the slowest pole could be an integrator. A loop hides that of much faster ones."""
    entry, trace = fit.form.entries[index], fit.trace
    return is_slow(entry, 0.0 if trace.is_closed_loop else trace.spans[index])


def _integrating(entry: Entry) -> Entry:
    """With an integrator in the place of the slowest pole."""
    slowest, *rest = entry.poles
    rest += [-abs(slowest)] * bool(slowest.imag)
    return replace(entry, integrators=entry.integrators + 1).with_poles(rest)
