"""The least-squares fit of one output by a model of a given form.

The error is that of a simulation, filtered so that its noise is white. Numerators, offset, drift
and initial state are linear unknowns, which a regression eliminates. The optimiser sees only time
constants, dampings and delays (variable projection, with Kaufman's Jacobian).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import least_squares

from ..._core.arrays import EPS, Array, reciprocal, stacked
from ..._core.tolerances import HALF_PRECISION
from .entry import Entry
from .form import Form
from .held_input import free_motions
from .noise import Noise
from .trace import Trace

# The record cannot rule out a model whose χ² is higher by this much: 2.4 standard deviations.
PLAUSIBLE = 6.0
# Bounds on a lag in sampling periods and in lengths of the record, and on the damping of a pair.
_FASTEST, _SLOWEST, _DAMPINGS = 0.05, 30.0, (1e-4, 1e2)
# Partial fractions of close poles lose digits, so differences take a long step.
_DIFFERENCE = 1e-5
# A combination of regressors that is this much smaller than they are is lost in that rounding.
_DEPENDENT = 1e-9
# The optimiser stops when a step lowers χ² by less.
_SETTLED, _MOST_STEPS, _MOST_POLISHES = 0.05, 25, 4
# A parameter without effect stays where it is: a large change costs this share of the least noise.
_TETHER = 0.01
# A record with so many samples before the first move does not start with a resonance ringing.
_AT_REST = 10
# A pole and a zero are one if they drift apart by less than this many radians during the record.
_CANCELS = 0.3


class OutputFit:
    """The best linear unknowns for a form, and the error that they leave."""

    def __init__(self, trace: Trace, form: Form, noise: Noise) -> None:
        self.trace, self.form, self.noise = trace, form, noise
        self._blocks = [self._block(trace, *each) for each in enumerate(form.entries)]
        self.regressors = np.vstack([*self._blocks, trace.trends[: form.drift + 1]])
        white = noise.whiten(self.regressors)
        scales = reciprocal(np.linalg.norm(white, axis=1))
        U, sizes, V = np.linalg.svd(white.T * scales, full_matrices=False)
        rank = np.count_nonzero(sizes > _DEPENDENT * sizes[0])
        self._basis, values = U[:, :rank], noise.whiten(trace.values)
        self.coefficients = scales * (values @ self._basis / sizes[:rank] @ V[:rank])
        self.errors = self.unexplained(values)
        *self._weights, self.trend = self._split(self.coefficients)

    def _split(self, coefficients: Array) -> list[Array]:
        return np.split(coefficients, np.cumsum([len(block) for block in self._blocks]))

    def _block(self, trace: Trace, index: int, entry: Entry) -> Array:
        """The regressors of one entry: its responses, and then its free motions."""
        rows = [entry.responses(trace.inputs[index])]
        if self.form.has_transient:
            # Ringing while the inputs rest is a hum, which must not pass for a resonance.
            may_ring = self.trace.samples_at_rest < _AT_REST
            poles = [pole for pole in entry.poles if may_ring or pole.imag < -3 * pole.real]
            rows += free_motions(poles, 0, trace.times - trace.extent[0])
        for source, _, end in trace.gaps:
            if source == index:
                rows += free_motions(entry.poles, entry.integrators, trace.times - end)
        return stacked(rows, len(trace.times))

    def simulated(self, trace: Trace) -> Array:
        """The model's output at other samples of the same record."""
        blocks = [self._block(trace, *each) for each in enumerate(self.form.entries)]
        return np.asarray(self.coefficients @ np.vstack([*blocks, trace.trends[: len(self.trend)]]))

    def unexplained(self, white: Array) -> Array:
        """What the regressors leave of whitened signals."""
        return np.asarray(white - white @ self._basis @ self._basis.T)

    @property
    def numerators(self) -> list[Array]:
        """For each entry, lowest power first."""
        return self.numerators_in(self.coefficients)

    def numerators_in(self, coefficients: Array) -> list[Array]:
        pairs = zip(self.form.entries, self._split(coefficients), strict=False)
        return [weights[: entry.terms] for entry, weights in pairs]

    @cached_property
    def responses(self) -> Array:
        """The part of the output that each input causes."""
        pairs = zip(self.numerators, self._blocks, strict=True)
        return np.array([numerator @ block[: len(numerator)] for numerator, block in pairs])

    @property
    def response(self) -> Array:
        return np.asarray(self.responses.sum(axis=0))

    @property
    def drift(self) -> Array:
        return np.asarray(self.trend[1:] @ self.trace.trends[1 : len(self.trend)])

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.trace.values - self.coefficients @ self.regressors)

    @cached_property
    def variance(self) -> float:
        """Of the whitened errors, with the floor."""
        return float(np.mean(self.errors**2)) + self.noise.whitened_floor(self.trace.floor)

    @cached_property
    def complexity(self) -> float:
        """That of the form, and a parameter for each free motion."""
        if self._has_hidden_mode or self._cancels_response:
            return math.inf
        drift = np.ptp(self.drift) / (np.ptp(self.response) + HALF_PRECISION)
        motions = sum(map(len, self._blocks)) - sum(entry.terms for entry in self.form.entries)
        return self.form.complexity(self.trace.spans, drift) + motions

    @property
    def _cancels_response(self) -> bool:
        """Whether a curved drift is larger than the whole record."""
        return self.form.drift > 1 and bool(np.ptp(self.drift) > 2 * np.ptp(self.trace.values))

    @property
    def _has_hidden_mode(self) -> bool:
        """Whether zeros cancel a resonance, which is then there only to fit its free motion."""
        entries = zip(self.form.entries, self.numerators, self.trace.spans, strict=True)
        return self.form.has_transient and any(
            np.any(np.abs(np.roots(numerator[::-1]) - pole) * span < _CANCELS)
            for entry, numerator, span in entries
            for pole in entry.poles
            if pole.imag
        )

    @cached_property
    def own_noise(self) -> Noise:
        return Noise.of(self.residual, self.trace.floor)

    @cached_property
    def misfit(self) -> float:
        """Schwarz's criterion for the residual alone, under its own noise."""
        return self.own_noise.score(self.residual, self.trace.floor)

    @property
    def score(self) -> float:
        """Schwarz's criterion, which is least for the simplest model that explains the record."""
        return self.misfit + math.log(len(self.errors)) * self.complexity

    def chi_squared_above(self, best: "OutputFit") -> float:
        """How much worse it fits than `best`, which has the same noise."""
        return len(self.errors) * (self.variance / best.variance - 1)

    def with_form(self, form: Form) -> "OutputFit":
        return OutputFit(self.trace, form, self.noise)

    def sensitivities(self, free: Sequence[int]) -> Array:
        """The derivatives of the output by the parameters of the entries `free`."""
        rows = []
        for index in free:
            entry, weights = self.form.entries[index], self._weights[index]
            output = weights @ self._blocks[index]
            for step in np.diag(_DIFFERENCE * self.limits([index])[2]):
                moved = self._block(
                    self.trace, index, entry.with_parameters(entry.parameters + step)
                )
                # A pair that starts to ring may lose its free motions.
                change = weights @ moved - output if len(moved) == len(weights) else 0 * output
                rows.append(change / step.sum())
        return stacked(rows, len(self.errors))

    def limits(self, free: Sequence[int]) -> Array:
        """For the parameters of those entries: the least, the greatest, and a large change."""
        trace, rows = self.trace, []
        for index in free:
            entry, span = self.form.entries[index], trace.spans[index]
            for factor in entry.factors:
                # A resonance above the Nyquist frequency would be an alias.
                fastest = trace.period * (1 / math.pi if factor[1:] else _FASTEST)
                rows.append([math.log(fastest), math.log(_SLOWEST * span), 1])
                rows += [[*np.log(_DAMPINGS), 1]] * (len(factor) - 1)
            quickest = min([span / 20, *(1 / abs(pole) for pole in entry.poles)])
            rows += [[trace.least_delay, span, max(quickest, trace.period)]] * entry.has_delay
        return np.reshape(rows, (-1, 3)).T

    def optimised(self, steps: int = _MOST_STEPS, only: int | None = None) -> "OutputFit":
        """After at most so many steps, in the parameters of all entries or of `only` one."""
        entries = self.form.entries
        free = list(range(len(entries))) if only is None else [only]
        is_free = np.array([k in free for k, entry in enumerate(entries) for _ in entry.parameters])
        if not is_free.any():
            return self
        (low, high, units), start, n = self.limits(free), self.form.parameters, len(self.errors)
        # scipy's first trust region is as large as the start, which is therefore put at 1.
        origin = start[is_free].clip(low + 1e-3 * units, high - 1e-3 * units) - units
        least_noise = math.sqrt(self.noise.whitened_floor(self.trace.floor))
        floor, tether = math.sqrt(n) * least_noise, _TETHER * least_noise

        @lru_cache(2)
        def fit_at(*x: float) -> OutputFit:
            parameters = start.copy()
            parameters[is_free] = origin + units * x
            return self.with_form(self.form.with_parameters(parameters))

        def jacobian(x: Array) -> Array:
            fit = fit_at(*x)
            slopes = fit.unexplained(self.noise.whiten(fit.sensitivities(free)))
            return np.vstack([-slopes.T * units, tether * np.eye(len(x)), 0 * x])

        found = least_squares(
            lambda x: np.concatenate([fit_at(*x).errors, tether * (x - 1), [floor]]),
            np.ones(len(origin)),
            jacobian,
            ((low - origin) / units, (high - origin) / units),
            ftol=_SETTLED / n,
            xtol=_DIFFERENCE / 10,
            gtol=max(tether**2, EPS),
            max_nfev=steps + 1,
        )
        return fit_at(*found.x)

    def polished(self) -> "OutputFit":
        """Optimised in turn with its noise, until the score has settled."""
        fit = self
        for _ in range(_MOST_POLISHES):
            entries = tuple(entry.with_poles(entry.poles) for entry in fit.form.entries)
            start = OutputFit(fit.trace, replace(fit.form, entries=entries), fit.own_noise)
            last, fit = fit, start.optimised()
            if not (fit.noise.size or fit.own_noise.size) or fit.score > last.score - 1:
                break
        return fit
