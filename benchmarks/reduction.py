"""The H2 error of match_moments, beside balanced truncation and IRKA at the same order.

Usage: python benchmarks/reduction.py FOLDER    (needs the `bench` extra)
"""

import argparse
import time
import warnings
from pathlib import Path

import control as ct
import judge
import numpy as np
import scipy.linalg

import control_moment as cm

PLANTS = ("mor_build", "mor_cdplayer", "mor_iss", "mor_beam")


def h2_norm(sys):
    gramian = scipy.linalg.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    return np.sqrt(np.trace(sys.C @ gramian @ sys.C.T))


def h2_error(sys, model):
    if model.poles().real.max() >= 0:
        return "unstable"
    return f"{h2_norm(sys - model) / h2_norm(sys):.2e}"


def spread_frequencies(sys):
    """Six frequencies spaced evenly in the logarithm over the poles, in random directions."""
    sizes = np.abs(sys.poles())
    omega = np.geomspace(sizes.min(), sizes.max(), 6)
    return omega, np.random.default_rng(0).standard_normal((6, sys.ninputs))


def dominant_frequencies(sys):
    """The six resonances with the largest shares of the H2 norm, each in its own direction."""
    poles, vectors = np.linalg.eig(sys.A)
    outputs, inputs = sys.C @ vectors, np.linalg.solve(vectors, sys.B)
    shares = (np.linalg.norm(outputs, axis=0) * np.linalg.norm(inputs, axis=1)) ** 2 / -poles.real
    chosen = np.argsort(-shares * (poles.imag > 0))[:6]
    directions = [np.linalg.svd([row.real, row.imag])[2][0] for row in inputs[chosen]]
    return poles[chosen].imag, np.array(directions)


def irka(sys):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor

    set_log_levels({"pymor": "ERROR"})
    A, B, C, _, E = (
        IRKAReductor(LTIModel.from_matrices(sys.A, sys.B, sys.C)).reduce(12).to_matrices()
    )
    E = np.eye(12) if E is None else E
    return ct.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, sys.D)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    for name in PLANTS:
        data = np.load(folder / f"{name}.npz")
        sys = ct.ss(*(data[key] for key in "ABCD"))
        peers = f"balred {h2_error(sys, ct.balred(sys, 12))}, IRKA {h2_error(sys, irka(sys))}"
        print(f"{name}, order 12, relative H2 error: {peers}")
        for choose in (spread_frequencies, dominant_frequencies):
            omega, directions = choose(sys)
            S = scipy.linalg.block_diag(*([[0, w], [-w, 0]] for w in omega))
            L, start = np.kron(directions.T, [1, 0]), time.perf_counter()
            model = cm.match_moments(sys, S, L)
            elapsed = time.perf_counter() - start
            full, small = (judge.moment(x.A, x.B, x.C, x.D, S, L) for x in (sys, model))
            error = np.linalg.norm(small - full) / np.linalg.norm(full)
            print(
                f"  match_moments, {choose.__name__}: {h2_error(sys, model)}, "
                f"moment error {error:.0e}, {elapsed:.1f} s"
            )


if __name__ == "__main__":
    main()
