"""The steady states that feedback can produce on one mode of the generator.

Two things go beyond the paper. A mode that the plant shares has no open-loop moment, so it is
examined under state feedback and output injection, which move the pole and change no answer.
And the part of a mode that leaves no trace in the measurements is divided out, because every
compensator is silent there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.arrays import Array, probe, reciprocal, vec
from .._core.errors import SharedSpectrumError, name_mode
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.modes import Mode
from .._linalg.rank import split_rank
from .._linalg.resolvent import distance_to_pole, shared_spectrum
from .._plants.model import Model, ModeResponse
from .._plants.rational_model import RationalModel
from .._plants.state_model import StateModel
from .mode_operator import ModeOperator

# A pole this close, relative to the problem's typical rate, would cancel as many digits.
# The plant's fast poles must not count: feedback would mix them into the slow ones.
_NEAR = 1e-5
# Almost any gain moves a pole. The best of a few draws avoids an unlucky one.
_DRAWS = 3


@dataclass(frozen=True)
class _Nilpotent:
    """The powers of a mode's nilpotent part `N` on its seen or its unseen part.

    Each comes with the size that its rounding errors are relative to.
    """

    powers: Sequence[Array]
    power_sizes: Sequence[Array]

    @classmethod
    def of(cls, mode: Mode, dual: Array, basis: Array, scale: Array) -> "_Nilpotent":
        """``dual @ N^j @ basis``. `basis` is orthonormal in units of `scale`, as errors are."""
        support = (dual != 0).astype(float)
        powers, sizes = [np.eye(len(dual))], [np.eye(len(dual))]
        for N, size in zip(mode.powers[1:], mode.power_sizes[1:], strict=True):
            power, bound = dual @ N @ basis, (support / scale) @ size @ (support * scale).T
            if not (kept := np.abs(power) > MODEL_ROUNDING * bound).any():
                break
            powers.append(power * kept)
            sizes.append(bound * kept)
        return cls(powers, sizes)


class ReachableOnMode:
    """The affine set of steady states on one mode, parameterised by a free matrix `v`.

    Attributes
    ----------
    open : ModeResponse or None
        The plant as it is; None if the mode is one of its poles.
    reference : ModeResponse
        What stands for the uncontrolled response: `open`, or the response beside the pole.
    seen, unseen : ndarray
        Bases of a complement of the part that the measurements cannot see, and of that part.
    coordinates : ndarray
        The quotient map: ``coordinates @ seen = I`` and ``coordinates @ unseen = 0``.
    base : ndarray
        The free matrix that keeps the controls at zero on the unseen part.
    """

    def __init__(
        self,
        model: Model,
        dense: RationalModel | None,
        L: Array,
        mode: Mode,
        response: ModeResponse | None,
        regulated: list[int],
        measured: list[int] | None,
        typical_rate: float,
    ) -> None:
        self.mode, self.open, self.regulated = mode, response, regulated
        self._L, self._p = L, len(model.signals.outputs)
        self._fed_back: RationalModel | None = None
        actuated = sensed = response
        if dense and _is_near_pole(dense, response, typical_rate):
            self._fed_back, actuated = _feed_back(dense, L, mode, response, typical_rate)
            sensed = (
                _inject(dense, L, mode, response, measured, typical_rate) if measured else actuated
            )
        if actuated is None or sensed is None:
            raise _unmoved(mode) if dense else shared_spectrum([mode.eigenvalue])
        self.reference = response or _beside_pole(dense or model, L, mode, typical_rate)
        self._actuated = actuated if self._fed_back else _with_controls_as_outputs(actuated)

        self.seen = self.coordinates = np.eye(mode.size)
        self.unseen = np.zeros((mode.size, 0))
        self.base = np.zeros((len(model.signals.controls), mode.size))
        self._seen_part = _Nilpotent(mode.powers, mode.power_sizes)
        # On the unseen part, the measurements and the controls are zero.
        self._zero_on_unseen = [*(measured or []), *range(self._p, len(self._actuated.moment))]
        if measured is not None:
            self._divide_out_unseen(sensed, measured)

    def steady_state(self, v: Array) -> tuple[Array, Array]:
        """The moments of all outputs and of the controls."""
        both = self._actuated.moment + self.mode.evaluate(self._actuated.gain, v)
        if self.unseen.size:
            both[self._zero_on_unseen] = both[self._zero_on_unseen] @ self.seen @ self.coordinates
        return both[: self._p], both[self._p :]

    def control_change(self, v: Array) -> Array:
        """What a change of `v` does to the controls."""
        return self.mode.evaluate(self._actuated.gain[:, self._p :], v)

    def spare_controls(self) -> list[Array]:
        """Changes of `v` that alter the controls, and leave the regulated outputs as they are."""
        changes = [x @ self.coordinates for x in self.operator.kernel()]
        if not self._fed_back or not changes:
            return changes
        # An unregulated integrator can rest anywhere without any control at all.
        gain_size = self._actuated.gain_size[:, self._p :]
        sizes = [vec(self.mode.evaluate_size(gain_size, np.abs(v))) for v in changes]
        effects = [vec(self.control_change(v)) for v in changes]
        split = split_rank(np.transpose(effects), np.transpose(sizes))
        return list(np.tensordot(split.preimage.T, np.array(changes), 1))

    def manifold(self, model: StateModel, v: Array) -> Array:
        """The columns of Π on this mode, if the plant is one with states."""
        plant = self._fed_back or model
        columns = plant.mode_manifold(self.mode, plant.spread(self._L @ self.mode.right, v))
        # The plant under feedback was built on balanced states.
        return columns * model.state_scale[:, None] if self._fed_back else columns

    @cached_property
    def operator(self) -> ModeOperator:
        """From `v` to the regulated outputs, on the seen part."""
        return self._restrict(self.regulated, self._seen_part)

    @property
    def seen_nilpotent(self) -> Array:
        """The mode's nilpotent part in `coordinates`."""
        powers = self._seen_part.powers
        return powers[1] if len(powers) > 1 else 0 * powers[0]

    @cached_property
    def gain_rank(self) -> int:
        """The rank of the regulated transfer function at the eigenvalue."""
        actuated = self._actuated
        return split_rank(
            actuated.gain[0, self.regulated], actuated.gain_size[0, self.regulated]
        ).rank

    def _restrict(self, rows: list[int], part: _Nilpotent) -> ModeOperator:
        terms, actuated = len(part.powers), self._actuated
        gain, gain_size = actuated.gain[:terms, rows], actuated.gain_size[:terms, rows]
        return ModeOperator(gain, gain_size, part.powers, part.power_sizes)

    def _divide_out_unseen(self, sensed: ModeResponse, measured: list[int]) -> None:
        mode = self.mode
        split = mode.split_seen(sensed.moment[measured], sensed.moment_size[measured])
        scale = split.column_scale
        if split.rank == mode.size:
            self.seen, self.coordinates = np.diag(scale), np.diag(1 / scale)
        else:
            self.seen, self.unseen = split.preimage, split.kernel
            self.coordinates = split.coordinates[: split.rank]
        self._seen_part = _Nilpotent.of(mode, self.coordinates, self.seen, scale)
        if self._fed_back and self.unseen.size:
            # The measurements and the controls are zero on the unseen part, which fixes v there.
            rows = self._zero_on_unseen
            dual = split.coordinates[split.rank :]
            silence = -self._actuated.moment[rows] @ self.unseen
            operator = self._restrict(rows, _Nilpotent.of(mode, dual, self.unseen, scale))
            weights = reciprocal(self._actuated.gain_bound[rows].max(axis=1))
            self.base = operator.solve(silence, weights)[0] @ dual


