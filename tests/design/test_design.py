"""A result owns its data: nothing that the caller passed can change it afterwards."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

step = cm.SignalGenerator.constant()


def states():
    return ct.ss([[-1.0, 1], [0, -2]], [[0], [1]], [[1, 0]], 0)


PLANTS = {
    "states": states,
    "plant": lambda: cm.Plant(states(), P=[1, 1]),
    "transfer": lambda: ct.tf([1.0], [1.0, 3, 2]),
    "sparse": lambda: cm.SparsePlant(states().A, states().B, states().C, P=[1, 1]),
    "measured": lambda: ct.frd(states(), np.linspace(0, 30, 300)),
}
DESIGNS = {
    "assign_moment": lambda plant: cm.assign_moment(plant, step, 0.1),
    "regulator": lambda plant: cm.regulator(plant, step),
}


def overwrite(plant):
    if isinstance(plant, ct.TransferFunction):
        plant.den_array[0, 0][1:] = -7
    elif isinstance(plant, ct.FrequencyResponseData):
        plant.frdata[:], plant.omega[:] = 7, 3 * plant.omega
    else:
        for matrix in plant.A, plant.B, plant.C:
            matrix *= -7


def facts(design):
    loop, plant = (cm.moment(sys, 0, np.ones(q)[:, None]) for sys, q in systems(design))
    return [loop, plant, design.settling_time, design.peak_sensitivity]


def systems(design):
    plant = design.plant
    separate = isinstance(plant, cm.Plant) or getattr(plant, "P", None) is not None
    return [
        (design.closed_loop, design.closed_loop.ninputs),
        (plant, plant.P.shape[1] if separate else plant.ninputs),
    ]


@pytest.mark.parametrize("kind", PLANTS)
@pytest.mark.parametrize("function", DESIGNS)
def test_a_design_ignores_later_changes_of_the_plant(kind, function):
    expected, plant = facts(DESIGNS[function](PLANTS[kind]())), PLANTS[kind]()
    design = DESIGNS[function](plant)
    overwrite(plant)
    for each in (
        copy.copy(design),
        copy.deepcopy(design),
        pickle.loads(pickle.dumps(design)),
        design,
    ):
        for found, value in zip(facts(each), expected, strict=True):
            assert found is value or np.allclose(found, value)


def test_a_design_ignores_later_changes_of_the_arrays():
    S, L, M_des, G_a = np.zeros((1, 1)), np.ones((1, 1)), np.full((1, 1), 0.1), np.ones((1, 1))
    design = cm.assign_moment(states(), S, L, M_des, method="augmented", G_a=G_a)
    before = design.response(5.0).outputs
    for array in S, L, M_des, G_a:
        array += 1
    assert_array_equal(copy.deepcopy(design).response(5.0).outputs, before)
    assert_allclose(design.M_des, 0.1)


def test_a_design_keeps_its_own_estimates():
    plant = cm.EstimatedPlant(step, [[3.0]], [([[1.0]], [[5.0]])])
    design = cm.assign_moment(plant, step, 0, gain=0.1)
    plant.M_open = np.array([[9.0]])
    assert design.plant.M_open == 3


@pytest.mark.parametrize("kind", ["states", "plant", "transfer", "sparse"])
def test_the_operator_ignores_later_changes(kind):
    plant, S = PLANTS[kind](), np.array([[0, 1], [0, -1e-5]])  # nearly parallel modes
    T = cm.moment_transfer_operator(plant, S)
    before = T([1, 2])
    overwrite(plant)
    S += 1
    assert_array_equal(T([1, 2]), before)
