"""``method='reduced'``, judged on the whole plant with dense matrices."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import RAMP, STEP, assert_solves, decay_rate, densified, heated_rod, osc, tone

import control_moment as cm
from control_moment._core.runner import SERIAL
from control_moment._linalg.frequency import Realization
from control_moment._plants.reading import as_model
from control_moment._plants.sparse.projected import ProjectedResponse

N = 310  # just too large to be taken whole
ROD, EYE = heated_rod(N), sp.eye_array(N)


def plate(reaction, patches):
    """The unit square, with a heater and a sensor on each patch."""
    x = np.linspace(0, 1, 18)
    B = np.array([np.outer(abs(x - a) < 0.15, abs(x - b) < 0.15).ravel() for a, b in patches]).T
    line = heated_rod(18).A
    return cm.SparsePlant(sp.kronsum(line, line) + reaction * sp.eye_array(324), B, B.T / 25)


def insulated(n):
    A = heated_rod(n).A.tolil()
    A[0, 0] = A[-1, -1] = A[0, 0] / 2
    return A


def free_chain():
    """Masses and springs that float: a double integrator, in a plant that is not symmetric."""
    K, shape = insulated(160), heated_rod(160).B[:, 0]
    A = sp.block_array([[None, sp.eye_array(160)], [K, 0.02 * K]])
    return cm.SparsePlant(A, np.append(0 * shape, shape), np.append(shape, 0 * shape))


def true_loop(plant, design):
    return ct.feedback(densified(plant) * design.compensator, np.eye(plant.noutputs))


PLANTS = {
    "reaction": lambda: plate(30, [(0.3, 0.3)]),
    "insulated": lambda: cm.SparsePlant(insulated(N), ROD.B, ROD.C),
    "floating": free_chain,
    "sampled": lambda: cm.SparsePlant(EYE, ROD.B, ROD.C, E=0.94 * EYE - 0.004 * ROD.A, dt=0.004),
    "flutter": lambda: cm.SparsePlant(
        sp.block_diag([ROD.A, osc(40) + 2 * np.eye(2)]),
        np.append(ROD.B, [1, 1]),
        np.append(ROD.C, [0.1, 0]),
    ),
}


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.usefixtures("brief_tuning")
def test_a_target_that_rests_on_the_model_is_exact_on_the_plant(name):
    plant = PLANTS[name]()
    design = cm.assign_moment(plant, RAMP + tone(2), [0, 0, 0.001, 0])
    assert (design.method, design.compensator.nstates <= 16) == ("reduced", True)
    assert_solves(design, plant=densified(plant))
    assert ("proves" in design.stability) == (name not in ("floating", "flutter"))


@pytest.mark.usefixtures("brief_tuning")
def test_a_repeated_unstable_pole_takes_two_loops():
    plant = plate(55, [(0.2, 0.3), (0.7, 0.2)])
    design = cm.regulator(plant, STEP)
    assert decay_rate(true_loop(plant, design).A) == pytest.approx(design.decay_rate, rel=1e-4)
    assert "has 3 poles that are not stable" in design.stability
    with pytest.raises(cm.NotStabilizableError, match="cannot be controlled") as caught:
        cm.regulator(plate(55, [(0.2, 0.3)]), STEP)
    assert caught.value.modes == pytest.approx([np.linalg.eigvalsh(plant.A.toarray())[-2]])


def test_it_takes_over_where_a_low_gain_misses_a_bound():
    assert cm.regulator(ROD, STEP, settling_time=2).method == "low_gain"
    design = cm.regulator(ROD, STEP, decay_rate=15)
    assert design.method == "reduced"
    assert decay_rate(true_loop(ROD, design).A) >= 15


def test_an_order_and_another_unstable_plant():
    hot, hotter = (cm.SparsePlant(ROD.A + heat * EYE, ROD.B, ROD.C) for heat in (12, 15))
    design = cm.regulator(hot, STEP, order=1, max_sensitivity=1.5, other_plants=[hotter])
    design = pickle.loads(pickle.dumps(design))
    assert design.compensator.nstates == 1
    assert min(decay_rate(true_loop(plant, design).A) for plant in (hot, hotter)) > 0


@pytest.mark.usefixtures("brief_tuning")
def test_a_hidden_slow_pole_is_named_once_the_check_has_found_it():
    plant = cm.SparsePlant(sp.block_diag([ROD.A, -0.1]), np.append(ROD.B, 0), np.append(ROD.C, 1))
    with pytest.raises(cm.NotStabilizableError, match=rf"-0\.1 cannot be .* limits.*: x\[{N}\]\.$"):
        cm.regulator(plant, STEP, decay_rate=1)


@pytest.mark.usefixtures("brief_tuning")
def test_a_large_dense_plant():
    plant = densified(PLANTS["reaction"]())
    design = cm.assign_moment(plant, RAMP, 0, method="reduced")
    assert_solves(design)
    assert (design.compensator.nstates <= 10, len(design.poles) > 324) == (True, True)


@pytest.mark.parametrize("method", ["low_gain", "reduced"])
def test_the_settling_time_is_that_of_the_outputs(method):
    design = cm.regulator(ROD, STEP, method=method)
    times = np.linspace(0, 2 * design.settling_time, 400)
    error = 1 - ct.step_response(true_loop(ROD, design), times).outputs
    assert design.settling_time == pytest.approx(times[abs(error) > 0.02][-1], rel=0.02)


def test_too_many_unstable_poles_are_refused():
    with pytest.raises(cm.MomentError, match=r"not stable is .*above the limit"):
        cm.regulator(plate(1000, [(0.3, 0.3)]), STEP)


@pytest.mark.parametrize("name", ["heat_1d_1", "heat_1d_5"])
def test_the_loop_carries_over_to_a_finer_mesh(plants, name):
    import pde_plants

    coarse, fine = (np.load(plants / "pde" / f"{name}{end}.npz") for end in ("", "_fine"))
    rate, peak, error = pde_plants.judged(fine, pde_plants.design(coarse).compensator)
    assert (rate > 0, peak < 2, error < 1e-9) == (True, True, True)


def test_a_small_loop_with_good_margins_is_preferred_to_a_large_fragile_one():
    """A Brusselator, whose observer loop has a peak of 3 and all of the model's states."""
    x, A, identity = np.linspace(0, 1, 160), heated_rod(160).A, sp.eye_array(160)
    A = sp.block_array(
        [[0.008 * A + 4.45 * identity, 4 * identity], [-5.45 * identity, 0.004 * A - 4 * identity]]
    )
    B, C = (np.append(np.exp(-100 * (x - centre) ** 2), 0 * x) for centre in (0.4, 0.45))
    design = cm.regulator(plant := cm.SparsePlant(A, B, C), STEP, STEP)
    assert design.compensator.nstates <= 10
    assert design.margins.sensitivity < 2.5
    assert decay_rate(true_loop(plant, design).A) > 0


