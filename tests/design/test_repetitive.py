"""Designs for periodic signals with many harmonics."""

import control as ct
import numpy as np
import pytest
from oracles import close, decay_rate, s

import control_moment as cm

W = 2 * np.pi * 500
STAGE = ct.ss(W**2 / (s**2 + W * s + W**2)).sample(1e-4)
RESONANCE = (8 * W) ** 2 / (s**2 + 0.06 * 8 * W * s + (8 * W) ** 2)
DISK = (ct.ss(1e6 / (s**2 + 20 * s + 3948)) * ct.ss(RESONANCE)).sample(1e-4)


def peaks_from_the_impulse_response(loop, samples=2**15):
    """Those of S and T, for the loop from r to y."""
    x, pulses = loop.B[:, 0], [0.0]
    for _ in range(samples):
        pulses.append(loop.C[0] @ x)
        x = loop.A @ x
    T = np.fft.rfft(pulses, 8 * samples)
    return abs(1 - T).max(), abs(T).max()


@pytest.mark.parametrize(
    ("plant", "harmonics", "method"),
    [(STAGE, 24, None), (STAGE, 16, "low_gain"), (DISK, 14, None)],
)
def test_many_harmonics_leave_a_loop_within_the_default_margins(plant, harmonics, method):
    wave = cm.SignalGenerator.periodic(0.04, harmonics)
    design = cm.regulator(plant, wave, method=method)
    loop = ct.feedback(plant * design.compensator)
    assert decay_rate(loop.A, plant.dt) > 3
    S, T = peaks_from_the_impulse_response(loop)
    assert max(S, T) < 2
    assert design.margins.sensitivity == pytest.approx(S, rel=2e-3)
    close(cm.moment(loop, wave), wave.L, 1e-8)
    summary = str(design)
    assert "Slowest tone" in summary
    assert summary.count("\n") < 22


def test_a_triangle_wave_is_tracked():
    design = cm.regulator(STAGE, cm.SignalGenerator.triangle(0.04, 49, amplitude=2))
    response = design.response(3 * design.settling_time)
    corners = np.interp(response.time % 0.04, [0, 0.01, 0.03, 0.04], [0, 2, -2, 0])
    assert abs(response.outputs - corners)[-400:].max() < 0.02  # the series rounds the corners
