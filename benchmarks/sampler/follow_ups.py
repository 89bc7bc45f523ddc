"""What a user does with a design: print it, pickle it, simulate it, plot it and run it."""

import pickle

import matplotlib.pyplot as plt
import numpy as np

from .firmware import firmware_faults, mismatch_faults
from .judge import FIGURE
from .loop import Loop, last_above
from .model import System
from .spectra import realisation_faults
from .watch import watched

# The shares of the problems that get these slow steps.
PLOTTED, LIMITED_RUN, EXPORTED = 0.05, 0.15, 0.5
SHAPING = ("overshoot", "settl")  # the warnings of `controller` that its help names
POOR_FIT = ("fits the frequency response poorly",)


def follow_up(rng, judge, design, faults):
    problem = judge.problem
    modelled = problem.kind not in ("data", "estimated")
    plotted, limited = rng.random() < PLOTTED, rng.random() < LIMITED_RUN

    def attempt(what, call, needed=True, **allowed):
        outcome = watched(what, call, faults, seconds=15, **allowed)
        if outcome.refusal and needed:
            faults.append(("follow-up", f"{what} is refused: {outcome.refusal}"))
        return outcome

    summary = attempt("summary", lambda: repr(design)).value
    copy = attempt("pickle", lambda: repr(pickle.loads(pickle.dumps(design)))).value
    if copy not in (None, summary):
        faults.append(("follow-up", "a pickled design has another summary"))

    is_simulated = problem.kind != "estimated"
    response = attempt("response", design.response, is_simulated, may_warn=POOR_FIT).value
    if response is not None and problem.spectra:
        still = 0 * design.generator.initial_state
        faults.extend(realisation_faults(design, design.response(initial_state=still)))
    elif response is not None and not problem.model.equations:
        faults.extend(response_faults(judge, response))

    offsets = {"control_offset": 0, "output_offset": 0} if problem.kind == "fitted" else {}
    running = attempt("controller", lambda: design.controller(**offsets), may_warn=SHAPING)
    if running.value is not None and not problem.model.equations:
        faults.extend(controller_faults(judge, running.value, running.warned))

    limits = _limits(rng, judge)
    K = attempt(
        "limits",
        lambda: design.controller(**limits, **offsets),
        may_warn=SHAPING
        + ("cannot hold", "only until") * (problem.has_ramp or bool(problem.model.equations)),
    ).value
    if K is not None and modelled and limited and not problem.spectra:
        # Nothing promises that a plant which is not stable comes back from saturation.
        proved = problem.model.stable and not problem.model.equations and len(limits) == 1
        proved = proved and not problem.has_ramp
        for horizon in np.array([3, 30]) * max(judge.settling_time[1], 5 / problem.speed):
            run = attempt(
                "limited response",
                lambda horizon=horizon: design.response(horizon, controller=K),
                proved,
            ).value
            found = [] if run is None else list(limited_faults(run, limits["limits"], proved))
            if not found:
                break
        faults.extend(found)

    if K is not None and problem.dt and not problem.model.equations and rng.random() < EXPORTED:
        found = firmware_faults(K, _test_inputs(rng, judge, K, limits["limits"]), limits["limits"])
        faults.extend(attempt("write_c", lambda: list(found)).value or [])
        only_steps = all(term.shape == "step" for term in problem.reference)
        if running.value is not None and problem.model.stable and only_steps:
            other = mismatch_faults(rng, judge, K, running.value, limits["limits"])
            faults.extend(attempt("another plant", lambda: list(other)).value or [])

    if plotted:
        plots = {
            name: getattr(design, f"plot_{name}")
            for name in (
                "sensitivities",
                "amplitudes",
                "poles",
                *["spectra"] * bool(problem.spectra),
            )
        }
        if response is not None:
            plots["response"] = response.plot
        for name, plot in plots.items():
            attempt(f"plot of {name}", lambda plot=plot: plot().figure.canvas.draw(), modelled)
            plt.close("all")


def response_faults(judge, response):
    """The package's simulation against the judge's, at a few of its times."""
    problem, loop = judge.problem, judge.loops[0]
    r, count = len(problem.regulated), len(response.time)
    picks = np.unique((np.array([0.03, 0.1, 0.3, 1]) * (count - 1)).astype(int))
    if problem.digital:  # the judge knows only the samples
        numbers = response.time / problem.dt
        samples = np.flatnonzero(abs(numbers - np.rint(numbers)) < 1e-6)
        picks = samples[samples.searchsorted(picks)]
    true, signals = loop.simulated(response.time[picks])
    if problem.tracks:
        true[:r] += signals[-r:]
    given = np.vstack(
        [np.reshape(part, (-1, count)) for part in (response.outputs, response.inputs)]
    )
    sizes = abs(given).max(axis=1)
    # An output that is kept still is judged beside those that move.
    sizes[:r] = (sizes[:r] * judge.weights).max() / judge.weights
    rows = slice(r if problem.model.delay.any() and not problem.dt else None)  # controls may jump
    errors = abs(given[:, picks] - true).max(axis=1)
    if not (errors <= FIGURE * sizes + 1e-9 * sizes.max())[rows].all():
        yield "response", f"off by {(errors / sizes.clip(1e-300))[rows].max():.2g} of its range"


