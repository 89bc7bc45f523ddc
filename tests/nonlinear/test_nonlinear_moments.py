import math
import pickle

import control as ct
import numpy as np
import pytest
from nonlinear import DUFFING, PENDULUM, first_state_of
from oracles import RAMP, STEP, close, kronecker_moment, random_plant, s, tone
from scipy.integrate import solve_ivp

import control_moment as cm

AT_REST = {"operating_point": (0, 0)}


def scalar(rate, **options):
    return first_state_of(lambda x, u: rate(x[0], u), 1, **options)


def test_a_manifold_that_is_known_in_closed_form():
    """The example of arXiv 2412.13371."""
    plant = first_state_of(lambda x, u: [u - x[0], u * x[0] - x[1]], 2)
    pi = cm.invariant_manifold(plant, tone(2), **AT_REST)
    a, b = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 9))
    close(pi([a, b]), [(a - 2 * b) / 5, (5 * a**2 - 6 * a * b + 12 * b**2) / 85], 1e-12)
    assert (pi.degree, pi.accuracy < 1e-12, pi([0, 1]).shape) == (2, True, (2,))
    assert "degree 2" in str(pickle.loads(pickle.dumps(pi)))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_linear_plant_has_its_linear_moment(rng, dt):
    plant = random_plant(rng, stable=True, dt=dt)
    (A, B, C, D), v = ct.ssdata(plant), rng.standard_normal(5)
    sys = ct.nlsys(
        lambda t, x, u, _: A @ x + B @ u,
        lambda t, x, u, _: C @ x + D @ u,
        states=5,
        inputs=5,
        outputs=2,
        dt=dt,
    )
    x = np.linalg.solve((dt > 0) * np.eye(5) - A, B @ v)
    generator = cm.SignalGenerator((STEP + tone(2)).S, rng.standard_normal((3, 3)))
    found = ct.moment(sys, generator, operating_point=(x, v), disturbance_indices=3)
    S, omega = (generator.sample(dt) if dt else generator).S, rng.uniform(-1, 1, 3)
    M = kronecker_moment(A, plant.P, C, plant.Q, S, generator.L)
    close(found(omega), C @ x + D @ v + M @ omega, 1e-9)
    assert found.degree == 1


@pytest.mark.parametrize(
    ("plant", "generator"),
    [
        (DUFFING, tone(2, amplitude=2)),
        (PENDULUM, 0.3 * STEP + tone(2)),
        (scalar(lambda x, u: u - x - x**3), 0.05 * (tone(1) + tone(2**0.5))),
    ],
)
def test_the_accuracy_is_that_of_a_simulation(plant, generator):
    pi, times = (
        cm.invariant_manifold(plant, generator, rtol=1e-5, **AT_REST),
        np.linspace(0, 7, 50),
    )
    start = pi(generator.initial_state)
    run = solve_ivp(
        lambda t, x: plant.dynamics(t, x, generator(t)),
        (0, 7),
        start,
        "DOP853",
        times,
        rtol=1e-9,
        atol=1e-11,
    )
    error = np.abs(pi(generator.states(times)) - run.y).max(axis=1) / np.abs(run.y).max(axis=1)
    assert error.max() <= pi.accuracy <= 1e-5


def test_in_discrete_time():
    plant, generator = scalar(lambda x, u: 0.5 * math.sin(x) + u, dt=0.1), tone(2, amplitude=0.5)
    times = np.arange(99) * 0.1
    outputs = ct.input_output_response(plant, times, generator(times)).outputs
    close(
        cm.moment(plant, generator, **AT_REST)(generator.states(times))[0, 60:], outputs[60:], 1e-6
    )


def test_units_do_not_matter():
    microns = first_state_of(
        lambda x, u: [1e-10 * x[1], 1e4 * (u / 1e3 - math.sin(1e6 * x[0])) - 0.1 * x[1]], 2
    )
    own, other = (
        cm.moment(*each, **AT_REST) for each in [(PENDULUM, tone(2)), (microns, 1e3 * tone(2))]
    )
    close(1e6 * other([600, 800]), own([0.6, 0.8]))
    assert own.degree == other.degree


def test_the_region():
    found = cm.moment(scalar(lambda x, u: u - x**3 - x), 0.2 * STEP + 0.1 * tone(1), **AT_REST)
    close(np.array([found.region.low, found.region.high]), np.outer([-1, 1], [0.2, 0.1, 0.1]))
    assert ([-0.2, 0.06, 0.08] in found.region, [0, 0.09, 0.09] in found.region) == (True, False)
    with pytest.warns(UserWarning, match="outside the region"):
        found([0.3, 0, 0])


