"""The path of the references, which shapes their steps and leaves the feedback loop as it is.

    u = K (r − y + δ) + v,      [δ; v] = (c₀ + Σ c_k s / (s + a_k)) r

δ tells the compensator what error to expect, and `v` is feedforward. The step response is linear
in the `c_k`, so a quadratic programme finds the least error and effort with no overshoot, little
coupling and a given settling time. It may also choose no path at all, and so it can always keep
the step from getting worse than the compensator alone makes it. The path vanishes on every tone
and ramp of the reference, which are therefore tracked exactly as before.
"""

import warnings
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, diagonal, side_by_side
from .._core.tolerances import NEGLIGIBLE
from .._linalg.frequency import Realization
from .._linalg.quadratic import penalised_step
from .._loops.fourier import inverse_transform, on_samples
from .._loops.loop_on_grid import LoopOnGrid
from .._loops.response import Tracking
from .._loops.scales import scales_at
from .._plants.dense.settling import SETTLED
from .._plants.frequency_grid import logarithmic

# What the programme aims for, as shares of the step. The 2 % that count are further out.
_OVERSHOOT, _BAND, _COUPLING = 0.005, 0.014, 0.03
# The controls may peak at this multiple of their peak without a path.
_MOST_CONTROL = 2.0
# The penalty weights for passing a bound by the whole step, in units of the cost without a path.
# With ramps or tones some overshoot is inevitable, and not worth much effort.
_BINDING, _HEAVY, _LIGHT, _INEVITABLE = 1e4, 500.0, 30.0, 2.0
# The filter's poles span these multiples of the crossover. Each of these numbers of them is tried.
_POLES, _COUNTS = (0.4, 6.0), (2, 3, 5)
# A step without overshoot settles in about this many time constants of the crossover.
_SETTLING = 6.0
# Beyond this many zeros for tones and ramps, real poles cannot place them and shape a step too.
_MOST_ZEROS = 5
# A weight on the coefficients, so that they stay small enough to be run in single precision.
_RIDGE = 1e-5
# The accuracy of the step responses, which are computed from frequency responses.
_ACCURACY = 1e-3
# The programme is first solved with one in so many of its bounds.
_THINNING = 30

# A point at which the path must vanish, and the order of the derivative that vanishes there.
Zero = tuple[complex, int]


def set_point_path(
    loop: LoopOnGrid,
    tracking: Tracking,
    bandwidth: float,
    settling_time: float | None,
    feeds_steady_state: bool,
) -> tuple[Realization, Array, Array]:
    """From the references to ``(δ, v)``; which are set points; and which of those only step.

    A set point takes steps, which the loop follows. Other references get no path.
    """
    problem = loop.problem
    size = len(problem.measured) + len(loop.setting.scales.input)
    drives, step = tracking.reference @ problem.generator.L, (problem.model.timebase.steady, 0)
    paths = [Realization.static(np.zeros((size, 1)))] * len(tracking.references)
    is_set_point, only_steps = np.zeros((2, len(paths)), bool)
    for channel, name in enumerate(tracking.references):
        orders = [(mode, mode.chain_length(drives[channel])) for mode in problem.reachable.modes]
        zeros = [(mode.eigenvalue, j) for mode, length in orders for j in range(length)]
        if step in zeros:
            zeros.remove(step)
            shaper = _Shaper(loop, channel, zeros, bandwidth, settling_time)
            is_set_point[channel], only_steps[channel] = shaper.is_possible, not zeros
            if is_set_point[channel]:
                paths[channel] = shaper.path(name, feeds_steady_state)
    A, B = (diagonal([getattr(path, letter) for path in paths]) for letter in "AB")
    C, D = (side_by_side([getattr(path, letter) for path in paths], size) for letter in "CD")
    return Realization(A, B, C, D), is_set_point, is_set_point & only_steps


class _Bound(NamedTuple):
    """``sign × signal <= level`` for each sign, at the times and signals that `where` marks."""

    where: Array
    signs: tuple[int, ...]
    level: Array | float
    weight: float


class _Programme(NamedTuple):
    """What the quadratic programmes for all sets of poles share."""

    responses: Array  # from (δ, v) to the signals, at each frequency
    times: Array
    to_time: Array  # from the real part of a transform to its signal at those times
    bare: Array  # the step response without a path, less its final value
    steady: Array  # the c₀ that supplies the steady state at once
    fed: Array  # what that c₀ adds to the step response
    bounds: list[_Bound]


