"""Design for random combinations of plants, signals and options, and judge each result.

Usage: python -m benchmarks.sampler [--first N] [--count N] [--workers N] [--out FILE]
"""

import argparse
import contextlib
import functools
import itertools
import json
import multiprocessing
from pathlib import Path

import matplotlib
import threadpoolctl

from .draw import draw
from .problem import HEADER
from .report import print_comparison, print_counts
from .trial import trial


def read(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def is_quick(seed):
    problem = draw(seed)
    return not problem.spectra and problem.kind != "fitted"


def show(seed, attempt):
    problem, posed = draw(seed), []
    print(f"# Seed {seed}: {problem.name}\n{problem}\n", flush=True)
    record = attempt(seed, posed=posed)
    lines = [record.get("refusal", record["outcome"])]
    lines += [f"{name} = {value:.4g}" for name, value in record.get("figures", {}).items()]
    lines += [f"FAULT, {check}: {text}" for check, text in record["faults"]] or ["No fault"]
    for what, related in posed if record["faults"] else []:
        lines += ["", f"Related problem, {what}:", str(related).removeprefix(HEADER).strip()]
    print("\n".join(f"# {line}" for line in "\n".join(lines).splitlines()))


def run(seeds, attempt, workers, out):
    records = []
    with contextlib.ExitStack() as stack:
        file = out and stack.enter_context(out.open("w", encoding="utf-8"))
        each = map
        if workers > 1:  # the workers fill the cores, so each gets one BLAS thread
            pool = multiprocessing.Pool(workers, threadpoolctl.threadpool_limits, [1])
            each = stack.enter_context(pool).imap
        for record in each(attempt, seeds):
            records.append(record)
            for check, text in record["faults"]:
                print(f"{record['seed']} {record['plant']}, {check}: {text}", flush=True)
            if file:
                print(json.dumps(record), file=file, flush=True)
    print_counts(records)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the first seed")
    add("--count", type=int, default=100, help="the number of seeds")
    add("--seeds", type=lambda text: [int(s) for s in text.split(",")], help="such as 3,17")
    add("--workers", type=int, default=1)
    add("--out", type=Path, help="a file for one line of JSON for each problem")
    add("--design-only", action="store_true", help="no follow-ups and no relations")
    add("--quick", action="store_true", help="skip the seeds with a spectrum or a record to fit")
    add("--every-relation", action="store_true", help="each relation on each problem")
    add("--show", type=int, metavar="SEED", help="print a problem as code, and its verdict")
    add("--counts", type=Path, nargs="+", metavar="FILE", help="count the results of earlier runs")
    add("--compare", type=Path, nargs=2, metavar="FILE", help="compare the results of two runs")
    given = parser.parse_args()
    matplotlib.use("Agg")
    attempt = functools.partial(
        trial, design_only=given.design_only, every_relation=given.every_relation
    )
    if given.compare:
        print_comparison(*map(read, given.compare))
    elif given.counts:
        print_counts([record for path in given.counts for record in read(path)])
    elif given.show is not None:
        show(given.show, attempt)
    else:
        seeds = itertools.count(given.first)
        seeds = filter(is_quick, seeds) if given.quick else seeds
        run(
            given.seeds or list(itertools.islice(seeds, given.count)),
            attempt,
            given.workers,
            given.out,
        )


if __name__ == "__main__":
    main()
