"""Random problems for `cancel_tones`, each judged from the words of its help.

A refusal passes if it is one of the package's errors for a problem that cannot be met. A canceller
must be stable, exact and within its bounds at random speeds, around plants that are sampled here,
and its C must cancel the tones.
"""

import pickle
import time
from collections import Counter
from dataclasses import dataclass
from functools import cache

import control as ct
import numpy as np
import scipy.linalg

import control_moment as cm

from .rig import Rig, respond, rms, tone

KINDS = ["dense", "sampled", "delayed", "measured", "measured samples", "noisy", "fitted"]
REFUSALS = cm.SpecificationError, cm.NotAssignableError, cm.NotStabilizableError


@dataclass
class Problem:
    kind: str
    sys: object
    band: tuple
    options: dict
    plants: list  # sampled, as they really are
    compensator: object  # discrete, or None


def resonant(random, outputs, controls, rate):
    """A few modes and a lag, with poles around `rate`, and gains of about 1."""
    blocks = [[[-rate * random.uniform(0.3, 2)]]] * outputs
    for omega in rate * 10 ** random.uniform(-0.4, 0.6, random.integers(0, 3)):
        damping = 10 ** random.uniform(-1.7, -0.5)
        blocks.append(omega * np.array([[-damping, 1], [-1, -damping]]))
    A = scipy.linalg.block_diag(*blocks)
    B, C = 0.3 * random.normal(size=(len(A), controls)), 0.3 * random.normal(size=(outputs, len(A)))
    B[:outputs] += np.eye(outputs, controls)
    C[:, :outputs] += np.eye(outputs)
    return ct.ss(A, rate * B, C, 0)


def held(G, dt, delay):
    """Behind a hold, with the same delay on all controls."""
    (n, m), (whole, part) = G.B.shape, divmod(delay, dt)
    early, full = G.sample(dt - part), G.sample(dt)
    A = np.block([[full.A, full.B - early.B], [np.zeros((m, n + m))]])
    late = ct.ss(A, np.vstack([early.B, np.eye(m)]), np.pad(G.C, [(0, 0), (0, m)]), 0, dt)
    for _ in range(int(whole)):
        late = late * ct.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0, dt)
    return late


@cache
def fitted():
    """A plant from a step test, and what it really is."""
    G, t = ct.ss(ct.tf(2, [0.3, 1])), np.arange(1500) / 100
    u = 30 + 5.0 * (np.sin(t * (1 + t / 4)) > 0) * (t > 1)
    y = ct.forced_response(held(G, 0.01, 0.05), t, u - 30).outputs + 80
    return cm.fit_plant(t, y + 0.02 * np.random.default_rng(0).normal(size=len(t)), u), G


