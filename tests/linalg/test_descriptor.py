"""Constrained models, judged by the same model in coordinates that meet the constraints."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import STEP, close, tone

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

FORMS = ["plain", "shuffled", "scaled", "mixed"]


def tridiagonal(n, middle):
    return sp.diags_array([1.0, middle, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def mechanism(g, output="position", push=0.0):
    """Index 3: a chain of masses whose ends move together. `push` weakens its springs."""
    T, eye, first = tridiagonal(g, -3.0), sp.eye_array(g), np.eye(g, 1)
    K, F = T + push * eye, sp.csr_array(first.T - np.eye(1, g, g - 1))
    A = sp.block_array([[None, eye, None], [K, T, -F.T], [F, None, None]])
    E = sp.diags_array(np.append(np.ones(2 * g), 0))
    N = scipy.linalg.null_space(F.toarray())
    free = np.block([[0 * N.T @ N, N.T @ N], [N.T @ K @ N, N.T @ T @ N]])
    if output == "position":
        index, C, D = 0, np.hstack([N[:1], 0 * N[:1]]), 0
    else:  # the force of the constraint, from F q'' = 0
        index, C, D = 2 * g, np.hstack([F @ K @ N, F @ T @ N]) / 2, 0.5
    plant = cm.SparsePlant(A, np.eye(2 * g + 1, 1, -g), np.eye(1, 2 * g + 1, index), E=E)
    return plant, ct.ss(free, np.vstack([0 * N.T @ first, N.T @ first]), C, D)


def flow(n, push=0.0):
    """Index 2: a stiff saddle point, as of Stokes' equations."""
    K = tridiagonal(n, -2.0) * n**2 + push * sp.eye_array(n)
    G = sp.csr_array((sp.eye_array(n) - sp.eye_array(n, k=1)).tocsr()[: n - 1 : 4] * n)
    b, zeros = np.exp(-(np.linspace(-2, 4, n) ** 2)), np.zeros(G.shape[0])
    E, N = sp.diags_array(np.append(np.ones(n), zeros)), scipy.linalg.null_space(G.toarray())
    B = np.append(b, zeros)
    plant = cm.SparsePlant(sp.block_array([[K, G.T], [G, None]]), B, B / n, E=E)
    return plant, ct.ss(N.T @ K @ N, (b @ N)[:, None], b @ N / n, 0)


