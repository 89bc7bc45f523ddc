"""From a problem to a checked design: choose the method, and run it."""

import warnings

import numpy as np

from .._analysis.problem import Problem
from .._errors import AccuracyError
from .._evaluation.response import Tracking
from .._models.reading import PlantLike
from .design import MomentAssignment
from .methods import choose_method
from .methods.method import TOO_SENSITIVE
from .options import DesignOptions


def solve(
    plant: PlantLike, problem: Problem, options: DesignOptions, tracking: Tracking | None = None
) -> MomentAssignment:
    """Solve `problem`, or raise the error that says why it cannot be."""
    method = choose_method(problem, options)
    try:
        checked = method.design(problem, options)
    except np.linalg.LinAlgError as error:
        if options["stabilizer"]:  # it may be the user's own
            raise
        raise AccuracyError(
            f"a matrix of the design is numerically singular. {TOO_SENSITIVE}"
        ) from error
    result = MomentAssignment(plant, problem, checked, method.name, tracking)
    if problem.robust and not result.robust_modes:
        warnings.warn(
            "robust=True has no effect: only a mode whose target is zero can be made robust",
            stacklevel=4,
        )
    return result
