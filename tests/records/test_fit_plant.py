"""From one logged experiment to a plant, judged against the plant that made the record."""

import datetime
import pickle
import re
from functools import cache
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from oracles import STEP, s

import control_moment as cm
from control_moment._core.columns import read_times
from control_moment._records.fit.alternatives import row_of
from control_moment._records.fit.entry import Entry
from control_moment._records.fit.held_input import HeldInput
from control_moment._records.fit.simulation import unit_response

TIMES = np.arange(200) * 0.25
POWER = np.where(TIMES < 5, 30.0, 40.0)
POINTS = 1j * np.array([0.02, 0.1, 0.5])


def oven_response(times):
    """``2 exp(−1.6 s) / (8 s + 1)``, from 50 at rest."""
    return 50 - 20 * np.expm1(-(times - 6.6).clip(0) / 8)


def noise(size=0.2, count=200, seed=0):
    return size * np.random.default_rng(seed).standard_normal(count)


HEAT = oven_response(TIMES) + noise()


def simulate(G, samples_of_delay, u):
    """At a period of 1, from rest at the first input."""
    top, bottom, _ = scipy.signal.cont2discrete((G.num[0][0], G.den[0][0]), 1.0)
    return scipy.signal.lfilter(top[0], bottom, np.pad(u - u[0], (samples_of_delay, 0))[: len(u)])


