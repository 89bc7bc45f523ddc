"""The generators and the targets that a nonlinear plant takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arguments import as_timebase, as_vector
from .._core.arrays import Array
from .._core.errors import MomentError, name_modes
from .._core.size_limits import NONLINEAR_GENERATOR_STATES, NONLINEAR_TONES, require_within
from .._linalg.modes import split_modes
from .._signals.generator import SignalGenerator, undamped
from .differences import Batch, careful_jacobian
from .region import Region
from .steady_function import SteadyFunction

# A target may miss the operating point by this share of its size, as a fitted one does.
_THROUGH_POINT = 1e-3
# The tones may be this far apart. The fastest sets the step of every simulation.
_SPREAD = 2000


def region_of(generator: SignalGenerator) -> Region:
    """The region of its initial state. Refuses a generator that is not of constants and tones."""
    timebase, modes = as_timebase(generator.dt), split_modes(generator.S)
    unfit = [
        mode.eigenvalue
        for mode in modes
        if not undamped(mode, timebase) or (mode.is_real and mode.eigenvalue != timebase.steady)
    ]
    if unfit:
        raise MomentError(
            "a nonlinear plant takes constants, and tones below the Nyquist frequency, and the "
            f"mode at {name_modes(unfit)} is neither. A ramp would leave every region. Drop that "
            "mode, or design for ct.linearize of the plant.",
            modes=unfit,
        )
    advice = "Keep the strongest, or design for ct.linearize of the plant."
    tones = sum(not mode.is_real for mode in modes)
    require_within(tones, NONLINEAR_TONES, "the number of tones for a nonlinear plant", advice)
    what = "the number of generator states for a nonlinear plant"
    require_within(generator.nstates, NONLINEAR_GENERATOR_STATES, what, advice)
    if not generator.initial_state.any():
        raise MomentError(
            "the generator's initial state is zero. For a nonlinear plant it says how large the "
            "signals are, so give them their amplitudes."
        )
    region = Region.of(generator.S, generator.initial_state, timebase)
    if region.omega.size:
        spread = min(region.omega.max(), timebase.nyquist) / region.omega.min()
        require_within(int(spread), _SPREAD, "the ratio of the tones' frequencies", advice)
    return region


def first_order_of(function: Callable[[Array], Any], offset: Array, region: Region) -> Array:
    """The matrix of a target that is a function of ω."""
    batch, sizes = target_deviations(function, offset), np.maximum(region.high, -region.low)
    values = batch(np.vstack([0 * sizes, region.states(*region.basis(1).points(20))]))
    if np.any(
        np.abs(values[0]) > _THROUGH_POINT * np.abs(values).max(axis=0) + 1e-9 * np.abs(offset)
    ):
        raise MomentError(
            f"M_des gives {values[0] + offset} at ω = 0, but the regulated outputs are {offset} at "
            "the operating point. A function gives absolute outputs, so add those, or move the "
            "operating point."
        )
    M, is_rough = careful_jacobian(batch, 0 * sizes, np.where(sizes > 0, sizes, sizes.max()))
    if is_rough.any():
        raise MomentError("M_des is not smooth at ω = 0. Round off its kink or its jump.")
    return M


def target_deviations(function: Callable[[Array], Any], offset: Array) -> Batch:
    """The user's target at rows of the generator's states, as deviations from `offset`."""
    if isinstance(function, SteadyFunction) and len(function.offset) == len(offset):
        return lambda states: function.deviations(states) + (function.offset - offset)
    return lambda states: np.array(
        [
            as_vector(function(omega), "what M_des returns", len(offset)) - offset
            for omega in states.copy()
        ]
    )
