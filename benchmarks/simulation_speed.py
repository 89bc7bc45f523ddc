"""Simulations with limits, beside `ct.input_output_response` on the same controller.

Usage: python benchmarks/simulation_speed.py [--rounds N]

python-control has no dead time, so there it gets a Padé approximation. The errors are the largest
of the output, against python-control at a tolerance of 1e-10.
"""

import argparse
from functools import partial

import control as ct
import numpy as np
from timing import best_times

import control_moment as cm

s = ct.tf("s")
# The plant and its delay, the limit, the size of the step, and the final time.
CASES = {
    "a motor that saturates": (2 / (s * (0.5 * s + 1)), 0, 1, 4, 20),
    "an unstable lag with dead time, within its limits": (1 / (2 * s - 1), 0.3, 100, 1, 100),
    "the same, saturating": (1 / (2 * s - 1), 0.3, 2, 1, 100),
}


def rival(plant, delay, K, times, step, rtol):
    model = ct.ss(plant) * ct.ss(ct.tf(*ct.pade(delay, 6))) if delay else ct.ss(plant)
    model.update_names(inputs=K.output_labels, outputs=K.input_labels[1:])
    loop = ct.interconnect([model, K], inplist=K.input_labels[:1], outlist=model.output_labels)
    tolerances = {"rtol": rtol, "atol": rtol / 100}
    return ct.input_output_response(
        loop, times, step, solve_ivp_method="LSODA", solve_ivp_kwargs=tolerances
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    for name, (plant, delay, limit, step, end) in CASES.items():
        given = cm.DelayPlant(plant, delay) if delay else plant
        design = cm.regulator(given, cm.SignalGenerator.constant())
        K, times = design.controller(limits=limit), np.linspace(0, end, 1001)
        ours = partial(design.response, times, [step], controller=K)
        theirs = partial(rival, plant, delay, K, times, step)
        seconds = best_times(rounds, ours=ours, theirs=partial(theirs, 1e-7))
        line = (
            f"{name}: {seconds['ours']:.2f} s, "
            f"{seconds['theirs'] / seconds['ours']:.1f} times as fast as python-control"
        )
        if not delay:
            exact = theirs(1e-10).outputs
            errors = [np.abs(run.outputs - exact).max() for run in (ours(), theirs(1e-7))]
            line += f", with errors of {errors[0]:.0e} and {errors[1]:.0e}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
