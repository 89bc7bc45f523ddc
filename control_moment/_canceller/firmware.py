"""`write_c` for a canceller: its tables and constants, for canceller.c.in."""

from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np

from .._controller.firmware.export import Labels, Target, signal_lines, usage
from .._controller.firmware.rounding import (
    MOST_MOMENT_ERROR,
    refusal,
    require_resolved,
    rounded,
    stored,
    stored_sections,
)
from .._controller.firmware.source import Table
from .._controller.firmware.tables import Program, guard_program
from .._controller.reading_guard import LARGEST
from . import finder
from .gain_table import GainTable
from .law import LEAST_SCALE, RECOVERY, YIELD, CancellerLaw
from .tuning import with_middles

_FINDER_CONSTANTS = {
    "SPACING": "The ratio of the angles of neighbouring resonators",
    "BIN_RATE": "The rate of a resonator, as a share of its angle",
    "WIDE": "A new tracker's bandwidth, as a share of its angle",
    "NARROWING": "Later it is this, divided by the age",
    "NARROW": "The least bandwidth, as a share of the canceller's rate",
    "PROBATION": "The age from which a tracker is judged, times its first bandwidth",
    "ROOM": "The greatest bandwidth, as a share of the distance to a tracker of like power",
    "CROWDED": "But at least this share of the usual one",
    "STANDS": "The power of a peak over that of the tracker which it replaces",
    "PRESENT": "The power over the floor from which a tracker is a tone",
    "ABSENT": "The power over the floor that a tracker needs to start and to go on",
    "FAINTEST": "The least power of a tone, as a share of that of all",
    "MASK": "A tracker masks weaker ones within so many bandwidths, and ever less beyond",
    "YOUTH": "The age, times its first bandwidth, up to which a tracker is sheltered",
    "SHELTER": "No other starts within so many of its bandwidths meanwhile",
    "CROSSING": "Trackers cross if their sweeps differ by this, times their bandwidth squared",
}


def export(target: Target, law: CancellerLaw, labels: Labels, summary: object) -> None:
    """Check the rounded law, and write it."""
    tones = law.core.tones
    gains = law.core.gains.shortened(float(np.finfo(target.precision).eps))
    guard = guard_program(law.guard)
    tables = rounded(_tables(law, gains) | guard.tables, target.precision)
    sizes = law.guard.reach * law.input_units, law.guard.spans * law.core.units.controls
    require_resolved(law.offsets, *sizes, target.precision)
    error = _left_by_rounding(law, gains, target.precision)
    speed = ["The last input is the speed, in rad/s."] * (tones.orders is not None)
    offsets = replace(law.offsets, inputs=np.append(law.offsets.inputs, 0))
    about = [usage(target.name, tones.timebase, offsets), *speed]
    about += [signal_lines(labels, offsets, {"limits": law.limits})]
    about += [f"Rounding to {target.precision} leaves about {error:.0e} of a tone.", str(summary)]
    features = {"canceller", "limited", "guarded", "finder" if law.finder else "tachometer"}
    features |= {"references"} if len(law.offsets.inputs) > len(law.offsets.outputs) else set()
    template = resources.files(__package__) / "canceller.c.in"
    program = Program(_sizes(law, gains) | guard.sizes, tables, features)
    target.write(template, program, labels, tones.timebase, about)


def _sizes(law: CancellerLaw, gains: GainTable) -> dict[str, tuple[int, str]]:
    core, layout = law.core, law.layout
    sizes = {
        "READINGS": (len(law.offsets.inputs), "references and outputs"),
        "OUTPUTS": (len(law.offsets.outputs), ""),
        "CONTROLS": (len(law.offsets.controls), ""),
        "TONES": (core.tones.count, ""),
        "PIECES": (len(gains.starts), "of the table of gains"),
        "TERMS": (gains.series.shape[1], "of each Chebyshev series"),
        "POINTS": (len(law.schedule.points), "of the table of rates"),
        "COMPENSATOR_STATES": (core.signals["compensator"].stop, "these come first"),
        "FILTER_STATES": (layout["filters"].stop, ""),
        "SIGNALS": (core.signals["excess"].stop, "the filters' states, and the next five"),
    }
    for name in ("error", "output", "drive", "control", "excess"):
        sizes[f"{name.upper()}_SIGNAL"] = core.signals[name].start, ""
    sizes["STATES"] = law.order, "the filters' states, and the parts that start at these indices"
    starts = {name: layout[name].start for name in list(layout)[1:-1]}
    if law.finder:
        starts |= {
            f"finder_{name}": layout["finder"].start + part.start
            for name, part in law.finder.layout.items()
        }
    sizes |= {f"{name.upper()}_AT": (start, "") for name, start in starts.items()}
    if law.finder:
        sizes["BINS"] = len(law.finder.bins), "resonators"
        sizes["NEIGHBOURS"] = finder.NEIGHBOURS, "to either side, for the noise floor"
        sizes["SURVEY_SAMPLES"] = law.finder.survey_period, "from one survey to the next"
    return sizes


