"""Shifted solves."""

import numpy as np
import pytest
from oracles import (
    close,
    random_plant,
)

from control_moment._linalg.frequency import Realization


@pytest.mark.parametrize("n", [39, 40, 41, 101])
def test_shifted_hessenberg_solves_at_the_edges_of_panels(rng, n):
    sys, points = random_plant(rng, n), 1j * np.geomspace(0.01, 100, 35)
    expected = [sys.C @ np.linalg.solve(z * np.eye(n) - sys.A, sys.B) + sys.D for z in points]
    close(Realization(sys.A, sys.B, sys.C, sys.D).response(points), expected, 1e-12)
