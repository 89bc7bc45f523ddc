"""Relations between designs, which need no known answer. To add one, write it under `@relation`.

A relation gets a `Case`, poses related problems through it, and yields what is amiss.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .draw import draw_units
from .judge import Judge
from .model import rounded
from .watch import designed

RELATIONS = []
SOLVABLE = "refused though solvable"
BOUNDS = ("settling_time", "crossover", "max_sensitivity", "max_noise_gain", "order", "decay_rate")
# Options in the user's own coordinates, which fix the compensator or part of it.
WEIGHTS = {"state_weight", "process_noise", "G_a", "stabilizer"}


@dataclass
class Case:
    """A problem with the judge of its design, or with its refusal."""

    problem: object
    judge: Judge | None
    refusal: Exception | None
    faults: list
    posed: list = field(default_factory=list)

    def related(self, what, problem):
        """Design for another problem, whose promise is judged as well."""
        self.posed.append((what, problem))
        outcome = designed(problem, self.faults, what)
        judge = outcome.value and Judge.of(problem, outcome.value)
        if judge and not judge.stable:
            self.faults.append(("stability", f"{what}: the loop is not stable"))
            judge = None
        elif judge:
            found = [*judge.steady_state_faults(), *judge.missed_bounds()]
            self.faults.extend((check, f"{what}: {text}") for check, text in found)
        return Case(problem, judge, outcome.refusal, self.faults)


def relation(*, designed, refused):
    """The shares of the designed and of the refused problems on which it is tried."""

    def register(function):
        RELATIONS.append((designed, refused, function))
        return function

    return register


def relate(seed, case, always=False):
    if case.problem.kind == "estimated" or case.problem.spectra:  # a variance has other aims
        return
    for if_designed, if_refused, function in RELATIONS:
        rng = np.random.default_rng([seed, *function.__name__.encode()])
        share = if_designed if case.judge else if_refused
        if rng.random() < share or (always and share):
            case.faults.extend(function(rng, case))


def _much_worse(new, old):
    """A speed that was asked for is met as gently as can be, so then only the peaks compare."""
    asked = set(new.problem.options)
    slow, quick = new.settling_time[0], old.settling_time[1]
    if not asked & {"settling_time", "crossover", "decay_rate"} and slow > 3 * quick > 0:
        yield f"settles in {slow:.3g}, against {quick:.3g}"
    peak, before = new.peak("sensitivity"), old.peak("sensitivity")
    if "max_sensitivity" not in asked and peak > 1.5 * max(before, 2):
        yield f"has a peak of {peak:.3g}, against {before:.3g}"


@relation(designed=0.12, refused=0)
def own_figures(rng, case):
    """A design's own figures, loosened by 10 %, can be asked for."""
    judge, problem = case.judge, case.problem
    if set(problem.options) & {*WEIGHTS, "gain"}:
        return
    peaks = [1.1 * max(judge.peak(n), 1) for n in ("sensitivity", "complementary_sensitivity")]
    asked = {
        "max_sensitivity": tuple(map(rounded, peaks)) if rng.random() < 0.5 else rounded(max(peaks))
    }
    if judge.peak("noise_gain") > 0:
        asked["max_noise_gain"] = rounded(1.1 * judge.peak("noise_gain"))
    if 0 < judge.reach < 100 * problem.speed and rng.random() < 0.4:
        asked["crossover"] = rounded(judge.reach / 1.15)  # the reach is on a grid of 5 %
    elif judge.settling_time[1] > 0:
        asked["settling_time"] = rounded(1.1 * judge.settling_time[1])
    again = case.related(
        "own figures", problem.with_options(("settling_time", "crossover"), **asked)
    )
    if again.refusal:
        yield SOLVABLE, f"its own figures, loosened to {asked}: {again.refusal}"