def _tables(law: CancellerLaw, gains: GainTable) -> dict[str, Table]:
    core, tones, wiring = law.core, law.core.tones, law.core.wiring
    dense: dict[str, tuple[str, Any]] = {
        "INPUT_OFFSET": ("The readings at which the model was taken", law.offsets.inputs),
        "INPUT_UNIT": ("The size of one unit of each", law.input_units),
        "CONTROL_OFFSET": ("The controls at which the model was taken", law.offsets.controls),
        "CONTROL_UNIT": ("The size of one unit of each", core.units.controls),
        "LOW": ("The least controls", law.limits.low),
        "HIGH": ("The greatest controls", law.limits.high),
        "BAND": ("Where the canceller acts, in rad per sample", tones.ends),
        "POINT": ("Points of the band", law.schedule.points),
        "RATE": ("The share of a phasor's error that a sample removes there", law.schedule.rates),
        "PIECE_START": ("Where each piece of the gains starts, in rad per sample", gains.starts),
        "WIDTH": ("Its width", gains.widths),
        "GAIN": (
            "By piece, control, output and term: the real and imaginary part of the inverse gain",
            np.ascontiguousarray(gains.series.transpose(0, 2, 3, 1)).view(float),
        ),
        "LARGEST": ("A reading beyond this, in units, is a fault", LARGEST * law.guard.reach),
        "YIELD": ("How fast the tones are scaled down at a limit", YIELD),
        "RECOVERY": ("How fast they return", RECOVERY),
        "LEAST_SCALE": ("How far they are scaled down at most", LEAST_SCALE),
        "LEAST_POWER": ("Keeps quotients finite", finder.LEAST_POWER),
    }
    if law.guard.can_doubt:
        dense["DOWN"] = "How far a tone can take the controls down, in units", law.swing[0]
        dense["UP"] = "And up", law.swing[1]
    if own := law.finder:
        dense |= {name: (words, getattr(finder, name)) for name, words in _FINDER_CONSTANTS.items()}
        dense |= {
            "WIDEST": ("The greatest bandwidth of a tracker", own.widest),
            "RANGE": ("How far a tracker may go", own.reach),
            "BIN": ("The angle of each resonator", own.bins),
            "BIN_TURN": ("exp(j angle) - 1 for each", np.expm1(1j * own.bins).view(float)),
        }
    else:
        dense["PERIOD"] = "The sampling period", tones.timebase.period
        dense["ORDER"] = "The tones, as multiples of the speed", tones.orders
    sparse = {
        "FEEDBACK": ("From the signals to the compensator's controls", wiring.feedback),
        "CANCELLING": ("To the canceller's controls", wiring.cancelling),
        "RESIDUAL": ("To the residual: the disturbance as without the canceller", wiring.residual),
        "CHANGE": ("To the change of the filters' states", wiring.change),
        "TAKEOVER": ("From readings and controls to the states that give them", law.takeover),
    }
    tables = {name: Table(words, np.asarray(x, float), False) for name, (words, x) in dense.items()}
    return tables | {name: Table(words, values) for name, (words, values) in sparse.items()}


def _left_by_rounding(law: CancellerLaw, gains: GainTable, dtype: np.dtype[Any]) -> float:
    """The share of a tone that is left because the table no longer inverts the rounded model."""
    own, tones = law.core.filters, law.core.tones
    shaping, residual = (stored_sections(each, dtype) for each in (own.shaping, own.residual))
    _, W, R = replace(own, shaping=shaping, residual=residual).systems
    points = with_middles(law.schedule.points)
    angles, p = np.outer(points, tones.multiples), len(residual.C)
    z = np.exp(1j * angles.ravel())
    table = GainTable(*(stored(each, dtype) for each in (gains.starts, gains.widths, gains.series)))
    product = R.response(z)[:, :, p:] @ W.response(z) @ table(angles.ravel())
    # A phasor that turns slightly off its tone leaves that error, divided by its rate.
    detuning = np.finfo(dtype).eps * (angles.max(axis=1) / law.schedule(points)).max()
    error = float(np.linalg.norm(product - np.eye(p), 2, axis=(1, 2)).max() + detuning)
    is_stable = np.abs(np.append(W.poles, R.poles)).max() < 1
    if not is_stable or not error <= MOST_MOMENT_ERROR:
        cause = f"{error:.0e} of a tone may be left" if is_stable else "a filter is not stable"
        raise refusal(dtype, cause, "Design for a shorter settling_time or a longer period")
    return error
