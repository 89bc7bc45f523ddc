"""``method='low_gain'``: a compensator of order ν for a stable plant."""

from ...._analysis.conditions import check_conditions, require
from ...._analysis.problem import Problem
from ...._errors import MomentError
from ...._evaluation.check import Candidate, Checked, check_only
from ...._models.arguments import as_positive
from ...._models.measured import MeasuredModel
from ...._models.state_model import StateModel
from ...options import DesignOptions
from ..method import Method
from .family import LowGainFamily, instead, require_simple_modes
from .search_on_data import from_measurements
from .search_on_model import from_model


def _design(problem: Problem, options: DesignOptions) -> Checked:
    model, gain = problem.model, options["gain"]
    gain = None if gain is None else as_positive(gain, "gain")
    require_simple_modes(problem)
    proven = model.require_stable(problem.measured, problem.runner, instead(problem))
    require(check_conditions(problem))
    family = LowGainFamily(problem)
    if isinstance(model, StateModel):
        candidate = from_model(family, model, gain, proven)
    elif isinstance(model, MeasuredModel):
        candidate = from_measurements(family, model, gain)
    elif gain is None or problem.decay_rate:
        raise MomentError(
            "estimated moments say nothing about stability, so set gain= yourself, and no "
            "decay_rate. The generator's modes will decay at about that rate; start well below "
            "the decay rate of the plant and the distance between the tones."
        )
    else:
        evidence = (
            "Stability is unchecked: estimated moments cannot show it. The loop is stable if the "
            "plant is and the gain is small enough."
        )
        candidate = Candidate(family.blocks(gain), gain, None, evidence)
    advice = (
        f"That is with gain={candidate.gain:.6g}, and method='low_gain' cannot speed up the plant "
        "itself. Change gain or decay_rate, or use method='observer' on a dense model."
    )
    return check_only(problem, candidate, advice)


LOW_GAIN = Method("low_gain", ("gain",), False, _design)
