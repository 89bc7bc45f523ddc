"""The gains of an observer-based compensator, in two stages.

The first stage stabilises the plant alone, with LQG. The second moves the poles of the
generator's copies by a chosen rate. It works on equations of the generator's size only, and
leaves the poles of the first stage where they are (Friedland, 1969, and its dual).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array, diagonal, product, triangular_factor
from ...._linalg.riccati import lq_gain
from ...._linalg.sylvester import solve_sylvester
from ...._loops.scales import Scales
from ...._moments.problem import Problem
from ...._plants.normalised import Normalised, normalise
from ...._plants.rational_model import RationalModel
from ...compensator import Blocks
from ...generator_copies import GeneratorCopy, InternalModel, ModalBlock
from .weights import Weights


@dataclass(frozen=True)
class ModeGain:
    """An output injection for modal dynamics, and the noise for which it is the Kalman gain."""

    gain: Array
    noise_root: Array
    poles: Array


@dataclass(frozen=True)
class PlantGains:
    """``u = −K x̂ − at_once ι`` and ``x̂' = A x̂ + B u + G ι``, where ι is the innovation.

    `R` weighs the controls, and `V` is the sensors' noise. All are in normalised units.
    """

    K: Array
    G: Array
    R: Array
    V: Array
    at_once: Array

    @classmethod
    def weighted(
        cls, model: RationalModel, units: Normalised, weights: Weights, decay_rate: float
    ) -> "PlantGains":
        """The LQG gains for the user's weights, or for the default ones."""
        A, B, C, D = units.plant.matrices
        (p, m), n, state = D.shape, len(A), model.state_scale
        Q, R, W, V = units.state_weight, np.eye(m), units.process_noise, np.eye(p)
        if given := weights.control(n, m):
            Q, R = given[0] * np.outer(state, state), given[1] * np.outer(units.input, units.input)
        if given := weights.noise(n, p):
            W = given[0] / np.outer(state, state)
            V = given[1] / np.outer(units.output, units.output)
        K = lq_gain(A, B, Q, R, model.timebase, decay_rate)
        G = lq_gain(A.T, C.T, W, V, model.timebase, decay_rate).T
        return cls(K, G, R, V, np.zeros((m, p)))


@dataclass(frozen=True)
class Gains:
    """Both stages, in normalised units."""

    first: "FirstStage"
    rate: float
    observer: ModeGain  # of the generator's copy
    steering: ModeGain  # of the internal model, transposed

    @property
    def poles(self) -> Array:
        """Those that the second stage has moved."""
        return np.append(self.observer.poles, self.steering.poles)

    def blocks(self) -> Blocks:
        """The compensator of order ``n + ν`` (with the internal model, if there is one)."""
        G_a = self.observer.gain
        return self.first.blocks(G_a, self.first.G - self.first.X @ G_a, self.steering.gain.T)


