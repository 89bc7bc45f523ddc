"""Run the exported code, or a clamped PID with the same gains, through a day on a machine."""

import ctypes

import numpy as np
from sampler.compiled import Compiled, address

# The PID has its derivative on the measurement. It integrates only while that does not push a
# control further beyond what its limits and rate limits let through, and it skips a NaN.
HARNESS = """
#include <math.h>
#include "unit.h"
#define M UNIT_CONTROLS
unsigned long state_size(void) { return sizeof(unit_state); }
typedef struct { double kp[M][M], ki[M][M], kd, share, low, high, rate, integral[M], u[M]; } pid;

static double clamp(double x, double low, double high) { return fmin(fmax(x, low), high); }

static void pid_step(pid *c, double *filtered, const REAL *v)
{
    for (int i = 0; i < 2 * M; ++i) if (!isfinite(v[i])) return;
    if (isnan(*filtered)) *filtered = v[M];
    const double slope = v[M] - *filtered;
    *filtered += c->share * slope;
    for (int i = 0; i < M; ++i) {
        double wanted = c->integral[i] - c->kd * slope, growth = 0;
        for (int j = 0; j < M; ++j) {
            wanted += c->kp[i][j] * ((double)v[j] - v[M + j]);
            growth += c->ki[i][j] * ((double)v[j] - v[M + j]);
        }
        c->u[i] = clamp(clamp(wanted, c->u[i] - c->rate, c->u[i] + c->rate), c->low, c->high);
        if ((wanted - c->u[i]) * growth <= 0) c->integral[i] += growth;
    }
}

/* A row of `day` has, for each channel: the set point, the load, the noise, a false reading, and
   the fault. That is 1 for the false reading, 2 for a frozen sensor and 3 for a stuck actuator. */
void run(unit_state *state, pid *c, int steps, int n, const double *A, const double *B,
         const double *C, const double *rest, const double (*day)[5][M], double *x, double *outputs)
{
    const double *u0 = rest, *y0 = rest + M, *quantum = rest + 2 * M;
    double next[n], acting[M] = {0}, filtered = NAN;
    REAL v[2 * M] = {0}, u[M];
    for (int k = 0; k < steps; ++k) {
        for (int i = 0; i < M; ++i) {
            double y = y0[i];
            for (int j = 0; j < n; ++j) y += C[i * n + j] * x[j];
            outputs[k * M + i] = y;
            v[i] = (REAL)day[k][0][i];
            y = quantum[i] * round((y + day[k][2][i]) / quantum[i]);
            if (day[k][4][i] != 2) v[M + i] = (REAL)(day[k][4][i] == 1 ? day[k][3][i] : y);
        }
        if (c) pid_step(c, &filtered, v); else unit_step(state, v, u);
        for (int i = 0; i < M; ++i) if (day[k][4][i] != 3) acting[i] = c ? c->u[i] : u[i];
        for (int i = 0; i < n; ++i) {
            next[i] = 0;
            for (int j = 0; j < n; ++j) next[i] += A[i * n + j] * x[j];
            for (int j = 0; j < M; ++j)
                next[i] += B[i * M + j] * (acting[j] + day[k][1][j] - u0[j]);
        }
        for (int i = 0; i < n; ++i) x[i] = next[i];
    }
}
"""


def pid_gains(design):
    """`kp` and `ki` as matrices, then `kd` and `tf`. With two controls, the design is a PI."""
    if design.pid:
        kp, ki, kd, tf = design.pid
        assert kd or not tf, "a filtered PI has no plain counterpart"
        return np.array([[kp]]), np.array([[ki]]), kd, tf
    K = design.compensator
    assert np.allclose(K.A, np.eye(K.nstates))
    return K.D, K.C @ K.B / K.dt, 0.0, 0.0


class Rig(Compiled):
    """A machine's controller in float32, and its PID."""

    harness = HARNESS

    def __init__(self, machine, rate, folder):
        super().__init__(machine.controller(rate), folder, flags=["-O1"], libraries=["-lm"])
        self.machine, self.rate = machine, rate

    def outputs(self, day, with_pid):
        """The true outputs, with a row for each sample."""
        machine, plant, m = self.machine, day.plant, self.controls
        kp, ki, kd, tf = pid_gains(machine.design)
        filtering = (kd / tf, machine.dt / tf) if tf else (0, 0)
        settings = [*filtering, *machine.limits, self.rate * machine.dt]
        pid = np.r_[kp.ravel(), machine.dt * ki.ravel(), settings, day.pid_start, day.pid_start]
        rest = np.r_[np.full(m, machine.control_offset), np.full(m, machine.output_offset)]
        given = plant.A, plant.B[:, :m], plant.C, np.r_[rest, day.quantum], day.table, day.start
        arrays = [np.array(each, float, order="C") for each in given]
        outputs = np.zeros((len(day.table), m))
        self.library.unit_init(address(self.state))
        self.library.run(
            address(self.state),
            address(pid) if with_pid else ctypes.c_void_p(),
            len(outputs),
            plant.nstates,
            *map(address, [*arrays, outputs]),
        )
        return outputs
