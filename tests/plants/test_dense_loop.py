"""The loop around a dense plant, beside python-control's own interconnection and simulation."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from oracles import close, settled_at

import control_moment as cm


@pytest.mark.parametrize(("plant_feedthrough", "own_feedthrough"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_the_matrices_are_those_of_the_wiring(rng, plant_feedthrough, own_feedthrough):
    def draw(n, m, p, feedthrough):
        A, B, C, D = (rng.standard_normal(shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
        return ct.ss(A, B, C, feedthrough * D)

    G, K = draw(4, 3, 2, plant_feedthrough), draw(3, 2, 2, own_feedthrough)
    loop = cm.close_loop(cm.Plant(G, control_indices=[0, 2], disturbance_indices=[1]), K)
    simulated = loop.linearize(0, 0)
    expected = ct.feedback(G, np.eye(3)[:, [0, 2]] * K, sign=1)[:, 1]
    for letter in "ABCD":
        close(getattr(loop, letter), getattr(simulated, letter))
        close(getattr(loop, letter), getattr(expected, letter))


def large_plant(kind):
    """A chain of equal lags has no basis of eigenvectors, and the other kinds have one."""
    rng, n = np.random.default_rng(3), 110
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 1.3 * np.eye(n)
    if kind == "defective":
        A = np.eye(n, k=-1) - 1.5 * np.eye(n)
    G = ct.ss(A, rng.standard_normal((n, 2)), rng.standard_normal((2, n)), 0)
    return G.sample(0.1) if kind == "sampled" else G


@pytest.mark.parametrize("kind", ["continuous", "sampled", "defective"])
def test_a_large_loop_has_the_moment_response_and_settling_time_of_its_matrices(kind):
    G, tone = large_plant(kind), cm.SignalGenerator.sinusoid(0.5)
    design = cm.assign_moment(G[0, 0], tone, 0, method="low_gain", gain=0.05)
    loop, generator = design.closed_loop, design.generator
    Pi = scipy.linalg.solve_sylvester(-loop.A, generator.S, loop.B @ generator.L)
    close(design.M_c, design.compensator.C @ Pi[G.nstates :])

    times, start = 0.1 * np.arange(2000), np.linspace(-1, 1, G.nstates)

    def free(state):
        return ct.initial_response(loop, times, state, squeeze=False)

    response = design.response(times, plant_state=start)
    offset = np.pad(start, (0, design.compensator.nstates)) - Pi @ generator.initial_state
    close(response.outputs, free(offset).outputs[0])
    close(response.states, free(offset).states + Pi @ generator.states(times))
    settled = max(settled_at(times, free(column).outputs[0]) for column in Pi.T)
    assert design.settling_time == pytest.approx(settled, rel=0.05)
