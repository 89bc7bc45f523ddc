"""Provoke each error, do as its message or docs/errors.md says, and get a working design."""

import re

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import RAMP, STEP, assert_solves, close, densified, heated_rod, osc, s, tone

import control_moment as cm

Generator = cm.SignalGenerator
LAG, SLOW = ct.ss(1 / (s + 1)), ct.ss(1 / (s + 1) ** 3)
BOTH_STATES = ct.ss([[0, 1], [-2, -3]], [[0], [1]], np.eye(2), 0)  # position and velocity


def refused(words, call, *args, **options):
    with pytest.raises(cm.MomentError, match=words) as caught:
        call(*args, **options)
    return str(caught.value)


def assert_regulates(plant, design):
    """The compensator of a regulator makes the true plant stable, and follow the generator."""
    loop, generator = ct.feedback(plant * design.compensator, 1), design.generator
    assert loop.poles().real.max() < 0
    close(loop(np.linalg.eigvals(generator.S)), np.ones(generator.nstates))


def test_a_transmission_zero():
    refused("transmission zero", cm.regulator, BOTH_STATES, STEP + tone(1), regulated_indices=[1])
    assert_solves(cm.regulator(BOTH_STATES, STEP + tone(1), regulated_indices=[0]), [0])
    assert_solves(cm.regulator(BOTH_STATES, tone(1), regulated_indices=[1]), [1])


def test_too_few_inputs():
    problem = cm.Plant(BOTH_STATES, Q=[1, 1]), tone(1)
    refused("too few inputs", cm.assign_moment, *problem, 0)
    assert_solves(cm.assign_moment(*problem, 0, regulated_indices=[0]), [0])
    assert_solves(cm.assign_moment(*problem, cm.closest_moment(*problem, 0)))


def test_a_signal_that_never_shows():
    plant = cm.Plant(LAG, P=-1, Q=1)
    refused("never shows", cm.assign_moment, plant, STEP, 1)
    assert_solves(cm.assign_moment(plant, STEP, cm.closest_moment(plant, STEP, 1)))
    metered = cm.Plant(ct.ss(-1, 1, [[1], [0]], 0), P=-1, Q=[1, 1])
    assert_solves(cm.assign_moment(metered, STEP, 1, regulated_indices=[0]), [0])


def test_robustness_that_cannot_be_had():
    refused("robust=True cannot be had", cm.regulator, BOTH_STATES, None, tone(1))
    assert_solves(cm.regulator(BOTH_STATES, None, tone(1), robust=False))

    problem, choice = (BOTH_STATES, None, tone(1)), {"regulated_indices": [0]}
    refused("to be measured", cm.regulator, *problem, measured_indices=[1], **choice)
    assert_solves(cm.regulator(*problem, measured_indices=[0, 1], **choice), [0])
    assert_solves(cm.regulator(*problem, measured_indices=[1], robust=False, **choice), [0], [1])


def test_a_mode_that_cannot_be_moved():
    A = np.diag([1.0, -1])
    refused("cannot be controlled", cm.regulator, ct.ss(A, [[0], [1]], [[1, 1]], 0), STEP)
    assert_solves(cm.regulator(ct.ss(A, np.eye(2), [[1, 1]], 0), STEP))
    refused("cannot be observed", cm.regulator, ct.ss(A, [[1], [1]], [[0, 1]], 0), STEP)
    seen = ct.ss(A, [[1], [1]], [[0, 1], [1, 0]], 0)
    assert_solves(cm.regulator(seen, STEP, regulated_indices=[0]), [0])

    plant = ct.ss(A, [[1], [0]], [[1, 1]], 0)
    message = refused("limits the rate", cm.regulator, plant, STEP, decay_rate=2)
    rate = float(re.search(r"less than ([\d.]+)", message)[1])
    assert_solves(cm.regulator(plant, STEP, decay_rate=0.99 * rate))


@pytest.mark.parametrize(
    ("words", "plant", "signal", "options"),
    [
        ("needs a stable plant", 1 / (s - 1), STEP, {}),
        ("needs constants and sinusoids", LAG, RAMP, {}),
        ("decays at the rate", LAG, STEP, {"decay_rate": 3}),
    ],
)
def test_what_low_gain_leaves_to_the_observer(words, plant, signal, options):
    refused(f"{words}.*'observer'", cm.regulator, plant, signal, method="low_gain", **options)
    assert_solves(cm.regulator(plant, signal, method="observer", **options))


def test_an_unstable_sparse_plant_with_its_own_disturbance():
    rod = heated_rod(20)
    plant = cm.SparsePlant(
        rod.A + 12 * sp.eye_array(20), rod.B, rod.C, P=np.linspace(0, 1, 20), Q=1
    )
    refused("needs a stable plant.*'reduced'", cm.assign_moment, plant, STEP, 0, method="low_gain")
    assert_solves(cm.assign_moment(plant, STEP, 0, method="reduced"), plant=densified(plant))


