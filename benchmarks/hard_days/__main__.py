"""Print how the exported controller fares beside a clamped PID, and its worst days.

PYTHONPATH=benchmarks python -m hard_days --seeds 1000 1020
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from .days import EVENTS
from .machines import MACHINES
from .rig import Rig
from .score import MOST_ADDED, MOST_SLOWER, run


def table(title, groups):
    print(f"\n{title:<24}{'runs':>6}{'missed':>8}{'slower':>8}{'adds':>6}{'IAE':>7}")
    for name, runs in groups.items():
        missed = sum(each.is_lost for each in runs)
        slower = sum(each.slower > MOST_SLOWER for each in runs) - missed
        adds = sum(each.added > MOST_ADDED for each in runs)
        iae = np.median([each.ours.iae / each.pid.iae for each in runs])
        print(f"{name:<24}{len(runs):>6}{missed:>8}{slower:>8}{adds:>6}{iae:>7.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 1020), metavar="SEED")
    parser.add_argument("--worst", type=int, default=8, help="how many runs of each kind to list")
    arguments = parser.parse_args()
    by_machine, by_event, everything = defaultdict(list), defaultdict(list), []
    for name, machine in MACHINES.items():
        for rate, words in [(np.inf, ""), (machine.span / machine.stroke, ", rates")]:
            with tempfile.TemporaryDirectory() as folder:
                rig = Rig(machine, rate, Path(folder))
                for event in EVENTS:
                    runs = [run(rig, name + words, event, seed) for seed in range(*arguments.seeds)]
                    for group in (by_machine[name + words], by_event[event.__name__], everything):
                        group += [each for each in runs if each.pid_copes]
    table("Where the PID copes", by_machine)
    table("By event", by_event | {"all": everything})
    reached = [each for each in everything if not each.is_lost]
    for title, runs in {
        "Missed": [each for each in everything if each.is_lost],
        "Slowest": sorted(reached, key=lambda each: -each.slower),
        "Most added": sorted(everything, key=lambda each: -each.added),
    }.items():
        print(f"\n{title}", *runs[: arguments.worst], sep="\n  ")


main()
