"""``method='low_gain'``: a compensator of order ν for a stable plant.

Without `ξ_b`, and for a small `G_a`, the slow poles of the loop are those of ``S − G_a M_open``.
So `G_a` inverts `M_open` on each mode, and one gain says how far all of them move.
"""

import numpy as np

from ..._core.arguments import as_positive
from ..._core.arrays import Array, side_by_side, stacked
from ..._core.errors import MomentError, name_modes
from ..._linalg.modes import split_modes
from ..._linalg.rank import least_squares
from ..._moments.conditions import check_conditions, require
from ..._moments.problem import Problem
from ..._moments.reachable_on_mode import ReachableOnMode
from ..._plants.state_model import StateModel
from ..._signals.generator import undamped
from ..compensator import Blocks
from ..generator_copies import GeneratorCopy, InternalModel
from ..options import DesignOptions
from ..tuner.family import Family, Member, Tuned
from .method import Method, Proposal

# On measurements no other method can take over, so a specification may add this many states.
_SPARE_STATES = 5


def _propose(problem: Problem, options: DesignOptions) -> Proposal:
    gain = None if options["gain"] is None else as_positive(options["gain"], "gain")
    _require_simple_modes(problem, is_asked=options["method"] is not None)
    problem.model.require_stable(problem.runner, _instead(problem))
    require(check_conditions(problem))
    family = LowGainFamily(problem)
    advice = "method='low_gain' cannot speed up the plant itself. " + _instead(problem)
    if gain is not None:
        blame = (
            f"gain={gain:g} makes the loop unstable. Lower it, or leave it out to have it chosen."
        )
        return Proposal(Tuned(family.blocks(gain), gain), advice, blame)
    blame = (
        "No gain, however small, gives method='low_gain' a stable loop. A mode of the generator is "
        "too close to a pole or a zero of the plant. " + _instead(problem)
    )
    members = Family(
        lambda plant, scales: lambda rate: Member(family.blocks(rate)),
        has_bandwidth=False,
        may_optimise=True,
        only_to_specification=True,
        spare_states=_SPARE_STATES * (options["method"] is None and not _has_states(problem)),
    )
    return Proposal(members, advice, blame)


def _require_simple_modes(problem: Problem, *, is_asked: bool) -> None:
    modes, timebase = split_modes(problem.generator.S), problem.model.timebase
    unfit = [mode.eigenvalue for mode in modes if not undamped(mode, timebase)]
    if unfit:
        is_forced = not (is_asked or _has_states(problem))
        design = "a design from measurements" if is_forced else "method='low_gain'"
        raise MomentError(
            f"{design} needs constants and sinusoids, but the mode at {name_modes(unfit)} "
            "grows, decays or has a Jordan block, as a ramp has, which takes derivatives of the "
            f"response. {_instead(problem)}",
            modes=unfit,
        )


def _instead(problem: Problem) -> str:
    if problem.dense_model:
        return "Use method='observer'."
    if _has_states(problem):
        return "Use method='reduced'."
    return "Use method='observer' on a model of the plant, such as fit_plant gives."


def _has_states(problem: Problem) -> bool:
    return isinstance(problem.model, StateModel)


class LowGainFamily:
    """The low-gain compensators of one problem, one for each gain."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.copy, self.internal = GeneratorCopy(problem), InternalModel.of(problem)
        weights, m = problem.reachable.output_weights, len(problem.model.signals.controls)
        self._inverse_moments = [
            _left_inverse(
                part.reference.moment[problem.measured] @ part.seen, weights[problem.measured]
            )
            for part in self.copy.parts
        ]
        pairs = zip(self.internal.blocks, self.internal.parts, strict=True)
        self._H_eta = side_by_side(
            [-block.columns(self._inverse_gain(part)) for block, part in pairs], m
        )

    def blocks(self, gain: float) -> Blocks:
        """The member whose slow poles decay at about `gain`, if that is small."""
        copy, internal, timebase = self.copy, self.internal, self.problem.model.timebase
        (p, nu), m, d = copy.M_y.shape, len(copy.M_c), internal.order

        def push(eigenvalue: complex) -> complex:
            return eigenvalue - complex(timebase.eigenvalues(timebase.exponents(eigenvalue) - gain))

        pairs = zip(copy.blocks, self._inverse_moments, strict=True)
        G_a = stacked([block.rows(push(block.eigenvalue) * inverse) for block, inverse in pairs], p)
        H_eta = self._H_eta @ internal.scaling(push)
        inner = Blocks(
            copy.S,
            copy.M_y,
            copy.M_c,
            F_a=np.zeros((nu, 0)),
            F_b=np.zeros((0, 0)),
            G_a=np.hstack([G_a, np.zeros((nu, d))]),
            G_b=np.zeros((0, p + d)),
            H_b=np.zeros((m, 0)),
            J=np.hstack([np.zeros((m, p)), H_eta]),
        )
        return copy.publish(internal.attach(inner))

    def _inverse_gain(self, part: ReachableOnMode) -> Array:
        """The least controls that give each regulated output, as the internal model reads it."""
        regulated = self.problem.regulated
        gain = part.reference.gain[0, regulated]
        gain = gain * self.problem.reachable.output_weights[regulated, None]
        return least_squares(gain.conj().T, np.eye(gain.shape[1])).conj().T


def _left_inverse(M: Array, weights: Array) -> Array:
    return least_squares(M * weights[:, None], np.diag(weights))


LOW_GAIN = Method(
    "low_gain",
    ("gain",),
    lambda problem: True,
    _propose,
    "method='low_gain' has no states with which to speed up or damp the plant; leave it out.",
)
