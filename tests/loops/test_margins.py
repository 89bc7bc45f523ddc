"""Peaks and margins, against python-control."""

import control as ct
import numpy as np
import process_judge
import pytest
import scipy.optimize
from oracles import (
    STEP,
    decay_rate,
    parts,
    random_plant,
    response,
    s,
    tone,
)

import control_moment as cm


def by_polynomials(sys, omega):
    """The response of one channel. Those in ``z − 1`` keep the digits that those in `z` lose."""
    A, x = sys.A, 1j * omega
    if sys.dt:
        A, x = A - np.eye(len(A)), np.expm1(x * sys.dt)
    denominator = np.poly(A)
    numerator = np.poly(A - sys.B @ sys.C) - denominator
    return np.polyval(numerator, x) / np.polyval(denominator, x) + sys.D.item()


@pytest.mark.parametrize(("m", "p"), [(2, 2), (1, 3), (3, 2)])
def test_the_peak_sensitivity_is_taken_where_the_loop_has_fewer_channels(rng, m, p):
    plant = random_plant(rng, m=m, p=p, stable=True)
    design = cm.preserve_moment(plant, tone(1).S, np.eye(3, 2))
    G, K = plant[:, :m], design.compensator
    loop = G * K if p <= m else K * G
    expected = ct.linfnorm(ct.feedback(ct.ss([], [], [], np.eye(min(m, p))), loop, 1))[0]
    assert design.peak_sensitivity == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("dt", [0, 0.02])
@pytest.mark.parametrize(
    ("G", "signal"),
    [
        (1 / (s + 1) ** 3, STEP),
        (1 / s**2, STEP),
        (1 / (s - 1), STEP),
        ((1 - s) / (s + 1) ** 2, STEP + tone(2)),
        (1 / (s * (s + 1)) + 0.5 / (s**2 + 0.02 * s + 100), STEP),
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_the_margins_of_one_loop(G, signal, dt):
    G = ct.ss(G).sample(dt) if dt else ct.ss(G)
    design = cm.regulator(G, signal)
    K, margins = design.compensator, design.margins
    omega = np.geomspace(1e-3, np.pi / dt if dt else 1e4, 100_000)
    L = by_polynomials(G, omega) * by_polynomials(K, omega)
    crossings = np.flatnonzero(np.diff(np.abs(L) > 1))
    lags = np.angle(-L[crossings])
    assert margins.sensitivity == pytest.approx(np.abs(1 / (1 + L)).max(), rel=1e-3)
    assert margins.complementary_sensitivity == pytest.approx(np.abs(L / (1 + L)).max(), rel=1e-3)
    assert margins.noise_gain == pytest.approx(ct.linfnorm(ct.feedback(K, G))[0], rel=1e-3)
    assert margins.crossover == pytest.approx(omega[crossings[-1]], rel=1e-3)
    assert margins.phase_margin == pytest.approx(np.degrees(np.abs(lags).min()), abs=0.5)
    delays = lags % (2 * np.pi) / omega[crossings]
    assert margins.delay_margin == pytest.approx(delays.min(), rel=1e-2)
    for power, is_stable in [(-0.99, True), (0.99, True), (1.01, False)]:
        loop = ct.feedback(margins.gain_margin**power * G * K)
        assert (decay_rate(loop.A, dt) > 0) == is_stable


@pytest.mark.usefixtures("brief_tuning")
def test_the_peaks_of_several_loops_are_least_over_all_units(rng):
    A, B, C, D = parts(random_plant(rng, stable=True))[:4]
    units = np.array([[1e-3], [1e2]])
    G = ct.ss(A, B, units * C, units * D)
    design, x = cm.regulator(G, STEP), 1j * np.geomspace(1e-3, 1e3, 1000)
    S = np.linalg.inv(np.eye(2) + response(G, x) @ response(design.compensator, x))
    for M, found in [
        (S, design.margins.sensitivity),
        (np.eye(2) - S, design.margins.complementary_sensitivity),
    ]:
        least = scipy.optimize.minimize_scalar(
            lambda d, M=M: np.linalg.norm(M * np.exp([[0, d], [-d, 0]]), 2, axis=(1, 2)).max(),
            bounds=(0, 20),
            options={"xatol": 1e-3},
        )
        assert found == pytest.approx(least.fun, rel=3e-3)
    assert design.peak_sensitivity > 100 * design.margins.sensitivity


@pytest.mark.usefixtures("brief_tuning")
def test_the_delay_margin_is_the_delay_that_the_loop_survives():
    design = cm.regulator(cm.DelayPlant(3 / (4 * s + 1), 1.0), STEP, order=1)
    for share, is_stable in [(0.98, True), (1.02, False)]:
        delay = 1 + share * design.margins.delay_margin
        assert process_judge.peaks([3], [4, 1], delay, design.compensator)[3] == is_stable


@pytest.mark.parametrize("dt", [0, 1e-5])
def test_a_brief_peak_counts_for_the_settling_time_beside_a_slow_tail(dt):
    """The transient is exp(−1000 t) − exp(−2000 t), whose peak is 1/4, and a tail of 0.001."""
    plant = ct.ss(np.diag([-1000, -2000, -0.01]), [1, 1, 1], [1000, -2000, 1e-5], 0)
    plant = plant.sample(dt) if dt else plant
    design = cm.preserve_moment(plant, STEP, method="low_gain", gain=1000)
    assert design.settling_time == pytest.approx(np.log(1 / (0.005 - 0.001)) / 1000, rel=0.02)


def test_a_signal_in_small_units_counts_for_the_settling_time():
    """The first load leaves a slow transient, and the second a fast one 1e10 times larger."""
    plant = cm.Plant(ct.ss(np.diag([-0.1, -10]), [0, 1], [1, 1], 0), np.diag([0.1, 1e11]))
    loads = cm.SignalGenerator.stack(STEP, STEP)
    design = cm.preserve_moment(plant, loads, method="low_gain", gain=1)
    assert design.settling_time == pytest.approx(np.log(50) / 0.1, rel=0.02)


def test_a_large_gain_margin_beside_a_zero_of_the_loop_gain_is_found():
    from sampler.draw import draw

    problem = draw(5764)  # a gantry whose compensator has zeros on two tones
    design = problem.prepared()()
    K, G, margin = design.compensator, design.plant[:, :2], design.margins.gain_margin
    rates = [
        max(ct.feedback(G * np.diag(factors), K, 1).poles().real.max() for factors in both)
        for k in (0.97 * margin, 1.03 * margin)
        for both in [([k, 1], [1, k])]
    ]
    assert rates[0] < 0 < rates[1]


def test_a_resonance_with_a_damping_of_1e_8_shows_in_the_margins():
    # At this low gain, removing three quarters of the tone takes a very thin resonance.
    plant, tone = ct.tf(1, [1, 1]), cm.SignalGenerator.sinusoid(1.0)
    target = cm.moment(plant, tone) / 4
    design = cm.assign_moment(plant, tone, target, method="low_gain", gain=2e-8)
    # On the tone, S = 1/4 and so |K S| = (3/4) / |G|.
    assert design.margins.noise_gain == pytest.approx(0.75 * np.sqrt(2), rel=0.02)
    assert design.margins.crossover == pytest.approx(1.0, rel=1e-6)
