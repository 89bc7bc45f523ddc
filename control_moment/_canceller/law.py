"""The canceller that runs: constant tables, and one `step` that reads them.

With a phasor `d` for each tone, at the angle φ and the rate γ, one sample does::

    drive    = Σ Re(M(φ) d)                         M is the gain table
    u        = K (r − y) + W drive                  within the limits
    residual = S (y − G u)
    d        ← exp(jφ) (d + 2γ (residual − Σ Re d))

A tone that is not to be cancelled gets no correction, and its phasor decays instead. So the
controls fade out and come back without a step. canceller.c.in has the same steps in C.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._controller.firmware.tables import Offsets
from .._controller.reading_guard import ReadingGuard, Verdict
from .._core.arrays import Array, diagonal
from .._linalg.frequency import Realization, SchurRealization
from .._plants.actuators import Limits
from .filters import Filters
from .finder import LEAST_POWER, Finder
from .gain_table import GainTable
from .layout import consecutive
from .plants import Units
from .tones import Tones

# At a limit the tones are scaled down, since a clipped tone has harmonics that nothing cancels.
# In units of the rate, the scale falls by YIELD times the relative excess, and rises by RECOVERY.
YIELD, RECOVERY, LEAST_SCALE = 20.0, 0.4, 0.02


class Wiring(NamedTuple):
    """The filters as matrices on the signals ``(states, r − y, y, drive, u, u − wanted u)``."""

    feedback: Array  # the compensator's share of the wanted controls, and what is handed over
    cancelling: Array  # the canceller's share
    residual: Array
    change: Array  # of the states


@dataclass(frozen=True)
class Core:
    """All of a canceller but its rates."""

    tones: Tones
    units: Units
    filters: Filters
    gains: GainTable

    @cached_property
    def signals(self) -> dict[str, slice]:
        """Where each lies among the signals of `wiring`. The first four are the states."""
        K, W, R = self.filters.compensator, self.filters.shaping, self.filters.residual
        m, p = K.D.shape
        sizes = {"compensator": len(K.B), "shaping": len(W.B), "residual": len(R.B), "handover": m}
        sizes |= {"error": p, "output": p, "drive": m, "control": m, "excess": m}
        return consecutive(sizes)

    @cached_property
    def wiring(self) -> Wiring:
        K, W, R = self.filters.compensator, self.filters.shaping, self.filters.residual
        identity = np.eye(self.signals["excess"].stop)
        x_K, x_W, x_R, handover, e, y, drive, u, excess = (
            identity[part] for part in self.signals.values()
        )
        changes = [
            K.drift @ x_K + K.B @ e + self.filters.unwinding @ excess,
            W.drift @ x_W + W.B @ drive,
            R.drift @ x_R + R.B @ np.vstack([y, u]),
            -self.tones.intervals.min() / 20 * handover,
        ]
        return Wiring(
            K.C @ x_K + K.D @ e + handover,
            W.C @ x_W + W.D @ drive,
            R.C @ x_R + R.D @ np.vstack([y, u]),
            np.vstack(changes),
        )

    def frozen(self, angles: Array, rates: Array) -> Realization:
        """The linear compensator ``u = +K y`` for constant tones, in the canceller's units."""
        part, p = self.signals, len(self.units.outputs)
        n, size = part["handover"].start, 2 * len(angles) * p
        # Each signal as a matrix on the filters' states, the phasors' parts, and y.
        states, phasors, y = np.split(np.eye(n + size + p), [n, n + size])
        signals = np.zeros((part["excess"].stop, n + size + p))
        signals[:n], signals[part["error"]], signals[part["output"]] = states, -y, y
        M = self.gains(angles)
        signals[part["drive"]] = (
            np.hstack([np.hstack([each.real, -each.imag]) for each in M]) @ phasors
        )
        signals[part["control"]] = u = (self.wiring.feedback + self.wiring.cancelling) @ signals
        real = np.kron(np.tile([1.0, 0], len(angles)), np.eye(p))
        innovation = self.wiring.residual @ signals - real @ phasors
        turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
        corrected = phasors + 2 * np.repeat(rates, 2 * p)[:, None] * real.T @ innovation
        turned = diagonal([np.kron(turn, np.eye(p)) for turn in turns]) @ corrected
        following = np.vstack([states + self.wiring.change[:n] @ signals, turned])
        (A, B), (C, D) = np.hsplit(following, [n + size]), np.hsplit(u, [n + size])
        return Realization(A, B, C, D)

    def in_users_units(self, K: Realization) -> Realization:
        return SchurRealization.of(self.units.inverse.of_compensator(K))


