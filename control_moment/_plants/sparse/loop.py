"""The loop around a sparse plant, which is a sparse plant with a dense border."""

from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._core.arrays import Array
from ..._linalg.sparse_eigenvalues import SMALL
from ..._signals.generator import SignalGenerator
from ..feedback import absorb_feedthrough
from ..state_loop import StateLoop
from .model import SparseModel
from .plant import SparsePlant
from .simulation import projected_signals
from .units import balance_loop


class SparseLoop(StateLoop):
    model: SparseModel

    @cached_property
    def states(self) -> SparseModel:
        return SparseModel.read(self.system, partial(balance_loop, plant=self.model.pencil))

    def _connect(self) -> SparsePlant:
        model, K, regulated, measured = self.model, self.compensator, self.regulated, self.measured
        signals = model.signals
        u, d = signals.controls, signals.disturbances
        B, P, D, Q, C = model.B[:, u], model.B[:, d], model.D[:, u], model.D[:, d], model.C
        F, G, H, J = absorb_feedthrough(K, D[measured])
        sparse, A, mass = scipy.sparse.csc_array, model.A, np.ones(len(F))
        sensed, leaked = C[measured], Q[measured]
        if J.any() and np.sum(B.any(axis=1)) * np.sum(sensed.any(axis=0)) <= max(A.nnz, SMALL**2):
            A, P = A + sparse(B @ J) @ sparse(sensed), P + B @ J @ leaked
            C, Q = C + D @ J @ sensed, Q + D @ J @ leaked
        elif J.any():
            # B J C would fill A, so the direct part of u becomes an algebraic state.
            F, G = scipy.linalg.block_diag(F, -np.eye(len(u))), np.vstack([G, J])
            H, mass = np.hstack([H, np.eye(len(u))]), np.append(mass, np.zeros(len(u)))
        pencil, E = model.pencil, None
        if pencil.E is not None or not mass.all():
            E = scipy.sparse.block_diag([pencil.sparse_mass, sparse(np.diag(mass))])
        blocks = [[A, sparse(B) @ sparse(H)], [sparse(G) @ sparse(sensed), sparse(F)]]
        return SparsePlant(
            scipy.sparse.block_array(blocks),
            np.vstack([P, G @ leaked]),
            np.hstack([C, D @ H])[regulated],
            Q[regulated],
            E=E,
            dt=model.timebase.dt,
            inputs=signals.disturbance_labels,
            outputs=signals.output_labels(regulated),
            name="closed loop",
        )

    def _signals(
        self, C: Array, D: Array, start: Array, generator: SignalGenerator, times: Array
    ) -> tuple[Array, None]:
        return projected_signals(self.states, C, D, start, generator, times), None
