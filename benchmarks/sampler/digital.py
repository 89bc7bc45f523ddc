"""The truth for ``dt=``: a continuous plant behind a hold, with loads that move between samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from .model import Model, System, dead_time, linked_states, side_by_side


@dataclass(frozen=True)
class DigitalTruth:
    """As `Truth`. The loads are ``L ω``, with ``ω' = S ω``."""

    model: Model
    dt: float
    S: np.ndarray
    L: np.ndarray

    def response(self, omega):
        return self._sampled.response(omega)[:, :, : self.model.delay.shape[1]]

    def rational(self, band):
        """The plant's inputs are held. Further inputs, one for each state ω, add what moves."""
        return self._sampled

    @cached_property
    def _sampled(self):
        s, delay = self.model.system, self.model.delay
        if (delay == delay[0, 0]).all():
            return self._late(s, delay[0, 0])
        parts = []
        for i, j in np.ndindex(delay.shape):
            own = np.arange(len(s.C))[:, None] == i, np.arange(s.B.shape[1]) == j
            B, C = s.B * own[1], s.C * own[0]
            keep = linked_states(s.A, B, C)
            entry = System(s.A[np.ix_(keep, keep)], B[keep], C[:, keep], s.D * own[0] * own[1])
            parts.append(self._late(entry, delay[i, j], own[0][:, 0]))
        apart = side_by_side(parts)
        fan = np.tile(np.eye(parts[0].B.shape[1]), (len(parts), 1))
        add = np.tile(np.eye(len(s.C)), len(parts))
        return System(apart.A, apart.B @ fan, add @ apart.C, add @ apart.D @ fan, self.dt)

    def _late(self, s, delay, is_used=True):
        """The outputs are read a part of a period ahead, and then delayed by whole periods."""
        (n, inputs), loads = s.B.shape, self.model.loads
        periods = np.ceil(delay / self.dt - 1e-9)
        joint = scipy.linalg.block_diag(s.A, np.zeros((inputs, inputs)), self.S)
        joint[:n, n:] = np.hstack([s.B, s.B[:, loads] @ self.L])
        moving = np.eye(len(joint))  # ω brings its whole signal, so the held part is taken off
        moving[n + np.array(loads), n + inputs :] = -self.L
        whole, ahead = (
            scipy.linalg.expm(joint * time) @ moving
            for time in (self.dt, periods * self.dt - delay)
        )
        reads = np.hstack([s.C, s.D, s.D[:, loads] @ self.L]) @ ahead
        sampled = System(whole[:n, :n], whole[:n, n:], reads[:, :n], reads[:, n:], self.dt)
        lags = periods * self.dt * np.broadcast_to(is_used, len(s.C))
        return side_by_side([dead_time(lag, self.dt, 0) for lag in lags]).after(sampled)


def ripple_faults(judge, ripple, tolerance):
    """With several tones, the largest error lies between their RMS and their sum."""
    problem, loop, truth = judge.problem, judge.loops[0], judge.problem.truths[0]
    if problem.has_ramp:
        return
    (S, _, start), r, m = problem.generator, len(problem.regulated), problem.model.controls
    modes, vectors = np.linalg.eig(S)
    phasors = (loop.motion[0][r:] @ vectors) * np.linalg.solve(vectors, start)
    turns = np.round(np.angle(modes), 9)
    tones = np.unique(turns[turns > 1e-9])
    controls, omega = 2 * phasors @ (turns[:, None] == tones), tones / problem.dt
    sizes = [np.zeros((len(tones), r))]
    arrivals = problem.model.delay.ravel() / problem.dt % 1
    shares = (
        np.r_[np.arange(1, 12) / 12, 0.9999, np.unique(arrivals + 1e-6), arrivals[0] - 1e-6] % 1
    )
    for share in shares if len(tones) else []:
        # The outputs at a share of the period are those of the next sample, a little delayed.
        delay = problem.model.delay + (1 - share) * problem.dt
        late = replace(truth, model=replace(problem.model, delay=delay))
        gains = late.response(omega) * np.exp(1j * tones * (1 - share))[:, None, None]
        change = (gains - truth.response(omega))[:, problem.regulated, :m]
        sizes.append(abs(np.einsum("kij,jk->ki", change, controls)))
    least, most = np.linalg.norm(sizes, axis=1).max(axis=0) / np.sqrt(2), np.sum(sizes, 1).max(0)
    if len(tones) == 1:
        least = most
    slack = (3 if problem.kind == "data" else 1) * tolerance * most
    slack += 1e-6 * abs(loop.motion[2][:, :r] @ start).max(axis=0)
    if np.any((ripple < least - slack) | (ripple > most + slack)):
        yield "figure", f"ripple is given as {ripple}, and is {least} to {most}"
