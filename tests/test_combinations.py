"""A seeded slice of the sampler of combinations, and proof that each of its checks can fail."""

import inspect
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
from sampler import draw, follow_ups, relations, report, trial, watch
from sampler.judge import LABELS, Judge
from sampler.kinds import KINDS
from sampler.plants import FAMILIES, linear
from sampler.problem import Problem
from sampler.signals import Term

import control_moment as cm

SEEDS = [0, 4]
STEP = (Term("step", 1.0, 1.0),)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_combination_keeps_the_promise(seed):
    """`python -m benchmarks.sampler --show SEED` prints the problem."""
    record = trial.trial(seed)
    assert (record["outcome"], record["faults"]) == ("designed", [])


def test_the_draw_reaches_every_kind_plant_and_option():
    problems = [draw.draw(seed) for seed in range(250)]
    assert {p.kind for p in problems} == set(KINDS)
    assert {p.name for p in problems} == {f.__name__ for fs in FAMILIES.values() for f in fs}
    drawn = {name for p in problems for name in [*p.options, *["dt"] * p.digital]}
    elsewhere = {"other_plants", "operating_point"}
    offered = set(inspect.signature(cm.regulator).parameters) - {"sys", "reference", "disturbance"}
    assert {name for name in offered - elsewhere if not name.endswith("_indices")} <= drawn


def lag(delay=0.0, **fields):
    """``exp(−delay s) / (s + 1)``, which is to follow a step."""
    model = linear(-1, 1, 0, 1, 1, delay=delay).model.part([0], [0])
    return Problem("lag", "dense", model, 1.0, (0,), (0,), reference=STEP, **fields)


def pi(gain, leak=0.0):
    """It cancels the lag, and leaves the loop gain ``gain / s``."""
    return ct.ss(-leak, 1, gain, gain)


def checks(faults):
    return [check for check, _ in faults]


@pytest.fixture(scope="module")
def well_tuned():
    problem = lag(0.5, options={"order": 1})
    design = problem.prepared()()
    judge = Judge.of(problem, design)
    assert not list(judge.faults(design))
    return judge, design


def test_the_judge_finds_the_figures_of_a_delayed_integrator():
    judge = Judge(lag(1.0), pi(0.5))
    figures = judge.figures()
    assert figures["crossover"] == pytest.approx(0.5, rel=0.01)
    assert figures["phase_margin"] == pytest.approx(90 - np.degrees(0.5), rel=0.01)
    assert figures["delay_margin"] == pytest.approx(np.pi - 1, rel=0.01)
    assert judge.margins[0].gain_margins.min() == pytest.approx(np.pi, rel=0.01)
    low, high = Judge(lag(), pi(2.0)).settling_time
    assert low < np.log(50) / 2 < high < 1.06 * low


def test_the_judge_finds_the_common_delay_margin_of_a_column():
    gains = np.array([[87.8, -86.4], [108.2, -109.6]])
    model = linear(-np.eye(2), gains, [0, 0], np.eye(2), 1).model.part([0, 1], [0, 1])
    problem = Problem("column", "dense", model, 1.0, (0, 1), (0, 1), reference=STEP)
    # The loop gain has the eigenvalues 1 / s and 3 / s.
    K = np.linalg.solve(gains, [[2.0, 1.0], [1.0, 2.0]])
    figures = Judge(problem, ct.ss(np.zeros((2, 2)), np.eye(2), K, K)).figures()
    assert figures["common_delay_margin"] == pytest.approx(np.pi / 6, rel=0.01)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_unstable_loop_is_seen(dt):
    def K(gain):
        return pi(gain).sample(dt) if dt else pi(gain)

    assert Judge(lag(1.0, dt=dt), K(1.4)).stable
    assert checks(Judge(lag(1.0, dt=dt), K(1.6)).faults(None)) == ["stability"]
    others = (("dense", lag(2.0).model),)
    assert not Judge(lag(1.0, dt=dt, others=others), K(1.4)).stable


