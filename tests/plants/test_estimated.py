"""Design from estimated moments."""

import control as ct
import numpy as np
import pytest
from oracles import (
    STEP,
    assert_solves,
    close,
    random_plant,
    s,
    tone,
)

import control_moment as cm

SIGNAL, M = STEP + tone(3), np.array([[1.0, 0.1, -0.3]])  # the moment of 1 / (s + 1)


def experiments(plant, generator, directions, rng, noise):
    """Moments estimated from simulations with the controls off, and on in each direction."""
    times, m = np.linspace(0, 120, 3000), len(plant.control_indices)

    def run(M_in):
        drive = plant.B @ np.vstack([M_in, generator.L])
        A = np.block([[plant.A, drive], [np.zeros((3, plant.nstates)), generator.S]])
        C = np.hstack([plant.C, plant.D @ np.vstack([M_in, generator.L])])
        start = np.append(np.zeros(plant.nstates), generator.initial_state)
        y = ct.initial_response(
            ct.ss(A, np.zeros((len(A), 1)), C, 0), times, start, squeeze=False
        ).outputs
        return cm.estimate_moment(times, y + rng.normal(0, noise, y.shape), generator)

    inputs = [np.outer(direction, [1, 1, 0]) for direction in directions]
    return cm.EstimatedPlant(
        generator, run(np.zeros((m, 3))), [(M_in, run(M_in)) for M_in in inputs]
    )


@pytest.mark.parametrize("robust", [False, True])
def test_design_from_estimated_moments(rng, robust):
    plant, generator = random_plant(rng, stable=True), cm.SignalGenerator(SIGNAL.S, np.eye(3))
    estimated = experiments(plant, generator, np.eye(2), rng, 1e-4)
    close(cm.moment(estimated, generator), cm.moment(plant, generator), 1e-4)
    close(
        cm.moment_transfer_operator(estimated, generator).matrix,
        cm.moment_transfer_operator(plant, generator).matrix,
        1e-4,
    )
    design = cm.assign_moment(estimated, generator, 0, gain=1e-3, robust=robust)
    assert_solves(design, plant=plant, rtol=1e-8 if robust else 1e-3)
    assert "unchecked" in str(design)
    with pytest.raises(cm.MomentError, match="set gain="):
        cm.assign_moment(estimated, generator, 0)
    with pytest.raises(cm.MomentError, match="S is not that of the experiments"):
        cm.moment(estimated, 2 * generator.S, generator.L)


def test_one_experiment_is_enough_for_one_output(rng):
    plant, generator = (
        random_plant(rng, m=3, p=1, stable=True),
        cm.SignalGenerator(SIGNAL.S, np.eye(3)),
    )
    estimated = experiments(plant, generator, [[1, 2, -1]], rng, 0)
    assert_solves(cm.assign_moment(estimated, generator, 0, gain=1e-3), plant=plant, rtol=1e-7)
    with pytest.raises(cm.MomentError, match="2 of the 3 directions"):
        cm.moment_transfer_operator(estimated, generator)


def test_a_gain_lost_in_the_noise_is_a_zero(rng):
    plant, generator = cm.Plant(s / (s + 1), Q=[1, 1, 0]), cm.SignalGenerator(SIGNAL.S, np.eye(3))
    with pytest.raises(cm.NotAssignableError, match="zero at 0"):
        cm.assign_moment(experiments(plant, generator, [[1]], rng, 0.01), generator, 0, gain=0.01)
