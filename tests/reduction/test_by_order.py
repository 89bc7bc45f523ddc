import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from oracles import (
    STEP,
    close,
    decay_rate,
    densified,
    heated_rod,
    kronecker_moment,
    random_plant,
    s,
)

import control_moment as cm


def h2(sys):
    if sys.dt:
        gramian = scipy.linalg.solve_discrete_lyapunov(sys.A, sys.B @ sys.B.T)
    else:
        gramian = scipy.linalg.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    return np.sqrt(abs(np.trace(sys.C @ gramian @ sys.C.T)))


def test_one_state_is_the_global_optimum():
    """For the pole -a, the best residue leaves the squared error ‖G‖² − 2 a G(a)²."""
    sys = ct.ss((s + 5) / ((s + 1) * (s**2 + s + 9)))
    best = scipy.optimize.minimize_scalar(lambda a: -2 * a * sys(a).real ** 2, bounds=(0.01, 50))
    model = cm.match_moments(sys, order=1)
    assert h2(sys - model) == pytest.approx(np.sqrt(h2(sys) ** 2 + best.fun), rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.3])
def test_the_model_is_a_stable_optimum_that_matches_its_generator(rng, dt):
    sys = ct.ss(random_plant(rng, 14, m=1, q=2, stable=True, dt=dt))
    model = ct.match_moments(sys, order=5)
    assert (model.nstates, model.dt, model.input_labels) == (5, dt, sys.input_labels)
    assert decay_rate(model.A, dt) > 0
    S, L = model.generator.S, model.generator.L
    close(*(kronecker_moment(x.A, x.B, x.C, x.D, S, L) for x in (model, sys)), 1e-8)
    for _ in range(10):
        A, B, C = (
            M * (1 + 0.02 * rng.standard_normal(M.shape)) for M in (model.A, model.B, model.C)
        )
        assert h2(sys - ct.ss(A, B, C, model.D, dt)) > h2(sys - model)
    assert dt or h2(sys - model) <= h2(sys - ct.balred(sys, 5))


@pytest.mark.parametrize("dt", [0, 0.004])
def test_a_sparse_plant_is_reduced_as_well_as_its_dense_copy(dt):
    rod, eye = heated_rod(320, 2), sp.eye_array(320)
    if dt:
        rod = cm.SparsePlant(eye, dt * rod.B, rod.C, E=eye - dt * rod.A, dt=dt)
    dense = ct.ss(densified(rod))
    model, peer = (cm.match_moments(each, order=4) for each in (rod, dense))
    assert h2(dense - model) == pytest.approx(h2(dense - peer), rel=0.01)
    close(cm.moment(model, model.generator), cm.moment(dense, model.generator), 1e-8)


@pytest.mark.parametrize("sys", [1 / (s + 1) ** 3, ct.tf([2, 1], [1, 0, 0, 0], True)])
def test_a_plant_with_no_more_states_is_kept(sys):
    model = cm.match_moments(sys, order=5)
    assert model.nstates == 3
    close(model([1j, 2]), sys([1j, 2]), 1e-7)


@pytest.mark.parametrize(
    ("words", "sys", "options"),
    [
        ("pole at 1 that is not stable", 1 / (s - 1), {"order": 1}),
        ("order must be positive", 1 / (s + 1), {"order": 0}),
        ("order must be a whole number", 1 / (s + 1), {"order": 1.5}),
        ("leave out S", 1 / (s + 1), {"order": 1, "S": STEP}),
        ("give a generator to match, or an order", 1 / (s + 1), {}),
        ("no dynamics", ct.ss([], [], [], 2), {"order": 1}),
    ],
)
def test_refusals(words, sys, options):
    with pytest.raises(cm.MomentError, match=words):
        cm.match_moments(sys, **options)
