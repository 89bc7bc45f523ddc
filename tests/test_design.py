import control as ct
import numpy as np
import pytest
import scipy.optimize
from oracles import (
    RAMP,
    STEP,
    assert_solves,
    blkdiag,
    close,
    decay_rate,
    in_basis,
    kronecker_moment,
    loop_matrices,
    osc,
    parts,
    random_basis,
    random_plant,
    s,
    tone,
)

import control_moment as cm
from control_moment._models.compensator import Blocks

METHODS = ["observer", "augmented"]
GENERATOR = cm.SignalGenerator(
    blkdiag(np.eye(2, k=1), osc(1.3)), np.arange(12).reshape(3, 4) % 5 - 2
)


def same_poles(found, expected, rtol=1e-6):
    assert len(found) == len(expected)
    distances = np.abs(np.asarray(expected)[:, None] - found)
    assert (
        distances[scipy.optimize.linear_sum_assignment(distances)].max()
        <= rtol * np.abs(expected).max()
    )


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize(("method", "order"), [("observer", 9), ("augmented", 13)])
def test_random_problems(rng, method, order, dt):
    plant, M_des = random_plant(rng, m=3, dt=dt), rng.standard_normal((2, 4))
    design = ct.assign_moment(plant, GENERATOR, M_des, method=method, decay_rate=0.2)
    assert_solves(design)
    A = loop_matrices(plant, design.compensator)[0]
    assert design.compensator.nstates == order
    assert decay_rate(A, dt) >= 0.2
    assert design.decay_rate == pytest.approx(decay_rate(A, dt), rel=1e-3)
    close(design.M_open + cm.moment_transfer_operator(plant, GENERATOR)(design.M_c), M_des, 1e-7)


def test_the_observer_has_the_blocks_of_an_observer(rng):
    plant = random_plant(rng)
    (A, B, C, D, _, _), K = parts(plant), cm.assign_moment(plant, GENERATOR, 0).compensator
    close(K.F_a, -K.G_a @ (C + D @ K.H_b))
    close(K.F_b, A + B @ K.H_b - K.G_b @ (C + D @ K.H_b))
    np.testing.assert_array_equal(K.A[:4, :4], GENERATOR.S)


def test_the_observer_with_weights_is_the_textbook_lqg(rng):
    plant = random_plant(rng)
    A, B, C, _, P, Q = parts(plant)
    Qx, R, W, V = (np.diag(rng.uniform(0.5, 2, k)) for k in (5, 2, 9, 2))
    weights = {
        "state_weight": Qx,
        "input_weight": R,
        "process_noise": W,
        "measurement_noise": V.diagonal(),
    }
    design = cm.assign_moment(plant, GENERATOR, 0, **weights)
    A_e, C_e = (
        np.block([[A, P @ GENERATOR.L], [np.zeros((4, 5)), GENERATOR.S]]),
        np.hstack([C, Q @ GENERATOR.L]),
    )
    K, G = ct.lqr(A, B, Qx, R)[0], ct.lqr(A_e.T, C_e.T, W, V)[0].T
    same_poles(
        design.poles, np.append(np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A_e - G @ C_e))
    )
    assert_solves(design)


def test_noise_on_the_plant_alone_gives_its_kalman_poles():
    design = cm.assign_moment(ct.ss(-1, 1, 1, 0), STEP, 0, process_noise=[[8.0]], state_weight=3)
    for pole in (-3, -2):
        assert np.abs(design.poles - pole).min() < 1e-9


@pytest.mark.parametrize("dt", [0, 0.1])
def test_large_riccati_equations_agree_with_scipy(dt):
    plant = random_plant(np.random.default_rng(0), 110, 3, 3, stable=True, dt=dt)
    A, B = parts(plant)[:2]
    K = -cm.assign_moment(plant, GENERATOR, 0, state_weight=1).compensator.H_b
    close(K, (ct.dlqr if dt else ct.lqr)(A, B, np.eye(110), np.eye(3), method="scipy")[0], 1e-7)


