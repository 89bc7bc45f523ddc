"""Designs for a spectrum, judged by Lyapunov and Riccati equations and by the convex optimum."""

import pickle
from functools import cache

import control as ct
import least_rms
import numpy as np
import pytest
import scipy.linalg
from oracles import STEP, assert_solves, blkdiag, close, densified, heated_rod, s, tone
from random_signals import DT, MIRROR, VIBRATION, response, shaping_filter

import control_moment as cm

Spectrum = cm.Spectrum
FILTERS = [shaping_filter(*peak) for peak in VIBRATION]
SHAKE = {
    "disturbance_spectrum": sum(map(Spectrum.from_filter, FILTERS)),
    "noise_spectrum": Spectrum.white(1),
}
LAGS = ct.ss(1 / ((s + 1) * (0.3 * s + 1)))
LOAD, HISS = ct.ss(2 / (s**2 + 0.2 * s + 9)), ct.ss(0.5 / (s + 50))
SWAY = {
    "disturbance_spectrum": Spectrum.from_filter(LOAD),
    "noise_spectrum": Spectrum.from_filter(HISS),
}


@pytest.fixture
def briefly(monkeypatch):
    """For tests of what any design has, such as true figures."""
    monkeypatch.setattr("control_moment._design.tuner.descent._WORK", 1)
    monkeypatch.setattr("control_moment._design.tuner.search._MOST_STARTS", 1)
    monkeypatch.setattr("control_moment._design.tuner.variance_start._TRIALS", 1)
    monkeypatch.setattr("control_moment._design.tuner.variance_start._LEAST_TRIALS", 1)


@cache
def mirror():
    return cm.regulator(cm.Plant(MIRROR, Q=1), **SHAKE, max_sensitivity=1.5)


def true_rms(G, K, load, noise, from_load=None):
    """Of the outputs and then the controls of ``u = −K (y + n)``, from the loop's H2 norms."""
    G, K, p = ct.ss(G), ct.ss(K), G.noutputs
    KS = ct.feedback(K, G)
    disturbed = (G if from_load is None else from_load) * load
    S = ct.feedback(ct.ss([], [], [], np.eye(p), G.dt), G * K)
    sources = [(S * disturbed, G * KS * noise), (KS * disturbed, KS * noise)]
    return np.sqrt(np.concatenate([sum(map(variances, pair)) for pair in sources]))


def variances(W):
    lyapunov = scipy.linalg.solve_discrete_lyapunov if W.dt else scipy.linalg.solve_lyapunov
    P = lyapunov(W.A, W.B @ W.B.T * (1 if W.dt else -1))
    return np.diag(W.C @ P @ W.C.T + W.D @ W.D.T)


def figures(design):
    return np.append(design.rms.outputs, design.rms.controls)


def test_the_mirror_is_near_the_least_rms_that_its_margins_allow():
    design, G = mirror(), response(MIRROR)
    K, disturbance = response(design.compensator), sum(abs(response(W)) ** 2 for W in FILTERS)
    close(design.rms.outputs, [least_rms.rms(G, K, disturbance, 1.0)], 1e-6)
    close(design.rms.open_loop, [np.linalg.norm([30, 5, 4])], 1e-6)
    assert abs(1 / (1 + G * K)).max() <= 1.5
    least, _ = least_rms.least_rms(G, disturbance, np.ones(len(G)), (1.5, 1.5), 200, 30)
    assert 1.7 < least < design.rms.outputs[0] < 1.025 * least


def sampled_lqg(A, B, C, W, noise, penalty):
    """The RMS of outputs and controls under the Kalman filter's present estimate."""
    V, R = noise**2 * np.eye(len(C)), penalty * np.eye(B.shape[1])
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C, R)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
    learnt = P @ C.T @ np.linalg.solve(C @ P @ C.T + V, C @ P)
    estimate = scipy.linalg.solve_discrete_lyapunov(A - B @ K, learnt)
    return np.sqrt(np.trace(C @ (estimate + P - learnt) @ C.T)), np.sqrt(
        np.diag(K @ estimate @ K.T)
    )


def behind_hold(G, load, dt):
    """`A`, `B`, `C` and the noise's covariance, for a load that acts between the samples too."""
    A = blkdiag(G.A, load.A)
    A[: G.nstates, G.nstates :] = G.B @ load.C
    B, drive = (np.vstack(M) for M in ([G.B, 0 * load.B], [0 * G.B, load.B]))
    held = ct.ss(A, B, np.pad(G.C, [(0, 0), (0, load.nstates)]), 0).sample(dt)
    E = scipy.linalg.expm(np.block([[-A, drive @ drive.T], [0 * A, A.T]]) * dt)
    W = held.A @ E[: len(A), len(A) :]
    return held.A, held.B, held.C, (W + W.T) / 2


