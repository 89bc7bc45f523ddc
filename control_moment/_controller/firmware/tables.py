"""The running law as the tables that controller.c.in reads."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._core.arrays import Array, reciprocal
from ..._core.tolerances import LONG_ROUNDING, MODEL_ROUNDING
from ..._plants.actuators import Limits
from ..integrator_clamp import IntegratorClamp
from ..limited_law import LimitedLaw
from ..linear_law import LinearLaw
from ..long_steps import LongSteps
from ..projection import PIVOTS_PER_CONTROL
from ..reading_guard import LARGEST, PATIENCE_GROWTH, SLIGHT, SURPRISE, ReadingGuard
from ..recovery_schedule import RecoverySchedule
from ..set_point_governor import SetPointGovernor
from .source import Table

# The slow gains of a schedule come from ill-conditioned Riccati equations, which cost two digits.
_SCHEDULE_ROUNDING = 100 * MODEL_ROUNDING
_PARTS = {
    "PATH": "the lags start",
    "MODEL": "the model's state z starts",
    "HELD": "the last controls start",
    "REFERENCES": "the last references start",
    "FURTHEST": "the governor's states start",
    "GUARD": "the guard's states start",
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
    guard = law.guard if isinstance(law, LimitedLaw) else None
    reach = guard.reach if guard else linear.reach(np.ones(controls))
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
        "REACH": Table("The errors that take the controls across", reach, False),
        "LARGEST": Table("An input of so many reaches counts as NaN", np.array(LARGEST)),
        **_linear_tables(linear),
    }
    features = {
        "shaped": linear.path.A.size,
        "modelled": linear.model.D.any() or linear.model.A.size,
    }
    parts = {"PATH": len(linear.path.A), "MODEL": len(linear.model.A)}
    if isinstance(law, LimitedLaw) and (law.limits.is_finite or law.lag):
        tables |= _limit_tables(law, limits)
        parts["HELD"] = controls * bool(law.lag)
        features |= {
            "limited": True,
            "limited_one" if controls == 1 else "limited_several": True,
            "rate_limited" if law.lag else "only_limited": True,
            "governed": bool(law.governor),
            "scheduled": bool(law.schedule),
            "dot": bool(law.governor or law.schedule),
        }
        if controls > 1:
            sizes["MOST_PIVOTS"] = PIVOTS_PER_CONTROL * controls, "in one projection"
        if law.governor:
            tables |= _governor_tables(law.governor)
            parts["FURTHEST"] = controls
        if law.clamp:
            tables |= _clamp_tables(law.clamp)
        if law.long_steps:
            tables |= _long_step_tables(law.long_steps)
            parts["REFERENCES"] = len(law.long_steps.longest)
        if law.schedule:
            scheduled, counts = _schedule_tables(law.schedule)
            tables, sizes = tables | scheduled, sizes | counts

    if guard:
        guarding = guard_program(guard)
        tables, sizes = tables | guarding.tables, sizes | guarding.sizes
        parts["GUARD"], features["guarded"] = guard.order, True

    start = len(linear.compensator.A)
    for name, count in parts.items():
        if count:
            sizes[name], start = (start, f"where in x {_PARTS[name]}"), start + count
    sizes["STATES"] = start, "in all, with the compensator's first"
    summed = linear.order + parts.get("HELD", 0)
    sizes["LINEAR_STATES"] = linear.order, "of the compensator, the path and the model"
    sizes["SUMMED_STATES"] = summed, "that have a carry"
    return Program(
        sizes,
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
        "ERROR_TO_START": Table("From e to the compensator's state at a takeover", from_error),
        "CONTROLS_TO_START": Table("From the controls to that state", from_controls),
        "EXPECTED_ERROR": Table(
            "From the set points to e, once the path is at rest", at_rest[:errors]
        ),
        "FEEDFORWARD": Table("From the set points to their steady controls", at_rest[errors:]),
        "LAGS_AT_REST": Table("The set point that each lag of the path follows", lags),
        "PATH_RATES": Table(
            "The share of its way that a lag goes in a period", -law.timebase.drift(law.path.A)
        ),
        "PATH_TO_ERROR": Table("From the lags to e", -law.path.C[:errors]),
        "PATH_TO_FEEDFORWARD": Table("From the lags to the controls", -law.path.C[errors:]),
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


def _clamp_tables(clamp: IntegratorClamp) -> dict[str, Table]:
    return {
        "GROWTH": Table("From e to how the integrators move the controls", clamp.growth),
        "TO_INTEGRATORS": Table("From the controls to the integrators", clamp.to_sections),
        "FLOOR": Table("The integrators push no control below this", clamp.bounds.low, False),
        "CEILING": Table("Nor above this", clamp.bounds.high, False),
    }


def _long_step_tables(steps: LongSteps) -> dict[str, Table]:
    return {
        "LONGEST": Table("The longest steps that the linear loop gets", steps.longest, False),
        "SHIFT": Table("From the rest of a step to the states", steps.shift),
    }


def guard_program(guard: ReadingGuard) -> Program:
    """What guard.c.in reads, and the tables for a start."""
    sensors, inputs = guard.wiring.shape
    sizes = {"SENSORS": (sensors, ""), "FIRST_SENSOR": (inputs - sensors, "among the inputs")}
    tables = {
        "TO_REST": Table("From the inputs to those of a loop that rests there", guard.to_rest),
        "HOLDING": Table("From the inputs to the controls that hold it there", guard.holding),
    }
    if guard.can_doubt:
        tables |= {
            "WIRING": Table("From the inputs to the compensator's input e", guard.wiring),
            "REACH": Table("The errors that take the controls across", guard.reach, False),
            "KICK": Table("The most that one false reading moves the controls", guard.kick),
            "SLIGHT": Table("A jump is longer than this share of the reach", np.array(SLIGHT)),
            "SURPRISE": Table("And it is longer than so many times the pace", np.array(SURPRISE)),
            "MEMORY": Table("The share of the pace that outlasts a period", np.array(guard.memory)),
            "PATIENCE_GROWTH": Table(
                "Each sample of doubt admits a jump so many times longer", np.array(PATIENCE_GROWTH)
            ),
        }
    return Program(sizes, {name: each for name, each in tables.items() if each.is_needed}, set())


def _governor_tables(governor: SetPointGovernor) -> dict[str, Table]:
    return {
        "STEADY_GAIN": Table("The controls that would hold the set points", governor.gain),
        "STEADY_GAIN_OF_READINGS": Table(
            "The controls that would hold the outputs", governor.gain_of_readings
        ),
        "TO_SET_POINTS": Table("From steady controls to the set points", governor.to_references),
        "UNGOVERNED": Table("The inputs that take no steady controls", governor.ungoverned),
        "SET_POINT_METRIC": Table("Which set points are nearest", governor.inverse_distance, False),
        "OUTWARD": Table(
            "From a normal of the limits to what only presses on them", governor.to_outward
        ),
        "LEAD": Table("How far a lowered set point stays ahead, in controls", governor.lead, False),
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