def random_steps(count, hold, seed=1):
    return np.random.default_rng(seed).choice([-1.0, 1.0], count // hold).repeat(hold)


@pytest.fixture
def without_alternatives(monkeypatch):
    """For tests of the fitted plant alone."""
    monkeypatch.setattr(
        "control_moment._records.fit.fit_plant.alternatives",
        lambda fits, _: {"a longer delay": list(map(row_of, fits))},
    )


@cache
def oven():
    return cm.fit_plant(TIMES, HEAT, POWER)


def test_partial_fractions_simulate_uneven_steps_exactly():
    times, u = np.array([0, 0.3, 0.3, 1.1, 2.9]), np.array([0.0, 2, 1, 1, -2])
    at, entry = np.linspace(0, 6, 9), Entry(((0.7,), (0.5, 0.2), (1.3, 1.0)), 2, 1, 0.37)
    A, B, C, _ = scipy.signal.tf2ss(1, entry.denominator)
    joint = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    flows = scipy.linalg.expm(np.multiply.outer((at[:, None] - times[1:] - 0.37).clip(0), joint))
    found = unit_response(entry, HeldInput(times, u, np.zeros(1), at))
    np.testing.assert_allclose(found, flows[..., :-1, -1] @ C[0] @ np.diff(u), atol=1e-5)


def test_a_step_test():
    plant = oven()
    assert isinstance(plant, cm.DelayPlant)
    assert plant.sys.nstates == 1
    np.testing.assert_allclose(plant(POINTS), 2 * np.exp(-1.6 * POINTS) / (8 * POINTS + 1), 0.04)
    assert (plant.control_offset, plant.output_offset) == (30, pytest.approx(50, abs=0.1))
    for words in "1.998 exp(-1.61 s) / (7.91 s + 1)", "Time constants  7.91\n", "is white":
        assert words in str(plant)
    record, residual, inputs = plant.plot().lines[:, 0]
    np.testing.assert_allclose(record[1].get_ydata() + residual[0].get_ydata(), HEAT)
    np.testing.assert_array_equal(inputs[0].get_ydata(), POWER)


@pytest.mark.parametrize(
    ("G", "delay", "u"),
    [
        (0.1 / (s * (6 * s + 1)), 4, np.repeat([0.0, 1, 0, 0, 0], 40)),
        ((1 - 12 * s) / ((10 * s + 1) * (20 * s + 1)), 0, np.repeat([0.0, 1, 1, -1, -1], 40)),
        (1 / ((30 * s + 1) * (2 * s**2 + 0.06 * s + 1)), 3, np.repeat([0.0, 1], [20, 180])),
        (1 / (4 * s**2 + 0.2 * s + 1), 17, random_steps(200, 2)),
    ],
    ids=["integrator", "inverse response", "resonance behind a lag", "long delay"],
)
@pytest.mark.usefixtures("without_alternatives")
def test_each_kind_of_plant_gets_its_own_order(G, delay, u):
    y = simulate(G, delay, u)
    plant = cm.fit_plant(np.arange(200), y + noise(0.01 * np.ptp(y)), u)
    np.testing.assert_allclose(
        np.sort_complex(plant.sys.poles()), np.sort_complex(G.poles()), 0.2, 1e-9
    )
    np.testing.assert_allclose(plant(POINTS / 5), (G(x := POINTS / 5) * np.exp(-delay * x)), 0.05)


def test_two_inputs_and_two_outputs_with_a_path_that_is_absent():
    u = np.array([np.repeat([0.0, 1], [20, 180]), np.repeat([5.0, 3], [110, 90])])
    y = [
        simulate(2 / (12 * s + 1), 3, u[0]) + simulate(0.5 / (8 * s + 1), 7, u[1]),
        simulate(-1 / (10 * s + 1), 2, u[1]),
    ]
    plant = cm.fit_plant(np.arange(200), (y + noise(0.02, (2, 200))).T, u)
    np.testing.assert_allclose(plant.sys.dcgain(), [[2, 0.5], [0, -1]], 0.03)
    np.testing.assert_allclose(plant.delay, [[3, 7], [0, 2]], atol=0.6)
    assert "no effect is seen" in str(plant)


def _with_gaps_and_spikes():
    heat, power = HEAT.copy(), POWER.copy()
    heat[60:75] = power[100:110] = np.nan
    heat[[0, 40, 120, 121]] = -9999, 65, 0, 1
    return TIMES, heat, power


UNEVEN = np.sort(np.append(np.random.default_rng(0).choice(200, 180), 20))
LOGS = {
    "quantised": (TIMES, np.round(oven_response(TIMES) * 2) / 2, POWER),
    "coloured": (
        TIMES,
        oven_response(TIMES) + scipy.signal.lfilter([0.5], [1, -0.8], noise()),
        POWER,
    ),
    "drifting": (TIMES, HEAT + TIMES / 25, POWER),
    "uneven and repeated": (TIMES[UNEVEN], HEAT[UNEVEN], POWER[UNEVEN]),
    "coarse clock, newest first": (np.floor(TIMES)[::-1], HEAT[::-1], POWER[::-1]),
    "step at the second sample": (TIMES[19:], HEAT[19:], POWER[19:]),
    "gaps and spikes": _with_gaps_and_spikes(),
}


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.usefixtures("without_alternatives")
def test_a_record_as_it_is_logged_gives_nearly_the_clean_result(name):
    plant = cm.fit_plant(*LOGS[name])
    np.testing.assert_allclose(plant(POINTS), 2 * np.exp(-1.6 * POINTS) / (8 * POINTS + 1), 0.06)
    assert plant.sys.nstates <= 2


@pytest.mark.usefixtures("without_alternatives")
def test_a_record_that_starts_in_motion_and_loses_some_inputs():
    u = random_steps(300, 3)
    y = simulate(1 / (9 * s + 1), 4, u) + noise(0.005, 300)
    u[200:212] = np.nan
    plant = cm.fit_plant(np.arange(200), y[100:], u[100:])
    np.testing.assert_allclose(plant(POINTS), np.exp(-4 * POINTS) / (9 * POINTS + 1), 0.02)


@pytest.mark.usefixtures("without_alternatives")
def test_an_integrator_gets_the_input_that_balances_it():
    u = np.repeat([3.0, 4, 3], [40, 40, 120])
    level = np.append(0, np.cumsum(0.1 * (u - 3.2))[:-1]) + noise(0.02)
    assert cm.fit_plant(np.arange(200), level, u).control_offset == pytest.approx(3.2, abs=0.01)


class Column(SimpleNamespace):
    """As much of a pandas column as the fit needs."""

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.values, dtype)


def test_named_columns_in_other_units_with_date_times():
    stamps = np.datetime64("2026-01-01T00:00:00", "ms") + (60_000 * TIMES).astype(int)
    heat, power = Column(name="TIC.PV", values=1e-6 * HEAT), Column(name="power", values=POWER)
    plant = cm.fit_plant(stamps, heat, [power])
    np.testing.assert_allclose(read_times(stamps.astype(datetime.datetime)), 60 * TIMES)
    assert (plant.input_labels, plant.output_labels) == (["power"], ["TIC_PV"])
    np.testing.assert_allclose(1e6 * plant(POINTS / 60), oven()(POINTS), 1e-3)
    assert re.search(r"Time constants +47\d s", str(plant))


def test_a_step_response_of_python_control():
    plant = cm.fit_plant(ct.step_response(ct.tf(3, [2, 1], inputs="flow"), np.linspace(0, 9, 60)))
    assert plant.input_labels == ["flow"]
    np.testing.assert_allclose(plant(POINTS), 3 / (2 * POINTS + 1), 1e-4)


