"""The exported C against the controller in Python, on inputs that drive it into its limits."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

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
