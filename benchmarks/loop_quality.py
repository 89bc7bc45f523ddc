"""Margins, settling and design time on the public plants, beside another version of the package.

Usage: python benchmarks/loop_quality.py FOLDER --baseline CHECKOUT [--verbose]

The problems are those of public_plants.py on plants of up to 60 states, and regulators for the
process batch on Padé models. CHECKOUT holds the other version, which runs in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import control as ct
import judge
import numpy as np
import process_batch
import public_plants
import scipy.linalg
import scipy.optimize

import control_moment as cm

LARGEST_ORDER, MOST_PEAK = 60, 2.05


def unit_free_peak(x, K):
    """The least peak of S over diagonal scalings, where the loop has fewer channels."""
    poles = np.linalg.eigvals(judge.closed_loop(x.A, x.B, x.C, x.D, x.P, x.Q, K)[0]) + 0j
    poles = np.log(poles[poles != 0]) / x.dt if x.dt else poles
    low, high = abs(poles).min() / 10, np.pi / x.dt if x.dt else 10 * abs(poles).max()
    omega = 0.9999871 * np.append(np.geomspace(low, high, 600), abs(poles.imag).clip(low, high))
    s = (np.exp(1j * omega * x.dt) if x.dt else 1j * omega)[:, None, None]
    G, F = (
        each.C @ np.linalg.solve(s * np.eye(len(each.A)) - each.A, each.B[None]) + each.D
        for each in (x, K)
    )
    loop = G @ F if G.shape[1] <= G.shape[2] else F @ G
    S, channels = np.linalg.inv(np.eye(loop.shape[1]) - loop), loop.shape[1]

    def peak(logs):
        return np.linalg.norm(S * np.exp(logs[:, None] - logs), 2, axis=(1, 2)).max()

    start = -np.log(scipy.linalg.matrix_balance(abs(S).max(0), False, separate=True)[1][0])
    search = {
        "maxfev": 40 * channels,
        "initial_simplex": start + np.eye(channels + 1, channels) / 2,
    }
    return scipy.optimize.minimize(peak, start, method="Nelder-Mead", options=search).fun


def timed(design):
    """The design, and the shorter of two times."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        result = design()
        times.append(time.perf_counter() - start)
    return result, min(times)


def figures(folder):
    rng, found = np.random.default_rng(0), {}
    for path in sorted(folder.glob("*.npz")):
        if len(np.load(path)["A"]) > LARGEST_ORDER:
            continue
        for number, x in enumerate(public_plants.problems(path, rng), 1):
            plant = cm.Plant(ct.ss(x.A, x.B, x.C, x.D, x.dt), x.P, x.Q)
            try:
                design, seconds = timed(partial(cm.assign_moment, plant, x.S, x.L, x.M_des))
            except cm.MomentError:
                continue
            found[f"{path.stem} {number}"] = row = {"public seconds": seconds}
            # Rounding leaves an integrator just inside the stable region.
            offsets = abs(np.linalg.eigvals(x.A) - bool(x.dt))
            if judge.is_stable(x.A, x.dt) and offsets.min() > 1e-13:
                row |= {"peak": unit_free_peak(x, design.compensator)}
                row |= {"settling": design.settling_time, "order": design.compensator.nstates}
    for name, process, known in process_batch.processes(folder):
        found[name] = {
            "batch seconds": timed(partial(process_batch.design, "pade", process, known))[1]
        }
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--verbose", action="store_true", help="list every problem")
    options = parser.parse_args()
    ours = figures(options.folder)
    if not options.baseline:
        print(json.dumps(ours))
        return

    environment = os.environ | {"PYTHONPATH": str(options.baseline)}
    command = [sys.executable, __file__, str(options.folder)]
    theirs = json.loads(subprocess.check_output(command, env=environment))
    for name, row in ours.items() if options.verbose else []:
        print(name, *(f"{key} {row[key]:.3g} ({theirs[name][key]:.3g})" for key in row))
    for label, version in {"this version": ours, "the baseline": theirs}.items():
        peaks = np.array([row["peak"] for row in version.values() if "peak" in row])
        print(f"{label}: {np.sum(peaks <= MOST_PEAK)} of {len(peaks)} peaks within {MOST_PEAK}")
    for key in ("settling", "order", "public seconds", "batch seconds"):
        ratios = [row[key] / theirs[name][key] for name, row in ours.items() if key in row]
        print(f"{key} over the baseline's: median {np.median(ratios):.2f}, most {max(ratios):.3g}")


if __name__ == "__main__":
    main()
