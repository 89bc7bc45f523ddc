"""Repetitive control: the time of a printed design beside one Riccati solve of its order.

Usage: python benchmarks/repetitive.py [HARMONICS ...]
"""

import sys

import control as ct
import numpy as np
import scipy.linalg
from timing import best_times, report

import control_moment as cm

s, NATURAL, RESONANCE = ct.tf("s"), 2 * np.pi * 500, 2 * np.pi * 4000
STAGE = ct.ss(NATURAL**2 / (s**2 + NATURAL * s + NATURAL**2))
DISK = ct.ss(1e6 / (s**2 + 20 * s + 3948)) * ct.ss(
    RESONANCE**2 / (s**2 + 0.06 * RESONANCE * s + RESONANCE**2)
)


def measure(name, plant, harmonics, method, most=3):
    plant, designs = plant.sample(1e-2 / harmonics), []

    def design():
        # A new period each time, so that nothing is remembered from the last round.
        wave = cm.SignalGenerator.periodic(
            0.04 * (1 + 1e-9 * (len(designs) + len(method))), harmonics
        )
        designs.append(cm.regulator(plant, wave, method=method))
        return str(designs[-1])

    S = cm.SignalGenerator.periodic(0.04, harmonics).sample(plant.dt).S
    A = scipy.linalg.block_diag(plant.A, S)
    weights = np.ones((len(A), 1)), np.eye(len(A)), np.eye(1)
    t = best_times(
        3 if most and harmonics <= 100 else 1,
        ours=design,
        riccati=lambda: scipy.linalg.solve_discrete_are(A, *weights),
    )
    ratio, margins = t["ours"] / t["riccati"], designs[-1].margins
    peaks = margins.sensitivity, margins.complementary_sensitivity
    report(
        f"{name}, {harmonics} harmonics, {method}",
        f"{t['ours']:.1f} s, {ratio:.1f}× the Riccati solve; S {peaks[0]:.2f}, T {peaks[1]:.2f}, "
        f"decay {designs[-1].decay_rate:.1f} /s",
        f"{most}× and peaks of 2" if most else "peaks of 2",
        max(peaks) <= 2 and ratio <= (most or np.inf),
    )


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or [100, 400]):
        for method in ("observer", "low_gain"):
            measure("stage", STAGE, count, method)
    measure("disk actuator", DISK, 100, "observer", most=None)
