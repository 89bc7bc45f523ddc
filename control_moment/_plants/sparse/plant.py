"""Large sparse and descriptor plants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._core.arguments import (
    MatrixLike,
    as_array,
    as_called,
    as_labels,
    as_matrix,
    as_matrix_or_zero,
    as_name,
    as_square,
    as_timebase,
    disturbance_matrices,
)
from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._linalg.pencil import Pencil
from ..._linalg.resolvent import Resolvent
from ..signal_names import fresh_labels, numbered


class SparsePlant:
    """The plant ``E x' = A x + B u + P μ``, ``y = C x + D u + Q μ``, with sparse `A` and `E`.

    `A` and `E` are never made dense. A moment costs one sparse LU factorisation for each real
    eigenvalue or conjugate pair of `S`.

    Parameters
    ----------
    A : (n, n) sparse matrix or array_like
    B : (n, m) array_like
    C : (p, n) array_like
    D : (p, m) array_like, optional
        The matrices from the controls to the outputs. `D` is zero by default.
    E : (n, n) sparse matrix or array_like, optional
        The mass matrix, which may be singular; the identity by default.
    P : (n, q) array_like, optional
    Q : (p, q) array_like, optional
        Where the disturbances enter. With neither, they enter with the controls.
    dt : float or bool, optional
        The time base, as in python-control.
    inputs, outputs : list of str, optional
        The names of the `m` controls and of the outputs.
    name : str, optional
        The system's name.

    Attributes
    ----------
    A, B, C, D, E, dt, name
        Copies of the arguments. `E` is None for the identity.
    P, Q : ndarray or None
        None if the disturbances enter with the controls.
    input_labels, output_labels : list of str
        The controls come first among the inputs.

    Examples
    --------
    >>> import scipy.sparse
    >>> n = 9999  # a rod, heated at one end and measured in the middle
    >>> A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    >>> rod = cm.SparsePlant(A, np.eye(n, 1), np.eye(1, n, n // 2))
    >>> cm.moment(rod, cm.SignalGenerator.constant()).round(6)
    array([[0.5]])
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        *,
        E: MatrixLike | None = None,
        P: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        dt: float | bool | None = 0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        name: str = "plant",
    ) -> None:
        self.A = _as_sparse(A, "A")
        n = self.A.shape[0]
        self.E = None if E is None else _as_sparse(E, "E")
        if self.E is not None and self.E.shape != (n, n):
            raise MomentError(f"E has shape {self.E.shape}, expected {(n, n)}, like A")
        self.B = as_matrix(B, "B", n, None, "one row for each state").copy()
        self.C = as_matrix(C, "C", None, n, "one column for each state").copy()
        p, m = len(self.C), self.B.shape[1]
        self.D = as_matrix_or_zero(0 if D is None else D, "D", p, m).copy()

        P, Q = disturbance_matrices(P, Q, n, p)
        q = P.shape[1]
        self.P: Array | None = P.copy() if q else None
        self.Q: Array | None = Q.copy() if q else None
        self.dt, self.name = as_timebase(dt).dt, as_name(name, "name")
        self.output_labels = as_labels(outputs, "outputs", numbered("y", p))
        self.input_labels = as_labels(inputs, "inputs", numbered("u", m))
        self.input_labels += fresh_labels("d", q, self.input_labels + self.output_labels)

    @property
    def nstates(self) -> int:
        """The number of states."""
        return len(self.B)

    @property
    def ninputs(self) -> int:
        """The number of controls and separate disturbances."""
        return len(self.input_labels)

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return len(self.C)

    def __call__(self, x: ArrayLike) -> Array | complex:
        """The transfer function from all inputs, at the complex points `x`.

        As in python-control, the shape is (outputs, inputs, points), and that of `x` for a plant
        with one input and one output. Each point costs one factorisation.

        Examples
        --------
        >>> cm.SparsePlant(-1, 1, 1)([0, 1j])
        array([1. +0.j , 0.5-0.5j])
        """
        points, pencil = as_array(x, "x", allow_complex=True), Pencil(self.A, self.E)
        B, D = self._all_inputs
        gains = [self.C @ Resolvent(pencil, complex(point)).solve(B) + D for point in points.flat]
        return as_called(np.array(gains, complex).reshape(-1, *D.shape), points)

    @property
    def _all_inputs(self) -> tuple[Array, Array]:
        if self.P is None or self.Q is None:
            return self.B, self.D
        return np.hstack([self.B, self.P]), np.hstack([self.D, self.Q])

    def __repr__(self) -> str:
        return (
            f"<SparsePlant {self.name}: {self.input_labels} -> {self.output_labels}, "
            f"{self.nstates:,} states, {as_timebase(self.dt)}>"
        )


def _as_sparse(value: Any, name: str) -> Any:
    if not scipy.sparse.issparse(value):
        value = as_square(value, name)
    if value.shape != (value.shape[0],) * 2 or not value.shape[0]:
        raise MomentError(f"{name} has shape {value.shape}, expected a square matrix")
    matrix = scipy.sparse.csc_array(value, copy=True)
    matrix.data = np.ascontiguousarray(as_array(matrix.data, name))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
