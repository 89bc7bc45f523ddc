"""A plant known only by moments estimated in a few experiments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_matrix, as_square
from .._core.arrays import Array, frozen, norm
from .._core.errors import MomentError, name_mode
from .._core.timebase import TimeBase
from .._core.tolerances import MODEL_ROUNDING
from .._linalg.modes import Mode
from .._linalg.rank import orthonormal, split_rank
from .._linalg.resolvent import Expansion
from .._signals.generator import GeneratorLike, SignalGenerator
from .._signals.generator_arguments import after_generator
from .closed_loop import ClosedLoop
from .model import Model, ModeResponse
from .signal_names import ErrorSignals, Signals, numbered

# An estimate counts as zero unless it stands this many standard errors away from it.
_SIGNIFICANT = 5.0


class Estimate(Protocol):
    """A moment with its standard errors, as `estimate_moment` returns it."""

    @property
    def moment(self) -> Array: ...

    @property
    def standard_error(self) -> Array: ...


EstimateLike: TypeAlias = ArrayLike | Estimate
Experiments: TypeAlias = Sequence[tuple[ArrayLike, EstimateLike]]


class EstimatedPlant:
    """A plant described by moments alone: ``M = M_open + T_S(M_in)``, equation (9) of the paper.

    In every experiment the same generator drives the disturbances. One is run with the controls
    off. In each of the others the controls are ``u = M_in ω``, and `M` is the moment of the
    outputs. One such experiment explores one direction of the controls at every frequency at
    once, so `m` of them give the whole operator. A design uses only the directions explored,
    so it may need fewer: as many as there are regulated outputs.

    Pass the result, with the same generator, to `moment`, `moment_transfer_operator`,
    `closest_moment`, `assignability` or `assign_moment`.

    Parameters
    ----------
    S, L : array_like, or one SignalGenerator
        The generator of the experiments. Sample it first to get a discrete compensator.
    M_open : (p, ν) array_like, or the result of `estimate_moment`
        The moment with the controls off.
    experiments : list of (M_in, M)
        `M_in` is (m, ν). `M` is (p, ν), or the result of `estimate_moment`, whose standard
        errors then decide which gains are too small to tell from noise.

    Attributes
    ----------
    generator : SignalGenerator
        That of the experiments, to pass along with the plant.
    M_open : (p, ν) ndarray
        The moment with the controls off.

    Examples
    --------
    >>> step = cm.SignalGenerator.constant()
    >>> plant = cm.EstimatedPlant(step, [[3.0]], [([[1.0]], [[5.0]])])
    >>> cm.moment_transfer_operator(plant, step).matrix
    array([[2.]])
    >>> cm.assign_moment(plant, step, 0, gain=0.1).M_c
    array([[-1.5]])
    """

    def __init__(
        self,
        S: GeneratorLike,
        L: EstimateLike | None = None,
        M_open: EstimateLike | Experiments | None = None,
        experiments: Experiments | None = None,
    ) -> None:
        output_map, M_open, experiments = after_generator(S, L, M_open, experiments)
        if not isinstance(S, SignalGenerator) or output_map is not None:
            S = SignalGenerator(as_square(S, "S"), output_map)
        self.generator = S
        nu = self.generator.nstates
        self._baseline = _read_estimate(M_open, "M_open", None, nu)
        self.M_open = self._baseline.moment
        if not isinstance(experiments, Sequence) or not experiments:
            raise MomentError("experiments must be a list of at least one pair (M_in, M)")
        self._inputs: list[Array] = []
        self._results: list[_Estimate] = []
        for index, pair in enumerate(experiments):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise MomentError(f"experiments[{index}] must be a pair (M_in, M)")
            m = len(self._inputs[0]) if self._inputs else None
            self._inputs.append(frozen(as_matrix(pair[0], f"M_in of experiments[{index}]", m, nu)))
            name = f"M of experiments[{index}]"
            self._results.append(_read_estimate(pair[1], name, len(self.M_open), nu))

    def __repr__(self) -> str:
        return (
            f"<EstimatedPlant: controls: {len(self._inputs[0])}, outputs: {len(self.M_open)}, "
            f"experiments with the controls on: {len(self._inputs)}>"
        )


@dataclass(frozen=True)
class _Estimate:
    moment: Array
    size: Array  # below MODEL_ROUNDING times this, an entry is noise


def _read_estimate(value: Any, name: str, rows: int | None, nu: int) -> _Estimate:
    estimated = hasattr(value, "standard_error")
    moment = as_matrix(value.moment if estimated else value, name, rows, nu)
    noise = _SIGNIFICANT * value.standard_error if estimated else 0.0
    return _Estimate(frozen(moment), np.abs(moment) + noise / MODEL_ROUNDING)


class EstimatedModel(Model):
    """Fits the plant's gain on each mode to the experiments. Unexplored directions get none."""

    def __init__(self, plant: EstimatedPlant) -> None:
        m, q = len(plant._inputs[0]), plant.generator.nchannels
        signals = Signals(
            "plant",
            numbered("u", m) + numbered("d", q),
            numbered("y", len(plant.M_open)),
            list(range(m)),
            list(range(m, m + q)),
        )
        super().__init__(signals, TimeBase(plant.generator.dt))
        self.plant = plant

    @classmethod
    def read(cls, sys: EstimatedPlant) -> EstimatedModel:
        return cls(sys)

    def error_plant(self, error: ErrorSignals) -> tuple[Any, Model]:
        raise TypeError("an EstimatedPlant knows only its own generator; use assign_moment")

    def expand(self, point: complex, terms: int) -> Expansion:
        raise MomentError(
            "an EstimatedPlant is known only through the generator of its experiments. Use "
            "moment or moment_transfer_operator with that generator."
        )

    def require_generator(self, S: Array, L: Array | None = None) -> None:
        own = self.plant.generator
        for name, given, expected in (("S", S, own.S), ("L", L, own.L)):
            if given is not None and not (
                given.shape == expected.shape
                and norm(given - expected) <= MODEL_ROUNDING * norm(expected)
            ):
                raise MomentError(
                    f"{name} is not that of the experiments, and an EstimatedPlant is known only "
                    "for their generator. Pass plant.generator."
                )

    def unexplored(self, mode: Mode) -> Array:
        drive, size = self._regressors(mode)
        missing = split_rank(drive.conj().T, size.T).kernel
        if missing.size and mode.has_chain:
            raise MomentError(
                f"the experiments do not determine the gain and its derivatives at the mode "
                f"{name_mode(mode.eigenvalue)}. Add an experiment with another M_in.",
                modes=[mode.eigenvalue],
            )
        return orthonormal(missing) if missing.size else super().unexplored(mode)

    def respond(self, L: Array, mode: Mode) -> ModeResponse:
        baseline, results = self.plant._baseline, self.plant._results
        drive, size = self._regressors(mode)
        inverse = split_rank(drive, size).solve(np.eye(len(drive)), np.ones(len(drive)))
        change = np.hstack([(result.moment - baseline.moment) @ mode.right for result in results])
        noise = np.hstack([np.hypot(r.size, baseline.size) @ np.abs(mode.right) for r in results])

        def by_power(matrix: Array) -> Array:
            return np.array(np.hsplit(matrix, len(mode.powers)))

        gain, moment = by_power(change @ inverse), baseline.moment @ mode.right
        gain_size = by_power(np.sqrt(noise**2 @ np.abs(inverse) ** 2))
        gain_bound = np.abs(np.hstack([gain[0], moment]))
        moment_size = np.abs(baseline.moment) @ mode.right_size
        return ModeResponse(
            gain, gain_size, moment, moment_size, gain_bound, np.abs(moment), np.inf
        )

    def _regressors(self, mode: Mode) -> tuple[Array, Array]:
        """The `U` of ``[η₀, −η₁, ...] U = changes of the moment``, and the size of its terms."""
        inputs = self.plant._inputs
        drive = [[M @ mode.right @ N for M in inputs] for N in mode.powers]
        size = [[np.abs(M) @ mode.right_size @ N for M in inputs] for N in mode.power_sizes]
        return np.block(drive), np.block(size)


class EstimatedLoop(ClosedLoop):
    """Its moments follow from the experiments. Nothing else is known about it."""

    def _connect(self) -> None:
        return None