def _with_controls_as_outputs(response: ModeResponse) -> ModeResponse:
    terms, _, m = response.gain.shape
    direct = np.zeros((terms, m, m))
    direct[0] = np.eye(m)
    return replace(
        response,
        gain=np.concatenate([response.gain, direct], axis=1),
        moment=np.vstack([response.moment, np.zeros((m, response.moment.shape[1]))]),
    )


def _is_near_pole(model: RationalModel, response: ModeResponse | None, typical_rate: float) -> bool:
    if response is None:
        return True
    # A cluster of poles costs the digits from farther away.
    noisy = _NEAR**2 * response.gain_size[0] > response.gain_bound[:, model.signals.controls]
    return response.distance < _NEAR * typical_rate * model.timebase.step or bool(noisy.any())


def _gains(model: RationalModel, through: Array, typical_rate: float) -> list[Array]:
    """Generic gains that move poles by about `typical_rate`, through the columns of `through`."""
    n, m = through.shape
    scale = typical_rate * model.timebase.step * reciprocal(np.linalg.norm(through, axis=0))
    return [scale[:, None] * draw for draw in np.vsplit(probe(_DRAWS * m, n), _DRAWS)]


def _farthest(
    plants: list[RationalModel], L: Array, mode: Mode, response: ModeResponse | None
) -> tuple[RationalModel | None, ModeResponse | None]:
    """The plant whose poles are farthest from the mode, and its response there.

    If none is ten times farther than the plant that gave `response`, they are None and `response`.
    """
    best, distance = None, 10 * response.distance if response else 0.0
    for plant in plants:
        found = distance_to_pole(plant.working_form[0], mode.eigenvalue)
        if found > distance:
            best, distance = plant, found
    return best, best.respond(L, mode) if best else response


def _feed_back(
    model: RationalModel, L: Array, mode: Mode, response: ModeResponse | None, typical_rate: float
) -> tuple[RationalModel | None, ModeResponse | None]:
    """The plant under a state feedback that moves its pole off the mode, and its response."""
    gains = _gains(model, model.balanced.B[:, model.signals.controls], typical_rate)
    return _farthest([model.with_feedback(K) for K in gains], L, mode, response)


def _inject(
    model: RationalModel,
    L: Array,
    mode: Mode,
    response: ModeResponse | None,
    measured: list[int],
    typical_rate: float,
) -> ModeResponse | None:
    """The response of the plant under an output injection that moves its pole off the mode."""
    gains = _gains(model, model.balanced.C[measured].T, typical_rate)
    return _farthest([model.with_injection(G.T, measured) for G in gains], L, mode, response)[1]


def _beside_pole(model: Model, L: Array, mode: Mode, typical_rate: float) -> ModeResponse:
    """The response at a point beside a mode that is a pole, as a scale for errors.

    On the pole the response grows for ever. Beside it, by the typical rate, it is about what builds
    up in one time constant. Further points are tried if that one is a pole too.
    """
    for factor in (1.07, 1.61, 23.0, 1.3e3):
        beside = replace(
            mode, eigenvalue=mode.eigenvalue + factor * typical_rate * model.timebase.step
        )
        if response := model.try_respond(L, beside):
            return response
    raise shared_spectrum([mode.eigenvalue])


def _unmoved(mode: Mode) -> SharedSpectrumError:
    return SharedSpectrumError(
        f"the plant and S share the eigenvalue {name_mode(mode.eigenvalue)}, and no feedback "
        "moves that pole, because it cannot be controlled or cannot be observed. So no loop has "
        "a moment. Remove that state from the plant, or that mode from the generator.",
        modes=[mode.eigenvalue],
    )