def test_with_no_active_bound_two_unstable_loops_reach_lqg_for_a_load_between_the_samples():
    """The resonance is above the Nyquist frequency, so only its alias shows."""
    G = ct.ss([[0.3, 1], [0, -2]], [[1, 0.2], [0.5, 2]], np.eye(2), 0)
    load = ct.ss(40 / (s**2 + 0.5 * s + 40**2) + 1 / (s + 1))
    spectra = {"disturbance_spectrum": Spectrum.from_filter(load)}
    design = cm.regulator(
        G, **spectra, noise_spectrum=Spectrum.white(0.01), dt=0.1, max_sensitivity=20
    )
    A, B, C, W = behind_hold(G, ct.append(load, load), 0.1)
    least = sampled_lqg(A, B, C, W, 0.01, 1e-10)[0]
    assert least <= np.linalg.norm(design.rms.outputs) < 1.01 * least
    assert design.rms.open_loop is None

    K = design.compensator
    loop = np.block([[A - B @ K.D @ C, B @ K.C], [-K.B @ C, K.A]])
    noise = 0.01 * np.vstack([B @ K.D, K.B])
    P = scipy.linalg.solve_discrete_lyapunov(loop, blkdiag(W, 0 * K.A) + noise @ noise.T)
    close(design.rms.outputs**2, np.diag(C @ P[: len(A), : len(A)] @ C.T), 1e-5)


def test_a_bound_on_the_controls_gives_the_lqg_of_that_effort():
    output, (control,) = sampled_lqg(*behind_hold(LAGS, LOAD, 0.1), 0.01, 0.02)
    design = cm.regulator(
        LAGS,
        disturbance_spectrum=Spectrum.from_filter(LOAD),
        noise_spectrum=Spectrum.white(0.01),
        max_control_rms=control,
        max_sensitivity=10,
        dt=0.1,
    )
    assert design.rms.controls[0] <= control
    assert output <= design.rms.outputs[0] < 1.01 * output


def test_without_noise_a_bound_on_the_controls_is_enough_and_is_kept(monkeypatch):
    monkeypatch.setattr("control_moment._design.tuner.descent._WORK", 20)
    design = cm.regulator(
        LAGS, disturbance_spectrum=Spectrum.resonance(3, 0.02, 1), max_control_rms=0.9
    )
    assert 0.85 < design.rms.controls[0] <= 0.9


