"""Every gradient that the tuner derives by hand, against central differences of its own values."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from oracles import STEP, s, tone

import control_moment as cm
from control_moment._design.tuner import criteria, search
from control_moment._design.tuner.trial import Trial

LAGS = 1 / ((s + 1) * (0.3 * s + 1))
COUPLED = ct.ss([[-1, 0.3], [0.2, -0.5]], [[1, 0.8], [0.5, 1.2]], np.eye(2), 0)
DIRECT = ct.ss(COUPLED.A, COUPLED.B, COUPLED.C, [[0.1, 0], [0.05, 0.2]])
SPECTRA = {
    "disturbance_spectrum": cm.Spectrum.from_filter(1 / (s + 0.5)),
    "noise_spectrum": cm.Spectrum.from_filter(1 / (s + 30)),
}
BOUNDS = {"settling_time": 6, "crossover": 0.5, "max_noise_gain": 30}


def estimate(plant):
    random, times = np.random.default_rng(0), 0.05 * np.arange(8000)
    inputs = random.normal(size=(plant.ninputs, len(times)))
    outputs = ct.forced_response(ct.ss(plant).sample(0.05), times, inputs).outputs
    noise = 0.01 * random.normal(size=outputs.shape)
    return cm.estimate_frequency_response(times, outputs + noise, inputs)


DESIGNS = {
    "a delay": lambda: cm.regulator(cm.DelayPlant(LAGS, 0.4), STEP, tone(0.3), order=5),
    "bounds": lambda: cm.regulator(LAGS, STEP, STEP, decay_rate=0.2, **BOUNDS),
    "sampled": lambda: cm.regulator(COUPLED, STEP, dt=0.1, decay_rate=0.2, **BOUNDS),
    "a direct term": lambda: cm.regulator(DIRECT, STEP, STEP, decay_rate=0.2, max_sensitivity=1.3),
    "two plants": lambda: cm.regulator(COUPLED, STEP, other_plants=[1.2 * COUPLED], **BOUNDS),
    "a spare control": lambda: cm.regulator(COUPLED[0, :], STEP, **BOUNDS),
    "a spare sensor": lambda: cm.regulator(COUPLED[:, 0], STEP, regulated_indices=[0], **BOUNDS),
    "an output without a sensor": lambda: cm.assign_moment(
        cm.Plant(COUPLED[:, 0], P=[[1], [0]]),
        STEP,
        0,
        regulated_indices=[0],
        measured_indices=[1],
        settling_time=6,
    ),
    "spectra": lambda: cm.regulator(COUPLED, STEP, STEP, max_control_rms=2, **SPECTRA),
    "spectra and a spare sensor": lambda: cm.regulator(
        COUPLED[:, 0], STEP, regulated_indices=[0], other_plants=[1.2 * COUPLED[:, 0]], **SPECTRA
    ),
    "an estimate": lambda: cm.regulator(estimate(LAGS), STEP, **BOUNDS),
    "an estimate of two loops": lambda: cm.regulator(estimate(COUPLED), STEP, max_noise_gain=30),
}


class Caught(BaseException):
    """Carries the tuner's first trial past every handler."""


@pytest.fixture(scope="module", params=DESIGNS)
def trial(request):
    def catch(start, *arguments, **options):
        raise Caught(start)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(search, "descend", catch)
        DESIGNS[request.param]()
    # A start may have equal poles, at which their order has no derivative.
    (start,), random = caught.value.args, np.random.default_rng(0)
    theta = start.structure.theta * random.normal(1, 0.01, start.structure.theta.shape)
    return start.with_structure(replace(start.structure, theta=theta))


def either_side(trial, scaling=0.0):
    """A small random change of Θ, and the trials that it gives when added and when taken off."""
    theta = trial.structure.theta
    change = 1e-6 * np.random.default_rng(0).normal(size=theta.shape) * trial.adjustable
    change *= abs(theta) + 0.01 * abs(theta).max()
    change *= not np.any(scaling)
    moved = [replace(trial.structure, theta=theta + sign * change) for sign in (1, -1)]
    return change, [
        Trial.of(structure, trial.grid, trial.goal, trial.scaling + sign * scaling)
        for structure, sign in zip(moved, (1, -1), strict=True)
    ]


def assert_agree(derived, differences):
    """The differences have errors of about 1e-6 of themselves, and more where a value is tiny."""
    assert abs(differences).max() > 1e-10
    np.testing.assert_allclose(derived, differences, atol=1e-4 * abs(differences).max())


def test_the_costs(trial):
    costs = [lambda each: each.cost]
    costs += [
        lambda each, cost=cost: cost(each.derivatives)
        for cost in (criteria.control_effort, criteria.load_response)
    ]
    change, (plus, minus) = either_side(trial)
    for cost in costs:
        difference = (cost(plus).value - cost(minus).value) / 2
        assert_agree(np.sum(cost(trial).gradient() * change), np.array(difference))


def worst(requirement):
    """Only the values near the worst steer a step. The rest may be rounding."""
    values = requirement.values
    return np.flatnonzero(values > values.max() - 2)[:200]


def test_the_requirements(trial, monkeypatch):
    # The outputs are weighed at the crossover, which a step takes as given.
    monkeypatch.setattr(type(trial.loop), "rough_crossover", trial.loop.rough_crossover)
    change, (plus, minus) = either_side(trial)
    every = zip(trial.requirements, plus.requirements, minus.requirements, strict=True)
    for requirement, above, below in every:
        chosen = worst(requirement)
        derived = np.sum(requirement.gradients(chosen) * change, axis=(1, 2))
        assert_agree(derived, (above.values - below.values)[chosen] / 2)


def test_the_scaling_of_several_loops(trial):
    scaling = 1e-6 * np.arange(1, len(trial.scaling) + 1)
    _, (plus, minus) = either_side(trial, scaling)
    every = zip(trial.requirements, plus.requirements, minus.requirements, strict=True)
    for requirement, above, below in every:
        if requirement.scaling_gradients:
            chosen = worst(requirement)
            derived = requirement.scaling_gradients(chosen) @ scaling
            np.testing.assert_allclose(
                derived, (above.values - below.values)[chosen] / 2, atol=1e-10
            )
