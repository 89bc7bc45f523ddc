"""A plant with states and delays behind a hold, exactly: at the samples and between them.

The delays are moved to the outputs. Then the states and the inputs flow together through a period,
by one matrix exponential, and an output with the delay ``N T − f`` is that flow at the time `f`,
taken `N` samples late.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, diagonal
from ..._core.runner import SERIAL
from ..._core.size_limits import DENSE_STATES, require_within
from ..._core.timebase import TimeBase
from ..._core.tolerances import LONG_ROUNDING, NEGLIGIBLE
from ..._linalg.balance import similar
from ..._linalg.flow import flow
from ..._linalg.frequency import Realization
from ..._signals.generator import SignalGenerator
from ..closed_loop import ClosedLoop
from ..delay.filters import with_shift_registers
from ..delay.realization import paths, realize_delays
from ..delay_system import DelaySystem
from ..dense.model import DenseModel
from ..dense.plant import Plant
from ..dense.state_space import state_space
from ..state_loop import StateLoop
from .hold import Hold
from .sampled_plant import OFFSETS, SampledPlant


class SampledStates(SampledPlant):
    """The dense `plant`, with a `delay` in each entry. Without delays it keeps its own states.

    Attributes
    ----------
    order : int
        How many of the discrete plant's states are continuous ones. The rest hold past outputs.
    """

    system: Plant
    model: DenseModel

    def __init__(self, plant: DenseModel, delay: Array | float, hold: Hold) -> None:
        super().__init__(hold)
        self._channels = channels = _output_channels(plant, delay + np.zeros(plant.D.shape))
        A, B, C, D = channels.core.dual().matrices
        self.order, n, extra = channels.order, len(A), len(hold.H)
        self._joint = diagonal([A, hold.dynamics(plant.signals)])
        self._joint[:n, n : n + B.shape[1]] = B
        self._reads = np.pad(np.hstack([C, D]), [(0, 0), (0, extra)])
        # An exponential leaves rounding errors in the place of zeros, and they would pose as gains.
        self._transition = scipy.linalg.expm(self._joint * hold.period) * paths(self._joint)

        signals = hold.signals(plant.signals)
        discrete = self._with_registers()
        self._scale = np.ones(self.order) if channels.delays.any() else plant.state_scale
        naming = signals.naming
        if not channels.delays.any() and len(signals.states) == self.order:
            naming["states"] = signals.states
        scale = np.append(self._scale, np.ones(len(discrete.A) - self.order))
        A, B, C, D = discrete.matrices
        A, B, C = similar(A, 1 / scale), scale[:, None] * B, C / scale
        self.system = Plant(
            state_space(A, B, C, D, dt=hold.period, **naming),
            control_indices=signals.controls,
            disturbance_indices=signals.disturbances,
        )
        self.model = DenseModel.read(self.system)

    def samples_needed(self, times: Array) -> Array:
        """The rising numbers of the samples on which the outputs at these times depend."""
        starts, samples, _ = self._windows(times)
        steps = np.arange((samples - starts).max() + 1)
        return np.unique(np.add.outer(np.unique(starts), steps).clip(0, samples.max(initial=0)))

    def outputs(self, times: Array, needed: Array, at_samples: Array) -> Array:
        """All outputs at any times, with shape (times, outputs, columns). Before 0 is rest.

        `at_samples` has the first `order` states and then the inputs, at the `samples_needed`. Its
        shape is (samples, states and inputs, columns), with a column for each motion to follow.
        """
        channels, n = self._channels, len(self._channels.core.A)
        starts, samples, offsets = self._windows(times)
        known = self._as_joint(at_samples)

        def at(numbers: Array) -> Array:
            found = known[np.searchsorted(needed, numbers).clip(None, len(needed) - 1)]
            return found * (numbers >= 0)[:, None, None]

        outputs = np.zeros((len(times), channels.inputs, known.shape[2]))
        for k, source in enumerate(channels.sources):
            state = at(starts[k])
            for step in range(1, (samples[k] - starts[k]).max() + 1):
                later = at(starts[k] + step)
                later[:, self.order : n] = self._transition[self.order : n] @ state
                state = np.where((starts[k] + step <= samples[k])[:, None, None], later, state)
            outputs[:, source] += np.einsum("it,tic->tc", self._read_after(k, offsets[k]), state)
        return outputs

    def ripple(self, loop: ClosedLoop, continuous: SignalGenerator) -> Array:
        generator, period = self.hold.sample(continuous), self.hold.period
        Pi = cast(StateLoop, loop).manifold(generator, SERIAL)
        M_c = cast(StateLoop, loop).moments_on(Pi, generator.L)[1]
        inputs = self.model.spread(self.hold.remembered(generator.L), M_c)
        steady = np.vstack([Pi[: self.order], inputs])
        # An output jumps, or turns fastest, where the steps of the controls reach it.
        arrivals = np.unique(self._channels.delays % period / period)
        beside = np.add.outer(arrivals, [-1e-6, 0, *np.geomspace(1e-5, OFFSETS[2], 20)]) % 1
        offsets = period * np.union1d(OFFSETS, beside)
        times = period * np.ceil(self._channels.delays.max() / period) + offsets
        needed = self.samples_needed(times)
        at_samples = np.array([steady @ np.linalg.matrix_power(generator.S, k) for k in needed])
        outputs = self.outputs(times, needed, at_samples)
        moved = [flow(continuous.S.T, row, offsets, TimeBase()).T for row in outputs[0]]
        ripple = outputs - np.stack(moved, axis=1)
        # Rounding must not count as a ripple that grows with a ramp.
        sizes = np.abs(self._as_joint(at_samples)).max(axis=0)
        terms = self._channels.fan_out.T @ np.abs(self._reads) @ (np.abs(self._transition) @ sizes)
        return ripple * (np.abs(ripple) > NEGLIGIBLE * terms)

    def _windows(self, times: Array) -> tuple[Array, Array, Array]:
        """For each channel and time: the sample to start from, the last one, and the time since.

        States that cancel in the outputs after a delay are not in the discrete plant. They may
        start from zero, if they do so at one sample for all channels.
        """
        samples, offsets = last_samples(times - self._channels.delays[:, None], self.hold.period)
        starts = samples.min(axis=0) + 0 * samples if self._channels.averages else samples
        return starts, samples, offsets

    def _as_joint(self, at_samples: Array) -> Array:
        """In the coordinates of the joint flow of states and inputs."""
        states, inputs = np.split(at_samples, [self.order], axis=1)
        cancelling = np.zeros((len(states), self._channels.averages, states.shape[2]))
        return np.hstack([states / self._scale[:, None], cancelling, inputs])

    def _read_after(self, channel: int, offsets: Array) -> Array:
        """From the states and inputs at a sample to a channel so much later, in columns."""
        return flow(self._joint.T, self._reads[channel], offsets, TimeBase())

    def _with_registers(self) -> Realization:
        channels, period, n = self._channels, self.hold.period, len(self._channels.core.A)
        samples, offsets = last_samples(-channels.delays, period)
        require_within(
            (channels.fan_out * -samples[:, None]).max(axis=0).sum().astype(int),
            DENSE_STATES,
            "the number of samples that the delays hold",
            "Sample more slowly.",
        )
        reads = np.hstack([self._read_after(k, offsets[[k]]) for k in range(len(offsets))]).T
        (A, B), (C, D) = np.hsplit(self._transition[:n], [n]), np.hsplit(reads, [n])
        core = Realization(A, B, C, D).dual()
        late = replace(channels, core=core, delays=-period * samples)
        return with_shift_registers(late, period).dual()


def _output_channels(plant: DenseModel, delay: Array) -> DelaySystem:
    """The transposed plant with delayed inputs, which is the plant with delayed outputs."""
    system, p = plant.balanced, len(plant.D)
    # References pass through at once. Among the delayed inputs they would call for copied states.
    direct = system.D * (~system.B.any(axis=0) & (delay == 0))
    late = realize_delays(
        Realization(system.A, system.B, system.C, system.D - direct).dual(), delay.T, TimeBase()
    )
    A, B, C, D = late.core.matrices
    core = Realization(A, np.pad(B, [(0, 0), (0, p)]), C, np.hstack([D, direct.T]))
    sources, delays = np.append(late.sources, range(p)), np.append(late.delays, np.zeros(p))
    return replace(late, core=core, sources=sources, delays=delays)


def last_samples(times: Array, period: float) -> tuple[Array, Array]:
    """The number of the last sample up to each time, and the time since then."""
    steps = times / period
    samples = np.floor(steps + NEGLIGIBLE + LONG_ROUNDING * np.abs(steps))
    offsets = times - period * samples
    return samples.astype(int), offsets * (offsets > NEGLIGIBLE * period)