class _Fit(NamedTuple):
    """A solution of the quadratic programme."""

    rates: Array  # the a_k
    constant: Array  # c₀
    coefficients: Array  # the c_k, in columns
    errors: Array  # of the stepped output, at each time
    cost: float  # with the penalties


class _Shaper:
    """Designs the path of one reference, whose index among the regulated outputs is `channel`.

    Its signals are the regulated errors and then the controls, in the plant's own units.
    """

    def __init__(
        self,
        loop: LoopOnGrid,
        channel: int,
        zeros: list[Zero],
        bandwidth: float,
        settling_time: float | None,
    ) -> None:
        self.loop, self.channel, self.zeros, self.asked = loop, channel, zeros, settling_time
        self.problem, self.timebase = loop.problem, loop.grid.timebase
        self.outputs = len(self.problem.regulated)
        self.real_zeros = sum(1 if point.imag == 0 else 2 for point, _ in zeros)
        # The lowest crossover sets the pace of a step. Higher ones come from tones or ripple.
        own = np.eye(len(loop.setting.scales.output))[None, :, [self.problem.regulated[channel]]]
        S = loop.regulated(own + np.zeros((len(loop.omega), 1, 1), complex))[:, channel, 0]
        crossover = loop.omega[S.real >= 0.5].min(initial=bandwidth)  # there |S| = |T|
        # A path that is asked for less than the loop can do is made that much gentler.
        speed = min(crossover, _SETTLING / settling_time if settling_time else np.inf)
        self.scales = scales_at(self.problem, loop.setting.plants[0], speed)
        self.units = np.append(self.scales.output[self.problem.measured], self.scales.input)

    @property
    def is_possible(self) -> bool:
        """Whether the loop follows a step in this reference alone."""
        left = np.abs(self._responses(self.loop)[0, : self.outputs, -1].real).max()
        return self.real_zeros <= _MOST_ZEROS and left < SETTLED / 2

    def path(self, name: str, feeds_steady_state: bool) -> Realization:
        self.loop = self.loop.resolved(self._hides_step, _ACCURACY)
        programme, best = self._programme(feeds_steady_state), None
        for count in _COUNTS:
            rates = np.geomspace(*_POLES, count + self.real_zeros) * self.scales.bandwidth
            fit = self._fit(programme, rates * min(1.0, self.timebase.nyquist / rates[-1]))
            if best is None or fit.cost < 0.8 * best.cost:  # more states must save a fifth
                best = fit
        assert best is not None
        if self.asked and (reached := self._settling(programme.times, best.errors)) > self.asked:
            warnings.warn(
                f"a step in {name} settles in {reached:.4g} without overshoot, and so misses "
                f"settling_time={self.asked:g}. Ask for a shorter one.",
                stacklevel=6,
            )
        if not self.zeros and (overshoot := -best.errors.min()) > SETTLED:
            warnings.warn(
                f"a step in {name} still overshoots by {overshoot:.0%}, because the loop has slow "
                "or ringing poles. Ask for a settling_time, or reject fewer tones.",
                stacklevel=6,
            )
        return self._realization(best)

    def _programme(self, feeds_steady_state: bool) -> _Programme:
        """A first look at the step finds when it settles, and the times are then closest there."""
        responses, omega, times = self._responses(self.loop), self.loop.omega, self._times(None)
        to_time = inverse_transform(omega, times, self.timebase)
        roughly = self._settling(times, to_time @ self._step(responses[:, self.channel, -1]))
        times = self._times(min(roughly, self.asked or np.inf))
        to_time = inverse_transform(omega, times, self.timebase)
        paths, bare = responses[:, :, :-1], to_time @ self._step(responses[:, :, -1])
        steady = self._steady_state(responses) * feeds_steady_state
        fed = to_time @ self._step(paths @ steady)
        bounds = self._bounds(times, bare, responses[0, :, -1].real)
        return _Programme(paths, times, to_time, bare, steady, fed, bounds)

    def _responses(self, loop: LoopOnGrid) -> Array:
        """From ``(δ, v, r)`` to the signals, at each frequency."""
        problem, units, G = self.problem, loop.setting.scales, loop.grid.from_controls[0]
        identity, own = np.eye(len(units.output)), problem.regulated[self.channel]
        expected = identity[:, problem.measured] + np.zeros((len(loop.omega), 1, 1))
        uncontrolled = np.concatenate([expected, G, identity[:, [own]] + 0 * G[:, :, :1]], axis=2)
        errors, controls = loop.regulated(uncontrolled), loop.controls(uncontrolled)
        p = len(problem.measured)
        errors[:, :, :p] -= expected[:, problem.regulated]
        controls[:, :, p:-1] += np.eye(len(units.input))
        # The loop has units of its own.
        y, u = self.scales.output / units.output, self.scales.input / units.input
        rows = np.append(y[problem.regulated], u)[:, None]
        columns = np.concatenate([y[problem.measured], u, y[[own]]])
        return np.concatenate([errors, controls], axis=1) * columns / rows

    def _hides_step(self, loop: LoopOnGrid) -> Array:
        """Where the grid is too coarse for the responses to the slowest term of the path."""
        decay = self._decays(np.array([_POLES[0] * self.scales.bandwidth]), loop.omega)
        transforms = (self._responses(loop) * decay[:, :, None]).reshape(len(loop.omega), -1, 1)
        return loop.hides_transient(transforms, _ACCURACY)

    def _steady_state(self, responses: Array) -> Array:
        """The `c₀` that supplies the steady controls and other measurements at once.

        It is zero unless an integrator makes up for its errors, and the reference is all steps.
        """
        problem, loop, scales = self.problem, self.loop, self.scales
        index = [mode.eigenvalue for mode in problem.reachable.modes].index(self.timebase.steady)
        if self.zeros or not problem.is_robust[index]:
            return np.zeros(len(self.units))
        controls = responses[0, self.outputs :, -1]
        units, G = loop.setting.scales, loop.grid.from_controls[0, 0]
        outputs = units.output * (G @ (controls * scales.input / units.input))
        expected = -outputs.real / scales.output * ~np.isin(range(len(outputs)), problem.regulated)
        return np.append(expected[problem.measured], controls.real)

    def _times(self, end: float | None) -> Array:
        # A fast loop can cancel a spike of feedforward, which must still be seen.
        poles = np.append(self.loop.closure.poles, self.loop.closure.K.poles)
        fastest = np.abs(poles).max(initial=5 * self.scales.bandwidth)
        first = self.timebase.period / 2 or 0.05 / fastest
        times = logarithmic(first, 1 / self.loop.omega[0], 30)
        # A delay brings a sharp edge at any time before the end, which must not be stepped over.
        even = np.append(np.arange(1, 400) / 400, np.linspace(1, 3, 150))
        return on_samples(np.append(times, end * even) if end else times, self.timebase)

    def _settling(self, times: Array, errors: Array) -> float:
        """When the errors stay within 2 % of the step, with a little to spare."""
        outside = np.flatnonzero(np.abs(errors) > SETTLED - _ACCURACY).max(initial=-1)
        return float(times[min(outside + 1, len(times) - 1)])

    def _step(self, response: Array) -> Array:
        """The real part of the transform of the step response less its final value."""
        step = self._decays(np.zeros(1), self.loop.omega)[:, 0]
        return ((response - response[0].real).T * step).T.real

    def _decays(self, rates: Array, omega: Array) -> Array:
        """The transforms of ``exp(−rates t)``, with a row for each frequency."""
        s = self.timebase.eigenvalues(1j * omega)[:, None]
        return (s if self.timebase.discrete else 1) / (s - self.timebase.eigenvalues(-rates))

    def _bounds(self, times: Array, bare: Array, final: Array) -> list[_Bound]:
        """The aims for the step, and bounds that keep it no worse than `bare`, without a path."""
        signal, both = np.arange(bare.shape[1]), (-1, 1)
        own, is_error = signal == self.channel, signal < self.outputs
        bare_end = self._settling(times, bare[:, self.channel])
        end = min(bare_end, self.asked or np.inf)
        late = (times[:, None] > 0.98 * end - self.timebase.period) & is_error
        heavy = _INEVITABLE if self.zeros else _HEAVY
        aims = [
            _Bound(own, (-1,), _OVERSHOOT, heavy),
            _Bound(late, both, _BAND, _HEAVY if self.asked else min(heavy, _LIGHT)),
            _Bound(is_error & ~own, both, _COUPLING, min(heavy, _LIGHT)),
        ]

        def no_worse(where: Array, signs: tuple[int, ...], least: float) -> _Bound:
            values = bare[np.broadcast_to(where, bare.shape)]
            peak = np.outer(signs, values).max(initial=least)
            return _Bound(where, signs, peak, _BINDING)

        most = _MOST_CONTROL * np.abs(bare + final)[:, ~is_error].max()
        return [
            *aims,
            no_worse(own, (-1,), _OVERSHOOT),
            no_worse(own, (1,), 1 + _OVERSHOOT),  # an error above 1 is undershoot
            no_worse(is_error & ~own, both, _COUPLING),
            no_worse((times[:, None] >= bare_end) & own, both, _BAND),
            *(_Bound(~is_error, (sign,), most - sign * final, _BINDING) for sign in both),
        ]

    def _fit(self, programme: _Programme, rates: Array) -> _Fit:
        """Solve the programme for these poles. Its last unknown is how much of `steady` to drop."""
        responses, times, to_time, bare, steady, fed, bounds = programme
        free = self._vanishing(rates)
        terms = self._decays(rates, self.loop.omega) @ free
        transforms = responses[..., None] * terms[:, None, None]
        effects = np.tensordot(to_time, transforms.real, 1).reshape(*bare.shape, -1)
        start, effects = bare + fed, np.dstack([effects, -fed])

        # The cost is ‖R x + offset‖², and the programme is solved for z = R x.
        spans = np.gradient(times)
        weights = np.sqrt(spans / (spans @ np.sum(bare**2, axis=1)))[:, None]
        rows = (effects * weights[:, :, None]).reshape(-1, effects.shape[2])
        Q, R = np.linalg.qr(np.vstack([rows, np.sqrt(_RIDGE) * np.eye(rows.shape[1])]))
        offset, to_unknowns = Q[: len(rows)].T @ (start * weights).ravel(), np.linalg.inv(R)
        slopes = effects @ to_unknowns

        parts = []
        for group, (where, signs, level, _) in enumerate(bounds):
            chosen = np.broadcast_to(where, start.shape)
            for sign in signs:
                excess = (sign * start - level)[chosen]
                parts.append((excess, sign * slopes[chosen], np.full(len(excess), group)))
        values, jacobian, groups = (np.concatenate(part) for part in zip(*parts, strict=True))
        penalties = np.array([bound.weight for bound in bounds])
        z, misses = _solved(offset, values, jacobian, groups, penalties / 2)

        cost = np.sum((start * weights) ** 2) + z @ z + 2 * offset @ z + penalties @ misses
        x, errors = to_unknowns @ z, (start + slopes @ z)[:, self.channel]
        coefficients = x[:-1].reshape(len(self.units), -1) @ free.T
        return _Fit(rates, (1 - x[-1]) * steady, coefficients, errors, float(cost))

    def _vanishing(self, rates: Array) -> Array:
        """A basis of the `c_k` for which the path has the `zeros`."""
        poles, steady = self.timebase.eigenvalues(-rates), self.timebase.steady
        # The path is (s − steady) Σ c_k / (s − poles), so that factor meets the first of a chain.
        rows = [(point - poles) ** -(order + (point != steady)) for point, order in self.zeros]
        rows = [
            part / np.abs(row).max() for row in rows for part in (row.real, row.imag) if part.any()
        ]
        return np.linalg.svd(np.array(rows))[2][len(rows) :].T if rows else np.eye(len(rates))

    def _realization(self, fit: _Fit) -> Realization:
        """Each state is the reference after one lag, and ``s / (s + a)`` is what that leaves."""
        poles = self.timebase.eigenvalues(-fit.rates)
        gains = self.units[:, None] / self.scales.output[self.problem.regulated[self.channel]]
        C = fit.coefficients * gains
        direct = (fit.constant + fit.coefficients.sum(axis=1))[:, None] * gains
        return Realization(np.diag(poles), (self.timebase.steady - poles)[:, None], -C, direct)


def _solved(
    gradient: Array, values: Array, jacobian: Array, groups: Array, weights: Array
) -> tuple[Array, Array]:
    """The minimum that `penalised_step` gives, and by how much it misses each group of bounds.

    The bounds at neighbouring times are nearly alike. So it starts from a few of them, and adds
    those that the solution passes, until there are none.
    """
    is_kept = np.arange(len(values)) % _THINNING == 0
    while True:
        kept = values[is_kept], jacobian[is_kept], groups[is_kept]
        x, _ = penalised_step(gradient, *kept, weights)
        excess, misses = values + jacobian @ x, np.zeros(len(weights))
        np.maximum.at(misses, groups[is_kept], excess[is_kept])
        if not (is_passed := excess > misses[groups] + NEGLIGIBLE).any():
            return x, misses
        is_kept |= is_passed
