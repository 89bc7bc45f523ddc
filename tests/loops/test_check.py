"""The check that every design passes."""

import control as ct
import mpmath
import numpy as np
import pytest
from oracles import (
    STEP,
    s,
    tone,
)

import control_moment as cm
from control_moment._design.compensator import Blocks


def test_the_check_catches_a_wrong_compensator(monkeypatch):
    build = Blocks.realization

    def spoilt(blocks):
        system = build(blocks)
        system.C[:, 0] *= 1.001
        return system

    monkeypatch.setattr(Blocks, "realization", spoilt)
    with pytest.raises(cm.AccuracyError, match="moment off by"):
        cm.assign_moment(1 / (s + 1), STEP, 0.5)


def test_a_loop_beyond_double_precision_is_an_accuracy_error():
    chain = ct.ss(np.eye(40, k=1), np.eye(40)[-1], np.eye(40)[0], 0)
    assert cm.assignability(chain, tone(1), 0)
    with pytest.raises(cm.AccuracyError, match="double precision"):
        cm.assign_moment(chain, tone(1), 0)


def test_slow_poles_stay_accurate_beside_very_fast_ones():
    A = 1e-5 * np.array([[-1.33, 0, 2.475, 0], [0, -1.481, 0, 2], [0, 0, -2.475, 0], [0, 0, 0, -2]])
    B = 1e-7 * np.array([[3.85, 0, 0], [0, 3.85, 0], [0, 7.15, 30], [7.15, 0, 0]])
    tanks = cm.Plant(ct.ss(A, B, np.diag([0.05, 5e-4, 500, 50])[:3], 0), disturbance_indices=[2])
    noise = {"process_noise": 2.47, "measurement_noise": 0.01}
    design = cm.regulator(tanks, STEP, STEP, regulated_indices=[0, 1], **noise)
    with mpmath.workdps(50):
        poles = mpmath.eig(mpmath.matrix(design.closed_loop.A.tolist()), right=False)
    assert np.ptp(np.log10(abs(design.poles))) > 11
    assert design.decay_rate == pytest.approx(-float(max(p.real for p in poles)), rel=1e-3)


def test_a_signal_in_tiny_units_counts_for_the_settling_time():
    def settling_time(unit):
        plant = cm.Plant(ct.ss([[-1, 1], [0, -0.05]], [[1], [0]], [[1, 0]], 0), P=[0, unit])
        return cm.regulator(plant, STEP, STEP, method="low_gain", gain=0.3).settling_time

    assert settling_time(1e-15) == pytest.approx(settling_time(1), rel=0.01)
