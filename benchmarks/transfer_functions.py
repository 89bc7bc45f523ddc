"""Random transfer functions, judged with mpmath from their coefficients.

    python benchmarks/transfer_functions.py [plants per family] [family ...]

Each plant is asked for a moment and for a regulator. A refusal is compared with the outcome for the
same plant typed as a StateSpace, which is connected from its factors. No judge uses the package.
"""

import sys
import time
from collections import Counter
from functools import reduce
from operator import add, mul

import control as ct
import mpmath
import numpy as np

import control_moment as cm

TOLERANCE = 1e-8
DT = 0.01
DIGITS = 500  # the coefficients of 16 flexible modes span 150 decades, and nothing here is scaled


# A family returns the transfer function, the same as a StateSpace, and the frequency of a tone.
# `size`, up to 1, is the share of the family's greatest order that may be drawn.


def connected(operation, parts):
    return reduce(operation, parts), reduce(operation, map(typed_as_states, parts))


def typed_as_states(G):
    """The companion form, by hand."""
    a = G.den_array[0, 0]
    b, a = np.pad(G.num_array[0, 0], (len(a) - len(G.num_array[0, 0]), 0)) / a[0], a / a[0]
    A = np.eye(len(a) - 1, k=-1)
    A[:1] = -a[1:]
    return ct.ss(A, np.eye(len(A), 1), b[1:] - b[0] * a[1:], b[0], G.dt)


def draw_order(rng, least, most, size):
    return int(rng.integers(least, max(least, round(most * size)) + 1))


def fir(rng, size):
    n = draw_order(rng, 2, 500, size)
    decaying = (1 + 0.5 * rng.standard_normal(n)) * np.exp(-5 * np.arange(n) / n)
    taps = [np.ones(n), np.hamming(n), decaying][rng.integers(3)]
    G = ct.tf(taps / taps.sum(), np.eye(1, n + rng.integers(2))[0], DT)
    return *connected(mul, [G]), rng.uniform(0.5, 2) / (n * DT)


def delay(rng, size):
    n = draw_order(rng, 1, 500, size)
    lags = [ct.tf(1 - p, [1, -p], DT) for p in rng.uniform(0.3, 0.98, rng.integers(1, 4))]
    wait = ct.tf(1, np.eye(1, n + 1)[0], DT)
    return *connected(mul, [wait, *lags]), rng.uniform(0.5, 2) / ((n + 10) * DT)


def decades(rng, size):
    poles = 10 ** rng.uniform(-5, 5, draw_order(rng, 2, 10, size))
    zeros = poles * 10 ** rng.uniform(-1, 1, len(poles))
    parts = [
        ct.tf([p / z, p] if rng.random() < 0.5 else [p], [1, p])
        for p, z in zip(poles, zeros, strict=True)
    ]
    return *connected(mul, parts), poles.min() * rng.uniform(0.5, 2)


def integrators(rng, size):
    rate = 10 ** rng.uniform(-3, 3)
    parts = [ct.tf(rate, [1, 0])] * draw_order(rng, 2, 5, size)
    for p, z in rate * 10 ** rng.uniform(-2, 2, (rng.integers(1, 4), 2)):
        parts.append(ct.tf([p / z, p] if rng.random() < 0.5 else [p], [1, p]))
    return *connected(mul, parts), rate * rng.uniform(0.5, 2)


def flexible(rng, size):
    first, count = 10 ** rng.uniform(0, 4), draw_order(rng, 1, 16, size)
    modes = first * np.cumprod([1, *rng.uniform(1.1, 1.8, count - 1)])
    parts = [
        ct.tf(rng.choice([-1, 1]) * rng.uniform(0.2, 1), [1, 2 * zeta * w, w**2])
        for w, zeta in zip(modes, 10 ** rng.uniform(-2.5, -1.3, count), strict=True)
    ]
    return *connected(add, [ct.tf(1, [1, 0, 0]), *parts]), first * rng.uniform(0.02, 0.2)


