"""Tracking, disturbance rejection and moment assignment for python-control.

Importing this package also sets `moment`, `moment_transfer_operator`, `assignability`,
`assign_moment` and `match_moments` on `control`, and as methods of `control.StateSpace`.

The examples in the docstrings assume::

    import control as ct
    import numpy as np
    import control_moment as cm
"""

from . import _presentation, examples  # noqa: F401  (the first registers summaries and plots)
from ._analysis.assignability import assignability
from ._analysis.estimation import estimate_moment
from ._analysis.moments import frequency_moments, invariant_manifold, moment
from ._analysis.operator import MomentTransferOperator, moment_transfer_operator
from ._analysis.targets import closest_moment, solve_regulator_equations
from ._analysis.tones import find_tones
from ._errors import (
    AccuracyError,
    MomentError,
    NotAssignableError,
    NotStabilizableError,
    SharedSpectrumError,
    SpecificationError,
)
from ._models.compensator import Compensator
from ._models.connection import close_loop
from ._models.delay.plant import DelayPlant
from ._models.dense.plant import Plant
from ._models.estimated import EstimatedPlant
from ._models.generator import SignalGenerator
from ._models.sparse.plant import SparsePlant
from ._reduction.matching import match_moments
from ._registration import register as _register
from ._synthesis.assign import assign_moment, preserve_moment
from ._synthesis.canonical import canonical_compensator, canonical_parameters
from ._synthesis.design import MomentAssignment
from ._synthesis.methods.augmented import augmented_system
from ._synthesis.regulator import regulator

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "Compensator",
    "DelayPlant",
    "EstimatedPlant",
    "MomentAssignment",
    "MomentError",
    "MomentTransferOperator",
    "NotAssignableError",
    "NotStabilizableError",
    "Plant",
    "SharedSpectrumError",
    "SignalGenerator",
    "SparsePlant",
    "SpecificationError",
    "assign_moment",
    "assignability",
    "augmented_system",
    "canonical_compensator",
    "canonical_parameters",
    "close_loop",
    "closest_moment",
    "estimate_moment",
    "examples",
    "find_tones",
    "frequency_moments",
    "invariant_manifold",
    "match_moments",
    "moment",
    "moment_transfer_operator",
    "preserve_moment",
    "regulator",
    "solve_regulator_equations",
]

_register(moment, moment_transfer_operator, assignability, assign_moment, match_moments)
