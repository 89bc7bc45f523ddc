"""The loop around the steady state."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from oracles import (
    RAMP,
    STEP,
    blkdiag,
    osc,
    parts,
    random_plant,
    s,
    tone,
)

import control_moment as cm

METHODS = ["observer", "augmented"]


def same_poles(found, expected, rtol=1e-6):
    assert len(found) == len(expected)
    distances = np.abs(np.asarray(expected)[:, None] - found)
    assert (
        distances[scipy.optimize.linear_sum_assignment(distances)].max()
        <= rtol * np.abs(expected).max()
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_default_loop_does_not_depend_on_units(rng, method):
    A, B, C, D, P, Q = parts(random_plant(rng))
    S, L, M_des = blkdiag(0, osc(1.3)), rng.standard_normal((3, 3)), rng.standard_normal((2, 3))
    x, u, y = (
        10 ** rng.uniform(-5, 5, 5),
        10 ** rng.uniform(-5, 5, 2),
        10 ** rng.uniform(-5, 5, (2, 1)),
    )
    rate, w = 10 ** rng.uniform(-5, 5), np.array([1e-4, 1e3, 1e3])
    sys = ct.ss(rate * A * x / x[:, None], rate * B * u / x[:, None], y * C * x, y * D * u)
    scaled = cm.Plant(sys, rate * P / x[:, None], y * Q)
    plain = cm.assign_moment(cm.Plant(ct.ss(A, B, C, D), P, Q), S, L, M_des, method=method)
    other = cm.assign_moment(scaled, rate * S, L * w, y * M_des * w, method=method)
    same_poles(other.poles / rate, plain.poles, 1e-3)  # balancing stops at three digits


@pytest.mark.parametrize(
    ("sys", "reference", "own_time"),
    [
        (1 / (1e-8 * s**2 + 1e-6 * s + 1), tone(2 * np.pi * 400), 1 / 400),
        (500 / ((1800 * s + 1) * (60 * s + 1)), RAMP, 1800),
        ((1 - s) / (s + 1) ** 3, STEP, 3),
        ((1 / (s * (s + 1))).sample(1e-3), STEP, 2),
    ],
    ids=["inverter", "furnace", "inverse response", "fast sampling"],
)
def test_default_loops_are_sensible(sys, reference, own_time):
    design = cm.regulator(sys, reference, STEP)
    omega = np.geomspace(0.01, 100, 2000) / own_time
    points = np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega
    peak = np.abs(1 / (1 + sys(points) * design.compensator(points))).max()
    assert design.peak_sensitivity == pytest.approx(peak, rel=1e-2)
    assert peak < 2.3
    assert design.settling_time < 8 * own_time  # twice the four time constants of a lag
