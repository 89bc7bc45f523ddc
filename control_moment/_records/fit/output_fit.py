"""The least-squares fit of one output by a model of a given form.

The error is that of a simulation, filtered so that its noise is white: that is the error of a
prediction one step ahead. Numerators, offset, drift and initial state are linear unknowns, which a
regression eliminates. The optimiser sees only the parameters of the entries (variable projection,
with Kaufman's Jacobian).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._core.arrays import Array, reciprocal, stacked
from ..._core.tolerances import MODEL_ROUNDING, TINY
from .entry import Entry
from .form import Form
from .noise import Noise, independent_samples
from .simulation import Simulation, hum_rows
from .trace import Trace

# The record cannot rule out a model whose χ² is higher by this much: 2.4 standard deviations.
PLAUSIBLE = 6.0
# Bounds on a lag in sampling periods and in lengths of the record, and on the damping of a pair.
_FASTEST, _SLOWEST, _DAMPINGS = 0.05, 30.0, (1e-4, 1e2)
# A residual is noise, and no slow error, if it is worth so many independent samples.
_NOISE = 30
# A pair has swung back after so many radians.
SWING = 3.5
# Bounds on the input before a record, and on friction, in ranges of the input.
_MOST_SHIFT, MOST_FRICTION = 2.0, 0.4
# The optimiser stops when a step lowers χ² by less.
_SETTLED, _MOST_STEPS, _MOST_POLISHES = 0.05, 25, 4
# A parameter without effect stays where it is: a large change costs this much χ².
_TETHER = 1e-3
# Levenberg's dampings, as shares of the largest curvature.
_LEVENBERG = np.append(0, np.geomspace(1e-12, 1e3, 61))[:, None]


class OutputFit:
    """The best linear unknowns for a form, and the error that they leave.

    `like` is a fit on the same trace, whose work is taken over where the entries are the same.
    """

    def __init__(
        self, trace: Trace, form: Form, noise: Noise, like: "OutputFit | None" = None
    ) -> None:
        self.trace, self.form, self.noise = trace, form, noise
        if like and like.form.has_transient != form.has_transient:
            like = None
        self._paths: list[Simulation] = [
            like._paths[index]
            if like and like.form.entries[index] is entry
            else Simulation(trace, index, entry, form.has_transient)
            for index, entry in enumerate(form.entries)
        ]
        trends = trace.trends[: (form.drift + 1) * len(trace.starts)]
        self._hum = hum_rows(trace, form.hum)
        rows = [*(path.rows for path in self._paths), self._hum, trends]
        signals = np.concatenate([*rows, [trace.values]])
        self.regressors, white = signals[:-1], noise.whiten(signals)
        values, white = white[-1], white[:-1]
        self._white = white if noise.slack is None else np.concatenate([white, noise.slack])
        self._inverse = _inverse_factor(self._white)
        weights = self._solved(values)
        errors = values - weights @ self._white
        weights += (correction := self._solved(errors))  # normal equations square the rounding
        self.coefficients = weights[: len(white)]
        # A predictor must hold an unstable pole as a zero. That is the stable filter times an
        # all-pass one, which changes the errors' energy only by this gain.
        self._gain = math.exp(trace.period * sum(entry.growth for entry in form.entries))
        self.errors = self._gain * (errors - correction @ self._white)
        floor = trace.floor * noise.white_gain
        self.variance = float(self.errors @ self.errors) / len(trace.times) + floor

    def _solved(self, white: Array) -> Array:
        return np.asarray(white @ self._white.T @ self._inverse.T @ self._inverse)

    def unexplained(self, white: Array) -> Array:
        """What the regressors leave of whitened signals."""
        return np.asarray(white - self._solved(white) @ self._white)

    def _split(self, coefficients: Array) -> list[Array]:
        """Those of each entry, of the hum, and of the trends."""
        parts, start = [], 0
        for path in self._paths:
            parts.append(coefficients[start : (start := start + len(path.rows))])
        end = start + len(self._hum)
        return [*parts, coefficients[start:end], coefficients[end:]]

    def simulated(self, trace: Trace) -> Array:
        """The model's output at other samples of the same records."""
        entries, has_transient = self.form.entries, self.form.has_transient
        rows = [Simulation(trace, *each, has_transient).rows for each in enumerate(entries)]
        rows += [hum_rows(trace, self.form.hum), trace.trends[: self.trend.size]]
        return np.asarray(self.coefficients @ np.vstack(rows))

    @property
    def numerators(self) -> list[Array]:
        """For each entry, lowest power first."""
        return self.numerators_in(self.coefficients)

    def numerators_in(self, coefficients: Array) -> list[Array]:
        pairs = zip(self.form.entries, self._split(coefficients), strict=False)
        return [weights[: entry.terms] for entry, weights in pairs]

    @property
    def trend(self) -> Array:
        """A row for each power of the time, and a column for each record."""
        return self._split(self.coefficients)[-1].reshape(-1, len(self.trace.starts))

    @cached_property
    def responses(self) -> Array:
        """The part of the output that each input causes."""
        pairs = zip(self.numerators, self._paths, strict=True)
        return np.array([numerator @ path.rows[: len(numerator)] for numerator, path in pairs])

    @property
    def response(self) -> Array:
        return np.asarray(self.responses.sum(axis=0))

    @property
    def main_input(self) -> int:
        """The one that moves the output most."""
        return int(np.ptp(self.responses, axis=1).argmax())

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.trace.values - self.coefficients @ self.regressors)

    @cached_property
    def scatter(self) -> float:
        """The variance of the residual, unfiltered."""
        return float(self.trace.centred(self.residual).var()) + self.trace.floor

    @cached_property
    def raw_variance(self) -> float:
        """That of the error of the plant alone, from rest: no drift, hum or transient excuses it.

        Only under a restless input is there no rest to start from.
        """
        error = self.residual + self.own_drift + self.hum
        if not self.trace.moves_often:
            error += self.transient
        return float(self.trace.centred(error).var()) + self.trace.floor

    @property
    def transient(self) -> Array:
        """The free motion from the start of each record."""
        pairs = zip(self._paths, self._split(self.coefficients), strict=False)
        return np.asarray(
            sum(own[path.transients] @ path.rows[path.transients] for path, own in pairs)
        )

    @property
    def hum(self) -> Array:
        return np.asarray(self._split(self.coefficients)[-2] @ self._hum)

    @property
    def own_drift(self) -> Array:
        """The drift, unless it is that of an integrator whose input is not balanced."""
        if not self.form.has_own_drift:
            return np.zeros(len(self.trace.times))
        powers = self.trace.trends[len(self.trace.starts) : self.trend.size]
        return np.asarray(self.trend[1:].ravel() @ powers)

    @cached_property
    def independent_samples(self) -> float:
        return independent_samples(self.trace.centred(self.residual))

    @property
    def leaves_noise(self) -> bool:
        return self.independent_samples > min(_NOISE, len(self.residual) / 3)

    @cached_property
    def complexity(self) -> float:
        """That of the form, and a parameter for each free motion."""
        motions = sum(len(path.rows) - path.entry.terms for path in self._paths)
        return self.form.complexity(self.trace.spans) + motions

    @cached_property
    def own_noise(self) -> Noise:
        return Noise.of(self.residual, self.trace.floor)

    @cached_property
    def misfit(self) -> float:
        """Schwarz's criterion for the residual alone, under its own noise."""
        all_pass = 2 * len(self.residual) * math.log(self._gain)
        return self.own_noise.score(self.residual, self.trace.floor) + all_pass

    @property
    def score(self) -> float:
        """Schwarz's criterion, which is least for the simplest model that explains the record."""
        return self.misfit + math.log(len(self.residual)) * self.complexity

    def chi_squared_above(self, best: "OutputFit") -> float:
        """How much worse it fits than `best`, which has the same noise."""
        return len(self.trace.times) * (self.variance / best.variance - 1)

    def with_form(self, form: Form) -> "OutputFit":
        return OutputFit(self.trace, form, self.noise, self)

    def with_entry(self, index: int, entry: Entry) -> "OutputFit":
        return self.with_form(self.form.with_entry(index, entry))

    def with_noise(self, noise: Noise) -> "OutputFit":
        return OutputFit(self.trace, self.form, noise, self)

    def whitened(self) -> "OutputFit":
        """With the filter that suits its residual."""
        noise = self.own_noise
        if self.trace.is_closed_loop:
            noise = noise.with_slack(self.residual)
        is_as_it_was = not (noise.size or self.noise.size or self.noise.raw_weight)
        return self if is_as_it_was else self.with_noise(noise)

    def sensitivities(self, free: Sequence[int]) -> Array:
        """The derivatives of the output by the parameters of the entries `free`, and the hum's."""
        weights = self._split(self.coefficients)
        paths = [(self._paths[k], weights[k]) for k in free if self.form.entries[k].parameters]
        rows = [path.slopes(own) for path, own in paths]
        if self.form.hum:
            cosines, sines = np.split(weights[-2], 2)
            rows.append(self.trace.from_middle * (np.append(sines, -cosines) @ self._hum))
        return stacked(rows, len(self.trace.times))

    def slopes(self, free: Sequence[int]) -> Array:
        """How the errors fall with those parameters, if the linear unknowns follow."""
        slopes = self._gain * self.unexplained(self.noise.whiten(self.sensitivities(free)))
        if self._gain > 1:
            rates = []
            for entry in (self.form.entries[index] for index in free):
                unstable = [root if root.real > 0 else 0 for root in entry.roots]
                own = (entry.root_slopes() @ unstable).real
                rates += [*own, *np.zeros(len(entry.parameters) - len(own))]
            slopes[: len(rates)] -= self.trace.period * np.outer(rates, self.errors)
        return slopes

    def limits(self, free: Sequence[int]) -> Array:
        """For the parameters of those entries: the least, the greatest, and a large change."""
        trace, rows = self.trace, []
        for index in free:
            entry, span = self.form.entries[index], trace.spans[index]
            for T, *damping in entry.factors:
                # A resonance above the Nyquist frequency would be an alias.
                fastest = 1 / math.pi if damping or T < 0 else _FASTEST
                rows.append([math.log(fastest * trace.period), math.log(_SLOWEST * span), 1])
                if damping:
                    least, most = _DAMPINGS if damping[0] > 0 else (_DAMPINGS[0], 3.0)
                    # A pair that has not swung back within the record is taken for two lags.
                    if not entry.may_ring or span < SWING * T:
                        least = 1.0
                    rows.append([math.log(least), math.log(most), 1])
            if entry.has_delay:
                quickest = min([span / 20, *(1 / abs(pole) for pole in entry.poles)])
                rows.append([trace.least_delay, span, max(quickest, trace.period)])
            rows += [[-_MOST_SHIFT, _MOST_SHIFT, 0.5]] * len(entry.shifts)
            if entry.sliding:
                rows.append([0, MOST_FRICTION, 0.1])
        if self.form.hum:
            cycle = math.tau / (trace.ends - trace.starts).max()
            rows.append([cycle, math.pi / trace.period, cycle / 4])
        return np.reshape(rows, (-1, 3)).T

    def optimised(
        self, steps: int = _MOST_STEPS, only: int | None = None, goal: float = math.inf
    ) -> "OutputFit":
        """After at most so many steps, in the parameters of all entries or of `only` one.

        This is the method of Levenberg and Marquardt. scipy's takes no bounds, and its others
        cost more than the model does. It gives up once the variance `goal` is out of sight.
        """
        entries = self.form.entries
        free = range(len(entries)) if only is None else [only]
        owners = [index for index, entry in enumerate(entries) for _ in entry.parameters]
        is_free = np.ones(len(self.form.parameters), bool)
        is_free[: len(owners)] = [index in free for index in owners]
        if not is_free.any():
            return self
        (low, high, units), parameters = self.limits(free), self.form.parameters

        def moved(x: Array) -> OutputFit:
            parameters[is_free] = x
            return fit.with_form(fit.form.with_parameters(parameters))

        fit, x, radius, n = self, parameters[is_free], 1.0, len(self.trace.times)
        if np.any((x < low) | (x > high)):
            fit = moved(x := x.clip(low, high))
        slopes = None
        for step in range(steps):
            if slopes is None:
                slopes = fit.slopes(free) * units[:, None]
                descent = slopes @ fit.errors / fit.variance
                is_pinned = np.where(descent < 0, x <= low, x >= high)
                slopes[is_pinned] = descent[is_pinned] = 0
                curvatures, axes = np.linalg.eigh(slopes @ slopes.T / fit.variance)
                along, curvatures = descent @ axes, np.abs(curvatures)
                moves = along / (curvatures + _TETHER + _LEVENBERG * curvatures[-1])
                lengths, promise = np.sqrt(np.sum(moves**2, axis=1)), along @ moves[0]
                is_hopeless = step > 1 and fit.variance * (1 - 2 * promise / n) > goal
                if promise < _SETTLED or is_hopeless:
                    break
            move = moves[chosen := min(np.count_nonzero(lengths > radius), len(moves) - 1)]
            expected = 2 * along @ move - curvatures @ move**2
            trial = moved(following := (x + units * (axes @ move)).clip(low, high))
            gained = -trial.chi_squared_above(fit)
            if gained > 0.7 * expected:
                radius = max(radius, min(2 * lengths[chosen], 3.0))
            elif not gained > 0.2 * expected:
                radius = lengths[chosen] / 3
            if gained > 0:
                fit, x, slopes = trial, following, None
            if max(gained, expected) < _SETTLED:
                break
        return fit

    def polished(self) -> "OutputFit":
        """Optimised in turn with its noise, until the score has settled."""
        fit = self
        for _ in range(_MOST_POLISHES):
            entries = tuple(entry.with_poles(entry.poles) for entry in fit.form.entries)
            last, fit = (
                fit,
                fit.whitened().with_form(replace(fit.form, entries=entries)).optimised(),
            )
            if not (fit.noise.size or fit.own_noise.size) or fit.score > last.score - 1:
                break
        return fit


def _inverse_factor(rows: Array) -> Array:
    """``inv(L)`` for the products ``L Lᵀ`` of the rows. Dependent rows share their weight."""
    products = rows @ rows.T
    scales = reciprocal(np.sqrt(products.diagonal() * (products.diagonal() > TINY)))
    products *= scales * scales[:, None]
    products.flat[:: len(rows) + 1] = 1 + MODEL_ROUNDING
    factor, _ = dpotrf(products, lower=1)
    return np.asarray(dtrtri(factor, lower=1)[0] * scales)
