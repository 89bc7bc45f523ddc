"""The result of a design for a nonlinear plant."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._controller import build_controller
from .._controller.controller import Description, NonlinearController
from .._controller.firmware.tables import Offsets
from .._controller.limited_law import LimitedLaw
from .._core.arguments import as_vector
from .._core.arrays import Array
from .._core.display import AxesLike
from .._core.errors import MomentError
from .._design.pid import PID
from .._design.result import MomentAssignment
from .._loops.law import LawSystem, SystemLaw, starting_state
from .._loops.response import (
    MomentResponse,
    as_response,
    controller_wiring,
    outputs_read,
    require_fits,
)
from .._loops.scenario import Scenario
from .._loops.times import read_times, transient_times
from .._plants.actuators import Limits
from .._plants.closed_loop import Simulation
from .._plants.signal_names import naming_of
from .closed_loop import NonlinearLoop, Simulator
from .control_law import NonlinearLaw, Takeover
from .linearisation import owned_copy
from .loop_check import LoopCheck
from .steady_state_map import SteadyStateMap

# Far finer than any steady error that a user will look for in a response.
_RTOL = 1e-10


class NonlinearDesign(MomentAssignment):
    """A `MomentAssignment` for a nonlinear plant, around its `operating_point`."""

    def __init__(
        self,
        linear: MomentAssignment,
        motion: LoopCheck,
        plan: SteadyStateMap,
        error: float,
        harmonics: int,
    ) -> None:
        self._build_on(linear)
        self.linear, self._harmonics, self.moment_error = linear, harmonics, error
        self._loop, self._sizes, self.generator = motion.loop, motion.sizes, motion.generator
        self._stability = motion.stability
        self.reached_from_rest, self._reached_at = motion.from_rest
        self.multipliers, self.stability = motion.stability.multipliers, self._describe_stability()

        loop, K, signals = motion.loop, linear.compensator, self._problem.model.signals
        n, k, m, q = len(loop.plant.state), K.nstates, K.noutputs, self.generator.nchannels
        self._disturbances, states = signals.disturbance_labels[:q], loop.plant.sys.state_labels
        self.compensator = LawSystem(loop.law, naming_of(K) | {"name": None})
        shared = {"dt": K.dt, "params": loop.plant.sys.params}
        naming = {"inputs": self._disturbances, "outputs": signals.output_labels(loop.regulated)}
        naming["states"] = linear.closed_loop.state_labels
        self._closed_loop = LawSystem(loop, shared | naming)
        self.plant = owned_copy(loop.plant.sys)
        if self._tracking:
            naming = {"inputs": K.output_labels + self._disturbances, "states": states}
            self.plant = LawSystem(loop.plant, shared | naming | {"outputs": list(signals.outputs)})

        self.M_open, self.M_des = None, plan.rows([n + m + index for index in loop.regulated])
        self.M_c = motion.motion.rows(slice(n + k, n + k + m))
        self.M_cl = motion.motion.rows([n + k + m + index for index in loop.regulated])

    @property
    def closed_loop(self) -> ct.NonlinearIOSystem:
        """The true loop, from the absolute disturbance inputs to the absolute outputs."""
        return self._closed_loop

    @property
    def pid(self) -> PID | None:
        """The gains of the linear design; None if the compensator has nonlinear terms."""
        return None if len(self._checked.compensator.S) else self.linear.pid

    def _response(self, timepts: ArrayLike | None, scenario: Scenario) -> MomentResponse:
        loop, plant, sizes, own = self._loop, self._loop.plant, self._sizes, self.generator
        n, tracking, controller = len(plant.state), self._tracking, scenario.controller
        settled = max(
            self.settling_time or 0.0, 0.7 * self._reached_at * bool(self.reached_from_rest)
        )
        posed = replace(self._problem, generator=own)  # without the harmonics that were added
        times, generator = read_times(timepts, posed, lambda: settled), scenario.generator(posed)
        labels = self.closed_loop.state_labels
        start = np.zeros(len(sizes))
        if controller is not None:
            loop, labels = self._loop_with(controller), None
            start = np.append(
                start[:n], starting_state(controller, scenario.plant_state is not None)
            )
            sizes = np.append(sizes[:n], np.full(controller.nstates, np.median(sizes)))
        if scenario.plant_state is not None:
            start[:n] = as_vector(scenario.plant_state, "plant_state", n) - plant.state
        amplification = max(
            np.abs(generator.initial_state).max() / np.abs(own.initial_state).max(), 1.0
        )
        simulator = Simulator(loop, generator, amplification * sizes)
        run, omega = simulator.run(start, times, _RTOL), generator.states(times)
        disturbance = generator.L @ omega
        if tracking:
            steady = plant.outputs[loop.regulated, None] + tracking.references_in(disturbance)
        else:  # the loop knows nothing of the states that drive only the inputs that are off
            is_off = np.count_nonzero(own.L, axis=0) * ~generator.L.any(axis=0)
            steady = self.M_des(omega * (is_off == 0)[:, None])
        run = Simulation(
            (plant.output_offset[:, None] + run.outputs)[loop.regulated],
            plant.control_offset[:, None] + run.controls,
            simulator.offsets[:, None] + cast(Array, run.states) if labels else None,
        )
        disturbance = plant.disturbance_offset[:, None] + disturbance
        return as_response(
            self._problem, tracking, controller, times, run, labels, steady, disturbance
        )

    def _loop_with(self, controller: ct.NonlinearIOSystem) -> NonlinearLoop:
        """The true loop, with a result of `controller` in the place of the compensator."""
        offset, from_outputs, from_disturbances = self._controller_inputs
        model = self._problem.model
        require_fits(controller, self._problem, len(offset))
        J = ct.linearize(controller, starting_state(controller, False), offset).D
        return replace(
            self._loop,
            feedthroughs=(J @ from_outputs, model.feedthrough[:, model.signals.controls]),
            law=SystemLaw(controller),
            input_offset=offset,
            from_outputs=from_outputs,
            from_disturbances=from_disturbances,
        )

    def plot_amplitudes(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """As `MomentAssignment.plot_amplitudes`, for the linearisation."""
        return self.linear.plot_amplitudes(ax=ax, title=title)

    def plot_poles(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """As `MomentAssignment.plot_poles`, for the linearisation."""
        return self.linear.plot_poles(ax=ax, title=title)

    def _offsets(self, controls: ArrayLike | None, outputs: ArrayLike | None) -> Offsets:
        if controls is not None or outputs is not None:
            raise MomentError(
                "the controller of a nonlinear plant works in absolute signals already, around the "
                "operating_point. Leave out control_offset and output_offset."
            )
        return super()._offsets(None, None)

    def _controller(
        self, limits: Limits, rates: Limits, offsets: Offsets, naming: dict[str, Any]
    ) -> ct.NonlinearIOSystem:
        law, offset = cast(NonlinearLaw, self._loop.law), self._loop.plant.control_offset
        built = build_controller(
            self._checked,
            self._tracking,
            self._specification.settling_time,
            self.gain,
            limits.less(offset),
            rates,
            self._control_ranges[0] - offset,
            feeds_steady_state=not law.lift.size,  # a copy of the generator must follow all of it
        )
        inputs, from_outputs, _ = self._controller_inputs
        core = built if isinstance(built, LimitedLaw) else built.within_limits
        law = NonlinearLaw(
            core, law.steady, law.lift, from_outputs[:, self._problem.measured], inputs, limits
        )
        description = Description(Takeover(law, built), offsets, limits, self._checked, self)
        return NonlinearController(law, description, naming | {"states": built.order})

    @cached_property
    def _controller_inputs(self) -> tuple[Array, Array, Array]:
        """What `controller` reads: `input_offset`, `from_outputs` and `from_disturbances`.

        `NonlinearLoop` describes them.
        """
        problem, plant, tracking = self._problem, self._loop.plant, self._tracking
        from_outputs, from_disturbances = controller_wiring(problem, tracking)
        return (
            plant.outputs[outputs_read(problem, tracking)],
            from_outputs,
            from_disturbances[:, : len(self._disturbances)],
        )

    @cached_property
    def _control_ranges(self) -> Array:
        """The least and the greatest steady controls, and then their rates, along the motion."""
        region, timebase = self.M_c.region, self._loop.plant.timebase
        times = np.linspace(0, 2 * np.pi / region.omega.min(initial=1e300), 1001)
        if len(region.omega) > 1:  # many cycles, at times that have no period in common with them
            times = times[-1] * np.arange(5000) * np.sqrt(2) / 50
        step = timebase.period or 1e-6 / region.omega.max(initial=1.0)
        now, later = (self.M_c.deviations(region.motion(t)) for t in (times, times + step))
        signals = self.M_c.offset + now, (later - now) / step
        ranges = np.array([[each.min(axis=0), each.max(axis=0)] for each in signals])
        rounding = (
            self._checked.control_rounding.max(axis=1) * np.abs(self.generator.initial_state).max()
        )
        return np.where(np.abs(ranges) > rounding, ranges, 0.0)

    @cached_property
    def _transient(self) -> tuple[Array, Array] | None:
        """Times, and the true loop's errors from rest; None unless it reaches its steady motion."""
        if not self.reached_from_rest:
            return None
        plant, times = self._loop.plant, transient_times(self._checked, self._reached_at)
        simulator = Simulator(self._loop, self.generator, self._sizes)
        outputs = plant.output_offset[:, None] + simulator.run(0 * self._sizes, times, 1e-6).outputs
        return times, outputs[self._loop.regulated] - self.M_des(self.generator.states(times))

    def _describe_stability(self) -> str:
        found, when = self._stability, f"the time {self._reached_at:.3g}"
        local = f"deviations decay at the rate {found.decay_rate:.3g}"
        if found.multipliers is not None:
            local += (
                f", and the largest Floquet multiplier is {np.abs(found.multipliers).max():.3g} "
                f"for the period {found.duration:.4g}"
            )
        elif found.duration:
            local += f" over a time of {found.duration:.4g}, as the tones have no common period"
        start = {
            True: f"reached it by {when}",
            False: "did NOT reach it",
            None: f"had not yet reached it when the simulation ended, at {when}",
        }[self.reached_from_rest]
        return (
            f"The steady motion at the asked amplitude is locally stable: {local}. From rest, the "
            f"simulated loop {start}. Other starts and amplitudes are not covered."
        )
