"""LQG on the plant and the shaping filters: the least variance, where no bound is active.

A `Detuning` trades some of that variance for margins. The generator's modes are then moved by the
second stage of `two_stage.py`, which leaves the poles of the LQG loop where they are.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from ...._core.arrays import Array, symmetric
from ...._core.timebase import TimeBase
from ...._linalg.riccati import lq_gain
from ...._linalg.stochastic import stationary_covariance
from ...._loops.scales import Scales
from ...._moments.problem import Problem
from ...._plants.frequency_model import FrequencyModel
from ...._plants.normalised import normalise
from ...._plants.random_inputs import with_spectra
from ...._signals.spectra import Spectra
from ...generator_copies import GeneratorCopy, InternalModel
from ...tuner.family import Detuning, Member
from .two_stage import FirstStage, PlantGains

# Beside the controls, all states count by this share, for modes that no regulated output shows.
_STATE_SHARE = 1e-6


def least_variance(
    problem: Problem, plant: FrequencyModel, scales: Scales
) -> Callable[[Detuning], Member]:
    """The LQG compensators for the spectra, on a rational model of the plant."""
    copy, internal = GeneratorCopy(problem), InternalModel.of(problem)
    spectra, measured = cast(Spectra, problem.spectra), problem.measured
    model = with_spectra(plant, scales.bandwidth, spectra, measured)
    sensors = list(range(len(scales.output), len(model.C)))
    output_units = np.append(scales.output, scales.output[measured])
    units = normalise(model, sensors, scales.bandwidth, scales.input, output_units)
    (A, B, C, D), timebase, rate = units.plant.matrices, model.timebase, problem.decay_rate

    # The variances add in the user's units, so all regulated outputs share one.
    errors, unit = model.control_part(problem.regulated), scales.output[problem.regulated].max()
    C_z, D_z = errors.C / unit, errors.D * scales.input / unit
    drive = model.balanced.B[:, model.signals.disturbances]
    # No control moves the filters' poles, and they are no poles of the loop.
    is_plant = np.arange(len(A))[:, None] < len(A) - spectra.order

    def member(detuning: Detuning) -> Member:
        R = D_z.T @ D_z + detuning.control**2 * np.eye(B.shape[1])
        direct = np.linalg.solve(R, D_z.T @ C_z)  # this feedback takes the cross term out
        Q = C_z.T @ (C_z - D_z @ direct) + _STATE_SHARE * detuning.control**2 * units.state_weight
        A_fast, B_fast = timebase.hasten(A - B @ direct, B, rate)
        K = direct + lq_gain(np.where(is_plant, A_fast, A), B_fast, Q, R, timebase, 0.0)

        W = drive @ drive.T + detuning.load**2 * units.process_noise
        V = np.diag(detuning.noise**2)
        G = lq_gain(A.T, C.T, W, V, timebase, rate).T
        at_once = K @ _measurement_update(A, C, G, W, V, timebase) if timebase.discrete else 0 * D.T
        gains = PlantGains(K, G, np.eye(B.shape[1]), np.eye(len(C)), at_once)
        both = FirstStage(problem, model, copy, internal, units, gains).complete(detuning.rate)
        return Member(copy.publish(both.blocks()))

    return member


def _measurement_update(
    A: Array, C: Array, G: Array, W: Array, V: Array, timebase: TimeBase
) -> Array:
    """The Kalman filter's gain from the innovation to the estimate of the present state."""
    P = stationary_covariance(A - G @ C, W + G @ V @ G.T, timebase)
    return np.linalg.solve(symmetric(C @ P @ C.T + V), C @ P).T
