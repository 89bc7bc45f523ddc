"""The frequency response ``G_ij(jω) exp(−jω delay_ij)``, and stability on the true delays."""

from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._linalg.frequency import Realization
from ..delay_system import DelaySystem
from ..dense.frequency import DenseResponse
from ..dense.model import DenseModel
from ..frequency_grid import spanning
from ..frequency_model import FrequencyModel
from .characteristic import Characteristic
from .filters import pade_orders, with_pade
from .model import DelayModel
from .roots import RootCount

_PER_DECADE = 8
# The grid runs from where the delays turn the phase by a degree to where they turn it five times.
_LEAST_TURN, _MOST_TURN = 0.02, 30.0


class DelayResponse(FrequencyModel):
    def __init__(self, model: DelayModel) -> None:
        super().__init__(model.signals, model.timebase)
        self.model, self._undelayed = model, DenseResponse(model.undelayed)
        self._controlled = model.system.from_inputs(self.signals.controls)
        delays = model.system.delays * np.isin(model.system.sources, self.signals.controls)
        self._in_the_loop = replace(model.system, delays=delays)
        self.dead_time = float(self._controlled.delays.max(initial=0))
        self._rational: dict[tuple[int, ...], DenseModel] = {}

    @property
    def units(self) -> tuple[Array, Array]:
        return self._undelayed.units

    def response(self, omega: Array) -> Array:
        lags = np.exp(-1j * omega[:, None, None] * self.model.delay)
        return self._undelayed.response(omega) * lags

    def frequencies(self) -> Array:
        omega, delays = self._undelayed.frequencies(), self.model.system.delays
        if not (delays := delays[delays > 0]).size:
            return omega
        rates = [*omega, _LEAST_TURN / delays.max(), _MOST_TURN / delays.min()]
        return spanning(rates, _PER_DECADE, self.resonances())

    def resonances(self) -> Array:
        return self._undelayed.resonances()

    def rational(self, bandwidth: float) -> DenseModel:
        """The plant with a Padé filter for each delay of a control.

        The delays of separate disturbances are left out. No loop passes through them,
        and their filters would pose as poles that it cannot move.
        """
        system = self._in_the_loop
        if (orders := pade_orders(system, bandwidth)) not in self._rational:
            pade = with_pade(system, orders)
            self._rational[orders] = DenseModel(*pade.matrices, self.signals, self.timebase)
        return self._rational[orders]

    def in_time(self) -> DelaySystem:
        return self.model.system

    def without_dead_time(self) -> DenseModel:
        return self.model.undelayed

    def confirms_stability(self, K: Realization, measured: list[int]) -> bool:
        try:
            return RootCount(Characteristic(self._controlled, K, measured)).count() == 0
        except (np.linalg.LinAlgError, MomentError):  # an algebraic loop without a solution
            return False