def matrix(rng, size):
    """Two plants of one family, mixed at the inputs or at the outputs, so that poles are shared."""
    family = [fir, delay, decades, integrators, flexible][rng.integers(5)]
    (g, g_states, w), (h, h_states, v) = (family(rng, size / 2) for _ in range(2))
    mixing = np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
    states, (a, b), (c, d) = ct.append(g_states, h_states), *mixing
    if rng.random() < 0.5:
        return ct.combine_tf([[a * g, b * h], [c * g, d * h]]), mixing * states, min(w, v)
    return ct.combine_tf([[a * g, b * g], [c * h, d * h]]), states * mixing, min(w, v)


FAMILIES = {f.__name__: f for f in (fir, delay, decades, integrators, flexible, matrix)}


def precise(values):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(values, float))


def response(G, point):
    """The value of the coefficients."""
    value = np.vectorize(
        lambda p: reduce(lambda v, c: v * point + c, p.tolist(), 0 * point), otypes=[object]
    )
    return (value(G.num_array) / value(G.den_array)).astype(complex)


def true_plant(numerators, denominators):
    """An exact form in mpmath: a companion matrix for each column, or else for each row."""
    if any(not np.array_equal(a, column[0]) for column in denominators.T for a in column):
        A, B, C, D = true_plant(numerators.T, denominators.T)
        return A.T, C.T, B.T, D.T
    ends = np.cumsum([0, *(len(a) - 1 for a in denominators[0])])
    n, (p, m) = ends[-1], numerators.shape
    A, B, C, D = (np.zeros(shape, object) for shape in [(n, n), (n, m), (p, n), (p, m)])
    for j, a in enumerate(map(precise, denominators[0])):
        own = slice(ends[j], ends[j + 1])
        A[own, own] = np.eye(len(a) - 1, k=-1, dtype=int)
        A[ends[j], own], B[ends[j], j] = -a[1:] / a[0], 1
        for i, b in enumerate(numerators[:, j]):
            b = precise(np.pad(b, (len(a) - len(b), 0))) / a[0]
            C[i, own], D[i, j] = b[1:] - a[1:] / a[0] * b[0], b[0]
    return A, B, C, D


def characteristic(A):
    """``det(s I − A)``, by elimination to Hessenberg form and Hyman's recurrence."""
    H, n = A + precise(np.zeros(A.shape)), len(A)
    for j in range(1, n - 1):
        swap = [j, j + int(np.argmax(np.abs(H[j:, j - 1])))]
        H[swap] = H[swap[::-1]]
        H[:, swap] = H[:, swap[::-1]]
        for i in range(j + 1, n):
            if H[i, j - 1]:
                ratio = H[i, j - 1] / H[j, j - 1]
                H[i, j - 1 :] -= H[j, j - 1 :] * ratio
                H[:, j] += H[:, i] * ratio
    minors = [precise([1])]
    for k in range(n):
        p, chain = np.append(minors[k], 0), 1
        for i in range(k, -1, -1):
            p[k + 1 - i :] -= minors[i] * (chain * H[i, k])
            chain *= H[i, i - 1]
        minors.append(p)
    return list(minors[-1])


def is_stable(p, discrete):
    """Routh's test, or that of Schur and Cohn."""
    while len(p) > 1:
        if discrete:
            ratio = p[-1] / p[0]
            if abs(ratio) >= 1:
                return False
            p = [x - ratio * y for x, y in zip(p[:-1], p[:0:-1], strict=True)]
        else:
            if p[0] * p[1] <= 0:
                return False
            ratio, p = p[0] / p[1], [*p[1:], 0]
            p = [x - ratio * p[i + 1] if i % 2 else x for i, x in enumerate(p[:-1])]
    return True


def judge_loop(G, K, sign, point):
    """Whether ``u = sign K y`` stabilises `G`, and the loop's response from `u` and from `y`.

    A long discrete loop is judged in doubles, in which a shift register loses nothing.
    """
    long = G.dt and K.nstates + max(map(len, G.den_array.flat)) > 40
    A, B, C, D = (M.astype(float) if long else M for M in true_plant(G.num_array, G.den_array))
    F, E, H = (M if long else precise(M) for M in (K.A, sign * K.B, K.C))
    loop = np.block([[A, B @ H], [E @ C, F + E @ D @ H]])
    inputs = np.block([[B, 0 * C.T], [E @ D, E]])
    if long:
        stable = np.abs(np.linalg.eigvals(loop)).max() < 1
        X = np.linalg.solve(point * np.eye(len(loop)) - loop, inputs)
    else:
        stable = is_stable(characteristic(loop), G.dt)
        X = solve(point * np.eye(len(loop), dtype=object) - loop, inputs)
    gains = np.hstack([C, D @ H]) @ X + np.hstack([D, np.eye(len(D))])
    return stable, *np.hsplit(gains.astype(complex), 2)