def test_a_steady_error_is_seen():
    assert not list(Judge(lag(), pi(1.0)).steady_state_faults())
    assert "steady state" in checks(Judge(lag(), pi(1.0, leak=1e-3)).steady_state_faults())


def test_a_missed_target_is_seen():
    problem = replace(
        lag(), function="assign_moment", reference=(), disturbance=STEP, left=(0.5, 0)
    )
    assert not list(Judge(problem, ct.ss([], [], [], -1.0)).steady_state_faults())
    assert list(Judge(problem, ct.ss([], [], [], -1.01)).steady_state_faults())


@pytest.mark.parametrize(
    ("name", "met", "missed"),
    [
        ("settling_time", 6.5, 5.5),
        ("crossover", 0.49, 0.55),
        ("max_sensitivity", 1.6, 1.55),
        ("max_sensitivity", (1.6, 1.01), (1.6, 0.97)),
        ("max_noise_gain", 1.2, 1.0),
        ("order", 1, 0),
        ("decay_rate", 0.78, 0.82),
    ],
)
def test_a_missed_bound_is_seen(name, met, missed):
    assert not list(Judge(lag(1.0, options={name: met}), pi(0.5)).missed_bounds())
    assert checks(Judge(lag(1.0, options={name: missed}), pi(0.5)).missed_bounds()) == ["bound"]


def spoiled(design, name=None, factor=1.0):
    names = [*LABELS, "decay_rate"]
    figures = {n: getattr(design.margins, n, None) or getattr(design, n) for n in names}
    figures = SimpleNamespace(**figures | ({name: figures[name] * factor} if name else {}))
    figures.margins, figures.pid = figures, None
    return figures


@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.parametrize("name", [*LABELS, "decay_rate"])
def test_a_wrong_figure_is_seen(well_tuned, name, factor):
    judge, design = well_tuned
    assert not list(judge.figure_faults(spoiled(design)))
    assert checks(judge.figure_faults(spoiled(design, name, factor))) == ["figure"]


@pytest.mark.parametrize(
    "line",
    [
        "Noise gain  1e3",
        "Slowest pole  -1e3",
        "Largest error  e[0] = 1.2 at 0 s",
        "Crossover  none; the gain first passes through 1 at 1e3 rad/s",
        "Gain margin  infinite",
        "Steady controls  u[0] = 1.1",
        "Steady controls  u[0] = 1 ± 0.2",
        "Gains  kp = 1e3, ki = 1",
    ],
)
def test_a_wrong_summary_is_seen(well_tuned, line):
    judge, design = well_tuned
    assert list(judge.summary_faults(design, line))


def test_a_high_peak_without_a_flag_is_seen(well_tuned):
    judge, design = well_tuned
    peaked = spoiled(design, "sensitivity", 3 / design.margins.sensitivity)
    assert list(judge.summary_faults(peaked, "Peak sensitivity  3"))
    assert not list(judge.summary_faults(peaked, "Peak sensitivity  3 (above 2)"))


def test_a_wrong_response_is_seen(well_tuned):
    judge, design = well_tuned
    true = design.response()
    assert not list(follow_ups.response_faults(judge, true))
    wrong = SimpleNamespace(time=true.time, outputs=0.9 * true.outputs, inputs=true.inputs)
    assert checks(follow_ups.response_faults(judge, wrong)) == ["response"]


@pytest.mark.parametrize(
    ("reference", "feedback", "complaint"),
    [
        (ct.tf(1, 1), 1.0, None),
        (ct.tf(1, 1), 1.1, "same loop"),
        (ct.tf(0.9, 1), 1.0, "steady state"),
        (ct.tf([4, 1], [2, 1]), 1.0, "overshoots"),
        (ct.tf([-1, 1], [0.5, 1]), 1.0, "undershoots"),
        (ct.tf(1, [3, 1]), 1.0, "settles"),
        (ct.tf([1, 1], [0.1, 1]), 1.0, "bare control"),
    ],
)
def test_a_worse_controller_is_seen(reference, feedback, complaint):
    shaping = ct.ss([], [], [], [[1, -feedback]]) * ct.append(ct.ss(reference), ct.ss(ct.tf(1, 1)))
    found = str(list(follow_ups.controller_faults(Judge(lag(), pi(1.0)), pi(1.0) * shaping, False)))
    assert complaint in found if complaint else found == "[]"


