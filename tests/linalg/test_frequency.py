"""Frequency responses of large matrices, with and without a basis of eigenvectors."""

import numpy as np
import pytest
from oracles import close, random_plant, response

from control_moment._linalg.frequency import Realization
from control_moment._linalg.low_rank_change import sharing_work
from control_moment._plants.frequency_grid import merge

POINTS = 1j * np.geomspace(1e-2, 1e3, 50)


@pytest.mark.parametrize(("m", "p"), [(1, 3), (3, 1)])
def test_a_response_is_that_of_one_solve_for_each_point(rng, m, p):
    plant = random_plant(rng, n=40, m=m, p=p, q=1)
    close(Realization(plant.A, plant.B, plant.C, plant.D).response(POINTS), response(plant, POINTS))


@pytest.mark.parametrize("rates", [np.ones(30), np.geomspace(0.1, 100, 30)])
def test_a_long_chain_of_lags_keeps_its_relative_accuracy(rates):
    A = np.diag(rates[1:], -1) - np.diag(rates)
    chain = Realization(A, rates[0] * np.eye(30, 1), np.eye(1, 30, 29), np.zeros((1, 1)))
    exact = np.prod(rates / (POINTS[:, None] + rates), axis=1)
    assert abs(chain.response(POINTS)[:, 0, 0] / exact - 1).max() < 1e-7


def test_a_grid_has_no_negative_frequency():
    """The points around a well damped pole reach below zero, where a grid cannot be bisected."""
    close(merge(np.array([-0.1, 2.0, -0.05]), np.array([0.0, 1.0, 2.0])), [1, 2])


@pytest.mark.parametrize(("rank", "decompositions"), [(4, 1), (5, 2)])
def test_a_change_of_low_rank_needs_no_new_eigenvectors(rng, rank, decompositions, monkeypatch):
    n, calls, eig = 100, [], np.linalg.eig
    monkeypatch.setattr(np.linalg, "eig", lambda A: calls.append(A) or eig(A))
    A, units = rng.standard_normal((n, n)) / 10 - np.eye(n), 10 ** rng.uniform(-4, 4, n)
    changed = A + rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n)) / n
    B, C, D = (rng.standard_normal(shape) for shape in [(n, 2), (2, n), (2, 2)])
    known, system = (
        Realization(each * units / units[:, None], B / units[:, None], C * units, D)
        for each in (A, changed)
    )
    points = 1j * np.geomspace(0.01, 100, 5)
    known.response(points)
    found = sharing_work(system, known).response(points, is_rough=True)
    expected = [C @ np.linalg.solve(point * np.eye(n) - changed, B) + D for point in points]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert len(calls) == decompositions
