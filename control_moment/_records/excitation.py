"""Whether a record of a generator's signal determines a moment."""

import numpy as np

from .._core.arrays import Array, reciprocal, triangular_factor
from .._core.errors import MomentError, name_mode, name_modes
from .._core.timebase import TimeBase
from .._core.tolerances import NEGLIGIBLE
from .._linalg.modes import Mode, split_modes
from .._linalg.rank import split_rank
from .._signals.generator import SignalGenerator

# Two modes are told apart once their phases have drifted half a turn from each other.
_DRIFT = np.pi
# A mode is lost if its signal is, to this fraction, a combination of the others.
_DEPENDENT = 1e-6


def require_excited(generator: SignalGenerator) -> None:
    """Refuse an initial state whose trajectory does not span the generator's states."""
    idle, repeated, state = [], False, generator.initial_state
    for mode in split_modes(generator.S):
        own, size = mode.left @ state, np.abs(mode.left) @ np.abs(state)
        chain = np.array([N @ own for N in mode.powers])
        if split_rank(chain, np.array([N @ size for N in mode.power_sizes])).rank < mode.size:
            idle.append(mode.eigenvalue)
            repeated |= len(mode.powers) < mode.size
    if idle:
        remedy = (
            "S repeats a mode, and one record cannot tell the copies apart: estimate each from an "
            "experiment of its own."
            if repeated
            else "Start the generator from a state that does, or remove the mode from S."
        )
        raise MomentError(
            f"initial_state does not excite all of the mode at {name_modes(idle)}. {remedy}",
            modes=idle,
        )


def unresolved(generator: SignalGenerator, times: Array, states: Array) -> MomentError | None:
    """The error for a record too short or too coarse to tell the modes apart, if it is."""
    modes, timebase = split_modes(generator.S), TimeBase(generator.dt)
    values = np.array([mode.eigenvalue for mode in modes], dtype=complex)
    if len(times) <= generator.nstates:
        return MomentError(
            f"the record is too short: {len(times)} samples cannot determine the "
            f"{generator.nstates} states of the modes {name_modes(values)}. Record for longer.",
            modes=values,
        )

    # The slowest tone's closest neighbour may be a constant, or its own conjugate.
    others = np.append(values, values[values.imag > 0].conj())
    gaps = np.abs(timebase.exponents(values)[:, None] - timebase.exponents(others))
    gaps[(gaps == 0) | (values.imag == 0)[:, None]] = np.inf
    duration = times[-1] - times[0]
    if duration * gaps.min() < _DRIFT * (1 - NEGLIGIBLE):
        i, j = np.unravel_index(gaps.argmin(), gaps.shape)
        own = others[j] == values[i].conjugate()
        rival = "its conjugate" if own else f"the mode at {name_mode(others[j])}"
        return MomentError(
            f"the record is too short to tell the mode at {name_mode(values[i])} from {rival}: "
            f"it lasts {duration:.6g}, and that takes {_DRIFT / gaps.min():.6g}. Record longer.",
            modes=[values[i]],
        )

    return _aliased(modes, states)


def _aliased(modes: list[Mode], states: Array) -> MomentError | None:
    """The error for modes that sampling folds onto each other, or that die out, if any do."""
    triangle, signals, owners = triangular_factor(states.T), [], []
    for mode in modes:
        own = triangle @ mode.left.T
        own = own * reciprocal(np.linalg.norm(own, axis=0))
        signals += [own.real] if mode.is_real else [own.real, own.imag]
        owners += [mode.eigenvalue] * mode.size * (1 if mode.is_real else 2)
    _, sizes, directions = np.linalg.svd(np.hstack(signals))
    if sizes[-1] > _DEPENDENT * sizes[0]:
        return None
    lost = list(dict.fromkeys(np.array(owners)[np.abs(directions[-1]) > 0.1]))
    return MomentError(
        f"at these times the mode at {name_modes(lost)} is aliased or too weak to be told from the "
        "rest. Sample faster, or record for longer.",
        modes=lost,
    )
