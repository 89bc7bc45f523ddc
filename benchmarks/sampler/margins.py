"""The true loop in the frequency domain: its peaks, crossings and margins."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.optimize

from .kinds import measured_band
from .model import System


def scaled_peak(M):
    """The least peak of ``‖D M D⁻¹‖`` over constant diagonal `D`, which is convex in log D."""
    if M.shape[1] == 1:
        return abs(M).max()

    def norms(logs, M):
        d = np.exp(np.r_[0, np.clip(logs, -40, 40)])
        return np.linalg.norm(M * d[:, None] / d, 2, axis=(1, 2))

    sizes = abs(M).max(axis=0) + 1e-30
    logs, active = np.log(sizes[0, 1:] / sizes[1:, 0]) / 2, set(abs(M).argmax(axis=0).ravel())
    for _ in range(20):
        some = M[sorted(active)]
        simplex = logs + np.eye(len(logs) + 1, len(logs))
        best = scipy.optimize.minimize(
            lambda logs, some=some: norms(logs, some).max(),
            logs,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-4},
        )
        logs, everywhere = best.x, norms(best.x, M)
        if everywhere.max() <= 1.002 * best.fun:
            break
        active.add(everywhere.argmax())
    return everywhere.max()


def _zeros(values, *along):
    """Each of `along`, interpolated to where `values` changes its sign."""
    i = np.flatnonzero(values[:-1] * values[1:] < 0)
    share = values[i] / (values[i] - values[i + 1])
    return [a[i] + share * (a[i + 1] - a[i]) for a in along]


def _lag_to_instability(gain):
    return np.mod(np.angle(gain) + np.pi, 2 * np.pi)


class Margins:
    """The figures of `design.margins`, for one plant."""

    def __init__(self, loop, is_measured=False):
        self.loop, problem, K, self.is_measured = loop, loop.problem, loop.controller, is_measured
        seen = list(problem.measured)
        self.omega = self._frequencies()
        feedback = System(K.A, K.B[:, -len(seen) :], K.C, K.D[:, -len(seen) :], K.dt)
        K = -feedback.response(self.omega)
        self.plant = loop.truth.response(self.omega)[:, :, : problem.model.controls]
        G = self.plant[:, seen]
        self.at_outputs = len(seen) <= problem.model.controls
        self.L = G @ K if self.at_outputs else K @ G
        self.S = np.linalg.inv(np.eye(self.L.shape[1]) + self.L)
        self.T = np.eye(self.L.shape[1]) - self.S
        self.KS = K @ self.S if self.at_outputs else self.S @ K
        self.channels = range(self.L.shape[1])
        self.timed = [
            i for i in self.channels if not self.at_outputs or seen[i] in problem.regulated
        ]

    def _frequencies(self):
        """Closed-loop maps change only near closed-loop poles, and with the phase of a delay."""
        rates, problem = self.loop.system.rates, self.loop.problem
        low = min(abs(rates).min(), problem.speed) / 1e5
        high = np.pi / problem.dt if problem.dt else 1e3 * max(abs(rates).max(), problem.speed)
        parts = [np.geomspace(low, high, int(50 * np.log10(high / low)))]
        for pole in rates[rates.imag > 2 * abs(rates.real)]:
            parts.append(pole.imag + pole.real * np.sinh(np.linspace(-5, 5, 70)))
        # The loop gain turns fast beside a resonance or an internal model.
        for pole in [*self.loop.controller.rates, *problem.model.system.rates]:
            parts.append(abs(pole.imag) * np.exp(np.linspace(-0.2, 0.2, 80)))
        if self.is_measured:
            given = replace(problem, dt=0) if problem.digital else problem
            high = min(high, measured_band(given)[1])
        if delay := self.loop.truth.model.delay.max():
            parts.append(np.arange(1, 1500) * 0.1003 / delay)
        omega = np.unique(np.concatenate(parts))
        return omega[(omega >= low) & (omega <= high)]

    @cached_property
    def sensitivity(self):
        return scaled_peak(self.S)

    @cached_property
    def complementary_sensitivity(self):
        return scaled_peak(self.T)

    @cached_property
    def noise_gain(self):
        return np.linalg.norm(self.KS, 2, axis=(1, 2)).max()

    def crossings(self, i, level=1.0):
        """Where the gain of loop `i`, with the others closed, is `level`; and the gain there."""
        T = self.T[:, i, i]
        omega, T = _zeros(abs(T) ** 2 - (level * abs(1 - T)) ** 2, self.omega, T)
        return omega, T / (1 - T)

    def crossover(self, level=1.0):
        """The highest crossing of the slowest loop; 0 if a loop's gain stays below `level`."""
        end = np.pi / dt if (dt := self.loop.problem.dt) else np.inf
        stays_high = abs(self.T[-1].diagonal()) > level * abs(self.S[-1].diagonal())
        return min(
            end if stays_high[i] else self.crossings(i, level)[0].max(initial=0) for i in self.timed
        )

    def phase_margin(self, level=1.0):
        gains = np.concatenate([self.crossings(i, level)[1] for i in self.channels])
        return np.degrees(np.pi - abs(np.angle(gains))).min(initial=np.inf)

    def delay_margin(self, level=1.0):
        if not self.loop.problem.dt and any(self.T[-1, i, i].real > 0.5 for i in self.channels):
            return 0.0  # the gain never falls below 1
        crossings = (self.crossings(i, level) for i in self.channels)
        return min((_lag_to_instability(L) / w).min(initial=np.inf) for w, L in crossings)

    def common_delay_margin(self, level=1.0):
        """A delay on all controls turns every eigenvalue of the loop gain alike."""
        if len(self.channels) == 1:
            return self.delay_margin(level)
        T, least = np.linalg.eigvals(self.T), np.inf
        outside = abs(T) ** 2 - (level * abs(1 - T)) ** 2
        if not self.loop.problem.dt and (outside[-1] > 0).any():
            return 0.0
        for k in np.flatnonzero(np.diff((outside > 0).sum(axis=1))):
            before, after = scipy.optimize.linear_sum_assignment(abs(T[k, :, None] - T[k + 1]))
            for branch in zip(before, after, strict=True):
                ends = [k, k + 1], list(branch)
                omega, t = _zeros(outside[ends], self.omega[k : k + 2], T[ends])
                least = min([least, *(_lag_to_instability(t / (1 - t)) / omega)])
        return least

    @cached_property
    def gain_margins(self):
        """The factors on one loop that put a pole on the boundary: ``1 + (k − 1) T = 0``."""
        real = []
        for i in self.channels:
            T = self.T[:, i, i]
            ends = [t for t in T[[0, -1]] if abs(t.imag) <= 0.02 * min(abs(t), abs(1 - t))]
            real += [*_zeros(T.imag, T.real)[0], *np.real(ends)]
        factors = 1 - 1 / np.array([t for t in real if t])
        return factors[factors > 0]

    def reach(self):
        """The frequency up to which every loop gain is at least 1, but for the plant's notches."""
        problem, omega = self.loop.problem, self.omega
        rows = problem.regulated if self.at_outputs else problem.measured
        gain = np.linalg.svd(self.plant[:, list(rows)], compute_uv=False).prod(axis=1)
        excused = np.zeros(len(omega), bool)
        for k in 1 + np.flatnonzero((gain[1:-1] < gain[:-2]) & (gain[1:-1] <= gain[2:])):
            if gain[k] < 0.55 * np.interp(omega[k] * np.array([0.8, 1.25]), omega, gain).min():
                excused |= abs(np.log(omega / omega[k])) < np.log(1.27)
        if gain[0] < 0.5 * np.interp(3 * omega[0], omega, gain):  # a zero at 0
            excused |= omega < problem.options.get("crossover", 0) / 10
        low = np.any([abs(self.T[:, i, i]) < 0.98 * abs(self.S[:, i, i]) for i in self.timed], 0)
        short = np.flatnonzero(low & ~excused)
        return omega[-1] if not len(short) else omega[short[0]] if short[0] else 0.0
