"""The steady motion of a loop around a nonlinear plant, at the amplitude that was asked for.

It is solved for afresh, as a Fourier series in the tones, from the loop's own equations. Its error
is confirmed by simulation, and its stability is that of the loop linearised along it.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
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
from .continuation import Continuation, Lost
from .control_law import NonlinearLaw
from .finite_differences import Batch
from .floquet import Floquet
from .steady_state_equations import explain_loss
from .steady_state_map import SteadyStateMap

# A loop has reached its steady motion once it is this near, as a share of each state's size. At
# the second multiple of that size it is given up.
_NEAR, _FAR = 1e-3, 50.0
# It gets so many time constants for that, and so many steps of the simulation.
_PATIENCE, _MOST_STEPS = 60.0, 20_000
# The simulation along the motion lasts so many of the slowest cycles, or of the fastest.
_SLOW_CYCLES, _FAST_CYCLES = 2, 20
# That simulation is this much more accurate than rtol, as far as LSODA can be.
_FINER, _FINEST = 1e-4, 1e-12


class Harmonics(NamedTuple):
    """The frequency of each, and its share of the steady error and of the controls."""

    omega: Array
    errors: Array
    controls: Array


class LoopCheck:
    """`checked` is the design for the linearisation, and `generator` has the user's own signals.

    Attributes
    ----------
    motion : SteadyStateMap
        The states of the loop, the controls, and all outputs.
    sizes : ndarray
        Those of the states, on the way from rest and along the motion.
    """

    def __init__(
        self,
        checked: Checked,
        loop: NonlinearLoop,
        generator: SignalGenerator,
        plan: SteadyStateMap,
        target: Batch,
    ) -> None:
        """`plan` has the states of the plant, the controls and the outputs that were aimed at."""
        self.checked, self.loop, self.generator, self._target = checked, loop, generator, target
        self.region = region = replace(plan.region, is_solid=False)
        problem, n = checked.problem, len(loop.plant.state)
        self.order = n + checked.compensator.nstates
        equations = self._equations()

        def guess(states: Array) -> Array:
            remainder = plan.remainder(*plan.region.points(states))
            return np.insert(remainder, [n] * (self.order - n), 0.0, axis=1)

        self._continuation = Continuation(equations, region, NONLINEAR_TERMS)
        try:
            found = self._continuation.solve(problem.rtol / 10, min(plan.degree, 5), guess)
        except Lost as lost:
            raise explain_loss(lost, True, "the steady motion of the loop") from None
        self._found, self.sizes = found, found.sizes[: self.order]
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
    def spectrum(self) -> Harmonics:
        transform = self._continuation.collocation(self._found.basis.degree).transform
        states = self.region.states(*transform.points)
        variables, own = self.motion.deviations(states), slice(self.order, self._outputs.start)
        errors = self._relative(variables[:, self._outputs], states)
        controls = variables[:, own] / self._found.sizes[own]
        shares = (np.abs(transform.fit(each)).max(axis=1) for each in (errors, controls))
        return Harmonics(transform.basis.harmonics @ self.region.omega, *shares)

    @cached_property
    def error(self) -> float:
        """The largest error of the regulated outputs, relative to the uncontrolled response."""
        return largest(
            self._relative(self.motion.deviations(self.samples)[:, self._outputs], self.samples)
        )

    @cached_property
    def samples(self) -> Array:
        """States of the generator all over the motion, as rows."""
        return self.region.states(*self._found.basis.points(2000 if self.region.omega.size else 1))

    @cached_property
    def stability(self) -> Floquet:
        """Of the loop linearised along the motion."""
        return self._continuation.stability(self._found)

    def simulated_error(self) -> float:
        """As `error`, in a simulation that starts on the motion; less what that cannot resolve."""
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
        return max(largest(self._relative(outputs, self.region.motion(times))) - 100 * accuracy, 0)

    @cached_property
    def from_rest(self) -> tuple[bool | None, float]:
        """Whether the loop reaches the motion from rest, or None if that stays open; and when."""
        rate = min(
            self.stability.decay_rate,
            self.region.timebase.decay_rate(cast(Array, self.checked.poles)),
        )
        timebase, steps = self.region.timebase, count()
        end = on_samples(np.array([_PATIENCE / rate + 10 * self.order * timebase.period]), timebase)
        verdict: tuple[bool | None, float] = False, 0.0

        def is_decided(t: float, state: Array) -> bool:
            nonlocal verdict
            step = next(steps)
            verdict = None if step == _MOST_STEPS else False, t
            if step % 10 == 0:
                there = self.motion.deviations(self.region.motion(np.array([t])))[0]
                if largest((state[: self.order] - there[: self.order]) / self.sizes) < _NEAR:
                    verdict = True, t
            return verdict[0] is not False

        with suppress(AccuracyError):  # it ran away
            self.simulator.states(0 * self.sizes, end, 1e-6, _FAR, is_decided)
        return verdict

    @property
    def _outputs(self) -> slice:
        return slice(-len(self.loop.plant.outputs), None)

    def _relative(self, outputs: Array, states: Array) -> Array:
        """The errors of the regulated outputs, from all outputs at states of the generator."""
        return (outputs[:, self.loop.regulated] - self._target(states)) * self._weights

    @cached_property
    def _weights(self) -> Array:
        """For each regulated output, its weight over the size that errors are relative to."""
        problem, to_states = self.checked.problem, self.region.to_states
        weights = problem.reachable.output_weights[problem.regulated]
        # Amplitudes add, because the signals themselves may cancel, as a reference and a load do.
        uncontrolled = np.abs(problem.reachable.uncontrolled[:, : len(to_states)] @ to_states)
        transient = self._found.sizes[self._outputs][problem.regulated]
        sizes = uncontrolled.sum(axis=1), self._target(self.samples[:200]), _NEAR * transient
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
            def equations(z: Array) -> Array:
                x, xi, controls, y = np.hsplit(z, np.cumsum([n, k, m]))
                rates, outputs = np.hsplit(plant.evaluate(x, controls, omega @ generator.L.T), [n])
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
        varying = np.append(np.arange(n + law.lift.shape[1]), n + k + np.arange(m))
        drift = timebase.rate_of_change(generator.S)
        return Equations(at, n + k, jacobian, first_order, drift, varying, offsets, self._typical())

    def _typical(self) -> Array:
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
