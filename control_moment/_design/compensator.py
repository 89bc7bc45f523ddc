"""The canonical compensator of Theorem 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._linalg.frequency import Realization
from .._plants.dense.state_space import PortableStateSpace
from .._plants.signal_names import numbered


@dataclass(frozen=True)
class Blocks:
    """The parameters of the canonical form, in which ``ε = y − M_des ξ_a`` drives everything::

    ξ_a' = S ξ_a + F_a ξ_b + G_a ε
    ξ_b' =         F_b ξ_b + G_b ε
    u    = M_c ξ_a + H_b ξ_b + J ε
    """

    S: Array
    M_des: Array
    M_c: Array
    F_a: Array
    F_b: Array
    G_a: Array
    G_b: Array
    H_b: Array
    J: Array

    def realization(self) -> Realization:
        return Realization(
            np.block(
                [[self.S - self.G_a @ self.M_des, self.F_a], [-self.G_b @ self.M_des, self.F_b]]
            ),
            np.vstack([self.G_a, self.G_b]),
            np.hstack([self.M_c - self.J @ self.M_des, self.H_b]),
            self.J,
        )


class Compensator(PortableStateSpace):
    """A compensator in the canonical form of Theorem 3, to be connected as ``u = +K y``::

        ξ_a' = (S − G_a M_des) ξ_a + F_a ξ_b + G_a y
        ξ_b' =      − G_b M_des ξ_a + F_b ξ_b + G_b y
        u    =              M_c ξ_a + H_b ξ_b

    Mind the sign: close the loop with `close_loop` or ``ct.feedback(G, K, sign=1)``. Only the
    compensator of `regulator`, which reads ``r − y``, suits the default of `ct.feedback`.

    It is a `control.StateSpace`. Designs return one; `canonical_compensator` builds one from
    parameters of your own. A feedthrough `D`, which only `order=`, a spectrum, or your own
    stabiliser or controller can bring, adds ``D (y − M_des ξ_a)`` to `u`.

    Attributes
    ----------
    S, M_des, M_c : ndarray
        The generator that `ξ_a` copies, and the steady state of the measurements and the
        controls in terms of `ξ_a`. They are those of the design, unless modes were left out:
        those that the measurements cannot see, and robust ones, whose internal model is in `ξ_b`.

    Examples
    --------
    >>> K = cm.assign_moment(*cm.examples.himat()).compensator
    >>> K.G_a.shape, K.F_b.shape
    ((3, 2), (6, 6))
    """

    def __init__(self, blocks: Blocks, **naming: Any) -> None:
        system = blocks.realization()
        states = numbered("xi_a", len(blocks.S)) + numbered("xi_b", len(blocks.F_b))
        super().__init__(system.A, system.B, system.C, system.D, states=states, **naming)
        self.S, self.M_des, self.M_c = blocks.S.copy(), blocks.M_des.copy(), blocks.M_c.copy()

    @property
    def F_a(self) -> Array:
        """How `ξ_b` drives `ξ_a`."""
        return self.A[: len(self.S), len(self.S) :]

    @property
    def F_b(self) -> Array:
        """The dynamics of `ξ_b`."""
        return self.A[len(self.S) :, len(self.S) :]

    @property
    def G_a(self) -> Array:
        """How the measurements drive `ξ_a`."""
        return self.B[: len(self.S)]

    @property
    def G_b(self) -> Array:
        """How the measurements drive `ξ_b`."""
        return self.B[len(self.S) :]

    @property
    def H_b(self) -> Array:
        """How `ξ_b` drives the controls."""
        return self.C[:, len(self.S) :]
