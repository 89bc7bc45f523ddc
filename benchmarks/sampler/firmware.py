"""The exported C: against the controller in Python, and on a plant that is not the model."""

import shutil
import tempfile
from pathlib import Path

import control as ct
import numpy as np
import scipy.linalg

from .compiled import Compiled


def firmware_faults(K, inputs, limits):
    """`inputs` has a row for each step. The controller takes over from the middle of its limits."""
    if not shutil.which("cc"):
        return
    manual, span = np.mean(limits, axis=0), np.ptp(limits, axis=0)
    state, expected = K.bumpless_state(inputs[0], manual), []
    for v in inputs:
        expected.append(K.output(0, state, v))
        state = K.dynamics(0, state, v)
    if not (abs(expected[0] - manual) <= 1e-6 * span).all():
        yield "firmware", "bumpless_state leaves a jump"
    with tempfile.TemporaryDirectory() as folder:
        for dtype, accuracy in [("float64", 1e-9), ("float32", 0.01)]:
            unit = Compiled(K, Path(folder), dtype)
            unit.start(inputs[0], manual)
            error = (abs([unit.step(v) for v in inputs] - np.array(expected)) / span).max()
            if not error <= accuracy:
                yield "firmware", f"in {dtype} the controls are off by {error:.2g} of their span"


def mismatch_faults(rng, judge, K, linear, limits):
    """On a stable plant with another gain, and after false readings, it ends as the `linear` one.

    The set points take up to 95 % of the limits there, which may be more than the model can hold.
    """
    problem, bare = judge.problem, judge.loops[0]
    G, m, seen = bare.truth.rational(problem.band), K.noutputs, list(problem.measured)
    count = K.ninputs - len(seen)
    if not (shutil.which("cc") and count) or G.D[seen, :m].any() or len(G.A) > 60:
        return
    plant = ct.ss(G.A, rng.choice([0.85, 1.2]) * G.B[:, :m], G.C[seen], 0, problem.dt)
    A = np.block(
        [[plant.A, np.zeros((len(G.A), linear.nstates))], [linear.B[:, count:] @ plant.C, linear.A]]
    )
    C = np.hstack([linear.D[:, count:] @ plant.C, linear.C])
    A[: len(G.A)] += plant.B @ C
    r = rng.normal(size=count) / judge.weights
    B, D = np.r_[plant.B @ linear.D[:, :count], linear.B[:, :count]] @ r, linear.D[:, :count] @ r
    slowest = 1 - abs(np.linalg.eigvals(scipy.linalg.block_diag(A, G.A))).max()
    if slowest < 5e-4:
        return
    expected = C @ np.linalg.solve(np.eye(len(A)) - A, B) + D
    if (share := abs(expected / limits[1]).max()) < 1e-6 * abs(D / limits[1]).max() or not share:
        return
    r, expected = 0.95 * r / share, 0.95 * expected / share
    with tempfile.TemporaryDirectory() as folder:
        unit = Compiled(K, Path(folder))
        for reading in (0, 1e30, 0, np.nan, 0):
            unit.step(np.r_[np.zeros(count), np.full(len(seen), reading)])
        _, u = unit.run(plant, np.tile(r, (int(200 / slowest), 1)))
    if not (error := abs((u[-1] - expected) / limits[1]).max()) < 0.02:
        yield "firmware", f"on a plant that differs, the controls end {error:.2g} of a limit off"