@dataclass(frozen=True)
class Schedule:
    """The rate at rising points of the band, to be joined by lines."""

    points: Array
    rates: Array

    def __call__(self, points: Array | float) -> Array:
        return np.asarray(np.interp(points, self.points, self.rates))


@dataclass(frozen=True)
class CancellerLaw:
    """Between absolute signals. The inputs are any references, the outputs, and any speed."""

    core: Core
    schedule: Schedule
    offsets: Offsets
    limits: Limits

    @cached_property
    def finder(self) -> Finder | None:
        tones = self.core.tones
        return Finder(tones, len(self.offsets.outputs)) if tones.orders is None else None

    @cached_property
    def guard(self) -> ReadingGuard:
        """In the canceller's units. A jump counts as the first sample of a tone of its size."""
        core, count = self.core, len(self.offsets.inputs)
        spans = np.nan_to_num(self._room.spans, nan=1.0)
        K, p = core.filters.compensator, len(self.offsets.outputs)
        points = np.exp(1j * core.tones.samples)
        shaping = core.filters.systems[1]
        gains = np.abs(shaping.response(points) @ core.gains(core.tones.samples))
        kick = np.median(gains, axis=0) + np.abs(K.D)
        reach = 1 / (kick / spans[:, None]).max(axis=0)
        outputs = np.eye(count)[-p:]
        # Without limits or offsets the law is linear, and starts from zero as a system does.
        at_rest = outputs * (self.limits.is_finite or self.offsets.is_given)
        return ReadingGuard(
            self._room.spans,
            np.resize(reach, count),
            kick * self.limits.is_finite,
            np.eye(p, count) * (count > p) - outputs,
            float(self.schedule.rates.min()),
            to_rest=np.resize(at_rest, (count, count)),
            holding=core.filters.holding @ at_rest,
        )

    @cached_property
    def layout(self) -> dict[str, slice]:
        """Where each part lies in the state.

        `readings` and `speed` are the last that could be used. `fading` rises to 1 while they
        cannot, and `relief` is the share of the tones that the limits have no room for.
        """
        sizes = {"filters": len(self.core.wiring.change), "readings": len(self.offsets.inputs)}
        sizes |= {"speed": 1, "fading": 1, "relief": 1, "guard": self.guard.order}
        sizes |= {"phasors": 2 * self.core.tones.count * len(self.offsets.outputs)}
        sizes |= {"finder": self.finder.order if self.finder else 0}
        return consecutive(sizes)

    @property
    def order(self) -> int:
        return self.layout["finder"].stop

    @cached_property
    def input_units(self) -> Array:
        return np.resize(self.core.units.outputs, len(self.offsets.inputs))

    @cached_property
    def takeover(self) -> Array:
        """From the readings and the controls to the filters' states that give those controls."""
        core, (m, p) = self.core, self.core.filters.compensator.D.shape
        K, R, part = core.filters.compensator, core.filters.residual, core.signals
        readings, u = np.split(np.eye(len(self.input_units) + m), [len(self.input_units)])
        y, states = readings[-p:], np.zeros((len(core.wiring.change), u.shape[1]))
        error = readings[:p] * (len(readings) > p) - y
        if len(K.B) and np.linalg.matrix_rank(K.C) == m:
            brief = np.ones(p, bool)
            from_error, from_controls = K.quietest_states(brief, core.tones.intervals.min() / 20)
            states[part["compensator"]] = from_error @ error + from_controls @ u
        states[part["residual"]] = -np.linalg.solve(R.drift, R.B @ np.vstack([y, u]))
        states[part["handover"]] = u - K.C @ states[part["compensator"]] - K.D @ error
        return states

    def bumpless_state(self, inputs: Array, controls: Array) -> Array:
        state = np.zeros(self.order)
        state[self.layout["readings"]] = readings = self._readings(inputs)
        u = (controls - self.offsets.controls) / self.core.units.controls
        state[self.layout["filters"]] = self.takeover @ np.append(readings, u)
        state[self.layout["guard"]] = self.guard.believing(readings)
        return state

    @property
    def running_at_rest(self) -> Array:
        """The state after a long time at the offsets. The zero state has read nothing."""
        return self.bumpless_state(self.offsets.inputs, self.offsets.controls)

    def update(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        following = np.array(state, float)
        self.step(following, np.asarray(inputs, float))
        return following

    def output(self, t: float, state: Array, inputs: Array, params: Any = None) -> Array:
        return self.step(np.array(state, float), np.asarray(inputs, float), advance=False)

    def step(self, state: Array, inputs: Array, advance: bool = True) -> Array:
        """The controls for these inputs. The state moves on in place."""
        core, part, finder = self.core, self.core.signals, self.finder
        x, readings, speed, fading, relief, guarding, parts, found = (
            state[part] for part in self.layout.values()
        )
        phasors = parts.view(complex).reshape(core.tones.count, -1)
        p, (low, high) = phasors.shape[1], self._ends

        guard, room, new = self.guard, self._room, self._readings(inputs)
        verdict, guarding[:] = guard.judge(guarding, new, *self.swing)
        is_usable = is_read = verdict is not Verdict.HOLD
        if is_read:
            readings[:] = new
        if verdict is Verdict.START:
            holding = (guard.holding @ new).clip(room.low, room.high)
            x[:] = self.takeover @ np.append(guard.to_rest @ new, holding)
        if finder:
            trackers = finder.view(found)
            angles = np.minimum(np.maximum(trackers.angle, low), high)
            rates, is_on = self.schedule(angles), trackers.is_tone * (angles == trackers.angle)
        else:
            if is_in_band := low <= (point := inputs[-1] * core.tones.timebase.period) <= high:
                speed[0] = point
            point, is_usable, is_on = max(speed[0], low), is_read and is_in_band, self._all_on
            angles, rates = point * core.tones.multiples, self.schedule(point) * is_on

        signals = np.zeros(part["excess"].stop)
        signals[: len(x)], signals[part["output"]] = x, readings[-p:]
        signals[part["error"]] = readings[:p] - readings[p:] if len(readings) > p else -readings
        drive = np.einsum("kij,kj->i", core.gains(angles), phasors).real
        signals[part["drive"]] = (1 - relief[0]) * drive
        cancelling = core.wiring.cancelling @ signals
        wanted = core.wiring.feedback @ signals + cancelling
        u = np.minimum(np.maximum(wanted, room.low), room.high)
        controls = self.offsets.controls + core.units.controls * u
        controls = np.minimum(np.maximum(controls, self.limits.low), self.limits.high)
        if not advance:
            return controls

        signals[part["control"]], signals[part["excess"]] = u, (excess := u - wanted)
        residual, change = core.wiring.residual @ signals, core.wiring.change @ signals
        if not is_read:
            change[part["compensator"]] = 0
        x += change
        rate = rates.min()
        fading[0] = min(max(fading[0] + (-rate if is_usable else rate), 0), 1)
        if relief[0] or excess.any():
            shares = np.abs(excess) / np.maximum(np.abs(cancelling), np.abs(excess) + LEAST_POWER)
            pull = min(rate * (YIELD * shares.max() - RECOVERY), 0.5)
            relief[0] = min(max(relief[0] + pull * (1 - relief[0]), 0), 1 - LEAST_SCALE)
        innovation = residual - phasors.real.sum(axis=0)
        phasors *= (1 - rates * np.maximum(fading[0], 1 - is_on))[:, None]
        if is_usable:
            phasors += (2 * rates * is_on)[:, None] * innovation
        phasors *= np.exp(1j * angles)[:, None]
        if finder:
            finder.advance(trackers, residual if is_read else None, rates, phasors)
        return controls

    def _readings(self, inputs: Array) -> Array:
        return (inputs[: len(self.input_units)] - self.offsets.inputs) / self.input_units

    @cached_property
    def _ends(self) -> list[float]:
        return list(self.core.tones.ends)

    @cached_property
    def swing(self) -> tuple[Array, Array]:
        """How far a tone can take the controls either way."""
        half = np.nan_to_num(self._room.spans, nan=np.inf) / 2
        return -half, half

    @cached_property
    def _all_on(self) -> Array:
        return np.ones(self.core.tones.count)

    @cached_property
    def _room(self) -> Limits:
        """The limits in the canceller's units."""
        room, units = self.limits.less(self.offsets.controls), self.core.units.controls
        return Limits(room.low / units, room.high / units)