def test_a_broken_limit_and_a_loop_that_stays_wound_up_are_seen():
    t = np.linspace(0, 10, 100)
    run = SimpleNamespace(time=t, inputs=np.exp(-t), outputs=np.exp(-t), steady_state=0 * t)
    assert not list(follow_ups.limited_faults(run, (-1, 1), True))
    assert "leaves" in str(list(follow_ups.limited_faults(run, (-0.9, 0.9), True)))
    run.steady_state = 0 * t + 0.2
    assert "not reach" in str(list(follow_ups.limited_faults(run, (-1, 1), True)))


def spin():
    while True:
        pass


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: np.linalg.inv(np.zeros((1, 1))), ["raw exception"]),
        (lambda: int("one"), ["raw exception"]),
        (lambda: warnings.warn("oh", RuntimeWarning, stacklevel=1), ["stray warning"]),
        (lambda: sys.stdout.write("oh"), ["stray warning"]),
        (spin, ["cut off"]),
        (lambda: cm.regulator(ct.tf([1, 0], [1, 1]), cm.SignalGenerator.constant()), []),
    ],
)
def test_what_the_package_should_not_do_is_seen(call, expected):
    faults = []
    watch.watched("call", call, faults, seconds=0.05 if call is spin else 60)
    assert checks(faults) == expected


class Staged(relations.Case):
    """Its related problem is refused, or gets a loop ten times slower than its own."""

    def related(self, what, problem):
        if self.posed == "refused":
            return relations.Case(problem, None, ValueError("no"), [])
        return relations.Case(problem, Judge(lag(), pi(0.1)), None, [])


@pytest.mark.parametrize(
    ("relation", "own", "related", "expected"),
    [
        (relations.own_figures, 1.0, "refused", relations.SOLVABLE),
        (relations.other_units, 1.0, "refused", relations.SOLVABLE),
        (relations.other_units, None, "slow", relations.SOLVABLE),
        (relations.other_units, 1.3, "slow", "other units"),
        (relations.one_more_sensor, None, "slow", relations.SOLVABLE),
        (relations.one_more_sensor, 0.01, "slow", "one more sensor"),
        (relations.looser_bound, 1.0, "refused", relations.SOLVABLE),
        (relations.looser_bound, None, "slow", relations.SOLVABLE),
        (relations.looser_bound, 1.0, "slow", "looser bound"),
    ],
)
def test_a_broken_relation_is_seen(relation, own, related, expected):
    problem = replace(lag(options={"max_sensitivity": 2.0}), measured=(0, 1))
    judge, refusal = (Judge(lag(), pi(own)), None) if own else (None, ValueError("no"))
    case = Staged(problem, judge, refusal, [], related)
    assert checks(relation(np.random.default_rng(0), case)) == [expected]


def test_a_refusal_whose_nearest_design_meets_the_bounds_is_seen(well_tuned):
    judge, design = well_tuned
    problem = judge.problem.with_options(max_sensitivity=3.0)
    case = relations.Case(problem, None, SimpleNamespace(best=design), [])
    assert checks(relations.known_design(None, case)) == [relations.SOLVABLE]


def test_an_absurdly_slow_default_is_seen():
    assert not list(trial.slowness_faults(Judge(lag(), pi(0.1))))
    assert checks(trial.slowness_faults(Judge(lag(), pi(1e-3)))) == ["absurdly slow"]


def test_runs_are_counted_and_compared(capsys):
    designed = trial.trial(SEEDS[0], design_only=True)
    refused = designed | {"outcome": "refused", "refusal": "MomentError: at 2.5 rad/s."}
    del refused["figures"]
    report.print_counts([designed, refused])
    report.print_comparison([designed], [refused])
    printed = capsys.readouterr().out
    assert "MomentError: at # rad/s." in printed and "designs lost: 1" in printed
