"""Time and peak memory at the usual sizes and at ten times them, each in its own process.

Usage: python benchmarks/large_sizes.py [WORK ...] [--quick]    (all take half an hour)
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
from dense_speed import harmonics, random_plant
from sparse_speed import heated_plate

import control_moment as cm

WORK = {
    "moment": lambda sys, S, L: cm.moment(sys, S, L),
    "operator matrix": lambda sys, S, L: cm.moment_transfer_operator(sys, S).matrix,
    "observer design": lambda sys, S, L: cm.assign_moment(sys, S, L, 0),
    "sparse moment": lambda sys, S, L: cm.moment(sys, S, L),
    "sparse design": lambda sys, S, L: cm.assign_moment(sys, S, L, 0),
}
USUAL = {
    "moment": (1000, 41),
    "operator matrix": (500, 11),
    "observer design": (400, 5),
    "sparse moment": (100_000, 3),
    "sparse design": (100_000, 3),
}


def measure(work, n, nu):
    sparse = work.startswith("sparse")
    sys = heated_plate(round(n**0.5)) if sparse else ct.ss(*random_plant(n, 4))
    S, L = harmonics(nu), np.random.default_rng(0).standard_normal((sys.ninputs, nu))
    start = time.perf_counter()
    WORK[work](sys, S, L)
    seconds = time.perf_counter() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out ten times n")
    parser.add_argument("work", nargs="*", default=USUAL, help=f"any of {list(USUAL)}")
    options = parser.parse_args()
    for work in options.work:
        n, nu = USUAL[work]
        for size in [(n, nu), (n, 10 * nu + 1), (10 * n, nu)][: 2 if options.quick else 3]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory = pool.submit(measure, work, *size).result()
            print(
                f"{work}, n = {size[0]:,}, ν = {size[1]}: {seconds:.1f} s, {memory:.1f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
