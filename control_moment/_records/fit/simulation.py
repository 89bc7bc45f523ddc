"""What one entry adds to an output, and its derivatives, both from partial fractions."""

import math

import numpy as np

from ..._core.arrays import EPS, Array
from .entry import Entry
from .form import Hum
from .held_input import Fractions, HeldInput, decay, real_rows
from .trace import Trace


class Simulation:
    """The entry from the input `index`, at the samples of a trace.

    Attributes
    ----------
    rows : ndarray
        The output for ``N = 1, s, s², …``, and then the free motions from each unknown state.
    transients : slice
        Those of the rows that start a record away from rest.
    """

    def __init__(self, trace: Trace, index: int, entry: Entry, has_transient: bool) -> None:
        self.entry, roots, k = entry, entry.roots, entry.integrators
        self._motions: list[tuple[complex, Array, Array]] = []
        if not entry.terms:
            self.rows, self.transients = np.zeros((0, len(trace.times))), slice(0, 0)
            return
        # The input, and what a parameter takes from it: its level before a record, and friction.
        self._drives = [(1.0, Fractions(trace.inputs[index], entry.delay, roots, k))]
        for shift, step in zip(entry.shifts, trace.opening_steps, strict=False):
            self._drives.append((-shift, Fractions(step, entry.delay, roots, k)))
        self._delayed = self._fractions = self._drives[0][1].rows
        for scale, fractions in self._drives[1:]:
            self._delayed = self._fractions = self._delayed + scale * fractions.rows
        if entry.sliding:
            fractions = Fractions(trace.direction(index, entry.sliding), 0.0, roots, k)
            self._drives.append((-entry.friction, fractions))
            self._fractions = self._delayed - entry.friction * fractions.rows
        self._residues, self._parts = _residues(entry)
        forced = (self._residues * self._parts).real @ self._fractions

        stable = [pole for pole in entry.poles if pole.real < 0]
        if has_transient:
            for start, end in zip(trace.starts, trace.ends, strict=True):
                self._add_motions(stable, trace.times, start, end)
        count = sum(2 if pole.imag else 1 for pole, _, _ in self._motions)
        self.transients, polynomials = slice(entry.terms, entry.terms + count), []
        for start, end in zip(trace.starts, trace.ends, strict=True):
            if entry.growth:
                self._add_motions([p for p in entry.poles if p.real > 0], trace.times, start, end)
            for source, _, restart in trace.gaps:
                if source == index and start <= restart <= end:
                    self._add_motions(stable, trace.times, restart, end)
                    is_inside = (restart <= trace.times) & (trace.times <= end)
                    polynomials += [(trace.times - restart) ** n * is_inside for n in range(k)]
        free = [*real_rows([motion for _, _, motion in self._motions]), *polynomials]
        self.rows = np.vstack([forced, *free]) if free else forced

    def _add_motions(self, poles: list[complex], times: Array, start: float, end: float) -> None:
        is_inside = (start <= times) & (times <= end)
        for pole in poles:
            if pole.real < 0:
                elapsed = np.maximum(times - start, 0)
                motion = decay(pole, elapsed)
            else:
                elapsed = np.minimum(times - end, 0)
                motion = decay(-pole, -elapsed)
            self._motions.append((pole, elapsed, motion * is_inside))

    def slopes(self, weights: Array) -> Array:
        """The derivatives of ``weights @ rows`` by the parameters of the entry."""
        entry, parts = self.entry, self._parts
        roots, order = np.array(entry.roots, complex), len(entry.roots)
        residues, rows = weights[: entry.terms] @ self._residues, []
        if order:
            by_roots = entry.root_slopes()
            slopes = (by_roots @ _by_log_roots(roots, residues) * parts).real @ self._fractions
            doubled = (by_roots * (residues[:order] * roots * parts[:order])).real
            for scale, fractions in self._drives:
                slopes += scale * doubled @ np.array(fractions.by_roots())
            if self._motions:
                slopes += self._motion_slopes(weights[entry.terms :], by_roots)
            rows.append(slopes)
        if entry.has_delay:
            rates = np.concatenate([residues[:order] * roots, residues[order + 1 :], [0]])
            rows.append(-(rates * parts).real @ self._delayed)
        rows += [-(residues * parts).real @ fractions.rows for _, fractions in self._drives[1:]]
        return np.vstack(rows)

    def _motion_slopes(self, weights: Array, by_roots: Array) -> Array:
        rest, slopes = iter(weights), 0
        for pole, elapsed, motion in self._motions:
            size = next(rest) - 1j * next(rest) if pole.imag else next(rest)
            by_pole = size * pole * by_roots[:, self.entry.roots.index(pole)]
            slopes += np.outer(by_pole, elapsed * motion).real
        return np.asarray(slopes)


def hum_rows(trace: Trace, hum: Hum | None) -> Array:
    """The cosine and the sine of a hum in each record, with their phase counted from its middle."""
    if hum is None:
        return np.zeros((0, len(trace.times)))
    is_on = trace.trends[: len(trace.starts)] * (trace.times >= hum.start)
    phases = hum.omega * trace.from_middle
    return np.vstack([is_on * np.cos(phases), is_on * np.sin(phases)])


def unit_response(entry: Entry, held: HeldInput) -> Array:
    """The output for ``N = 1``, from rest."""
    residues, parts = _residues(entry)
    fractions = Fractions(held, entry.delay, entry.roots, entry.integrators)
    return np.asarray((residues[0] * parts).real @ fractions.rows)


def _residues(entry: Entry) -> tuple[Array, Array]:
    """The coefficients of the `Fractions` for each term of `N`, and what makes them real."""
    roots, k = entry.roots, entry.integrators
    sizes = [
        -1 / (math.prod(1 - root / other for other in roots[:i] + roots[i + 1 :]) or EPS)
        for i, root in enumerate(roots)
    ]
    # The Taylor series of 1 / D gives the fractions at s = 0.
    first, second = (sum(root**-power for root in roots).real for power in (1, 2))
    series = [1.0, first, (first**2 + second) / 2]
    residues = [
        [size * root ** (power - k) for size, root in zip(sizes, roots, strict=True)]
        + [series[k - n - power] if n + power <= k else 0.0 for n in range(k + 1)]
        for power in range(entry.terms)
    ]
    parts = [1 if not root.imag else 2 if root.imag > 0 else -2j for root in roots]
    return np.array(residues, complex), np.array(parts + [1] * (k + 1), complex)


def _by_log_roots(roots: Array, residues: Array) -> Array:
    """The derivative of `G` by the logarithm of a root `p` is ``G s / (s − p)``.

    A row for each root has the coefficients of that, but for the one of its double pole.
    """
    order = len(roots)
    own, at_zero = residues[:order], [*residues[order:], 0, 0]
    shares = own / (roots - roots[:, None] + np.eye(order))
    np.fill_diagonal(shares, 0)
    on_ramp = -at_zero[2] / roots
    on_step = (on_ramp - at_zero[1]) / roots
    rows = np.zeros((order, order + 3), complex)
    rows[:, :order], rows[:, order], rows[:, order + 1] = shares * roots, on_step, on_ramp
    np.fill_diagonal(rows, own + at_zero[0] - on_step - roots * shares.sum(axis=1))
    return rows[:, : len(residues)]
