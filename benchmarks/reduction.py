"""The H2 error of match_moments, beside balanced truncation and IRKA at the same order.

Usage: python benchmarks/reduction.py FOLDER [--large]    (needs the `bench` extra)
"""

import argparse
import time
import warnings
from pathlib import Path

import control as ct
import judge
import numpy as np
import scipy.linalg
import scipy.sparse
from sparse_speed import heated_plate
from timing import best_times, report

import control_moment as cm

PLANTS = ("mor_build", "mor_cdplayer", "mor_iss", "mor_beam")


def h2_norm(sys):
    gramian = scipy.linalg.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    return np.sqrt(np.trace(sys.C @ gramian @ sys.C.T))


def h2_error(sys, model):
    if model.poles().real.max() >= 0:
        return np.inf
    return h2_norm(sys - model) / h2_norm(sys)


def irka(A, B, C, order):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor

    set_log_levels({"pymor": "ERROR"})
    A, B, C, _, E = IRKAReductor(LTIModel.from_matrices(A, B, C)).reduce(order).to_matrices()
    E = np.eye(order) if E is None else E
    return ct.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, 0)


def small_plants(folder):
    for name in PLANTS:
        data = np.load(folder / f"{name}.npz")
        sys = ct.ss(*(data[key] for key in "ABC"), 0)
        for order in (6, 12, 20):
            start = time.perf_counter()
            model = cm.match_moments(sys, order=order)
            elapsed, S, L = time.perf_counter() - start, model.generator.S, model.generator.L
            full, small = (judge.moment(x.A, x.B, x.C, x.D, S, L) for x in (sys, model))
            miss = np.linalg.norm(small - full) / np.linalg.norm(full)
            rivals = model, ct.balred(sys, order), irka(sys.A, sys.B, sys.C, order)
            ours, truncated, peer = (h2_error(sys, each) for each in rivals)
            ratio = ours / min(truncated, peer)
            figure = (
                f"{ours:.3g}, balred {truncated:.3g}, IRKA {peer:.3g}; {ratio:.3f} of the better, "
                f"moment error {miss:.0e}, {elapsed:.1f} s"
            )
            report(f"{name}, order {order}", figure, "1.05", ratio <= 1.05)


def large_plant():
    plant, found = heated_plate(317), {}
    A = scipy.sparse.csc_matrix(plant.A)
    t = best_times(
        1,
        ours=lambda: found.update(ours=cm.match_moments(plant, order=6)),
        pymor=lambda: found.update(pymor=irka(A, plant.B, plant.C, 6)),
    )
    finer = cm.match_moments(plant, order=14)
    errors = ", ".join(f"{name} {h2_error(finer, model):.3g}" for name, model in found.items())
    ratio = t["pymor"] / t["ours"]
    figure = f"{t['ours']:.0f} s, {ratio:.1f}× IRKA; errors beside a model of order 14: {errors}"
    report("n = 100,489, order 6", figure, "2×", ratio >= 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", action="store_true", help="add n = 10⁵, which takes minutes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    small_plants(options.folder)
    if options.large:
        large_plant()


if __name__ == "__main__":
    main()
