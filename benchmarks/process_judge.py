"""Judge a loop around a process with dead time. Nothing here comes from control_moment."""

import numpy as np
import scipy.linalg
import scipy.signal


def peaks(numerator, denominator, delay, K):
    """The peaks of S, T and K S of ``u = K (r − y)``, and whether the loop is stable."""
    omega = np.union1d(np.geomspace(1e-6, 1e6, 24_000), np.arange(0.02, 1000, 0.02) / (delay or 1))
    s = 1j * omega
    top, bottom = scipy.signal.ss2tf(K.A, K.B, K.C, K.D)
    forward = np.polyval(numerator, s) * np.exp(-delay * s)
    open_loop = np.polyval(denominator, s) * np.polyval(bottom, s)
    characteristic = open_loop + forward * np.polyval(top[0], s)
    # The phase of a stable quasi-polynomial rises by 90° for each degree (Mikhailov).
    phase = np.unwrap(np.angle(characteristic))
    degree = len(denominator) + len(bottom) - 2
    stable = abs(phase[-1] - phase[0] - degree * np.pi / 2) < 0.9 * np.pi
    S = open_loop / characteristic
    noise = np.polyval(denominator, s) * np.polyval(top[0], s) / characteristic
    return np.abs(S).max(), np.abs(1 - S).max(), np.abs(noise).max(), stable


def step_response(numerator, denominator, delay, K, load, steps=100):
    """Times, and the output after a unit step of the load or else of the reference.

    `K` reads ``r − y``, or with two inputs `r` and `y`.
    """
    A, B, C, _ = scipy.signal.tf2ss(numerator, denominator)
    # The loop is cut at the delay: w is the plant's input, and u plus the load becomes w later.
    # The last state is the step.
    F = scipy.linalg.block_diag(A, K.A, 0)
    to_y, step = np.append(C, np.zeros(len(K.A) + 1)), np.eye(len(F))[-1]
    reads = np.array([(not load) * step, to_y])
    reads = reads if K.B.shape[1] == 2 else reads[:1] - reads[1:]
    F[len(A) : -1] += K.B @ reads
    G = np.append(B, np.zeros(len(K.A) + 1))
    to_u = np.concatenate([np.zeros(len(A)), K.C[0], [load]]) + K.D[0] @ reads
    if not delay:
        closed = F + np.outer(G, to_u)
        poles, vectors = np.linalg.eig(closed[:-1, :-1])
        times = np.append(0, np.geomspace(1e-3 / abs(poles).max(), -20 / poles.real.max(), 20_000))
        residues = (to_y[:-1] @ vectors) * np.linalg.solve(vectors, closed[:-1, -1]) / poles
        return times, (np.expm1(np.outer(times, poles)) @ residues).real

    # One period of the delay at a time, exactly for a w that is linear between the steps.
    n, h = len(F), delay / steps
    joint = np.zeros((n + 2, n + 2))
    joint[:n, :n], joint[:n, n], joint[n, n + 1] = F * h, G * h, 1
    transition, held, rise = np.hsplit(scipy.linalg.expm(joint)[:n], [n, n + 1])
    maps = [np.eye(n, n + steps + 1)]
    for k in range(steps):
        maps.append(transition @ maps[-1])
        maps[-1][:, n + k : n + k + 2] += np.hstack([held - rise, rise])
    outputs, following = to_y @ np.array(maps), np.vstack([maps[-1], to_u @ np.array(maps)])
    state = np.append(step, np.zeros(steps + 1))
    y, peak, quiet = [], 0.0, 0
    while quiet < 20 + len(y) / 3 and len(y) < 300_000:
        y.append((outputs @ state)[:-1])
        state, size = following @ state, np.abs(y[-1] - (not load)).max()
        peak = max(peak, size)
        quiet = quiet + 1 if size < 1e-5 * peak else 0
    return h * np.arange(steps * len(y)), np.concatenate(y)


def iae(numerator, denominator, delay, K):
    """The integrated absolute error after a unit step at the plant's input."""
    times, y = step_response(numerator, denominator, delay, K, load=True)
    return np.trapezoid(np.abs(y), times)
