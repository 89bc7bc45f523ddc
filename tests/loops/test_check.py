"""The check that every design passes."""

import control as ct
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