def draw(seed):
    random = np.random.default_rng(seed)
    kind, rate = KINDS[seed % len(KINDS)], 10 ** random.uniform(-2, 3)
    p, m = [(1, 1), (1, 1), (1, 1), (2, 2), (1, 2)][random.integers(5)]
    if kind == "fitted":
        p, m, rate = 1, 1, 4.0
    low = rate * 10 ** random.uniform(-0.4, 0.3)
    band, options = (low, low * random.uniform(1.2, 3)), {}
    if random.random() < 0.6:
        options["orders"] = [[1], [1, 2], [2.5], [3, 1]][random.integers(4)]
    else:
        options["count"] = int(random.integers(1, 4))
    dt = random.uniform(0.15, 1.0) / (band[1] * max(options.get("orders", [1])))
    delay = dt * random.uniform(0, 4) * (kind != "dense")
    G, K = resonant(random, p, m, rate), None
    if kind == "fitted":
        (sys, G), delay = fitted(), 0.05
    has_loop = random.random() < 0.4
    if has_loop:
        slow, gain = 0.1 * min(rate, 1 / (dt + delay)), np.linalg.pinv(np.atleast_2d(G.dcgain()))
        if p == m and kind != "fitted" and random.random() < 0.5:  # an integrating plant
            G = G * ct.ss(np.zeros((m, m)), np.eye(m), rate * np.eye(m), 0)
            K = ct.ss(np.zeros((p, p)), np.eye(p) * slow / 5, gain, gain) * (slow / rate / 2)
        else:
            K = ct.ss(np.zeros((p, p)), np.eye(p) * slow / 2, gain, 0.02 * gain)
    if kind != "fitted":  # in any units
        u, y = (np.diag(10 ** random.uniform(-3, 3, size)) for size in (m, p))
        G = ct.ss(G.A, G.B @ u, y @ G.C, 0)
        K = K and ct.ss(
            K.A, K.B / y.diagonal(), *(M / u.diagonal()[:, None] for M in (K.C, K.D / y.diagonal()))
        )
    own, is_sampled = held(G, dt, delay), kind in ("sampled", "measured samples", "noisy")
    if kind in ("dense", "delayed"):
        sys = cm.DelayPlant(G, delay) if delay else G
    elif kind == "sampled":
        sys = own
    elif kind == "measured":
        omega = np.geomspace(min(rate, low) / 300, 30 / dt, 1500)
        sys = ct.frd(G(1j * omega, squeeze=False) * np.exp(-1j * omega * delay), omega)
    elif kind != "fitted":
        angles = np.geomspace(dt * min(rate, low) / 300, np.pi, 1000)
        data = respond(own, angles).transpose(1, 2, 0)
        errors = random.normal(size=(*data.shape, 2)) @ [1, 1j]
        sys = ct.frd(data * (1 + 0.003 * errors * (kind == "noisy")), angles / dt, dt=dt)
    plants, discrete = [own], K and K.sample(dt, "tustin")
    options |= {} if is_sampled else {"dt": dt}
    options |= {"compensator": discrete if is_sampled else K} if has_loop else {}
    if random.random() < 0.3:
        other = ct.ss(G.A * random.uniform(0.98, 1.02), G.B * random.uniform(0.8, 1.25), G.C, 0)
        plants.append(held(other, dt, delay))
        options["other_plants"] = [plants[1] if is_sampled else cm.DelayPlant(other, delay)]
    if random.random() < 0.5:
        options["max_sensitivity"] = [2.0, 1.5, (1.3, 1.6)][random.integers(3)]
    if random.random() < 0.3:
        options["settling_time"] = random.uniform(25, 150) / low
    if random.random() < 0.2:
        tones = np.outer(np.linspace(*band, 200), options.get("orders", [1])).ravel()
        least = np.linalg.svd(respond(own, dt * tones), compute_uv=False).min()
        options["max_noise_gain"] = random.uniform(1.0, 2.5) / least
    return Problem(kind, sys, band, options, plants, discrete)


def judge_frozen(problem, canceller, point):
    options, dt, K = problem.options, canceller.dt, canceller.frozen(point)
    tones = dt * point * options.get("orders", 1)
    beside = np.outer(tones, 1 + np.outer([-1, 1], np.geomspace(1e-5, 0.2, 80)).ravel()).ravel()
    angles = np.append(np.geomspace(tones.min() / 100, np.pi, 1500), beside)
    # Data stand for the plant to about their noise, and a fitted plant to about its own.
    slack = {"noisy": 1.04, "fitted": 1.04, "measured": 1.01}.get(problem.kind, 1.002)
    for G in problem.plants:
        p, loop = G.noutputs, ct.feedback(ct.ss([], [], [], np.eye(G.noutputs), dt), G * K, 1)
        assert np.abs(loop.poles()).max() < 1, "not stable"
        plant = respond(G, angles)
        S = np.linalg.inv(np.eye(p) - plant @ respond(K, angles))
        poles = np.linalg.eigvals(K.A)
        for z in np.exp(1j * tones):
            assert np.sort(np.abs(poles - z))[p - 1] < 1e-8, "no internal model"
        ratio = np.sqrt(np.abs(S[:, -1, 0]).max() / np.abs(S[:, 0, -1]).max())
        scalings = [np.array([1, k * ratio])[:p] for k in np.geomspace(0.1, 10, 41 if p > 1 else 1)]
        peaks = [
            min(np.linalg.norm(M[::p] * d / d[:, None], 2, (1, 2)).max() for d in scalings)
            for M in (S, np.eye(p) - S)
        ]
        noise = np.linalg.norm(respond(K, angles) @ S, 2, (1, 2)).max()
        own = canceller.margins
        reported = own.sensitivity, own.complementary_sensitivity, own.noise_gain
        asked = (
            *np.resize(options.get("max_sensitivity", np.inf), 2),
            options.get("max_noise_gain", np.inf),
        )
        assert np.all(np.array([*peaks, noise]) <= slack * np.array(asked)), f"bounds: {peaks}"
        assert np.all(np.array([*peaks, noise]) <= 1.02 * slack * np.array(reported)), (
            f"margins: {peaks}, {noise} for {reported}"
        )
        if p == 1 and "orders" in options and (time := options.get("settling_time")):
            t = dt * np.arange(int(3 * time / dt))
            y = np.abs(ct.forced_response(loop, t, np.cos(tones[0] * t / dt)).outputs)
            assert t[y > 0.02 * y.max()][-1] <= slack**2 * time, "too slow"


