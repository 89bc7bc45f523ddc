"""Round the tables to the processor's type, and check the loop that they then give."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.errors import AccuracyError
from ..._core.runner import SERIAL
from ..._loops.check import Checked
from ..._plants.closed_loop import UnstableLoop
from ..._plants.dense.state_space import state_space
from ..._plants.kinds import loop_around
from ..linear_law import LinearLaw
from ..sections import Sections
from .source import Table
from .tables import Offsets

# The share of the uncontrolled response by which rounding may move the steady state: 60 dB.
MOST_MOMENT_ERROR = 1e-3
# A projection inverts parts of its metric, and needs this many times the rounding unit to spare.
_SPARE = 30
# With steps above this share of a large change, a signal is no better than one of four bits.
_COARSEST = 1 / 16


def rounded(tables: dict[str, Table], dtype: np.dtype[Any]) -> dict[str, Table]:
    """The tables in `dtype`, without the entries that underflow."""
    result = {}
    for name, table in tables.items():
        with np.errstate(over="ignore"):
            values = table.values.astype(dtype)
        values = np.where(np.abs(values) < np.finfo(dtype).tiny, dtype.type(0), values)
        is_lost = table.values.any() and not values.any()
        if is_lost or np.any(np.isinf(values) != np.isinf(table.values)):
            raise refusal(dtype, "a coefficient is out of range", "Choose units nearer to 1")
        if name.endswith("_METRIC") and not _is_definite(values):
            raise refusal(dtype, "the controls act too much alike to be told apart at their limits")
        result[name] = replace(table, values=values)
    return result


def require_resolved(offsets: Offsets, reach: Array, spans: Array, dtype: np.dtype[Any]) -> None:
    """Refuse offsets beside which `dtype` cannot tell the signals apart that the loop works with.

    `reach` and `spans` are large changes of the inputs and of the controls. If a span is NaN, so
    that nothing says how large the signals are, no offset is too large.
    """
    if np.isnan(spans).any():
        return
    signals = {
        "output_offset": (offsets.inputs, reach),
        "control_offset": (offsets.controls, spans),
    }
    for name, (values, sizes) in signals.items():
        steps = np.spacing(np.abs(values).astype(dtype))
        for index in np.flatnonzero(steps > _COARSEST * sizes):
            raise refusal(
                dtype,
                f"a signal near the {name} {values[index]:g} moves in steps of {steps[index]:.3g}, "
                f"where {sizes[index]:.3g} is a large change",
                f"Subtract the offset outside the controller and leave out {name}",
            )


def stored(values: Array, dtype: np.dtype[Any]) -> Array:
    """Real or complex values as the processor holds them, in double precision again."""
    parts = np.ascontiguousarray(values).view(float)
    return parts.astype(dtype).astype(float).view(values.dtype)


def stored_sections(sections: Sections, dtype: np.dtype[Any]) -> Sections:
    names = "drift", "B", "C", "D"
    return replace(sections, **{name: stored(getattr(sections, name), dtype) for name in names})


def checked_moment_error(checked: Checked, law: LinearLaw, dtype: np.dtype[Any]) -> float:
    """The error of the steady state with rounded coefficients, if the loops are still good."""
    problem, K = checked.problem, stored_sections(law.sections, dtype).sampled_system()
    system = state_space(*K.matrices, dt=law.timebase.dt)
    drift, B, F = (
        stored(each, dtype)
        for each in (law.timebase.drift(law.model.A), law.model.B, law.recovery_gain)
    )
    recovery = np.eye(len(drift)) + drift - B @ F
    if law.timebase.decay_rate(np.linalg.eigvals(recovery)) <= 0:
        raise refusal(dtype, "the anti-windup is not stable")
    errors = []
    for plant in checked.plants:
        loop = loop_around(plant.model, system, problem.regulated, problem.measured)
        try:
            loop.stability(problem.reachable.modes, 0.0, False, SERIAL)
            if plant.response and (
                law.timebase.decay_rate(plant.response.loop_poles(K, problem.measured, 0.0)) <= 0
                or not plant.response.confirms_stability(K, problem.measured)
            ):
                raise UnstableLoop("")
            if problem.generator.nstates and (not plant.label or problem.is_all_robust):
                M = loop.moments(problem.generator, problem.moment_error, SERIAL)[0]
                errors.append(problem.moment_error(M))
        except UnstableLoop:
            raise refusal(dtype, f"the loop around {plant.label or 'sys'} is not stable") from None
    if (error := max(errors, default=0.0)) > max(MOST_MOMENT_ERROR, problem.rtol):
        raise refusal(
            dtype,
            f"the steady state is off by {error:.2g} of the uncontrolled response",
            "Ask for a faster loop or an internal model (robust=True)",
        )
    return error


def _is_definite(metric: Array) -> bool:
    """Whether the matrix is positive definite by more than its rounding, in any units."""
    sizes = np.sqrt(metric.diagonal().astype(float))
    if not sizes.all():
        return False
    least = np.linalg.eigvalsh(metric / np.outer(sizes, sizes))[0]
    return bool(least > _SPARE * np.finfo(metric.dtype).eps)


def refusal(dtype: np.dtype[Any], cause: str, remedy: str = "Ask for less") -> AccuracyError:
    """The error for a law that rounding spoils."""
    wider = ", or pass dtype='float64'" * (dtype == np.float32)
    return AccuracyError(f"with the coefficients rounded to {dtype}, {cause}. {remedy}{wider}.")
