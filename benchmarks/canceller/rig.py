"""A canceller's exported C, in a compiled loop around a plant in double precision."""

import ctypes

import numpy as np
import scipy.linalg
from sampler.compiled import Compiled

# The plant x = A x + B (u + load), y = C x + D (u + load). Its outputs are added to the inputs from
# the index `first` on. With feedthrough, a trial step gives the controls, which do not depend on y.
HARNESS = """
#include "unit.h"
unsigned long state_size(void) { return sizeof(unit_state); }
void run(unit_state *state, int steps, int n, int p, int first, const double *A, const double *B,
         const double *C, const double *D, const double *inputs, const double *loads, double *x,
         double *next, double *outputs, double *controls)
{
    const int m = UNIT_CONTROLS;
    int has_feedthrough = 0;
    for (int i = 0; i < p * m; ++i) has_feedthrough |= D[i] != 0;
    for (int k = 0; k < steps; ++k, inputs += UNIT_INPUTS, loads += m, outputs += p) {
        REAL v[UNIT_INPUTS], u[UNIT_CONTROLS] = {0};
        for (int i = 0; i < UNIT_INPUTS; ++i) v[i] = (REAL)inputs[i];
        if (has_feedthrough) {
            unit_state trial = *state;
            unit_step(&trial, v, u);
        }
        for (int i = 0; i < p; ++i) {
            for (int j = 0; j < n; ++j) outputs[i] += C[i * n + j] * x[j];
            for (int j = 0; j < m; ++j) outputs[i] += D[i * m + j] * (u[j] + loads[j]);
            v[first + i] = (REAL)(inputs[first + i] + outputs[i]);
        }
        unit_step(state, v, u);
        for (int j = 0; j < m; ++j) controls[k * m + j] = u[j];
        for (int i = 0; i < n; ++i) {
            next[i] = 0;
            for (int j = 0; j < n; ++j) next[i] += A[i * n + j] * x[j];
            for (int j = 0; j < m; ++j) next[i] += B[i * m + j] * (u[j] + loads[j]);
        }
        for (int i = 0; i < n; ++i) x[i] = next[i];
    }
}
"""


class Rig(Compiled):
    harness = HARNESS

    def run(self, plant, disturbance, speed=None, *, noise=0, reference=None, load=0, x=None):
        """The true outputs and the controls, with a row for each sample.

        It starts from rest, or goes on from the plant's state `x`, which it updates.
        """
        (p, n), m, steps = plant.C.shape, self.controls, len(disturbance)
        if x is None:
            self.library.unit_init(self.state.ctypes.data_as(ctypes.c_void_p))

        def columns(signal, count):
            return [] if signal is None else [(np.zeros((count, steps)) + np.transpose(signal)).T]

        (free,) = columns(disturbance, p)
        inputs = np.hstack(
            [*columns(reference, p), free + columns(noise, p)[0], *columns(speed, 1)]
        )
        given = plant.A, plant.B, plant.C, plant.D, inputs, *columns(load, m)
        arrays = [np.ascontiguousarray(each, float) for each in given]
        arrays += [np.zeros(n) if x is None else x]
        arrays += [np.zeros(shape) for shape in (n, (steps, p), (steps, m))]
        state, *addresses = (each.ctypes.data_as(ctypes.c_void_p) for each in [self.state, *arrays])
        self.library.run(state, steps, n, p, p * (reference is not None), *addresses)
        return arrays[-2] + free, arrays[-1]


def tone(omega, dt, phase=0.0):
    """A unit tone whose frequency, in rad/s, is given at each sample."""
    return np.sin(dt * (np.cumsum(omega) - (omega + omega[0]) / 2) + phase)


def rms(signal):
    return float(np.sqrt(np.mean(np.square(signal))))


def respond(system, angles):
    """(angles, outputs, inputs), by back substitution in the Schur form."""
    T, U = scipy.linalg.schur(system.A, "complex")
    z, B = np.exp(1j * np.asarray(angles))[:, None], U.conj().T @ system.B
    X = np.zeros((len(T), len(z), B.shape[1]), complex)
    for i in reversed(range(len(T))):
        X[i] = (B[i] + np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) / (z - T[i, i])
    return np.tensordot(system.C @ U, X, 1).transpose(1, 0, 2) + system.D
