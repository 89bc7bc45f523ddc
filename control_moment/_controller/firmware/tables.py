"""The running law as the tables that controller.c.in reads."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal
from ..._core.tolerances import LONG_ROUNDING, MODEL_ROUNDING
from ..._plants.actuators import Limits
from ..limited_law import LimitedLaw
from ..linear_law import LinearLaw
from ..projection import PIVOTS_PER_CONTROL
from ..recovery_schedule import RecoverySchedule
from ..set_point_governor import FADING, SetPointGovernor
from .source import Table

# The slow gains of a schedule come from ill-conditioned Riccati equations, which cost two digits.
_SCHEDULE_ROUNDING = 100 * MODEL_ROUNDING
_PARTS = {
    "PATH": "the lags start",
    "MODEL": "the model's state z starts",
    "THETA": "the withheld share of the set points is",
    "HELD": "the last controls start",
}


@dataclass(frozen=True)
class Offsets:
    """Where the linear model was taken: the controller's inputs, the controls and all outputs."""

    inputs: Array
    controls: Array
    outputs: Array

    @property
    def is_given(self) -> bool:
        return bool(self.controls.any() or self.outputs.any())


@dataclass(frozen=True)
class Program:
    """What a C template is filled with. `features` switch on its optional parts."""

    sizes: dict[str, tuple[int, str]]
    tables: dict[str, Table]
    features: set[str]


def program_of(law: LinearLaw | LimitedLaw, offsets: Offsets, limits: Limits) -> Program:
    """For a discrete law between deviations. `limits` are absolute."""
    linear = law.parts if isinstance(law, LimitedLaw) else law
    (errors, inputs), controls = linear.wiring.shape, len(offsets.controls)
    sizes = {
        "INPUTS": (inputs, "references and measured outputs"),
        "ERRORS": (errors, "inputs of the compensator"),
        "CONTROLS": (controls, ""),
        "LAGS": (len(linear.path.A), "states of the set points' path"),
    }
    tables = {
        "INPUT_OFFSET": Table("The inputs at which the model was taken", offsets.inputs, False),
        "CONTROL_OFFSET": Table(
            "The controls at which the model was taken", offsets.controls, False
        ),
        **_linear_tables(linear),
    }
    features = {
        "shaped": linear.path.A.size,
        "modelled": linear.model.D.any() or linear.model.A.size,
    }
    parts = {"PATH": len(linear.path.A), "MODEL": len(linear.model.A)}
    if isinstance(law, LimitedLaw):
        tables |= _limit_tables(law, limits)
        parts |= {"THETA": bool(law.governor), "HELD": controls * bool(law.lag)}
        features |= {
            "limited": True,
            "limited_one" if controls == 1 else "limited_several": True,
            "rate_limited" if law.lag else "only_limited": True,
            "governed": bool(law.governor),
            "scheduled": bool(law.schedule),
            "dot": bool(law.governor or law.schedule),
        }
        sizes["MOST_PIVOTS"] = PIVOTS_PER_CONTROL * controls * (controls > 1), "in one projection"
        if law.governor:
            tables |= _governor_tables(law.governor, law.timebase.period)
        if law.schedule:
            scheduled, counts = _schedule_tables(law.schedule)
            tables, sizes = tables | scheduled, sizes | counts

    start = len(linear.compensator.A)
    for name, count in parts.items():
        sizes[name], start = (start * bool(count), f"where in x {_PARTS[name]}"), start + count
    sizes["STATES"] = start, "in all, with the compensator's first"
    return Program(
        {name: size for name, size in sizes.items() if size[0]},
        {name: table for name, table in tables.items() if table.is_needed},
        {name for name, is_on in features.items() if is_on},
    )


