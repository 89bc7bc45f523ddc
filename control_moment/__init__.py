"""Tracking, disturbance rejection and moment assignment for python-control.

Importing this package also sets `moment`, `moment_transfer_operator`, `assignability`,
`assign_moment` and `match_moments` on `control`, and as methods of `control.StateSpace`.

The examples in the docstrings assume::

    import control as ct
    import numpy as np
    import control_moment as cm
"""

from . import _presentation, examples  # noqa: F401  (the first registers summaries and plots)
from ._api.assign import assign_moment, preserve_moment
from ._api.moments import frequency_moments, invariant_manifold, moment
from ._api.regulator import regulator
from ._canceller.cancel_tones import cancel_tones
from ._canceller.result import ToneCanceller
from ._core.errors import (
    AccuracyError,
    MomentError,
    NotAssignableError,
    NotStabilizableError,
    SharedSpectrumError,
    SpecificationError,
)
from ._design.canonical import canonical_compensator, canonical_parameters
from ._design.compensator import Compensator
from ._design.methods.augmented import augmented_system
from ._design.result import MomentAssignment
from ._loops.connection import close_loop
from ._moments.assignability import assignability
from ._moments.operator import MomentTransferOperator, moment_transfer_operator
from ._moments.targets import closest_moment, solve_regulator_equations
from ._plants.delay.plant import DelayPlant
from ._plants.dense.plant import Plant
from ._plants.estimated import EstimatedPlant
from ._plants.sparse.plant import SparsePlant
from ._records.estimation import estimate_moment
from ._records.fit.fit_plant import fit_plant
from ._records.frequency.estimate import estimate_frequency_response
from ._records.tones import find_tones
from ._reduction.matching import match_moments
from ._registration import register as _register
from ._signals.generator import SignalGenerator
from ._signals.spectrum import Spectrum

__version__ = "0.2.0"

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
    "Spectrum",
    "ToneCanceller",
    "assign_moment",
    "assignability",
    "augmented_system",
    "cancel_tones",
    "canonical_compensator",
    "canonical_parameters",
    "close_loop",
    "closest_moment",
    "estimate_frequency_response",
    "estimate_moment",
    "examples",
    "find_tones",
    "fit_plant",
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
