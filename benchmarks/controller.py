"""The controller to run: steps on the process batch, and limits on the stable public plants.

Usage: python benchmarks/controller.py FOLDER [--every N] [--only NAME ...] [--verbose]
"""

import argparse
from pathlib import Path

import control as ct
import judge
import numpy as np
import process_batch
import process_judge
import public_plants
from scipy.integrate import solve_ivp

import control_moment as cm

LARGEST_ORDER, HEADROOM, FAR = 60, 1.5, 10
MOST_EVALUATIONS = 700_000  # in one simulation


def step_figures(process, K):
    """The overshoot and the settling time of a reference step, on the true delay."""
    times, y = process_judge.step_response(*process, K, load=False)
    return y.max() - 1, times[np.abs(y - 1) > 0.02][-1]


def set_points(task, batch, verbose):
    rows = []
    for name, process, figures in batch:
        design = process_batch.design(task, process, figures)
        K = design.controller()
        (overshoot, settling), plain = (
            step_figures(process, each) for each in (K, design.compensator)
        )
        rows.append(
            (overshoot, plain[0], settling / plain[1], K.nstates - design.compensator.nstates)
        )
        if verbose or overshoot > 0.02:
            print(name, *(f"{value:.3g}" for value in rows[-1]), flush=True)
    names = (
        "overshoot",
        "that of the error alone",
        "settling over that of the error alone",
        "added states",
    )
    columns = zip(names, np.transpose(rows), strict=True)
    print(
        f"{task}, median and worst of {len(rows)}:",
        "; ".join(f"{name} {np.median(x):.3g}, {x.max():.3g}" for name, x in columns),
    )


def saturated_run(x, design):
    """What is left of the transient in the end, and whether a control met its limit."""
    timebase, K = x.dt, design.compensator
    omega = design.generator.states(
        np.arange(4000) * (timebase or 0.1 / np.abs(np.linalg.eigvals(x.S)).max())
    )
    steady = np.abs(design.M_c @ omega).max(axis=1)
    limit = HEADROOM * np.maximum(steady, 1e-6 * steady.max())
    controller, n = design.controller(limits=(-limit, limit)), len(x.A)
    end = 30 / max(min(design.decay_rate, min_rate(x.A, timebase)), 1 / design.settling_time)
    # The plant starts far from its steady state, so that the controls do saturate.
    start = (
        -FAR * cm.invariant_manifold(design.closed_loop, design.generator)[:n] @ np.ones(len(x.S))
    )
    state, errors, saturated = (
        np.concatenate([start, np.zeros(controller.nstates), omega[:, 0]]),
        [],
        False,
    )

    budget = iter(range(MOST_EVALUATIONS))

    def signals(t, state):
        if next(budget, None) is None:
            raise TimeoutError
        plant, own, w = state[:n], state[n : -len(x.S)], state[-len(x.S) :]
        free = x.C @ plant + x.Q @ x.L @ w
        u = controller.output(t, own, free)  # there is no feedthrough
        y = free + x.D @ u
        change = [x.A @ plant + x.B @ u + x.P @ x.L @ w, controller.dynamics(t, own, y), x.S @ w]
        return np.concatenate(change), y - x.M_des @ w, u

    assert not K.D.any()
    if timebase:
        states = [state]
        while len(states) < end / timebase + 50:
            states.append(signals(0, states[-1])[0])
    else:
        times = np.append(np.geomspace(1e-5, 0.9, 1500), np.linspace(0.901, 1, 100)) * end
        states = solve_ivp(
            lambda t, z: signals(t, z)[0],
            (0, end),
            state,
            "LSODA",
            times,
            rtol=1e-5,
            atol=1e-9 * abs(state).max(),
        ).y.T
    for state in states:
        _, error, u = signals(0, state)
        errors.append(np.linalg.norm(error))
        saturated |= bool(np.any(np.abs(u) >= limit))
    return max(errors[-20:]) / max(errors), saturated


def min_rate(A, dt):
    poles = np.linalg.eigvals(A)
    return -np.log(max(np.abs(poles).max(), 1e-9)) / dt if dt else -poles.real.max()


def limits(folder, verbose):
    rng, results = np.random.default_rng(0), []
    for path in sorted(folder.glob("*.npz")):
        if len(np.load(path)["A"]) > LARGEST_ORDER:
            continue
        for number, x in enumerate(public_plants.problems(path, rng), 1):
            if (
                not judge.is_stable(x.A, x.dt)
                or abs(np.linalg.eigvals(x.A) - bool(x.dt)).min() < 1e-13
            ):
                continue
            plant = cm.Plant(ct.ss(x.A, x.B, x.C, x.D, x.dt), x.P, x.Q)
            try:
                results.append(saturated_run(x, cm.assign_moment(plant, x.S, x.L, x.M_des)))
            except TimeoutError:
                print(path.stem, number, "is too stiff to be simulated", flush=True)
                continue
            if verbose or results[-1][0] > 1e-3:
                print(path.stem, number, *results[-1], flush=True)
    left, saturated = np.transpose(results)
    print(
        f"limits: of {len(left)} loops, {saturated.sum():.0f} saturate, and "
        f"{np.sum(left <= 1e-3)} end within 0.1 %"
    )


def main():
    tasks = ["default", "pid", "limits"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every N-th process")
    parser.add_argument(
        "--only", nargs="+", choices=[*tasks, "pi", "pade", "order4"], default=tasks
    )
    parser.add_argument("--verbose", action="store_true", help="list every loop")
    options = parser.parse_args()
    batch = list(process_batch.processes(options.folder))[:: options.every]
    for task in options.only:
        if task == "limits":
            limits(options.folder, options.verbose)
        else:
            set_points(task, batch, options.verbose)


if __name__ == "__main__":
    main()
