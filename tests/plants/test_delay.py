"""Plants with dead time, against closed forms, mpmath and the method of steps."""

import copy
import pickle
from math import factorial

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.special import lambertw

import control_moment as cm
from control_moment._core.runner import SERIAL
from control_moment._linalg.frequency import Realization
from control_moment._linalg.modes import split_modes
from control_moment._plants.closed_loop import SlowLoop, UnstableLoop
from control_moment._plants.kinds import dense_equivalent, frequency_model_of, loop_around
from control_moment._plants.reading import as_model

s = ct.tf("s")
Generator = cm.SignalGenerator
STEP, RAMP = Generator.constant(), Generator.ramp()
SEPARABLE, ENTANGLED = [[0.1, 0.2], [0.3, 0.4]], [[0.1, 0.2], [0.3, 0.1]]


def wood_berry():
    gains = [[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]]
    lags = [[16.7, 21, 14.9], [10.9, 14.4, 13.2]]
    sys = ct.tf([[[k] for k in row] for row in gains], [[[T, 1] for T in row] for row in lags])
    return cm.DelayPlant(sys, [[1, 3, 8], [7, 3, 3]], control_indices=2)


def shared(denominator, delay):
    """Four entries with the same poles, whose residues have rank 1 without the delays."""
    return cm.DelayPlant(ct.tf([[[1], [2]], [[3], [6]]], [[denominator] * 2] * 2), delay)


def shared_with_full_rank(pole, delay):
    """``[1 2; 3 6] / (s − pole) + I / (s + 1)``, so that the outputs can be steered apart."""
    A, B, C = np.diag([pole, -1, -1]), [[1, 2], [1, 0], [0, 1]], [[1, 1, 0], [3, 0, 1]]
    return cm.DelayPlant(ct.ss(A, B, C, 0), delay)


def gain(matrix):
    return ct.ss([], [], [], matrix)


def loop_of(plant, K):
    outputs = list(range(plant.noutputs))
    return loop_around(as_model(plant), ct.ss(K), outputs, outputs)


def is_stable(plant, K):
    K, response = ct.ss(K), frequency_model_of(as_model(plant), [], SERIAL)
    return response.confirms_stability(Realization(K.A, K.B, K.C, K.D), list(range(K.ninputs)))


def poles_of(plant, K, decay_rate=0.0):
    return loop_of(plant, K).stability([], decay_rate, True, SERIAL).poles


def taylor(function, point, terms):
    """By Cauchy's formula and trapezoids, on a circle well inside the nearest pole."""
    with mpmath.workdps(40):
        circle = [root / 50 for root in mpmath.unitroots(32)]
        values = [function(point + z) for z in circle]
        series = [mpmath.fdot(values, [z**-j for z in circle]) / 32 for j in range(terms)]
    return np.array(series, complex)


def pade(plant, order):
    """python-control's approximation, with one filter for each entry."""
    rows = [
        [plant.sys[i, j] * ct.ss(ct.tf(*ct.pade(delay, order))) for j, delay in enumerate(row)]
        for i, row in enumerate(plant.delay)
    ]
    p, m = plant.delay.shape
    entries = ct.append(*(entry for row in rows for entry in row))
    return np.kron(np.eye(p), np.ones(m)) * entries * np.tile(np.eye(m), (p, 1))