def step_figures(loop, channel):
    """For a unit step in one reference: overshoot, undershoot, settling time and peak controls."""
    L = np.zeros((loop.system.B.shape[1], 1))
    L[len(loop.problem.model.loads) + channel] = 1
    moment, times, transients = loop.driven(np.eye(1) * bool(loop.system.dt), L)
    signals, r = (moment + transients)[:, :, 0], len(loop.problem.regulated)
    error = signals[:, channel]
    settling = last_above(times, abs(error), 0.02)
    return max(error.max(), 0), max(-1 - error.min(), 0), settling, abs(signals[:, r:]).max(axis=0)


def controller_faults(judge, controller, warned):
    """It closes the same loop, tracks the same signals, and is no worse for a step."""
    problem, bare = judge.problem, judge.loops[0]
    shaped = Loop(problem, bare.truth, System.of(controller))
    omega, seen = problem.speed * np.array([0.113, 1.13, 3.13]), len(problem.measured)
    ours, theirs = (loop.controller.response(omega)[:, :, -seen:] for loop in (bare, shaped))
    if shaped.decay_rate <= 0 or (abs(ours - theirs) > 1e-4 * abs(ours).max(axis=0)).any():
        yield "controller", "it does not close the same loop"
        return
    r = len(problem.regulated)
    drift = judge.weights[:, None] * (shaped.motion[0] - bare.motion[0])[:r]
    peaks = abs(judge.weights[:, None] * bare.motion[2][:, :r]).max(axis=(0, 1))
    if (abs(drift) > 1e-3 * peaks + 1e-9 * peaks.max()).any():
        yield "controller", "it has another steady state"
    if not any(term.has_step for term in problem.reference) or len(bare.system.A) > 200:
        return
    for channel in range(r):
        over, under, time, effort = step_figures(shaped, channel)
        over0, under0, time0, effort0 = step_figures(bare, channel)
        only_steps = all(term.shape == "step" for term in problem.reference)
        if over > (FIGURE if only_steps and not warned and not judge.measured else over0 + FIGURE):
            yield "controller", f"a step overshoots by {over:.2g}; bare, by {over0:.2g}"
        if under > under0 + FIGURE:
            yield "controller", f"a step undershoots by {under:.2g}; bare, by {under0:.2g}"
        if time > 1.25 * max(time0, judge.settling_time[1]) + problem.dt:
            yield "controller", f"a step settles in {time:.3g}; bare, in {time0:.3g}"
        if (effort / effort0.clip(1e-300)).min() > 3:
            yield (
                "controller",
                f"a step takes {(effort / effort0).min():.3g} times the bare control",
            )


def _limits(rng, judge):
    """Limits that hold the steady state, and that the transient is likely to meet."""
    problem, loop = judge.problem, judge.loops[0]
    moment, _, transients = loop.motion
    r, (S, _, start) = len(problem.regulated), problem.generator
    amplitudes = np.sqrt(((S != 0) | np.eye(len(S), dtype=bool)) @ start**2)
    steady = abs(moment[r:]) @ amplitudes
    peak = abs(transients[:, r:] @ start).max(axis=0)
    size = np.maximum(1.3 * steady, (0.5 if problem.model.stable else 1.2) * peak)
    size = np.where(size > 1e-9 * size.max(), size, size.max() or 1.0)
    middle = problem.model.equations.inputs[0] if problem.model.equations else 0
    limits = {"limits": (middle - size, middle + size)}
    if rng.random() < 0.25:
        limits["rate_limits"] = (-2 * problem.band * size, 2 * problem.band * size)
    return limits


def _test_inputs(rng, judge, K, limits):
    """Steps in each input of `K`, each about large enough to take a control to its limit."""
    gains = abs(judge.controller.response(1.003 * judge.problem.speed)[0, :, -K.ninputs :])
    sizes = 1 / (gains / np.ptp(limits, axis=0)[:, None]).max(axis=0).clip(1e-300)
    sizes = np.where(sizes < 1e100, sizes, 1.0)
    return np.repeat(rng.normal(size=(4, K.ninputs)) * sizes, 10, axis=0)


def limited_faults(run, limits, must_settle):
    count = len(run.time)
    controls, (low, high) = np.reshape(run.inputs, (-1, count)).T, limits
    slack = 1e-6 * (high - low)
    if not ((controls >= low - slack) & (controls <= high + slack)).all():
        yield "controller", "a control leaves its limits"
    errors = abs(np.reshape(run.outputs - run.steady_state, (-1, count)))
    floor = 1e-6 * abs(run.outputs).max()
    if must_settle and (errors[:, -count // 20 :].max(1) > FIGURE * errors.max(1) + floor).any():
        yield "controller", "with limits that hold the steady state, the loop does not reach it"
