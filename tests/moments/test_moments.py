import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg
from oracles import (
    RAMP,
    blkdiag,
    close,
    disguised,
    in_basis,
    kronecker_moment,
    kronecker_solve,
    osc,
    precise_moment,
    random_basis,
    random_plant,
    s,
    tone,
)

import control_moment as cm

JORDAN = blkdiag(np.eye(3, k=1), np.block([[osc(2), np.eye(2)], [np.zeros((2, 2)), osc(2)]]))


def test_himat_matches_the_published_figures():
    plant, generator, M_des = cm.examples.himat()
    M_open = [
        [0.4991642586, 0.0285548358, -0.2299372340],
        [-0.1776164048, -0.1189951944, 0.0869468558],
    ]
    M_c = [[5.9668901461, 3.0799324957, -1.4028913828], [8.0504170587, 4.2670165423, -2.0709764062]]
    np.testing.assert_allclose(ct.moment(plant, generator), M_open, atol=1e-10)
    np.testing.assert_allclose(ct.assign_moment(plant, generator, M_des).M_c, M_c, atol=1e-10)


def test_moment_and_manifold_with_jordan_blocks_and_feedthrough(rng):
    plant, S, L = random_plant(rng), disguised(rng, JORDAN), rng.standard_normal((3, 7))
    close(cm.moment(plant, S, L), kronecker_moment(plant.A, plant.P, plant.C, plant.Q, S, L))
    close(cm.invariant_manifold(plant, S, L), kronecker_solve(plant.A, S, plant.P @ L))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_moment_is_the_steady_state(dt):
    sys = (s + 3) / (s**2 + 2 * s + 2)
    sys, generator = sys.sample(dt) if dt else sys, RAMP + tone(2)
    t = np.arange(0, 30, dt or 1e-3)
    y = ct.forced_response(sys, t, generator(t)).outputs
    # Linear interpolation of the tone leaves (2e-3)² / 12.
    np.testing.assert_allclose(
        y[-50:], (cm.moment(sys, generator) @ generator.states(t))[0, -50:], atol=1e-6
    )


def test_badly_scaled_states_cost_no_accuracy(rng):
    sys = random_plant(rng, 6)
    A = sys.A * (rng.random((6, 6)) < 0.4) - np.eye(6)  # sparse, so often reducible
    d, S, L = (
        10 ** rng.uniform(-7, 7, 6),
        blkdiag(0, [[0, 1], [-1e4, 0]]),
        rng.standard_normal((5, 3)),
    )
    matrices = A * d / d[:, None], sys.B / d[:, None], sys.C * d, sys.D
    close(cm.moment(ct.ss(*matrices), S, L), precise_moment(*matrices, S, L), 1e-10)


def test_a_gain_far_below_the_states_is_exact():
    sys = ct.ss(np.eye(12, k=-1) - np.eye(12), np.eye(12, 1), np.eye(1, 12, 11), 0)
    gain = 1 / (1 + 100j) ** 12
    close(cm.moment(sys, tone(100)), [[gain.real, gain.imag]], 1e-12)


def test_a_slow_plant_follows_a_polynomial_without_a_false_alarm():
    close(cm.moment(1 / (1e4 * s + 1), cm.SignalGenerator.polynomial(4)), [(-1e4) ** np.arange(5)])


def test_many_tones_on_a_large_plant():
    rng = np.random.default_rng(0)
    sys, generator = random_plant(rng, 320, q=1), cm.SignalGenerator.periodic(20, 8)
    Pi = scipy.linalg.solve_sylvester(sys.A, -generator.S, -sys.P @ generator.L)
    close(cm.moment(sys, generator), sys.C @ Pi + sys.Q @ generator.L)

    hidden = cm.Plant(ct.ss(blkdiag(sys.A, osc(np.pi / 5)), np.eye(322, 1), np.ones((1, 322)), 0))
    with pytest.raises(cm.SharedSpectrumError, match=r"±0\.628319j"):
        cm.moment(in_basis(hidden, random_basis(rng, 322)), generator)


@pytest.mark.parametrize("drive", [1, 0], ids=["excited", "unexcited"])
@pytest.mark.parametrize(
    ("shared", "S"), [(osc(1), osc(1)), (0, np.eye(3, k=1)), (np.eye(3, k=1), 0)]
)
def test_shared_eigenvalues_are_found_in_any_basis(rng, shared, S, drive):
    A, S = blkdiag(shared, -1, -2), disguised(rng, np.atleast_2d(S))
    B = np.append(np.full(len(A) - 2, drive), [1, 1])
    plant = in_basis(cm.Plant(ct.ss(A, B, np.ones(len(A)), 0)), random_basis(rng, len(A)))
    with pytest.raises(cm.SharedSpectrumError) as raised:
        cm.moment(plant, S, np.ones(len(S)))
    assert raised.value.modes == pytest.approx([1j if len(S) == 2 else 0])


def test_nearly_shared_is_refused_and_merely_close_is_not():
    with pytest.raises(cm.SharedSpectrumError):
        cm.moment(1 / (s**2 + 1), tone(1 + 1e-14))
    w = 1 + 2.0**-23
    close(cm.moment(1 / (s**2 + 1), tone(w)), [[1 / (1 - w * w), 0]], 1e-8)


def test_a_complex_generator_gives_the_complex_moment(rng):
    plant = random_plant(rng)
    S, L = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(2, 2), (3, 2)])
    close(cm.moment(plant, S, L), kronecker_moment(plant.A, plant.P, plant.C, plant.Q, S, L))
    close(cm.moment(1 / (s + 1), 2j, 1), [[1 / (1 + 2j)]])


def test_frequency_moments_are_signed_taylor_coefficients():
    taylor = mpmath.taylor(lambda z: (z * z + 3) / (z * z + z + 2), mpmath.mpc(0.3, 1), 4)
    eta = cm.frequency_moments((s**2 + 3) / (s**2 + s + 2), 0.3 + 1j, 4)
    close(eta, np.reshape([(-1) ** k * complex(c) for k, c in enumerate(taylor)], (5, 1, 1)), 1e-12)
    with pytest.raises(cm.SharedSpectrumError):
        cm.frequency_moments(1 / (s + 1), -1, 0)


def test_frequency_moments_start_from_the_controls(rng):
    plant = random_plant(rng)
    close(cm.frequency_moments(plant, 2j, 0)[0], plant(2j)[:, :2])