class TestPlant:
    def test_attributes(self):
        delay = np.array([[1.0, 2.0]])
        sys = cm.Plant(ct.ss(-1, 1, 1, 0, name="tank", inputs="valve", outputs="level"), P=2)
        plant = cm.DelayPlant(sys, delay)
        delay[0, 0], sys.A[0, 0] = 9, -9
        assert not isinstance(plant, ct.StateSpace)
        assert (plant.control_indices, plant.disturbance_indices) == ([0], [1])
        assert (plant.ninputs, plant.noutputs, plant.dt) == (2, 1, 0)
        assert repr(plant) == (
            "<DelayPlant tank: ['valve', 'd[0]'] -> ['level'], delays 1 to 2, continuous time>"
        )
        for same in (plant, copy.deepcopy(plant), pickle.loads(pickle.dumps(plant))):
            assert_allclose(same(1j), [[np.exp(-1j), 2 * np.exp(-2j)]] / np.array(1 + 1j))
        assert plant([1j, 2j, 3j]).shape == (1, 2, 3)

    @pytest.mark.parametrize(
        ("sys", "delay", "message"),
        [
            (1 / s, -1, "must not be negative"),
            (1 / s, np.nan, "NaN"),
            (1 / s, [1, 2], "a row for each output"),
            (ct.tf(1, [1, -0.5], 0.1), 0.25, "whole number of samples"),
        ],
    )
    def test_bad_delays(self, sys, delay, message):
        with pytest.raises(cm.MomentError, match=message):
            cm.DelayPlant(sys, delay)

    def test_functions_that_need_states(self):
        plant = cm.DelayPlant(1 / (s + 1), 1)
        for function in (cm.invariant_manifold, cm.augmented_system):
            with pytest.raises(TypeError, match="needs a state-space model"):
                function(plant, STEP)
        with pytest.raises(TypeError, match="needs a state-space model"):
            cm.solve_regulator_equations(plant, STEP, 0)

    @pytest.mark.parametrize(("samples", "order"), [([[1, 2], [3, 4]], 1), ([[1, 2], [3, 0]], 2)])
    def test_whole_samples(self, samples, order):
        sys = ct.tf([[[1], [2]], [[3], [6]]], [[[1, -1.1]] * 2] * 2, 0.1)
        plant, z = cm.DelayPlant(sys, 0.1 * np.array(samples)), np.exp(0.3j)
        expected = sys(z) / z ** np.array(samples)
        assert_allclose(plant(z), expected)
        assert_allclose(cm.frequency_moments(plant, z, 0)[0], expected)
        assert np.sum(np.abs(as_model(plant).poles) > 1) == order


class TestMoments:
    @pytest.mark.parametrize("point", [0, 2j, -0.1 + 300j])
    def test_taylor_coefficients(self, point):
        found = cm.frequency_moments(cm.DelayPlant((s - 2) / (s * s + s + 3), 1.7), point, 4)
        exact = taylor(lambda x: (x - 2) / (x * x + x + 3) * mpmath.exp(-1.7 * x), point, 5)
        assert_allclose(found.ravel() * (-1) ** np.arange(5), exact, rtol=1e-11)

    def test_jordan_blocks_in_any_basis(self):
        rng, plant = np.random.default_rng(0), wood_berry()
        S = (Generator.polynomial(2) + Generator.sinusoid(0.3)).S
        basis = rng.standard_normal(S.shape)
        S, M = basis @ S @ np.linalg.inv(basis), rng.standard_normal((2, len(S)))
        free = [cm.moment_transfer_operator(plant.sys[:, j], S)(M[j : j + 1]) for j in range(2)]
        expected = [
            sum(free[j][i] @ scipy.linalg.expm(-plant.delay[i, j] * S) for j in range(2))
            for i in range(2)
        ]
        assert_allclose(cm.moment_transfer_operator(plant, S)(M), expected, rtol=1e-8)

    @pytest.mark.parametrize("delay", [0, 1e-7, 1, 1e4])
    def test_equivalent_on_many_tones(self, delay):
        plant = cm.DelayPlant((s + 3) / (s - 1e-4) / (s + 2), delay)
        tones = Generator.periodic(2.0, 40) + Generator.sinusoid(np.pi + 1e-6)
        model, modes = as_model(plant), split_modes(tones.S)
        dense = dense_equivalent(model, modes)
        points = np.array([mode.eigenvalue for mode in modes])
        assert_allclose(dense.balanced.response(points).ravel(), plant(points), rtol=1e-7)
        assert_allclose(dense.poles[dense.poles.real > 0], [1e-4])

    @pytest.mark.parametrize(
        ("denominator", "delay", "order"),
        [
            ([1, -1], 0.3, 1),
            ([1, -1], SEPARABLE, 1),
            ([1, -1], ENTANGLED, 2),
            ([1, 0], ENTANGLED, 1),
            ([1, 0, 0], SEPARABLE, 2),
            ([1, 0, 0], ENTANGLED, 3),
            ([1, 0, 4], SEPARABLE, 2),
            ([1, -2, 1], ENTANGLED, 4),
        ],
    )
    def test_shared_poles_count_as_in_the_transfer_matrix(self, denominator, delay, order):
        plant = shared(denominator, delay)
        model, tone = as_model(plant), Generator.sinusoid(5.0)
        dense = dense_equivalent(model, split_modes(tone.S))
        rational = frequency_model_of(model, [], SERIAL).rational(1.0)
        for each in (dense, rational):
            assert np.sum(each.poles.real > -1e-3) == order
            assert_allclose(each.balanced.response(np.array([5j]))[0], plant(5j), rtol=1e-4)
        assert all(
            each.holds
            for each in cm.assignability(plant, Generator.stack(tone, tone), 0).conditions
        )

    @pytest.mark.parametrize("delay", [0.3, ENTANGLED])
    @pytest.mark.parametrize("verb", ["controlled", "observed"])
    def test_hidden_modes_of_the_user_are_refused(self, delay, verb):
        A, B, C = np.diag([0.5, -1, -2]), np.array([[0, 0], [1, 0], [1, 1]]), np.ones((2, 3))
        C[0, 1] = 2
        sys = ct.ss(A, B, C, 0) if verb == "controlled" else ct.ss(A, C.T, B.T, 0)
        conditions = cm.assignability(cm.DelayPlant(sys, delay), 0, [[1], [1]], 0).conditions
        (reason,) = (each.reason for each in conditions if each.holds is False)
        assert f"0.5 cannot be {verb}" in reason

    def test_loop_around_a_shared_pole(self):
        plant, K = cm.DelayPlant(1 / s / (s + 1), 0.4), -(0.3 + 0.02 / s)

        def exact(x):
            G = mpmath.exp(-0.4 * x) / x / (x + 1)
            return G / (1 + G * (0.3 + 0.02 / x))

        loop, cubic = cm.close_loop(plant, K), Generator.polynomial(3)
        series = taylor(exact, 0, 4).real
        expected = sum(
            c * cubic.L @ np.linalg.matrix_power(cubic.S, j) for j, c in enumerate(series)
        )
        assert_allclose(cm.moment(loop, cubic), expected, rtol=1e-12, atol=1e-12)
        assert_allclose(pickle.loads(pickle.dumps(loop))(0.7j), complex(exact(0.7j)))
        with pytest.raises(TypeError, match="cannot be the plant of another loop"):
            cm.close_loop(loop, 1.0)

    def test_loop_around_a_pole_that_entries_share(self):
        plant, K = shared_with_full_rank(0.0, ENTANGLED), -0.1 * np.array([[1, 0.5], [0, 1]])
        circle = 0.05 * np.exp(2j * np.pi * np.arange(32) / 32)
        gains = [np.linalg.solve(np.eye(2) - plant(x) @ K, plant(x)) for x in circle]
        series = np.fft.fft(gains, axis=0)[:3] / 32 / (-0.05) ** np.arange(3)[:, None, None]
        assert_allclose(cm.frequency_moments(cm.close_loop(plant, K), 0, 2), series, rtol=1e-10)


