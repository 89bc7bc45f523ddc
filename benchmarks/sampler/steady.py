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
    A, B, C = balanced(s.A, s.B[:, inputs], s.C)
    return (C @ steady_states(A, B @ L, S) + s.D[:, inputs] @ L)[list(problem.regulated)]