def test_a_higher_crossover_is_called_for_only_where_it_helps():
    problem, fixed = (ct.ss(1 / (s - 1)).sample(0.1), STEP), {"state_weight": 1}
    message = refused("crossover=25 is not met", cm.regulator, *problem, crossover=25, **fixed)
    assert not re.search("crossover above|decay_rate", message)
    refused("calls for a crossover above", cm.regulator, *problem, max_noise_gain=1, **fixed)


def test_a_gain_that_is_too_high():
    refused("makes the loop unstable", cm.regulator, SLOW, STEP, method="low_gain", gain=2)
    for gain in (0.2, None):
        assert_solves(cm.regulator(SLOW, STEP, method="low_gain", gain=gain))


def test_a_stabilizer_of_the_wrong_sign():
    def lqg(system):
        A, B, C = system.A, system.B, system.C
        F = ct.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]
        G = ct.lqr(A.T, C.T, np.eye(len(A)), np.eye(len(C)))[0].T
        return ct.ss(A - B @ F - G @ C, G, F, 0)  # for u = −K y

    problem = 1 / (s - 1), STEP, 0
    refused("check its sign", cm.assign_moment, *problem, method="augmented", stabilizer=lqg)
    assert_solves(cm.assign_moment(*problem, method="augmented", stabilizer=lambda x: -lqg(x)))


def test_a_shared_eigenvalue():
    plant = 1 / (s**2 + 1)
    refused("share the eigenvalue", cm.moment, plant, tone(1))
    refused("share the eigenvalue", cm.preserve_moment, plant, tone(1))
    assert_solves(cm.assign_moment(plant, tone(1), 0))
    assert_solves(cm.preserve_moment(cm.close_loop(plant, -s / (s + 1)), tone(1)))

    hidden = ct.ss(np.diag([0, -1]), [[0], [1]], [[1, 1]], 0)
    refused("mode at 0", cm.assign_moment, hidden, STEP, 0)
    assert_solves(cm.assign_moment(hidden.minreal(), STEP, 0))


def test_poles_that_do_not_suit_a_reduced_model():
    signal = STEP + tone(1) + tone(2)
    refused("has a pole at 0", cm.match_moments, SLOW, STEP, G=0)
    refused("cannot be placed", cm.match_moments, SLOW, signal, poles=-1e5 * np.arange(1, 6))
    for poles in (-np.arange(1, 6), None):
        close(cm.match_moments(SLOW, signal, poles=poles)([0, 1j, 2j]), SLOW([0, 1j, 2j]))


def test_a_moment_that_rounding_spoils():
    problem = cm.examples.himat()
    message = refused("Raise rtol", cm.assign_moment, *problem, rtol=1e-30)
    error = float(re.search(r"off by (\S+),", message)[1])
    assert_solves(cm.assign_moment(*problem, rtol=2 * error))


def test_a_loop_that_is_too_sensitive():
    plant = ct.ss(np.diag(-np.arange(1.0, 13)), np.ones((12, 1)), np.ones((1, 12)), 0)
    refused("too sensitive", cm.regulator, plant, STEP, decay_rate=100)
    assert_solves(cm.regulator(plant, STEP, decay_rate=1))
    wider = ct.ss(plant.A, np.eye(12), np.eye(12), 0)
    assert_solves(cm.regulator(wider, STEP, decay_rate=100))


def test_weights_that_ignore_a_mode():
    plant = ct.ss(osc(1), [[0], [1]], [[1, 0]], 0)
    refused("weights must count every mode", cm.regulator, plant, STEP, state_weight=0)
    assert_solves(cm.regulator(plant, STEP))


def test_a_plant_that_differentiates():
    refused(
        "differentiates",
        cm.regulator,
        cm.SparsePlant(np.eye(2), [-1, -1], [1, 0], E=np.eye(2, k=1)),
        STEP,
    )
    A, E = [[1, 0, -1], [0, 1, -1], [0, 0, -1]], [[0, 1, 0], [0, 0, 0], [0, 0, 0.1]]
    design = cm.regulator(cm.SparsePlant(A, [0, 0, 1], [1, 0, 0], E=E), STEP)
    assert_regulates((s + 1) / (0.1 * s + 1), design)


def test_a_method_that_needs_a_dense_model():
    rod = heated_rod(50)
    refused("make a small model with match_moments", cm.regulator, rod, STEP, method="observer")
    small = cm.match_moments(rod, STEP + tone(10) + tone(100))
    assert_regulates(densified(rod), cm.regulator(small, STEP, method="observer"))


