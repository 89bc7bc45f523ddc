import control as ct
import numpy as np
import pytest
from oracles import (
    blkdiag,
    close,
    decay_rate,
    densified,
    disguised,
    heated_rod,
    kronecker_moment,
    osc,
    parts,
    random_plant,
    s,
    tone,
)

import control_moment as cm

S = blkdiag(0, osc(0.5), osc(2))


def moment_of(sys, S, L):
    return kronecker_moment(sys.A, sys.B, sys.C, sys.D, S, L)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("stable", [True, False])
def test_the_default_is_stable_and_has_the_moment(rng, stable, dt):
    A, B, C, D, _, _ = parts(random_plant(rng, 12, stable=stable, dt=dt))
    sys = ct.ss(A, B, C, D, dt, inputs=["a", "b"], outputs=["c", "d"])
    generator = cm.SignalGenerator(
        disguised(rng, blkdiag(np.eye(2, k=1), osc(1))), rng.standard_normal((2, 4))
    )
    model, own = ct.match_moments(sys, generator), generator.sample(dt) if dt else generator
    close(moment_of(model, own.S, own.L), moment_of(sys, own.S, own.L), 1e-8)
    assert decay_rate(model.A, dt) > 0
    assert (type(model), model.nstates, model.dt) == (ct.StateSpace, 4, dt)
    assert (model.input_labels, model.output_labels) == (["a", "b"], ["c", "d"])


def test_a_system_of_the_same_order_is_recovered():
    sys = (s + 4) * (s - 1) / ((s + 1) * (s**2 + 0.2 * s + 1) * (s**2 + s + 9))
    points = 1j * np.geomspace(0.01, 100, 30)
    close(cm.match_moments(sys, S, [1, 1, 0, 1, 0])(points), sys(points), 1e-5)


@pytest.mark.parametrize("kind", ["sparse", "measured"])
def test_the_default_fits_between_the_points(kind):
    rod, omega = heated_rod(400), np.geomspace(1, 1000, 9)
    dense = densified(rod)
    sys = rod if kind == "sparse" else ct.frd(dense, np.geomspace(0.1, 1e4, 101))
    model = cm.match_moments(sys, tone(1) + tone(100) + tone(1000))
    np.testing.assert_allclose(model(1j * omega), dense(1j * omega), rtol=0.01)


@pytest.mark.parametrize("poles", [[-1, -2, -3, -1 + 2j, -1 - 2j], [-1] * 5, [3, -1, -1, -2, -2]])
@pytest.mark.parametrize("m", [1, 2])
def test_poles_choose_the_member(rng, m, poles):
    sys, L = ct.ss(*parts(random_plant(rng, 8, m))[:4]), rng.standard_normal((m, 5))
    model = cm.match_moments(sys, S, L, poles=poles)
    close(np.poly(model.A), np.poly(poles), 1e-7)
    close(moment_of(model, S, L), moment_of(sys, S, L), 1e-8)


def test_g_chooses_the_member(rng):
    plant, L, G = random_plant(rng, 8), rng.standard_normal((3, 5)), rng.standard_normal((5, 3))
    model = cm.match_moments(plant, S, L, G=G)
    close(model.A, S - G @ L)
    close(model.B, G)
    close(moment_of(model, S, L), kronecker_moment(plant.A, plant.P, plant.C, plant.Q, S, L))


def test_an_unobservable_generator_is_reduced_first(rng):
    sys, generator, L = (
        ct.ss(1 / (s + 1) ** 6),
        disguised(rng, blkdiag(0, 0, osc(1), osc(1))),
        np.ones((1, 6)),
    )
    model = cm.match_moments(sys, generator, L)
    assert model.nstates == 3
    close(moment_of(model, generator, L), moment_of(sys, generator, L))
    with pytest.raises(cm.MomentError, match="sees only 3 of the 6"):
        cm.match_moments(sys, generator, L, poles=-np.arange(1, 7))


def test_the_dc_gain_in_two_directions_and_an_integrator():
    sys = ct.ss(np.diag([-1, -2, -3]), [[1, 2], [3, 4], [5, 6]], [1, 2, 3], [[1, -1]])
    close(cm.match_moments(sys, np.zeros((2, 2)), np.eye(2)).dcgain(), [[10, 11]])
    motor = 1 / (s * (s + 1) * (s + 5))
    assert cm.match_moments(motor, tone(2))(2j) == pytest.approx(motor(2j))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"poles": [1j, -1j]}, cm.SharedSpectrumError, "reduced model has a pole at ±1j"),
        ({"G": [0, 0]}, cm.SharedSpectrumError, "reduced model has a pole at ±1j"),
        ({"poles": [-1 + 1j, -2]}, cm.MomentError, "conjugate pairs"),
        ({"poles": [-1, -2], "G": [1, 1]}, cm.MomentError, "give one of them"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        cm.match_moments(1 / (s + 1), tone(1), **options)


def test_the_building_is_fitted_about_as_well_as_by_balanced_truncation(plants):
    import reduction

    data = np.load(plants / "mor_build.npz")
    sys = ct.ss(*(data[key] for key in "ABCD"))
    generator = blkdiag(*map(osc, np.geomspace(min(abs(sys.poles())), max(abs(sys.poles())), 6)))
    model = cm.match_moments(sys, generator, np.ones(12))
    close(
        moment_of(model, generator, np.ones((1, 12))),
        moment_of(sys, generator, np.ones((1, 12))),
        1e-8,
    )
    assert reduction.h2_norm(sys - model) < 1.5 * reduction.h2_norm(sys - ct.balred(sys, 12))


def test_integrators_that_rounding_has_scattered_set_no_band(rng):
    A = np.diag([0, 0, 0, -1, -3.0]) + np.eye(5, k=1)
    exact = ct.ss(A, np.eye(5)[:, 4:], np.eye(5)[:1], 0)
    mixed = ct.similarity_transform(exact, np.linalg.qr(rng.standard_normal((5, 5)))[0])
    decaying = cm.SignalGenerator(blkdiag(-0.5, osc(1)), [[1, 1, 0]])
    points = 1j * np.geomspace(0.3, 3, 5)
    first, second = (cm.match_moments(sys, decaying)(points) for sys in (exact, mixed))
    close(second, first, 1e-4)
