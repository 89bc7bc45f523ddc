"""Transfer functions, judged from their own coefficients."""

import copy
import pickle
import tracemalloc
import warnings

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.signal
import transfer_functions as sweep
from numpy.testing import assert_allclose, assert_array_equal

import control_moment as cm
from control_moment._plants.dense.rational import Layout

pytestmark = pytest.mark.usefixtures("brief_tuning")

s, z = ct.tf("s"), ct.tf([1, 0], 1, 0.01)
step, tone = cm.SignalGenerator.constant(), cm.SignalGenerator.sinusoid


def fir(taps):
    return ct.tf(taps, np.eye(1, len(taps) + 1)[0], 0.01)


def rigid_body_with(modes):
    return 1 / s**2 + sum(1 / (s**2 + 400 * k * s + 1e8 * k**2) for k in range(1, modes + 1))


def solves(task, G, omega=1.0):
    with mpmath.workdps(sweep.DIGITS):
        return task(G, G, omega)


@pytest.mark.parametrize("family", sweep.FAMILIES)
@pytest.mark.parametrize("seed", range(2))
def test_random_moments(family, seed):
    plant = sweep.FAMILIES[family](np.random.default_rng(seed), 1.0)
    assert sweep.outcome(sweep.moment, *plant) == "solved"


@pytest.mark.parametrize("family", sweep.FAMILIES)
@pytest.mark.parametrize("task", [sweep.regulator, sweep.assignment])
@pytest.mark.parametrize("seed", [4])
def test_random_designs(family, task, seed):
    size = {"fir": 0.1, "delay": 0.1, "matrix": 0.1, "flexible": 0.25}.get(family, 1.0)
    plant = sweep.FAMILIES[family](np.random.default_rng(seed), size)
    assert sweep.outcome(task, *plant) == "solved"


def test_the_poles_of_a_loop_that_spans_ten_decades():
    assert solves(sweep.regulator, sweep.decades(np.random.default_rng(72), 1.0)[0])


def test_a_regulator_for_a_delay_of_120_samples():
    assert solves(sweep.regulator, ct.tf(0.1, [1, -0.9, *np.zeros(120)], 0.01))


def test_the_judge_sees_an_unstable_loop():
    for G, gain in [(1 / (s + 1) ** 3, 8.0), (1 / z / (z - 0.5), 1.0)]:
        for factor in (0.9, 1.1):
            lag = ct.ss(0, 1, 1, 0, G.dt) if G.dt else ct.ss(-1e6, 1e6, 1, 0)
            K = factor * gain * lag
            expected = max(ct.feedback(ct.ss(G) * K).poles(), key=abs if G.dt else np.real)
            stable = abs(expected) < 1 if G.dt else expected.real < 0
            with mpmath.workdps(50):
                assert sweep.judge_loop(G, K, -1, 0.5j)[0] == stable


@pytest.mark.parametrize(
    "G",
    [
        fir(np.ones(80) / 80),
        0.1 / (z - 0.9) / z**33,
        (1 - s) ** 3 / (s + 1e-5) ** 3,
        rigid_body_with(1),
        rigid_body_with(6),
        (s**2 - 206) / (s**3 * (4 * s + 0.05)),
        (s + 3) / (s**2 * (s**2 - 4)),
        1 / (s**2 + 2) ** 2 / (s + 0.3),
        ct.tf(*scipy.signal.butter(8, 0.02), 0.01),
        ct.c2d(1 / (s + 1) ** 5, 0.003),
    ],
)
def test_hard_plants(G):
    assert solves(sweep.moment, G, 3.0)
    assert solves(sweep.regulator, G)


def test_coefficients_that_span_150_decades():
    assert solves(sweep.moment, rigid_body_with(16), 3.0)


def test_a_tone_on_a_plant_with_feedthrough_and_slow_poles():
    G = (1 - s) ** 3 / (s + 1e-5) ** 3
    with mpmath.workdps(100):
        K = cm.regulator(G, disturbance=tone(3)).compensator
        stable, gain, _ = sweep.judge_loop(G, K, -1, 3j)
    assert stable and abs(gain) < 1e-8


@pytest.mark.parametrize("k", [33, 150, 500])
def test_a_lag_behind_a_delay(k):
    assert_allclose(cm.moment(ct.tf(0.1, [1, -0.9, *np.zeros(k)], 0.01), step), 1, rtol=1e-13)


def test_what_is_exact_stays_exact():
    taps = scipy.signal.firwin(65, 0.2)
    assert_array_equal(cm.Plant(fir(taps)).C[0], taps)
    assert not cm.Plant(fir(taps)).poles().any()
    assert np.sum(cm.Plant((s**2 - 206) / (s**3 * (4 * s + 0.05))).poles() == 0) == 3
    assert cm.Plant((s + 1) ** 3 / (s + 1e-5) ** 3).D == 1
    comb = cm.Plant(ct.tf(0.5, [1, *np.zeros(69), -0.5], 0.01))
    assert_allclose(np.abs(comb.poles()), 0.5 ** (1 / 70), rtol=1e-13)


@pytest.mark.parametrize(
    "G", [(s + 1) ** 2 / (s**2 * (s + 1e5)), ct.tf(np.ones(100), [1, -1.5, *np.zeros(99)], 0.01)]
)
def test_a_quotient_that_would_cancel(G):
    assert solves(sweep.moment, G, 0.01)


