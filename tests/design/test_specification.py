"""Bounds on the loop: each is met on every plant, or the error says why it cannot be."""

import pickle

import control as ct
import numpy as np
import process_judge
import pytest
from oracles import (
    MOTOR,
    STEP,
    assert_solves,
    decay_rate,
    densified,
    heated_rod,
    peaks,
    s,
    settled_at,
    tone,
)

import control_moment as cm

LAGS, ROD = 1 / (s + 1) ** 3, heated_rod(320)
# The plant as it is given, a model to judge with, and its rate.
KINDS = {
    "dense": (LAGS, LAGS, 1),
    "discrete": (ct.ss(LAGS).sample(0.1), ct.ss(LAGS).sample(0.1), 1),
    "delayed": (cm.DelayPlant(LAGS, 0.2), LAGS * ct.tf(*ct.pade(0.2, 8)), 0.7),
    "measured": (ct.frd(LAGS, np.geomspace(1e-3, 100, 300)), LAGS, 1),
    "sparse": (ROD, ct.balred(densified(ROD), 12), 30),
}


def step_transients(G, K, end):
    G = ct.ss(G)
    t = np.arange(0, end, G.dt or end / 3000)
    return t, [
        ct.step_response(loop, t).outputs for loop in (ct.feedback(1, G * K), ct.feedback(G, K))
    ]


@pytest.mark.parametrize("kind", ["dense", "delayed", "measured", "sparse"])
def test_a_settling_time_is_met_and_not_much_more(kind):
    plant, model, rate = KINDS[kind]
    design = cm.regulator(plant, STEP, STEP, settling_time=9 / rate, max_sensitivity=1.7)
    t, transients = step_transients(model, design.compensator, 30 / rate)
    reached = max(settled_at(t, each) for each in transients)
    assert 6 / rate < reached <= 9 / rate
    assert design.settling_time == pytest.approx(reached, rel=0.03)
    assert max(peaks(model, design.compensator, 1e-3 * rate, 1e3 * rate)[:2]) <= 1.7
    assert not design.compensator.D.any()


@pytest.mark.parametrize("kind", ["discrete", "delayed", "sparse"])
def test_a_pid_uses_up_its_noise_gain(kind):
    plant, model, rate = KINDS[kind]
    bound = 8 / abs(ct.dcgain(model))
    design = cm.regulator(plant, STEP, STEP, order=2, max_sensitivity=1.5, max_noise_gain=bound)
    S, T, noise = peaks(model, design.compensator, 1e-3 * rate, 1e4 * rate)
    assert design.compensator.nstates <= 2
    assert max(S, T) <= 1.5
    assert 0.98 * bound < noise <= bound


def test_a_sampled_motor_settles_in_time():
    motor = ct.ss(MOTOR).sample(2e-4)
    K = cm.regulator(motor, STEP, STEP, settling_time=0.04).compensator
    t, transients = step_transients(motor, K, 0.2)
    assert max(settled_at(t, each) for each in transients) <= 0.04
    assert max(peaks(motor, K, 1, 1e5)[:2]) <= 2


def test_a_buck_converter_crosses_over_where_it_is_asked_to():
    buck = 15 * (8e-6 * s + 1) / (6.32e-9 * s**2 + 4.85e-5 * s + 1.003)
    K = cm.regulator(buck, STEP, crossover=6.3e4, max_sensitivity=1.4).compensator
    assert abs((buck * K)(6.3e4j)) >= 1 > abs((buck * K)(6.4e4j))
    assert max(peaks(buck, K, 1e2, 1e8)[:2]) <= 1.4


def lcl_filter(grid):
    L1, L2, C, R, r = 2e-3, 1e-3 + 1e-3 * grid, 1e-5, 3, 0.1
    A = [[-(r + R) / L1, -1 / L1, R / L1], [1 / C, 0, -1 / C], [R / L2, 1 / L2, -(r + R) / L2]]
    return ct.ss(A, [1 / L1, 0, 0], [0, 0, 1], 0).sample(1e-4) * ct.ss(0, 1, 1, 0, 1e-4)


