"""The loop around a dense plant, judged by all of its poles.

In a large loop, the eigendecomposition that gives the poles also gives the steady state, the time
responses and the settling time. Where it would be inaccurate, Sylvester solves and matrix
exponentials take over.
"""

from collections.abc import Callable
from functools import cached_property

import control as ct
import numpy as np

from ..._core.arrays import EPS, Array, probe
from ..._core.runner import SERIAL, Runner
from ..._core.tolerances import HALF_PRECISION
from ..._linalg.balance import balance_matrix
from ..._linalg.sparse_eigenvalues import SMALL
from ..._linalg.sylvester import solve_hessenberg_schur
from ..._signals.generator import SignalGenerator
from ..closed_loop import BENIGN_ERROR, RATE_SLACK, UnstableLoop
from ..feedback import absorb_feedthrough
from ..signal_names import numbered
from ..state_loop import StateLoop, driven_states
from ..state_model import FoundPoles
from .model import DenseModel
from .settling import LARGE, settling_time
from .state_space import state_space


class DenseLoop(StateLoop):
    @cached_property
    def states(self) -> DenseModel:
        return DenseModel.read(self.system)

    def _connect(self) -> ct.StateSpace:
        # ct.interconnect would find the matrices by simulating the wiring once for each state.
        wiring = self._wiring()
        return ct.LinearICSystem(wiring, state_space(*self._matrices(), dt=wiring.dt))

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        """Equation (4) of the paper, with the feedthroughs of the plant and of the compensator."""
        model, regulated, measured = self.model, self.regulated, self.measured
        u, d = model.signals.controls, model.signals.disturbances
        B, P, D, Q, C = model.B[:, u], model.B[:, d], model.D[:, u], model.D[:, d], model.C
        F, G, H, J = absorb_feedthrough(self.compensator, D[measured])
        from_states, from_disturbances = J @ C[measured], J @ Q[measured]
        return (
            np.block([[model.A + B @ from_states, B @ H], [G @ C[measured], F]]),
            np.vstack([P + B @ from_disturbances, G @ Q[measured]]),
            np.hstack([C + D @ from_states, D @ H])[regulated],
            (Q + D @ from_disturbances)[regulated],
        )

    def _wiring(self) -> ct.InterconnectedSystem:
        """The plant and the compensator as named subsystems, with their connections."""
        model, K, regulated, measured = self.model, self.compensator, self.regulated, self.measured
        signals, dt = model.signals, model.timebase.dt
        u, d, p = signals.controls, signals.disturbances, len(signals.outputs)
        B, C, D, inputs, outputs = model.B, model.C, model.D, signals.inputs, signals.outputs
        controller, sensors = (K.A, K.B, K.C, K.D), measured
        D_mu = D[np.ix_(measured, u)]
        if K.D.any() and D_mu.any():
            # python-control refuses every algebraic loop, so K is given sensors that skip D.
            controller = absorb_feedthrough(K, D_mu)
            B, C = B[:, u + d], np.vstack([C, C[measured]])
            D = np.block([[D[:, u + d]], [np.zeros_like(D_mu), D[np.ix_(measured, d)]]])
            u, d = list(range(len(u))), list(range(len(u), len(u) + len(d)))
            inputs, outputs = numbered("u", B.shape[1]), numbered("y", len(C))
            sensors = list(range(p, len(C)))

        plant = state_space(model.A, B, C, D, dt=dt, name="plant", inputs=inputs, outputs=outputs)
        compensator = state_space(*controller, dt=dt, name="compensator")
        return ct.InterconnectedSystem(
            [plant, compensator],
            connections=[[(0, index), (1, k)] for k, index in enumerate(u)]
            + [[(1, k), (0, index)] for k, index in enumerate(sensors)],
            inplist=[(0, index) for index in d],
            outlist=[(0, index) for index in regulated],
            inputs=signals.disturbance_labels,
            outputs=signals.output_labels(regulated),
        )

    def _spectrum(self, runner: Runner, points: list[complex], survey: bool) -> FoundPoles:
        """Poles that span many decades are found twice: the slow ones as those of the inverse."""
        found, timebase = self.states.spectrum(runner), self.model.timebase
        rates = np.abs(found.poles - timebase.steady)
        if not found.stable or rates.min(initial=np.inf) > HALF_PRECISION * rates.max(initial=0):
            return found
        inverted = np.linalg.eigvals(np.linalg.inv(timebase.drift(self.states.balanced.A)))
        is_fast = rates > np.sqrt(rates.min() * rates.max())
        slow = timebase.steady + 1 / inverted[np.argsort(np.abs(inverted))][is_fast.sum() :]
        unstable = slow[timebase.margins(slow) <= 0]
        return FoundPoles(np.append(slow, found.poles[is_fast]), unstable, len(unstable))

    def require_reliable_poles(self, decay_rate: float, moment_error: float) -> None:
        """The poles of a very sensitive loop can come out stable by luck, but hardly twice."""
        if moment_error <= BENIGN_ERROR and self.states.order > SMALL:
            return
        A = balance_matrix(self.states.A)[0].T
        poles = np.linalg.eigvals(A * (1 + 2 * EPS * probe(*A.shape)))
        if self.model.timebase.decay_rate(poles) <= decay_rate * (1 - RATE_SLACK):
            raise UnstableLoop(
                "the loop is so sensitive that rounding decides whether it is stable"
            )

    def moments(
        self, generator: SignalGenerator, error: Callable[[Array], float], runner: Runner
    ) -> tuple[Array, Array]:
        loop, S, L, Pi = self.states, generator.S, generator.L, self._modal_manifold(generator)
        if Pi is None and loop.order > LARGE:
            # The usual test of accuracy fails wherever the outputs cancel, as they are meant to.
            # Agreement with the target to rounding is a better one, and saves a second solve.
            Pi = solve_hessenberg_schur(loop.A, S, loop.B @ L, loop.C[:0])
        if Pi is None or error(self.moments_on(Pi, L)[0]) > BENIGN_ERROR:
            Pi = self.manifold(generator, runner)
        return self.moments_on(Pi, L)

    def settling_time(self, generator: SignalGenerator, weights: Array) -> float:
        """When the transient of the outputs, times `weights`, stays within 2 % of its peak."""
        loop = self.states
        if not loop.order:
            return 0.0
        if (Pi := self._modal_manifold(generator)) is None:
            Pi = self.manifold(generator, SERIAL)
        starts, outputs = Pi / loop.state_scale[:, None], weights[:, None] * loop.balanced.C
        transient = loop.balanced.rewired(starts, outputs, np.zeros((len(outputs), Pi.shape[1])))
        return settling_time(transient, loop.timebase, loop.poles)

    def _signals(
        self, C: Array, D: Array, start: Array, generator: SignalGenerator, times: Array
    ) -> tuple[Array, Array | None]:
        if (states := self._modal_states(start, generator, times)) is None:
            states = driven_states(self.states.A, self.states.B, start, generator, times)
        return C @ states + D @ generator(times), states if states.size else None

    def _modal_manifold(self, generator: SignalGenerator) -> Array | None:
        """Π in the basis of eigenvectors; None if the loop is small, or Π is inaccurate."""
        loop = self.states
        if loop.order <= LARGE:
            return None
        Pi = loop.balanced.basis.solve_sylvester(generator.S, loop.balanced.B @ generator.L)
        return None if Pi is None else loop.state_scale[:, None] * Pi

    def _modal_states(self, start: Array, generator: SignalGenerator, times: Array) -> Array | None:
        """``x = Π ω + exp(A t) (x₀ − Π ω₀)`` by the eigenvectors; None if that is inaccurate."""
        loop, scale = self.states, self.states.state_scale[:, None]
        if (Pi := self._modal_manifold(generator)) is None:
            return None
        offset = (start - Pi @ generator.initial_state)[:, None] / scale
        fractions = loop.balanced.basis.fractions(offset, np.eye(loop.order))
        if not fractions or (transient := fractions.in_time(times, loop.timebase)) is None:
            return None
        return Pi @ generator.states(times) + scale * transient[:, :, 0].T
