"""Sparse moments and designs, each beside its peer. Needs the `bench` extra.

Usage: python benchmarks/sparse_speed.py FOLDER [--million]
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from timing import best_times, report

import control_moment as cm

GENERATOR = cm.SignalGenerator.constant() + cm.SignalGenerator.sinusoid(10.0)


def heated_plate(side):
    """The unit square, heated on one patch and measured on an overlapping one."""
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    x = np.linspace(0, 1, side)
    heater, sensor = (np.outer(*[abs(x - centre) < 0.15] * 2).ravel() for centre in (0.4, 0.55))
    return cm.SparsePlant(sp.kronsum(line, line) * (side + 1) ** 2, heater, sensor / sensor.sum())


def hundred_thousand():
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator as Operator
    from pymor.solvers.matrix_equations.equations import SylvesterEquation

    set_log_levels({"pymor": "ERROR"})
    plant, found = heated_plate(317), {}

    def pymor():
        # New operators each time, because pyMOR keeps its factorisations on them.
        equation = SylvesterEquation(
            Operator(plant.A),
            Operator(-GENERATOR.S.T),
            B=Operator(plant.B),
            Br=Operator(GENERATOR.L.T),
        )
        found["pymor"] = plant.C @ equation.solve().to_numpy()

    t = best_times(
        3,
        ours=lambda: found.update(ours=cm.moment(plant, GENERATOR)),
        pymor=pymor,
        design=lambda: cm.assign_moment(plant, GENERATOR, 0),
    )
    np.testing.assert_allclose(found["ours"], found["pymor"], rtol=1e-8)
    ratio, cost = t["pymor"] / t["ours"], t["design"] / t["ours"]
    report("moment, n = 100,489", f"{t['ours']:.2f} s, {ratio:.1f}× pyMOR", "2×", ratio >= 2)
    report("low-gain design", f"{t['design']:.1f} s, {cost:.1f} moments", "20", cost <= 20)


def million():
    plant = heated_plate(1000)

    def factorisations():
        """With the settings of SuperLU that the package uses."""
        for shift in (0.0, 10j):
            matrix = (shift * sp.eye_array(plant.nstates) - plant.A).tocsc()
            options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
            splu(matrix, permc_spec="MMD_AT_PLUS_A", panel_size=8, **options)

    t = best_times(2, ours=lambda: cm.moment(plant, GENERATOR), bare=factorisations)
    return t, peak_memory()


def reacting_plate(side):
    """``Δ + 30 I``, heated on (0.1, 0.3)² and measured on (0.6, 0.8)². One pole is unstable."""
    x = np.arange(1, side + 1) / (side + 1)
    heater, sensor = (np.outer(*[abs(x - centre) < 0.1] * 2).ravel() for centre in (0.2, 0.7))
    A = heated_plate(side).A + 30 * sp.eye_array(side**2)
    return cm.SparsePlant(A, heater, sensor / sensor.sum())


def regulate(plant):
    return cm.regulator(plant, cm.SignalGenerator.ramp(), cm.SignalGenerator.sinusoid(5.0))


def unstable_hundred_thousand():
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import LQGBTReductor

    plant, found = reacting_plate(317), []
    peer = LTIModel.from_matrices(sp.csc_matrix(plant.A), plant.B, plant.C)
    t = best_times(
        1, ours=lambda: found.append(regulate(plant)), pymor=lambda: LQGBTReductor(peer).reduce(8)
    )
    order, ratio = found[0].compensator.nstates, t["pymor"] / t["ours"]
    figure = f"order {order}, {t['ours']:.0f} s, {ratio:.1f}× pyMOR's LQG balanced truncation"
    report("reduced design, n = 100,489", figure, "20, 1×", order <= 20 and ratio > 1)


def unstable_million():
    plant, found = reacting_plate(1000), []
    t = best_times(1, ours=lambda: found.append(regulate(plant)))
    return found[0].compensator.nstates, t["ours"], peak_memory()


def cube():
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40)) * 41**2
    A = sp.kronsum(sp.kronsum(line, line), line)
    plant = cm.SparsePlant(A, np.ones(40**3), np.ones(40**3))

    def without_metis():
        with mock.patch.dict(sys.modules, pymetis=None):
            cm.moment(plant, GENERATOR)

    t = best_times(1, ours=lambda: cm.moment(plant, GENERATOR), plain=without_metis)
    ratio = t["plain"] / t["ours"]
    report("moment, 40³", f"{t['ours']:.0f} s, {ratio:.1f}× with pymetis", "1.5×", ratio >= 1.5)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def alone(work):
    """In a process of its own, so that the peak memory is that of this work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work).result()


def load(path):
    data = scipy.io.loadmat(path)
    return cm.SparsePlant(*(data[key] for key in "ABCD"), E=data.get("E"))


def rail(path, confirm):
    plant = load(path)
    S = scipy.linalg.block_diag(0, [[0, 1e-3], [-1e-3, 0]])
    L = np.random.default_rng(0).standard_normal((plant.ninputs, 3))
    design = cm.assign_moment(plant, S, L, 0.1 * cm.moment(plant, S, L))
    order, error, decay = design.compensator.nstates, design.moment_error, design.decay_rate
    figure = f"order {order}, moment error {error:.0e}, decay rate {decay:.3g}"
    if confirm:
        loop = design.closed_loop
        decay = -np.linalg.eigvals(np.linalg.solve(loop.E.toarray(), loop.A.toarray())).real.max()
        figure += f", {decay:.3g} by the dense spectrum"
    report(path.stem, figure, "3, 1e-6, 1e-5", order == 3 and error < 1e-6 and decay >= 1e-5)


def circuit(path):
    plant, rng, worst = load(path), np.random.default_rng(0), 0.0
    for omega in (1e-2, 1.0, 1e3, 1e6, 1e9):
        L = rng.standard_normal((plant.ninputs, 2))
        M, drive = cm.moment(plant, [[0, omega], [-omega, 0]], L), plant.B @ L @ [1, 1j]
        matrix = (1j * omega * plant.E - plant.A).tocsc()
        lu, x = splu(matrix), np.zeros(plant.nstates, np.clongdouble)
        for _ in range(4):
            x += lu.solve((drive - matrix.astype(np.clongdouble) @ x).astype(complex))
        direct = (plant.C @ x).astype(complex)
        worst = max(worst, np.linalg.norm(M @ [1, 1j] - direct) / np.linalg.norm(direct))
    report(path.stem, f"differs from direct solves by {worst:.0e}", "1e-8", worst <= 1e-8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--million", action="store_true", help="add n = 10⁶, which takes minutes")
    options = parser.parse_args()
    rail(options.folder / "mor_rail1357.mat", confirm=True)
    rail(options.folder / "mor_rail5177.mat", confirm=False)
    circuit(options.folder / "mor_mna1.mat")
    circuit(options.folder / "mor_mna5.mat")
    hundred_thousand()
    unstable_hundred_thousand()
    cube()
    if options.million:
        t, memory = alone(million)
        ratio = t["ours"] / t["bare"]
        figure = f"{t['ours']:.0f} s, {ratio:.2f}× the bare factorisations, {memory:.1f} GB"
        report("moment, n = 10⁶", figure, "1.3×, 4 GB", ratio <= 1.3 and memory < 4)
        order, elapsed, memory = alone(unstable_million)
        figure = f"order {order}, {elapsed:.0f} s, {memory:.1f} GB"
        report("reduced design, n = 10⁶", figure, "20, 6 GB", order <= 20 and memory < 6)


if __name__ == "__main__":
    main()
