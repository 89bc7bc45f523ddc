"""Generators and steady states, by Sylvester's equation."""

import numpy as np
import scipy.linalg

from .model import balanced


def sampled_generator(parts, dt):
    """Independent copies of generators. Each part is a generator or None, its channels, and how
    many copies there are."""
    blocks = [
        (np.zeros((0, 0)), np.zeros((channels, 0)), [])
        if generator is None
        else (generator.S, generator.L, generator.initial_state)
        for generator, channels, copies in parts
        for _ in range(copies)
    ]
    S, L, states = zip(*blocks, strict=True)
    S = scipy.linalg.block_diag(*(scipy.linalg.expm(M * dt) if dt and len(M) else M for M in S))
    return S, scipy.linalg.block_diag(*L), np.concatenate(states)


def steady_states(A, B, S):
    """`Π` with ``Π S = A Π + B``, refined once, since the rates may lie decades apart."""
    Pi = scipy.linalg.solve_sylvester(-A, S, B)
    return Pi + scipy.linalg.solve_sylvester(-A, S, B + A @ Pi - Pi @ S)


def open_loop_moment(problem, truth, S, L, inputs=None):
    """The moment of the regulated outputs when ``L ω`` drives `inputs`, by default the loads."""
    s, inputs = truth.rational(problem.band), list(inputs or truth.model.loads)
    moving = slice(truth.model.delay.shape[1], None)
    drive, direct = (M[:, inputs] @ L + between_samples(M[:, moving], S) for M in (s.B, s.D))
    A, B, C = balanced(s.A, drive, s.C)
    return (C @ steady_states(A, B, S) + direct)[list(problem.regulated)]


def between_samples(columns, S):
    """What the generator's state adds through the further inputs of a `DigitalTruth`, if any."""
    return columns if columns.shape[1] else np.zeros((len(columns), len(S)))
