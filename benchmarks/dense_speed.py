"""Dense moments, the operator and design, each beside its peer, with all checks on.

Usage: python benchmarks/dense_speed.py
"""

import control as ct
import numpy as np
import printed_recipe
import scipy.linalg
import slycot
from timing import best_times, report

import control_moment as cm

RNG = np.random.default_rng(0)


def random_plant(n, m, margin=1.5, rng=RNG):
    """Poles fill a disc of radius 1 about −margin."""
    A = rng.standard_normal((n, n)) / np.sqrt(n) - margin * np.eye(n)
    return A, rng.standard_normal((n, m)), rng.standard_normal((m, n)), np.zeros((m, m))


def harmonics(nu):
    return np.array(cm.SignalGenerator.periodic(2 * np.pi, nu // 2).S)


def large_moment(nu, speedup):
    A, B, C, D = random_plant(1000, 2)
    sys, S, L = ct.ss(A, B, C, D), harmonics(nu), RNG.standard_normal((2, nu))
    t = best_times(
        7,
        ours=lambda: ct.moment(sys, S, L),
        scipy=lambda: scipy.linalg.solve_sylvester(A, -S, -B @ L),
        bare=lambda: slycot.sb04md(1000, nu, A, -S, -B @ L),
    )
    label, faster, slower = (
        f"moment, n = 1000, ν = {nu}",
        t["scipy"] / t["ours"],
        t["ours"] / t["bare"],
    )
    report(label, f"{t['ours']:.3f} s, {faster:.1f}× scipy", f"{speedup}×", faster >= speedup)
    report(label, f"{slower:.2f}× the time of sb04md", "1.4×", slower <= 1.4)


def small_moment():
    plant, generator, _ = cm.examples.himat()
    A, S, L, rhs = plant.A, np.array(generator.S), np.eye(3), -plant.P
    t = best_times(
        7,
        ours=lambda: [ct.moment(plant, S, L) for _ in range(1000)],
        scipy=lambda: [scipy.linalg.solve_sylvester(A, -S, rhs) for _ in range(1000)],
    )
    ratio = t["ours"] / t["scipy"]
    figure = f"{1e3 * t['ours']:.0f} µs, {ratio:.2f}× the time of scipy"
    report("moment, HiMAT", figure, "3×", ratio <= 3)


def operator_matrix():
    matrices, S = random_plant(500, 4), harmonics(11)
    sys = ct.ss(*matrices)
    t = best_times(
        3,
        ours=lambda: ct.moment_transfer_operator(sys, S).matrix,
        scipy=lambda: printed_recipe.operator_matrix(*matrices, S),
    )
    ratio = t["scipy"] / t["ours"]
    figure = f"{t['ours']:.3f} s, {ratio:.0f}× one scipy solve per column"
    report("operator matrix, n = 500, m = p = 4, ν = 11", figure, "50×", ratio >= 50)


def design(is_stable):
    """A = randn/√n − 0.9 I, under a constant and two tones. That has a few unstable poles, so the
    stable plant is the same one with the shift that puts its slowest pole at −0.1."""
    rng = np.random.default_rng(1)
    A, B, C, D = random_plant(400, 4, 0.9, rng)
    if is_stable:
        A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(len(A))
    kind = f"{np.sum(np.linalg.eigvals(A).real >= 0)} unstable poles"
    sys, S, L = ct.ss(A, B, C, D), harmonics(5), rng.standard_normal((4, 5))
    t = best_times(
        3,
        ours=lambda: ct.assign_moment(sys, S, L, 0),
        recipe=lambda: printed_recipe.design(A, B, C, D, B, D, S, L, np.zeros((4, 5))),
        printed=lambda: str(ct.assign_moment(sys, S, L, 0)),
    )
    for name, words, target in (("ours", "", 3), ("printed", ", with its summary", 2)):
        ratio = t["recipe"] / t[name]
        figure = f"{t[name]:.2f} s, {ratio:.1f}× the paper's recipe"
        label = f"assign_moment, n = 400, m = p = 4, ν = 5, {kind}{words}"
        report(label, figure, f"{target}×", ratio >= target)


if __name__ == "__main__":
    large_moment(3, 5)
    large_moment(41, 2)
    small_moment()
    operator_matrix()
    design(is_stable=True)
    design(is_stable=False)
