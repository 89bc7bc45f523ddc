"""Solve two regulation problems on each small public plant, as published and badly rescaled.

Usage: python benchmarks/public_plants.py FOLDER [--seed N] [--method NAME] [--verbose]
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import control as ct
import judge
import numpy as np
import printed_recipe
import scipy.linalg

import control_moment as cm

LARGEST_ORDER = 130
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Problem:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    P: np.ndarray
    Q: np.ndarray
    dt: float
    S: np.ndarray
    L: np.ndarray
    M_des: np.ndarray
    uncontrolled: float

    def rescaled(self, rng):
        d = 10 ** rng.uniform(-4, 4, len(self.A))
        rows = d[:, None]
        return replace(self, A=self.A * d / rows, B=self.B / rows, C=self.C * d, P=self.P / rows)


def median_frequency(A, dt):
    poles = np.linalg.eigvals(A).astype(complex)
    if dt:
        poles = np.log(np.where(np.abs(poles) > 1e-6, poles, 1e-6))
    rates = np.abs(poles)[np.abs(poles) > 1e-7]
    # In discrete time this is in rad per sample, and leaves room below Nyquist for both tones.
    return min(np.median(rates) if rates.size else 1.0, 1.0 if dt else np.inf)


def problems(path, rng):
    data = np.load(path)
    A, B, C, D, dt = *(data[key] for key in "ABCD"), float(data["dt"])
    (p, m), frequency = D.shape, median_frequency(A, dt)

    def tone(low, high):
        S = frequency * rng.uniform(low, high) * np.array([[0.0, 1], [-1, 0]])
        return scipy.linalg.expm(S) if dt else S

    S, L = scipy.linalg.block_diag(1.0 if dt else 0.0, tone(0.7, 1.4)), rng.standard_normal((m, 3))
    # A plant with an integrator has no response to the constant, so only the tone counts there.
    integrates = np.abs(np.linalg.eigvals(A) - S[0, 0]).min() < 1e-7
    own = slice(1 if integrates else 0, None)
    size = np.linalg.norm(judge.moment(A, B, C, D, S[own, own], L[:, own]))
    yield Problem(A, B, C, D, B, D, dt, S, L, np.zeros((p, 3)), size)

    S, L = scipy.linalg.block_diag(tone(0.5, 0.9), tone(1.2, 2)), rng.standard_normal((m + p, 4))
    P, Q = np.hstack([B, np.zeros((len(A), p))]), np.hstack([D, np.eye(p)])
    M_open = judge.moment(A, P, C, Q, S, L)
    units = np.eye(4 * m).reshape(-1, m, 4)
    T = np.array([judge.moment(A, B, C, D, S, unit).ravel() for unit in units]).T
    correction = (T @ np.linalg.lstsq(T, -M_open.ravel())[0]).reshape(p, 4)
    yield Problem(A, B, C, D, P, Q, dt, S, L, M_open + 0.9 * correction, np.linalg.norm(M_open))


def ours(problem, method):
    x = problem
    plant = cm.Plant(ct.ss(x.A, x.B, x.C, x.D, x.dt), x.P, x.Q)
    return cm.assign_moment(plant, x.S, x.L, x.M_des, method=method).compensator


def printed(problem, _):
    x = problem
    return printed_recipe.design(x.A, x.B, x.C, x.D, x.P, x.Q, x.S, x.L, x.M_des, x.dt)


def outcome(problem, design, method):
    """'solved', 'wrong', 'refused' or 'crashed', and the error or the reason."""
    x = problem
    try:
        K = design(problem, method)
    except Exception as error:
        refused = isinstance(error, cm.MomentError)
        return "refused" if refused else "crashed", f"{type(error).__name__}: {error}"
    loop = judge.closed_loop(x.A, x.B, x.C, x.D, x.P, x.Q, K)
    if not np.isfinite(loop[0]).all() or not judge.is_stable(loop[0], x.dt):
        return "wrong", "unstable"
    error = np.linalg.norm(judge.moment(*loop, x.S, x.L) - x.M_des) / x.uncontrolled
    return "solved" if error <= TOLERANCE else "wrong", f"error {error:.1e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="observer")
    parser.add_argument("--verbose", action="store_true", help="list the solved problems too")
    options = parser.parse_args()

    warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)  # from the recipe's singular loops
    rng, tally = np.random.default_rng(options.seed), {}
    for path in sorted(options.folder.glob("*.npz")):
        if len(np.load(path)["A"]) > LARGEST_ORDER:
            continue
        for number, problem in enumerate(problems(path, rng), 1):
            for form, x in {"as published": problem, "rescaled": problem.rescaled(rng)}.items():
                for name, design in {"control-moment": ours, "printed recipe": printed}.items():
                    verdict, detail = outcome(x, design, options.method)
                    tally.setdefault((name, form), Counter())[verdict] += 1
                    if design is ours and (options.verbose or verdict != "solved"):
                        print(f"{path.stem} {number} {form}: {verdict}, {detail[:200]}")
    for (name, form), counts in sorted(tally.items()):
        figures = ", ".join(f"{counts[v]} {v}" for v in ("solved", "wrong", "refused", "crashed"))
        print(f"{name}, {form}, of {counts.total()}: {figures}")


if __name__ == "__main__":
    main()
