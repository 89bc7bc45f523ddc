"""Read ``kp``, ``ki`` and ``kd`` off a compensator that has the form of a PI or a PID controller.

In discrete time, `s` stands for ``(z − 1) / dt``.
"""

import control as ct
import numpy as np

from .._linalg.timebase import TimeBase

# A pole this close to an integrator, relative to the compensator's rates, is one.
_INTEGRATES = 1e-10


def describe_pid(K: ct.StateSpace, timebase: TimeBase) -> tuple[str, str] | None:
    """The gains and their formula; None unless `K` is an integrator with at most one stable lag."""
    if K.D.shape != (1, 1) or K.nstates not in (1, 2):
        return None
    A = timebase.rate_of_change(K.A)
    B, C, D = K.B[:, 0] / timebase.step, K.C[0], K.D.item()
    where = ", with s = (z - 1)/dt" * timebase.discrete
    if K.nstates == 1:
        return None if A.item() else (_listed(kp=D, ki=C @ B), f"kp + ki/s{where}")
    rate = -A.trace()
    if rate <= 0 or abs(np.linalg.det(A)) > _INTEGRATES * rate**2:
        return None
    # K = D + (C B s + n₀) / (s (s + rate)), and its partial fractions are the three terms.
    ki, Tf = (C @ A @ B + rate * C @ B) / rate, 1 / rate
    kp = D + (C @ B - ki) * Tf
    if not D:
        return _listed(kp=C @ B * Tf, ki=ki, Tf=Tf), f"(kp + ki/s)/(Tf s + 1){where}"
    return _listed(kp=kp, ki=ki, kd=(D - kp) * Tf, Tf=Tf), f"kp + ki/s + kd s/(Tf s + 1){where}"


def _listed(**gains: float) -> str:
    return ", ".join(f"{name} = {value + 0:.5g}" for name, value in gains.items())