def test_an_inverter_works_on_every_grid():
    harmonics, others = cm.SignalGenerator.periodic(0.02, [1, 5, 7, 11, 13]), [0, 1, 2, 4, 5]
    options = {"other_plants": list(map(lcl_filter, others)), "max_sensitivity": 2}
    design, worst = cm.regulator(lcl_filter(3), None, harmonics, **options), 0
    for G in map(lcl_filter, range(6)):
        worst = max(worst, *peaks(G, design.compensator, 30, 1e5)[:2])
        assert decay_rate(ct.feedback(G * design.compensator).A, 1e-4) >= 10
    assert worst <= 2
    assert design.margins.sensitivity == pytest.approx(worst, rel=2e-3)


def test_a_vibration_is_reduced_although_the_modes_drift():
    def structure(factor):
        pairs = zip([1000, 640, 360], 2 * np.pi * factor * np.array([5, 31, 87]), strict=True)
        return sum(ct.ss(k / (s**2 + 0.02 * w * s + w**2)) for k, w in pairs)

    hum, plants = tone(56 * np.pi), [structure(factor) for factor in (1, 0.95, 1.05)]
    M_des = 0.1 * cm.moment(plants[0], hum)
    design = cm.assign_moment(plants[0], hum, M_des, other_plants=plants[1:], max_sensitivity=2)
    assert_solves(design)
    assert all(max(peaks(G, -design.compensator, 10, 2e3)[:2]) <= 2 for G in plants)


def test_other_plants_may_be_of_other_kinds():
    others = [cm.DelayPlant(LAGS, 1.0), ct.frd(2 * LAGS, np.geomspace(1e-3, 100, 300))]
    design = cm.regulator(LAGS, STEP, order=1, max_sensitivity=1.6, other_plants=others)
    design = pickle.loads(pickle.dumps(design))
    judged = [
        process_judge.peaks([k], [1, 3, 3, 1], delay, design.compensator)
        for k, delay in [(1, 1), (2, 0)]
    ]
    assert all(stable and max(S, T) <= 1.6 for S, T, _, stable in judged)
    assert design.margins.sensitivity == pytest.approx(max(S for S, *_ in judged), rel=1e-3)


def test_a_start_that_is_unstable_on_another_plant_is_stabilised():
    K = cm.regulator(1 / (s + 1), STEP, other_plants=[0.1 / (s - 5)]).compensator
    assert all(
        decay_rate(ct.feedback(G * K).A) > 0 for G in map(ct.ss, [1 / (s + 1), 0.1 / (s - 5)])
    )


def test_several_loops_of_low_order():
    G = ct.ss(
        ct.combine_tf([[2 / (s + 1) ** 2, 1 / (3 * s + 1)], [-1 / (s + 2), 1 / (s + 1) ** 3]])
    )
    design = cm.regulator(G, STEP, order=2, crossover=0.5, max_sensitivity=1.5)
    assert_solves(design)
    S = np.linalg.inv(np.eye(2) + G(0.5j) @ design.compensator(0.5j)).diagonal()
    assert design.compensator.nstates == 2
    assert np.abs(1 / S - 1).min() == pytest.approx(1, abs=0.02)


def test_himat_has_a_better_margin_than_by_its_decay_rate():
    design = cm.assign_moment(*cm.examples.himat(), settling_time=20)
    assert_solves(design)
    assert design.settling_time <= 20
    assert design.margins.sensitivity < 2
    as_fast = cm.assign_moment(*cm.examples.himat(), decay_rate=0.3)
    assert design.peak_sensitivity < as_fast.peak_sensitivity


