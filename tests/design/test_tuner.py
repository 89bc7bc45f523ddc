"""The loop around the steady state."""

import control as ct
import numpy as np
import process_judge
import pytest
import scipy.optimize
import scipy.signal
from oracles import (
    COLUMN,
    MOTOR,
    RAMP,
    STEP,
    WOOD_BERRY,
    blkdiag,
    osc,
    parts,
    peaks,
    random_plant,
    response,
    s,
    same_poles,
    settled_at,
    tone,
)

import control_moment as cm

METHODS = ["observer", "augmented"]


@pytest.mark.parametrize("method", METHODS)
def test_the_default_loop_does_not_depend_on_units(rng, method, monkeypatch):
    # Each step of the optimiser may double a rounding error, so after 50 of them two searches are
    # only as close as their tolerance. A short one shows that they take the same steps.
    monkeypatch.setattr("control_moment._design.tuner.descent._WORK", 25)
    A, B, C, D, P, Q = parts(random_plant(rng))
    S, L, M_des = blkdiag(0, osc(1.3)), rng.standard_normal((3, 3)), rng.standard_normal((2, 3))
    x, u, y = (
        10 ** rng.uniform(-5, 5, 5),
        10 ** rng.uniform(-5, 5, 2),
        10 ** rng.uniform(-5, 5, (2, 1)),
    )
    rate, w = 10 ** rng.uniform(-5, 5), np.array([1e-4, 1e3, 1e3])
    sys = ct.ss(rate * A * x / x[:, None], rate * B * u / x[:, None], y * C * x, y * D * u)
    scaled = cm.Plant(sys, rate * P / x[:, None], y * Q)
    plain = cm.assign_moment(cm.Plant(ct.ss(A, B, C, D), P, Q), S, L, M_des, method=method)
    other = cm.assign_moment(scaled, rate * S, L * w, y * M_des * w, method=method)
    same_poles(other.poles / rate, plain.poles, 1e-3)  # balancing stops at three digits


@pytest.mark.parametrize(
    ("sys", "reference", "own_time"),
    [
        (1 / (1e-8 * s**2 + 1e-6 * s + 1), tone(2 * np.pi * 400), 1 / 400),
        (500 / ((1800 * s + 1) * (60 * s + 1)), RAMP, 1800),
        ((1 - s) / (s + 1) ** 3, STEP, 3),
        ((1 / (s * (s + 1))).sample(1e-3), STEP, 2),
    ],
    ids=["inverter", "furnace", "inverse response", "fast sampling"],
)
def test_default_loops_are_sensible(sys, reference, own_time):
    design = cm.regulator(sys, reference, STEP)
    omega = np.geomspace(0.01, 100, 2000) / own_time
    points = np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega
    peak = np.abs(1 / (1 + sys(points) * design.compensator(points))).max()
    assert design.peak_sensitivity == pytest.approx(peak, rel=1e-2)
    assert peak < 2.3
    assert design.settling_time < 8 * own_time  # twice the four time constants of a lag


def default(G, *signals):
    return cm.regulator(G, *(signals or [STEP]))


def test_a_double_integrator():
    assert peaks(1 / s**2, default(1 / s**2).compensator, 1e-3, 1e3)[1] <= 1.5


def test_a_negligible_pole_changes_nothing():
    plants = MOTOR, MOTOR / (s / 1.45e6 + 1)
    loops = [G * default(G).compensator for G in plants]
    assert ct.margin(loops[0])[3] == pytest.approx(ct.margin(loops[1])[3], rel=0.1)
    assert all(ct.linfnorm(ct.feedback(loop))[0] <= 1.5 for loop in loops)


def test_the_order_of_a_pade_model_changes_nothing():
    x = 1j * np.geomspace(0.01, 5, 30)
    low, high = (default(3 / (4 * s + 1) * ct.tf(*ct.pade(1, n))).compensator(x) for n in (5, 10))
    np.testing.assert_allclose(low, high, rtol=0.1)


def test_a_loop_for_a_pade_model_keeps_its_margins_on_the_true_delay():
    K = default(ct.tf(*ct.pade(1, 4)) / (0.3 * s + 1) ** 2).compensator
    S, T, _, stable = process_judge.peaks([1], [0.09, 0.6, 1], 1, K)
    assert stable
    assert (S <= 2, T <= 1.5) == (True, True)


