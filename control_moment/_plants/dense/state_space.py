"""Checked `control.StateSpace` objects, and a subclass of it that survives copying."""

from typing import Any, TypeAlias

import control as ct

from ..._core.arguments import require_finite
from ..._core.arrays import Array
from ..._core.errors import MomentError
from ..._core.size_limits import DENSE_STATES, require_within
from ..signal_names import naming_of, require_distinct_labels
from .transfer import TransferForm, realize

LinearSystem: TypeAlias = ct.StateSpace | ct.TransferFunction


class PortableStateSpace(ct.StateSpace):
    """A `StateSpace` that can be pickled, and whose copies do not read the original's matrices."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, **naming: Any) -> None:
        super().__init__(A, B, C, D, remove_useless_states=False, **naming)

    def __reduce__(self) -> tuple[Any, ...]:
        # The update functions are closures over this object, so the constructor remakes them.
        extras = {key: value for key, value in vars(self).items() if not callable(value)}
        return _restore, (type(self), (self.A, self.B, self.C, self.D), naming_of(self)), extras


def _restore(
    kind: type[PortableStateSpace], matrices: tuple[Array, ...], naming: dict[str, Any]
) -> PortableStateSpace:
    system = kind.__new__(kind)
    PortableStateSpace.__init__(system, *matrices, **naming)
    return system


class RealizedTransfer(PortableStateSpace):
    """The state-space form of a transfer function, which remembers its coefficients."""

    def __init__(self, sys: ct.TransferFunction, name: str) -> None:
        self._transfer = realize(sys, name)
        form = self._transfer.realization
        naming = {"name": sys.name, "inputs": sys.input_labels, "outputs": sys.output_labels}
        super().__init__(form.A, form.B, form.C, form.D, dt=sys.dt, **naming)


def transfer_behind(sys: ct.StateSpace) -> TransferForm | None:
    """The transfer function that `sys` was made from here, if any."""
    return getattr(sys, "_transfer", None)


def state_space(A: Array, B: Array, C: Array, D: Array, **naming: Any) -> ct.StateSpace:
    """A plain `StateSpace` that keeps all of its states, whatever the user's defaults are."""
    return ct.StateSpace(A, B, C, D, remove_useless_states=False, **naming)


def as_state_space(sys: Any, name: str) -> ct.StateSpace:
    """`sys` as a finite `StateSpace` with distinct signal names."""
    if isinstance(sys, ct.TransferFunction):
        require_distinct_labels(sys, name)
        sys = RealizedTransfer(sys, name)
    elif isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace):
        raise TypeError(
            f"{name} is a nonlinear system. Linearise it with ct.linearize, or pass "
            "operating_point= to moment, invariant_manifold or a design function."
        )
    elif not isinstance(sys, ct.StateSpace):
        raise TypeError(
            f"{name} must be a linear system, such as ct.ss(A, B, C, D), not {type(sys).__name__}"
        )
    require_within(
        sys.nstates,
        DENSE_STATES,
        f"the number of states of the dense system {name}",
        "Pass it as a SparsePlant.",
    )
    for letter in "ABCD":
        require_finite(getattr(sys, letter), f"the matrix {letter} of {name}")
    if not sys.ninputs or not sys.noutputs:
        raise MomentError(f"{name} needs at least one input and one output")
    require_distinct_labels(sys, name)
    return sys