def test_integrators_that_sampling_has_split_set_no_time_scale():
    assert cm.regulator(ct.c2d(1 / s**2 / (s + 1), 0.01), step).decay_rate > 0.05


def test_zeros_on_the_mode_give_zero():
    for G in s**2 / (s + 1) / (s + 2) / (s + 3), ct.tf(*scipy.signal.butter(8, 0.95, "high"), 1):
        assert_allclose(cm.moment(G, step), 0, atol=1e-14)


@pytest.mark.parametrize("unit", [1e-16, 1e-100, 1e100])
def test_small_and_large_coefficients_are_no_cause_for_a_warning(unit):
    with warnings.catch_warnings(action="error"):
        assert_allclose(cm.moment(ct.tf([unit, 3 * unit], [1, 3, 2]), step), 1.5 * unit)


@pytest.mark.parametrize(
    ("entries", "order"),
    [
        ([[1 / s + 1 / s**2]], 2),
        ([[1 / (s - 1.1) + 1 / (s - 1.1) ** 2 + 1 / (s + 0.3)]], 3),
        ([[(s - 1 - 1e-9) / (s - 1) / (s + 2)]], 2),
        ([[1 / (s + 1) / (s + 1e5) ** 4]], 5),
        ([[1 / s / (s + 1), 2 / s / (s + 2)]], 3),
        ([[1 / s / (s + 1), 2 / s / (s + 2)], [3 / s / (s + 3), 3 / s / (s + 1)]], 6),
        ([[1 / s / (s + 1), 2 / s / (s + 2)], [3 / s / (s + 3), 1 / s / (s + 1)]], 5),
        ([[1 / (s - 1.1) / (s + 0.7), 2 / (s - 1.1) / (s + 2.3)], [0 * s, 1 / (s + 1)]], 4),
        ([[1 / z**30, 2 / z**50], [3 / z**10, 1 / z**30]], 60),
        ([[0.1 / (z - 1) / z**9, 0.2 / (z - 1) / (z - 0.3) / z**9]], 11),
        ([[ct.tf(2, 1), ct.tf(0, 1)]], 0),
    ],
)
def test_shared_poles_appear_once(entries, order):
    G = ct.combine_tf(entries)
    plant = cm.Plant(G)
    assert plant.nstates == order
    assert_allclose(plant(0.6 + 0.8j), G(0.6 + 0.8j), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_that_was_converted_from_states(seed):
    A, B, C = np.split(np.random.default_rng(seed).standard_normal((9, 5)), [5, 7])
    A[:, 0] *= seed % 2  # an integrator, which the conversion rounds in each row differently
    states = ct.ss(A, B.T, C, 0)
    design = cm.regulator(ct.tf(states), step)
    assert design.plant.nstates == 5
    assert ct.feedback(states * design.compensator, np.eye(2)).poles().real.max() < 0


def test_controllers_are_read_in_the_same_way():
    G, K = 0.5 / (z - 0.5), -0.5 * fir(np.ones(80) / 80)
    assert_allclose(cm.moment(cm.close_loop(G, K), step), 2 / 3)
    assert_allclose(cm.canonical_parameters(G, K, step).M_c, -1 / 3)


def spoil(monkeypatch, change):
    build = Layout.realization

    def spoilt(layout, basis):
        form = build(layout, basis)
        change(form)
        return form

    monkeypatch.setattr(Layout, "realization", spoilt)


def test_a_wrong_form_is_refused(monkeypatch):
    spoil(monkeypatch, lambda form: np.multiply(form.C, 1 + 1e-7, out=form.C))
    for call in cm.Plant, lambda K: cm.close_loop(ct.ss(-1, 1, 1, 0), K):
        with pytest.raises(cm.AccuracyError, match="reproduces its coefficients"):
            call(1 / (s + 1) ** 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda G: cm.moment(G, tone(1e5)),
        lambda G: cm.moment(
            pickle.loads(pickle.dumps(copy.copy(cm.Plant(G, P=[1, 0])))), tone(1e5)
        ),
        lambda G: cm.frequency_moments(G, 1e5j, 0),
        lambda G: cm.moment_transfer_operator(G, tone(1e5)),
        lambda G: cm.assign_moment(G, tone(1e5), 0),
        lambda G: cm.regulator(G, tone(1e5)),
    ],
)
def test_a_form_that_is_wrong_only_at_the_mode_is_refused(monkeypatch, call):
    spoil(monkeypatch, lambda form: form.D.fill(1e-13))
    G = 1 / (s + 1) ** 2
    assert_allclose(cm.moment(G, step), 1)
    with pytest.raises(cm.AccuracyError, match="at ±100000j"):
        call(G)


@pytest.mark.parametrize(
    ("call", "order", "limit"),
    [(cm.moment, 12_001, "10,000"), (cm.regulator, 4_001, "4,000")],
)
def test_a_size_limit_comes_before_the_matrices(call, order, limit):
    G = ct.tf(1, [1, *np.zeros(order - 1), 0.5], 1)
    tracemalloc.start()
    with pytest.raises(cm.MomentError, match=f"is {order:,}, above the limit of {limit}"):
        call(G, step)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
