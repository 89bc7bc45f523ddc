"""The loop around a plant with delays, judged and simulated on the delays themselves."""

from collections.abc import Callable, Sequence

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array
from ..._core.errors import MomentError, SharedSpectrumError, name_modes
from ..._core.runner import Runner
from ..._linalg.modes import Mode, assemble, split_modes
from ..._signals.generator import SignalGenerator
from ..closed_loop import (
    RATE_SLACK,
    SINGULAR,
    ClosedLoop,
    Simulation,
    SlowLoop,
    Stability,
    UnstableLoop,
    require_rate,
)
from ..feedback import absorb_feedthrough
from ..signal_names import Signals
from .characteristic import Characteristic
from .loop_system import DelayedLoop
from .model import DelayModel
from .roots import RootCount
from .simulation import close_around, simulate

_EVIDENCE = (
    "The argument principle on the true delays finds no unstable pole. The loop's slowest poles "
    "were refined on its characteristic function."
)


class DelayLoop(ClosedLoop):
    model: DelayModel
    can_simulate = True

    def __init__(
        self, model: DelayModel, K: ct.StateSpace, regulated: list[int], measured: list[int]
    ) -> None:
        super().__init__(model, K, regulated, measured)
        # Refuses an algebraic loop that has no solution.
        absorb_feedthrough(
            self.compensator, model.feedthrough[np.ix_(measured, model.signals.controls)]
        )

    def _connect(self) -> DelayedLoop:
        signals = self.model.signals
        names = signals.disturbance_labels, signals.output_labels(self.regulated)
        return DelayedLoop(
            self._characteristic(signals.disturbances),
            self.regulated,
            Signals.matched(f"{signals.name}_loop", *names),
        )

    def stability(
        self, modes: Sequence[Mode], decay_rate: float, survey: bool, runner: Runner
    ) -> Stability:
        loop = self._characteristic([])
        roots = RootCount(loop)
        if roots.neutral_gain >= 1:
            raise UnstableLoop(
                f"the feedthroughs of the plant and of the compensator pass a jump round the "
                f"delays with a gain of up to {roots.neutral_gain:.3g}, and the loop is safely "
                "stable only if that is below 1"
            )
        count, poles = roots.count(), roots.slowest()
        if count != 0:
            unstable = poles[poles.real >= -roots.rate]
            if unstable.size:
                cause = f"is not stable: it has a pole at {name_modes(unstable, most=3)}"
            elif count > 0:
                cause = f"is not stable: it has {count:.0f} poles in the right half plane"
            else:
                cause = (
                    "cannot be shown to be stable: it has a pole on the axis, or its gain exceeds "
                    "1 over thousands of turns of the delays"
                )
            raise UnstableLoop(f"the loop {cause}", modes=unstable)
        require_rate(poles, self.model.timebase, decay_rate)
        if decay_rate and RootCount(loop, decay_rate * (1 - RATE_SLACK)).count() != 0:
            raise SlowLoop(f"the loop decays more slowly than decay_rate={decay_rate:g}")
        return Stability(np.sort(poles), _EVIDENCE, is_complete=True)

    def moments(
        self, generator: SignalGenerator, error: Callable[[Array], float], runner: Runner
    ) -> tuple[Array, Array]:
        signals, modes = self.model.signals, split_modes(generator.S)
        loop = self._characteristic(signals.disturbances)
        try:
            series = [loop.expand(mode.eigenvalue, len(mode.powers)) for mode in modes]
        except SharedSpectrumError:
            raise UnstableLoop(SINGULAR) from None
        parts = [
            mode.evaluate(each.coefficients, generator.L @ mode.right)
            for mode, each in zip(modes, series, strict=True)
        ]
        outputs, controls = np.vsplit(assemble(modes, parts), [len(signals.outputs)])
        return outputs[self.regulated], controls

    def simulate(
        self, generator: SignalGenerator, times: Array, plant_state: ArrayLike | None
    ) -> Simulation:
        if plant_state is not None:
            raise MomentError(
                "a plant with delays starts at rest, because its state includes the past of its "
                "inputs, which plant_state cannot give. Leave it out, and excite the loop through "
                "the generator's initial_state."
            )
        plant = self._characteristic(self.model.signals.disturbances).plant
        loop = close_around(plant, self.compensator, self.measured, generator.S, generator.L)
        start = np.pad(generator.initial_state, (len(loop.A) - generator.nstates, 0))
        inputs, outputs = np.vsplit(simulate(plant, loop, start, times), [plant.inputs])
        return Simulation(outputs[self.regulated], inputs[: self.K.noutputs])

    def _characteristic(self, disturbances: list[int]) -> Characteristic:
        plant = self.model.system.from_inputs(self.model.signals.controls + disturbances)
        return Characteristic(plant, self.compensator, self.measured)