def test_a_constant_with_no_steady_state_of_the_other_sign():
    found = cm.moment(scalar(lambda x, u: u - math.sqrt(x)), 3 * STEP, operating_point=(1, 1))
    close(found([0, 1, 3]), [[1, 4, 16]])
    assert (found.region.low, found.region.high) == (0, 3)


@pytest.mark.parametrize(
    ("plant", "generator", "rtol", "share"),
    [
        (PENDULUM, 2 * STEP, 0.02, 50),  # sin θ cannot hold more than 1
        (DUFFING, 4 * tone(2), 1e-6, 57),  # harmonic balance puts the fold at 4 / √3
    ],
)
def test_it_says_how_far_the_steady_state_reaches(plant, generator, rtol, share):
    with pytest.raises(cm.MomentError, match="ceases to exist") as caught:
        cm.moment(plant, generator, rtol=rtol, **AT_REST)
    assert float(str(caught.value).split(" %")[0].split()[-1]) == pytest.approx(share, abs=2)


@pytest.mark.parametrize(
    ("words", "plant", "generator"),
    [
        (r"not smooth in \['x\[0\]'\]", scalar(lambda x, u: u - x - 0.1 * abs(x)), STEP),
        (r"not smooth in \['x\[0\]'\]", scalar(lambda x, u: u - x - 0.1 * np.sign(x)), STEP),
        ("returns NaN right beside", scalar(lambda x, u: u - np.sqrt(x)), STEP),
        ("found only to .* not smooth", scalar(lambda x, u: u - x - x * abs(x)), tone(1)),
        ("returns NaN", scalar(lambda x, u: u - x if x < 0.5 else math.nan), STEP),
        ("contains NaN", scalar(lambda x, u: math.nan), STEP),
        ("cannot be evaluated", scalar(lambda x, u: math.log(x)), STEP),
        ("not an equilibrium.*rate 0.01", scalar(lambda x, u: u - x + 0.01), STEP),
        ("depends on time", ct.nlsys(lambda t, x, u, _: u - x + t, states=1, inputs=1), STEP),
        ("meets the plant's pole at 0", scalar(lambda x, u: u + u**2), tone(1)),
        ("A ramp would leave", PENDULUM, RAMP),
        ("number of tones .* above the limit", PENDULUM, sum(map(tone, [2, 3, 4, 5]))),
        ("number of states .* above the limit", first_state_of(None, 61), STEP),
        ("initial state is zero", PENDULUM, 0 * STEP),
    ],
)
def test_refusals(words, plant, generator):
    with pytest.raises(cm.MomentError, match=words):
        cm.moment(plant, generator, **AT_REST)


def test_a_kink_along_the_motion_is_named():
    plant = scalar(lambda x, u: min(max(u, -0.6), 0.6) - x)
    with pytest.raises(cm.MomentError, match="not smooth along the motion"):
        cm.moment(plant, STEP, **AT_REST)


def test_the_operating_point_goes_with_a_nonlinear_plant():
    with pytest.raises(TypeError, match=r"ct\.linearize.*operating_point"):
        cm.moment(PENDULUM, STEP)
    with pytest.raises(TypeError, match="is for a NonlinearIOSystem"):
        cm.moment(1 / (s + 1), STEP, **AT_REST)
    with pytest.raises(cm.MomentError, match="go with operating_point"):
        cm.moment(1 / (s + 1), STEP, control_indices=[0])
    with pytest.raises(cm.MomentError, match=r"states of operating_point has shape \(3,\)"):
        cm.moment(PENDULUM, STEP, operating_point=([0, 0, 0], 0))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "term", [lambda t, x: 0.3 * np.sin(t) * x, lambda t, x: t > 20, lambda t, x: [0][int(t / 9)]]
)
def test_a_plant_that_varies_in_time_is_refused(term, dt):
    plant = ct.nlsys(lambda t, x, u, _: u - x / 2 + term(t, x), states=1, inputs=1, dt=dt)
    with pytest.raises(cm.MomentError, match="depends on time"):
        cm.moment(plant, STEP, **AT_REST)


def test_a_motion_in_parametric_resonance_is_flagged():
    """Mathieu's equation grows at a quarter of the modulation, less half of the damping."""
    plant = first_state_of(lambda x, u: [x[1], 0.1 * u - (1 + u) * x[0] - 0.05 * x[1]], 2)
    cm.moment(plant, tone(2, amplitude=0.05), **AT_REST)
    with pytest.warns(UserWarning, match="grow at the rate 0.049") as caught:
        cm.moment(plant, tone(2, amplitude=0.3), **AT_REST)
    assert caught[0].filename == __file__
