"""The search for the simplest model that explains one output.

From a first fit, each round tries the neighbours of the best form so far: a pole, a zero, a
delay or a drift more or less. All get a few steps of the optimiser, and the most promising get as
many as they need. Schwarz's criterion decides.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from ..._core.arrays import Array
from .entry import Entry
from .form import Form
from .noise import Noise
from .output_fit import PLAUSIBLE, OutputFit
from .scans import Scan
from .trace import MOST_DRIFT, Trace

# Each neighbour gets so many steps, and so many neighbours are then polished.
_FIRST_STEPS, _POLISHED = 5, 3
# A new pole or zero takes over some of the delay, so these shares of it are tried as a start.
_DELAY_SHARES = (1.0, 0.9, 0.75, 0.5, 0.25, 0.0)
# A smaller gain in the score is no reason for another round.
_BETTER = 1.0
_MOST_ROUNDS = 20
# An error of this share of the response does not matter to a design.
_SLIGHT = 0.03

_by_score, _by_variance = attrgetter("score"), attrgetter("variance")


@dataclass(frozen=True)
class Found:
    """The best fit, and other forms that the record does not decide against."""

    best: OutputFit
    rivals: list[Form]


def search(trace: Trace) -> Found:
    first = first_fit(trace)
    # An input moved at some time before the sample that shows it, and a simulation that ramps its
    # inputs leads by half a period. Where that changes little, it must not be fitted by a zero.
    if np.diff(first.response).std() / 2 < _SLIGHT * first.response.std():
        trace = replace(trace, least_delay=-trace.period / 2)
    best, seen = OutputFit(trace, first.form, Noise()).polished(), list[OutputFit]()
    for _ in range(_MOST_ROUNDS):
        last = best
        for start, is_filtered in _starts(last, seen):
            best = min(best, _round(start, is_filtered, seen), key=_by_score)
            if best.score < last.score - _BETTER:
                break
        else:
            break
        seen.append(last)
    rivals = {
        _shape(fit.form): fit.form
        for fit in sorted(seen, key=_by_score)[::-1]
        if _rivals(fit, best)
    }
    return Found(best, list(rivals.values()))


def first_fit(trace: Trace) -> OutputFit:
    """With one simple entry for each input, whether or not it is needed."""
    # With a lag on every input from the start, none takes the credit for another's moves.
    lags = tuple(Entry(((span / 10,),), terms=1, has_delay=True) for span in trace.spans)
    fit = OutputFit(trace, Form(lags), Noise()).optimised(2 * _FIRST_STEPS)
    for index in range(len(lags)):
        forms = [fit.form.with_entry(index, entry) for entry in Scan(fit, index).first_entries()]
        trials = [fit.with_form(form).optimised(2 * _FIRST_STEPS) for form in forms]
        fit = min(fit, *trials, key=_by_score)
    return fit


def unfiltered(fit: OutputFit) -> OutputFit:
    """The fit with the least plain error, without the poles and zeros that then do not matter."""
    fit = OutputFit(fit.trace, fit.form, Noise()).optimised()
    most = fit.variance * (1 + _SLIGHT)
    for index in range(len(fit.form.entries)):
        while entries := _admissible(_smaller(fit.form.entries[index], fit.numerators[index])):
            trials = [_with_best_delay(fit, index, each).optimised() for each in entries]
            if (best := min(trials, key=_by_variance)).variance > most:
                break
            fit = best
    return fit


def _rivals(fit: OutputFit, best: OutputFit) -> bool:
    """Whether it has the same paths in another form, and neither fits nor scores much worse."""
    shape, own = _shape(fit.form), _shape(best.form)
    keeps_paths = all(
        entry.terms or not mine.terms
        for entry, mine in zip(fit.form.entries, best.form.entries, strict=True)
    )
    is_close = fit.score < best.score + PLAUSIBLE and fit.misfit < best.misfit + PLAUSIBLE
    return shape != own and keeps_paths and is_close


def _shape(form: Form) -> tuple[object, ...]:
    return form.drift, *((e.integrators, e.order, len(e.poles), e.terms) for e in form.entries)


def _size(form: Form) -> int:
    return sum(entry.order + entry.terms for entry in form.entries)


def _starts(best: OutputFit, seen: list[OutputFit]) -> Iterator[tuple[OutputFit, bool]]:
    """Fits from which to look for a better form, in turn, and whether to whiten their errors."""
    yield best, True
    if best.own_noise.size:  # its filter may have a notch on the very mode that is missing
        yield best, False
    larger = [fit for fit in seen if _size(fit.form) > _size(best.form)]
    if larger and (best.own_noise.size or best.form.drift or best.form.has_transient):
        yield min(larger, key=_by_score), True  # two changes may help where neither does alone


def _round(fit: OutputFit, is_filtered: bool, seen: list[OutputFit]) -> OutputFit:
    """The best neighbour, for one input after another. All that are polished join `seen`."""
    for index in range(len(fit.form.entries)):
        base = OutputFit(fit.trace, fit.form, fit.own_noise if is_filtered else Noise())
        starts = [_with_best_delay(base, index, entry) for entry in _neighbours(base, index)]
        starts += map(base.with_form, _other_backgrounds(fit.form, index))
        trials = sorted((start.optimised(_FIRST_STEPS, index) for start in starts), key=_by_score)
        polished = [trial.polished() for trial in trials[:_POLISHED]]
        seen += polished
        fit = min(fit, *polished, key=_by_score)
    return fit


def _with_best_delay(fit: OutputFit, index: int, entry: Entry) -> OutputFit:
    delays = {share * entry.delay for share in _DELAY_SHARES} if entry.has_delay else {0.0}
    forms = (fit.form.with_entry(index, replace(entry, delay=delay)) for delay in sorted(delays))
    return min(map(fit.with_form, forms), key=_by_variance)


def _other_backgrounds(form: Form, index: int) -> Iterator[Form]:
    """With another drift or start, which may also take the place of a path or of a slow lag."""
    yield from (replace(form, drift=k) for k in range(MOST_DRIFT + 1) if k != form.drift)
    yield replace(form, has_transient=not form.has_transient)
    entry, drifting = form.entries[index], replace(form, drift=1, has_transient=False)
    if not form.drift:
        for each in Entry(), *_admissible([_integrating(entry)] if entry.poles else []):
            yield drifting.with_entry(index, each)


def _neighbours(fit: OutputFit, index: int) -> list[Entry]:
    entry, scan = fit.form.entries[index], Scan(fit, index)
    if not entry.terms:
        return scan.first_entries()
    entries = [
        *_larger(entry, scan),
        *_smaller(entry, fit.numerators[index]),
        *_varied(entry, scan),
    ]
    return [Entry(), *_admissible(entries)]


def _admissible(entries: Iterable[Entry]) -> list[Entry]:
    return [entry for entry in dict.fromkeys(entries) if entry.is_admissible]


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
        cancelled = min(poles, key=lambda pole: np.abs(zeros - pole).min() / -pole.real)
        kept = [pole for pole in poles if pole is not cancelled]
        yield entry.with_poles(kept, -2 if cancelled.imag else -1)


def _varied(entry: Entry, scan: Scan) -> Iterator[Entry]:
    """With or without the delay, and with an integrator in place of a lag, or the reverse."""
    yield replace(entry, has_delay=not entry.has_delay, delay=scan.period * (not entry.has_delay))
    if entry.integrators:
        leaky = replace(entry, integrators=entry.integrators - 1)
        yield leaky.with_poles([*entry.poles, -1.9 / scan.span])
    if entry.poles and abs(entry.poles[0]) * scan.span < 3:
        yield _integrating(entry)


def _integrating(entry: Entry) -> Entry:
    """With an integrator in the place of the slowest pole."""
    slowest, *rest = entry.poles
    rest += [-abs(slowest)] * bool(slowest.imag)
    return replace(entry, integrators=entry.integrators + 1).with_poles(rest)