def test_a_krylov_model_that_grows_leaves_the_old_one_as_it_was():
    old, omega = ProjectedResponse.of(as_model(ROD), [], SERIAL), np.array([3e3])
    before, true = old.response(omega), densified(ROD)(1j * omega[0])
    new, was_coarse = old.refined(Realization.static(np.array([[-1e3]])), [0], 1e-12)
    assert was_coarse
    assert abs(new.response(omega) - true).max() < abs(before - true).max() / 10
    assert np.array_equal(old.response(omega), before)
    # The basis is the large part, and is not copied.
    assert new.krylov.projection.blocks[1] is old.krylov.projection.blocks[1]


@pytest.mark.parametrize(("verb", "n"), [("controlled", 106), ("observed", N)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "with a mass matrix"])
def test_the_states_of_a_fixed_integrator_are_named(kind, verb, n):
    """Two tanks only exchange their contents, beside an integrator that feedback can move."""
    rod = heated_rod(n - 3)
    A = sp.block_diag([rod.A, [[0.0]], [[-1.0, 1.0], [1.0, -1.0]]])
    B, C = np.append(rod.B, [1, 1, -1])[:, None], np.append(rod.C, [1, 0, 0])[None]
    B, C = (B, C) if verb == "controlled" else (C.T, B.T)
    E = sp.diags_array(np.linspace(1, 2, n)) if kind == "with a mass matrix" else None
    plant = ct.ss(A.toarray(), B, C, 0) if kind == "dense" else cm.SparsePlant(A, B, C, E=E)
    with pytest.raises(cm.NotStabilizableError, match=f"cannot be {verb}") as caught:
        cm.regulator(plant, tone(1))
    lines = str(caught.value).splitlines()
    named = next(line for line in lines if f"cannot be {verb}" in line).split("first: ")[1]
    assert set(named.rstrip(".").split(", ")) == {f"x[{n - 2}]", f"x[{n - 1}]"}
