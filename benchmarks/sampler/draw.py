"""Draw a problem from its seed. To add an option, write a function under `@option`."""

from dataclasses import replace

import numpy as np

from .model import System, Truth, rounded
from .plants import FAMILIES, between
from .problem import Code, Problem
from .signals import draw_signal, pick
from .spectra import with_spectra

GROUPS = {"lumped": 80, "distributed": 9, "nonlinear": 11}
FUNCTIONS = {"regulator": 70, "assign_moment": 22, "preserve_moment": 8}
OPTIONS = []


def draw(seed):
    rng = np.random.default_rng(seed)
    group = pick(rng, GROUPS)
    family = FAMILIES[group][rng.integers(len(FAMILIES[group]))]
    sample = family(rng)
    problem = _shaped(rng, family.__name__, sample, _kind(rng, group, sample.model))
    problem = _driven(rng, _timed(rng, problem, group), sample.sizes)
    if rng.random() < 0.4:
        problem = problem.rescaled(*draw_units(rng, problem))
    for chance, function in OPTIONS:
        # Each option has its own stream, so that a new one leaves the others as they were.
        own = np.random.default_rng([seed, *function.__name__.encode()])
        if own.random() < chance:
            problem = function(own, problem) or problem
    own = np.random.default_rng([seed, *b"spectra"])
    if own.random() < 0.25:
        return with_spectra(own, problem)
    return _from_experiment(np.random.default_rng([seed, *b"experiment"]), problem)


def draw_units(rng, problem):
    """Factors for the time, the inputs and the outputs."""
    outputs, inputs = problem.model.delay.shape
    time = float(rng.choice([1e-3, 0.01, 0.1, 10, 60, 1e3]))
    return time, 10.0 ** rng.integers(-3, 4, inputs), 10.0 ** rng.integers(-3, 4, outputs)


def _kind(rng, group, model):
    if group == "nonlinear":
        return "nonlinear"
    if group == "distributed":
        return pick(rng, {"sparse": 6, "descriptor": 2, "dense": len(model.system.A) <= 50})
    rational, stable = not model.delay.any(), model.stable
    weights = {"dense": 10, "transfer": 6, "sparse": rational, "descriptor": 0.3 * rational}
    return pick(rng, weights | {"data": 5 * stable, "estimated": 0.6 * stable})


def _shaped(rng, name, sample, kind):
    """Choose the controls, the sensors and where the disturbances enter."""
    model, r = sample.model, sample.regulated
    sensors, inputs = model.delay.shape
    controls = model.controls if rng.random() < 0.7 else r
    extra = sensors > r and kind != "estimated" and rng.random() < 0.4
    outputs = list(range(rng.integers(r + 1, sensors + 1) if extra else r))
    if extra and rng.random() < 0.3:
        outputs.reverse()
    apart = kind == "nonlinear" or (kind != "data" and rng.random() < 0.5)
    model = model.part(outputs, range(controls), range(model.controls, inputs) if apart else ())
    regulated = tuple(i for i, output in enumerate(outputs) if output < r)
    named = kind != "estimated" and rng.random() < 0.3
    measured = tuple(range(len(outputs)))
    return Problem(name, kind, model, sample.speed, regulated, measured, named=named)


def _timed(rng, problem, group):
    """Choose the dead time and the sampling period."""
    model, speed, dt = problem.model, problem.speed, 0
    takes_delay = problem.kind in ("dense", "transfer", "data") and group == "lumped"
    if takes_delay and not model.delay.any() and rng.random() < 0.25:
        delay = between(rng, 0.03 / speed, (1.5 if model.stable else 0.3) / speed)
        model, speed = replace(model, delay=model.delay + delay), min(speed, 0.5 / delay)
    # A fast-sampled transfer function of high order loses its poles, as the limits say.
    fragile = problem.kind == "transfer" and (model.delay.size > 1 or len(model.system.A) > 3)
    if group != "distributed" and not fragile and rng.random() < 0.3:
        dt = rounded(between(rng, 0.02, 0.25) / speed, 1)
        if model.equations:
            dt = min(dt, rounded(0.1 / abs(model.system.rates).max(), 1))
        model = replace(model, delay=rounded(np.ceil(model.delay / dt - 1e-9) * dt, 12))
    return replace(problem, model=model, speed=speed, dt=dt)


