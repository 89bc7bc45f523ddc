"""Designs for three nonlinear plants, beside those for their linearisations.

Usage: python benchmarks/nonlinear.py

Each compensator is run from rest around the plant's own equations, by scipy alone.
"""

import math
import time

import control as ct
import numpy as np
from scipy.integrate import solve_ivp
from timing import report

import control_moment as cm

tone = cm.SignalGenerator.sinusoid


def first_state_of(rates, states, **options):
    """The plant with these equations, one input, and its first state as the output."""
    return ct.nlsys(
        lambda t, x, u, params: rates(x, u[0]),
        lambda t, x, u, params: x[:1],
        states=states,
        inputs=1,
        outputs=1,
        **options,
    )


BALL_AND_BEAM = first_state_of(
    lambda x, u: [x[1], 0.7143 * (x[0] * x[3] ** 2 - 9.81 * math.sin(x[2])), x[3], u], 4
)
PENDULUM = first_state_of(lambda x, u: [x[1], u - math.sin(x[0]) - 0.1 * x[1]], 2)
DUFFING = first_state_of(lambda x, u: [x[1], u - x[0] - 0.2 * x[1] - x[0] ** 3], 2)


def steady_error(plant, K, wanted, end, load=None, method="DOP853", rtol=1e-10):
    """Over the last tenth of the time. `K` reads ``wanted − y``, or with a load `y` itself."""
    n = plant.nstates

    def rates(t, state):
        reading = state[:1] if load else wanted(t) - state[:1]
        u = K.output(t, state[n:], reading) + (load(t) if load else 0)
        return np.append(plant.dynamics(t, state[:n], u), K.dynamics(t, state[n:], reading))

    times = np.linspace(0.9 * end, end, 300)
    run = solve_ivp(
        rates, (0, end), np.zeros(n + K.nstates), method, times, rtol=rtol, atol=rtol / 100
    )
    return np.abs(run.y[0] - wanted(times)).max()


def tracking(plant, amplitude, omega, robust=False):
    def design(sys, **options):
        return cm.regulator(sys, tone(omega, amplitude=amplitude), robust=robust, **options)

    return plant, design, lambda t: amplitude * np.sin(omega * t), None


def answering():
    def design(sys, **options):
        return cm.assign_moment(sys, tone(2, amplitude=2), [0.25, 0], **options)

    return DUFFING, design, lambda t: np.sin(2 * t) / 2, lambda t: 2 * math.sin(2 * t)


TASKS = {
    "ball and beam": tracking(BALL_AND_BEAM, 3, math.pi / 5),
    "pendulum": tracking(PENDULUM, 1.5, 2),
    "Duffing": answering(),
    "ball and beam, robust": tracking(BALL_AND_BEAM, 3, math.pi / 5, robust=True),
    "pendulum, robust": tracking(PENDULUM, 1.5, 2, robust=True),
}


def main():
    for name, (plant, design, wanted, load) in TASKS.items():
        start = time.perf_counter()
        found = design(plant, operating_point=(0, 0))
        elapsed = time.perf_counter() - start
        ours = steady_error(plant, found.compensator, wanted, 200, load)
        figure = (
            f"error {ours:.0e}, order {found.compensator.nstates}, peak of S "
            f"{found.margins.sensitivity:.2f}, {elapsed:.1f} s"
        )
        if "robust" not in name:  # the same blocks, without the nonlinear terms
            theirs = steady_error(plant, found.linear.compensator, wanted, 200, load)
            figure += f"; the linear design leaves {theirs:.0e}"
        report(name, figure, "1e-5", ours <= 1e-5)


if __name__ == "__main__":
    main()
