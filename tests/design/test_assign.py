import control as ct
import numpy as np
import pytest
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

pytestmark = pytest.mark.usefixtures("brief_tuning")

METHODS = ["observer", "augmented"]
GENERATOR = cm.SignalGenerator(
    blkdiag(np.eye(2, k=1), osc(1.3)), np.arange(12).reshape(3, 4) % 5 - 2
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


@pytest.mark.parametrize(("method", "dt"), [("observer", 0.2), ("augmented", 0)])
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


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_scattered_integrators_are_integrators(rng, order, dt):
    chain = ct.ss(np.eye(order, k=1), np.eye(order)[-1], np.eye(order)[0], 0)
    plant = in_basis(cm.Plant(chain.sample(dt) if dt else chain), random_basis(rng, order))
    design = cm.assign_moment(plant, RAMP, 0)
    assert_solves(design)
    assert design.decay_rate > 0.03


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
