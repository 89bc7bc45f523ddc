"""The objects that users get back, whose classes are not exported."""

from dataclasses import dataclass, field

import control_moment as cm
from control_moment._canceller.controller import CancellerController
from control_moment._canceller.simulation import ToneResponse
from control_moment._controller.controller import Controller
from control_moment._design.pid import PID
from control_moment._loops.margins import Margins
from control_moment._loops.response import MomentResponse
from control_moment._loops.rms import RMS
from control_moment._moments.assignability import Assignability
from control_moment._nonlinear.region import Region
from control_moment._nonlinear.steady_state_map import SteadyStateMap
from control_moment._records.estimation import MomentEstimate
from control_moment._records.fit.plant import FittedPlant


@dataclass
class Result:
    """A kind of result, and where its description is to be found."""

    title: str
    variable: str  # the name under which its attributes are shown
    kind: type
    origin: str  # how to get one
    described_by: object = None  # a property, or a function with a Returns section
    more: dict[str, str] = field(default_factory=dict)  # attributes that no docstring describes
    internal: str = ""  # attributes that are not for users


Design = cm.MomentAssignment
LABELS = {"output_labels": "The names of the outputs."}
RESULTS = {
    "margins": Result(
        "Margins",
        "margins",
        Margins,
        "`MomentAssignment.margins` or `ToneCanceller.margins`",
        Design.margins,
    ),
    "pid": Result("PID gains", "pid", PID, "`MomentAssignment.pid`", Design.pid),
    "rms": Result("RMS values", "rms", RMS, "`MomentAssignment.rms`", Design.rms),
    "response": Result(
        "Response of a design",
        "response",
        MomentResponse,
        "`MomentAssignment.response`",
        more={
            "steady_state_label": "What the plot's legend calls the steady state.",
            "discrete": "Whether the plot draws the signals as held samples.",
        },
    ),
    "controller": Result(
        "Controller of a design",
        "controller",
        Controller,
        "`MomentAssignment.controller`",
        Design.controller,
    ),
    "tone-response": Result(
        "Response of a canceller", "tone_response", ToneResponse, "`ToneCanceller.response`"
    ),
    "tone-controller": Result(
        "Controller of a canceller",
        "tone_controller",
        CancellerController,
        "`ToneCanceller.controller`",
        internal="belongs_to",
    ),
    "fitted-plant": Result("Fitted plant", "fitted_plant", FittedPlant, "`fit_plant`"),
    "estimate": Result(
        "Estimated moment",
        "estimate",
        MomentEstimate,
        "`estimate_moment`",
        cm.estimate_moment,
        LABELS,
    ),
    "report": Result(
        "Assignability report",
        "report",
        Assignability,
        "`assignability`",
        cm.assignability,
        LABELS
        | {
            "M_des": "The target that was tested.",
            "conditions": "The outcome of each test, as the summary prints it.",
        },
    ),
    "steady-state": Result(
        "Nonlinear steady state",
        "steady_state_map",
        SteadyStateMap,
        "`moment` or `invariant_manifold` with an `operating_point`, and as `M_des`, `M_cl` and "
        "`M_c` of a nonlinear design",
        cm.moment,
        {"labels": "The names of the signals."},
        internal="deviations remainder rows",
    ),
    "region": Result(
        "Region of a nonlinear steady state",
        "region",
        Region,
        "`steady_state_map.region`",
        internal="timebase to_coordinates to_states of constants basis states points clamped "
        "motion rates holds",
    ),
}