def _driven(rng, problem, sizes):
    """Choose the design function, the signals and the target."""
    model, speed = problem.model, problem.speed
    function = "assign_moment" if problem.kind == "estimated" else pick(rng, FUNCTIONS)
    if sizes is None:
        G = problem.truths[0].response(0.37 * speed)[0, problem.regulated[0]]
        sizes = 1.0, 1 / (abs(G[model.loads]).max() or 1.0)
    without = {"data": ["ramp"], "estimated": ["ramp"], "nonlinear": ["ramp", "wave"]}
    without = without.get(problem.kind, [])
    left = (0, 0)
    if function == "assign_moment" and not model.equations and rng.random() < 0.5:
        left, without = (float(rng.choice([0, 0, 0.2])), between(rng, 0.05, 0.5)), ["ramp"]
    rates = abs(model.system.rates)
    integrates = rates.min() < 1e-3 * speed
    if integrates and (any(left) or function == "preserve_moment"):
        without = ["step", "ramp", "wave"]  # no open-loop moment exists at 0
    reference, disturbance = (draw_signal(rng, speed, rounded(s), without) for s in sizes)
    if model.equations and sum(t.shape == "tone" for t in reference + disturbance) > 1:
        reference = draw_signal(rng, speed, rounded(sizes[0]), [*without, "tone"])
    which = pick(rng, {"reference": 3, "disturbance": 2, "both": 5})
    if function != "regulator" or which == "disturbance":
        reference = ()
    elif which == "reference":
        disturbance = ()
    problem = replace(
        problem, function=function, reference=reference, disturbance=disturbance, left=left
    )
    if problem.kind == "estimated":  # nothing else can set the gain
        lowest = min(rates.min(), speed, *(term.omega for term in disturbance))
        return problem.with_options(gain=rounded(0.05 * lowest))
    return problem


def _from_experiment(rng, problem):
    """Give a small plant that is stable but for its integrators as a record or as a sweep."""
    model, rates = problem.model, problem.model.system.rates / problem.speed
    integrates = abs(rates) < 1e-6
    is_plain = problem.kind in ("dense", "transfer") and not model.loads[0]
    needs_states = {"method", "decay_rate", "state_weight", "process_noise"} & set(problem.options)
    is_small = len(rates) <= 4 and model.controls == 1 and integrates.sum() <= 2
    if not is_plain or needs_states or not is_small or np.any(rates[~integrates].real > -1e-3):
        return problem
    # Each output of a record must answer, and samples cannot time a delayed direct term.
    answers = Truth(model, 0).response(problem.speed)[0, :, 0].all()
    can_fit = answers and not (model.system.D * model.delay).any()
    kinds = {problem.kind: 1, "fitted": 2 * can_fit, "data": 4 * integrates.any()}
    return replace(problem, kind=pick(rng, kinds))


def option(chance):
    def register(function):
        OPTIONS.append((chance, function))
        return function

    return register


def _slowest(problem):
    """A rate at which the signals can plausibly die out."""
    terms = problem.reference + problem.disturbance
    tones = sorted({t.omega for t in terms if t.shape not in ("step", "ramp")})
    return min([problem.speed, *(2 * np.diff([0, *tones]))])


def _has_states(problem):
    return problem.kind in ("dense", "transfer") and not problem.model.delay.any()


def _is_tuned(problem):
    """Whether the tuner is free, and not handed a compensator to check."""
    fixing = {"state_weight", "process_noise", "gain", "stabilizer"}
    return not fixing & set(problem.options)


@option(0.5)
def dt(rng, problem):
    """Give the plant in continuous time. Its delays need then be no whole numbers of periods."""
    model, is_large = problem.model, len(problem.model.system.A) > 20
    if model.equations or problem.kind == "estimated" or not (problem.dt or is_large):
        return None
    period = problem.dt or rounded(between(rng, 0.02, 0.25) / problem.speed, 1)
    delay = rounded(np.maximum(model.delay - rng.choice([0, 0.3, 0.85]) * period, 0), 12)
    return replace(problem, model=replace(model, delay=delay), dt=period, digital=True)


@option(0.2)
def method(rng, problem):
    modelled = problem.kind not in ("data", "estimated")
    rational = modelled and not problem.model.delay.any()
    weights = {
        "low_gain": 2 * (problem.model.stable and not problem.has_ramp),
        "observer": 1.0 * (problem.kind in ("dense", "transfer", "nonlinear")),
        "augmented": 2 * _has_states(problem),
        "reduced": rational * (3 if problem.kind in ("sparse", "descriptor") else 0.7),
    }
    return problem.with_options(method=pick(rng, weights))


@option(0.35)
def gain(rng, problem):
    if problem.options.get("method") == "low_gain" and problem.kind != "estimated":
        rate = min(_slowest(problem), -problem.model.system.rates.real.max())
        return problem.with_options(gain=between(rng, 0.01 * rate, 0.15 * rate))


@option(0.35)
def G_a(rng, problem):
    if problem.options.get("method") == "augmented":
        shape = len(problem.generator[0]), len(problem.measured)
        scale = problem.dt * problem.speed or problem.speed
        return problem.with_options(G_a=rounded(0.1 * scale * rng.normal(size=shape)).tolist())


@option(0.2)
def stabilizer(rng, problem):
    if problem.options.get("method") == "augmented":
        return problem.with_options(stabilizer=Code("stabilizer"))


