"""What dense and sparse plants share: a state equation, in the open and in the closed loop.

Under ``v = L ω`` the states settle to ``x = Π ω``, where ``E Π S = A Π + B L``.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import NotStabilizableError, name_modes
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._linalg.modes import Mode
from .._linalg.pencil import Pencil
from .._linalg.resolvent import Expansion, Resolvent, expand
from .model import Model
from .signal_names import Signals

# A state is named as part of a mode if it has this share of the largest part, in balanced units.
_INVOLVED = 0.01


def most_involved(shares: Array) -> Array:
    """The indices of the states that have a noticeable share in a mode, the largest first."""
    order = np.argsort(-shares, kind="stable")
    return order[shares[order] > _INVOLVED * shares.max()]


@dataclass(frozen=True)
class FoundPoles:
    """The poles that were found, and those of them that are not stable."""

    poles: Array
    unstable: Array
    count: int | None  # how many are not stable in all, if that is certain

    @property
    def stable(self) -> bool:
        return not self.unstable.size and not self.count


class StateModel(Model):
    """``E x' = A x + B v``, ``y = C x + D v``, where `v` holds controls and disturbances."""

    def __init__(
        self, A: Any, B: Array, C: Array, D: Array, signals: Signals, timebase: TimeBase
    ) -> None:
        super().__init__(signals, timebase)
        self.A, self.B, self.C, self.D = A, B, C, D

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def feedthrough(self) -> Array:
        return self.D

    @property
    def has_memory(self) -> Array:
        return np.asarray(self.B.any(axis=0))

    @abstractmethod
    def spectrum(
        self, runner: Runner, around: list[complex] | None = None, survey: bool = True
    ) -> FoundPoles:
        """All poles of a small system; of a large one, the slow and the unstable poles.

        A large system has its unstable poles counted where its energy allows that, and is searched
        near the frequency 0. `around` lists more points to search near, and skips the count. With
        `survey`, the search also covers the right half plane up to the fastest poles.
        """

    def require_stable(self, runner: Runner, remedy: str) -> None:
        spectrum = self.spectrum(runner)
        if not spectrum.stable:
            where = f" at {name_modes(spectrum.unstable)}" if spectrum.unstable.size else ""
            raise NotStabilizableError(
                f"method='low_gain' needs a stable plant, and this one has a pole{where} that is "
                f"unstable or on the boundary. {remedy}",
                modes=spectrum.unstable[spectrum.unstable.imag >= 0],
            )

    @property
    @abstractmethod
    def working_form(self) -> tuple[Pencil, Array, Array]:
        """The pencil, `B` and `C` in the state coordinates in which to compute."""

    @property
    def state_scale(self) -> Array:
        """The factor that turns each state of `working_form` into the user's state."""
        return np.ones(self.order)

    @abstractmethod
    def manifold(self, S: Array, inputs: Array, runner: Runner) -> Array:
        """The solution Π of ``E Π S = A Π + B inputs``."""

    def mode_manifold(self, mode: Mode, inputs: Array) -> Array:
        """The columns of Π on one mode, given the moment of the plant's inputs on that mode."""
        pencil, B, _ = self.working_form
        if not self.order:
            return B @ inputs
        columns = Resolvent(pencil, mode.eigenvalue).solve_mode(mode, B @ inputs)
        return self.state_scale[:, None] * columns

    def spread(self, L: Array, M_c: Array | None = None) -> Array:
        """The moment of all inputs, with `L` on the disturbances and `M_c` on the controls."""
        inputs = np.zeros((self.D.shape[1], L.shape[1]), L.dtype)
        inputs[self.signals.disturbances] = L
        if M_c is not None:
            inputs[self.signals.controls] += M_c
        return inputs

    def expand(self, point: complex, terms: int) -> Expansion:
        return expand(*self.working_form, self.D, point, terms)

    def moment(self, S: Array, L: Array, runner: Runner) -> Array:
        inputs = self.spread(L)
        return self.C @ self.manifold(S, inputs, runner) + self.D @ inputs