def _linear_tables(law: LinearLaw) -> dict[str, Table]:
    sections, model, errors = law.sections, law.model, len(law.wiring)
    lags, at_rest = law.path_at_rest
    # Where the path has no steady effect, the sum of its terms leaves a rounding.
    at_rest = at_rest * (np.abs(at_rest) > LONG_ROUNDING * np.abs(law.path.C) @ lags)
    F = law.recovery_gain  # it ignores delayed outputs, but for a rounding
    F = F * (np.abs(F) > LONG_ROUNDING * np.abs(F).max(axis=1, keepdims=True, initial=0))
    from_error, from_controls = law.takeover
    correction = np.linalg.solve(sections.to_states, law.correction)
    return {
        "WIRING": Table("From the inputs to the compensator's input e", law.wiring),
        "COMPENSATOR_DRIFT": Table("The compensator: x += DRIFT x + B e", sections.drift),
        "COMPENSATOR_B": Table("The compensator's B", sections.B),
        "COMPENSATOR_C": Table("The compensator's controls are C x + D e", sections.C),
        "COMPENSATOR_D": Table("The compensator's D", sections.D),
        "START_FROM_ERROR": Table("From e to the compensator's state at a takeover", from_error),
        "START_FROM_CONTROLS": Table("From the controls to that state", from_controls),
        "EXPECTED_ERROR": Table(
            "From the set points to e, once the path is at rest", at_rest[:errors]
        ),
        "FEEDFORWARD": Table("From the set points to their steady controls", at_rest[errors:]),
        "LAGS_AT_REST": Table("The set point that each lag of the path follows", lags),
        "PATH_RATES": Table(
            "The share of its way that a lag goes in a period", -law.timebase.drift(law.path.A)
        ),
        "PATH_TO_ERROR": Table("From the lags to e", -law.path.C[:errors]),
        "PATH_TO_CONTROLS": Table("From the lags to the controls", -law.path.C[errors:]),
        "MODEL_DRIFT": Table(
            "The model for anti-windup: z += DRIFT z + B u", law.timebase.drift(model.A)
        ),
        "MODEL_B": Table("The model's B", model.B),
        "MODEL_C": Table("The model adds C z + D u to e", -model.C),
        "MODEL_D": Table("The model's D", -model.D),
        "RECOVERY_GAIN": Table("From z to the controls that bring it back to 0", -F),
        "CORRECTION": Table("Anti-windup: from the excess to the compensator's states", correction),
    }


def _limit_tables(law: LimitedLaw, absolute: Limits) -> dict[str, Table]:
    tables = {
        "LOWEST": Table("The lower limits of the controls", absolute.low, False),
        "HIGHEST": Table("The upper limits", absolute.high, False),
        "LOW": Table("The lower limits, less the offsets", law.limits.low, False),
        "HIGH": Table("The upper limits, less the offsets", law.limits.high, False),
        "CONTROL_METRIC": Table(
            "Which controls are nearest, by their effect", law.inverse_metric, False
        ),
        "EXCESS": Table("From the wanted less the applied controls to the excess", -law.to_excess),
    }
    if law.lag:
        tables["FALL"] = Table("The least change in a period", law.lag * law.rates.low, False)
        tables["RISE"] = Table("The greatest change in a period", law.lag * law.rates.high, False)
    return tables


def _governor_tables(governor: SetPointGovernor, period: float) -> dict[str, Table]:
    return {
        "STEADY_CONTROLS": Table("The controls that would hold the set points", governor.gain),
        "LOWERING": Table(
            "From controls that are withheld to the set points", -governor.to_references
        ),
        "SET_POINT_METRIC": Table("Which set points are nearest", governor.inverse_distance, False),
        "OUTWARD": Table(
            "From a normal of the limits to what only presses on them", governor.to_outward
        ),
        "BLAME_METRIC": Table("The inner product of two changes of the controls", governor.metric),
        "THETA_RISE": Table("How fast the withheld share rises", np.array(period * governor.rate)),
        "THETA_FADING": Table("How fast that share fades, beside its rise", np.array(FADING)),
    }


def _schedule_tables(
    schedule: RecoverySchedule,
) -> tuple[dict[str, Table], dict[str, tuple[int, str]]]:
    """Behind a delay, the gains read only the plant's predicted state, which is a few numbers."""
    sizes, slopes = (each[:, each.any(axis=(0, 2))] for each in (schedule.sizes, schedule.slopes))
    rows = np.vstack([each.reshape(-1, sizes.shape[2]) for each in (schedule.gains, sizes, slopes)])
    rows = rows * reciprocal(np.abs(rows).max(axis=1))[:, None]
    R, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(R.diagonal()) > _SCHEDULE_ROUNDING * abs(R[0, 0])))
    loss, kept = np.empty((rank, len(order))), order[:rank]
    loss[:, order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank])
    tables = {
        "LOSS": Table(
            "From z to what the schedule reads", loss * (np.abs(loss) > _SCHEDULE_ROUNDING)
        ),
        "SCHEDULE": Table("Ever slower gains for the recovery", schedule.gains[..., kept], False),
        "STRENGTHS": Table("How far each gain moves the plant's poles", schedule.strengths, False),
        "DEMANDS": Table(
            "Each gain's later controls, as shares of the room", sizes[..., kept], False
        ),
        "RATE_DEMANDS": Table(
            "Each gain's later rates, as shares of their limits", slopes[..., kept], False
        ),
    }
    counts = {
        "GAINS": (len(schedule.gains), "in the schedule of the recovery"),
        "LOSSES": (rank, "numbers that such a gain reads"),
        "DEMAND_ROWS": (sizes.shape[1], "for each gain"),
        "RATE_ROWS": (slopes.shape[1], "for each gain"),
    }
    return tables, counts
