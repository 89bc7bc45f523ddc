"""The path of the references, which shapes their steps and leaves the feedback loop as it is.

    u = K (r − y + δ) + v,      [δ; v] = (c₀ + Σ c_k s / (s + a_k)) r

δ tells the compensator what error to expect, and `v` is feedforward. The step response is linear
in the `c_k`, so a quadratic programme finds the least error and effort with no overshoot, little
coupling and a given settling time. The path vanishes on every tone and ramp of the reference,
which are therefore tracked exactly as before.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._evaluation.resolution import hides_transient
from ..._evaluation.response import Tracking
from ..._evaluation.sampled_loop import SampledLoop
from ..._linalg.arrays import Array, diagonal, side_by_side
from ..._linalg.fourier import inverse_transform, on_samples
from ..._linalg.frequency import Realization
from ..._linalg.grid import logarithmic, subdivide
from ..._linalg.quadratic import penalised_step
from ..._linalg.settling import SETTLED, first_settled
from ..tuner.scales import Scales

# What the programme aims for, as shares of the step. The 2 % that count are further out.
_OVERSHOOT, _BAND, _COUPLING = 0.005, 0.014, 0.03
# The price of missing each by the whole step, in units of the cost without a path. With ramps or
# tones some overshoot is inevitable, and not worth much effort.
_DEAR, _CHEAP, _INEVITABLE = 500.0, 30.0, 2.0
# The filter's poles span these multiples of the crossover. More are added until the aims are met.
_POLES, _COUNTS = (0.4, 6.0), (2, 3, 5, 7)
# Beyond this many conditions from tones and ramps, real poles cannot meet them and shape a step.
_MOST_CONDITIONS = 5
# A weight on the coefficients, so that they stay small enough to be run in single precision.
_RIDGE = 1e-5
_ACCURACY = 1e-3


def set_point_path(
    loop: SampledLoop,
    tracking: Tracking,
    scales: Scales,
    settling_time: float | None,
    spares_integrator: bool,
) -> Realization:
    """From the references to ``(δ, v)``. A reference that takes no steps gets no path."""
    problem = loop.problem
    size = len(problem.measured) + len(scales.input)
    drives = tracking.reference @ problem.generator.L
    paths = []
    for channel, name in enumerate(tracking.references):
        orders = [(mode, mode.chain_length(drives[channel])) for mode in problem.reachable.modes]
        conditions = [(mode.eigenvalue, j) for mode, length in orders for j in range(length)]
        path = Realization.static(np.zeros((size, 1)))
        if (step := (problem.model.timebase.steady, 0)) in conditions:
            conditions.remove(step)
            shaper = _Shaper(loop, scales, channel, conditions, settling_time)
            if shaper.is_possible:
                path = shaper.path(name, spares_integrator)
        paths.append(path)
    A, B = (diagonal([getattr(path, letter) for path in paths]) for letter in "AB")
    return Realization(
        A, B, *(side_by_side([getattr(path, letter) for path in paths], size) for letter in "CD")
    )


class _Shaper:
    """The path of one reference. All signals are in the plant's own units."""

    def __init__(
        self,
        loop: SampledLoop,
        scales: Scales,
        channel: int,
        conditions: list[tuple[complex, int]],
        settling_time: float | None,
    ) -> None:
        self.loop, self.scales, self.channel = loop, scales, channel
        self.problem, self.timebase = loop.problem, loop.plant.timebase
        self.conditions, self.asked = conditions, settling_time
        self.units = np.append(scales.output[self.problem.measured], scales.input)
        self.outputs = len(self.problem.regulated)
        self.count = sum(1 if point.imag == 0 else 2 for point, _ in conditions)

    @property
    def is_possible(self) -> bool:
        """Whether the loop follows a step in this reference alone."""
        left = np.abs(self._responses()[0, : self.outputs, -1].real).max()
        return self.count <= _MOST_CONDITIONS and left < 0.01

    def path(self, name: str, spares_integrator: bool) -> Realization:
        loop = self.loop
        slowest = self._lags(np.array([_POLES[0] * self.scales.bandwidth]))

        def missing() -> Array:
            E = self._responses() * slowest(loop.omega)[:, :, None]
            return subdivide(
                loop.omega, hides_transient(loop.omega, E.reshape(len(E), -1, 1), _ACCURACY)
            )

        loop.refine(missing)
        responses, times = self._responses(), self._times(None)
        plain = self._step(responses[:, :, -1], times)
        end = times[min(first_settled(np.abs(plain[:, self.channel, None])), len(times) - 1)]
        end = min(end, self.asked or np.inf)

        times, steady = self._times(end), self._steady_part(responses) * spares_integrator
        start = self._step(responses @ np.append(steady, 1.0), times)
        scale = np.sqrt(
            np.gradient(times) @ np.sum(self._step(responses[:, :, -1], times) ** 2, axis=1)
        )
        best = None
        for count in _COUNTS:
            rates = np.geomspace(*_POLES, count + self.count) * self.scales.bandwidth
            rates = rates * min(1.0, self.timebase.nyquist / rates[-1])
            fit = self._fit(responses[:, :, :-1], start, times, end, rates, scale)
            # Each state must earn its place.
            if best is None or fit.merit < 0.8 * best.merit:
                best = fit
        assert best is not None
        reached = times[
            min(first_settled(np.abs(best.errors[:, self.channel, None])), len(times) - 1)
        ]
        if self.asked and reached > self.asked:
            warnings.warn(
                f"a step in {name} settles in {reached:.4g} without overshoot, and so misses "
                f"settling_time={self.asked:g}. Ask for a shorter one.",
                stacklevel=7,
            )
        if not self.conditions and (overshoot := -best.errors[:, self.channel].min()) > SETTLED:
            warnings.warn(
                f"a step in {name} still overshoots by {overshoot:.0%}, because the loop has slow "
                "or ringing poles. Ask for a settling_time, or reject fewer tones.",
                stacklevel=7,
            )
        return self._realization(best, steady)

    def _responses(self) -> Array:
        """From ``(δ, v, r)`` to the regulated errors and the controls, at each frequency."""
        loop, problem, scales = self.loop, self.problem, self.scales
        identity, own = np.eye(len(scales.output)), problem.regulated[self.channel]
        expected = identity[:, problem.measured] + np.zeros((len(loop.omega), 1, 1))
        driven = loop.G[:, :, loop.plant.signals.controls]
        uncontrolled = np.concatenate(
            [expected, driven, identity[:, [own]] + 0 * driven[:, :, :1]], axis=2
        )
        errors = loop.regulated(uncontrolled)
        controls = loop.controls(uncontrolled)
        p = len(problem.measured)
        errors[:, :, :p] -= expected[:, problem.regulated]
        controls[:, :, p:-1] += np.eye(len(scales.input))
        rows = np.append(scales.output[problem.regulated], scales.input)[:, None]
        return (
            np.concatenate([errors, controls], axis=1)
            * np.append(self.units, scales.output[own])
            / rows
        )

    def _steady_part(self, responses: Array) -> Array:
        """`c₀`: the steady controls and other measurements, to spare the integrator the work.

        Only an integrator makes up for the errors of these, and only if the reference is all steps.
        """
        problem, loop, scales = self.problem, self.loop, self.scales
        index = [mode.eigenvalue for mode in problem.reachable.modes].index(self.timebase.steady)
        if self.conditions or not problem.is_robust[index]:
            return np.zeros(len(self.units))
        controls = responses[0, self.outputs :, -1]
        outputs = (
            loop.G[0][:, loop.plant.signals.controls] @ (controls * scales.input) / scales.output
        )
        expected = -outputs.real * ~np.isin(range(len(outputs)), problem.regulated)
        return np.append(expected[problem.measured], controls.real)

    def _times(self, end: float | None) -> Array:
        first = self.timebase.period / 2 or 0.01 / self.scales.bandwidth
        times = logarithmic(first, 1 / self.loop.omega[0], 30)
        # A delay brings a sharp edge at any time before the end, which must not be stepped over.
        even = np.append(np.arange(1, 400) / 400, np.linspace(1, 3, 150))
        return on_samples(np.append(times, end * even) if end else times, self.timebase)

    def _step(self, response: Array, times: Array) -> Array:
        """The transient of its step response."""
        transform = (response - response[0].real) * self._lags(np.zeros(1))(self.loop.omega)
        return inverse_transform(self.loop.omega, times, self.timebase) @ transform.real

    def _lags(self, rates: Array) -> Callable[[Array], Array]:
        """The transforms of ``exp(−rates t)``, as a function of frequency."""

        def transforms(omega: Array) -> Array:
            s = self.timebase.eigenvalues(1j * omega)[:, None]
            return (s if self.timebase.discrete else 1) / (s - self.timebase.eigenvalues(-rates))

        return transforms

    def _fit(
        self, responses: Array, start: Array, times: Array, end: float, rates: Array, scale: float
    ) -> "_Fit":
        free = self._vanishing(rates)
        transforms = (
            responses[..., None] * (self._lags(rates)(self.loop.omega) @ free)[:, None, None]
        )
        to_time = inverse_transform(self.loop.omega, times, self.timebase)
        effects = np.tensordot(to_time, transforms.real, 1).reshape(*start.shape, -1)

        # The cost is ‖R x + offset‖², and the programme is solved for z = R x.
        weights = np.sqrt(np.gradient(times))[:, None] / scale
        rows = (effects * weights[:, :, None]).reshape(-1, effects.shape[2])
        Q, R = np.linalg.qr(np.vstack([rows, np.sqrt(_RIDGE) * np.eye(rows.shape[1])]))
        offset = Q[: len(rows)].T @ (start * weights).ravel()
        to_coefficients = np.linalg.inv(R)
        errors, slopes = start[:, : self.outputs], effects[:, : self.outputs] @ to_coefficients

        own = np.arange(self.outputs) == self.channel
        late = times[:, None] > 0.98 * end - self.timebase.period
        dear = _INEVITABLE if self.conditions else _DEAR
        aims = [
            (own, [-1], _OVERSHOOT, dear),
            (late, [-1, 1], _BAND, _DEAR if self.asked else min(dear, _CHEAP)),
            (~own, [-1, 1], _COUPLING, min(dear, _CHEAP)),
        ]
        values, jacobian, groups = [], [], []
        for group, (where, signs, bound, _) in enumerate(aims):
            chosen = np.broadcast_to(where, errors.shape)
            values += [sign * errors[chosen] - bound for sign in signs]
            jacobian += [sign * slopes[chosen] for sign in signs]
            groups += [group] * (len(signs) * chosen.sum())
        prices = np.array([aim[-1] for aim in aims])
        z = penalised_step(
            offset, np.concatenate(values), np.vstack(jacobian), np.array(groups), prices / 2
        )[0]
        misses = np.zeros(len(aims))
        np.maximum.at(misses, groups, np.concatenate(values) + np.vstack(jacobian) @ z)
        cost = np.sum((start * weights) ** 2) + z @ z + 2 * offset @ z
        coefficients = (to_coefficients @ z).reshape(len(self.units), -1) @ free.T
        return _Fit(rates, coefficients, errors + slopes @ z, float(cost + prices @ misses))

    def _vanishing(self, rates: Array) -> Array:
        """A basis of the `c_k` for which the path has a zero at each of the `conditions`."""
        poles, steady = self.timebase.eigenvalues(-rates), self.timebase.steady
        # The path is (s − steady) Σ c_k / (s − poles), so that factor meets the first of a chain.
        rows = [(point - poles) ** -(order + (point != steady)) for point, order in self.conditions]
        rows = [
            part / np.abs(row).max() for row in rows for part in (row.real, row.imag) if part.any()
        ]
        return np.linalg.svd(np.array(rows))[2][len(rows) :].T if rows else np.eye(len(rates))

    def _realization(self, fit: "_Fit", steady: Array) -> Realization:
        """Each state is the reference after one lag, and ``s / (s + a)`` is what that leaves."""
        poles = self.timebase.eigenvalues(-fit.rates)
        gains = self.units[:, None] / self.scales.output[self.problem.regulated[self.channel]]
        C = fit.coefficients * gains
        direct = (steady + fit.coefficients.sum(axis=1))[:, None] * gains
        return Realization(np.diag(poles), (self.timebase.steady - poles)[:, None], -C, direct)


@dataclass(frozen=True)
class _Fit:
    rates: Array
    coefficients: Array
    errors: Array  # (times, regulated outputs)
    merit: float