class TestStability:
    @pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
    def test_limits_of_an_integrator(self, unit):
        plant = cm.DelayPlant(1e5 / (unit * s), unit)
        gains = [-1e-9, 0, 1e-9, 1, np.pi / 2 - 1e-8, np.pi / 2 + 1e-8, 8, 1e7]
        verdicts = [is_stable(plant, gain(-k / 1e5)) for k in gains]
        assert verdicts == [False, False, True, True, True, False, False, False]

    def test_limits_of_an_unstable_lag(self):
        omega = float(mpmath.findroot(lambda w: mpmath.atan(w) - w / 2, 2))
        plant, limit = cm.DelayPlant(1 / (s - 1), 0.5), np.hypot(1, omega)
        gains = [0, 1 - 1e-8, 1 + 1e-8, limit - 1e-8, limit + 1e-8]
        assert [is_stable(plant, gain(-k)) for k in gains] == [False, False, True, True, False]

    @pytest.mark.parametrize("delay", [0.1, 0.2, 0.5, 0.6, 20.0, 20.3])
    def test_slow_poles_beside_a_tone(self, delay):
        """To first order in a small gain, the poles move against the phase of the plant."""
        plant = cm.DelayPlant(1 / (s + 1), delay)
        assert is_stable(plant, -1e-7 * s / (s * s + 100)) == (plant(10j).real > 0)

    @pytest.mark.parametrize("delay", [0, 0.3, ENTANGLED])
    @pytest.mark.parametrize("ratio", [0.1, 0.3, 0.7, 1.1, 1.3])
    def test_a_pole_on_the_axis_is_not_rounded_away(self, delay, ratio):
        """Two integrators cannot be moved through a gain of rank 1."""
        plant = cm.DelayPlant(gain(np.outer([1, ratio], [0.3, 0.7])), delay)
        assert not is_stable(plant, ct.ss(np.zeros((2, 2)), np.eye(2), -0.1 * np.eye(2), 0))

    def test_feedthrough_all_round(self):
        plant = cm.DelayPlant(ct.tf(2, 1), 1)
        assert is_stable(plant, gain(-0.499)) and not is_stable(plant, gain(-0.501))
        assert_allclose(poles_of(plant, gain(-0.25)).real, -np.log(2))
        with pytest.raises(UnstableLoop, match=r"gain of up to 1\.2"):
            poles_of(plant, gain(-0.6))
        assert is_stable(cm.DelayPlant(ct.tf(2, 1), 0), gain(-5.0))
        with pytest.raises(cm.MomentError, match="not well posed"):
            cm.close_loop(cm.DelayPlant(ct.tf(2, 1), 0), 0.5)

    @pytest.mark.parametrize("k", [1e-6, 0.2, 1.5])
    def test_poles_are_branches_of_lambert_w(self, k):
        plant = cm.DelayPlant(1 / s, 1)
        exact, poles = lambertw(-k, np.arange(-9, 9)), poles_of(plant, gain(-k))
        assert np.all(np.abs(poles[:, None] / exact - 1).min(axis=1) < 1e-10)
        assert_allclose(poles.real.max(), rate := exact.real.max())
        poles_of(plant, gain(-k), -0.999 * rate)
        with pytest.raises(SlowLoop, match="below decay_rate"):
            poles_of(plant, gain(-k), -1.001 * rate)

    def test_unstable_poles_are_named(self):
        with pytest.raises(UnstableLoop, match="not stable") as caught:
            poles_of(cm.DelayPlant(1 / s, 1), gain(-2.0))
        assert np.abs(np.array(caught.value.modes) - lambertw(-2)).min() < 1e-10

    @pytest.mark.parametrize("delay", [1.0, 1.01, 1.02, 1.03, 1.04, 1.05])
    def test_thin_resonance_far_above_the_crossover(self, delay):
        plant = cm.DelayPlant(1 / (s + 1) + 1 / (s * s + 2e-4 * s + 1e4), delay)
        exact = mpmath.findroot(
            lambda x: (
                (x * x + 2e-4 * x + 1e4) * (1 + 0.5 * mpmath.exp(-delay * x) / (x + 1))
                + 0.5 * mpmath.exp(-delay * x)
            ),
            100j,
        )
        assert is_stable(plant, gain(-0.5)) == (exact.real < 0)
        if exact.real < 0:
            assert_allclose(poles_of(plant, gain(-0.5)).real.max(), float(exact.real), rtol=1e-6)

    def test_random_loops_against_pade(self):
        rng, verdicts = np.random.default_rng(1), []
        for _ in range(16):
            A = rng.standard_normal((3, 3))
            A -= (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(3)
            sys = ct.ss(A, rng.standard_normal((3, 2)), rng.standard_normal((2, 3)), 0)
            plant = cm.DelayPlant(sys, rng.uniform(0.5, 2, (2, 2)))
            K = ct.ss(-np.eye(2), np.eye(2), *(0.15 * rng.standard_normal((2, 2, 2))))
            verdicts.append(ct.feedback(pade(plant, 8), K, 1).poles().real.max() < 0)
            assert is_stable(plant, K) == verdicts[-1]
        assert 3 < sum(verdicts) < 13


class TestSimulation:
    def test_method_of_steps(self):
        k, times = 0.8, np.sort(np.random.default_rng(0).uniform(0, 12, 200))
        run = loop_of(cm.DelayPlant(1 / s, 1), gain(-k)).simulate(STEP, times, None)
        terms = [(-k) ** (j - 1) * (times - j).clip(0) ** j / factorial(j) for j in range(1, 13)]
        assert_allclose(run.outputs[0], np.sum(terms, axis=0), atol=1e-7)
        assert_allclose(run.controls, -k * run.outputs, atol=1e-12)
        assert not run.outputs[0, times < 1].any()

    def test_jumps_through_incommensurate_delays(self):
        delays, times = [1.0, np.sqrt(2)], np.linspace(0, 10, 301)
        plant = cm.DelayPlant(gain([[0.5, 0.3]]), [delays])
        both = Generator(0, [[1], [1]], [1])
        run = loop_of(plant, gain([[-1.0], [-1.0]])).simulate(both, times, None)

        def exact(t):
            pairs = zip([0.5, 0.3], delays, strict=True)
            return sum(k * (1 - exact(t - delay)) for k, delay in pairs if t >= delay - 1e-12)

        assert_allclose(run.outputs[0], [exact(t) for t in times], atol=1e-9)

    @pytest.mark.parametrize(("delay", "lag"), [(0, 1), (1e-3, 0.1), (1e-3, 1e-7), (0.05, 1e-5)])
    def test_short_delays_and_stiff_plants(self, delay, lag):
        sys, K = ct.ss(1 / (s + 1)) * ct.ss(1 / (lag * s + 1)), ct.ss(-1 - 1 / s)
        times = np.array([1.0, 4, 20])
        run = loop_of(cm.DelayPlant(sys, delay), K).simulate(STEP, times, None)

        def transform(x):
            G = mpmath.exp(-delay * x) / (x + 1) / (lag * x + 1)
            return G / (1 + G * (1 + 1 / x)) / x

        exact = [float(mpmath.invertlaplace(transform, t, method="dehoog")) for t in times]
        assert_allclose(run.outputs[0], exact, atol=2e-7)

    def test_a_shared_unstable_pole_settles_to_its_moment(self):
        loop = loop_of(shared([1, -1], SEPARABLE), gain([[-2.0, 0], [0, 0]]))
        tones, times = Generator.stack(STEP, Generator.sinusoid(0.5)), np.linspace(45, 50, 9)
        assert loop.stability([], 0.0, True, SERIAL).is_complete
        run, (outputs, controls) = loop.simulate(tones, times, None), loop.moments(tones, 0, SERIAL)
        assert_allclose(run.outputs, outputs @ tones.states(times), atol=1e-6)
        assert_allclose(run.controls, controls @ tones.states(times), atol=1e-6)

    def test_plant_state_is_refused(self):
        with pytest.raises(cm.MomentError, match="starts at rest"):
            loop_of(cm.DelayPlant(1 / s, 1), gain(-1.0)).simulate(STEP, np.ones(1), [1.0])


@pytest.mark.usefixtures("brief_tuning")
class TestDesign:
    @pytest.mark.parametrize("sys", [3 / (4 * s + 1), 1 / s, 1 / (5 * s - 1), ct.tf(2, 1)])
    def test_regulator(self, sys):
        plant = cm.DelayPlant(sys, 1.0)
        design = cm.regulator(plant, STEP, STEP)
        assert_allclose(design.M_c, [[-1, 1 / sys.dcgain()]], atol=1e-9)
        assert_allclose(cm.moment(design.closed_loop, design.generator), 0, atol=1e-9)
        poles = ct.feedback(pade(plant, 10), design.compensator).poles()
        assert_allclose(design.poles.real.max(), poles.real.max(), rtol=1e-3)
        response = pickle.loads(pickle.dumps(design)).response(80.0)
        outputs = np.ravel(response.outputs)
        assert_allclose(outputs[response.time < 1], 0, atol=1e-12)
        assert_allclose(outputs[-1], 1, atol=0.05)

    def test_a_late_disturbance_does_not_limit_the_rate(self):
        plant = cm.DelayPlant(cm.Plant(ct.ss(-1, 1, 1, 0), P=1), [[0.1, 50]])
        design = cm.regulator(plant, STEP, STEP, decay_rate=0.5)
        loop = ct.feedback(pade(cm.DelayPlant(1 / (s + 1), 0.1), 8), design.compensator)
        assert loop.poles().real.max() <= -0.5

    def test_several_loops_around_a_shared_integrator(self):
        design = cm.regulator(shared_with_full_rank(0.0, ENTANGLED), STEP)
        response = design.response([0.05, 100.0])
        assert_allclose(response.outputs, [[0, 1], [0, 1]], atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_process_with_three_loops_gives_no_warning():
    """The Shell fractionator. The grid around its loop's well damped poles reaches below 0."""
    gains = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]]
    lags = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
    G = ct.tf([[[k] for k in row] for row in gains], [[[T, 1] for T in row] for row in lags])
    design = cm.regulator(cm.DelayPlant(G, [[27, 28, 27], [18, 14, 15], [20, 22, 0]]), STEP)
    assert design.decay_rate > 0
    assert_allclose(design.closed_loop(1e-9j), 0, atol=1e-3)
