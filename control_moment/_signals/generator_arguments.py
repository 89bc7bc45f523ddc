"""Read the arguments ``S, L``, which may be two matrices or one generator."""

from __future__ import annotations

from typing import Any

from .._core.arguments import as_matrix, same_timebase
from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.timebase import TimeBase
from .generator import SignalGenerator, as_dynamics


def in_timebase(generator: SignalGenerator, timebase: TimeBase) -> SignalGenerator:
    """The generator as a system in `timebase` meets it: sampled, if that is what it takes."""
    own = TimeBase(generator.dt) if generator.nstates else timebase
    if timebase.discrete and not own.discrete:
        return generator.sample(timebase.dt)
    if not same_timebase(timebase, own):
        raise MomentError(
            f"mixed time bases: the system is in {timebase} and the generator in {own}. Pass "
            "the continuous generator, or sample both at one period."
        )
    return SignalGenerator(generator.S, generator.L, generator.initial_state, dt=timebase.dt)


def read_dynamics(S: Any, timebase: TimeBase, *, allow_complex: bool = False) -> Array:
    """`S` from a matrix, which is read in `timebase`, or from a generator."""
    if isinstance(S, SignalGenerator):
        return in_timebase(S, timebase).S
    return as_dynamics(S, allow_complex=allow_complex)


def read_pair(
    S: Any, L: Any, timebase: TimeBase, channels: int, *, allow_complex: bool = False
) -> tuple[Array, Array]:
    """``(S, L)`` from two matrices, or from one generator in the place of both."""
    if isinstance(S, SignalGenerator):
        if L is not None:
            raise MomentError("a SignalGenerator stands for both S and L; leave L out")
        if S.nchannels != channels:
            raise MomentError(
                f"the generator's L has shape {S.L.shape}, expected ({channels}, {S.nstates}): "
                "one channel for each input that it drives. SignalGenerator.stack makes more."
            )
        L = S.L
    S = read_dynamics(S, timebase, allow_complex=allow_complex)
    meaning = "a row for each input that the generator drives, a column for each state of S"
    return S, as_matrix(L, "L", channels, len(S), meaning, allow_complex=allow_complex)


def read_generator(S: Any, L: Any, timebase: TimeBase, channels: int) -> SignalGenerator:
    """A generator in `timebase` from ``S, L``, or from a generator, whose initial state is kept."""
    state = S.initial_state if isinstance(S, SignalGenerator) else None
    return SignalGenerator(*read_pair(S, L, timebase, channels), state, dt=timebase.dt)


def after_generator(S: Any, L: Any, *later: Any) -> tuple[Any, ...]:
    """``(L, *later)``, with the positional arguments that follow a generator moved into place."""
    unused = [index for index, value in enumerate(later) if value is None]
    if not isinstance(S, SignalGenerator) or L is None or not unused:
        return L, *later
    return None, L, *later[: unused[0]], *later[unused[0] + 1 :]
