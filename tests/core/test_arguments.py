"""Arguments as people type them."""

import control as ct
import numpy as np
import pytest
from oracles import RAMP, STEP, assert_solves, close, osc, s, tone

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

A, B, C = np.array([[1.0, 2], [0, 3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
P, S, L, M_DES = (
    np.array([[1.0], [2]]),
    np.array([[0.0, 1], [0, 0]]),
    np.array([[1.0, 2]]),
    np.array([[0.0, 1]]),
)
SYS = ct.ss(A, B, C, 0)


def read_only(array):
    array = np.asfortranarray(array.copy())
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda x: x.tolist(),
    "integers": lambda x: x.astype(int),
    "unsigned": lambda x: x.astype(np.uint8),
    "float32": lambda x: x.astype(np.float32),
    "matrix": lambda x: x.view(np.matrix),
    "read-only Fortran": read_only,
    "flat": np.squeeze,
}


@pytest.mark.parametrize("method", ["observer", "augmented"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design_and_is_left_as_it_was(form, method):
    expected = cm.assign_moment(cm.Plant(SYS, P), S, L, M_DES, method=method)
    arguments = [FORMS[form](x.copy()) for x in (P, S, L, M_DES)]
    plant = cm.Plant(SYS, arguments[0])
    design = cm.assign_moment(plant, *arguments[1:], method=method)
    close(design.compensator.A, expected.compensator.A, 1e-12)
    assert type(cm.moment(plant, *arguments[1:3])) is np.ndarray
    for given, original in zip([*arguments, plant.A, plant.C], [P, S, L, M_DES, A, C], strict=True):
        np.testing.assert_array_equal(np.ravel(given), original.ravel())


def test_scalars_transfer_functions_and_time_bases():
    close(cm.moment(2 / (s + 4), 0, 3), [[1.5]])
    close(cm.moment(ct.tf(1, [1, -0.5], True), 1, 1), [[2]])
    close(cm.moment(ct.ss(-1, 1, 1, 0, dt=None), tone(1)), [[0.5, -0.5]])
    assert cm.assign_moment(ct.ss(-1, 1, 1, 0, dt=None), STEP, 0).compensator.dt == 0
    design = cm.assign_moment(ct.tf(1, [1, -2], True), 1, 1, 0, decay_rate=1)
    assert design.compensator.dt is True
    assert np.abs(design.poles).max() <= np.exp(-1)
    assert_solves(design)


def test_a_transfer_matrix_with_a_shared_integrator():
    G = ct.combine_tf([[1 / (s * (s + 1)), 2 / (s * (s + 2))], [1 / (s * (s + 3)), 1 / (s + 1)]])
    assert_solves(cm.regulator(G, STEP))


def test_signals_by_name_in_any_order():
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((3, 4)), rng.standard_normal((3, 3))
    sys = ct.ss(
        -np.diag([1, 2, 3]), B, C, 0, inputs=["wind", "left", "load", "right"], outputs=list("abc")
    )
    plant = cm.Plant(sys, control_indices=["right", "left"], disturbance_indices=["load", "wind"])
    design = cm.assign_moment(
        plant,
        osc(1),
        np.eye(2),
        [[1, 2], [3, 4]],
        regulated_indices=["c", "a"],
        measured_indices=["b", "c", "a"],
    )
    assert_solves(design, [2, 0], [1, 2, 0])
    K, loop = design.compensator, design.closed_loop
    assert (K.input_labels, K.output_labels) == (["b", "c", "a"], ["right", "left"])
    assert (loop.input_labels, loop.output_labels) == (["load", "wind"], ["c", "a"])
    close(cm.close_loop(plant, K).A, loop.A, 1e-14)


@pytest.mark.parametrize(
    ("options", "controls", "disturbances"),
    [
        ({}, [0, 1, 2], [0, 1, 2]),
        ({"control_indices": 2}, [0, 1], [2]),
        ({"disturbance_indices": 2}, [0], [1, 2]),
        ({"control_indices": slice(1, None)}, [1, 2], [0]),
        ({"disturbance_indices": [-1, "u[0]"]}, [1], [2, 0]),
        ({"control_indices": (0,), "disturbance_indices": np.array([0, 2])}, [0], [0, 2]),
        ({"control_indices": [0], "P": [1]}, [0], [1, 2, 3]),
    ],
)
def test_python_controls_spelling_of_indices(options, controls, disturbances):
    plant = cm.Plant(ct.ss(-1, [[1, 2, 3]], 1, 0), **options)
    for each in (plant, cm.Plant(plant)):
        assert (each.control_indices, each.disturbance_indices) == (controls, disturbances)


def assign(sys=SYS, S=S, L=L, M_des=0, **options):
    return cm.assign_moment(sys, S, L, M_des, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: assign(ct.ss(A * [np.nan, 1], B, C, 0)), "matrix A of sys contains NaN"),
        (lambda: assign(ct.tf(1, [1, np.inf])), "sys contains NaN or infinity"),
        (lambda: assign(S=S + np.inf), "S contains NaN or infinity"),
        (lambda: assign(L=[np.nan, 1]), "L contains NaN"),
        (lambda: assign(M_des=np.nan), "M_des contains NaN"),
        (lambda: cm.Plant(SYS, [np.inf, 0]), "P contains NaN"),
        (lambda: assign(decay_rate=np.nan), "decay_rate contains NaN"),
        (lambda: assign(decay_rate=-1), "decay_rate must be positive"),
        (lambda: assign(L=L.T), r"L has shape \(2, 1\), expected \(1, 2\).*transposed"),
        (lambda: assign(M_des=M_DES.T), r"M_des has shape \(2, 1\), expected \(1, 2\)"),
        (lambda: assign(M_des=1), r"M_des has shape \(\), expected \(1, 2\)"),
        (lambda: assign(M_des=None), "M_des is missing"),
        (lambda: assign(S=L), r"S has shape \(1, 2\), expected a square"),
        (lambda: assign(S="ramp"), "S must be a number"),
        (lambda: assign(S=RAMP), "stands for both S and L"),
        (lambda: cm.Plant(SYS, np.ones((3, 2))), r"P has shape \(3, 2\), expected \(2, any\)"),
        (lambda: cm.Plant(SYS, P, [1, 2]), r"Q has shape \(2,\), expected \(1, 1\)"),
        (lambda: cm.moment(SYS, STEP.sample(0.1)), "mixed time bases"),
        (lambda: cm.moment(SYS.sample(0.2), STEP.sample(0.1)), "mixed time bases"),
        (lambda: cm.moment(ct.ss(0.5, 1, 1, 0, True), STEP), "mixed time bases"),
        (lambda: cm.close_loop(SYS, ct.ss(0.5, 1, 1, 0, 0.1)), "mixed time bases"),
        (lambda: cm.moment(SYS.sample(1), tone(4)), "±4j is above the Nyquist"),
        (
            lambda: assign(regulated_indices=["speed"]),
            "regulated_indices has the unknown signal 'speed'",
        ),
        (lambda: assign(measured_indices=[3]), "measured_indices has the unknown signal 3"),
        (lambda: assign(measured_indices=[]), "measured_indices is empty"),
        (lambda: assign(method="lqg"), "method='lqg' is unknown"),
        (lambda: assign(G_a=[1, 1]), "G_a belongs to method='augmented'"),
        (lambda: assign(gain=1), "gain belongs to method='low_gain'"),
        (lambda: assign(input_weight=-1), "input_weight must be symmetric and positive definite"),
        (
            lambda: assign(state_weight=np.eye(3)),
            r"state_weight has shape \(3, 3\), expected \(2, 2\)",
        ),
        (lambda: assign(s**2 / (s + 1)), "sys is an improper transfer function"),
        (lambda: assign(S=1j * S), "S is complex"),
        (lambda: cm.moment_transfer_operator(SYS, 1j), "S is complex"),
        (lambda: cm.match_moments(SYS, S, 1j * L), "L is complex"),
        (lambda: cm.closest_moment(SYS, S, L, 0, weights=[1, 2, 3]), "weights has shape"),
        (lambda: cm.regulator(SYS), "give a reference or a disturbance"),
        (lambda: cm.SignalGenerator.periodic(1, 10**6), "above the limit"),
    ],
)
def test_a_bad_value_is_named(call, words):
    with pytest.raises(cm.MomentError, match=words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: assign(ct.nlsys(lambda t, x, u, p: -(x**3) + u, states=1, inputs=1)),
            r"ct\.linearize",
        ),
        (lambda: assign(A), "sys must be a linear system"),
        (lambda: assign(decayrate=1), "decayrate"),
        (lambda: cm.regulator(SYS, STEP, decayrate=1), "decayrate"),
        (lambda: cm.regulator(SYS, 1.0), "reference must be a SignalGenerator"),
        (lambda: assign(executor=4), "executor must be"),
    ],
)
def test_a_bad_type_is_named(call, words):
    with pytest.raises(TypeError, match=words):
        call()


