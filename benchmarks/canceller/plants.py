"""The plants of the jobs."""

import control as ct
import numpy as np

HZ, s = 2 * np.pi, ct.tf("s")


def mode(numerator, hertz, damping):
    return ct.ss(numerator / (s**2 + 2 * damping * HZ * hertz * s + (HZ * hertz) ** 2))


def fan(detuning=1.0):
    """Two resonances in series, at 2 kHz."""
    low, high = 45 * detuning, 95 * detuning
    return (mode((HZ * low) ** 2, low, 0.05) * mode((HZ * high) ** 2, high, 0.03)).sample(5e-4)


def mount():
    """Four modes as an accelerometer sees them, at 1 kHz and two samples late."""
    modes = [(0.4, 22, 0.2), (0.05, 47, 0.02), (0.25, 115, 0.04), (-0.3, 190, 0.05)]
    G = sum(mode(gain * s**2, hertz, damping) for gain, hertz, damping in modes)
    return G.sample(1e-3) * ct.ss(ct.tf(1, [1, 0, 0], 1e-3))


def motor():
    """From the torque to the speed at 4 kHz, behind a current loop; and a PI for 60 rad/s."""
    G, PI = 1 / (0.002 * s * (s / 2000 + 1)), 0.12 * (1 + 15 / s)
    return ct.ss(G).sample(2.5e-4), ct.ss(PI).sample(2.5e-4, "tustin")


def inverter():
    """From the voltage to the current in a choke, at 10 kHz and a sample late; and a PI."""
    G = ct.ss(1 / (0.005 * s + 0.1)).sample(1e-4) * ct.ss(ct.tf(1, [1, 0], 1e-4))
    return G, ct.ss(10 * (1 + 100 / s)).sample(1e-4, "tustin")
