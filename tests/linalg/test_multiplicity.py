import numpy as np
import pytest

from control_moment._linalg.multiplicity import (
    cluster_at,
    clusters,
    distinct_eigenvalues,
    is_integrator,
)
from control_moment._linalg.pencil import Pencil
from control_moment._linalg.resolvent import distance_to_pole


def mixed(rng, poles):
    """A matrix with one Jordan block for each distinct pole, in a random orthogonal basis."""
    basis = np.linalg.qr(rng.standard_normal((len(poles),) * 2))[0]
    return basis @ (np.diag(poles) + np.diag(np.diff(poles) == 0, 1)) @ basis.T


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_scattered_pole_is_one_and_close_poles_are_two(rng, unit):
    found = distinct_eigenvalues(unit * mixed(rng, [0, 0, 0, 0, -1, -1 - 1e-7]))
    np.testing.assert_allclose(np.sort(found), unit * np.array([-1 - 1e-7, -1, 0]), rtol=1e-12)


@pytest.mark.parametrize(
    ("poles", "count"), [([0, 0, 0, 0, -1], 4), ([-1e-7, -2e-7, -1], 0), ([0, -1e-7, -1], 1)]
)
def test_a_slow_pole_is_no_integrator_though_a_scattered_one_is_faster(rng, poles, count):
    A = mixed(rng, poles)
    found = is_integrator(np.linalg.eigvals(A), 0.0, lambda s: not distance_to_pole(Pencil(A), s))
    assert found.sum() == count


def test_a_gap_tells_a_cluster_from_the_next_pole():
    on_point, gap = cluster_at(np.array([1e-8j, -1e-8j, -2]), 0, fastest=100)
    assert (len(on_point), gap) == (2, 2)


def test_clusters_are_chains_of_neighbours():
    assert [list(each) for each in clusters(np.array([0, 5, 1, 2.0]), 0.6)] == [[0, 2, 3], [1]]