@relation(designed=0.12, refused=0.5)
def other_units(rng, case):
    """Other units of time, inputs and outputs give the same loop."""
    problem = case.problem
    if set(problem.options) & WEIGHTS:
        return
    time, inputs, outputs = draw_units(rng, problem)
    m = problem.model.controls
    if "max_noise_gain" in problem.options:
        inputs[:m], outputs[:] = inputs[0], outputs[0]
    if m > len(problem.regulated):  # the least steady control is least in the user's units
        inputs[:m] = inputs[0]
    if not problem.tracks:  # one signal drives all of the loads
        inputs[problem.model.loads] = inputs[problem.model.loads[0]]
    if not problem.model.system.rates.any() and not problem.model.delay.any():
        time = 1.0  # integrators alone have no time scale
    other = case.related("other units", problem.rescaled(time, inputs, outputs))
    units = f"with time × {time:g}, inputs × {inputs.tolist()}, outputs × {outputs.tolist()}"
    if case.judge and other.refusal:
        yield SOLVABLE, f"{units}: {other.refusal}"
    elif case.refusal and other.judge:
        yield SOLVABLE, f"it is solved {units}"
    elif case.judge and other.judge:
        for name, factor in [("settling_time", time), ("crossover", 1 / time), ("sensitivity", 1)]:
            (low, high), new = case.judge.spans[name], np.divide(other.judge.spans[name], factor)
            if new[0] > 1.1 * high or new[1] < low / 1.1:
                yield "other units", f"{name} goes from {low:.3g} to {new[0]:.3g} {units}"
                return


@relation(designed=0.4, refused=1)
def one_more_sensor(rng, case):
    """A sensor can be ignored, so it cannot make the loop much worse."""
    problem = case.problem
    spare = [i for i in problem.measured if i not in problem.regulated]
    if not spare or set(problem.options) & WEIGHTS:
        return
    measured = tuple(i for i in problem.measured if i != spare[-1])
    fewer = case.related("one sensor less", replace(problem, measured=measured))
    if fewer.judge and case.judge:
        for text in _much_worse(case.judge, fewer.judge):
            yield "one more sensor", f"with output {spare[-1]} the loop {text}"
    elif fewer.judge:
        # With several controls the extra sensor moves the place where the margins are taken.
        moved = problem.model.controls > 1 and {"max_sensitivity", "crossover"} & set(
            problem.options
        )
        if not moved:
            yield SOLVABLE, f"it is solved without measuring output {spare[-1]}"


def _loosened(problem, name, factor):
    value = problem.options[name]
    if name == "order":
        value += 1 if factor > 1 else -1
    elif name == "max_sensitivity":
        value = np.round(1 + (np.array(value) - 1) * factor, 3).tolist()
        value = tuple(value) if isinstance(value, list) else value
    else:
        value = rounded(value / factor if name in ("crossover", "decay_rate") else value * factor)
    return f"{name}={value}", problem.with_options(**{name: value})


@relation(designed=0.12, refused=0.5)
def looser_bound(rng, case):
    """What meets a bound meets a looser one."""
    asked = [name for name in BOUNDS if name in case.problem.options]
    if not asked:
        return
    name = asked[rng.integers(len(asked))]
    what, problem = _loosened(case.problem, name, 1.3 if case.judge else 0.8)
    other = case.related(what, problem)
    if case.refusal and other.judge:
        yield SOLVABLE, f"it is solved with the tighter {what}"
    elif case.judge and other.refusal:
        yield SOLVABLE, f"the looser {what}: {other.refusal}"
    elif case.judge and other.judge:
        for text in _much_worse(other.judge, case.judge):
            yield "looser bound", f"with {what} the loop {text}"


@relation(designed=0, refused=1)
def known_design(rng, case):
    """Neither the nearest design of a refusal, nor the one without bounds, meets the bounds."""
    problem, best = case.problem, getattr(case.refusal, "best", None)
    if best is None or problem.model.equations:
        return
    candidates = {"its own nearest design": Judge.of(problem, best)}
    if candidates["its own nearest design"].loops[0].decay_rate <= 0:
        yield "stability", "the nearest design of the refusal is not stable"
    plain = problem.with_options([name for name in BOUNDS if name != "order"])
    if plain.options != problem.options:
        design = designed(plain, case.faults, "no bounds").value
        candidates["the design without bounds"] = design and Judge.of(problem, design)
    strict = problem  # by more than the judge's own doubt
    for name in set(BOUNDS) & set(problem.options) - {"order"}:
        strict = _loosened(strict, name, 0.93)[1]
    for what, judge in candidates.items():
        if judge and judge.stable:
            judge.problem = strict
            settles = judge.settling_time[1] <= problem.options.get("settling_time", np.inf)
            if settles and not any(judge.missed_bounds()):
                yield SOLVABLE, f"{what} meets the bounds"
                return