@pytest.mark.parametrize(
    ("limit", "call"),
    [("state_space.DENSE_STATES", cm.moment), ("model.DENSE_DESIGN_STATES", cm.preserve_moment)],
)
def test_a_dense_plant_beyond_the_limit_is_refused(monkeypatch, limit, call):
    monkeypatch.setattr(f"control_moment._plants.dense.{limit}", 1)
    with pytest.raises(cm.MomentError, match=r"above the limit.*SparsePlant"):
        call(SYS, S, L)


@pytest.mark.parametrize(("gain", "pole"), [(1e-16, 1), (1, 1e-4), (1e9, 1e6)])
def test_a_transfer_function_in_any_units(gain, pole):
    G, expected = gain / (s / pole + 1) ** 5, gain / (1j + 1) ** 5
    close(cm.moment(G, tone(pole)), [[expected.real, expected.imag]], 1e-12)
    assert cm.regulator(G, STEP).decay_rate > pole / 20


@pytest.mark.parametrize("kind", ["inputs", "outputs", "states"])
def test_a_repeated_label_is_named(kind):
    sys = ct.ss(-np.eye(3), np.eye(3), np.eye(3), 0, **{kind: ["w", "x", "x"]})
    with pytest.raises(cm.MomentError, match=f"two {kind} of the same name, 'x'"):
        cm.regulator(sys, cm.SignalGenerator.constant())


@pytest.mark.parametrize("function", [cm.regulator, cm.preserve_moment, cm.assign_moment])
def test_an_unknown_option_names_the_function_and_the_nearest(function):
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\).*'decayrate'.* 'decay_rate'"):
        function(1 / (s + 1), cm.SignalGenerator.constant(), decayrate=1)
