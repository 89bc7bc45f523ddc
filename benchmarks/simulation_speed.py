"""Simulations with limits, beside a release of this package and `ct.input_output_response`.

Usage: python benchmarks/simulation_speed.py [RELEASE_FOLDER] [--rounds N]

The release simulates its own controller for the same problem, in another process. python-control
gets ours, and a Padé approximation for a delay. Times are of the processor. An error is the largest
of any output, as a share of its peak, against a fine integration of the same controller by scipy.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

import control_moment as cm

s = ct.tf("s")
MOTOR, UNSTABLE = 2 / (s * (0.5 * s + 1)), 1 / (2 * s - 1)
COLUMN = ct.ss(-np.eye(2) / 100, np.eye(2) / 10, [[4, -5], [-3, 4]], 0)
# The plant and its delay, the limits, the set point, and the final time.
CASES = {
    "a motor that saturates": (MOTOR, 0, {"limits": 1}, [4], 20),
    "the same, sampled": (ct.ss(MOTOR).sample(0.002), 0, {"limits": 1}, [4], 20),
    "an unstable lag with dead time, within its limits": (UNSTABLE, 0.3, {"limits": 100}, [1], 100),
    "the same, saturating": (UNSTABLE, 0.3, {"limits": 2}, [1], 100),
    "a stable lag with dead time, saturating": (3 / (4 * s + 1), 1, {"limits": 0.5}, [1], 100),
    "three lags, rate limited": (1 / (s + 1) ** 3, 0, {"limits": 2, "rate_limits": 0.2}, [1], 60),
    "a column with two controls": (COLUMN, 0, {"limits": 1}, [0.63, 0.79], 1000),
}


def timed(run, rounds):
    """The least time, and the outputs."""
    seconds = []
    for _ in range(rounds):
        start = time.process_time()
        outputs = run().outputs
        seconds.append(time.process_time() - start)
    return min(seconds), np.array(outputs, ndmin=2)


def finely(plant, delay, K, r, times):
    """The outputs by the method of steps: each span of one delay reads the last one's controls."""
    n = plant.nstates

    def controls(state):
        return K.output(0, state[n:], np.append(r, plant.C @ state[:n]))

    def change(t, state, before=None):
        u = controls(before(t - delay)) if before else 0 * r if delay else controls(state)
        own = K.dynamics(0, state[n:], np.append(r, plant.C @ state[:n]))
        return np.append(plant.A @ state[:n] + plant.B @ u, own)

    states = [np.zeros(n + K.nstates)]
    if plant.dt:
        while len(states) <= round(times[-1] / plant.dt):
            states.append(change(0, states[-1]))
        return plant.C @ np.transpose(states)[:n, np.rint(times / plant.dt).astype(int)]
    span, spans = delay or times[-1], []
    while len(spans) * span < times[-1]:
        ends, before = span * (len(spans) + np.arange(2)), spans[-1] if spans else None
        options = {"args": (before,), "dense_output": True, "rtol": 1e-11, "atol": 1e-13}
        run = solve_ivp(change, ends, states[-1], "LSODA", **options)
        states.append(run.y[:, -1])
        spans.append(run.sol)
    states = [spans[min(int(t / span), len(spans) - 1)](t) for t in times]
    return plant.C @ np.transpose(states)[:n]


def by_python_control(plant, delay, K, r, times):
    model = plant * ct.ss(ct.tf(*ct.pade(delay, 6))) if delay else ct.ss(plant)
    model.update_names(inputs=K.output_labels, outputs=K.input_labels[len(r) :])
    loop = ct.interconnect(
        [model, K], inplist=K.input_labels[: len(r)], outlist=model.output_labels
    )
    if plant.dt:
        samples = plant.dt * np.arange(round(times[-1] / plant.dt) + 1)
        return ct.input_output_response(loop, samples, np.outer(r, 1 + 0 * samples))
    solver = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-7, "atol": 1e-9}}
    return ct.input_output_response(loop, times, np.outer(r, 1 + 0 * times), **solver)


def measure(name, rounds, with_rival):
    plant, delay, limits, r, end = CASES[name]
    plant, r, times = ct.ss(plant), np.array(r, float), np.linspace(0, end, 1001)
    given = cm.DelayPlant(plant, delay) if delay else plant
    design = cm.regulator(given, cm.SignalGenerator.constant())
    K = design.controller(**limits)
    seconds, outputs = timed(partial(design.response, times, r, controller=K), rounds)
    # The fine integration is slow, so it covers only the transient.
    exact = finely(plant, delay, K, r, times[times <= (20 * delay or end / 3)])
    error = abs(outputs[:, : exact.shape[1]] - exact).max() / abs(exact).max()
    figures = {"time": seconds, "error": float(error)}
    if with_rival:
        figures["rival"] = timed(partial(by_python_control, plant, delay, K, r, times), rounds)[0]
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", help="a folder that holds another control_moment")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--case", choices=CASES, help="print the figures of only this one, as JSON")
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(options.case, options.rounds, with_rival=False)))
        return
    for name in CASES:
        ours = measure(name, options.rounds, with_rival=True)
        line = (
            f"{name}: {ours['time']:.3f} s, error {ours['error']:.0e}; "
            f"{ours['rival'] / ours['time']:.0f}× python-control"
        )
        if options.release:
            command = [sys.executable, __file__, "--case", name, "--rounds", str(options.rounds)]
            environment = os.environ | {"PYTHONPATH": options.release}
            theirs = json.loads(subprocess.check_output(command, env=environment))
            line += (
                f"; {theirs['time'] / ours['time']:.0f}× the release, "
                f"whose error is {theirs['error']:.0e}"
            )
        print(line, flush=True)


if __name__ == "__main__":
    main()
