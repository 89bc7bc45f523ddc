"""What acts on a loop in one simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Indices, as_count, as_indices
from .._core.arrays import Array
from .._moments.problem import Problem
from .._signals.generator import SignalGenerator
from .check import Checked
from .law import OffsetLaw, law_of
from .random_response import Realisation

# Under random signals, a continuous law with limits takes steps of this angle at the crossover, or
# at the last peak of the spectrum.
_RADIANS_PER_STEP = 0.1

Seed: TypeAlias = int | np.random.Generator | None


@dataclass(frozen=True)
class Scenario:
    """The arguments of `MomentAssignment.response`, but for the times."""

    initial_state: ArrayLike | None = None
    plant_state: ArrayLike | None = None
    input_indices: Indices = None
    controller: ct.NonlinearIOSystem | None = None
    seed: Seed = 0
    with_random_signals: bool = True

    @property
    def offsets(self) -> OffsetLaw | None:
        """The controller's law, if that works between absolute signals."""
        law = law_of(self.controller)
        return law if isinstance(law, OffsetLaw) else None

    @property
    def controller_in_deviations(self) -> ct.NonlinearIOSystem | None:
        return self.offsets.in_deviations if self.offsets else self.controller

    def generator(self, problem: Problem) -> SignalGenerator:
        """The problem's generator from the chosen state, with only the chosen channels on."""
        own = problem.generator
        state = own.initial_state if self.initial_state is None else self.initial_state
        return SignalGenerator(own.S, own.L * self._acting(problem)[:, None], state, dt=own.dt)

    def realisation(self, checked: Checked, sources: ArrayLike = ()) -> Realisation | None:
        """The random signals that act, if any. Noise acts only if all inputs do.

        With ``dt=``, `sources` are those of the `Hold`.
        """
        problem, seed = checked.problem, self.seed
        is_count = not (seed is None or isinstance(seed, np.random.Generator))
        rng = np.random.default_rng(as_count(seed, "seed") if is_count else seed)
        if not (self.with_random_signals and (spectra := problem.spectra) and checked.margins):
            return None
        acts = self._acting(problem.continuous or problem)
        acts = np.append(acts, acts[np.asarray(sources, int)])
        disturbance, noise = spectra.disturbance.filter.mixed(np.diag(acts)), spectra.noise.filter
        noise = noise.mixed(np.eye(len(noise.C)) * (self.input_indices is None))
        if not (disturbance.C.any() or noise.C.any()):
            return None
        fastest = max(np.nan_to_num(checked.margins.crossover, posinf=0), spectra.highest_frequency)
        step = _RADIANS_PER_STEP / (fastest or checked.loops_on_grids[0].rough_crossover)
        return Realisation(disturbance, noise, rng, step)

    def _acting(self, problem: Problem) -> Array:
        """Whether each channel of the generator is on."""
        labels = problem.model.signals.disturbance_labels[: problem.generator.nchannels]
        # As in python-control's time responses, an integer is one input and not a count.
        given = self.input_indices
        choice = [int(given)] if isinstance(given, int | np.integer) else given
        return np.isin(range(len(labels)), as_indices(choice, "input_indices", labels))
