"""Tune for the 133 processes of Åström and Hägglund's test batch, with a step reference and load.

Usage: python benchmarks/process_batch.py FOLDER [--every N] [--only NAME ...] [--verbose]
"""

import argparse
import csv
import time
from pathlib import Path

import control as ct
import numpy as np
import process_judge as judge

import control_moment as cm

STEP = cm.SignalGenerator.constant()
PEAK = 1.6
# What is asked, and the column of the least known IAE that the result is compared with.
TASKS = {
    "default": (None, "iae_pi"),
    "pade": (None, "iae_pi"),
    "pi": (1, "iae_pi"),
    "pid": (2, "iae_pid"),
    "order4": (4, "iae_pid"),
}


def processes(folder):
    with open(folder / "process_batch.csv", encoding="utf-8") as table:
        for row in csv.DictReader(table):
            numerator, denominator = (
                np.array(row.pop(k).split(), float) for k in ("numerator", "denominator")
            )
            name = row.pop("name")
            figures = {key: float(value) for key, value in row.items()}
            yield name, (numerator, denominator, figures["delay"]), figures


def design(task, process, figures):
    (numerator, denominator, delay), order = process, TASKS[task][0]
    G = ct.tf(numerator, denominator)
    if task == "pade":
        return cm.regulator(G * ct.tf(*ct.pade(delay, 4)), STEP, STEP)
    bounds = {"max_sensitivity": PEAK, "max_noise_gain": figures["max_noise_gain"], "order": order}
    return cm.regulator(cm.DelayPlant(G, delay), STEP, STEP, **(bounds if order else {}))


def measure(task, process, figures):
    """The judge's figures for one design, by name."""
    start = time.perf_counter()
    K = design(task, process, figures).compensator
    seconds = time.perf_counter() - start
    S, T, noise, stable = judge.peaks(*process, K)
    iae = judge.iae(*process, K) if stable else np.inf
    overshoot = judge.step_response(*process, K, load=False)[1].max() - 1 if stable else np.inf
    noise, iae = noise / figures["max_noise_gain"], iae / figures[TASKS[task][1]]
    limits = (PEAK, PEAK) if TASKS[task][0] else (2, 1.5)
    within = stable and max(S / limits[0], T / limits[1], noise) <= 1
    found = {"stable": stable, "within": within, "S": S, "T": T, "noise": noise, "iae": iae}
    return found | {"overshoot": overshoot, "order": K.nstates, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every N-th process")
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--verbose", action="store_true", help="list every design")
    options = parser.parse_args()

    batch = list(processes(options.folder))[:: options.every]
    for task in options.only:
        rows = []
        for name, process, figures in batch:
            try:
                rows.append(measure(task, process, figures))
            except cm.MomentError as error:
                print(f"{task}, {name}: refused, {error}")
                continue
            if options.verbose or not rows[-1]["within"]:
                print(
                    f"{task}, {name}:", *(f"{k} {v:.4g}" for k, v in rows[-1].items()), flush=True
                )
        column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        print(
            f"{task}: of {len(batch)}, {column['stable'].sum()} stable and "
            f"{column['within'].sum()} within the bounds. Median and worst:",
            "; ".join(
                f"{key} {np.median(column[key]):.3g}, {column[key].max():.3g}"
                for key in list(column)[2:]
            ),
            flush=True,
        )


if __name__ == "__main__":
    main()
