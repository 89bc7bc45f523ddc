"""A state-space plant that knows its controls from its disturbances."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._core.arguments import Indices, as_indices, as_timebase, disturbance_matrices
from ..._core.arrays import Array
from ..signal_names import fresh_labels
from .state_space import LinearSystem, PortableStateSpace, as_state_space, transfer_behind


class Plant(PortableStateSpace):
    """The plant ``x' = A x + B u + P μ``, ``y = C x + D u + Q μ``, equation (1) of the paper.

    `u` is the control, and `μ` holds the disturbances and references that a generator drives.
    With no argument but `sys`, the disturbances enter with the controls (``P = B``, ``Q = D``),
    which is also how every function reads a plain system.

    A `Plant` is a `control.StateSpace` whose `B` and `D` cover all of its inputs. Arithmetic and
    indexing give a plain `StateSpace`, which forgets which inputs are which.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The system.
    P : (n, q) array_like, optional
    Q : (p, q) array_like, optional
        Add the disturbance inputs ``d[0]``, ``d[1]``, ... after those of `sys`. One that is
        left out is zero.
    control_indices, disturbance_indices : list of int or str, slice or int, optional
        Split the inputs of `sys`. One that is left out is the complement of the other. As in
        python-control, an integer `k` means the first `k` controls or the last `k` disturbances.
    name : str, optional
        The system's name; by default that of `sys`.

    Attributes
    ----------
    control_indices, disturbance_indices : list of int
        The positions of `u` and `μ` among the inputs.

    Examples
    --------
    >>> plant = cm.Plant(ct.ss(-1, 1, 1, 0), P=[1, 0], Q=[0, -1])
    >>> plant.input_labels, plant.disturbance_indices
    (['u[0]', 'd[0]', 'd[1]'], [1, 2])
    """

    def __init__(
        self,
        sys: LinearSystem,
        P: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        *,
        control_indices: Indices = None,
        disturbance_indices: Indices = None,
        name: str | None = None,
    ) -> None:
        sys = as_state_space(sys, "sys")
        controls, disturbances = split_inputs(sys, control_indices, disturbance_indices)
        P, Q = disturbance_matrices(P, Q, sys.nstates, sys.noutputs)
        added = P.shape[1]
        super().__init__(
            sys.A,
            np.hstack([sys.B, P]),
            sys.C,
            np.hstack([sys.D, Q]),
            dt=as_timebase(sys.dt).dt,
            name=sys.name if name is None else name,
            inputs=sys.input_labels
            + fresh_labels("d", added, sys.input_labels + sys.output_labels),
            outputs=sys.output_labels,
            states=sys.state_labels,
        )
        disturbances += range(sys.ninputs, sys.ninputs + added)
        self.control_indices = controls
        self.disturbance_indices = disturbances or list(controls)
        self._transfer = transfer_behind(sys)

    @property
    def P(self) -> Array:
        """The columns of `B` that belong to the disturbances."""
        return self.B[:, self.disturbance_indices]

    @property
    def Q(self) -> Array:
        """The columns of `D` that belong to the disturbances."""
        return self.D[:, self.disturbance_indices]

    def sample(self, Ts: float, *args: Any, **options: Any) -> Plant:
        """`control.StateSpace.sample`, keeping the controls apart from the disturbances.

        Examples
        --------
        >>> cm.Plant(ct.ss(-1, 1, 1, 0), P=2).sample(0.1).disturbance_indices
        [1]
        """
        return Plant(
            super().sample(Ts, *args, **options),
            control_indices=self.control_indices,
            disturbance_indices=self.disturbance_indices,
        )


def split_inputs(
    sys: ct.InputOutputSystem, control_spec: Indices, disturbance_spec: Indices
) -> tuple[list[int], list[int]]:
    labels = sys.input_labels
    if control_spec is None and disturbance_spec is None and isinstance(sys, Plant):
        matched = sys.control_indices == sys.disturbance_indices
        return list(sys.control_indices), [] if matched else list(sys.disturbance_indices)
    controls = as_indices(control_spec, "control_indices", labels)
    disturbances = as_indices(disturbance_spec, "disturbance_indices", labels, from_end=True)
    if disturbance_spec is None:
        disturbances = [index for index in disturbances if index not in controls]
    elif control_spec is None:
        controls = [index for index in controls if index not in disturbances]
    return controls, disturbances