@pytest.mark.usefixtures("without_alternatives")
def test_a_long_record_is_searched_in_views(monkeypatch):
    monkeypatch.setattr("control_moment._records.fit.trace.VIEW_SAMPLES", 150)
    u = random_steps(2000, 2)
    plant = cm.fit_plant(np.arange(2000), simulate(1 / (3 * s + 1), 2, u) + noise(0.02, 2000), u)
    np.testing.assert_allclose(plant(POINTS), np.exp(-2 * POINTS) / (3 * POINTS + 1), 0.01)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ((TIMES, HEAT, 0 * POWER), "never moves.*Record a step"),
        ((TIMES, HEAT, [POWER, 1 - POWER]), "move together.*different time"),
        ((TIMES, noise(), POWER), "does not answer.*by more"),
        ((TIMES, POWER, HEAT), "seem to be swapped"),
        ((HEAT, TIMES, POWER), "rises like a clock"),
        ((TIMES[15:25], HEAT[15:25], POWER[15:25]), "too short.*at least 20"),
        ((TIMES[:25], HEAT[:25], POWER[:25]), "too short.*5 samples after"),
        ((TIMES[:40], oven_response(TIMES[:40]), POWER[:40]), "too short.*far from settled"),
        ((TIMES % 30, HEAT, POWER), "runs backwards"),
        ((TIMES, HEAT[1:], POWER), r"outputs has shape \(199,\)"),
        ((TIMES, HEAT * np.inf, POWER), "contains infinity"),
        ((TIMES, HEAT), "inputs is missing"),
    ],
)
def test_a_record_that_cannot_show_the_plant_says_what_to_record(record, words):
    with pytest.raises(cm.MomentError, match=words):
        cm.fit_plant(*record)


def test_a_nonlinear_plant_is_flagged():
    u = np.repeat([0.0, 1, 3, 2], 40)
    with pytest.warns(UserWarning, match="dynamics that the model lacks"):
        plant = cm.fit_plant(
            np.arange(160), simulate(1 / (6 * s + 1), 2, u**2) + noise(0.05, 160), u
        )
    assert "not only noise" in " ".join(str(plant).split())


def test_the_alternatives_are_as_far_out_as_the_noise_allows():
    def squares(plant):
        (pole,), gain = plant.sys.poles().real, plant.sys.dcgain()
        return len(HEAT) * np.var(
            HEAT + 10 * gain * np.expm1(pole * (TIMES - 5 - plant.delay[0]).clip(0))
        )

    plant = oven()
    later, higher, lower = plant.alternatives[:3]
    assert later.delay > max(plant.delay, 1.6)
    assert abs(higher(1j)) > abs(plant(1j))
    assert abs(lower(0.02j)) < abs(plant(0.02j))
    for other in (later, higher, lower):
        assert 4 < len(HEAT) * (squares(other) / squares(plant) - 1) < 7


@pytest.mark.usefixtures("brief_tuning")
def test_a_design_holds_its_bound_on_the_alternatives_and_has_the_offsets():
    plant, x = pickle.loads(pickle.dumps(oven())), 1j * np.geomspace(0.05, 5, 200)
    design = cm.regulator(plant, STEP, STEP, order=1, max_sensitivity=1.6)
    own, *others = (
        np.abs(1 / (1 + each(x) * design.compensator(x))).max()
        for each in [plant, *plant.alternatives]
    )
    assert own + 0.01 < max(others) < 1.601
    assert design.margins.sensitivity == pytest.approx(max(others), abs=0.005)
    assert "rests on a record of 200 samples" in design.stability
    assert "rad per unit of time" in str(design)
    assert "ki/s" in str(design)
    K = design.controller()
    assert K.output(0, np.zeros(K.nstates), [plant.output_offset[0]] * 2) == pytest.approx(30)


@pytest.mark.usefixtures("brief_tuning")
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_digital_design_keeps_the_alternatives_and_the_offsets(is_sampled):
    plant, other = oven(), cm.DelayPlant(ct.tf(2.1, [8, 1]), 1)
    if is_sampled:
        plant, other = pickle.loads(pickle.dumps(plant.sample(0.5))), other.sample(0.5)
    design = cm.regulator(plant, STEP, dt=0.5, other_plants=[other])
    assert f"Plants            {len(plant.alternatives) + 2};" in str(design)
    assert design.response(400, controller=design.controller()).outputs[-1] == pytest.approx(
        51, abs=0.1
    )


@pytest.mark.usefixtures("brief_tuning")
def test_a_refusal_names_the_alternative_at_fault():
    with pytest.raises(
        cm.SpecificationError, match=r"alternative to sys with a longer delay.*longer record"
    ):
        cm.regulator(oven(), STEP, method="low_gain", gain=0.635)
