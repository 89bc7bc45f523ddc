"""The settling time of a transient that is known in closed form."""

import numpy as np
import pytest
from oracles import blkdiag, osc

from control_moment._core.timebase import TimeBase
from control_moment._linalg.frequency import Realization
from control_moment._plants.dense.settling import settling_time


@pytest.mark.parametrize("beat", [2.1, 5, 8.1])
def test_two_modes_that_beat_leave_the_band_again(beat):
    """A fast decay, and a slight ringing that swells and fades until it stays below 2 %."""
    A = blkdiag(-50, osc(60) - 0.2 * np.eye(2), osc(60 + beat) - 0.2 * np.eye(2))
    C, t = np.array([[1, 0.014, 0, -0.014, 0]]), np.arange(0, 4, 1e-4)
    transient = Realization(A, np.array([[1.0, 1, 0, 1, 0]]).T, C, np.zeros((1, 1)))
    y = np.exp(-50 * t) + 0.014 * np.exp(-0.2 * t) * (np.cos(60 * t) - np.cos((60 + beat) * t))
    latest, earliest = (t[abs(y) > level][-1] for level in (0.0198, 0.0205))
    assert earliest <= settling_time(transient, TimeBase(0), transient.poles) <= 1.02 * latest