def test_time_bases_and_complex_generators():
    refused("mixed time bases", cm.regulator, LAG.sample(0.1), tone(1).sample(0.2))
    refused("mixed time bases", cm.regulator, ct.tf(1, [1, -0.5], True), tone(1))
    refused("above the Nyquist frequency", cm.regulator, LAG.sample(0.1), tone(40))
    refused("grows beyond", Generator.exponential(1000).sample, 1)
    assert_solves(cm.regulator(LAG.sample(0.01), tone(40)))
    assert_solves(cm.regulator(ct.tf(1, [1, -0.5], True), Generator(1, 1, dt=True)))
    refused("is complex", cm.assign_moment, LAG, 2j, 1, 0)
    assert_solves(cm.assign_moment(LAG, osc(2), [1, 0], 0))


def test_a_loop_that_is_not_well_posed():
    plant = (s + 2) / (s + 1)
    refused("not well posed", cm.close_loop, plant, 1.0)
    assert cm.close_loop(plant, 1 / (s + 1)).nstates == 2


def test_a_band_that_is_too_narrow():
    narrow, wide = (ct.frd(SLOW, np.geomspace(*band, 300)) for band in [(0.3, 1.5), (1e-3, 30)])
    refused("still active at an end", cm.regulator, narrow, tone(1), gain=0.15)
    assert_regulates(SLOW, cm.regulator(narrow, tone(1), gain=0.02))
    assert_regulates(SLOW, cm.regulator(wide, tone(1), gain=0.15))
    for words, signal in [("outside the measured band", tone(2)), ("not levelled off", STEP)]:
        refused(words, cm.regulator, narrow, signal)
        assert_regulates(SLOW, cm.regulator(wide, signal))
    assert_regulates(SLOW, cm.regulator(ct.frd(SLOW, np.append(0, narrow.omega)), STEP))


def test_lines_that_are_too_far_apart():
    plant, omega = 1 / (s**2 + 0.1 * s + 1), np.linspace(0, 20, 51)
    refused("too far apart", cm.regulator, ct.frd(plant, omega), tone(1.1))
    for more in ([1.1], np.linspace(0.81, 1.19, 9)):
        assert_regulates(plant, cm.regulator(ct.frd(plant, np.union1d(omega, more)), tone(1.1)))
    refused("too far apart near", cm.regulator, ct.frd(plant, omega), STEP, gain=0.08)
    assert_regulates(plant, cm.regulator(ct.frd(plant, omega), STEP, gain=0.01))
    assert_regulates(plant, cm.regulator(ct.frd(plant, np.linspace(0, 20, 999)), STEP, gain=0.08))


def test_what_lines_cannot_give():
    data = ct.frd(SLOW, np.geomspace(1e-3, 30, 200))
    refused("decay_rate cannot be checked", cm.regulator, data, STEP, decay_rate=0.1)
    assert_regulates(SLOW, cm.regulator(data, STEP, gain=0.1))
    refused("fit a model", cm.moment, data, RAMP)
    assert_regulates(SLOW, cm.regulator(cm.match_moments(data, STEP + tone(1)), RAMP))


@pytest.mark.parametrize(
    ("words", "end", "step", "guess"),
    [
        ("does not excite", 60, 0.01, Generator(osc(3), [1, 0], [0, 0])),
        ("too short to tell", 0.3, 0.01, tone(3)),
        ("not settled", 2.5, 0.01, tone(3)),
        ("aliased", 600, np.pi / 3, tone(3)),
        ("frequency may be off", 60, 0.01, tone(2.95)),
    ],
)
def test_a_record_that_does_not_do(words, end, step, guess):
    def estimate(times, generator):
        outputs = 0.1 * np.sin(3 * times) - 0.3 * np.cos(3 * times) + 0.3 * np.exp(-times)
        return cm.estimate_moment(times, outputs, generator)

    message = refused(words, estimate, np.arange(0, end, step), guess)
    named = re.search(r"a tone at (\S+) rad/s", message)
    mended = estimate(np.arange(0, 60, 0.01), tone(float(named[1]) if named else 3))
    close(mended.moment, [[0.1, -0.3]], 1e-4)


def test_experiments_that_explore_too_little():
    gain = np.array([[1.0, 2], [3, 4]])
    plant = cm.Plant(ct.ss(-np.eye(2), gain, np.eye(2), 0), P=[1, 1])
    runs = [(M_in, 1 + gain @ M_in) for M_in in np.eye(2)[:, :, None]]
    few, enough = (cm.EstimatedPlant(STEP, [1, 1], runs[:count]) for count in (1, 2))
    refused("explore too few directions", cm.assign_moment, few, STEP, 0, gain=0.1)
    refused("directions", cm.moment_transfer_operator, few, STEP)
    refused("set gain=", cm.assign_moment, enough, STEP, 0)
    assert_solves(cm.assign_moment(enough, STEP, 0, gain=0.1), plant=plant)


def test_a_ramp_on_measurements_does_not_blame_a_method_that_nobody_chose():
    sweep = ct.frd(LAG, np.geomspace(0.01, 100, 200))
    refused("^a design from measurements needs constants.*model", cm.regulator, sweep, RAMP)
