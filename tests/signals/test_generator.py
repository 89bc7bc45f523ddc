import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.sparse
from oracles import RAMP, STEP, assert_solves, close, osc, s, tone

import control_moment as cm

Generator = cm.SignalGenerator
t = np.array([0.0, 7.3, 0.001, -2.0, 400.0])


@pytest.mark.parametrize(
    ("generator", "signal"),
    [
        (Generator.constant(3), [3 + 0 * t]),
        (Generator.ramp(2), [2 * t]),
        (Generator.polynomial(3), [t**3 / 6]),
        (Generator.sinusoid(5, amplitude=2, phase=1), [2 * np.sin(5 * t + 1)]),
        (Generator.exponential(-0.1), [np.exp(-0.1 * t)]),
        (Generator.periodic(np.pi, 2), [1 + np.cos(2 * t) + np.cos(4 * t) / 2]),
        (Generator.periodic(np.pi, [3]), [np.cos(6 * t) / 3]),
        (RAMP + tone(1), [t + np.sin(t)]),
        (Generator.stack(RAMP, tone(1)), [t, np.sin(t)]),
    ],
)
def test_signals_match_their_closed_forms(generator, signal):
    close(generator(t), signal, 1e-11)


def test_sampling_keeps_the_signal():
    generator, times = RAMP + tone(3), 0.1 * np.array([0, 1, 17, 1000])
    close(generator.sample(0.1)(times), generator(times), 1e-12)
    with pytest.raises(cm.MomentError, match="multiples of the sampling period"):
        generator.sample(0.1)([0.05])
    with pytest.raises(cm.MomentError, match="already discrete"):
        generator.sample(0.1).sample(0.1)


def test_generators_are_immutable_and_own_their_arrays():
    S = osc(1)
    generator = Generator(S, [1, 0])
    S[0, 1] = 5
    assert generator.S[0, 1] == 1
    with pytest.raises(AttributeError):
        generator.dt = 1
    with pytest.raises(ValueError, match="read-only"):
        generator.L[0, 0] = 2


def test_unlike_generators_do_not_add():
    with pytest.raises(cm.MomentError, match="1 and 2 channels"):
        STEP + Generator.stack(STEP, STEP)
    with pytest.raises(cm.MomentError, match="mixed time bases"):
        STEP + STEP.sample(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda large: Generator.stack(*[large] * 30),
        lambda large: large + large,
        lambda _: Generator(scipy.sparse.eye_array(50_000), 1),
        lambda _: Generator(np.broadcast_to(np.int8(0), (50_000, 50_000)), 1),
        lambda _: cm.moment(1 / (s + 1), scipy.sparse.eye_array(50_000), 1),
        lambda _: Generator(0, scipy.sparse.coo_array((50_000, 50_000))),
        lambda _: Generator.periodic(1, 10**30),
    ],
)
def test_a_size_limit_is_met_before_anything_is_allocated(build):
    large = Generator(np.zeros((1001, 1001)), np.ones(1001))
    tracemalloc.start()
    with pytest.raises(cm.MomentError, match="above the limit"):
        build(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.S.nbytes


def test_sampling_at_its_limits():
    nyquist = Generator.sinusoid(np.pi / 0.1, phase=1)
    close(nyquist.sample(0.1)(0.1 * np.arange(4)), np.sin(1) * np.array([[1, -1, 1, -1]]))
    close(cm.moment(ct.tf(1, [1, -0.5], 0.1), nyquist), [[-1 / 1.5, 0]])
    assert_solves(cm.regulator(ct.tf(1, [1, -0.5], 0.1), nyquist + STEP))

    skewed = Generator([[0, 1], [-1e16, 0]], [1, 0], [1, 0]).sample(3e-8)
    close(skewed(3e-8 * np.arange(100)), [np.cos(3 * np.arange(100))], 1e-12)
    with pytest.raises(cm.MomentError, match="mode 1000 grows beyond"):
        Generator.exponential(1000).sample(1)
