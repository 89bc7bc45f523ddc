"""``dt=``, judged by a simulation on a fine grid that knows nothing of the sampled plant."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import STEP, blkdiag

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

s, Signal, tone = ct.tf("s"), cm.SignalGenerator, cm.SignalGenerator.sinusoid
FINE = 40  # steps in a period
SPECTRA = {
    "disturbance_spectrum": cm.Spectrum.resonance(1, 0.7, 1),
    "noise_spectrum": cm.Spectrum.resonance(3, 0.7, 0.1),
}


def fine_simulation(G, delay, K, disturbance, reference, samples, sign=-1):
    """Times, outputs and controls of ``u = K (r + sign y)``, with a load beside each control.

    Each entry of `G` is simulated apart, and each delay is a whole number of fine steps.
    """
    G, h = ct.ss(G), K.dt / FINE
    (p, m), n, S = G.D.shape, G.nstates, disturbance.S
    lags = np.rint(np.broadcast_to(delay, (p, m)) / h).astype(int)
    times = h * np.arange(samples * FINE)
    omega, r = disturbance.states(times), reference(times) if reference else 0 * times[None]
    drive, flows, reads = np.append(1, disturbance.L), [], []
    for b, d in zip(G.B.T, G.D.T, strict=True):  # of the state, the control and ω
        joint = blkdiag(G.A, 0, S)
        joint[:n, n:] = np.outer(b, drive)
        step, rows = scipy.linalg.expm(h * joint), [np.hstack([G.C, np.outer(d, drive)])]
        while len(rows) < FINE:
            rows.append(rows[-1] @ step)
        flows.append(np.linalg.matrix_power(step, FINE))
        reads.append(np.array(rows))
    z, xi = np.zeros((m, len(joint))), np.zeros(K.nstates)
    each, u = np.zeros((len(times), p, m)), np.zeros((len(times), m))

    def outputs(k):
        k = np.reshape(k, (-1, 1, 1))
        return np.sum(each[k - lags, np.c_[:p], np.r_[:m]] * (k >= lags), axis=2)

    for k in range(0, len(times), FINE):
        z[:, n + 1 :] = omega[:, k]
        each[k] = np.transpose([read[0] @ own for read, own in zip(reads, z, strict=True)])
        e = r[:, k] + sign * outputs(k)[0]
        z[:, n], xi = K.C @ xi + K.D @ e, K.A @ xi + K.B @ e
        u[k : k + FINE] = z[:, n]
        for j in range(m):
            each[k : k + FINE, :, j], z[j] = reads[j] @ z[j], flows[j] @ z[j]
    return times, outputs(np.arange(len(times))).T, u.T


def assert_as_simulated(design, G, delay, disturbance, reference=None, atol=1e-9):
    """The response at all times, the target at the last samples, and the ripple between them."""
    K, tracks = design.compensator, design._tracking is not None
    samples = round(-np.log(1e-7) / (design.decay_rate or 0.1) / K.dt) + 60
    times, y, u = fine_simulation(G, delay, K, disturbance, reference, samples, -1 if tracks else 1)
    steady = design.M_des @ disturbance.states(times) if not tracks else 0 * y
    errors = (y - steady - (reference(times) if reference else 0))[:, -60 * FINE :]
    assert abs(errors[:, ::FINE]).max() < max(1e-5, atol)
    np.testing.assert_allclose(
        design.ripple, abs(errors).max(axis=1), rtol=0.03, atol=10 * max(atol, 1e-6)
    )
    if design.poles is not None:
        response = design.response(times[3::97])
        np.testing.assert_allclose(response.y, y[:, 3::97], atol=atol)
        np.testing.assert_allclose(response.u, u[:, 3::97], atol=atol)
        np.testing.assert_allclose(
            cm.moment(design.closed_loop, design.generator), design.M_cl, atol=1e-9
        )


@pytest.mark.parametrize(
    ("G", "delay", "reference"),
    [
        (1 / (s + 1), 0, STEP),
        (1 / (s + 1), 0.37, Signal.ramp(0.1)),
        (2 / (s * (0.5 * s + 1)), 0.015, tone(2)),
        ((s + 3) / (s + 1), 0.2, None),
        (ct.tf(2, 1), 0.13, STEP),
    ],
)
def test_one_loop(G, delay, reference):
    load = STEP + tone(4.3, phase=1)
    design = cm.regulator(cm.DelayPlant(G, delay) if delay else G, reference, load, dt=0.1)
    assert design.compensator.dt == 0.1
    assert_as_simulated(design, G, delay, load, reference)


@pytest.mark.parametrize("delay", [[[0.05, 0.22], [0.31, 0]], [[0.05, 0.22], [0.15, 0.32]]])
def test_each_entry_has_its_own_delay(delay):
    # With the second delays, the copies of the integrator cancel.
    G = ct.ss([[0, 0], [0, -1]], [[1, 0.5], [-1, 1]], [[1, 1], [0.3, -2]], 0)
    design = cm.regulator(cm.DelayPlant(G, delay), STEP, tone(1.3), dt=0.2)
    assert_as_simulated(design, G, delay, tone(1.3), STEP, atol=1e-8)


def rod(n):
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n / 3) ** 2
    return A, np.eye(n, 1) * (n / 3) ** 2, np.eye(1, n, n // 6)


@pytest.mark.parametrize("kind", ["dense", "delayed", "measured", "sparse"])
def test_a_target_that_is_not_zero_is_exact_at_the_samples(kind):
    G, delay, atol = (s + 4) / ((s + 1) * (s + 2)), 0.13 * (kind != "dense"), 1e-9
    plant = cm.DelayPlant(G, delay) if delay else G
    if kind == "measured":
        omega, atol = np.geomspace(1e-2, 300, 700), 2e-4
        plant = ct.frd(plant(1j * omega), omega)
    if kind == "sparse":
        (A, B, C), delay, atol = rod(330), 0, 1e-5
        plant, G = cm.SparsePlant(A, B, C), ct.ss(A.toarray(), B, C, 0)
    design = cm.assign_moment(plant, tone(6.1), [0.05, -0.02], dt=0.2)
    assert ("Krylov" in design.stability) == (kind == "sparse")
    assert_as_simulated(design, G, delay, tone(6.1), atol=atol)


@pytest.mark.parametrize("delay", [0, 3, 9])
def test_the_aliases_beyond_the_data_keep_their_dead_time(delay):
    omega = np.geomspace(2e-4, 3.2, 600)
    data = ct.frd(np.exp(-1j * delay * omega) / (13j * omega + 1), omega)
    sampled = cm.assign_moment(data, STEP, 0, dt=3, gain=1e-3).plant
    z, pole = np.exp(3j * sampled.omega), np.exp(-3 / 13)
    exact = (1 - pole) / (z - pole) / z ** (delay / 3)
    np.testing.assert_allclose(sampled.frdata[0, 0], exact, rtol=0.015)


def test_many_harmonics_take_few_inputs():
    load = Signal.periodic(8.2, 30)
    design = cm.regulator(1 / (s + 1), disturbance=load, dt=0.1, method="low_gain", gain=0.01)
    assert design.closed_loop.ninputs < 30
    open_loop = cm.moment(1 / (s + 1), load)
    np.testing.assert_allclose(design.M_open, -open_loop, atol=1e-13)


def test_the_ripple_counts_the_phases_that_occur():
    G, load = 1 / (s + 1), tone(2 * np.pi / 0.4, phase=0.8)
    assert_as_simulated(cm.regulator(G, disturbance=load, dt=0.1), G, 0, load)


def test_steps_alone_give_the_sampled_plant_and_no_ripple():
    plant = cm.DelayPlant(2 / (s * (s + 1)), 0.25)
    design = cm.regulator(plant, STEP, STEP, dt=0.1, order=2, max_sensitivity=1.6)
    assert design.closed_loop.input_labels == ["d[0]", "r[0]"]
    assert design.ripple.tolist() == [0]
    S = ct.feedback(1, plant.sample(0.1) * design.compensator)
    assert abs(S(np.exp(1j * np.geomspace(1e-3, np.pi, 2000)))).max() <= 1.6 * 1.001
    assert cm.regulator(1 / (s + 1), STEP).ripple is None


@pytest.mark.parametrize("delay", [0, 0.04, 0.3, 0.37])
def test_sample_against_the_step_response(delay):
    sampled = cm.DelayPlant(ct.tf([1, 3], [1, 1], inputs="valve"), delay).sample(0.1)
    t = 0.1 * np.arange(12)
    expected = np.where(t > delay - 1e-12, 3 - 2 * np.exp(delay - t), 0)
    np.testing.assert_allclose(ct.step_response(sampled, t).outputs, expected, atol=1e-13)
    assert sampled.input_labels == ["valve"]


def test_sample_keeps_one_copy_of_a_shared_unstable_pole():
    A = np.asfortranarray([[1, 0.5], [0.2, -3]])
    G, delay = ct.ss(A, [[1, 2], [1, 0]], [[1, 1], [3, 0]], 0), np.add.outer([0, 0.13], [0.05, 0.3])
    sampled = cm.DelayPlant(G, delay).sample(0.1)
    assert np.sum(abs(sampled.poles()) > 1) == 1
    for i, j in np.ndindex(2, 2):
        entry = cm.DelayPlant(G[i, j], delay[i, j]).sample(0.1)
        assert sampled(1.5j)[i, j] == pytest.approx(entry(1.5j))


def test_other_plants_of_every_kind_are_sampled_too():
    omega = np.geomspace(1e-3, 1e3, 400)
    slower = cm.DelayPlant(1.2 / (s + 1), 0.23)
    others = [slower, ct.frd(0.8 / (s + 1), omega), cm.SparsePlant(-1.1, 1, 1)]
    design = cm.regulator(1 / (s + 1), STEP, tone(1), dt=0.1, other_plants=others, order=3)
    _, y, _ = fine_simulation(slower.sys, 0.23, design.compensator, tone(1), STEP, 1500)
    assert y[0, -FINE] == pytest.approx(1, abs=1e-4)


def test_response_with_limits_one_input_and_an_initial_state():
    G = ct.ss(-1, 100, 0.01, 0)
    design = pickle.loads(pickle.dumps(cm.regulator(G, STEP, tone(3, amplitude=0.1), dt=0.2)))
    K = design.controller(limits=1.3)
    run = design.response(8, plant_state=-50, input_indices="r[0]", controller=K)
    assert run.u.max() == 1.3
    # Between two samples the lag closes in on its held input.
    within = np.diff(run.t[:17]).sum()
    assert within == pytest.approx(0.2)
    decay = np.exp(-np.diff(run.t))
    np.testing.assert_allclose(run.y[0, 1:], decay * run.y[0, :-1] + (1 - decay) * run.u[0, :-1])
    assert run.y[0, 0] == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("plant", "options", "error"),
    [
        (1 / (s + 1), {"settling_time": 0.6}, cm.SpecificationError),
        (1 / (s**2 + (2 * np.pi) ** 2), {}, cm.NotStabilizableError),
        (1 / (s**2 + (2 * np.pi) ** 2), SPECTRA, cm.NotStabilizableError),
        (1 / (s - 1), {"max_sensitivity": 1.6, "order": 1} | SPECTRA, cm.SpecificationError),
        (80 / (s - 80), {}, cm.AccuracyError),  # its loops are singular, which must not warn
    ],
)
def test_a_period_that_is_too_long_is_named(plant, options, error):
    with pytest.raises(error, match=r"dt=0\.5 is too long.*Shorten dt"):
        cm.regulator(plant, STEP, dt=0.5, **options)


def test_a_shorter_period_is_good_advice():
    assert cm.regulator(1 / (s + 1), STEP, dt=0.05, settling_time=0.6).settling_time <= 0.6 + 1e-9


def test_a_period_that_is_too_short_is_named():
    with pytest.raises(cm.MomentError, match="too short for double precision"):
        cm.regulator(1 / (s + 1) ** 2, STEP, dt=1e-15)


def test_a_period_that_is_not_the_cause_is_not_blamed():
    with pytest.raises(cm.NotAssignableError, match="zero at 0") as caught:
        cm.regulator(s / (s + 1), STEP, dt=0.5)
    assert "dt" not in str(caught.value)
    with pytest.raises(cm.SpecificationError, match=r"^max_sensitivity"):
        cm.regulator((2 - s) / (s**2 - 1), STEP, dt=0.05, max_sensitivity=2, order=2)


def test_a_dead_time_is_named_though_sampling_has_made_states_of_it():
    with pytest.raises(cm.SpecificationError, match=r"A delay of 1 holds .* below about 1 rad/s"):
        cm.regulator(cm.DelayPlant(1 / (s + 1), 1), STEP, dt=0.2, settling_time=1.2, order=1)


def test_what_dt_cannot_take():
    lag, omega = 1 / (s + 1), np.geomspace(1e-3, 10, 200)
    nonlinear = ct.nlsys(lambda t, x, u, _: -x - x**3 + u, states=1, inputs=1)
    for plant, options, words in [
        (nonlinear, {"operating_point": ([0], [0])}, "ct.linearize"),
        (lag.sample(0.2), {}, "sampled already"),
        (lag, {"dt": True}, "must be the sampling period"),
        (lag, {"dt": -1}, "dt must be positive"),
        (lag, {"disturbance": tone(50)}, "above the Nyquist frequency"),
        (cm.DelayPlant(lag, 0.3), {"state_weight": 1}, "is for LQG"),
        (ct.frd((s + 2) / (s + 1), omega), {"dt": 1, "gain": 1.5}, "still large where the data"),
        (ct.frd(lag, omega[150:]), {"dt": 10}, "Shorten dt"),
    ]:
        with pytest.raises(cm.MomentError, match=words):
            cm.regulator(plant, STEP, **{"dt": 0.1} | options)
    estimated = cm.EstimatedPlant(STEP, 1, [(1, 2)])
    with pytest.raises(cm.MomentError, match="estimated moments"):
        cm.assign_moment(estimated, STEP, 0, dt=0.1, gain=0.1)
    assert cm.regulator(lag.sample(0.1), STEP, dt=0.1).ripple is None
