"""Design from a frequency response."""

import pickle

import control as ct
import numpy as np
import pytest
from oracles import (
    RAMP,
    STEP,
    assert_solves,
    blkdiag,
    close,
    loop_matrices,
    osc,
    parts,
    random_plant,
    s,
    tone,
)

import control_moment as cm
from control_moment._linalg.frequency import Realization
from control_moment._loops.margins import margins_of, resolved_loop


def sweep(sys, top=30.0, lines=1500):
    omega = np.linspace(0, top, lines)
    return ct.frd(
        sys(np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega, squeeze=False), omega, dt=sys.dt
    )


@pytest.mark.parametrize(("robust", "dt"), [(False, 0), (True, 0.1)])
@pytest.mark.usefixtures("brief_tuning")
def test_design_from_a_frequency_response(rng, robust, dt):
    A, B, C, _, _, _ = parts(random_plant(rng, stable=True, dt=dt))
    sys, generator = (
        ct.ss(A, B, C, 0, dt),
        cm.SignalGenerator(blkdiag(0, osc(1.2345)), rng.standard_normal((2, 3))),
    )
    data = sweep(sys)
    close(cm.moment(data, generator), cm.moment(sys, generator), 1e-7)  # cubic interpolation
    close(
        cm.moment_transfer_operator(data, generator).matrix,
        cm.moment_transfer_operator(sys, generator).matrix,
        1e-7,
    )
    design = pickle.loads(pickle.dumps(cm.assign_moment(data, generator, 0, robust=robust)))
    assert_solves(design, plant=cm.Plant(sys), rtol=1e-6)
    close(
        design.closed_loop.frdata[:, :, 7],
        cm.close_loop(sys, design.compensator)(
            np.exp(1j * data.omega[7] * dt) if dt else 1j * data.omega[7]
        ),
    )
    assert design.poles is None
    assert "assumes a stable plant, a grid fine enough" in design.stability


def test_the_nyquist_test_finds_the_true_limit_of_the_gain():
    data = sweep(ct.ss(1 / (s + 1) ** 3))  # s (s + 1)³ + gain is stable below 8 / 9
    assert cm.assign_moment(data, STEP, 0, gain=0.88).peak_sensitivity > 10
    with pytest.raises(cm.NotStabilizableError, match=r"gain=0\.9 "):
        cm.assign_moment(data, STEP, 0, gain=0.9)
    design = cm.regulator(data, STEP)
    peak = ct.linfnorm(ct.feedback(1, design.compensator * ct.ss(1 / (s + 1) ** 3)))[0]
    assert 1.7 < peak <= 2.01


@pytest.mark.parametrize(
    ("generator", "words"),
    [
        (tone(11), "outside the measured band"),
        (STEP, "outside the measured band"),
        (RAMP, "derivatives"),
        (cm.SignalGenerator.exponential(-1), "grows or decays"),
    ],
)
def test_what_measured_lines_cannot_tell(generator, words):
    data = ct.frd(1 / (s + 1), np.linspace(1, 10, 50))
    for call in (
        cm.moment,
        cm.moment_transfer_operator,
        lambda *problem: cm.assign_moment(*problem, 0),
    ):
        with pytest.raises(cm.MomentError, match=words.replace("grows or decays", "decays")):
            call(data, generator)


def test_the_steering_mirror(plants):
    import from_data

    tones = cm.SignalGenerator.periodic(1 / 75, [1, 3])
    data, model = from_data.measured_response(plants), np.load(plants / "fsm_bla100mV.npz")
    design = cm.assign_moment(data, cm.SignalGenerator.stack(tones, tones, tones), 0, robust=True)
    plant = cm.Plant(ct.ss(*(model[key] for key in "ABCD"), data.dt))
    assert_solves(design, plant=plant)
    assert np.abs(np.linalg.eigvals(loop_matrices(plant, design.compensator)[0])).max() < 0.9999


def test_a_gain_that_the_band_cannot_vouch_for_is_refused():
    data = ct.frd(1 / (s + 1) ** 3, np.linspace(0.3, 1.5, 300))
    with pytest.raises(cm.MomentError, match="still active at an end of the measured band"):
        cm.assign_moment(data, tone(1), 0, gain=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_beside_the_gain_at_zero_does_not_stall_the_loop(seed):
    omega, plant = np.append(0, np.geomspace(0.05, 200, 59)), ct.tf(1, [1, 1])
    noise = np.random.default_rng(seed).standard_normal((60, 2)) @ [0.035, 0.035j]
    clean, noisy = (
        cm.regulator(ct.frd(plant(1j * omega) * (1 + share * noise), omega), STEP)
        for share in (0, 1)
    )
    assert noisy.gain > clean.gain / 2
    assert ct.feedback(plant * noisy.compensator).poles().real.max() < 0


def test_a_pole_far_below_the_measured_band_shows_in_the_margins():
    """The compensator's slow pole and zero leave a loop gain of −0.99 at 0, so S is 100 there."""
    omega = np.geomspace(0.01, 1e3, 300)
    design = cm.regulator(ct.frd(ct.tf(1, [1, 1]), omega), cm.SignalGenerator.sinusoid(2.0))
    own = design._checked.loop.compensator
    slow = 1e-7 * (0.99 + own.response(np.zeros(1)).real.item())
    K = ct.ss(*own.matrices) + ct.ss(-1e-7, 1, -slow, 0)
    loop = resolved_loop(
        design._problem, design._checked.plants[0].response, Realization(*ct.ssdata(K)), None
    )
    assert margins_of(loop).sensitivity == pytest.approx(100, rel=0.02)


def test_a_preserved_moment_on_data_gets_the_states_that_its_speed_needs():
    G = ct.tf([-0.4, 1], [0.35, 1.2, 1])
    data = ct.frd(G, np.geomspace(1e-3, 300, 300))
    K = cm.preserve_moment(data, cm.SignalGenerator.constant(), settling_time=3).compensator
    times = np.linspace(0, 30, 3000)
    transient = np.abs(ct.step_response(ct.feedback(ct.ss(G), K, 1), times).outputs - 1)
    assert transient[times > 3].max() < 0.02 * transient.max()