def judge_running(problem, canceller, point, folder, random):
    G, dt, options = problem.plants[-1], canceller.dt, problem.options
    steps = int((8 * canceller.settling_time + 1500 / problem.band[0]) / dt)
    if steps > 300_000:
        return
    tones = point * options.get("orders", 1)
    reach = np.abs(respond(G, dt * tones)).max(axis=2)
    d = sum(
        np.outer(tone(np.full(steps, w), dt, w), size) for w, size in zip(tones, reach, strict=True)
    )
    speed = point[0] if "orders" in options else None
    signals = {"reference": None if problem.compensator is None else 0}
    offsets = {"control_offset": 0, "output_offset": 0}
    y, u = Rig(K := canceller.controller(**offsets), folder).run(G, d, speed, **signals)
    assert rms(y[-steps // 10 :] / reach.max(axis=0)) < 3e-3, "the C leaves the tones"
    if random.random() < 0.5:
        room = 0.6 * np.abs(u[-steps // 10 :]).max(axis=0)
        K = pickle.loads(pickle.dumps(canceller.controller((-room, room), **offsets)))
        y, u = Rig(K, folder).run(G, d, speed, **signals)
        assert np.all(np.abs(u) <= room * (1 + 1e-6)), "beyond the limits"
        assert rms((y / reach.max(axis=0))[steps // 2 :]) < 2 * rms(d / reach.max(axis=0)), (
            "winds up"
        )


def trial(seed, folder):
    """The outcome in a word, and the seconds that the design took."""
    problem, random, start = draw(seed), np.random.default_rng([seed, 1]), time.process_time()
    try:
        canceller = cm.cancel_tones(problem.sys, problem.band, **problem.options)
    except REFUSALS as error:
        return f"refused: {error}", time.process_time() - start
    seconds = time.process_time() - start
    canceller = pickle.loads(pickle.dumps(canceller))
    assert "Canceller" in str(canceller)
    count = problem.options.get("count", 1)
    for _ in range(3):
        judge_frozen(
            problem, canceller, random.uniform(*problem.band, random.integers(1, count + 1))
        )
    low, high = problem.band
    apart = low * (high / low) ** ((np.arange(count) + random.uniform(0.1, 0.9)) / count)
    is_resolved = (high / low) ** (1 / count) > 1.15
    judge_running(problem, canceller, apart if is_resolved else apart[:1], folder, random)
    return "solved", seconds


def sample(seeds, folder):
    """Print each outcome that is not a solution, and return the number of wrong ones."""
    outcomes, times = Counter(), []
    for seed in seeds:
        try:
            outcome, seconds = trial(seed, folder)
            times.append(seconds)
        except Exception as error:
            outcome = f"WRONG: {type(error).__name__}: {error}"
        outcomes[outcome.partition(":")[0]] += 1
        if outcome != "solved":
            print(f"{seed:4} {KINDS[seed % len(KINDS)]}, {outcome[:300]}", flush=True)
    print(f"{dict(outcomes)}; a design takes {np.median(times):.1f} s, at most {max(times):.1f} s")
    return outcomes["WRONG"]
