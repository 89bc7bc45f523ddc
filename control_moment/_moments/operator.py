"""The moment transfer operator ``T_S(M) = C Π + D M``, where ``Π S = A Π + B M`` (Definition 1)."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from copy import deepcopy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import as_matrix_or_zero, as_positive
from .._core.arrays import Array, frozen, norm, vec
from .._core.errors import MomentError, NotAssignableError, name_mode, name_modes
from .._core.runner import SERIAL, Runner
from .._linalg.balance import balance_matrix
from .._linalg.modes import assemble, is_oblique, split_modes
from .._linalg.rank import orthonormal
from .._linalg.resolvent import shared_spectrum
from .._plants.kinds import dense_equivalent
from .._plants.model import Model
from .._plants.reading import PlantLike, as_model
from .._signals.generator import GeneratorLike
from .._signals.generator_arguments import read_dynamics
from .mode_operator import (
    ModeOperator,
    moved,
    nearest_combination,
    real_directions,
    require_matrix_fits,
)
from .moment_norm import output_weights


def moment_transfer_operator(
    sys: PlantLike, S: GeneratorLike, *, executor: Executor | None = None, progress: bool = False
) -> MomentTransferOperator:
    """The map ``T_S(M) = C Π + D M``, where ``Π S = A Π + B M`` (Definition 1).

    It tells what the controls ``u = M ω`` do to the steady state of the outputs.

    Parameters
    ----------
    sys : LTI, Plant, DelayPlant, SparsePlant or EstimatedPlant
        The operator starts from its control inputs.
    S : (ν, ν) array_like or SignalGenerator
    executor, progress
        As in `moment`.

    Returns
    -------
    MomentTransferOperator

    Raises
    ------
    SharedSpectrumError
        If `S` has a pole of `sys` as an eigenvalue.

    Examples
    --------
    ``s / (s + 1)`` blocks a constant, but turns a ramp into one:

    >>> T = cm.moment_transfer_operator(ct.tf([1, 0], [1, 1]), cm.SignalGenerator.ramp())
    >>> T([1, 0]), T.rank
    (array([[0., 1.]]), 1)
    """
    model = as_model(sys)
    S = read_dynamics(S, model.timebase)
    model.require_generator(S)
    return MomentTransferOperator(model, S, Runner(executor, progress))


class MomentTransferOperator:
    """The linear map `T_S` from (m, ν) to (p, ν) matrices. Call it on a matrix.

    `moment_transfer_operator` makes one. Matrices are turned into vectors column by column, as
    in the paper: ``M.ravel(order="F")``. Rank decisions do not depend on units.

    Attributes
    ----------
    S : (ν, ν) ndarray
        The generator's state matrix.
    shape : (int, int)
        The shape of `matrix`: ``(p ν, m ν)``.

    Examples
    --------
    >>> T = cm.moment_transfer_operator(ct.tf(1, [1, 1]), [[0, 1], [-1, 0]])
    >>> T.matrix
    array([[ 0.5,  0.5],
           [-0.5,  0.5]])
    >>> T.solve([1, 0])
    array([[1., 1.]])
    """

    def __init__(self, model: Model, S: Array, runner: Runner) -> None:
        self.S, self._modes = frozen(S), split_modes(S)
        self._m, self._p = len(model.signals.controls), len(model.signals.outputs)
        self.shape = (self._p * len(S), self._m * len(S))
        for mode in self._modes:
            if missing := model.unexplored(mode).shape[1]:
                raise MomentError(
                    f"at the mode {name_mode(mode.eigenvalue)} the experiments leave {missing} of "
                    f"the {self._m} directions of the controls unexplored, so the operator is "
                    "not determined. Add an experiment with another M_in.",
                    modes=[mode.eigenvalue],
                )
        no_drive = np.zeros((len(model.signals.disturbances), len(S)))
        responses = model.respond_to_all(no_drive, self._modes, runner)
        if shared := [m for m, found in zip(self._modes, responses, strict=True) if not found]:
            raise shared_spectrum([mode.eigenvalue for mode in shared])
        self._responses = [response for response in responses if response]
        # Hessenberg-Schur needs no modes, so it keeps the digits that nearly parallel ones lose.
        oblique = is_oblique(S, self._modes)
        self._direct = deepcopy(dense_equivalent(model, self._modes)) if oblique else None

    def __call__(self, M: ArrayLike) -> Array:
        """``T_S(M)`` for an (m, ν) matrix."""
        M = as_matrix_or_zero(M, "M", self._m, len(self.S), "controls by generator states")
        if self._direct:
            model = self._direct
            inputs = model.spread(np.zeros((len(model.signals.disturbances), len(self.S))), M)
            return model.C @ model.manifold(self.S, inputs, SERIAL) + model.D @ inputs
        pairs = zip(self._modes, self._responses, strict=True)
        return assemble(self._modes, [mode.evaluate(at.gain, M @ mode.right) for mode, at in pairs])

    def adjoint(self, M: ArrayLike) -> Array:
        """The adjoint in the Frobenius inner product, applied to a (p, ν) matrix.

        Examples
        --------
        >>> cm.moment_transfer_operator(ct.tf(1, [1, 1]), [[0, 1], [-1, 0]]).adjoint([1, 0])
        array([[0.5, 0.5]])
        """
        M = as_matrix_or_zero(M, "M", self._p, len(self.S), "outputs by generator states")
        if self._direct:
            return (self.matrix.T @ vec(M)).reshape(-1, self._m).T
        return np.sum([(gain.T @ M @ right.T).real for right, gain in self._terms()], axis=0)

    @cached_property
    def matrix(self) -> Array:
        """The real matrix with ``vec(T_S(M)) = matrix @ vec(M)`` (Corollary 1)."""
        require_matrix_fits(*self.shape)
        nu = len(self.S)
        if self._direct:
            units = np.eye(self.shape[1]).reshape(-1, nu, self._m)
            return frozen(np.array([vec(self(unit.T)) for unit in units]).T)
        blocks = np.zeros((nu, self._p, nu, self._m))
        for right, gain in self._terms():
            rows, columns = np.nonzero(right)
            blocks[columns, :, rows, :] += (right[rows, columns, None, None] * gain).real
        blocks.flags.writeable = False
        return blocks.reshape(self.shape)

    @property
    def rank(self) -> int:
        """The dimension of the range."""
        pairs = zip(self._modes, self._parts, strict=True)
        return sum(part.rank * (1 if mode.is_real else 2) for mode, part in pairs)

    @property
    def is_surjective(self) -> bool:
        """Whether the controls can produce every (p, ν) moment."""
        return self.rank == self.shape[0]

    def range(self) -> Array:
        """Orthonormal columns that span the range of `matrix`.

        Examples
        --------
        >>> T = cm.moment_transfer_operator(ct.tf([1, 0], [1, 1]), cm.SignalGenerator.ramp())
        >>> abs(T.range()).T
        array([[0., 1.]])
        """
        require_matrix_fits(self.shape[0], self.rank)
        return self._basis([part.range() for part in self._parts], self.shape[0])

    def null_space(self) -> Array:
        """Orthonormal columns that span the null space of `matrix`.

        Examples
        --------
        >>> T = cm.moment_transfer_operator(ct.tf([1, 0], [1, 1]), cm.SignalGenerator.ramp())
        >>> abs(T.null_space()).T
        array([[0., 1.]])
        """
        require_matrix_fits(self.shape[1], self.shape[1] - self.rank)
        return self._basis([part.kernel() for part in self._parts], self.shape[1])

    def solve(self, delta: ArrayLike, *, rtol: float = 1e-8) -> Array:
        """The `M` of least Frobenius norm with ``T_S(M) = delta``.

        Raises `NotAssignableError` if more than `rtol` of `delta` lies outside the range.

        Examples
        --------
        >>> two_inputs = ct.ss(-1, [[3, 4]], 1, 0)
        >>> cm.moment_transfer_operator(two_inputs, 0).solve(25).T
        array([[3., 4.]])
        """
        delta = as_matrix_or_zero(delta, "delta", self._p, len(self.S), "outputs by states of S")
        rtol = as_positive(rtol, "rtol")
        rows = output_weights(self._responses)
        units = rows[:, None] * balance_matrix(self.S)[1]
        M, gaps = self._solve_once(delta, rows)
        outside = []
        for mode, gap in zip(self._modes, gaps, strict=True):
            own = np.abs(mode.left).max(axis=0) > 0
            if norm(units * mode.expand(gap)) > rtol * norm((units * delta)[:, own]):
                outside.append(mode.eigenvalue)
        if outside:
            raise NotAssignableError(
                f"delta is outside the range of the operator at the mode {name_modes(outside)}, "
                "where the plant has a transmission zero or fewer inputs than outputs. "
                "closest_moment finds the nearest target that can be reached.",
                modes=outside,
            )
        return M + self._solve_once(delta - self(M), rows)[0] if self._direct else M

    def __repr__(self) -> str:
        nu = len(self.S)
        return f"<MomentTransferOperator: {self._m}×{nu} -> {self._p}×{nu}, rank {self.rank}>"

    @cached_property
    def _parts(self) -> list[ModeOperator]:
        return [
            ModeOperator(response.gain, response.gain_size, mode.powers, mode.power_sizes)
            for mode, response in zip(self._modes, self._responses, strict=True)
        ]

    def _terms(self) -> Iterator[tuple[Array, Array]]:
        """Pairs ``(right, gain)`` with ``T_S(M) = Σ Re(gain @ M @ right)``."""
        for mode, response in zip(self._modes, self._responses, strict=True):
            for N, gain in zip(mode.powers, response.gain, strict=True):
                yield (1 if mode.is_real else 2) * mode.right @ N @ mode.left, gain

    def _basis(self, directions: list[list[Array]], rows: int) -> Array:
        pairs = zip(self._modes, directions, strict=True)
        vectors = [vec(matrix) for mode, own in pairs for matrix in real_directions(mode, own)]
        return orthonormal(np.reshape(vectors, (len(vectors), rows)).T)

    def _solve_once(self, delta: Array, rows: Array) -> tuple[Array, list[Array]]:
        pairs = zip(self._modes, self._parts, strict=True)
        solutions, gaps = zip(
            *(part.solve(delta @ m.right, rows) for m, part in pairs), strict=True
        )
        M = assemble(self._modes, solutions)
        kernels = [part.kernel() for part in self._parts]
        steps = nearest_combination(self._modes, kernels, -M, np.ones(M.shape))
        return assemble(self._modes, moved(solutions, steps, kernels)), list(gaps)