def test_a_car_is_faster_than_without_control():
    loop = ct.feedback(default(1 / (1000 * s + 50)).compensator / (1000 * s + 50))
    assert ct.step_info(loop)["SettlingTime"] < 78 / 2


def test_a_slow_lag_behind_integrators_sets_no_speed():
    G = ct.ss(np.eye(4, k=1) - np.diag([0, 0, 0, 0.0125]), np.eye(4)[3], [-51.5, 0, 0.25, 0], 0)
    K, t = default(G).compensator, np.linspace(0, 60, 3000)
    assert settled_at(t, ct.step_response(ct.feedback(1, G * K), t).outputs) < 45
    assert peaks(G, K, 1e-3, 1e3)[0] <= 2.5


def test_the_mesh_of_a_rod_changes_neither_effort_nor_order():
    efforts = []
    for n in (10, 50, 200):
        A = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - np.diag([1, *[2] * (n - 2), 3]))
        x = (np.arange(n) + 0.5) / n
        design = default(ct.ss(A, 1.0 * (abs(x - 0.35) < 0.05), (abs(x - 0.15) < 0.05) * 10 / n, 0))
        efforts.append(np.abs(design.response().inputs).max() / design.M_c.item())
        assert design.compensator.nstates <= 7
    assert max(efforts) < min(10, 1.1 * min(efforts))


def test_a_long_filter():
    h = scipy.signal.firwin(65, [200, 6000], pass_zero=False, fs=16000)
    register = ct.ss(np.eye(64, k=-1), np.eye(64, 1), h[1:], h[0], 1 / 16000)
    G = ct.tf(h, np.eye(65)[0], 1 / 16000)
    K = default(G, None, tone(600 * np.pi) + tone(1200 * np.pi)).compensator
    S, _, noise = peaks(register, K, 100, 1e5)
    assert (S <= 2, noise < 10) == (True, True)


def test_the_peak_of_a_jet_engine_is_not_that_of_its_units(plants):
    data = np.load(plants / "ctdsx_1_06_j100_jet_engine.npz")
    signal = cm.SignalGenerator(blkdiag(0, osc(10)), np.eye(3))
    design = cm.assign_moment(ct.ss(*(data[key] for key in "ABCD")), signal, 0)
    assert design.margins.sensitivity < 2.7
    assert "thin" not in str(design)


def test_a_distillation_column_on_its_true_delays():
    K, x = default(WOOD_BERRY, STEP, STEP).compensator, 1j * np.geomspace(1e-3, 30, 4000)
    G = COLUMN(x).transpose(2, 0, 1) * np.exp(-x[:, None, None] * WOOD_BERRY.delay)
    S = np.linalg.inv(np.eye(2) + G[:, :, :2] @ response(K, x))
    assert max(np.linalg.norm(M, 2, axis=(1, 2)).max() for M in (S, np.eye(2) - S)) <= 2
    assert not K.D.any()


@pytest.mark.parametrize(
    ("task", "index", "worst"),
    # The default gain is moderate, and on a lag of 1000 delays the best PID's is enormous.
    [("pi", 20, 1.1), ("pid", 75, 1.1), ("default", 75, 1.2), ("default", 20, 7000)],
)
def test_processes_of_the_test_batch(plants, index, task, worst):
    import process_batch

    _, process, figures = list(process_batch.processes(plants))[index]
    found = process_batch.measure(task, process, figures)
    assert found["within"]
    assert found["iae"] < worst


def test_a_longer_delay_slows_the_default_loop_gradually():
    lags = 2 / ((5 * s + 1) * (s + 1))
    crossovers = [
        cm.regulator(cm.DelayPlant(lags, delay), STEP, STEP).margins.crossover
        for delay in (0.5, 0.7, 1)
    ]
    assert min(crossovers) > 0.7 * max(crossovers)


def test_a_large_unstable_plant_gets_a_small_compensator():
    rng, n = np.random.default_rng(0), 260
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 0.88 * np.eye(n)
    plant = ct.ss(A, rng.standard_normal((n, 3)), rng.standard_normal((3, n)), 0)
    assert np.linalg.eigvals(A).real.max() > 0
    K = cm.regulator(plant, STEP).compensator
    assert K.nstates < n / 3
    assert ct.feedback(plant * K, np.eye(3)).poles().real.max() < 0
