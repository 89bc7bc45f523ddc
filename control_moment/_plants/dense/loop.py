"""The loop around a dense plant, built by `ct.interconnect` and judged by all of its poles."""

from collections.abc import Callable
from functools import cached_property

import control as ct
import numpy as np

from ..._core.arrays import EPS, Array, probe
from ..._core.runner import SERIAL, Runner
from ..._linalg.balance import balance_matrix
from ..._linalg.feedback import absorb_feedthrough
from ..._linalg.sparse_eigenvalues import SMALL
from ..._linalg.sylvester import solve_hessenberg_schur
from ..._signals.generator import SignalGenerator
from ..closed_loop import BENIGN_ERROR, RATE_SLACK, UnstableLoop
from ..signal_names import numbered
from ..state_loop import StateLoop, driven_states
from .model import DenseModel
from .settling import settling_time
from .state_space import state_space

# Up to this order a second solve costs next to nothing.
_QUICK = 100


class DenseLoop(StateLoop):
    _solved: tuple[SignalGenerator, Array] | None = None  # the last manifold, for its transients

    @cached_property
    def states(self) -> DenseModel:
        return DenseModel.read(self.system)

    def _connect(self) -> ct.StateSpace:
        model, K, regulated, measured = self.model, self.compensator, self.regulated, self.measured
        signals, dt = model.signals, model.timebase.dt
        u, d, p = signals.controls, signals.disturbances, len(signals.outputs)
        B, C, D, inputs, outputs = model.B, model.C, model.D, signals.inputs, signals.outputs
        controller, sensors = (K.A, K.B, K.C, K.D), measured
        D_mu = D[np.ix_(measured, u)]
        if K.D.any() and D_mu.any():
            # ct.interconnect refuses every algebraic loop, so K is given sensors that skip D.
            controller = absorb_feedthrough(K, D_mu)
            B, C = B[:, u + d], np.vstack([C, C[measured]])
            D = np.block([[D[:, u + d]], [np.zeros_like(D_mu), D[np.ix_(measured, d)]]])
            u, d = list(range(len(u))), list(range(len(u), len(u) + len(d)))
            inputs, outputs = numbered("u", B.shape[1]), numbered("y", len(C))
            sensors = list(range(p, len(C)))

        plant = state_space(model.A, B, C, D, dt=dt, name="plant", inputs=inputs, outputs=outputs)
        compensator = state_space(*controller, dt=dt, name="compensator")
        wiring = {
            "connections": [[(0, index), (1, k)] for k, index in enumerate(u)]
            + [[(1, k), (0, index)] for k, index in enumerate(sensors)],
            "inplist": [(0, index) for index in d],
            "outlist": [(0, index) for index in regulated],
            "inputs": signals.disturbance_labels,
            "outputs": signals.output_labels(regulated),
        }
        if not ct.config.defaults["statesp.remove_useless_states"]:
            return ct.interconnect([plant, compensator], check_unused=False, **wiring)
        # These are the steps of ct.interconnect, which fails when that default removes a state.
        loop = ct.InterconnectedSystem([plant, compensator], **wiring)
        return ct.LinearICSystem(loop, loop.linearize(0, 0, remove_useless_states=False))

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
        loop, S, L, Pi = self.states, generator.S, generator.L, None
        if loop.order > _QUICK:
            # The usual test of accuracy fails wherever the outputs cancel, as they are meant to.
            # Agreement with the target to rounding is a better one, and saves a second solve.
            Pi = solve_hessenberg_schur(loop.A, S, loop.B @ L, loop.C[:0])
        if Pi is None or error(self.moments_on(Pi, L)[0]) > BENIGN_ERROR:
            Pi = self.manifold(generator, runner)
        self._solved = generator, Pi
        return self.moments_on(Pi, L)

    def settling_time(self, generator: SignalGenerator, weights: Array) -> float:
        """When the transient of the outputs, times `weights`, stays within 2 % of its peak."""
        loop = self.states
        if not loop.order:
            return 0.0
        decay_rate = loop.timebase.decay_rate(loop.poles)
        if self._solved and self._solved[0] is generator:
            Pi = self._solved[1]
        else:
            Pi = self.manifold(generator, SERIAL)
        starts = Pi / loop.state_scale[:, None]
        outputs = weights[:, None] * loop.balanced.C
        return settling_time(loop.balanced.A, outputs, starts, loop.timebase, decay_rate)

    def _signals(
        self, C: Array, D: Array, start: Array, generator: SignalGenerator, times: Array
    ) -> tuple[Array, Array | None]:
        states = driven_states(self.states.A, self.states.B, start, generator, times)
        return C @ states + D @ generator(times), states if states.size else None