def test_identity_weights_leave_the_slow_pole_of_the_paper():
    design = cm.assign_moment(
        *cm.examples.himat(), method="augmented", state_weight=1, process_noise=1
    )
    auxiliary = cm.augmented_system(*cm.examples.himat())
    A, B, C = auxiliary.A, auxiliary.B, auxiliary.C
    K, G = ct.lqr(A, B, np.eye(9), np.eye(5))[0], ct.lqr(A.T, C.T, np.eye(9), np.eye(2))[0].T
    same_poles(design.poles, np.append(np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A - G @ C)))
    assert design.decay_rate < 0.05


def placed(auxiliary):
    A, B, C, poles = auxiliary.A, auxiliary.B, auxiliary.C, -1 - 0.3 * np.arange(auxiliary.nstates)
    K, G = ct.place_varga(A, B, poles), ct.place_varga(A.T, C.T, poles - 0.15).T
    return ct.ss(A - B @ K - G @ C, G, -K, 0)


@pytest.mark.parametrize("robust", [False, True])
def test_a_stabilizer_by_pole_placement(rng, robust):
    plant, G_a = random_plant(rng, 2), rng.standard_normal((3, 2))
    options = {"method": "augmented", "G_a": G_a, "stabilizer": placed, "robust": robust}
    design = cm.assign_moment(
        plant, blkdiag(0, osc(1)), np.eye(3), [[0, 1, 0], [0, 0, 1]], **options
    )
    assert_solves(design, rtol=1e-7)
    poles = -1 - 0.3 * np.arange(6 if robust else 5)
    same_poles(design.poles, np.append(poles, poles - 0.15), 1e-3)
    if not robust:
        np.testing.assert_array_equal(design.compensator.G_a, G_a)


def test_a_stabilizer_may_have_feedthrough():
    plant, gain = cm.Plant(ct.ss(-1, 1, 1, 0.5)), np.array([[-0.4], [0.3]])
    design = cm.assign_moment(plant, STEP, 0.2, method="augmented", stabilizer=lambda _: gain)
    auxiliary = cm.augmented_system(plant, STEP, 0.2)
    same_poles(design.poles, np.linalg.eigvals(auxiliary.A + auxiliary.B @ gain @ auxiliary.C))
    assert_solves(design)


def test_a_stabilizer_that_fails_is_caught():
    with pytest.raises(cm.NotStabilizableError, match=r"not stable.*u = \+K y"):
        cm.assign_moment(1 / (s - 1), STEP, 0, method="augmented", stabilizer=lambda x: -placed(x))
    with pytest.raises(cm.NotStabilizableError, match="below decay_rate=5"):
        cm.assign_moment(1 / (s - 1), STEP, 0, method="augmented", stabilizer=placed, decay_rate=5)


def test_the_check_catches_a_wrong_compensator(monkeypatch):
    build = Blocks.realization

    def spoilt(blocks):
        system = build(blocks)
        system.C[:, 0] *= 1.001
        return system

    monkeypatch.setattr(Blocks, "realization", spoilt)
    with pytest.raises(cm.AccuracyError, match="moment off by"):
        cm.assign_moment(1 / (s + 1), STEP, 0.5)


def test_a_loop_beyond_double_precision_is_an_accuracy_error():
    chain = ct.ss(np.eye(40, k=1), np.eye(40)[-1], np.eye(40)[0], 0)
    assert cm.assignability(chain, tone(1), 0)
    with pytest.raises(cm.AccuracyError, match="double precision"):
        cm.assign_moment(chain, tone(1), 0)


