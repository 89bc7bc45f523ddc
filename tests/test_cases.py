"""Everyday problems and their right outcomes, each also in other bases and units."""

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, assert_solves, blkdiag, close, in_basis, osc, random_basis, s, tone

import control_moment as cm

LC = ct.ss([[-100, -1e3], [1e5, 0]], [1e3, 0], [0, 1], 0)
CART = ct.ss(
    [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]], [0, 1, 0, -1], np.eye(4)[[0, 2]], 0
)
DELAY = ct.ss(np.eye(3, k=-1), np.eye(3, 1), [0, 0, 1], 0, dt=1)
DOUBLE = ct.ss([[0, 1], [0, 0]], [0, 1], np.eye(2), 0)


def tracking(sys):
    """The first disturbance is a load, and the second a reference."""
    sys = ct.ss(sys)
    return cm.Plant(sys, np.hstack([sys.B, 0 * sys.B]), [0, -1])


NONMINIMUM = cm.Plant((s - 1) / (s + 2), Q=1)
PERIODIC = cm.SignalGenerator.periodic(8, 4).sample(1)

# plant, S, L, M_des, regulated outputs, order of the default compensator
SOLVABLE = {
    "step reference and load": (tracking(1 / (s + 1)), np.zeros((2, 2)), np.eye(2), 0, None, 2),
    "motor": (tracking(1 / (s * (s + 1))), np.zeros((2, 2)), np.eye(2), 0, None, 3),
    "ramp on two integrators": (cm.Plant(1 / s**2, Q=-1), RAMP.S, RAMP.L, 0, None, 2),
    "shared pair": (cm.Plant(1 / (s**2 + 4)), osc(2), [[1, 0]], 0, None, 4),
    "LC filter": (tracking(LC), blkdiag(0, osc(800 * np.pi)), np.eye(2, 3), 0, None, 5),
    "repeated modes": (
        cm.Plant(1 / (s + 1)),
        blkdiag(0, 0, 0, osc(5)),
        np.ones((1, 5)),
        0,
        None,
        4,
    ),
    "unused modes": (cm.Plant(1 / (s + 1)), blkdiag(0, 0, osc(5)), [[1, 0, 0, 0]], 0, None, 2),
    "delay": (cm.Plant(DELAY), PERIODIC.S, PERIODIC.L, 0, None, 11),
    "cyclic shift": (cm.Plant(DELAY), np.roll(np.eye(8), 1, axis=1), np.eye(1, 8), 0, None, 11),
    "right half-plane zero": (NONMINIMUM, osc(1), [[1, 0]], [[0.1, 0]], None, 3),
    "pendulum": (cm.Plant(CART, Q=[-1, 0]), np.zeros((1, 1)), [[1]], 0, [0], 4),
    "no states": (cm.Plant(ct.ss([], [], [], 2)), osc(1), [[1, 0]], [[0, 1]], None, 2),
    "nothing to do": (cm.Plant(ct.ss([], [], [], 2)), osc(1), [[0, 0]], 0, None, 0),
}

TALL = ct.ss(-np.diag([1, 2, 3, 4]), [[1, 0], [0, 1], [1, 1], [1, -1]], np.eye(4), 0)
NEVER_SHOWS = cm.Plant(ct.ss(-1, 1, 1, 0), P=-1, Q=1)

# plant, S, L, M_des, options, error, words, mode
UNSOLVABLE = {
    "zero": (
        cm.Plant(s / (s + 1), Q=1),
        0,
        1,
        0,
        {},
        cm.NotAssignableError,
        "transmission zero at 0",
        0,
    ),
    "notch": (
        cm.Plant((s**2 + 4) / (s + 1) ** 3, Q=1),
        osc(2),
        [1, 0],
        0,
        {},
        cm.NotAssignableError,
        "zero at ±2j",
        2j,
    ),
    "velocity": (
        cm.Plant(DOUBLE, Q=[0, -1]),
        0,
        1,
        0,
        {"regulated_indices": [1]},
        cm.NotAssignableError,
        "zero at 0 on the regulated",
        0,
    ),
    "too few inputs": (
        cm.Plant(TALL, Q=-np.eye(4)),
        np.zeros((4, 4)),
        np.eye(4),
        0,
        {},
        cm.NotAssignableError,
        "too few inputs.*closest",
        0,
    ),
    "uncontrollable": (
        cm.Plant(ct.ss(np.diag([1, -1]), [0, 1], [1, 1], 0)),
        0,
        1,
        0,
        {},
        cm.NotStabilizableError,
        "mode at 1 cannot be controlled",
        1,
    ),
    "unobservable": (
        cm.Plant(ct.ss(np.diag([1, -1]), [1, 1], [0, 1], 0)),
        0,
        1,
        0,
        {},
        cm.NotStabilizableError,
        "mode at 1 cannot be observed",
        1,
    ),
    "never shows": (NEVER_SHOWS, 0, 1, 1, {}, cm.NotAssignableError, "mode at 0 never shows", 0),
    "rate": (
        cm.Plant(ct.ss(np.diag([-1, -3]), [0, 1], [1, 1], 0)),
        0,
        1,
        0,
        {"decay_rate": 2},
        cm.NotStabilizableError,
        "mode at -1.*limits the rate",
        -1,
    ),
}