def solve(M, rhs):
    """Gaussian elimination, in the arithmetic of the entries."""
    M, n = np.hstack([M, rhs]) * mpmath.mpf(1), len(M)
    for j in range(n):
        swap = [j, j + int(np.argmax(np.abs(M[j:, j])))]
        M[swap] = M[swap[::-1]]
        M[j, j:] = M[j, j:] / M[j, j]
        for i in j + 1 + np.flatnonzero(M[j + 1 :, j]):
            M[i, j:] -= M[j, j:] * M[i, j]
    for j in range(n - 1, 0, -1):
        M[:j, n:] -= np.outer(M[:j, j], M[j, n:])
    return M[:, n:]


def tone_on_first_input(G, omega):
    """A generator with ``u_0 = ω_0``, and its eigenvalue. A gain `g` has the moment `real(g)`."""
    point = complex(np.exp(1j * omega * G.dt)) if G.dt else 1j * omega
    L = np.eye(G.ninputs, 2) * [1, 0]
    return [[point.real, point.imag], [-point.imag, point.real]], L, point


def real(gains):
    return np.column_stack([gains[:, 0].real, gains[:, 0].imag])


def agree(found, expected, size):
    return np.linalg.norm(found - expected) <= TOLERANCE * np.linalg.norm(size)


# A task solves its problem for `plant`, and says whether the result is right for `G`.


def moment(plant, G, omega):
    S, L, point = tone_on_first_input(G, omega)
    expected = real(response(G, mpmath.mpc(point)))
    return agree(cm.moment(plant, S, L), expected, expected)


def regulator(plant, G, omega):
    K = cm.regulator(plant, cm.SignalGenerator.constant()).compensator
    stable, _, sensitivity = judge_loop(G, K, -1, 1.0 if G.dt else 0.0)
    return stable and agree(sensitivity, 0, 1.0)


def assignment(plant, G, omega):
    S, L, point = tone_on_first_input(G, omega)
    free = real(response(G, mpmath.mpc(point)))
    K = cm.assign_moment(plant, S, L, free / 2, rtol=TOLERANCE).compensator
    stable, gains, _ = judge_loop(G, K, 1, point)
    return stable and agree(real(gains), free / 2, free)


TASKS = moment, regulator, assignment


def outcome(task, G, states, omega):
    """One of 'solved', 'wrong', 'refused' and 'refused, but solved as a StateSpace'."""

    def attempt(plant):
        try:
            with mpmath.workdps(DIGITS):
                return "solved" if task(plant, G, omega) else "wrong"
        except cm.MomentError:
            return "refused"

    verdict = attempt(G)
    if verdict == "refused" and attempt(states) == "solved":
        return "refused, but solved as a StateSpace"
    return verdict


def main(count, names):
    for name in names:
        start, counts = time.perf_counter(), {task.__name__: Counter() for task in TASKS}
        for seed in range(count):
            G, states, omega = FAMILIES[name](np.random.default_rng(seed), 1.0)
            for task in TASKS:
                plant = G, states, omega
                # A design for 500 delays takes a minute, so most are for a fifth of the length.
                if G.dt and seed and task is not moment:
                    plant = FAMILIES[name](np.random.default_rng(seed), 0.2)
                verdict = outcome(task, *plant)
                counts[task.__name__][verdict] += 1
                if verdict != "solved":
                    print(f"  {name}, seed {seed}, {task.__name__}: {verdict}", flush=True)
        summary = "; ".join(f"{task} {dict(tally)}" for task, tally in counts.items())
        print(f"{name}: {summary} ({time.perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or FAMILIES)