def rewritten(plant, form, seed=0):
    """The same plant, with other equations and states."""
    rng, n = np.random.default_rng(seed), plant.nstates

    def change():
        matrix = sp.eye_array(n, format="csr")
        if form == "mixed":
            turns = [np.linalg.qr(rng.standard_normal((k, k)))[0] for k in [3] * (n // 3)]
            matrix = sp.block_diag([*turns, np.eye(n % 3)], format="csr")[:, rng.permutation(n)]
        if form == "scaled":
            matrix = sp.diags_array(10 ** rng.uniform(-4, 4, n)).tocsr()
        return matrix if form == "plain" else matrix[rng.permutation(n)]

    left, right = change(), change().T
    A, E = left @ plant.A @ right, left @ plant.E @ right
    return cm.SparsePlant(A, left @ plant.B, plant.C @ right, E=E)


MODELS = {
    "small mechanism": lambda **options: mechanism(20, **options),
    "large mechanism": lambda **options: mechanism(152, **options),
    "small force": lambda **options: mechanism(20, "force", **options),
    "large force": lambda **options: mechanism(152, "force", **options),
    "small flow": lambda **options: flow(40, **options),
    "large flow": lambda **options: flow(244, **options),
}


CASES = [
    ("small mechanism", "mixed"),
    ("small mechanism", "plain"),
    ("small force", "scaled"),
    ("small flow", "mixed"),
    ("small flow", "scaled"),
    ("large force", "scaled"),
    ("large flow", "plain"),
]


@pytest.mark.parametrize(("name", "form"), CASES)
def test_a_constrained_plant_is_regulated(name, form):
    plant, truth = MODELS[name]()
    design = cm.regulator(rewritten(plant, form), STEP)
    loop = ct.feedback(truth * design.compensator, 1)
    poles = loop.poles()
    assert loop.dcgain() == pytest.approx(1)
    assert design.decay_rate == pytest.approx(-poles.real.max(), rel=1e-4)
    assert np.all(np.abs(design.poles[:, None] - poles).min(axis=1) < 1e-3 * np.abs(design.poles))
    if name.startswith("small"):
        assert len(design.poles) == len(poles)
    times = np.linspace(0, 5 / design.decay_rate, 51)
    close(design.response(times).outputs, ct.step_response(loop, times).outputs, 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_constrained_plant_is_reduced(name):
    plant, truth = MODELS[name]()
    model = cm.match_moments(rewritten(plant, "mixed"), STEP + tone(1) + tone(3))
    close(model([0, 1j, 3j]), truth([0, 1j, 3j]), 1e-7)
    close(model(2j), truth(2j), 0.05)
    assert model.poles().real.max() < 0


@pytest.mark.parametrize(
    ("name", "form"),
    [("small mechanism", "mixed"), ("small flow", "scaled"), ("large flow", "shuffled")],
)
def test_an_unstable_constrained_plant_takes_the_reduced_method(name, form):
    plant, truth = MODELS[name](push=30.0 if "flow" in name else 1.5)
    with pytest.raises(cm.NotStabilizableError, match="needs a stable plant") as caught:
        cm.regulator(rewritten(plant, form), STEP, method="low_gain")
    for pole in caught.value.modes:
        assert np.abs(truth.poles() - pole).min() < 1e-3 * abs(pole)
    if "flow" in name:  # the mechanism has too many unstable poles for one input
        loop = ct.feedback(truth * cm.regulator(rewritten(plant, form), STEP).compensator, 1)
        assert loop.poles().real.max() < 0
        assert loop.dcgain() == pytest.approx(1)


@pytest.mark.parametrize(("g", "form"), list(zip([152, 20, 152, 20], FORMS, strict=True)))
def test_a_plant_that_differentiates_is_refused(g, form):
    plant = mechanism(g, "force")[0]
    moved = cm.SparsePlant(plant.A, plant.C.T, plant.C, E=plant.E)  # from a gap to its force
    with pytest.raises(cm.AccuracyError, match="differentiates its inputs"):
        cm.regulator(rewritten(moved, form), STEP)


@pytest.mark.parametrize("g", [20, 152])
def test_an_initial_state_that_meets_the_constraints(g):
    plant, truth = mechanism(g)
    design, times = cm.regulator(plant, STEP), np.linspace(0, 10, 21)
    q, N = np.ones(g), scipy.linalg.null_space(np.eye(1, g) - np.eye(1, g, g - 1))
    loop = ct.feedback(truth * design.compensator, 1)  # the compensator's state comes first
    expected = ct.forced_response(loop, times, 1, np.concatenate([[0], q @ N, 0 * q @ N]))
    response = design.response(times, plant_state=np.append(q, np.zeros(g + 1)))
    close(response.outputs, expected.outputs, 1e-5)


@pytest.mark.parametrize("dynamic", [0, 2])
def test_a_large_plant_with_few_poles(dynamic):
    n = 310
    E = sp.diags_array(1.0 * (np.arange(n) < dynamic))
    plant = cm.SparsePlant(tridiagonal(n, -3.0), np.ones(n), np.ones(n) / n, E=E)
    design = cm.regulator(rewritten(plant, "mixed"), STEP)
    assert len(design.poles) == dynamic + 1
    for pole in design.poles:
        assert plant(pole) * design.compensator(pole) == pytest.approx(-1, rel=1e-5)
    assert design.response().outputs[-1] == pytest.approx(1, abs=0.01)


def test_a_repeated_constraint_is_named():
    A = [[-1, 0, 1, 1], [0, -2, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]]
    plant = cm.SparsePlant(A, np.eye(4, 1), np.eye(1, 4), E=np.diag([1, 1, 0, 0]))
    with pytest.raises(cm.MomentError, match="constraint that repeats"):
        cm.regulator(plant, STEP)