class FirstStage:
    """The state feedback `K` and the injection `G` of the plant, and what they leave to do.

    Attributes
    ----------
    X, innovation : ndarray
        The steady state of the plant's observer and of its innovation, in terms of the generator.
    Sigma, drive : ndarray
        ``z = η − Σ x`` obeys ``z' = F z + drive v`` under ``u = v − K x``.
    """

    def __init__(
        self,
        problem: Problem,
        model: RationalModel,
        copy: GeneratorCopy,
        internal: InternalModel,
        units: Normalised,
        gains: PlantGains,
    ) -> None:
        self.problem, self.model, self.copy, self.internal = problem, model, copy, internal
        self.units, self.at_once = units, gains.at_once
        self.K, self.G, self.R, self.V = gains.K, gains.G, gains.R, gains.V
        A, B, C, D = units.plant.matrices

        self.M_c, self.M_y = copy.M_c / units.input[:, None], copy.M_y / units.output[:, None]
        excess = self.M_y - D @ self.M_c
        self.X = solve_sylvester(A - self.G @ C, copy.S, B @ self.M_c + self.G @ excess)
        self.innovation = excess - C @ self.X

        reads = internal.G * units.output
        sensed = reads @ (C - D @ self.K)
        self.Sigma = -solve_sylvester((A - B @ self.K).T, internal.F.T, sensed.T).T
        self.drive = reads @ D - self.Sigma @ B

    @classmethod
    def weighted(
        cls,
        problem: Problem,
        model: RationalModel,
        copy: GeneratorCopy,
        internal: InternalModel,
        scales: Scales,
        weights: Weights,
    ) -> "FirstStage":
        """With the gains of `PlantGains.weighted`, in the units of the `scales`."""
        units = normalise(model, problem.measured, scales.bandwidth, scales.input, scales.output)
        gains = PlantGains.weighted(model, units, weights, problem.decay_rate)
        return cls(problem, model, copy, internal, units, gains)

    def complete(self, rate: float) -> Gains:
        """Add the second stage, which moves the poles of the generator's copies by `rate`."""
        duals = [block.transposed() for block in self.internal.blocks]
        observer = self._mode_gain(self.copy.blocks, self.innovation, self.V, rate)
        return Gains(self, rate, observer, self._mode_gain(duals, self.drive.T, self.R, rate))

    def blocks(self, G_a: Array, G_b: Array, K_eta: Array) -> Blocks:
        """The canonical form of the compensator with these gains, in the user's units."""
        plant, units, state = self.units.plant, self.units, self.model.state_scale
        K = self.K - K_eta @ self.Sigma - self.at_once @ plant.C
        # The innovation has the controls in it. Solved for them, u = −K ξ_b − K_eta η − J ε.
        loop = np.eye(len(K)) - self.at_once @ plant.D
        K, K_eta, J = (np.linalg.solve(loop, gain) for gain in (K, K_eta, self.at_once))
        sensed, driven = plant.C - plant.D @ K, G_b @ plant.D - plant.B
        F_b = plant.A - product(plant.B, K) - product(G_b, sensed)
        inner = Blocks(
            self.copy.S,
            self.copy.M_y,
            self.copy.M_c,
            F_a=-G_a @ sensed / state,
            F_b=F_b * (state[:, None] / state),
            G_a=np.hstack([(G_a + G_a @ plant.D @ J) / units.output, G_a @ plant.D @ K_eta]),
            G_b=np.hstack([(G_b + driven @ J) / units.output, driven @ K_eta]) * state[:, None],
            H_b=-K * units.input[:, None] / state,
            J=np.hstack([0 - J / units.output, -K_eta]) * units.input[:, None],
        )
        return self.internal.attach(inner)

    def _mode_gain(self, blocks: Sequence[ModalBlock], M: Array, V: Array, rate: float) -> ModeGain:
        """The Kalman gain for ``y = M z``, with the noise on each mode set to move it by `rate`."""
        timebase = self.model.timebase
        whitened = np.linalg.solve(np.linalg.cholesky(V), M)
        ends = np.cumsum([block.order for block in blocks], dtype=int)
        pairs = zip(blocks, np.hsplit(whitened, ends), strict=False)
        root = diagonal([_noise_root(block, own, rate * timebase.step) for block, own in pairs])
        S = np.linalg.solve(root, diagonal([block.dynamics for block in blocks]) @ root)
        seen = M @ root
        gain = lq_gain(S.T, seen.T, np.eye(len(S)), V, timebase, self.problem.decay_rate).T
        return ModeGain(root @ gain, root, np.linalg.eigvals(S - gain @ seen))


def _noise_root(block: ModalBlock, M: Array, distance: float) -> Array:
    """The inverse root of the mode's observability Gramian over the time ``1 / distance``."""
    k = len(block.nilpotent)
    chain, terms = block.square(block.nilpotent) / distance, [M]
    while len(terms) < k and (following := terms[-1] @ chain).any():
        terms.append(following)
    if not block.is_real:  # the mean over a period is that of two instants a quarter apart
        terms += [term @ block.square(1j * np.eye(k)) for term in terms]
    triangle = triangular_factor(np.vstack(terms))
    return np.linalg.inv(triangle) * distance * (1 if block.is_real else np.sqrt(2))
