"""method='low_gain' on dense plants."""

import numpy as np
import pytest
from oracles import (
    RAMP,
    STEP,
    assert_solves,
    blkdiag,
    osc,
    random_plant,
    s,
)

import control_moment as cm


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("robust", [False, True])
def test_low_gain(rng, robust, dt):
    plant, generator = (
        random_plant(rng, stable=True, dt=dt),
        cm.SignalGenerator(blkdiag(0, osc(1.3)), np.eye(3)),
    )
    M_des = 0.5 * cm.moment(plant, generator) * [0, 1, 1]
    design = cm.assign_moment(plant, generator, M_des, method="low_gain", robust=robust)
    assert_solves(design)
    assert design.compensator.nstates == (4 if robust else 3)

    slow = cm.assign_moment(plant, generator, M_des, method="low_gain", robust=robust, gain=1e-6)
    assert slow.decay_rate == pytest.approx(1e-6, rel=1e-2)
    assert design.decay_rate > 100 * slow.decay_rate


def test_low_gain_finds_the_best_decay_within_the_margin():
    design = cm.assign_moment(1 / (s + 1), STEP, 0, method="low_gain")
    assert design.decay_rate == pytest.approx(0.5)  # s² + s + gain can do no better
    assert design.peak_sensitivity < 1.5


@pytest.mark.parametrize(
    ("sys", "generator", "options", "error", "words"),
    [
        (1 / (s - 1), STEP, {}, cm.NotStabilizableError, "pole at 1.*method='observer'"),
        (1 / s, STEP, {}, cm.NotStabilizableError, "pole at 0.*method='observer'"),
        (1 / (s + 1), RAMP, {}, cm.MomentError, "Jordan block.*method='observer'"),
        (1 / (s + 1) ** 3, STEP, {"gain": 5}, cm.NotStabilizableError, "gain=5"),
        (1 / (s + 1), STEP, {"decay_rate": 2}, cm.NotStabilizableError, "decay_rate=2"),
    ],
)
def test_low_gain_refusals(sys, generator, options, error, words):
    with pytest.raises(error, match=words):
        cm.assign_moment(sys, generator, 0, method="low_gain", **options)
