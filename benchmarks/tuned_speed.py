"""Tuned designs: their time and their quality, beside another version of the package.

Usage: python benchmarks/tuned_speed.py CHECKOUT [--rounds N]

CHECKOUT holds the other version. The two take turns, each in a process of its own and with the
threads that it gets by default. Quality is what the help says that a design makes least: the
control effort if a speed was asked, and otherwise the integrated absolute error.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import control as ct
import numpy as np

import control_moment as cm

s, Signal = ct.tf("s"), cm.SignalGenerator
STEP = Signal.constant()
MOTOR = 2 / (s * (0.5 * s + 1))
OVEN = cm.DelayPlant(ct.tf(3, [40, 14, 1]), 2.0)
COLUMN = ct.tf(
    [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
)
WOOD_BERRY = cm.DelayPlant(COLUMN, [[1, 3], [7, 3]])
LAGS = ct.tf([[[1], [0.4]], [[0.3], [1]]], [[[1, 1], [2, 1]], [[1.5, 1], [0.5, 1]]])
HEAVY = [1.2 / (s * (0.8 * s + 1))]

CASES = {
    "HiMAT": (cm.assign_moment, cm.examples.himat(), {"settling_time": 20}),
    "a PID for an oven": (
        cm.regulator,
        (OVEN, STEP, STEP),
        {"order": 2, "max_sensitivity": 1.6, "max_noise_gain": 8},
    ),
    "Wood-Berry": (
        cm.regulator,
        (WOOD_BERRY, STEP, STEP),
        {"max_sensitivity": 1.6, "max_noise_gain": 1},
    ),
    "2×2 lags, four harmonics": (
        cm.regulator,
        (LAGS, Signal.periodic(5, 4)),
        {"settling_time": 15, "max_sensitivity": 1.6},
    ),
    "two motors": (
        cm.regulator,
        (MOTOR, STEP, STEP),
        {"settling_time": 3, "max_sensitivity": 1.6, "other_plants": HEAVY},
    ),
    "a sampled motor with a tone": (
        cm.regulator,
        (MOTOR.sample(0.02), STEP, Signal.sinusoid(3)),
        {"settling_time": 4, "max_sensitivity": 1.8},
    ),
    "a PI for four lags": (
        cm.regulator,
        (1 / (s + 1) ** 4, STEP, STEP),
        {"order": 1, "max_sensitivity": 1.6},
    ),
}


def integrated_error(design):
    """The geometric mean over the generator's states of the integral of the transient's size."""
    times, errors = np.linspace(0, 3 * design.settling_time, 3000), []
    for state in np.eye(design.generator.nstates):
        response = design.response(times, state)
        transient = np.reshape(response.outputs - response.steady_state, (-1, len(times)))
        errors.append(np.trapezoid(np.linalg.norm(transient, axis=0), times))
    return float(np.exp(np.mean(np.log(errors))))


def control_effort(plant, design):
    """The RMS of the controls under white sensor noise, for a plant without delay."""
    K = design.compensator
    G = ct.ss(plant)[:, : K.noutputs]
    sign = 1 if isinstance(plant, cm.Plant) else -1
    return float(ct.norm(ct.feedback(ct.ss(K), G, sign), 2))


def measure(name):
    """Print the time of one design, after a small one has loaded the libraries, and its quality."""
    function, arguments, options = CASES[name]
    cm.regulator(1 / (s + 1), STEP)
    start = time.perf_counter()
    design = function(*arguments, **options)
    seconds = time.perf_counter() - start
    has_speed = "settling_time" in options or "crossover" in options
    cost = control_effort(arguments[0], design) if has_speed else integrated_error(design)
    print(json.dumps([seconds, cost]))


def measured_in(checkout, name):
    command = [sys.executable, __file__, str(checkout), "--case", name]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--case", choices=CASES, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        return measure(given.case)
    ratios, checkouts = [], (Path(__file__).resolve().parents[1], given.checkout)
    for name in CASES:
        runs = [[measured_in(each, name) for each in checkouts] for _ in range(given.rounds)]
        ours, theirs = np.min(runs, axis=0)
        ratios.append((theirs[0] / ours[0], ours[1] / theirs[1]))
        print(
            f"{name}: {ours[0]:.2f} s against {theirs[0]:.2f} s, {ratios[-1][0]:.1f} times as "
            f"fast, at {ratios[-1][1]:.3f} times the cost",
            flush=True,
        )
    speed, cost = np.exp(np.log(ratios).mean(axis=0))
    print(f"Geometric mean: {speed:.1f} times as fast, at {cost:.3f} times the cost")


if __name__ == "__main__":
    main()
