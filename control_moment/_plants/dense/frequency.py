"""The frequency response ``C inv(jω I − A) B + D`` of a dense plant."""

from contextlib import suppress

import numpy as np

from ..._core.arrays import EPS, Array
from ..delay_system import DelaySystem
from ..frequency_grid import resonances, spanning
from ..frequency_model import FrequencyModel
from ..rational_model import RationalModel

_PER_DECADE = 8


class DenseResponse(FrequencyModel):
    is_rational = True

    def __init__(self, model: RationalModel) -> None:
        super().__init__(model.signals, model.timebase)
        self.model = model

    @property
    def units(self) -> tuple[Array, Array]:
        return self.model.units.input[self.signals.controls], self.model.units.output

    def response(self, omega: Array) -> Array:
        respond, eigenvalues = self.model.balanced.response, self.timebase.eigenvalues
        try:
            return respond(eigenvalues(1j * omega))
        except np.linalg.LinAlgError:  # by chance, among integrators that rounding has scattered
            return np.array([self._response_off_pole(point) for point in eigenvalues(1j * omega)])

    def frequencies(self) -> Array:
        rates, timebase = self.model.pole_rates, self.timebase
        if not rates.size:
            return rates
        if timebase.discrete:
            # A delay of n samples has its poles at z = 0, and turns the phase n times as fast.
            rates = np.append(rates, [timebase.nyquist / self.model.order, self.band[1]])
        beyond = 50, 1 if timebase.discrete else 30
        return spanning(rates, _PER_DECADE, self.resonances(), beyond=beyond, band=self.band)

    def resonances(self) -> Array:
        sharp = resonances(self.model.poles, self.timebase)
        return sharp[sharp >= self.model.pole_rates.min(initial=np.inf) / 2]

    def rational(self, bandwidth: float) -> RationalModel:
        return self.model

    def in_time(self) -> DelaySystem:
        inputs = len(self.signals.inputs)
        return DelaySystem(self.model.balanced, np.arange(inputs), np.zeros(inputs), inputs)

    def _response_off_pole(self, point: complex) -> Array:
        """The response at `point`; if that is exactly a pole, at the nearest point to its right."""
        for offset in np.append(0, EPS * self.model.units.rate * 10.0 ** np.arange(16)):
            with suppress(np.linalg.LinAlgError):  # still on the pole, so step farther
                return self.model.balanced.response(np.array([point + offset]))[0]
        raise np.linalg.LinAlgError("singular matrix")
