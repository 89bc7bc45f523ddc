"""Try one seed: design, judge, follow up and relate."""

import time
import traceback
import warnings

import numpy as np

from .draw import draw
from .follow_ups import follow_up
from .judge import Judge
from .relations import Case, relate
from .watch import Hang, designed, time_limit, watched

TIME_LIMIT = 60  # for the judge; each call of the package has its own


def trial(seed, design_only=False, every_relation=False, posed=None):
    """A record that can be written as JSON. `posed` collects the related problems."""
    problem, start, faults = draw(seed), time.process_time(), []
    record = {
        "seed": seed,
        "plant": problem.name,
        "kind": problem.kind + " with delay" * bool(problem.model.delay.any()),
        "sampled": bool(problem.dt),
        "digital": problem.digital,
        "function": problem.function,
        "options": sorted(problem.options) + ["other_plants"] * bool(problem.others),
        "outcome": "failed",
    }
    try:
        with time_limit(TIME_LIMIT), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the judge's own; the package's are watched
            case, design = _design(problem, record, faults)
            if not design_only and (case.judge or case.refusal):
                if case.judge:
                    follow_up(np.random.default_rng([seed, 1]), case.judge, design, faults)
                case.posed = [] if posed is None else posed
                relate(seed, case, every_relation)
    except (Exception, Hang):
        faults.append(("judge failed", traceback.format_exc(limit=-3)))
    return record | {"faults": list(dict.fromkeys(faults)), "seconds": time.process_time() - start}


def _design(problem, record, faults):
    outcome = designed(problem, faults)
    design, judge = outcome.value, None
    record["design_seconds"] = outcome.seconds
    if outcome.refusal:
        record |= {
            "outcome": "refused",
            "refusal": f"{type(outcome.refusal).__name__}: {outcome.refusal}",
        }
    elif design is not None:
        record["outcome"] = "designed"
        # Figures are worked out when first read, which is when they might warn or fail.
        if watched("summary", lambda: str(design), faults).value is not None:
            judge = Judge.of(problem, design)
            faults.extend(judge.faults(design))
            judge = judge if judge.stable else None
    if judge:
        record["figures"] = judge.figures()
        faults.extend(slowness_faults(judge))
    return Case(problem, judge, outcome.refusal, faults), design


def slowness_faults(judge):
    """A default design is not a hundred times slower than anything in its problem."""
    problem = judge.problem
    if set(problem.options) - {"robust", "rtol", "progress", "executor", "control_weights"}:
        return
    terms = problem.reference + problem.disturbance
    tones = sorted({t.omega * k for t in terms for k in range(1, t.harmonics + 1)})
    decays = abs(problem.model.system.rates.real)
    rate = min(problem.speed, *np.diff([0, *tones]), *decays[decays > 1e-6 * problem.speed])
    if judge.settling_time[0] > 100 * 4 / rate:
        yield "absurdly slow", f"settles in {judge.settling_time[0]:.3g}, with rates of {rate:.3g}"
