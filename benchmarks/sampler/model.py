"""The true plant as plain matrices, with its frequency response and its changes of units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import breadth_first_order


def rounded(value, digits=3):
    """Numbers as a person would type them, so that a printed problem is the problem itself."""
    array = np.vectorize(lambda x: float(f"{x:.{digits}g}"), otypes=[float])(value)
    return array if array.ndim else float(array)


def balanced(A, B, C):
    if not len(A):
        return A, B, C
    _, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return A * scale / scale[:, None], B / scale[:, None], C * scale


def linked_states(A, b, c):
    """The states on a path from the inputs `b` to the outputs `c`, by the pattern of zeros."""

    def reached(links, start):
        graph = np.zeros((len(A) + 1, len(A) + 1), bool)
        graph[:-1, :-1], graph[-1, :-1] = links != 0, start
        return breadth_first_order(graph, len(A), return_predecessors=False)[1:]

    return np.intersect1d(reached(A.T, b.any(axis=1)), reached(A, c.any(axis=0)))


@dataclass(frozen=True)
class System:
    """A state-space system. `dt` is 0 in continuous time."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float = 0

    @classmethod
    def of(cls, sys):
        return cls(*(np.array(M, float) for M in (sys.A, sys.B, sys.C, sys.D)), sys.dt or 0)

    @cached_property
    def rates(self):
        """The poles, mapped to continuous time."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return np.log(np.where(abs(poles) < 1e-30, 1e-30, poles)) / self.dt if self.dt else poles

    @cached_property
    def _triangular(self):
        A, B, C = balanced(self.A, self.B, self.C)
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        return T, U.conj().T @ B, C @ U

    def response(self, omega):
        """The frequency response, with shape (frequencies, outputs, inputs)."""
        omega = np.atleast_1d(omega)
        s = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        n, m = self.B.shape
        if n <= 16:
            A, B, C = balanced(self.A, self.B, self.C)
            return C @ np.linalg.solve(s[:, None, None] * np.eye(n) - A, B[None]) + self.D
        T, B, C = self._triangular
        X, s = np.zeros((n, len(s) * m), complex), np.repeat(s, m)
        for i in reversed(range(n)):
            X[i] = (np.tile(B[i], len(omega)) + T[i, i + 1 :] @ X[i + 1 :]) / (s - T[i, i])
        return (C @ X).reshape(len(C), -1, m).transpose(1, 0, 2) + self.D

    def sampled(self, dt):
        """Behind a hold."""
        n, m = self.B.shape
        flow = scipy.linalg.expm(np.block([[self.A, self.B], [np.zeros((m, n + m))]]) * dt)
        return System(flow[:n, :n], flow[:n, n:], self.C, self.D, dt)

    def after(self, first):
        """The series connection, with `first` at the inputs."""
        corner = np.zeros((len(first.A), len(self.A)))
        return System(
            np.block([[self.A, self.B @ first.C], [corner, first.A]]),
            np.vstack([self.B @ first.D, first.B]),
            np.hstack([self.C, self.D @ first.C]),
            self.D @ first.D,
            self.dt,
        )


def side_by_side(systems):
    blocks = (scipy.linalg.block_diag(*(getattr(s, name) for s in systems)) for name in "ABCD")
    return System(*blocks, systems[0].dt)


# The poles of the sixth Padé approximant of exp(−s), whose phase is off by 3e-7 at 3 rad.
PADE = [p for p in np.roots([1, 42, 840, 10080, 75600, 332640, 665280]) if p.imag > 0]


def dead_time(delay, dt, band):
    """A delay as a system: exact if sampled, and otherwise all-passes that hold up to `band`."""
    line = System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.eye(1), dt)
    if not delay:
        return line
    if dt:
        n = round(delay / dt)
        return System(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)), dt)
    sections = int(np.clip(np.ceil(band * delay / 3), 2, 12))
    for pole in np.tile(PADE, sections) * sections / delay:
        A = np.array([[2 * pole.real, -abs(pole)], [abs(pole), 0]])
        b = np.array([[2 * np.sqrt(-pole.real)], [0]])
        line = System(A, b, -b.T, np.eye(1)).after(line)
    return line


@dataclass(frozen=True)
class Equations:
    """A nonlinear plant, as Python expressions in `x` and `u`, with an equilibrium."""

    derivatives: tuple
    outputs: tuple
    states: tuple
    inputs: tuple

    def evaluate(self, expressions, x, u):
        return np.array(eval(f"[{', '.join(expressions)}]", {"np": np, "x": x, "u": u}))

    def linearised(self):
        """By complex steps, which are exact to rounding."""
        n, point = len(self.states), np.array(self.states + self.inputs)
        both = self.derivatives + self.outputs
        steps = point + 1e-30j * np.eye(len(point))
        J = np.array([self.evaluate(both, z[:n], z[n:]).imag / 1e-30 for z in steps]).T
        return System(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:])

    def rescaled(self, time, inputs, outputs):
        def in_new_inputs(text):
            for j, factor in enumerate(inputs):
                text = text if factor == 1 else text.replace(f"u[{j}]", f"(u[{j}] / {factor:g})")
            return text

        def times(factor, text):
            return in_new_inputs(text if factor == 1 else f"{factor:.17g} * ({text})")

        return Equations(
            tuple(times(1 / time, text) for text in self.derivatives),
            tuple(times(*pair) for pair in zip(outputs, self.outputs, strict=True)),
            self.states,
            tuple(float(u) for u in np.multiply(self.inputs, inputs)),
        )


@dataclass(frozen=True)
class Model:
    """A continuous plant. Inputs beyond the `controls` are disturbances.

    `delay` has an entry from each input to each output. With `equations`, `system` is their
    linearisation.
    """

    system: System
    controls: int
    delay: np.ndarray
    equations: Equations | None = None

    @property
    def loads(self):
        """The inputs at which the disturbances enter."""
        inputs = self.system.B.shape[1]
        return list(range(self.controls, inputs)) or list(range(inputs))

    @property
    def stable(self):
        rates = self.system.rates
        return bool(rates.real.max() < -1e-10 * abs(rates).max())

    def part(self, outputs, controls, disturbances=()):
        """Some of the outputs and inputs, less the states that they leave out of play."""
        s, inputs = self.system, [*controls, *disturbances]
        B, C, entries = s.B[:, inputs], s.C[outputs], np.ix_(outputs, inputs)
        keep = linked_states(s.A, B, C)
        equations = self.equations and replace(
            self.equations,
            outputs=tuple(self.equations.outputs[i] for i in outputs),
            inputs=tuple(self.equations.inputs[j] for j in inputs),
        )
        system = System(s.A[np.ix_(keep, keep)], B[keep], C[:, keep], s.D[entries])
        return Model(system, len(controls), self.delay[entries], equations)

    def rescaled(self, time, inputs, outputs):
        """The same plant, where each time, input and output has a number so many times as large."""
        delay = rounded(self.delay * time, 12)
        if self.equations:
            equations = self.equations.rescaled(time, inputs, outputs)
            return Model(equations.linearised(), self.controls, delay, equations)
        s, rows = self.system, np.array(outputs)[:, None]
        matrices = s.A / time, s.B / time / inputs, rows * s.C, rows * s.D / inputs
        return Model(System(*matrices), self.controls, delay)


@dataclass(frozen=True)
class Truth:
    """A model in the time base of the design."""

    model: Model
    dt: float

    @cached_property
    def undelayed(self):
        s = self.model.system
        if self.dt and self.model.equations:  # such a plant is posed as its Euler map
            return System(np.eye(len(s.A)) + self.dt * s.A, self.dt * s.B, s.C, s.D, self.dt)
        return s.sampled(self.dt) if self.dt else s

    def response(self, omega):
        lag = np.atleast_1d(omega)[:, None, None] * self.model.delay
        return self.undelayed.response(omega) * np.exp(-1j * lag)

    def rational(self, band):
        """With states for the delays. Only a stable plant may have delays that differ by output."""
        s, delay = self.undelayed, self.model.delay

        def delayed(system, delays):
            return system.after(side_by_side([dead_time(d, self.dt, band) for d in delays]))

        if (delay == delay[0]).all():
            return delayed(s, delay[0])
        rows = []
        for i, delays in enumerate(delay):
            keep = linked_states(self.model.system.A, self.model.system.B, s.C[[i]])
            row = System(s.A[np.ix_(keep, keep)], s.B[keep], s.C[[i]][:, keep], s.D[[i]], s.dt)
            rows.append(delayed(row, delays))
        apart, fan = side_by_side(rows), np.tile(np.eye(delay.shape[1]), (len(rows), 1))
        return System(apart.A, apart.B @ fan, apart.C, apart.D @ fan, s.dt)
