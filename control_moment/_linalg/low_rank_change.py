"""The frequency response of a system whose `A` differs from a known one by a low rank.

With ``A = A₀ + U V``, the system is that of `A₀` with ``U V`` fed back (Woodbury, 1950). So the
eigenvectors of `A₀` serve it too.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, norm, probe
from .._core.tolerances import MODEL_ROUNDING
from .balance import balance_matrix, similar
from .frequency import Realization

# Below this order, new eigenvectors cost less than the detour.
_LARGE = 100


@dataclass(frozen=True, kw_only=True)
class _Changed(Realization):
    opened: Realization  # has A₀, with U as its last inputs and V as its last outputs

    def response(self, points: Array, *, is_rough: bool = False) -> Array:
        if not is_rough:
            return super().response(points)
        (p, m), M = self.D.shape, self.opened.response(points)
        fed_back = np.linalg.solve(np.eye(M.shape[1] - p) - M[:, p:, m:], M[:, p:, :m])
        return M[:, :p, :m] + M[:, :p, m:] @ fed_back + self.D


def sharing_work(system: Realization, known: Realization) -> Realization:
    """The same `system`. Its rough responses use the eigenvectors of `known`, if they can.

    They can if the two differ only in a state feedback and an output injection.
    """
    A, B, C, D = system.matrices
    if len(A) < _LARGE or A.shape != known.A.shape:
        return system
    balanced, scale = balance_matrix(A)
    change = similar(A - known.A, scale)
    U = np.linalg.qr(change @ probe(len(A), sum(D.shape)))[0]
    V = U.T @ change
    if norm(change - U @ V) > MODEL_ROUNDING * norm(balanced):
        return system
    inputs, outputs = np.hstack([B, U * scale[:, None]]), np.vstack([C, V / scale])
    opened = known.rewired(inputs, outputs, np.zeros((len(outputs), inputs.shape[1])))
    return _Changed(A, B, C, D, system.basis, opened=opened)
