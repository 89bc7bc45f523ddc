"""BLAS has one thread while the matrices are small, and the user's own afterwards."""

import threading

import control as ct
import numpy as np
import pytest
import threadpoolctl
from oracles import STEP

import control_moment as cm


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no second thread")
        yield


def design_with(watch, states=1):
    """The stabiliser is the user's own code, so it can look at the threads during a design."""

    def stabilizer(G):
        watch()
        pairs = (G.A, G.B), (G.A.T, G.C.T)
        F, H = (ct.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0] for A, B in pairs)
        return ct.ss(G.A - G.B @ F - H.T @ G.C, H.T, -F, 0 * G.D.T)

    plant = ct.ss(-np.diag(np.linspace(1, 2, states)), np.ones(states), np.ones(states), 0)
    return cm.assign_moment(plant, STEP, 0, method="augmented", stabilizer=stabilizer)


class Stop(Exception):
    pass


@pytest.mark.parametrize(("states", "during"), [(1, {1}), (700, {2})])
def test_only_a_large_plant_keeps_its_threads_and_an_error_restores_them(states, during):
    def stop():
        raise Stop(blas_threads())

    with pytest.raises(Stop) as raised:
        design_with(stop, states)
    assert (raised.value.args[0], blas_threads()) == (during, {2})


def test_a_design_that_outlasts_an_earlier_one_does_not_leave_its_limit_behind():
    has_begun, may_end = threading.Event(), threading.Event()

    def wait():
        has_begun.set()
        assert may_end.wait(60)

    later = threading.Thread(target=design_with, args=[wait])

    def start_the_other():
        later.start()
        assert (has_begun.wait(60), blas_threads()) == (True, {1})

    design_with(start_the_other)
    may_end.set()
    later.join()
    assert blas_threads() == {2}
