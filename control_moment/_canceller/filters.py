"""The parts of a canceller that do not depend on the tones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._controller.sections import Sections
from .._core.arrays import Array, diagonal
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.frequency import Realization, SchurRealization
from .._linalg.gramians import as_continuous, as_discrete, balanced
from .._linalg.riccati import lq_gain
from .._plants.dense.settling import SETTLED
from .plants import Plant

_SAMPLES = TimeBase(True)
# Offsets and drift leave the residual at this share of the lowest tone's frequency.
_WASHOUT = 0.3
# The plant's gain is levelled down to what it has on this share of the band, from the weak end.
_LEVEL = 0.1


@dataclass(frozen=True)
class Filters:
    """Three linear systems, each in the form in which it runs.

    Attributes
    ----------
    compensator : Sections
        From ``r − y`` to the controls.
    shaping : Sections
        `W`, from the sum of the tones that are to act, the *drive*, to the controls. It levels the
        plant's gain, so that the skirts of one tone's notch excite no resonance elsewhere.
    residual : Sections
        From ``(y, u)`` to ``S (y − G u)``, less its offset. `S` is the compensator's sensitivity.
        That is stable even if `G` is not, and depends on neither the reference nor the limits.
    unwinding : ndarray
        From what the limits take off the controls to the states of the compensator.
    holding : ndarray
        The steady controls for a unit of each output that the compensator holds; 0 for others.
    """

    compensator: Sections
    shaping: Sections
    residual: Sections
    unwinding: Array
    holding: Array

    @classmethod
    def around(cls, plant: Plant) -> "Filters":
        (A, B, C, D), p = plant.loop.matrices, len(plant.outputs)
        signs = np.where(np.arange(B.shape[1]) < p, 1.0, -1.0)
        residual = Realization(A, B * signs, C[:p], D[:p] * signs)
        steady = plant.loop.response(np.ones(1))[0, :, :p].real
        holding = -steady[p:] * (np.abs(steady[:p]).max(axis=0) < SETTLED / 2)
        compensator = Sections.of(plant.compensator, _SAMPLES)
        return cls(
            compensator,
            Sections.of(_levelling(plant.path, plant.tones.samples), _SAMPLES),
            Sections.of(_washed_out(residual, _WASHOUT * plant.tones.intervals.min()), _SAMPLES),
            _unwinding(SchurRealization.of(compensator.sampled_system()), plant),
            holding * (np.abs(holding) > NEGLIGIBLE),
        )

    @cached_property
    def systems(self) -> tuple[Realization, ...]:
        """The compensator, the shaping filter and the residual's filter."""
        parts = self.compensator, self.shaping, self.residual
        return tuple(SchurRealization.of(part.sampled_system()) for part in parts)

    def inverse_gains(self, angles: Array) -> Array:
        """(angles, controls, outputs): the drive that cancels a residual, with least control."""
        points, p = np.exp(1j * angles), len(self.residual.C)
        _, shaping, residual = self.systems
        controls = np.linalg.pinv(residual.response(points)[:, :, p:], 0)
        return np.linalg.solve(shaping.response(points), controls)


def _lq_gain_for_output(system: Realization, control_weight: float) -> Array:
    """The `F` of ``u = −F x`` that minimises the sum of ``|y|² + control_weight |u|²``."""
    A, B, C, D = system.matrices
    R = control_weight * np.eye(B.shape[1]) + D.T @ D
    direct = np.linalg.solve(R, D.T @ C)  # this feedback removes the cross term from the cost
    return direct + lq_gain(A - B @ direct, B, C.T @ (C - D @ direct), R, _SAMPLES, 0.0)


def _levelling(path: Realization, angles: Array) -> Realization:
    """A stable `W` for which ``path W`` has a gain of 1 wherever `path` is above a level ε.

    It is the denominator of the normalised coprime factors of ``path / ε``: the regulator that
    minimises ``|y|² + ε² |u|²``, run on the model.
    """
    A, B, C, D = path.matrices
    points, identity = np.exp(1j * angles), np.eye(B.shape[1])
    level = np.quantile(np.linalg.svd(path.response(points), compute_uv=False)[:, -1], _LEVEL)
    F = _lq_gain_for_output(Realization(A, B, C / level, D / level), 1.0)
    W = Realization(A - B @ F, B, -F, identity)
    W = as_discrete(balanced(as_continuous(W)))  # without the states of a delay
    size = np.median(np.linalg.norm(path.response(points) @ W.response(points), 2, axis=(1, 2)))
    return Realization(W.A, W.B / size, W.C, W.D / size)


def _washed_out(system: Realization, rate: float) -> Realization:
    """The system, less a running mean of its outputs."""
    A, B, C, D = system.matrices
    share, identity = -np.expm1(-rate), np.eye(len(C))
    joint = diagonal([A, (1 - share) * identity])
    joint[len(A) :, : len(A)] = share * C
    return Realization(joint, np.vstack([B, share * D]), np.hstack([C, -identity]), D)


def _unwinding(K: Realization, plant: Plant) -> Array:
    """The gain with which the compensator's states follow the controls that really act.

    It is a Kalman filter's, for a white error, and for controls that are known to the gain which
    the compensator has at its crossover. For a PI that is back-calculation at about ``ki / kp``.
    """
    if not len(K.A):
        return np.zeros((0, len(K.C)))
    p, points = K.B.shape[1], np.exp(1j * np.geomspace(1e-7, 3, 150))
    S = np.abs(plant.loop.response(points)[:, :p, :p]).max(axis=(1, 2))
    crossover = points[[np.argmax(0.7 * min(S.max(), 1) <= S)]]
    gain = float(np.linalg.norm(K.response(crossover)[0], 2)) or 1.0
    return _lq_gain_for_output(K.dual(), gain**2 / 4).T
