"""Each way to give a plant to the package, as code. To add one, write a function under `@kind`."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from .model import Truth, linked_states
from .steady import open_loop_moment

KINDS = {}


def kind(function):
    KINDS[function.__name__] = function
    return function


def _numbers(array):
    if np.ndim(array):
        return f"[{', '.join(map(_numbers, array))}]"
    short = f"{array:.12g}"
    return short if abs(float(short) - array) <= 4e-16 * abs(array) else repr(float(array))


def _runs(values):
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return f"np.repeat({_numbers(values[starts])}, {np.diff([*starts, len(values)]).tolist()})"


def literal(M):
    """A matrix as code, which stays short for the banded matrices of a mesh."""
    if max(M.shape) < 20:
        return f"np.array({_numbers(M)})"
    if M.shape[0] > M.shape[1]:
        return f"{literal(M.T)}.T"
    if M.shape[0] < M.shape[1]:
        return f"{_runs(M.ravel())}.reshape({M.shape})"
    offsets = [k for k in range(1 - len(M), len(M)) if M.diagonal(k).any()]
    diagonals = ", ".join(_runs(M.diagonal(k)) for k in offsets)
    return f"scipy.sparse.diags_array([{diagonals}], offsets={offsets}, dtype=float).toarray()"


def _labels(problem, inputs, outputs):
    if not problem.named:
        return ""
    inputs, outputs = [f"in{j}" for j in range(inputs)], [f"out{i}" for i in range(outputs)]
    return f", inputs={inputs}, outputs={outputs}"


def _state_space(problem, model):
    s = model.system
    matrices = ", ".join(literal(M) for M in (s.A, s.B, s.C, s.D))
    sample = f".sample({problem.dt!r})" if problem.dt else ""
    return f"ct.ss({matrices}{_labels(problem, *s.D.shape[::-1])}){sample}"


def _finished(model, name, system):
    """With the delays and the disturbance inputs, if there are any."""
    split = f", disturbance_indices={model.loads}" if model.loads[0] else ""
    if model.delay.any():
        same = (model.delay == model.delay[0, 0]).all()
        delay = _numbers(model.delay[0, 0] if same else model.delay)
        return f"{name} = cm.DelayPlant({system}, {delay}{split})"
    return f"{name} = cm.Plant({system}{split})" if split else f"{name} = {system}"


@kind
def dense(problem, model, name):
    return _finished(model, name, _state_space(problem, model))


def _polynomials(A, b, c, d):
    """Faddeev and LeVerrier's recursion in fractions, which keeps an integrator exact."""
    A, b, c = (np.vectorize(Fraction, otypes=[object])(M) for M in (A, b, c))
    identity = np.eye(len(A), dtype=int).astype(object)
    numerator, denominator, N = [Fraction(d)], [Fraction(1)], identity
    for k in range(1, len(A) + 1):
        denominator.append(-np.trace(A @ N) / k)
        numerator.append(c @ N @ b + Fraction(d) * denominator[-1])
        N = A @ N + denominator[-1] * identity
    numerator = np.trim_zeros(np.array(numerator, float), "f")
    return numerator if len(numerator) else [0.0], np.array(denominator, float)


@kind
def transfer(problem, model, name):
    s = Truth(model, problem.dt).undelayed

    def entry(i, j):
        keep = linked_states(model.system.A, model.system.B[:, [j]], s.C[[i]])
        return _polynomials(s.A[np.ix_(keep, keep)], s.B[keep, j], s.C[i, keep], s.D[i, j])

    p, m = s.D.shape
    entries = [[entry(i, j) for j in range(m)] for i in range(p)]
    top, bottom = ([[list(map(float, e[k])) for e in row] for row in entries] for k in (0, 1))
    if p == m == 1:
        top, bottom = top[0][0], bottom[0][0]
    system = f"ct.tf({top}, {bottom}, {problem.dt!r}{_labels(problem, m, p)})"
    return _finished(model, name, system)


def _sparse(problem, model, name, mass):
    s, m = Truth(model, problem.dt).undelayed, model.controls
    factor = f"{mass} * " if mass else ""
    arguments = [f"scipy.sparse.csr_array({factor}{literal(s.A)})", factor + literal(s.B[:, :m])]
    arguments += [literal(s.C), literal(s.D[:, :m]), f"dt={problem.dt!r}"]
    if model.loads[0]:
        arguments += [f"P={factor}{literal(s.B[:, m:])}", f"Q={literal(s.D[:, m:])}"]
    if mass:
        arguments.append(f"E={mass} * scipy.sparse.eye_array({len(s.A)})")
    return f"{name} = cm.SparsePlant({', '.join(arguments)}{_labels(problem, m, len(s.C))})"


