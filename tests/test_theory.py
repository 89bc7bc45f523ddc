"""Each theorem, lemma and remark of the paper, by an independent route."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from oracles import (
    STEP,
    assert_solves,
    blkdiag,
    close,
    disguised,
    in_basis,
    kronecker_moment,
    kronecker_solve,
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

S = blkdiag(0, osc(1.3))


def random_controller(rng, order, p=2, m=2, direct=0.0):
    F, G, H, J = (rng.standard_normal(x) for x in [(order, order), (order, p), (m, order), (m, p)])
    return ct.ss(F, G, H, direct * J)


def passes_hautus(A, B):
    unstable = [value for value in np.linalg.eigvals(A) if value.real > -1e-9]
    return all(
        np.linalg.svd(np.hstack([A - z * np.eye(len(A)), B]))[1][-1] > 1e-7 for z in unstable
    )


def test_theorem_1_the_loop_adds_the_transferred_compensator_moment(rng):
    plant, K, L = random_plant(rng), random_controller(rng, 4), rng.standard_normal((3, 3))
    A, B, C, D = loop_matrices(plant, K)
    M_c = K.C @ kronecker_solve(A, S, B @ L)[5:]
    expected = cm.moment(plant, S, L) + cm.moment_transfer_operator(plant, S)(M_c)
    close(kronecker_moment(A, B, C, D, S, L), expected)
    close(cm.moment(cm.close_loop(plant, K), S, L), expected)


@pytest.mark.parametrize("shared", [False, True])
def test_remark_1_the_regulator_equations_with_least_control(rng, shared):
    A, B, C, D, P, Q = parts(random_plant(rng, m=3))
    A = disguised(rng, blkdiag(S, -1, 2)) if shared else A
    plant, L, M_des = (
        cm.Plant(ct.ss(A, B, C, D), P, Q),
        rng.standard_normal((3, 3)),
        rng.standard_normal((2, 3)),
    )
    Pi, M_c = cm.solve_regulator_equations(plant, S, L, M_des)
    close(Pi @ S, A @ Pi + B @ M_c + P @ L)
    close(C @ Pi + D @ M_c + Q @ L, M_des)

    eye = np.eye(3)
    equations = np.block(
        [
            [np.kron(eye, A) - np.kron(S.T, np.eye(5)), np.kron(eye, B)],
            [np.kron(eye, C), np.kron(eye, D)],
        ]
    )
    free_controls = scipy.linalg.null_space(equations)[15:]
    close(free_controls.T @ M_c.ravel(order="F"), np.zeros(3), size=np.linalg.norm(M_c))


def test_remark_1_has_no_solution_at_a_zero():
    with pytest.raises(cm.NotAssignableError, match="zero at 0"):
        cm.solve_regulator_equations(cm.Plant(s / (s + 1), Q=1), STEP)


@pytest.mark.parametrize("shape", [None, (4, 3), (4, 1), (3,), (4,)])
def test_remark_2_the_closest_target(rng, shape):
    plant, L, M_des = (
        random_plant(rng, p=4),
        rng.standard_normal((3, 3)),
        rng.standard_normal((4, 3)),
    )
    A, B, C, D, P, Q = parts(plant)
    generator, weights = disguised(rng, S), None if shape is None else rng.uniform(0.1, 10, shape)
    full = np.ones((4, 3)) * (
        1 if shape is None else weights[:, None] if shape == (4,) else weights
    )

    M_open = kronecker_moment(A, P, C, Q, generator, L)
    T = np.array(
        [kronecker_moment(A, B, C, D, generator, e).ravel() for e in np.eye(6).reshape(6, 2, 3)]
    ).T
    step = np.linalg.lstsq(full.reshape(-1, 1) * T, (full * (M_des - M_open)).ravel())[0]
    closest = cm.closest_moment(plant, generator, L, M_des, weights)
    close(closest, M_open + (T @ step).reshape(4, 3))
    assert_solves(cm.assign_moment(plant, generator, L, closest))


def test_remark_2_a_zero_weight_frees_an_output():
    twins = ct.ss(-1, 1, [[1], [2]], 0)
    close(cm.closest_moment(twins, STEP, [3, 100], [1, 0]), [[3], [6]])


def test_theorem_3_any_parameters_assign_the_moment(rng):
    plant, L, M_des = random_plant(rng), rng.standard_normal((3, 3)), rng.standard_normal((2, 3))
    M_c = cm.solve_regulator_equations(plant, S, L, M_des)[1]
    shapes = {"G_a": (3, 2), "F_a": (3, 4), "F_b": (4, 4), "G_b": (4, 2), "H_b": (2, 4)}
    free = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    K = cm.canonical_compensator(S, M_des, M_c, **free)
    close(kronecker_moment(*loop_matrices(plant, K), S, L), M_des)
    for name, block in free.items():
        np.testing.assert_array_equal(getattr(K, name), block)


@pytest.mark.parametrize(("order", "direct"), [(6, 0), (3, 0), (2, 0), (5, 0.1)])
def test_theorem_3_any_controller_has_the_canonical_form(rng, order, direct):
    plant, K, L = (
        random_plant(rng),
        random_controller(rng, order, direct=direct),
        rng.standard_normal((3, 3)),
    )
    canonical = cm.canonical_parameters(plant, K, S, L)
    assert canonical.nstates == max(order, 3)
    close(canonical.M_des, kronecker_moment(*loop_matrices(plant, K), S, L))
    close(canonical(0.4 + 2j), K(0.4 + 2j), 1e-7)


def test_theorem_3_rebuilds_a_textbook_internal_model_controller():
    G, K = 1 / (s + 1), -ct.ss((2 * s**2 + 3 * s + 4) / (s * (s**2 + 4)) * 5 / (s + 20))
    found = cm.canonical_parameters(G, K, STEP + tone(2))
    close(found.M_des, np.zeros((1, 3)), size=1)
    close(found.M_c, [[-1, -1, 0]])
    names = "S", "M_des", "M_c", "G_a", "F_a", "F_b", "G_b", "H_b"
    rebuilt = cm.canonical_compensator(*(getattr(found, name) for name in names))
    close(rebuilt([1j, 3j]), K([1j, 3j]))


@pytest.mark.parametrize("defect", [None, "uncontrollable", "unobservable", "unseen"])
def test_lemmas_1_and_2_and_theorem_4(rng, defect):
    A, B, C, D, P, Q = parts(random_plant(rng))
    A, L = blkdiag(A[:4, :4], 0.7), rng.standard_normal((3, 3))
    B[4] *= defect != "uncontrollable"
    C[:, 4] *= defect != "unobservable"
    L[:, 0] *= defect != "unseen"
    plant = in_basis(cm.Plant(ct.ss(A, B, C, D), P, Q), random_basis(rng, 5))

    auxiliary = cm.augmented_system(plant, S, L, 0, G_a=rng.standard_normal((3, 2)))
    assert passes_hautus(auxiliary.A, auxiliary.B) == (defect != "uncontrollable")
    assert passes_hautus(auxiliary.A.T, auxiliary.C.T) == (defect in (None, "uncontrollable"))

    report = cm.assignability(plant, S, L, 0)
    assert (report.stabilizable, report.detectable) == (
        defect != "uncontrollable",
        defect != "unobservable",
    )
    assert report.unseen_modes == ((0,) if defect == "unseen" else ())
    if defect in (None, "unseen"):  # an unseen mode only bars a compensator that copies it
        assert report
        assert_solves(cm.assign_moment(plant, S, L, 0))
    else:
        assert not report
        assert report.modes_at_fault == pytest.approx([0.7])
        with pytest.raises(cm.NotStabilizableError, match=r"mode at 0\.7"):
            cm.assign_moment(plant, S, L, 0)


def test_the_augmented_system_is_that_of_the_paper(rng):
    plant, L, M_des, G_a = (
        random_plant(rng),
        np.eye(3),
        rng.standard_normal((2, 3)),
        rng.standard_normal((3, 2)),
    )
    (A, B, C, D, _, _), M_c = parts(plant), cm.solve_regulator_equations(plant, S, L, M_des)[1]
    auxiliary = cm.augmented_system(plant, S, L, M_des, G_a=G_a)
    close(auxiliary.A, np.block([[A, B @ M_c], [G_a @ C, S - G_a @ (M_des - D @ M_c)]]))
    close(auxiliary.B, np.block([[B, np.zeros((5, 3))], [G_a @ D, np.eye(3)]]))
    close(auxiliary.C, np.hstack([C, D @ M_c - M_des]))
    assert not auxiliary.D.any()


def test_closed_loop_interpolation_keeps_the_moment_without_steady_control(rng):
    plant, L = random_plant(rng), rng.standard_normal((3, 3))
    design = cm.preserve_moment(plant, S, L)
    close(design.M_des, kronecker_moment(plant.A, plant.P, plant.C, plant.Q, S, L))
    close(design.M_c, np.zeros((2, 3)), size=np.linalg.norm(design.M_des))
    assert_solves(design)
    with pytest.raises(cm.SharedSpectrumError):
        cm.preserve_moment(1 / s, STEP)
