"""Fit each process from the log of its loop in automatic, and judge the PI on the true process.

Usage: python benchmarks/logged_in_automatic.py FOLDER [--every N] [--seed N]
"""

import argparse
import time
from pathlib import Path

import control as ct
import numpy as np
import process_judge as judge
import scipy.signal
from fitted_plants import PEAK, step_response
from process_batch import STEP, processes
from spoiled_logs import fitted
from timing import report

import control_moment as cm

SAMPLES, NOISE, LOAD, MOST_PEAK = 1200, 0.01, 0.1, 1.8
# The published mass, viscous friction and Coulomb friction of the ball screw, in volts and metres.
BALL_SCREW = {"mass": 2.707, "viscous friction": 5.83, "Coulomb friction": 0.577}


def design(plant):
    return cm.regulator(plant, STEP, STEP, order=1, max_sensitivity=PEAK)


def ultimate_period(process):
    numerator, denominator, delay = process
    s = 1j * np.geomspace(1e-3, 1e4, 20_000)
    phase = np.unwrap(np.angle(np.polyval(numerator, s) / np.polyval(denominator, s)))
    return 2 * np.pi / s.imag[np.argmax(phase - delay * s.imag < -np.pi)]


def logged(process, best, rng):
    """Under a sluggish PI: half the `kp` of the `best`, and a quarter of its `ki`."""
    period = max(ultimate_period(process) / 25, best.settling_time / 150)
    times, share = period * np.arange(SAMPLES), np.arange(SAMPLES) / SAMPLES
    r = 1.0 * ((share >= 0.1) & (share < 0.4)) - 0.6 * ((share >= 0.6) & (share < 0.8))
    kernel = np.diff(step_response(process, times), prepend=0)
    load = scipy.signal.lfilter([1], [1, -0.99], rng.standard_normal(SAMPLES))
    y, u, total = LOAD * load / load.std() + rng.normal(0, NOISE, SAMPLES), np.zeros(SAMPLES), 0.0
    for k in range(SAMPLES):
        y[k] += kernel[k::-1] @ u[: k + 1]
        total += period * (r[k] - y[k])
        u[k] = best.pid.kp / 2 * (r[k] - y[k]) + best.pid.ki / 4 * total
    return (times, y, u), r


def batch(named, seed):
    rows = []
    for index, (name, process, _) in enumerate(named):
        best = design(cm.DelayPlant(ct.tf(*process[:2]), process[2]))
        record, r = logged(process, best, np.random.default_rng([seed, index]))
        start = time.process_time()
        plant, words = fitted(*record, references=r)
        seconds = time.process_time() - start
        try:
            K = design(plant).compensator if plant else None
        except cm.MomentError as error:
            K, words = None, str(error)
        if K is None:
            print(f"{name}: refused, {words}")
            continue
        S, T, _, stable = judge.peaks(*process, K)
        iae = judge.iae(*process, K) / judge.iae(*process, best.compensator) if stable else np.inf
        rows.append([stable, max(S, T), iae, seconds])
        if max(S, T) > MOST_PEAK or iae > 2 or words:
            print(f"{name}: peak {max(S, T):.2f}, IAE {iae:.2f}. {words}", flush=True)
    stable, peak, iae, seconds = np.transpose(rows)
    unstable, within = np.sum(stable == 0), np.sum((stable == 1) & (peak <= MOST_PEAK))
    print(f"Of {len(named)}, {len(named) - len(rows)} are refused. Worst peak: {peak.max():.2f}.")
    print(
        f"A fit takes {np.median(seconds):.1f} s in the median, and {seconds.max():.1f} s at most."
    )
    report("Unstable", str(unstable), "0", not unstable)
    report("Peaks within 1.8", str(within), "120 of 133", within >= 120 / 133 * len(named))
    report(
        "IAE over the true model's, median", f"{np.median(iae):.2f}", "1.3", np.median(iae) <= 1.3
    )


def ball_screw(folder):
    """``1 / G = mass s² + viscous s``, well below any resonance."""
    data, start = np.load(folder / "records/ball_screw.npz"), time.process_time()
    plant = cm.fit_plant(data["t"], data["y"], data["u"], references=data["r"])
    print(f"{plant}\n{time.process_time() - start:.1f} s")
    inverse = 1 / plant(2j)
    found = -inverse.real / 4, inverse.imag / 2, plant.friction[0]
    for (name, known), value in zip(BALL_SCREW.items(), found, strict=True):
        report(name, f"{value:.3f}", f"{known} ± 10 %", abs(value / known - 1) <= 0.1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every N-th process")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    batch(list(processes(options.folder))[:: options.every], options.seed)
    ball_screw(options.folder)


if __name__ == "__main__":
    main()
