"""The steady motion of a loop around a nonlinear plant, at the amplitude that was asked for.

It is solved for afresh, as a Fourier series in the tones, from the loop's own equations. Its error
is confirmed by simulation, and its stability is that of the loop linearised along it.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import count
from typing import NamedTuple, cast

import numpy as np

from .._core.arrays import Array, largest
from .._core.errors import AccuracyError
from .._core.runner import SERIAL
from .._core.size_limits import NONLINEAR_TERMS
from .._linalg.frequency import Realization
from .._loops.check import Checked
from .._loops.fourier import on_samples
from .._plants.dense.loop import DenseLoop
from .._signals.generator import SignalGenerator
from .closed_loop import NonlinearLoop, Simulator
from .collocation import Equations
from .continuation import Continuation, ContinuationStopped
from .control_law import NonlinearLaw
from .finite_differences import Batch
from .floquet import Floquet
from .steady_state_equations import explain_stop
from .steady_state_map import SteadyStateMap

# From rest, a loop has reached its steady motion once each state is within the first share of its
# size from it. It has run away once a state of the plant is the second multiple of its size.
_REACHED, _RUNAWAY = 1e-3, 50.0
# That simulation lasts at most so many of the loop's slowest time constants, and so many steps.
_TIME_CONSTANTS, _MOST_STEPS = 60.0, 20_000
# The simulation along the motion lasts so many of the slowest cycles, or of the fastest.
_SLOW_CYCLES, _FAST_CYCLES = 2, 20
# That simulation is this much more accurate than rtol, as far as LSODA can be.
_FINER, _FINEST = 1e-4, 1e-12


class HarmonicContent(NamedTuple):
    """The frequency of each harmonic, and its relative size in the error and in the controls."""

    omega: Array
    errors: Array
    controls: Array


class LoopCheck:
    """The steady state, the error and the stability of the true loop.

    Parameters
    ----------
    checked : Checked
        The design for the linearisation, whose generator may have gained harmonics.
    generator : SignalGenerator
        The user's own, without those harmonics.
    plan : SteadyStateMap
        The plant's states, controls and outputs that the design aimed at. It is the first guess.
    target : callable
        From states of the generator, as rows, to the deviations of the regulated outputs.

    Attributes
    ----------
    motion : SteadyStateMap
        The states of the loop, the controls, and all outputs.
    sizes : ndarray
        The peaks of the loop's states, on the way from rest and along the motion.
    """

    def __init__(
        self,
        checked: Checked,
        loop: NonlinearLoop,
        generator: SignalGenerator,
        plan: SteadyStateMap,
        target: Batch,
    ) -> None:
        self.checked, self.loop, self.generator, self._target = checked, loop, generator, target
        self.region = region = replace(plan.region, has_interior=False)
        problem, n = checked.problem, len(loop.plant.state)
        self.order = n + checked.compensator.nstates
        equations = self._equations()

        def guess(states: Array) -> Array:
            remainder = plan.remainder(*plan.region.points(states))
            return np.insert(remainder, [n] * (self.order - n), 0.0, axis=1)

        self._continuation = Continuation(equations, region, NONLINEAR_TERMS)
        try:
            found = self._continuation.solve(problem.rtol / 10, min(plan.degree, 5), guess)
        except ContinuationStopped as stopped:
            raise explain_stop(stopped, True, "the steady motion of the loop") from None
        self._solution, self.sizes = found, found.sizes[: self.order]
        labels = (*checked.loop.system.state_labels, *plan.labels[n:])
        self.motion = SteadyStateMap(
            equations.offsets,
            equations.linear,
            found.error,
            region,
            labels,
            found.basis,
            found.coefficients,
        )
        self.simulator = Simulator(loop, generator, self.sizes)

    @cached_property
    def spectrum(self) -> HarmonicContent:
        """The harmonics of the steady error and of the steady controls."""
        transform = self._continuation.collocation(self._solution.basis.degree).transform
        states = self.region.states(*transform.points)
        variables, own = self.motion.deviations(states), slice(self.order, self._output_rows.start)
        errors = self._relative_errors(variables[:, self._output_rows], states)
        controls = variables[:, own] / self._solution.sizes[own]
        shares = (np.abs(transform.fit(each)).max(axis=1) for each in (errors, controls))
        return HarmonicContent(transform.basis.harmonics @ self.region.omega, *shares)

    @cached_property
    def error(self) -> float:
        """The largest error of the regulated outputs, relative to the uncontrolled response."""
        return largest(
            self._relative_errors(
                self.motion.deviations(self.samples)[:, self._output_rows], self.samples
            )
        )

    @cached_property
    def samples(self) -> Array:
        """States of the generator all over the motion, as rows."""
        return self.region.states(
            *self._solution.basis.points(2000 if self.region.omega.size else 1)
        )

    @cached_property
    def stability(self) -> Floquet:
        """The decay rate and the Floquet multipliers of the loop, linearised along the motion."""
        return self._continuation.stability(self._solution)

    def simulated_error(self) -> float:
        """The largest relative error in a simulation that starts on the steady motion.

        It confirms `error` by another route. The solver's own error is taken off.
        """
        omega, timebase = self.region.omega, self.region.timebase
        end = 3 / self.stability.decay_rate + 3 * timebase.period
        if omega.size:
            end = 2 * np.pi * min(_SLOW_CYCLES / omega.min(), _FAST_CYCLES / omega.max())
        times = np.linspace(0, end, 200)
        if timebase.discrete:
            times = (
                np.unique(np.rint(times / timebase.period).clip(0, _MOST_STEPS)) * timebase.period
            )
        start = self.motion.deviations(self.generator.initial_state[None])[0, : self.order]
        accuracy = max(_FINER * min(self.checked.problem.rtol, 1e-6), _FINEST)
        outputs = self.simulator.run(start, times, accuracy).outputs.T
        return max(
            largest(self._relative_errors(outputs, self.region.motion(times))) - 100 * accuracy, 0
        )

    @cached_property
    def from_rest(self) -> tuple[bool | None, float]:
        """Whether a simulation from rest reaches the steady motion, and the time when it ended.

        The verdict is None if the simulation ran out of steps.
        """
        rate = min(
            self.stability.decay_rate,
            self.region.timebase.decay_rate(cast(Array, self.checked.poles)),
        )
        timebase = self.region.timebase
        steps = count(step=1 if timebase.discrete else 2)  # LSODA calls the plant twice in a step
        end = on_samples(
            np.array([_TIME_CONSTANTS / rate + 10 * self.order * timebase.period]), timebase
        )
        verdict: tuple[bool | None, float] = False, 0.0

        def is_decided(t: float, state: Array) -> bool:
            nonlocal verdict
            step = next(steps)
            verdict = None if step == _MOST_STEPS else False, t
            if step % 10 == 0:
                there = self.motion.deviations(self.region.motion(np.array([t])))[0]
                if largest((state[: self.order] - there[: self.order]) / self.sizes) < _REACHED:
                    verdict = True, t
            return verdict[0] is not False

        with suppress(AccuracyError):  # it ran away
            self.simulator.states(0 * self.sizes, end, _REACHED / 100, _RUNAWAY, is_decided)
        return verdict

    @property
    def _output_rows(self) -> slice:
        return slice(-len(self.loop.plant.outputs), None)

    def _relative_errors(self, outputs: Array, states: Array) -> Array:
        """The errors of the regulated outputs, from all outputs at states of the generator."""
        return (outputs[:, self.loop.regulated] - self._target(states)) * self._weights

    @cached_property
    def _weights(self) -> Array:
        """For each regulated output, its weight over the size that errors are relative to."""
        problem, to_states = self.checked.problem, self.region.to_states
        weights = problem.reachable.output_weights[problem.regulated]
        # Amplitudes add, because the signals themselves may cancel, as a reference and a load do.
        uncontrolled = np.abs(problem.reachable.uncontrolled[:, : len(to_states)] @ to_states)
        transient = self._solution.sizes[self._output_rows][problem.regulated]
        sizes = uncontrolled.sum(axis=1), self._target(self.samples[:200]), _REACHED * transient
        return weights / max(largest(size * weights) for size in sizes)

    def _equations(self) -> Equations:
        """The unknowns are the states of plant and compensator, the controls and all outputs."""
        checked, plant, law = self.checked, self.loop.plant, cast(NonlinearLaw, self.loop.law)
        problem, generator, timebase = checked.problem, self.generator, plant.timebase
        linear, K = cast(DenseLoop, checked.loop), cast(Realization, law.core)
        model, u, reads = linear.model, linear.model.signals.controls, self.loop.from_outputs
        n, k, (p, m) = model.order, len(K.A), (len(model.C), len(u))
        F = timebase.rate_of_change(K.A)

        def at(omega: Array) -> Batch:
            d = omega @ generator.L.T

            # Differences in the compensator's states leave the plant's arguments as they were.
            @lru_cache(maxsize=1)
            def plant_at(arguments: bytes) -> list[Array]:
                x, controls = np.hsplit(np.frombuffer(arguments).reshape(-1, n + m), [n])
                return np.hsplit(plant.evaluate(x, controls, d), [n])

            def equations(z: Array) -> Array:
                x, xi, controls, y = np.hsplit(z, np.cumsum([n, k, m]))
                rates, outputs = plant_at(np.hstack([x, controls]).tobytes())
                added, expected = law.remainders(xi)
                v = y @ reads.T - expected
                own = (
                    xi @ F.T + v @ K.B.T / timebase.step,
                    xi @ K.C.T + v @ K.D.T + added - controls,
                )
                return np.hstack([rates, *own, outputs - y])

            return equations

        zeros = np.zeros
        jacobian = np.block(
            [
                [
                    timebase.rate_of_change(model.A),
                    zeros((n, k)),
                    model.B[:, u] / timebase.step,
                    zeros((n, p)),
                ],
                [zeros((k, n)), F, zeros((k, m)), K.B @ reads / timebase.step],
                [zeros((m, n)), K.C, -np.eye(m), K.D @ reads],
                [model.C, zeros((p, k)), model.D[:, u], -np.eye(p)],
            ]
        )
        Pi, M_c = linear.manifold(problem.generator, SERIAL), checked.M_c
        M_y = model.C @ Pi[:n] + model.D @ model.spread(problem.generator.L, M_c)
        first_order = np.vstack([Pi, M_c, M_y])[:, : generator.nstates]
        offsets = np.concatenate([plant.state, zeros(k), plant.control_offset, plant.output_offset])
        varying = np.r_[n : n + law.lift.shape[1], :n, n + k : n + k + m]
        drift = timebase.rate_of_change(generator.S)
        return Equations(
            at, n + k, jacobian, first_order, drift, varying, offsets, self._linear_peaks()
        )

    def _linear_peaks(self) -> Array:
        """The peaks of the unknowns in the linearised loop, from rest."""
        checked, timebase = self.checked, self.region.timebase
        linear, generator = cast(DenseLoop, checked.loop), checked.problem.generator
        rates = np.abs(timebase.exponents(cast(Array, checked.poles))).clip(None, timebase.nyquist)
        times = on_samples(np.geomspace(0.3 / rates.max(), 10 / rates.min(), 120), timebase)
        run = linear.simulate(generator, times, None)
        states, model = cast(Array, run.states), linear.model
        inputs = model.spread(generator(times), run.controls)
        outputs = model.C @ states[: model.order] + model.D @ inputs
        return np.abs(np.vstack([states, run.controls, outputs])).max(axis=1)
