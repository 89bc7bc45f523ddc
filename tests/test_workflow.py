"""Our results inside python-control, and between processes."""

import copy
import importlib
import pickle
import subprocess
import sys

import control as ct
import joblib
import numpy as np
import pytest
from oracles import RAMP, STEP, assert_solves, close, loop_matrices, random_plant, s

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

REGISTERED = [
    "moment",
    "moment_transfer_operator",
    "assignability",
    "assign_moment",
    "match_moments",
]


@pytest.fixture(scope="module")
def himat():
    return cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)


def test_registration_survives_a_second_import():
    importlib.reload(cm)
    for name in REGISTERED:
        assert getattr(ct, name) is getattr(ct.StateSpace, name) is getattr(cm, name)
    close(ct.ss(-2, 1, 1, 0).moment(STEP), [[0.5]])


def test_registration_replaces_nothing_and_changes_no_defaults():
    script = """
import control as ct, threadpoolctl
ct.moment, before = len, dict(ct.config.defaults)
import control_moment as cm
threads = threadpoolctl.threadpool_info()
cm.regulator(ct.tf(1, [1, 1]), cm.SignalGenerator.ramp())
assert ct.moment is len and ct.assign_moment is cm.assign_moment
assert dict(ct.config.defaults) == before and threadpoolctl.threadpool_info() == threads
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_the_loop_is_native_and_keeps_names(himat):
    loop, plant, K = himat.closed_loop, himat.plant, himat.compensator
    assert isinstance(loop, ct.LinearICSystem)
    by_name = ct.interconnect([plant, K], inputs=loop.input_labels, outputs=["alpha", "theta"])
    close(by_name.A, loop.A, 1e-14)
    close(ct.feedback(plant[:, :2], K, sign=1).A, loop.A, 1e-14)
    assert ct.frequency_response(K, [1, 2, 3]).magnitude.shape == (2, 2, 3)
    assert ct.frequency_response(loop, [1, 2, 3]).magnitude.shape == (2, 3, 3)


def test_close_loop_solves_an_algebraic_loop(rng):
    plant, K = random_plant(rng), ct.ss(-1, [[1, 2]], [[1], [3]], rng.standard_normal((2, 2)))
    loop = cm.close_loop(plant, K)
    assert isinstance(loop, ct.LinearICSystem)
    for found, expected in zip(
        (loop.A, loop.B, loop.C, loop.D), loop_matrices(plant, K), strict=True
    ):
        close(found, expected)
    with pytest.raises(cm.MomentError, match="not well posed"):
        cm.close_loop(ct.ss(-1, 1, 1, 2), 0.5)


def test_the_default_that_removes_states_does_no_harm(monkeypatch):
    plant = cm.Plant(ct.ss(np.diag([0.5, 0]), [1, 0], [1, 1], 0, 1))
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    design = cm.assign_moment(plant, STEP, 0)
    assert_solves(design)
    assert design.response().outputs[-1] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_whole_and_independent(himat, duplicate):
    design = duplicate(himat)
    assert str(design) == str(himat)
    assert design.plant.disturbance_indices == [2, 3, 4]
    close(design.compensator.G_a, himat.compensator.G_a, 0)
    close(design.response(1).outputs, himat.response(1).outputs, 1e-13)
    design.plant.A[:] = 0
    assert not design.plant.dynamics(0, np.ones(6), np.zeros(5)).any()
    assert himat.plant.A.any()

    operator = cm.moment_transfer_operator(himat.plant, himat.generator)
    close(duplicate(operator).matrix, operator.matrix, 0)
    assert duplicate(cm.assignability(*cm.examples.himat()))
    assert duplicate(cm.AccuracyError("why", modes=[1j])).modes == (1j,)


def test_a_parameter_sweep_with_joblib():
    plant, rates = cm.Plant(1 / (s + 1)), [2.0, 5.0]
    sweep = (joblib.delayed(cm.regulator)(plant, RAMP, decay_rate=rate) for rate in rates)
    for rate, design in zip(rates, joblib.Parallel(2)(sweep), strict=True):
        assert design.closed_loop.poles().real.max() <= -rate
