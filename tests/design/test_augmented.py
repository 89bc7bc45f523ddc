"""method='augmented': the paper's procedure, and stabilisers of the user's."""

import control as ct
import numpy as np
import pytest
from oracles import (
    STEP,
    assert_solves,
    blkdiag,
    osc,
    random_plant,
    s,
    same_poles,
)

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")


def test_identity_weights_leave_the_slow_pole_of_the_paper():
    design = cm.assign_moment(
        *cm.examples.himat(), method="augmented", state_weight=1, process_noise=1
    )
    auxiliary = cm.augmented_system(*cm.examples.himat())
    A, B, C = auxiliary.A, auxiliary.B, auxiliary.C
    K, G = ct.lqr(A, B, np.eye(9), np.eye(5))[0], ct.lqr(A.T, C.T, np.eye(9), np.eye(2))[0].T
    same_poles(design.poles, np.append(np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A - G @ C)))
    assert design.decay_rate < 0.05


def placed(auxiliary):
    A, B, C, poles = auxiliary.A, auxiliary.B, auxiliary.C, -1 - 0.3 * np.arange(auxiliary.nstates)
    K, G = ct.place_varga(A, B, poles), ct.place_varga(A.T, C.T, poles - 0.15).T
    return ct.ss(A - B @ K - G @ C, G, -K, 0)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.filterwarnings("ignore::slycot.exceptions.SlycotResultWarning")  # of place_varga
def test_a_stabilizer_by_pole_placement(rng, robust):
    plant, G_a = random_plant(rng, 2), rng.standard_normal((3, 2))
    options = {"method": "augmented", "G_a": G_a, "stabilizer": placed, "robust": robust}
    design = cm.assign_moment(
        plant, blkdiag(0, osc(1)), np.eye(3), [[0, 1, 0], [0, 0, 1]], **options
    )
    assert_solves(design, rtol=1e-7)
    poles = -1 - 0.3 * np.arange(6 if robust else 5)
    same_poles(design.poles, np.append(poles, poles - 0.15), 1e-3)
    if not robust:
        np.testing.assert_array_equal(design.compensator.G_a, G_a)


def test_a_stabilizer_may_have_feedthrough():
    plant, gain = cm.Plant(ct.ss(-1, 1, 1, 0.5)), np.array([[-0.4], [0.3]])
    design = cm.assign_moment(plant, STEP, 0.2, method="augmented", stabilizer=lambda _: gain)
    auxiliary = cm.augmented_system(plant, STEP, 0.2)
    same_poles(design.poles, np.linalg.eigvals(auxiliary.A + auxiliary.B @ gain @ auxiliary.C))
    assert_solves(design)


def test_a_stabilizer_that_fails_is_caught():
    with pytest.raises(cm.NotStabilizableError, match=r"not stable.*u = \+K y"):
        cm.assign_moment(1 / (s - 1), STEP, 0, method="augmented", stabilizer=lambda x: -placed(x))
    with pytest.raises(cm.NotStabilizableError, match="below decay_rate=5"):
        cm.assign_moment(1 / (s - 1), STEP, 0, method="augmented", stabilizer=placed, decay_rate=5)