@pytest.mark.usefixtures("briefly")
class TestAnyDesign:
    def test_a_generator_keeps_its_moment_and_every_bound_holds_on_every_plant(self):
        options = {"max_control_rms": 50, "max_sensitivity": 3, "other_plants": [1.2 * LAGS]}
        design = cm.assign_moment(LAGS, tone(1.0), [0.01, 0], **SWAY, **options)
        assert_solves(design)
        close(figures(design), true_rms(LAGS, -design.compensator, LOAD, HISS), 1e-5)
        worst = true_rms(1.2 * LAGS, -design.compensator, LOAD, HISS)
        assert worst[1] <= 50
        assert "Worst RMS" in str(design)

    def test_the_noise_of_each_sensor_follows_the_measured_indices(self):
        G = ct.ss(-1, 1, [[1], [2]], 0).sample(0.1)
        spectra = {"disturbance_spectrum": Spectrum.resonance(1, 0.7, 1)}
        spectra["noise_spectrum"] = Spectrum.stack(Spectrum.white(1e-3), Spectrum.white(1e3))
        design = cm.regulator(G, **spectra, measured_indices=[1, 0], regulated_indices=[0])
        quiet, loud = abs(design.compensator(1j)[0])
        assert design.compensator.input_labels == ["e[1]", "e[0]"]
        assert loud < 1e-4 * quiet

    def test_a_delay(self):
        design = cm.regulator(cm.DelayPlant(LAGS, 0.2), **SWAY, max_noise_gain=30)
        pade = LAGS * ct.ss(ct.tf(*ct.pade(0.2 / 4, 3))) ** 4
        close(figures(design), true_rms(pade, design.compensator, LOAD, HISS), 1e-3)
        run = design.response(1500)
        np.testing.assert_allclose([run.y.std(), run.u.std()], figures(design), 0.15)

    def test_a_large_sparse_plant(self):
        rod = heated_rod(320)
        design = cm.regulator(rod, **SWAY, max_noise_gain=100)
        dense = ct.balred(ct.ss(densified(rod)), 10)
        close(
            figures(design),
            true_rms(dense[0, 0], design.compensator, LOAD, HISS, dense[0, dense.ninputs - 1]),
            1e-3,
        )

    @pytest.mark.parametrize("dt", [None, 0.05])
    def test_measurements_with_a_disturbance_at_the_output(self, dt):
        plant = cm.Plant(LAGS, Q=1)
        data = ct.frd(plant, np.geomspace(0.01, 2000, 150))
        options = SWAY | {"dt": dt, "max_noise_gain": 300}
        measured = cm.regulator(data, STEP, disturbance_indices=1, **options)
        modelled = cm.regulator(plant, STEP, **options)
        close(measured.rms.open_loop, [ct.norm(LOAD)], 1e-3)
        close(measured.rms.outputs, modelled.rms.outputs, 0.1)
        if not dt:
            close(figures(measured), true_rms(LAGS, measured.compensator, LOAD, HISS, 1), 2e-3)

    def test_the_summary_says_what_lies_below_measurements_that_never_level_off(self):
        design = cm.regulator(ct.frd(LAGS, np.geomspace(2, 300, 80)), **SWAY)
        assert "variance lies below 2 rad/s" in " ".join(str(design).split())

    def test_a_measured_disturbance_alone_is_fed_forward(self):
        plant = cm.Plant(ct.ss(-1, 1, [[1], [0]], 0), P=1, Q=[0, 1])
        design = cm.regulator(plant, **SWAY, regulated_indices=[0], measured_indices=[1])
        assert design.rms.outputs[0] < design.rms.open_loop[0] / 5
        assert design.controller().input_labels == ["y[1]"]

    def test_units_do_not_change_the_design(self):
        slow = ct.ss(LAGS.A / 60, LAGS.B / 60, 1e-6 * LAGS.C, 0)
        designs = [
            cm.regulator(
                G,
                disturbance_spectrum=Spectrum.resonance(3 / time, 0.05, 1),
                noise_spectrum=Spectrum.white(0.01 * size),
                dt=0.1 * time,
            )
            for G, time, size in ((LAGS, 1, 1), (slow, 60, 1e-6))
        ]
        close(1e6 * designs[1].rms.outputs, designs[0].rms.outputs, 0.02)

    def test_between_the_samples_the_response_is_that_of_the_continuous_plant(self):
        design = cm.regulator(LAGS, **SWAY, dt=0.1)
        run = design.response(np.arange(2000) / 400)
        load = ct.forced_response(LAGS, run.t, run.disturbance).y
        held = ct.forced_response(LAGS.sample(1 / 400), run.t, run.u).y
        close(run.y, load + held, 1e-4, np.linalg.norm(load))

    @pytest.mark.parametrize("dt", [None, 0.05])
    def test_limits_hold_in_a_realisation_and_cost_some_rms(self, dt):
        design = cm.regulator(LAGS, **SWAY, max_noise_gain=100, dt=dt)
        times, limit = np.arange(300) / 10, design.rms.controls[0] / 2
        free = design.response(times, controller=design.controller(limits=1e3))
        tight = design.response(times, controller=design.controller(limits=limit))
        assert abs(tight.u).max() == limit < abs(free.u).max()
        assert 1.5 * free.y.std() < tight.y.std() < 1.5 * design.rms.open_loop[0]
        close(free.y.std(), design.rms.outputs[0], 0.3)

    def test_one_input_can_be_simulated_without_the_random_signals(self):
        design = cm.regulator(MIRROR, STEP, **SHAKE)
        run = design.response(np.arange(50) * DT, input_indices="r[0]")
        loop = ct.feedback(ct.ss(MIRROR) * design.compensator)
        close(run.y[0], ct.step_response(loop, run.t).outputs)


@pytest.mark.usefixtures("briefly")
def test_a_pi_controller_beats_the_best_integrator():
    design = cm.regulator(MIRROR, STEP, **SHAKE, order=1)
    assert design.pid.ki > 0
    assert design.rms.outputs[0] < 7.38


def test_a_realisation_has_the_rms_and_repeats_with_its_seed():
    design, times = mirror(), np.arange(20_000) * DT
    run = design.response(times, seed=1)
    close(run.y.std(), design.rms.outputs[0], 0.03)
    close(run.y[0, 2:], run.disturbance[0, 2:] + run.u[0, :-2])
    close(design.response(times[:99], seed=1).y, run.y[:, :99])
    close(
        design.response(times[:99], controller=design.controller(limits=1e3), seed=1).y,
        run.y[:, :99],
    )
    assert not np.allclose(design.response(times[:99], seed=2).y, run.y[:, :99])


def test_a_design_without_a_generator_can_be_exported(tmp_path):
    mirror().controller(limits=100).write_c(tmp_path / "tilt.c")
    assert "Output RMS" in (tmp_path / "tilt.h").read_text()