def rewritten(rng, plant, S, L, M_des):
    """The same problem in other bases of plant and generator, and other units of the states."""
    S = np.atleast_2d(S)
    T, U = (
        random_basis(rng, plant.nstates) * 10 ** rng.uniform(-3, 3, plant.nstates),
        random_basis(rng, len(S)),
    )
    L, M_des = np.atleast_2d(L) @ U, np.atleast_2d(M_des) @ U if np.any(M_des) else 0
    return in_basis(plant, T) if plant.nstates else plant, np.linalg.solve(U, S @ U), L, M_des


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.usefixtures("brief_tuning")
def test_solvable_by_the_augmented_method(name):
    *problem, regulated, _ = SOLVABLE[name]
    assert cm.assignability(*problem, regulated_indices=regulated)
    design = cm.assign_moment(*problem, regulated_indices=regulated, method="augmented")
    assert_solves(design, regulated or slice(None))


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.usefixtures("brief_tuning")
def test_solvable_in_any_basis(name):
    *problem, regulated, order = SOLVABLE[name]
    for arguments, rtol in ((problem, 1e-8), (rewritten(np.random.default_rng(0), *problem), 1e-6)):
        design = cm.assign_moment(*arguments, regulated_indices=regulated)
        assert_solves(design, regulated or slice(None), rtol=rtol)
        assert design.compensator.nstates == order


@pytest.mark.parametrize("name", UNSOLVABLE)
@pytest.mark.usefixtures("brief_tuning")
def test_unsolvable_in_any_basis(rng, name):
    *problem, options, error, words, mode = UNSOLVABLE[name]
    for arguments in (problem, rewritten(rng, *problem)):
        report = cm.assignability(*arguments, **options)
        assert not report
        assert report.modes_at_fault == pytest.approx([mode])
        with pytest.raises(error, match=words) as raised:
            cm.assign_moment(*arguments, **options)
        assert raised.value.modes == report.modes_at_fault
        if error is cm.NotAssignableError:
            design = cm.assign_moment(*arguments[:3], report.closest, **options)
            close(design.M_cl, report.closest, 1e-6, 1)


def test_a_weak_signal_cannot_hide_behind_a_strong_one():
    plant = cm.Plant(s / (s + 1), Q=1)
    assert cm.assignability(plant, blkdiag(0, osc(1)), [1e-12, 1, 0], 0).modes_at_fault == (0,)


def test_m_open_is_none_where_it_does_not_exist():
    design = cm.assign_moment(1 / (s * (s + 1)), STEP, 0)
    assert design.M_open is None
    assert cm.assignability(1 / (s * (s + 1)), STEP, 0).shared_modes == (0,)
    close(design.M_c, [[-1]])


@pytest.mark.parametrize(
    "name",
    [
        "ctdsx_1_08_drum_boiler",
        "ctdsx_1_09_b767",
        "ctdsx_2_01_magnetic_tape",
        "ctdsx_2_05_pendula_s7",
        "dtdsx_1_05_jonckheere",
        "dtdsx_2_01_paper_machine",
        "mor_lf10",
    ],
)
@pytest.mark.usefixtures("brief_tuning")
def test_hard_public_plants(plants, name):
    import public_plants

    rng = np.random.default_rng(0)
    for problem in public_plants.problems(plants / f"{name}.npz", rng):
        problem = problem.rescaled(rng)
        assert public_plants.outcome(problem, public_plants.ours, "observer")[0] == "solved"


@pytest.mark.parametrize("integrators", [0, 1, 2])
@pytest.mark.parametrize(
    ("degrees", "robust", "dt"),
    [((0, 1), False, 0), ((1, 0), True, 0.01), ((1, 1), False, 0.01), ((2, 0), True, 0)],
)
@pytest.mark.usefixtures("brief_tuning")
def test_polynomial_references_and_loads_on_plants_of_each_type(degrees, integrators, robust, dt):
    G = ct.ss(2 / (s**integrators * (0.5 * s + 1)))
    reference, load = map(cm.SignalGenerator.polynomial, degrees)
    design = cm.regulator(G.sample(dt) if dt else G, reference, load + tone(5), robust=robust)
    assert_solves(design, rtol=1e-6)


def test_an_unseen_part_that_mixes_a_ramp_and_a_step():
    A = [[-2, 2, 1, 0], [0, -2, 2, -2], [0, 0, -2, -1], [0, 0, 0, 0]]
    sys = ct.ss(A, [[0, 0], [1, 2], [0, 2], [2, 0]], [-2, 1, -1, 1], [[-1, 0]])
    plant = cm.Plant(sys, [[0, 0], [2, 0], [-2, 0], [0, 0]], [0, 2])
    assert_solves(cm.assign_moment(plant, blkdiag(RAMP.S, 0), [[2, 2, 2], [1, 0, 1]], 0))
