"""Compile an exported controller, and close a loop around it as firmware would."""

import ctypes
import subprocess

import numpy as np

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wconversion"]

# The plant x = A x + B (u + load), y = C x + y0, in double precision and without feedthrough.
HARNESS = """
#include "unit.h"
unsigned long state_size(void) { return sizeof(unit_state); }
void run(unit_state *state, int steps, int n, int p, const double *A, const double *B,
         const double *C, const double *y0, const double *references, const double *loads,
         double *x, double *next, double *outputs, double *controls)
{
    const int m = UNIT_CONTROLS, r = UNIT_INPUTS - p;
    for (int k = 0; k < steps; ++k) {
        REAL v[UNIT_INPUTS], u[UNIT_CONTROLS];
        for (int i = 0; i < r; ++i) v[i] = (REAL)references[k * r + i];
        for (int i = 0; i < p; ++i) {
            double y = y0[i];
            for (int j = 0; j < n; ++j) y += C[i * n + j] * x[j];
            v[r + i] = (REAL)(outputs[k * p + i] = y);
        }
        unit_step(state, v, u);
        for (int j = 0; j < m; ++j) controls[k * m + j] = u[j];
        for (int i = 0; i < n; ++i) {
            next[i] = 0;
            for (int j = 0; j < n; ++j) next[i] += A[i * n + j] * x[j];
            for (int j = 0; j < m; ++j) next[i] += B[i * m + j] * (u[j] + loads[k * m + j]);
        }
        for (int i = 0; i < n; ++i) x[i] = next[i];
    }
}
"""


def address(array):
    return array.ctypes.data_as(ctypes.c_void_p)


class Compiled:
    """`K` as a shared library, at rest."""

    harness = HARNESS

    def __init__(self, K, folder, dtype="float32", flags=(), libraries=(), compiler="cc"):
        (folder := folder / f"{dtype}_{len(list(folder.iterdir()))}").mkdir()
        K.write_c(folder / "unit.c", dtype=dtype)
        (folder / "harness.c").write_text(self.harness)
        real = "-DREAL=" + {"float32": "float", "float64": "double"}[dtype]
        sources = "unit.c", "harness.c"
        # Linking with unsafe flags would make this whole process flush denormal numbers to zero.
        command = [compiler, "-std=c99", *STRICT, *flags, real, "-fPIC", "-c", *sources]
        subprocess.run(command, cwd=folder, check=True)
        command = [compiler, "-shared", "-o", "unit.so", "unit.o", "harness.o", *libraries]
        subprocess.run(command, cwd=folder, check=True)
        self.folder, self.dtype, self.controls = folder, dtype, K.noutputs
        self.library = ctypes.CDLL(str(folder / "unit.so"))
        self.state = np.full(self.library.state_size(), 0x7F, np.uint8)
        self.library.unit_init(address(self.state))

    def start(self, inputs, controls):
        v, u = (np.array(each, self.dtype, ndmin=1) for each in (inputs, controls))
        self.library.unit_start(address(self.state), address(v), address(u))

    def step(self, inputs):
        v, u = np.array(inputs, self.dtype, ndmin=1), np.empty(self.controls, self.dtype)
        self.library.unit_step(address(self.state), address(v), address(u))
        return u

    def run(self, plant, references, loads=0.0, output_offset=0.0):
        """The outputs and the controls, with a row for each row of `references`."""
        steps, (p, n), m = len(references), plant.C.shape, self.controls
        loads, y0 = loads + np.zeros((steps, m)), output_offset + np.zeros(p)
        given = plant.A, plant.B[:, :m], plant.C, y0, references, loads
        arrays = [np.ascontiguousarray(each, float) for each in given]
        arrays += [np.zeros(shape) for shape in (n, n, (steps, p), (steps, m))]
        self.library.run(address(self.state), steps, n, p, *map(address, arrays))
        return arrays[-2:]