def test_the_summary_and_the_plot_give_each_rms():
    design = pickle.loads(pickle.dumps(mirror()))
    rms = design.rms
    lines = design.plot_spectra().lines[1]
    ends = [line.get_ydata()[-1] for drawn in lines for line in drawn]
    values = [rms.outputs[0], rms.open_loop[0], rms.controls[0]]
    np.testing.assert_allclose(ends, values, 0.005)
    for label, value in zip(("Output RMS", "Without control", "Control RMS"), values, strict=True):
        for text in (str(design), str(rms)):
            assert f"{value:.4g}" in text.partition(label)[2].partition("\n")[0]
    assert design.settling_time is None
    assert design.M_cl.shape == (1, 0)


LOAD_ONLY, NOISE_ONLY = ({name: value} for name, value in SWAY.items())
CUBIC = ct.nlsys(lambda t, x, u, params: u - x - x**3, states=1, inputs=1, outputs=1)


@pytest.mark.usefixtures("briefly")
@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (LAGS, LOAD_ONLY, "no noise and no bound.*noise_spectrum.*max_control_rms"),
        (MIRROR, LOAD_ONLY, "no noise and no bound"),
        (LAGS, LOAD_ONLY | {"max_sensitivity": 2}, "no limit to the speed"),
        (LAGS, NOISE_ONLY | {"reference": STEP}, "Add a disturbance_spectrum"),
        (LAGS, {"reference": STEP, "max_control_rms": 1}, "Give a disturbance_spectrum"),
        (LAGS, SWAY | {"max_control_rms": [1, 2]}, "has 2 entries"),
        (LAGS, SWAY | {"settling_time": 1}, "Add a reference"),
        ((1 - s) / (s + 1) ** 2, SWAY | {"crossover": 9}, "crossover=9 is not met"),
        (1 / (s - 1), SWAY | {"max_noise_gain": 0.1}, "max_noise_gain=0.1 is not met"),
        (
            ct.ss(1, 1, [[1], [2]], 0),
            SWAY | {"max_control_rms": 1e-3, "regulated_indices": [0]},
            "max_control_rms=0.001 is not met",
        ),
        (LAGS, SWAY | {"method": "low_gain"}, "leave out method"),
        (LAGS, LOAD_ONLY | {"noise_spectrum": Spectrum.white(1)}, "per sample.*dt="),
        (LAGS, SHAKE | {"dt": 0.1}, "mixed time bases"),
        (LAGS, {"noise_spectrum": Spectrum.stack(*SWAY.values())}, "2 channels, expected 1"),
        (CUBIC, SWAY | {"operating_point": (0, 0)}, "ct.linearize"),
    ],
)
def test_a_refusal_says_what_to_change(plant, options, message):
    with pytest.raises(cm.MomentError, match=message):
        cm.regulator(plant, **options)


def test_a_bound_that_the_controls_never_reach_does_not_stand_for_noise(monkeypatch):
    monkeypatch.setattr("control_moment._design.tuner.descent._WORK", 0)
    with pytest.raises(cm.MomentError, match="a lower max_control_rms"):
        cm.regulator(1 / (s + 1), **LOAD_ONLY, max_control_rms=1e3)


def test_a_slow_transient_does_not_make_the_default_realisation_endless(monkeypatch):
    monkeypatch.setattr("control_moment._loops.times._MOST_POINTS", 100)
    lag, shake = ct.ss(0.5, 0.5, 1, 0, 1), cm.Spectrum.white(1)
    design = cm.regulator(lag, STEP, disturbance_spectrum=shake, method="low_gain", gain=1e-7)
    assert design.settling_time > 1e7
    assert design.response().time[-1] == 1000


def test_the_rms_behind_four_integrators_with_a_spare_sensor():
    chain = ct.ss(np.eye(4, k=1), np.eye(4)[3], np.eye(4)[[0, 2]], 0)
    W, V = 1 / (s + 0.05) ** 2, 0.01 / (s / 30 + 1)
    spectra = {"disturbance_spectrum": W, "noise_spectrum": V}
    spectra = {name: cm.Spectrum.from_filter(each) for name, each in spectra.items()}
    lqg = dict.fromkeys(["state_weight", "input_weight", "process_noise", "measurement_noise"], 1)
    design = cm.regulator(chain, STEP, regulated_indices=[0], decay_rate=0.3, **lqg, **spectra)
    K = ct.ss(design.compensator)
    from_load = ct.feedback(chain, K)[0, :] * ct.ss(W)
    from_noise = ct.feedback(chain * K, np.eye(2))[0, :] * ct.append(ct.ss(V), ct.ss(V))
    expected = np.hypot(ct.norm(from_load, 2), ct.norm(from_noise, 2))
    assert design.rms.outputs == pytest.approx([expected], rel=1e-3)
