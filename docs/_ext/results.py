"""The objects that users get back, whose classes are not exported."""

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
from control_moment._records.frequency.result import EstimatedResponse

# How to get each.
ORIGINS = {
    Margins: "`MomentAssignment.margins` or `ToneCanceller.margins`",
    PID: "`MomentAssignment.pid`",
    RMS: "`MomentAssignment.rms`",
    MomentResponse: "`MomentAssignment.response`",
    Controller: "`MomentAssignment.controller` or `ToneCanceller.controller`",
    ToneResponse: "`ToneCanceller.response`",
    FittedPlant: "`fit_plant`",
    EstimatedResponse: "`estimate_frequency_response`",
    MomentEstimate: "`estimate_moment`",
    Assignability: "`assignability`",
    SteadyStateMap: "`moment` or `invariant_manifold`, with an `operating_point`",
    Region: "`SteadyStateMap.region`",
}
# Attributes that only the package itself uses, although they have no underscore.
INTERNAL = {
    SteadyStateMap: "deviations remainder rows",
    Region: "timebase to_coordinates to_states of constants basis states points clamped motion "
    "rates holds",
}
