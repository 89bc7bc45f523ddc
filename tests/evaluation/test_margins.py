"""Peaks and margins, against python-control."""

import control as ct
import numpy as np
import pytest
from oracles import (
    random_plant,
    tone,
)

import control_moment as cm


@pytest.mark.parametrize(("m", "p"), [(2, 2), (1, 3), (3, 2)])
def test_the_peak_sensitivity_is_taken_where_the_loop_has_fewer_channels(rng, m, p):
    plant = random_plant(rng, m=m, p=p, stable=True)
    design = cm.preserve_moment(plant, tone(1).S, np.eye(3, 2))
    G, K = plant[:, :m], design.compensator
    loop = G * K if p <= m else K * G
    expected = ct.linfnorm(ct.feedback(ct.ss([], [], [], np.eye(min(m, p))), loop, 1))[0]
    assert design.peak_sensitivity == pytest.approx(expected, rel=1e-2)
