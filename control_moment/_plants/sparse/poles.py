"""The stability of a sparse system, and the states of a pole that feedback cannot move.

A small one has all of its poles computed. A large one has its unstable poles counted if it is
dissipative or symmetric, and found by shift-and-invert Arnoldi.
"""

import numpy as np

from ..._core.arrays import EPS, Array, probe, reciprocal
from ..._core.runner import Runner
from ..._core.timebase import TimeBase
from ..._core.tolerances import NEGLIGIBLE
from ..._linalg.multiplicity import cluster_at
from ..._linalg.pencil import Pencil
from ..._linalg.resolvent import distance_to_pole
from ..._linalg.sparse_eigenvalues import (
    SMALL,
    all_eigenvalues,
    count_unstable,
    eigenvalues_near,
    survey_shifts,
)
from ..state_model import FoundPoles

# Two searches that find a pole agree on it to this share of its size.
_SAME = 1e-5
# Inverse iteration from this share of the way to the next pole gains 1.7 digits in each step.
_BESIDE, _ITERATIONS = 0.02, 8


def search_spectrum(
    pencil: Pencil,
    timebase: TimeBase,
    runner: Runner,
    around: list[complex] | None = None,
    survey: bool = True,
) -> FoundPoles:
    """The poles of a sparse pencil. `StateModel.spectrum` describes `around` and `survey`."""
    count = count_unstable(pencil, timebase) if around is None else None
    if count == 0:
        return FoundPoles(np.zeros(0), np.zeros(0), 0)
    if pencil.size <= SMALL:
        poles = all_eigenvalues(pencil)
        unstable = _unstable(timebase, poles)
        return FoundPoles(poles, unstable, max(len(unstable), count or 0))
    shifts = list(dict.fromkeys([timebase.steady, *(around or [])]))
    poles = eigenvalues_near(pencil, runner.track(shifts, "slow poles"), timebase)
    integrators, slowest = cluster_at(poles, timebase.steady, pencil.rate)
    if integrators.size and not distance_to_pole(pencil, timebase.steady):
        poles[np.isin(poles, integrators)] = timebase.steady
    # One unstable pole condemns a loop, but of a plant all are needed.
    if survey and len(_unstable(timebase, poles)) < (count or (1 if around else np.inf)):
        shifts = survey_shifts(pencil, timebase, slowest)
        far = eigenvalues_near(pencil, runner.track(shifts, "unstable poles"), timebase, 40)
        gaps = np.abs(far[:, None] - poles).min(axis=1, initial=np.inf)
        is_new = gaps > _SAME * np.maximum(np.abs(far - timebase.steady), slowest)
        slower = timebase.decay_rates(far) <= max(0.999 * timebase.decay_rate(poles), 0)
        poles = np.append(poles, far[is_new & (slower | np.isin(far, _unstable(timebase, far)))])
    return FoundPoles(poles, _unstable(timebase, poles), count)


def fixed_state_shares(pencil: Pencil, C: Array, pole: complex, timebase: TimeBase) -> Array:
    """The part that each state has in the eigenvectors at `pole` that ``y = C x`` does not show.

    Inverse iteration finds a subspace that holds the eigenvectors, and the Hautus test is made
    within it. Among more copies of a pole than there are outputs, some are always unobservable.
    """
    is_small = pencil.size <= SMALL
    near = all_eigenvalues(pencil) if is_small else eigenvalues_near(pencil, [pole], timebase)
    cluster, gap = cluster_at(near, pole, pencil.rate)
    solve = pencil.factor(pencil.at(pole + _BESIDE * (gap or 1.0)))
    X = probe(pencil.size, min(len(C) + len(cluster) + 4, pencil.size))
    for _ in range(_ITERATIONS):
        X = np.linalg.qr(solve(pencil.mass(X)))[0]
    # As in the iteration, the residual is divided by the pencil, so fast poles do not swamp it.
    residual = solve(pencil.at(pole) @ X)
    shown = (C.T * reciprocal(np.linalg.norm(C, axis=1))).T @ X
    _, values, rows = np.linalg.svd(np.vstack([residual, shown]), full_matrices=False)
    return np.linalg.norm(X @ rows[values <= max(values[-1], NEGLIGIBLE)].conj().T, axis=1)


def _unstable(timebase: TimeBase, poles: Array) -> Array:
    sizes = np.abs(poles - timebase.steady)
    # A pole at the origin has no size of its own, so the others say what is negligible.
    floor = 30 * EPS * sizes.max(initial=0)
    return poles[timebase.margins(poles) <= NEGLIGIBLE * sizes + floor]
