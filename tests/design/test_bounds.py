"""A bound means what the help says, and a figure is what a simulation or a dense sweep shows."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from oracles import STEP, decay_rate, loop_matrices, peaks, response, s, settled_at, tone

import control_moment as cm


def loop_gain(G, K, omega):
    return np.abs(response(G, 1j * omega) * response(K, 1j * omega))[:, 0, 0]


@pytest.mark.parametrize(
    ("plant", "signals", "options"),
    [
        (cm.DelayPlant(1 / (s + 1), 1), (STEP, tone(20)), {"crossover": 5, "order": 3}),
        ((1 - s) / (s + 1) ** 2, (STEP,), {"crossover": 3, "max_sensitivity": 2}),
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_a_bump_or_a_tone_at_the_crossover_does_not_pass_for_it(plant, signals, options):
    with pytest.raises(cm.SpecificationError, match="loop gain above 1 only up to"):
        cm.regulator(plant, *signals, **options)


@pytest.mark.parametrize(
    ("G", "signals"),
    [
        (9.81 / (s**4 + 0.5 * s**3 + 11.28 * s**2 + 4.905 * s), (STEP,)),
        (1 / (s + 1), (None, tone(1))),
        (1 / (s + 1) ** 2, (STEP, tone(1))),
    ],
)
def test_the_loop_gain_exceeds_1_all_the_way_to_the_crossover(G, signals):
    K = cm.regulator(G, *signals, crossover=3).compensator
    assert loop_gain(G, K, np.geomspace(1e-4, 3, 3001)).min() >= 1


def test_only_the_notch_of_a_zero_is_excused():
    G, omega = (s**2 + 0.02 * s + 1) / (s * (s**2 + 0.04 * s + 2)), np.geomspace(1e-3, 5, 3001)
    design = cm.regulator(G, STEP, crossover=5)
    low = omega[loop_gain(G, design.compensator, omega) < 1]
    assert np.all((low > 1 / 1.25) & (low < 1.25))


@pytest.mark.usefixtures("brief_tuning")
def test_a_target_that_fixes_a_low_loop_gain_is_named():
    with pytest.raises(cm.SpecificationError, match="The target itself leaves the loop a gain"):
        cm.preserve_moment(1 / (s + 1), STEP, crossover=2)


def test_the_summary_shows_the_first_crossing_beside_that_of_a_tone():
    design = cm.regulator(1 / (s + 1), STEP, tone(50), crossover=2)
    assert design.margins.crossover > 49
    assert "first passes through 1 at 2" in str(design)


def test_a_pair_bounds_the_two_peaks_apart():
    G = 2 / (s * (0.5 * s + 1))
    K = cm.regulator(G, STEP, order=1, max_sensitivity=(1.8, 1.2)).compensator
    S, T, _ = peaks(G, K, 1e-3, 1e3)
    assert 1.2 < S <= 1.8
    assert 1.19 < T <= 1.2
    with pytest.raises(cm.MomentError, match="a pair for S and for T"):
        cm.regulator(G, STEP, max_sensitivity=(2, 2, 2))


def test_a_peak_is_flagged_above_the_default_margins_and_only_there():
    design = cm.regulator(2 / (s * (0.5 * s + 1)), STEP, order=1, max_sensitivity=(1.9, 1.6))
    lines = {line.split("  ")[1].strip(): line for line in str(design.margins).splitlines()[1:]}
    assert design.margins.complementary_sensitivity > 1.5
    assert "thin" in lines["Peak of T"]
    assert "thin" not in lines["Peak sensitivity"]


def test_a_gain_margin_may_be_set_at_the_nyquist_frequency():
    G = (1 / (s + 1)).sample(0.1)
    design = cm.regulator(G, STEP, STEP, order=1)
    gain, L = design.margins.gain_margin, ct.ss(G) * design.compensator
    assert decay_rate(ct.feedback(0.99 * gain * L).A, 0.1) > 0
    assert decay_rate(ct.feedback(1.01 * gain * L).A, 0.1) < 0


def test_a_delay_on_all_controls_is_far_more_dangerous_than_on_one():
    G = ct.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    design = cm.regulator(G, STEP, settling_time=30)
    margin = design.margins.common_delay_margin

    def is_stable(delay):
        pade = ct.ss(ct.tf(*ct.pade(delay, 8)))
        return (
            decay_rate(ct.feedback(G * ct.append(pade, pade) * design.compensator, np.eye(2)).A) > 0
        )

    assert is_stable(0.98 * margin)
    assert not is_stable(1.02 * margin)
    assert "one loop at a time" in str(design)


def test_another_plant_takes_the_roles_of_the_inputs_behind_a_delay_too():
    G = ct.ss(-1, [[1, 1]], 1, 0)
    plant, others = cm.Plant(G, control_indices=[0]), [cm.DelayPlant(G, 0.1)]
    design = cm.assign_moment(plant, STEP, 0, robust=True, other_plants=others)
    omega = np.geomspace(1e-2, 1e3, 5000)
    L = -response(design.compensator, 1j * omega)[:, 0, 0] / (1j * omega + 1)
    worst = max(np.abs(1 / (1 + L * np.exp(-1j * omega * delay))).max() for delay in (0, 0.1))
    assert design.margins.sensitivity == pytest.approx(worst, rel=1e-3)


NOTCH = (s**2 + 4) / (s + 1) ** 3


@pytest.mark.parametrize(
    "other",
    [NOTCH, cm.DelayPlant(NOTCH, 0.1), ct.frd(NOTCH, np.geomspace(0.01, 100, 200))],
    ids=["dense", "delayed", "measured"],
)
def test_a_zero_of_another_plant_on_a_tone_is_named(other):
    with pytest.raises(cm.SpecificationError, match="transmission zero at ±2j") as refusal:
        cm.regulator(1 / (s + 1), tone(2), other_plants=[other])
    assert "sign" not in str(refusal.value).replace("design", "")


def test_a_change_of_sign_is_blamed_where_there_is_one():
    with pytest.raises(cm.SpecificationError, match="has the opposite sign"):
        cm.regulator(1 / (s + 1), STEP, other_plants=[-1 / (s + 1)])


def test_a_transient_that_outlasts_the_lowest_measured_frequency_is_timed():
    G = 1 / (0.1 * s + 1)
    data = ct.frd(G, np.geomspace(10, 1000, 200))
    with pytest.raises(cm.SpecificationError, match="settling_time=2 is not met") as refusal:
        cm.regulator(data, tone(50), settling_time=2, gain=0.1)
    best = refusal.value.best
    slowest = decay_rate(ct.feedback(ct.ss(G) * best.compensator).A)
    assert best.settling_time == pytest.approx(np.log(50) / slowest, rel=0.05)


def test_outputs_settle_in_units_in_which_the_gains_at_the_crossover_are_1():
    G = ct.combine_tf(
        [[2 / (s * (2 * s + 1)), 0.3 / (s * (s + 1))], [0.3 / (2 * s + 1), 1 / (0.5 * s + 1)]]
    )
    design = cm.regulator(G, None, tone(1), settling_time=10)
    gains = np.abs(G(1j * design.margins.crossover))
    weights = 1 / np.sqrt(gains.prod(axis=1))
    A, B, C, _ = loop_matrices(design.plant, design.compensator)
    starts = scipy.linalg.solve_sylvester(-A, design.generator.S, B @ design.generator.L)
    times = np.linspace(0, 20, 801)
    sizes = [
        np.linalg.norm(weights[:, None] * C @ scipy.linalg.expm(A * t) @ starts, axis=0)
        for t in times
    ]
    settled = max(settled_at(times, size) for size in np.transpose(sizes))
    assert settled == pytest.approx(design.settling_time, rel=0.05)


@pytest.mark.usefixtures("brief_tuning")
def test_a_notch_that_the_target_forces_cannot_hide_by_being_thin():
    # A tank whose moment is to be preserved, so that the loop gain is 0 on a tone below crossover.
    tank = cm.Plant(ct.ss([[0, 1.42], [0, -0.2075]], [0, 0.0002075], [1, 0], 0), P=[-1.42, 0])
    with pytest.raises(cm.SpecificationError, match="The target itself leaves the loop a gain"):
        cm.preserve_moment(tank, tone(0.00678), crossover=0.052)
