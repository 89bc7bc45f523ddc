"""Design from one noisy record of each process, and judge the loop on the true process.

Usage: python benchmarks/fitted_plants.py FOLDER [--only PART ...] [--every N] [--seed N]
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import control as ct
import numpy as np
import process_judge as judge
import scipy.linalg
import scipy.signal
from process_batch import STEP, processes
from timing import report

import control_moment as cm

SAMPLES, NOISE, PEAK, MOST_PEAK = 600, 0.01, 1.6, 1.8
# The samples that are fitted, and the peer's error on the rest.
RECORDS = {"heat_exchanger": (3000, 0.40), "robot_arm": (700, 0.157)}


def lightly_damped():
    """A lag of 1 with a delay of 0.1, and behind it a resonance."""
    for omega, damping in itertools.product((1, 3, 10, 20, 40, 80), (0.01, 0.03, 0.1)):
        denominator = np.convolve([1, 1], [omega**-2.0, 2 * damping / omega, 1])
        yield f"pair at {omega}, damping {damping}", (np.ones(1), denominator, 0.1)


def step_response(process, times):
    """On evenly spaced times, of which the first may be negative."""
    numerator, denominator, delay = process
    A, B, C, _ = scipy.signal.tf2ss(numerator, denominator)
    joint = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    return np.array([C[0] @ scipy.linalg.expm(joint * t)[:-1, -1] for t in (times - delay).clip(0)])


def residence_time(process):
    numerator, denominator, delay = process
    lags = np.trim_zeros(denominator, "b")
    return delay + lags[-2:-1].sum() / lags[-1] - numerator[-2:-1].sum() / numerator[-1]


def experiment(process, rng):
    """Five residence times, with a step after the first tenth, or a pulse for an integrator."""
    denominator, times = process[1], np.arange(SAMPLES) * 5 * residence_time(process) / SAMPLES
    moves = {SAMPLES // 10: 1.0} | ({} if denominator[-1] else {3 * SAMPLES // 10: -1.0})
    u = sum(size * (times >= times[at]) for at, size in moves.items())
    y = sum(size * step_response(process, times - times[at]) for at, size in moves.items())
    return times, y + NOISE * np.ptp(y) * rng.standard_normal(SAMPLES), u


def controller(plant):
    return cm.regulator(plant, STEP, STEP, order=1, max_sensitivity=PEAK).compensator


def measure(process, rng):
    record, start = experiment(process, rng), time.process_time()
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        fitted = cm.fit_plant(*record)
    seconds, K = time.process_time() - start, controller(fitted)
    S, T, _, stable = judge.peaks(*process, K)
    best = controller(cm.DelayPlant(ct.tf(*process[:2]), process[2]))
    iae = judge.iae(*process, K) / judge.iae(*process, best) if stable else np.inf
    return {"stable": stable, "peak": max(S, T), "iae": iae, "warned": len(doubts), "fit": seconds}


def batch(title, named, seed):
    rows = []
    for index, (name, process) in enumerate(named):
        try:
            rows.append(row := measure(process, np.random.default_rng([seed, index])))
        except cm.MomentError as error:
            print(f"{name}: refused, {error}")
            continue
        if row["peak"] > 1.7 or row["iae"] > 1.5 or row["warned"]:
            print(f"{name}:", *(f"{key} {value:.3g}" for key, value in row.items()), flush=True)
    stable, peak, iae, warned, seconds = np.array([list(row.values()) for row in rows]).T
    print(
        f"{title}: of {len(named)}, {stable.sum():.0f} stable, and "
        f"{np.sum(stable * (peak <= MOST_PEAK)):.0f} with peaks within {MOST_PEAK}; the worst is "
        f"{peak.max():.2f}. IAE over that from the true model: median {np.median(iae):.3f}, worst "
        f"{iae.max():.2f}. {warned.sum():.0f} warnings. A fit takes {np.median(seconds):.1f} s in "
        f"the median, and {seconds.max():.1f} s at most."
    )


def real_records(folder):
    for name, (count, peer) in RECORDS.items():
        data, start = np.load(folder / f"records/{name}.npz"), time.process_time()
        u, y, times = data["u"], data["y"], np.arange(len(data["u"]), dtype=float)
        plant = cm.fit_plant(times[:count], y[:count], u[:count])
        print(plant, f"\n{time.process_time() - start:.1f} s")
        change = ct.forced_response(plant.sample(1.0), times, u - plant.control_offset).outputs
        errors = (y - plant.output_offset - change)[count:]
        error = np.sqrt(np.mean(errors**2)) / y[count:].std()
        report(name, f"{error:.3f}", f"1.05 × {peer}", error <= 1.05 * peer)


def growth():
    """Two lags and a delay: after one step, and under an input that changes at every sample."""
    rng = np.random.default_rng(0)
    for kind, count in itertools.product(("step", "random input"), (10**4, 10**5, 10**6)):
        times, scale = np.arange(count, dtype=float), count / 100 if kind == "step" else 2
        u = 1.0 * (times >= count // 10) if kind == "step" else rng.standard_normal(count)
        G = ct.tf(2, np.convolve([10 * scale, 1], [3 * scale, 1]))
        top, bottom, _ = scipy.signal.cont2discrete((G.num[0][0], G.den[0][0]), 1.0)
        y = scipy.signal.lfilter(top[0], bottom, np.pad(u - u[0], (int(2 * scale), 0))[:count])
        start = time.process_time()
        plant = cm.fit_plant(times, y + NOISE * np.ptp(y) * rng.standard_normal(count), u)
        s = 1j * np.geomspace(0.01, 0.5, 50) / scale
        error = np.abs(plant(s) / (G(s) * np.exp(-2 * scale * s)) - 1).max()
        print(f"{kind}, {count:,} samples: {time.process_time() - start:.1f} s, error {error:.1e}")


def raw_sweeps():
    """The default loop from 4,500 lines with 15 % of noise, and from the means of 15 at a time."""
    s, omega = ct.tf("s"), np.geomspace(0.01, 100, 4500)
    resonance = 100 / (s**2 + 0.4 * s + 100)
    plants = {"three lags": 1 / (s + 1) ** 3, "resonance": resonance / (s + 1)}
    plants |= {"motor": 1 / (s * (s + 1)), "flexible mass": resonance / s**2}
    for name, G in plants.items():
        ratios = []
        for seed in range(5):
            noise = np.random.default_rng(seed).normal(0, 0.15 / np.sqrt(2), (4500, 2)) @ [1, 1j]
            raw = G(1j * omega) * (1 + noise), omega
            errors = []
            for data in raw, [each.reshape(-1, 15).mean(axis=1) for each in raw]:
                K = cm.regulator(ct.frd(*data), STEP).compensator
                errors.append(judge.iae(G.num[0][0], G.den[0][0], 0, K))
            ratios.append(errors[0] / errors[1])
        print(f"{name}: IAE from the raw sweep over that from the averaged,", np.round(ratios, 2))


def main():
    parts = ["processes", "resonances", "records", "growth", "sweeps"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--every", type=int, default=1, help="take only every N-th process")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if "processes" in options.only:
        named = [(name, process) for name, process, _ in processes(options.folder)]
        batch("The test batch", named[:: options.every], options.seed)
    if "resonances" in options.only:
        batch("Lightly damped", list(lightly_damped())[:: options.every], options.seed)
    if "records" in options.only:
        real_records(options.folder)
    if "growth" in options.only:
        growth()
    if "sweeps" in options.only:
        raw_sweeps()


if __name__ == "__main__":
    main()