@option(0.09)
def lqg_weights(rng, problem):
    method = problem.options.get("method", "observer")
    if _has_states(problem) and _is_tuned(problem) and method in ("observer", "augmented"):
        weights = {"state_weight": between(rng, 0.1, 10), "input_weight": between(rng, 0.1, 10)}
        noises = {"process_noise": between(rng, 0.1, 10), "measurement_noise": 0.01}
        return problem.with_options(**[weights, noises, weights | noises][rng.integers(3)])


@option(0.2)
def robust(rng, problem):
    return problem.with_options(robust=not problem.tracks)


@option(0.45)
def speed(rng, problem):
    if not _is_tuned(problem):
        return None
    unstable = problem.model.system.rates.real.max() > 1e-3 * problem.speed
    choice = pick(rng, {"settling_time": 5, "crossover": 4, "decay_rate": problem.kind != "data"})
    rate = _slowest(problem)
    if choice == "crossover":
        factor = between(rng, 0.8 if unstable else 0.3, 1.3)
        return problem.with_options(crossover=rounded(factor * problem.speed))
    if choice == "decay_rate":
        return problem.with_options(decay_rate=between(rng, 0.02 * rate, 0.2 * rate))
    return problem.with_options(settling_time=between(rng, 8 / rate, 40 / rate))


@option(0.3)
def max_sensitivity(rng, problem):
    if _is_tuned(problem) or (problem.kind != "estimated" and rng.random() < 0.3):
        bound = between(rng, 1.4 if problem.model.stable else 1.8, 2.6)
        pair = bound, between(rng, 1.2 if problem.model.stable else 1.6, 2)
        return problem.with_options(max_sensitivity=pair if rng.random() < 0.3 else bound)


@option(0.2)
def max_noise_gain(rng, problem):
    if _is_tuned(problem):
        terms = problem.reference + problem.disturbance
        omega = [1.01 * problem.speed, *(1.01 * t.omega * t.harmonics for t in terms)]
        G = problem.truths[0].response(omega)[:, problem.regulated, : problem.model.controls]
        weakest = np.linalg.svd(G, compute_uv=False).min()
        return problem.with_options(max_noise_gain=rounded(between(rng, 3, 40) / weakest))


@option(0.2)
def order(rng, problem):
    if _is_tuned(problem):
        S = problem.generator[0]
        modes = np.linalg.eigvals(S)
        distinct = len(np.unique(np.round(modes / (abs(modes).max() or 1), 7)))
        copies = (distinct + problem.has_ramp) * len(problem.regulated)
        spare = rng.integers(0 if problem.model.stable else 1, 4)
        return problem.with_options(order=int(copies + spare * len(problem.regulated)))


@option(0.15)
def other_plants(rng, problem):
    model = problem.model
    if problem.kind == "estimated" or len(model.system.A) > 100:
        return None
    others = []
    for _ in range(rng.integers(1, 3)):
        s, pace, gain = model.system, between(rng, 0.85, 1.15), between(rng, 0.8, 1.25)
        system = System(s.A * pace, s.B * pace * gain, s.C, s.D * gain)
        other = replace(model, system=system, equations=None)
        small = len(s.A) <= 10
        as_data = small and model.stable and not model.loads[0]
        own = "dense" if model.equations else problem.kind
        kind = pick(rng, {own: 3} | ({"data": 1} if as_data else {}) | {"dense": 2 * small + 1e-9})
        if model.equations and problem.dt:
            return None  # the Euler map and the hold would differ by more than is meant
        if kind in ("dense", "transfer") and small and rng.random() < 0.3:
            lag = problem.dt * (not problem.digital) or between(
                rng, 0.02 / problem.speed, 0.1 / problem.speed
            )
            other = replace(other, delay=rounded(other.delay + lag, 12))
        others.append((kind, other))
    return replace(problem, others=tuple(others))


@option(0.2)
def measured_indices(rng, problem):
    spare = [i for i in problem.measured if i not in problem.regulated]
    if spare and "G_a" not in problem.options:
        unseen = spare[rng.integers(len(spare))]
        return replace(problem, measured=tuple(i for i in problem.measured if i != unseen))


@option(0.4)
def control_weights(rng, problem):
    if problem.model.controls > len(problem.regulated):
        weights = [between(rng, 0.2, 5) for _ in range(problem.model.controls)]
        return problem.with_options(control_weights=weights)


@option(0.3)
def with_errors(rng, problem):
    return replace(problem, with_errors=True)


@option(0.08)
def rtol(rng, problem):
    return problem.with_options(rtol=float(rng.choice([1e-8, 1e-4, 1e-3])))


@option(0.04)
def executor(rng, problem):
    return problem.with_options(executor=Code("ThreadPoolExecutor(2)"))


@option(0.03)
def progress(rng, problem):
    return problem.with_options(progress=True)
