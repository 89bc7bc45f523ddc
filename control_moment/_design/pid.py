"""Read the gains off a compensator that has the form of a P, a PI or a PID controller."""

from typing import NamedTuple

import control as ct
import numpy as np

from .._core.timebase import TimeBase

# A pole this close to an integrator, relative to the compensator's rates, is one.
_INTEGRATES = 1e-10


class PID(NamedTuple):
    """The gains of ``kp + ki/s + kd s/(tf s + 1)``, from `MomentAssignment.pid`.

    A term that is absent has the gain 0. If `kd` is 0 and `tf` is not, the compensator is the
    filtered PI ``(kp + ki/s)/(tf s + 1)``. In discrete time, `s` stands for ``(z − 1)/dt``.

    Attributes
    ----------
    kp, ki, kd : float
        The proportional, the integral and the derivative gain, in parallel form.
    tf : float
        The time constant of the filter.
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0


def read_pid(K: ct.StateSpace, timebase: TimeBase) -> PID | None:
    """The gains of `K`; None unless it is a gain, or an integrator with at most one stable lag."""
    if K.D.shape != (1, 1) or K.nstates > 2:
        return None
    A = timebase.rate_of_change(K.A)
    B, C, D = K.B[:, 0] / timebase.step, K.C[0], K.D.item()
    if K.nstates < 2:
        return None if A.any() else PID(D, float(C @ B))
    rate = -float(A.trace())
    if rate <= 0 or abs(np.linalg.det(A)) > _INTEGRATES * rate**2:
        return None
    # K = D + (C B s + n₀) / (s (s + rate)), and its partial fractions are the three terms.
    CB, tf = float(C @ B), 1 / rate
    ki = float(C @ A @ B) * tf + CB
    kp = D + (CB - ki) * tf
    return PID(kp, ki, (D - kp) * tf, tf) if D else PID(CB * tf, ki, 0.0, tf)