@pytest.mark.parametrize("method", METHODS)
def test_robust_himat_keeps_the_wind_out_when_the_aircraft_changes(rng, method):
    plant, generator, M_des = cm.examples.himat()
    A, B, C, D, P, Q = parts(plant)
    A, P = A * rng.normal(1, 0.002, A.shape), P + rng.normal(0, 0.1, P.shape)
    changed, left = cm.Plant(ct.ss(A, B, C, D), P, Q), {}
    for robust in (False, True):
        design = cm.assign_moment(plant, generator, M_des, method=method, robust=robust)
        assert_solves(design)
        loop = loop_matrices(changed, design.compensator)
        assert decay_rate(loop[0]) > 0
        left[robust] = np.abs(kronecker_moment(*loop, generator.S, generator.L)[:, 0]).max()
    assert left[True] < 1e-8 < 1e-4 < left[False]
    assert (design.robust_modes, design.nominal_modes) == ((0,), (pytest.approx(3j),))


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("method", METHODS)
def test_robust_with_extra_measurements_and_a_jordan_block(rng, method, dt):
    plant = random_plant(rng, p=3, dt=dt)
    options = {"regulated_indices": [2, 0], "measured_indices": [0, 2, 1], "method": method}
    design = cm.assign_moment(plant, GENERATOR, 0, robust=True, **options)
    A, B, C, D, P, Q = (x + 1e-4 * rng.standard_normal(x.shape) for x in parts(plant))
    assert_solves(design, [2, 0], [0, 2, 1], cm.Plant(ct.ss(A, B, C, D, dt), P, Q))


def test_one_copy_is_robust_for_one_output():
    design = cm.assign_moment(1 / (s + 1), RAMP + tone(2), [0, 0, 0.1, 0])
    assert (design.robust_modes, design.nominal_modes) == ((0,), (pytest.approx(2j),))
    close(cm.moment(cm.close_loop(1.1 / (s + 0.9), design.compensator), RAMP), [[0, 0]], size=1)


def test_robust_says_when_it_cannot_or_need_not_act():
    twins = ct.ss(-1, 1, [[1], [2]], 0)
    with pytest.raises(cm.NotAssignableError, match=r"too few inputs.*robust=False"):
        cm.assign_moment(twins, STEP, 0, robust=True)
    with pytest.raises(cm.NotAssignableError, match="to be measured"):
        cm.assign_moment(twins, STEP, 0, robust=True, regulated_indices=[0], measured_indices=[1])
    with pytest.warns(UserWarning, match="no effect"):
        assert cm.assign_moment(1 / (s + 1), STEP, 0.5, robust=True).robust_modes == ()


def test_a_measured_disturbance_acts_as_feedforward():
    sys = ct.ss(-1, [[1, 1]], [[1], [0]], [[0, 0], [0, 1]], outputs=["level", "inflow"])
    plant = cm.Plant(sys, disturbance_indices=1)
    design = cm.assign_moment(
        plant, tone(2), 0, regulated_indices="level", measured_indices="inflow"
    )
    assert_solves(design, [0], [1])
    assert design.compensator(2j) == pytest.approx(-1)
    assert design.peak_sensitivity == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_loop_does_not_depend_on_units(rng, method):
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


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [-3.0, -np.sqrt(2), 0.4])
def test_decaying_and_growing_signals(method, rate):
    generator = cm.SignalGenerator.exponential(rate)
    assert_solves(cm.assign_moment(1 / (s + 1), generator, 0.3, method=method))


def test_a_hidden_pole_on_a_mode_leaves_no_moment():
    sys, decay = ct.ss(np.diag([-1, -2]), [1, 0], [1, 1], 0), cm.SignalGenerator.exponential(-2)
    assert not cm.assignability(sys, decay, 0)
    with pytest.raises(cm.SharedSpectrumError, match="no feedback moves"):
        cm.assign_moment(sys, decay, 0)


def test_an_uncontrollable_mode_inside_a_jordan_block_is_found(rng):
    plant = cm.Plant(ct.ss(blkdiag(np.eye(3, k=1), -1), [0, 1, 0, 1], [1, 0, 0, 1], 0))
    report = cm.assignability(in_basis(plant, random_basis(rng, 4)), tone(1), 0)
    assert (report.stabilizable, report.detectable, report.modes_at_fault) == (False, True, (0,))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("robust", [False, True])
