"""Choose the method, check that its options fit, and run it."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import control as ct
import numpy as np

from .._analysis.conditions import check_conditions, require
from .._analysis.problem import Problem, read_problem
from .._errors import AccuracyError, MomentError, NotStabilizableError
from .._models.arguments import Indices, as_positive
from .._models.limits import DENSE_DESIGN_STATES, require_within
from .._models.measured import MeasuredModel
from .._models.model import Model
from .._models.state_model import DenseModel, StateModel
from .._models.transfer import count_states
from .._runner import Runner
from .augmented import Stabilizer, augmented_designs
from .check import Candidate, Checked, UnstableLoop, accept, best_checked, check
from .design import MomentAssignment
from .gain_on_lines import from_measurements
from .gain_on_model import from_model
from .low_gain import LowGainFamily, require_simple_modes, require_stable_plant
from .observer import observer_designs
from .response import Tracking
from .weights import Weights

_WEIGHTS = tuple(field.name for field in fields(Weights))
_OWN_OPTIONS = {
    "observer": _WEIGHTS,
    "augmented": (*_WEIGHTS, "G_a", "stabilizer"),
    "low_gain": ("gain",),
}
_ADVICE = (
    "The loop is too sensitive, as it is when an unstable mode is barely controllable or "
    "observable, or a mode of the generator lies near a zero of the plant. Add an input or a "
    "measurement, or ask for less: a lower decay_rate, fewer modes, or a target nearer M_open. "
    "If the plant is a transfer function sampled very fast, sample ct.ss of it instead."
)


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """The options of `assign_moment`, which describes them."""

    method: str | None = None
    decay_rate: float | None = None
    robust: bool = False
    regulated_indices: Indices = None
    measured_indices: Indices = None
    rtol: float = 1e-6
    state_weight: Any = None
    input_weight: Any = None
    process_noise: Any = None
    measurement_noise: Any = None
    G_a: Any = None
    stabilizer: Stabilizer | None = None
    gain: float | None = None
    executor: Executor | None = None
    progress: bool = False

    @classmethod
    def read(cls, function: str, **options: Any) -> "DesignOptions":
        """The options that the public `function` was given."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                nearest = get_close_matches(name, known, n=1, cutoff=0)[0]
                raise TypeError(
                    f"{function}() got an unexpected keyword argument {name!r}. The nearest "
                    f"option is {nearest!r}; the options are {', '.join(known)}."
                )
        return cls(**options)

    def problem(self, model: Model, S: Any, L: Any, M_des: Any) -> Problem:
        return read_problem(
            model,
            S,
            L,
            M_des,
            regulated_indices=self.regulated_indices,
            measured_indices=self.measured_indices,
            decay_rate=self.decay_rate,
            robust=self.robust,
            rtol=self.rtol,
            runner=Runner(self.executor, self.progress),
        )


def require_designable(sys: Any) -> None:
    """Refuse a dense plant that is too large, before anything copies it."""
    if isinstance(sys, ct.StateSpace | ct.TransferFunction):
        require_within(
            sys.nstates if isinstance(sys, ct.StateSpace) else count_states(sys, "sys"),
            DENSE_DESIGN_STATES,
            "the number of states of a dense plant to design for",
            "Pass it as a SparsePlant, for method='low_gain', or reduce it with match_moments.",
        )


def design(
    plant: Any, problem: Problem, options: DesignOptions, tracking: Tracking | None = None
) -> MomentAssignment:
    """Solve `problem`, or raise the error that says why it cannot be."""
    model, method = problem.model, _choose_method(problem.model, options)
    try:
        if isinstance(model, DenseModel) and method != "low_gain":
            checked = _with_lqg(problem, model, method, options)
        else:
            checked = _with_low_gain(problem, options.gain)
    except np.linalg.LinAlgError as error:
        if options.stabilizer:  # it may be the user's own
            raise
        raise AccuracyError(f"a matrix of the design is numerically singular. {_ADVICE}") from error
    result = MomentAssignment(plant, problem, checked, method, tracking)
    if problem.robust and not result.robust_modes:
        warnings.warn(
            "robust=True has no effect: only a mode whose target is zero can be made robust",
            stacklevel=3,
        )
    return result


def _choose_method(model: Model, options: DesignOptions) -> str:
    dense = isinstance(model, DenseModel)
    method = options.method
    if method is None:
        method = "observer" if dense else "low_gain"
    if not isinstance(method, str) or method not in _OWN_OPTIONS:
        raise MomentError(f"method={method!r} is unknown; the methods are {list(_OWN_OPTIONS)}")
    if method != "low_gain" and not dense:
        raise MomentError(
            f"method={method!r} needs a dense StateSpace model. Use method='low_gain', or make "
            "a small model with match_moments."
        )
    for other, names in _OWN_OPTIONS.items():
        for name in names:
            if getattr(options, name) is not None and name not in _OWN_OPTIONS[method]:
                raise MomentError(f"{name} belongs to method={other!r}, not to method={method!r}")
    return method


def _with_lqg(problem: Problem, model: DenseModel, method: str, options: DesignOptions) -> Checked:
    weights = Weights(*(getattr(options, name) for name in _WEIGHTS))
    if options.stabilizer is not None:
        if not callable(options.stabilizer):
            raise TypeError(
                "stabilizer must be a function from the augmented system to a controller"
            )
        if weights.given:
            raise MomentError(f"{weights.given[0]} is for LQG, which stabilizer replaces")
    require(check_conditions(problem))
    if method == "observer":
        designs = observer_designs(problem, model, weights)
    else:
        designs = augmented_designs(problem, model, weights, options.G_a, options.stabilizer)
    if options.stabilizer is not None:
        advice = (
            "The stabilizer's controller is connected as u = +K y; check its sign and its poles."
        )
        return _check_one(problem, Candidate(next(designs)), advice)
    advice = _ADVICE
    if weights.given:
        advice = (
            "The weights must count every mode on the stability boundary, the generator's too. "
            f"Try the default weights. {advice}"
        )
    return best_checked(problem, map(Candidate, designs), advice)


def _with_low_gain(problem: Problem, gain: float | None) -> Checked:
    model, gain = problem.model, None if gain is None else as_positive(gain, "gain")
    require_simple_modes(problem)
    proven = isinstance(model, StateModel) and require_stable_plant(problem, model)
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
    return _check_one(problem, candidate, advice)


def _check_one(problem: Problem, candidate: Candidate, advice: str) -> Checked:
    """Check a design whose stability is up to the user's choice, and not to rounding."""
    try:
        checked = check(problem, candidate)
    except UnstableLoop as error:
        raise NotStabilizableError(f"{error}. {advice}", modes=error.modes) from None
    return accept(problem, checked, advice)