@pytest.mark.parametrize("speed", [{"settling_time": 15}, {"crossover": 0.5}])
def test_the_nearest_design_is_no_worse_than_one_without_the_speed(speed):
    plant = cm.DelayPlant(ct.tf(2, [40, 14, 1]), 3)
    bounds = {"order": 1, "max_sensitivity": 1.6}

    def distance(design):
        slow = (
            design.settling_time / 15
            if "settling_time" in speed
            else 0.5 / design.margins.crossover
        )
        return slow * max(design.margins.sensitivity / 1.6, 1)

    with pytest.raises(cm.SpecificationError) as raised:
        cm.regulator(plant, STEP, STEP, **bounds, **speed)
    unhurried = cm.regulator(plant, STEP, STEP, **bounds)
    assert distance(raised.value.best) <= 1.02 * distance(unhurried)


@pytest.mark.parametrize(
    ("plant", "asked", "words", "remedy"),
    [
        ((2 - s) / (s**2 - 1), {"max_sensitivity": 2}, "zero at 2.*pole at 1.*above 3,", 4.5),
        (cm.DelayPlant(LAGS, 2.0), {"settling_time": 2}, "settles in .*delay of 2", 20),
        (LAGS, {"max_noise_gain": 0.5}, "steady state itself takes a noise gain of", 1.5),
        (1 / s**2, {"order": 1}, "has order", 2),
        (ct.ss(LAGS).sample(1), {"crossover": 5}, "only up to.*Sampling", 0.3),
    ],
)
def test_a_bound_that_cannot_be_met_is_named_with_its_cause(plant, asked, words, remedy):
    ((name, value),) = asked.items()
    with pytest.raises(
        cm.SpecificationError, match=f"{name}={value} is not met.*{words}"
    ) as raised:
        cm.regulator(plant, STEP, **asked)
    assert pickle.loads(pickle.dumps(raised.value)).best.decay_rate > 0
    assert cm.regulator(plant, STEP, **{name: remedy}).moment_error < 1e-9


@pytest.mark.usefixtures("brief_tuning")
def test_plants_that_no_integrator_suits_are_named():
    with pytest.raises(cm.SpecificationError, match=r"other_plants\[1\], the loop is not stable"):
        cm.regulator(LAGS, STEP, other_plants=[LAGS, -LAGS])


def test_the_users_own_gains_are_checked_and_not_changed():
    with pytest.raises(cm.SpecificationError, match="gain fixes the compensator") as raised:
        cm.regulator(LAGS, STEP, method="low_gain", gain=0.8, max_sensitivity=2)
    assert raised.value.best.compensator(1j) == pytest.approx(0.8 / 1j)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 1.5}, "order must be a whole number"),
        ({"crossover": -1}, "crossover must be positive"),
        ({"settling_time": np.nan}, "settling_time contains NaN"),
        ({"other_plants": [ct.ss(LAGS).sample(1)]}, "mixed time bases"),
        ({"other_plants": [ct.ss(-1, [[1, 1]], 1, 0)]}, r"other_plants\[0\] has"),
    ],
)
def test_a_bad_bound_is_named(options, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.regulator(LAGS, STEP, **options)


@pytest.mark.usefixtures("brief_tuning")
def test_progress_counts_the_steps(capsys):
    cm.regulator(LAGS, STEP, order=1, progress=True)
    assert "tuning" in capsys.readouterr().err


@pytest.mark.parametrize("order", [1, 4])
def test_a_direct_term_does_not_draw_the_gain_to_infinity(order):
    valve = ct.ss(-0.5, 0.9, 1, 0.45)
    K = cm.regulator(valve, STEP, STEP, max_sensitivity=2, order=order).compensator
    assert abs(valve.D * K.D).item() < 1
    late = ct.feedback(valve * K * ct.tf(*ct.pade(0.003, 3)))
    assert late.poles().real.max() < 0


@pytest.mark.usefixtures("brief_tuning")
def test_a_fast_sampling_is_not_blamed_for_a_slow_loop():
    plant = ct.ss(ct.tf([-1, 1], [1, 2, 1])).sample(1e-3)
    with pytest.raises(cm.SpecificationError, match="zero outside the unit circle") as raised:
        cm.regulator(plant, STEP, crossover=3, max_sensitivity=2, order=1)
    assert "Sampling" not in str(raised.value)
