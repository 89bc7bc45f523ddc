"""A loop's frequency response, on a grid that resolves its peaks and its crossings."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._linalg.frequency import Realization
from .._linalg.scaling import rough_scaling, scaled, singular_values
from .._moments.problem import Problem
from .._plants.frequency_grid import bends, not_in, subdivide
from .._plants.frequency_model import FrequencyModel
from .resolution import at_once, beyond_ends, first_grid, for_poles, hides_peak
from .sensitivity import Sensitivities

_ACCURACY = 2e-4
# Besides those that resonances take. Only the endless ripple of a delay uses them all.
_MOST_FREQUENCIES, _PER_RESONANCE = 5000, 100


class SampledLoop:
    """The loop ``u = +K y`` around one plant, in the plant's typical units.

    Attributes
    ----------
    omega : ndarray
    G : ndarray
        The plant's whole response at those frequencies, in the user's units.
    functions : Sensitivities
    """

    def __init__(
        self, problem: Problem, plant: FrequencyModel, K: Realization, poles: Array | None
    ) -> None:
        self.problem, self.plant, timebase = problem, plant, plant.timebase
        self._inputs, self._outputs = plant.units[0], plant.units[1][problem.measured]
        u, y = self._inputs[:, None], self._outputs
        self._K = K.rewired(K.B * y, K.C / u, K.D * y / u)

        own = K.poles
        known = np.concatenate(
            [timebase.exponents(own), problem.mode_exponents, plant.frequencies()]
        )
        rates = np.abs(known).clip(0, plant.band[1])
        rates = rates[rates > 1e-12 * rates.max()]
        self._typical = float(np.median(rates)) if rates.size else 1 / timebase.step
        if poles is None:
            poles = plant.loop_poles(K, problem.measured, self._typical)
        self._resonances = len(plant.resonances()) + len(problem.mode_exponents)
        self.omega = first_grid(
            problem.mode_exponents, self._typical, plant.resonances(), plant.band
        )
        self.G, self._responses = plant.response(self.omega), self._compensator(self.omega)
        self.include(for_poles(self.omega, poles, np.append(own, poles), timebase))
        self.refine(self._hides_peaks)
        # So far out that the first frequency can stand for 0, and the last for the other end.
        octaves = 2.0 ** np.arange(1, 7)
        top = (
            timebase.nyquist * (1 - 1e-3 / octaves)
            if timebase.discrete
            else self.omega[-1] * octaves
        )
        self.include(np.append(self.omega[0] / octaves, top))

    @property
    def functions(self) -> Sensitivities:
        return self._functions(self.G, self._responses)

    @property
    def high_gain_channels(self) -> Array:
        return self.at(self.omega[:1]).loops(self.problem.measured, self.problem.regulated)

    def at(self, omega: Array) -> Sensitivities:
        """The functions at other frequencies."""
        return self._functions(self.plant.response(omega), self._compensator(omega))

    def in_users_units(self, functions: Sensitivities) -> tuple[Array, Array]:
        """`S` and ``K S``."""
        units = self._outputs if functions.at_outputs else self._inputs
        noise = functions.noise * self._inputs[:, None] / self._outputs
        return functions.S * units[:, None] / units, noise

    def load_sensitivity(self) -> Array:
        """``S G``, in the user's units."""
        return self.functions.load * self._outputs[:, None] / self._inputs

    def regulated(self, uncontrolled: Array) -> Array:
        """What the loop makes of a response of all outputs, on the regulated ones."""
        problem, functions = self.problem, self.functions
        sensed = uncontrolled[:, problem.measured] / self._outputs[:, None]
        G = self.G[:, :, self.plant.signals.controls] * self._inputs
        outputs = uncontrolled + G @ (functions.noise @ sensed)
        outputs[:, problem.measured] = functions.outputs(sensed) * self._outputs[:, None]
        return outputs[:, problem.regulated]

    def controls(self, uncontrolled: Array) -> Array:
        """The controls with which the loop answers such a response."""
        return self.in_users_units(self.functions)[1] @ uncontrolled[:, self.problem.measured]

    def refine(self, missing: Callable[[], Array]) -> None:
        """Add the `missing` frequencies until there are none."""
        most = len(self.omega) + _MOST_FREQUENCIES + _PER_RESONANCE * self._resonances
        while len(self.omega) < most and self.include(missing()[: at_once(self.omega)]):
            pass

    def include(self, omega: Array) -> bool:
        """Add these frequencies. Returns whether any was new."""
        new = not_in(self.omega, omega.clip(*self.plant.band))
        if new.size:
            at = np.searchsorted(self.omega, new)
            self.omega = np.insert(self.omega, at, new)
            self.G = np.insert(self.G, at, self.plant.response(new), 0)
            self._responses = np.insert(self._responses, at, self._compensator(new), 0)
        return bool(new.size)

    def _compensator(self, omega: Array) -> Array:
        return self._K.response(self.plant.timebase.eigenvalues(1j * omega))

    def _functions(self, G: Array, K: Array) -> Sensitivities:
        y, u = np.ix_(self.problem.measured, self.plant.signals.controls)
        return Sensitivities(G[:, y, u] * self._inputs / self._outputs[:, None], K)

    def _hides_peaks(self) -> Array:
        omega, functions = self.omega, self.functions
        scaling = rough_scaling(functions.S)
        S, T = scaled(functions.S, scaling), scaled(functions.T, scaling)
        coarse = bends(omega, S.diagonal(axis1=1, axis2=2)) > 0.03  # so that no crossing is missed
        for response in (S, T, *self.in_users_units(functions)):
            coarse |= hides_peak(omega, response, singular_values(response)[:, 0], 0.0, _ACCURACY)
        ends = beyond_ends(omega, np.abs(T).max(axis=(1, 2)), self._typical, _ACCURACY)
        return np.append(ends, subdivide(omega, coarse))
