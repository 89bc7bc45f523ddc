"""Counts of a run, and the comparison of two runs."""

import re
from collections import Counter, defaultdict

import numpy as np

from .judge import NUMBER

WRONG = ("stability", "steady state", "bound", "figure", "summary", "response")
OTHER = (
    "raw exception",
    "stray warning",
    "follow-up",
    "controller",
    "firmware",
    "refused though solvable",
    "other units",
    "one more sensor",
    "looser bound",
    "absurdly slow",
    "cut off",
    "judge failed",
)


def _seeds(seeds, most=12):
    return ", ".join(map(str, seeds[:most])) + ", …" * (len(seeds) > most)


def cause(refusal):
    """A refusal without its numbers. A missed bound is known by the sentence after the miss."""
    name, text = refusal.split(": ", 1)
    sentences = re.split(r"(?<=[.])\s+", re.sub(rf"±?{NUMBER}j?", "#", text))
    chosen = sentences[min(1, len(sentences) - 1) if name == "SpecificationError" else 0]
    return f"{name}: {' '.join(chosen.split()[:9])}"


def print_counts(records):
    outcomes = Counter(record["outcome"] for record in records)
    print(f"\n{len(records)} problems:", ", ".join(f"{n} {k}" for k, n in outcomes.most_common()))
    for key in ("kind", "function"):
        print(" ", ", ".join(f"{n} {k}" for k, n in Counter(r[key] for r in records).most_common()))
    times = [record.get("design_seconds", record["seconds"]) for record in records]
    each = np.mean([record["seconds"] for record in records])
    print(f"  CPU seconds: {each:.2f} a problem; a design takes {np.median(times):.2f}", end="")
    print(f" in the median, {np.mean(times):.2f} on average and {max(times):.1f} at most\n")
    for name, checks in [
        ("wrong", WRONG),
        *((f"  {c}", [c]) for c in WRONG),
        *((c, [c]) for c in OTHER),
    ]:
        seeds = [r["seed"] for r in records if any(check in checks for check, _ in r["faults"])]
        print(f"{name:26}{len(seeds):5}  {_seeds(seeds)}")
    causes = defaultdict(list)
    for record in records:
        if "refusal" in record:
            causes[cause(record["refusal"])].append(record["seed"])
    print("\nRefusals")
    for text, seeds in sorted(causes.items(), key=lambda item: -len(item[1])):
        print(f"{len(seeds):5}  {text}  ({_seeds(seeds, 5)})")


def print_comparison(first, second):
    first, second = ({record["seed"]: record for record in run} for run in (first, second))
    seeds = sorted(first.keys() & second.keys())
    print(f"{len(seeds)} problems in both runs")
    for name, has, lacks in [("gained", second, first), ("lost", first, second)]:
        changed = [s for s in seeds if "figures" in has[s] and "figures" not in lacks[s]]
        print(f"designs {name}: {len(changed)}  {_seeds(changed, 30)}")
    for name, has, lacks in [("gained", second, first), ("lost", first, second)]:
        changed = [s for s in seeds if has[s]["faults"] and not lacks[s]["faults"]]
        print(f"faults {name}: {len(changed)}  {_seeds(changed, 30)}")
    both = [s for s in seeds if "figures" in first[s] and "figures" in second[s]]
    print(f"\n{'second / first':28}{'mean':>7}{'10 %':>7}{'median':>7}{'90 %':>7}  above 1.5")
    names = ["settling_time", "sensitivity", "complementary_sensitivity", "noise_gain"]
    for name in [*names, "design_seconds"]:
        pairs = {s: [(run[s] | run[s]["figures"])[name] for run in (first, second)] for s in both}
        ratios = {s: b / a for s, (a, b) in pairs.items() if a > 0 and b > 0}
        if ratios:
            values = list(ratios.values())
            figures = [np.exp(np.mean(np.log(values))), *np.quantile(values, [0.1, 0.5, 0.9])]
            worst = sorted((s for s in ratios if ratios[s] > 1.5), key=lambda s: -ratios[s])
            print(f"{name:28}{''.join(f'{x:7.2f}' for x in figures)}  {_seeds(worst, 8)}")