@kind
def sparse(problem, model, name):
    return _sparse(problem, model, name, None)


@kind
def descriptor(problem, model, name):
    return _sparse(problem, model, name, 4096.0)


def measured_band(problem):
    """From where the response has levelled off to where a loop can have rolled off."""
    rates = abs(problem.model.system.rates)
    slowest = rates[rates > 1e-6 * problem.speed].min(initial=problem.speed)
    highest = 30 * problem.band if not problem.model.delay.any() else 8 * problem.band
    return slowest / 300, np.pi / problem.dt if problem.dt else highest


@kind
def data(problem, model, name):
    low, high = measured_band(problem)
    point = f"np.exp(1j * omega * {problem.dt!r})" if problem.dt else "1j * omega"
    response = f"{_state_space(problem, model)}({point}, squeeze=False)"
    if model.delay.any():
        response += f" * np.exp(-1j * {literal(model.delay)}[:, :, None] * omega)"
    labels = _labels(problem, *model.delay.shape[::-1])
    omega = f"np.geomspace({_numbers(low)}, {_numbers(high)}, 600)"
    for pole in model.system.rates:  # an engineer sweeps a sharp resonance more finely
        if 10 * abs(pole.real) < pole.imag < high / 2:
            ends = ", ".join(_numbers(pole.imag + side * pole.real) for side in (4, -4))
            omega = f"np.union1d({omega}, np.linspace({ends}, 30))"
    code = f"omega = {omega}\n{name} = ct.frd({response}, omega, dt={problem.dt!r}{labels})"
    # As an estimate has them, but too small to move the figures that the judge checks.
    return code + f"\n{name}.standard_error = 5e-4 * abs({name}.frdata)" * problem.with_errors


@kind
def fitted(problem, model, name):
    """From a clean record of random steps, so that the fit is the plant."""
    period = 0.1 / max(problem.speed, abs(model.system.rates).max() / 10)
    # The size of the model picks a way to pass the log, so that a seed keeps its problem.
    ways = ["log", "[log, log], order=8", "log, inputs_before=0", "log, references=log.inputs"]
    records = ways[len(model.system.rates) % len(ways)]
    return (
        f"{dense(replace(problem, dt=0), model, 'rig')}\n"
        f"t = np.arange(600) * {period!r}\n"
        f"u = np.random.default_rng(0).normal(size=({model.controls}, 30)).repeat(20, axis=1)\n"
        f"log = ct.forced_response(rig.sample({period!r}), t, u - u[:, :1])\n"
        f"{name} = cm.fit_plant({records}){f'.sample({problem.dt!r})' if problem.dt else ''}"
    )


@kind
def estimated(problem, model, name):
    """Exact moments from one experiment for each control."""
    S, L, _ = problem.generator
    truth, m = Truth(model, problem.dt), model.controls
    M_open = open_loop_moment(problem, truth, S, L)
    experiments = []
    for M_in in np.eye(m)[:, :, None] * L[0]:
        M = M_open + open_loop_moment(problem, truth, S, M_in, range(m))
        experiments.append(f"({literal(M_in)}, {literal(M)})")
    generator = f"Signal({literal(S)}, {literal(L)}, dt={problem.dt!r})"
    return f"{name} = cm.EstimatedPlant({generator}, {literal(M_open)}, [{', '.join(experiments)}])"


@kind
def nonlinear(problem, model, name):
    e = model.equations
    update = f"np.array([{', '.join(e.derivatives)}])"
    sizes = f", inputs={len(e.inputs)}, outputs={len(e.outputs)}"
    return (
        "def update(t, x, u, params):\n"
        f"    return {f'x + {problem.dt!r} * ' if problem.dt else ''}{update}\n"
        "def output(t, x, u, params):\n"
        f"    return np.array([{', '.join(e.outputs)}])\n"
        f"{name} = ct.nlsys(update, output, states={len(e.states)}, dt={problem.dt!r}"
        f"{_labels(problem, len(e.inputs), len(e.outputs)) or sizes})\n"
        f"point = {list(e.states)}, {list(e.inputs)}"
    )