def test_low_gain(rng, robust, dt):
    plant, generator = (
        random_plant(rng, stable=True, dt=dt),
        cm.SignalGenerator(blkdiag(0, osc(1.3)), np.eye(3)),
    )
    M_des = 0.5 * cm.moment(plant, generator) * [0, 1, 1]
    design = cm.assign_moment(plant, generator, M_des, method="low_gain", robust=robust)
    assert_solves(design)
    assert design.compensator.nstates == (4 if robust else 3)

    slow = cm.assign_moment(plant, generator, M_des, method="low_gain", robust=robust, gain=1e-6)
    assert slow.decay_rate == pytest.approx(1e-6, rel=1e-2)
    assert design.decay_rate > 100 * slow.decay_rate


def test_low_gain_finds_the_best_decay_within_the_margin():
    design = cm.assign_moment(1 / (s + 1), STEP, 0, method="low_gain")
    assert design.decay_rate == pytest.approx(0.5)  # s² + s + gain can do no better
    assert design.peak_sensitivity < 1.5


@pytest.mark.parametrize(
    ("sys", "generator", "options", "error", "words"),
    [
        (1 / (s - 1), STEP, {}, cm.NotStabilizableError, "pole at 1.*method='observer'"),
        (1 / s, STEP, {}, cm.NotStabilizableError, "pole at 0.*method='observer'"),
        (1 / (s + 1), RAMP, {}, cm.MomentError, "Jordan block.*method='observer'"),
        (1 / (s + 1) ** 3, STEP, {"gain": 5}, cm.NotStabilizableError, "gain=5"),
        (1 / (s + 1), STEP, {"decay_rate": 2}, cm.NotStabilizableError, "decay_rate=2"),
    ],
)
def test_low_gain_refusals(sys, generator, options, error, words):
    with pytest.raises(error, match=words):
        cm.assign_moment(sys, generator, 0, method="low_gain", **options)


@pytest.mark.parametrize(("m", "p"), [(2, 2), (1, 3), (3, 2)])
def test_the_peak_sensitivity_is_taken_where_the_loop_has_fewer_channels(rng, m, p):
    plant = random_plant(rng, m=m, p=p, stable=True)
    design = cm.preserve_moment(plant, tone(1).S, np.eye(3, 2))
    G, K = plant[:, :m], design.compensator
    loop = G * K if p <= m else K * G
    expected = ct.linfnorm(ct.feedback(ct.ss([], [], [], np.eye(min(m, p))), loop, 1))[0]
    assert design.peak_sensitivity == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_scattered_integrators_are_integrators(rng, order, dt):
    chain = ct.ss(np.eye(order, k=1), np.eye(order)[-1], np.eye(order)[0], 0)
    plant = in_basis(cm.Plant(chain.sample(dt) if dt else chain), random_basis(rng, order))
    design = cm.assign_moment(plant, RAMP, 0)
    assert_solves(design)
    assert design.decay_rate > 0.05


def test_an_unregulated_integrator_stays_bounded():
    plant = cm.Plant(ct.ss(np.zeros((2, 2)), [[1, 1], [0, 1]], np.eye(2), 0), P=[1, 1])
    design = cm.assign_moment(plant, RAMP, 0, regulated_indices=[0])
    assert_solves(design, [0])
    assert np.abs(cm.moment(cm.close_loop(plant, design.compensator), RAMP)).max() < 100


def test_pure_feedforward_on_a_large_plant():
    A, ones = -np.diag(np.geomspace(0.01, 100, 100)), np.ones(100)
    plant = cm.Plant(ct.ss(A, ones, [ones, 0 * ones], 0), P=ones, Q=[0, 1])
    design = cm.assign_moment(plant, STEP, 0, regulated_indices=[0], measured_indices=[1])
    assert_solves(design, [0], [1])
