"""The true loop in the time domain: its poles, its steady state and its transients."""

from functools import cached_property

import numpy as np
import scipy.linalg

from .model import System, balanced
from .steady import between_samples, steady_states


def two_sided(problem, compensator):
    """The compensator as a controller, which reads the references and then the measurements."""
    K, reads = System.of(compensator), np.eye(len(problem.measured))
    if problem.tracks:
        references = np.equal.outer(problem.measured, problem.regulated)
        reads = np.hstack([references, -reads])
    return System(K.A, K.B @ reads, K.C, K.D @ reads, problem.dt)


class Loop:
    """A controller around a true plant.

    `system` goes from the disturbances and references to the regulated outputs, less their
    references, and then the controls.
    """

    def __init__(self, problem, truth, K):
        self.problem, self.truth, self.controller = problem, truth, K
        G, m, loads = truth.rational(problem.band), truth.model.controls, truth.model.loads
        seen, regulated = list(problem.measured), list(problem.regulated)
        references = K.D.shape[1] - len(seen)
        moving = list(range(truth.model.delay.shape[1], G.B.shape[1]))
        sizes = [len(G.A), len(K.A), len(loads), len(regulated) if problem.tracks else 0, m]
        # Each signal is a matrix that acts on (x, ξ, d, r, v, w), where v adds to the controls,
        # and w is the generator's state, for what the loads do between samples.
        x, xi, d, r, v, w = np.split(np.eye(sum(sizes) + len(moving)), np.cumsum(sizes))
        free = G.C @ x + G.D[:, loads] @ d + G.D[:, :m] @ v + G.D[:, moving] @ w
        direct = K.D[:, references:] @ G.D[seen, :m]
        u = K.C @ xi + K.D @ np.vstack([r[:references], free[seen]])
        u = np.linalg.solve(np.eye(m) - direct, u)
        y = free + G.D[:, :m] @ u
        flow = np.vstack(
            [
                G.A @ x + G.B[:, :m] @ (u + v) + G.B[:, loads] @ d + G.B[:, moving] @ w,
                K.A @ xi + K.B @ np.vstack([r[:references], y[seen]]),
            ]
        )
        outputs, n = np.vstack([y[regulated] - (r if problem.tracks else 0), u]), len(flow)
        A, self._B, C = balanced(flow[:, :n], flow[:, n:], outputs[:, :n])
        self._D = outputs[:, n:]
        count = len(d) + len(r)
        self._moving = self._B[:, count + m :], self._D[:, count + m :]
        self.system = System(A, self._B[:, :count], C, self._D[:, :count], problem.dt)

    @property
    def decay_rate(self):
        return -self.system.rates.real.max()

    def driven(self, S, L, moving=(0, 0)):
        """The moment of the outputs, and their transients from rest for each generator state.

        Rows of `L` beyond the inputs of `system` add to the controls.
        """
        s, B, D = self.system, self._B[:, : len(L)], self._D[:, : len(L)]
        Pi = steady_states(s.A, B @ L + moving[0], S)
        times, transients = self._free_motion(-Pi)
        return s.C @ Pi + D @ L + moving[1], times, transients

    @cached_property
    def motion(self):
        return self.driven(*self.problem.generator[:2], self._between_samples)

    @property
    def _between_samples(self):
        return [between_samples(M, self.problem.generator[0]) for M in self._moving]

    def _free_motion(self, X):
        """Blocks of 512 steps, each with twice the step of the one before."""
        s = self.system
        step = s.dt or max(0.1 / abs(s.rates).max(), 1e-7 / self.decay_rate)
        powers = [s.A if s.dt else scipy.linalg.expm(s.A * step)]
        for _ in range(9):
            powers.append(powers[-1] @ powers[-1])
        now, times, outputs = 0.0, [], []
        while now < 25 / self.decay_rate:
            rows = s.C
            for power in powers[:-1]:
                rows = np.vstack([rows, rows @ power])
            outputs.append((rows @ X).reshape(512, len(s.C), -1))
            times.append(now + step * np.arange(512))
            X, now, step = powers[-1] @ X, now + 512 * step, 2 * step
            powers = [*powers[1:], powers[-1] @ powers[-1]]
        return np.concatenate(times), np.concatenate(outputs)

    def simulated(self, times):
        """The outputs and the generator's signals at these times, from its own state."""
        s, (S, L, start) = self.system, self.problem.generator
        drive, direct = self._between_samples
        Pi = steady_states(s.A, s.B @ L + drive, S)

        def flow(A, t):
            return np.linalg.matrix_power(A, round(t / s.dt)) if s.dt else scipy.linalg.expm(A * t)

        omega = np.transpose([flow(S, t) @ start for t in times])
        states = Pi @ omega - np.transpose([flow(s.A, t) @ Pi @ start for t in times])
        return s.C @ states + (s.D @ L + direct) @ omega, L @ omega


def last_above(times, sizes, level):
    """When `sizes` falls below `level` for good."""
    above = np.flatnonzero(sizes > level)
    return times[min(above[-1] + 1, len(times) - 1)] if len(above) else 0.0
