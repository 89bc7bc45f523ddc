import copy
import multiprocessing
import pickle
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from oracles import (
    RAMP,
    STEP,
    assert_solves,
    blkdiag,
    close,
    decay_rate,
    densified,
    disguised,
    heated_rod,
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
from control_moment._linalg import pencil

pytestmark = pytest.mark.usefixtures("brief_tuning")

GENERATOR = STEP + tone(20)


def sparse_copy(plant, E=None):
    A, B, C, D, P, Q = parts(plant)
    mass = np.eye(len(A)) if E is None else E
    return cm.SparsePlant(mass @ A, mass @ B, C, D, E=E, P=mass @ P, Q=Q, dt=plant.dt)


def dense_poles(loop):
    poles = scipy.linalg.eigvals(loop.A.toarray(), None if loop.E is None else loop.E.toarray())
    return poles[np.isfinite(poles)]


def test_analysis_agrees_with_the_dense_plant(rng):
    plant, S = random_plant(rng, p=3), disguised(rng, blkdiag(np.eye(3, k=1), osc(2), osc(2)))
    sparse, L = sparse_copy(plant, random_basis(rng, 5)), rng.standard_normal((3, 7))
    close(cm.moment(sparse, S, L), kronecker_moment(plant.A, plant.P, plant.C, plant.Q, S, L))
    close(cm.invariant_manifold(sparse, S, L), kronecker_solve(plant.A, S, plant.P @ L))
    close(
        cm.moment_transfer_operator(sparse, S).matrix, cm.moment_transfer_operator(plant, S).matrix
    )
    close(cm.frequency_moments(sparse, 1 + 1j, 3), cm.frequency_moments(plant, 1 + 1j, 3))
    close(cm.closest_moment(sparse, S, L, 0), cm.closest_moment(plant, S, L, 0), 1e-7)


def test_a_singular_mass_matrix_can_differentiate():
    differentiator = cm.SparsePlant(np.eye(2), [0, -1], [1, 0], E=[[0, 1], [0, 0]])
    close(cm.moment(differentiator, RAMP + tone(3)), [[0, 1, 0, 3]])


def test_one_factorisation_for_each_distinct_eigenvalue(monkeypatch):
    kinds, splu = [], pencil.splu
    monkeypatch.setattr(pencil, "splu", lambda A, **k: kinds.append(A.dtype.kind) or splu(A, **k))
    rng = np.random.default_rng(0)
    S = disguised(rng, blkdiag(np.eye(3, k=1), 0, osc(2), osc(2), osc(5)))
    cm.moment(heated_rod(50, 2), S, rng.standard_normal((2, 10)))
    assert kinds == ["f", "c", "c"]


def test_shared_eigenvalues_and_bad_matrices_are_refused():
    insulated = heated_rod(50).A.tolil()
    insulated[0, 0] = insulated[-1, -1] = insulated[0, 0] / 2
    with pytest.raises(cm.SharedSpectrumError, match="eigenvalue 0"):
        cm.moment(cm.SparsePlant(insulated / 3, np.ones(50), np.ones(50)), GENERATOR)
    with pytest.raises(cm.MomentError, match="E contains NaN"):
        cm.SparsePlant(insulated, np.ones(50), np.ones(50), E=insulated * np.nan)
    with pytest.raises(cm.MomentError, match="needs a dense StateSpace"):
        cm.assign_moment(heated_rod(50), STEP, 0, method="observer")


def test_the_plant_is_never_made_dense():
    plant = heated_rod(10_000)
    tracemalloc.start()
    design = cm.assign_moment(plant, GENERATOR, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * plant.nstates**2 / 8
    assert isinstance(design.closed_loop, cm.SparsePlant)
    assert isinstance(design.compensator, ct.StateSpace)
    assert design.closed_loop.A.nnz < 10 * plant.nstates


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("dt", [0, 0.004])
def test_low_gain_on_a_dissipative_plant(dt, robust):
    rod = heated_rod(320, 2)
    if dt:  # implicit Euler
        eye = sp.eye_array(320)
        rod = cm.SparsePlant(eye, dt * rod.B, rod.C, E=eye - dt * rod.A, dt=dt)
    generator = cm.SignalGenerator(GENERATOR.S, [[1, 1, 0], [2, 0, 1]])
    M_des = cm.moment(rod, generator) * [0, 0.1, 0.1]
    design = cm.assign_moment(rod, generator, M_des, robust=robust)
    assert_solves(design, plant=densified(rod))
    A = loop_matrices(densified(rod), design.compensator)[0]
    assert design.decay_rate == pytest.approx(decay_rate(A, dt), rel=1e-4)
    assert design.decay_rate > 2
    assert design.compensator.nstates == (4 if robust else 3)
    assert "dissipative" in design.stability


def spring_chain(masses, damping):
    K = -heated_rod(masses).A
    A = sp.block_array(
        [[None, sp.eye_array(masses)], [-K, -damping * sp.eye_array(masses) - 1e-4 * K]]
    )
    shape = heated_rod(masses).B[:, 0]
    return cm.SparsePlant(A, np.append(0 * shape, shape), np.append(shape, 0 * shape))


def test_low_gain_with_algebraic_equations():
    rod = heated_rod(320)
    plant = cm.SparsePlant(rod.A, rod.B, rod.C, E=sp.diags_array(np.arange(320) % 2 * 2.0))
    design = cm.assign_moment(plant, GENERATOR, 0)
    assert design.decay_rate == pytest.approx(-dense_poles(design.closed_loop).real.max(), rel=1e-4)
    assert design.moment_error < 1e-9


@pytest.mark.parametrize(
    "unstable", [[[3.0]], [[5e4]], [[2, 40], [-40, 2]], [[300, 1e3], [-1e3, 300]], osc(7), [[0.0]]]
)
@pytest.mark.parametrize("n", [20, 400])
def test_an_unstable_plant_is_refused_even_if_the_pole_is_hidden(n, unstable):
    rod, k = heated_rod(n), len(unstable)
    plant = cm.SparsePlant(
        sp.block_diag([rod.A, np.array(unstable)]),
        np.append(rod.B, np.zeros(k)),
        np.append(rod.C, np.zeros(k)),
    )
    with pytest.raises(cm.NotStabilizableError, match=r"needs a stable plant.*method='reduced'"):
        cm.assign_moment(plant, GENERATOR, 0, method="low_gain")
    with pytest.raises(cm.NotStabilizableError, match="cannot be controlled") as caught:
        cm.assign_moment(plant, GENERATOR, 0)
    assert caught.value.modes == pytest.approx([np.linalg.eigvals(unstable)[0]], abs=1e-6)


def test_a_gain_that_destabilises_is_refused():
    with pytest.raises(cm.NotStabilizableError, match="gain=50"):
        cm.assign_moment(spring_chain(160, 0.2), STEP, 0, gain=50)


def test_close_loop_keeps_a_feedthrough_controller_sparse(rng):
    plant, K = random_plant(rng), ct.ss(-1, [[1, 2]], [[1], [3]], rng.standard_normal((2, 2)))
    expected = kronecker_moment(*loop_matrices(plant, K), osc(1), np.eye(3, 2))
    close(cm.moment(cm.close_loop(sparse_copy(plant), K), osc(1), np.eye(3, 2)), expected)


@pytest.mark.parametrize("n", [40, 320])
@pytest.mark.parametrize("dt", [0, 0.01])
def test_the_response_agrees_with_the_dense_loop(n, dt):
    rod, t, x0 = heated_rod(n), np.arange(101) * 0.01, np.sin(np.linspace(0, np.pi, n))
    if dt:  # implicit Euler
        eye = sp.eye_array(n)
        rod = cm.SparsePlant(eye, dt * rod.B, rod.C, E=eye - dt * rod.A, dt=dt)
    design = cm.assign_moment(rod, GENERATOR, 0)
    (A, B, C, _), generator = loop_matrices(densified(rod), design.compensator), design.generator
    joint = np.block([[A, B @ generator.L], [np.zeros((3, n + 3)), generator.S]])
    step = joint if dt else scipy.linalg.expm(0.01 * joint)
    states = [np.concatenate([x0, np.zeros(3), generator.initial_state])]
    while len(states) < len(t):
        states.append(step @ states[-1])
    close(design.response(t, plant_state=x0).outputs, (np.array(states)[:, :-3] @ C[0]), 1e-5)


def test_a_slow_resonant_plant_gets_its_moment_and_response_and_says_what_it_assumes():
    chain = spring_chain(160, 0.2)
    plant = cm.SparsePlant(1e-4 * chain.A, 1e-4 * chain.B, chain.C)
    design, times = cm.regulator(plant, STEP, tone(5e-4)), np.linspace(0, 4e5, 41)
    assert "assumed stable" in design.stability
    loop = ct.feedback(densified(plant) * design.compensator, 1)
    assert decay_rate(loop.A) > 0
    close(loop([0, 5e-4j]), [1, 1], 1e-8)
    response = design.response(times, input_indices="r[0]")
    close(response.outputs, ct.step_response(loop, times).outputs, 1e-5)


def test_a_sparse_plant_is_evaluated_like_a_dense_one(rng):
    plant = random_plant(rng)
    for points in (2j, [1j, 3]):
        close(sparse_copy(plant, random_basis(rng, 5))(points), plant(points))


def test_a_regulator_for_a_sparse_plant_and_its_copies():
    rod = heated_rod(320)
    design = cm.regulator(rod, STEP, tone(20))
    for each in (copy.deepcopy(design), pickle.loads(pickle.dumps(design))):
        assert ct.feedback(densified(rod) * each.compensator, 1).dcgain() == pytest.approx(1)
        assert each.closed_loop.input_labels == ["d[0]", "r[0]"]


@pytest.fixture(params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # 8787 may be taken
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def test_executors(executor, monkeypatch):
    rod = heated_rod(320)
    M, matrix = cm.moment(rod, GENERATOR), cm.moment_transfer_operator(rod, GENERATOR).matrix
    design = cm.assign_moment(rod, GENERATOR, 0, executor=executor)
    assert pickle.loads(pickle.dumps(design)).moment_error < 1e-9
    assert executor.submit(cm.regulator, cm.Plant(1 / (s + 1)), STEP).result().decay_rate > 0

    monkeypatch.setattr(pencil, "splu", None)  # only the workers can still factor
    close(cm.moment(rod, GENERATOR, executor=executor), M, 1e-12)
    close(cm.moment_transfer_operator(rod, GENERATOR, executor=executor).matrix, matrix, 1e-12)
    with pytest.raises(cm.SharedSpectrumError):
        cm.moment(cm.SparsePlant(osc(20), [0, 1], [1, 0]), GENERATOR, executor=executor)


def test_progress_is_shown_only_on_request(capsys):
    cm.assign_moment(heated_rod(50), GENERATOR, 0)
    assert capsys.readouterr() == ("", "")
    cm.moment(heated_rod(50), GENERATOR, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_the_steel_rail(plants):
    data = scipy.io.loadmat(plants / "mor_rail1357.mat")
    rail = cm.SparsePlant(data["A"], data["B"], data["C"], E=data["E"])
    S, L = blkdiag(0, osc(1e-3)), np.random.default_rng(0).standard_normal((7, 3))
    design = cm.assign_moment(rail, S, L, 0.1 * cm.moment(rail, S, L))
    assert design.compensator.nstates == 3
    assert design.moment_error < 1e-6
    assert design.decay_rate == pytest.approx(1.33e-5, rel=0.05)  # as the dense spectrum has it


def test_a_circuit_with_a_singular_mass_matrix(plants):
    data = scipy.io.loadmat(plants / "mor_mna5.mat")
    circuit = cm.SparsePlant(data["A"], data["B"], data["C"], E=data["E"])
    states = sp.linalg.spsolve(sp.csc_matrix(2j * circuit.E - circuit.A), circuit.B)
    close(cm.frequency_moments(circuit, 2j, 0)[0], circuit.C @ states, 1e-8)


def test_a_fast_oscillation_that_decays_slowly_is_found():
    A = sp.block_diag([heated_rod(400).A, osc(5000) - 1e-3 * np.eye(2)])
    plant = cm.SparsePlant(A, np.ones(402), np.ones(402))
    with pytest.raises(cm.NotStabilizableError, match=r"decays at the rate 0\.001"):
        cm.assign_moment(plant, STEP, 0, decay_rate=0.1, method="low_gain")


def test_lightly_unstable_vibrations_are_found():
    K, eye = -heated_rod(200).A / 400, sp.eye_array(200)
    A = sp.block_array([[None, eye], [-K, 1e-4 * K - 0.02 * eye]])
    with pytest.raises(cm.NotStabilizableError, match="needs a stable plant"):
        cm.assign_moment(
            cm.SparsePlant(A, np.eye(400)[-1], np.eye(400)[199]), STEP, 0, method="low_gain"
        )


@pytest.mark.parametrize(
    "failure",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        RuntimeError("Not enough memory to perform factorization."),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
@pytest.mark.parametrize("call", [cm.moment, cm.regulator, cm.match_moments])
def test_a_failed_allocation_is_not_a_singular_matrix(monkeypatch, call, failure):
    monkeypatch.setattr(pencil, "splu", Mock(side_effect=failure))
    with pytest.raises(MemoryError, match=r"do not fit in memory.*coarser model"):
        call(heated_rod(320), tone(1))


def test_an_unknown_failure_is_passed_on(monkeypatch):
    monkeypatch.setattr(pencil, "splu", Mock(side_effect=RuntimeError("COLAMD failed")))
    with pytest.raises(RuntimeError, match="COLAMD failed"):
        cm.regulator(heated_rod(320), tone(1))


@pytest.mark.parametrize("label", ["node.3", "", 3.5, ["a.b"], [None]])
@pytest.mark.parametrize("argument", ["inputs", "outputs", "name"])
def test_a_name_that_cannot_be_connected_is_refused_at_once(argument, label):
    with pytest.raises(cm.MomentError, match=f"{argument} has .*no dot"):
        cm.SparsePlant(-1, 1, 1, **{argument: label})


def test_a_solid_mesh_is_ordered_by_nested_dissection(monkeypatch):
    pytest.importorskip("pymetis")
    specs, splu = [], pencil.splu
    monkeypatch.setattr(
        pencil, "splu", lambda A, **k: specs.append(k["permc_spec"]) or splu(A, **k)
    )
    line, shape = heated_rod(23).A, np.sin(np.pi * np.arange(1, 24) / 24)
    mode, pole = np.kron(np.kron(shape, shape), shape), 3 * (line @ shape)[0] / shape[0]
    cube = cm.SparsePlant(sp.kronsum(sp.kronsum(line, line), line), mode, np.arange(23**3))
    close(cm.moment(cube, STEP), -cube.C @ cube.B / pole)
    assert pencil.count_not_positive(-cube.A + 2.5 * pole * sp.eye_array(23**3)) == 4
    cm.moment(heated_rod(20_000), STEP)
    assert specs == ["NATURAL", "NATURAL", "MMD_AT_PLUS_A"]


@pytest.mark.parametrize("is_old", [False, True])
def test_all_shifts_share_one_dissection_with_any_pymetis(monkeypatch, is_old):
    calls, order = [], list(range(23**3))

    def old(adjacency=None, xadj=None, adjncy=None):
        return calls.append(len(xadj)) or (order, order)

    def new(adjacency):
        return old(xadj=adjacency[0])

    names = (
        {"nested_dissection": old}
        if is_old
        else {"nested_dissection": new, "CSRAdjacency": lambda *a: a}
    )
    monkeypatch.setitem(sys.modules, "pymetis", SimpleNamespace(__spec__=sys.__spec__, **names))
    line = heated_rod(23).A
    cube = pencil.Pencil(sp.kronsum(sp.kronsum(line, line), line))
    monkeypatch.setattr(pencil, "splu", lambda *_, **__: SimpleNamespace())
    for shift in (0, 1j, 2j):
        cube.factor(cube.at(shift))
    assert calls == [23**3 + 1]


@pytest.mark.parametrize("kind", [sp.coo_array, sp.csr_array])
def test_indices_of_64_bits(kind):
    rod = heated_rod(310)
    A = rod.A.tocoo()
    A = kind((A.data, tuple(np.array(A.coords, np.int64))))
    plant = cm.SparsePlant(A, rod.B, rod.C, E=abs(A) / abs(A).max() + sp.eye_array(310))
    close(cm.moment(plant, STEP), cm.moment(rod, STEP))
    assert cm.regulator(plant, STEP).decay_rate > 0
