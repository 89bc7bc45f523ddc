"""What has been released stays: the names, their arguments, and the attributes of results.

Add to these lists with each release. Never remove from them.
"""

import inspect
import pydoc
import re
import typing
from functools import cache
from operator import attrgetter

import control as ct
import numpy as np
import pytest
from oracles import STEP, s

import control_moment as cm

pytestmark = pytest.mark.usefixtures("brief_tuning")

RUNNER = "executor=None, progress=False"
CHOICE = "regulated_indices=None, measured_indices=None"
INPUTS = "control_indices=None, disturbance_indices=None"
POINT = f"operating_point=None, {INPUTS}"
OPTIONS = (
    f"method=None, decay_rate=None, {CHOICE}, rtol=1e-6, state_weight=None, input_weight=None, "
    "process_noise=None, measurement_noise=None, G_a=None, stabilizer=None, gain=None, "
    "settling_time=None, crossover=None, max_sensitivity=None, max_noise_gain=None, order=None, "
    "disturbance_spectrum=None, noise_spectrum=None, max_control_rms=None, "
    f"dt=None, other_plants=None, control_weights=None, {POINT}, {RUNNER}"
)
ERRORS = [
    "MomentError",
    "AccuracyError",
    "NotAssignableError",
    "NotStabilizableError",
    "SharedSpectrumError",
]
SIGNATURES = {
    **dict.fromkeys(ERRORS, "message, *, modes=()"),
    "SpecificationError": "message, *, modes=(), best=None",
    "DelayPlant": f"sys, delay, *, {INPUTS}",
    "EstimatedPlant": "S, L=None, M_open=None, experiments=None",
    "MomentAssignment.controller": "self, limits=None, rate_limits=None, *, control_offset=None, "
    "output_offset=None",
    "DelayPlant.sample": "self, Ts",
    "MomentAssignment.response": "self, timepts=None, initial_state=None, *, plant_state=None, "
    "input_indices=None, controller=None",
    "MomentAssignment.plot_sensitivities": "self, *, ax=None, title=None",
    "MomentAssignment.plot_amplitudes": "self, *, ax=None, title=None",
    "MomentAssignment.plot_poles": "self, *, ax=None, title=None",
    "MomentTransferOperator.__call__": "self, M",
    "MomentTransferOperator.adjoint": "self, M",
    "MomentTransferOperator.range": "self",
    "MomentTransferOperator.null_space": "self",
    "MomentTransferOperator.solve": "self, delta, *, rtol=1e-8",
    "Plant": "sys, P=None, Q=None, *, control_indices=None, disturbance_indices=None, name=None",
    "Plant.sample": "self, Ts, *args, **options",
    "SignalGenerator": "S, L, initial_state=None, *, dt=0",
    "SignalGenerator.constant": "value=1.0",
    "SignalGenerator.ramp": "slope=1.0",
    "SignalGenerator.polynomial": "degree",
    "SignalGenerator.sinusoid": "omega, *, amplitude=1.0, phase=0.0",
    "SignalGenerator.periodic": "period, harmonics",
    "SignalGenerator.square": "period, harmonics, *, amplitude=1.0",
    "SignalGenerator.triangle": "period, harmonics, *, amplitude=1.0",
    "SignalGenerator.sawtooth": "period, harmonics, *, amplitude=1.0",
    "SignalGenerator.from_samples": "values, period, harmonics",
    "SignalGenerator.exponential": "rate",
    "SignalGenerator.stack": "*generators",
    "SignalGenerator.__add__": "self, other",
    "SignalGenerator.__call__": "self, timepts",
    "SignalGenerator.sample": "self, dt",
    "SignalGenerator.states": "self, timepts",
    "Spectrum.white": "rms",
    "Spectrum.resonance": "omega, damping, rms",
    "Spectrum.from_filter": "W",
    "Spectrum.from_record": "timepts, values",
    "Spectrum.stack": "*spectra",
    "Spectrum.plot": "self, *, ax=None, title=None",
    "MomentAssignment.plot_spectra": "self, *, ax=None, title=None",
    "SparsePlant": "A, B, C, D=None, *, E=None, P=None, Q=None, dt=0, inputs=None, outputs=None, "
    "name='plant'",
    "DelayPlant.__call__": "self, x",
    "SparsePlant.__call__": "self, x",
    "assign_moment": f"sys, S, L=None, M_des=None, *, robust=False, {OPTIONS}",
    "assignability": f"sys, S, L=None, M_des=None, *, {CHOICE}, decay_rate=None, robust=False, "
    f"rtol=1e-6, {RUNNER}",
    "augmented_system": "sys, S, L=None, M_des=None, *, G_a=None",
    "cancel_tones": "sys, band, *, orders=None, count=None, compensator=None, dt=None, "
    "settling_time=None, max_sensitivity=None, max_noise_gain=None, other_plants=None",
    "ToneCanceller.controller": "self, limits=None, *, control_offset=None, output_offset=None",
    "ToneCanceller.frozen": "self, omega",
    "ToneCanceller.plot_band": "self, *, ax=None, title=None",
    "ToneCanceller.response": "self, timepts, omega, amplitudes=1.0, *, noise=0.0, reference=None, "
    "controller=None, plant=None",
    "canonical_compensator": "S, M_des, M_c, G_a, F_a=None, F_b=None, G_b=None, H_b=None, *, "
    "dt=None, inputs=None, outputs=None, name=None",
    "canonical_parameters": "sys, K, S, L=None, *, measured_indices=None",
    "close_loop": f"plant, K, *, {CHOICE}",
    "closest_moment": f"sys, S, L=None, M_des=None, weights=None, *, limits=None, "
    f"control_weights=None, {CHOICE}, {RUNNER}",
    "estimate_moment": "timepts, outputs=None, S=None, initial_state=None, *, discard=None, "
    "dt=None",
    "examples.himat": "",
    "find_tones": "timepts, outputs=None",
    "fit_plant": "timepts, outputs=None, inputs=None",
    "frequency_moments": "sys, s, order",
    "invariant_manifold": f"sys, S, L=None, *, {POINT}, rtol=1e-6, {RUNNER}",
    "match_moments": f"sys, S=None, L=None, *, order=None, poles=None, G=None, rtol=1e-8, {RUNNER}",
    "moment": f"sys, S, L=None, *, {POINT}, rtol=1e-6, {RUNNER}",
    "moment_transfer_operator": f"sys, S, *, {RUNNER}",
    "preserve_moment": f"sys, S, L=None, *, robust=False, {OPTIONS}",
    "regulator": f"sys, reference=None, disturbance=None, *, robust=True, {OPTIONS}",
    "solve_regulator_equations": "sys, S, L=None, M_des=None, *, regulated_indices=None",
}

# Arguments that version 0.2 added to calls that were pinned before.
EXTENDED = {
    "MomentAssignment.response": SIGNATURES["MomentAssignment.response"] + ", seed=0",
    "SignalGenerator.square": SIGNATURES["SignalGenerator.square"] + ", duty=0.5",
}

LAG, TIMES = 1 / (s + 1), np.linspace(0, 9, 99)
CUBIC = ct.nlsys(lambda t, x, u, params: u - x - x**3 / 9, states=1, inputs=1, outputs=1)


@cache
def digital():
    return cm.regulator(LAG, STEP, dt=0.1, order=1)


@cache
def canceller():
    return cm.cancel_tones(LAG, (2, 3), orders=[1], dt=0.1)


@cache
def fitted():
    time = np.arange(100) / 10
    return cm.fit_plant(time, 1 - np.exp(-np.maximum(time - 2, 0)), 1.0 * (time >= 1))


CONTROLLERS = {
    "linear": lambda: digital().controller(),
    "limited": lambda: digital().controller(limits=(-1, 1)),
    "canceller": lambda: canceller().controller(),
}
PLOT = "*, ax=None, title=None"
METHODS_OF_RESULTS = [
    *((make, "bumpless_state", "inputs, controls") for make in CONTROLLERS.values()),
    *((make, "write_c", "path, *, dtype='float32'") for make in CONTROLLERS.values()),
    (fitted, "plot", PLOT),
    (fitted, "sample", "Ts"),
    (lambda: canceller().response(1, 2.5), "plot", f"{PLOT}, **style"),
]
ATTRIBUTES = {
    "M_c M_cl M_des M_open closed_loop compensator decay_rate gain generator method moment_error "
    "nominal_modes peak_sensitivity plant poles robust_modes settling_time stability": (
        lambda: cm.regulator(LAG, STEP)
    ),
    "F_a F_b G_a G_b H_b M_c M_des S": lambda: cm.regulator(LAG, STEP).compensator,
    "discrete disturbance steady_state steady_state_label plot": (
        lambda: cm.regulator(LAG, STEP).response()
    ),
    "bumpless_state write_c": lambda: cm.regulator(LAG, STEP).controller(),
    "ripple": lambda: cm.regulator(LAG, STEP, dt=0.1),
    "P Q control_indices disturbance_indices": lambda: cm.Plant(LAG),
    "L S dt initial_state nchannels nstates": lambda: STEP,
    "M_des M_open closest conditions detectable modes_at_fault output_labels reachable reasons "
    "shared_modes stabilizable unseen_modes": lambda: cm.assignability(LAG, STEP, 0),
    "S is_surjective matrix rank shape": lambda: cm.moment_transfer_operator(LAG, STEP),
    "A B C D E P Q dt input_labels name ninputs noutputs nstates output_labels": (
        lambda: cm.SparsePlant(-1, 1, 1)
    ),
    "discarded moment output_labels residual samples standard_error": (
        lambda: cm.estimate_moment(TIMES, 1 + 0 * TIMES, STEP)
    ),
    "M_open generator": lambda: cm.EstimatedPlant(STEP, [[3.0]], [([[1.0]], [[5.0]])]),
    "modes": lambda: cm.MomentError("why"),
    "best": lambda: cm.SpecificationError("why"),
    "complementary_sensitivity crossover delay_margin gain_margin noise_gain phase_margin "
    "sensitivity": lambda: cm.regulator(LAG, STEP).margins,
    "generator": lambda: cm.match_moments(LAG * LAG, order=1),
    "accuracy degree linear offset region": lambda: cm.moment(CUBIC, STEP, operating_point=(0, 0)),
    "linear multipliers reached_from_rest": (
        lambda: cm.regulator(CUBIC, STEP, operating_point=(0, 0))
    ),
    "pid rms": digital,
    "kp ki kd tf": lambda: digital().pid,
    "common_delay_margin": lambda: digital().margins,
    "outputs controls open_loop": (
        lambda: (
            cm.regulator(
                LAG, disturbance_spectrum=cm.Spectrum.resonance(1, 0.1, 1), max_noise_gain=5
            ).rms
        )
    ),
    "nchannels rms __add__ __radd__ __mul__ __rmul__ __truediv__": lambda: cm.Spectrum.white(1),
    "alternatives control_offset output_offset delay sys": fitted,
    "alternatives control_offset output_offset": lambda: fitted().sample(0.5),
    "band count dt margins orders settling_time stability": canceller,
    "frequencies tracked uncontrolled": lambda: canceller().response(1, 2.5),
}


@pytest.mark.parametrize(("name", "arguments"), [*SIGNATURES.items(), *EXTENDED.items()])
def test_a_released_call_still_binds_in_the_same_way(name, arguments):
    assert name.partition(".")[0] in cm.__all__
    assert_binds(attrgetter(name)(cm), arguments)


@pytest.mark.parametrize(("make", "name", "arguments"), METHODS_OF_RESULTS)
def test_a_method_of_a_result_still_binds_in_the_same_way(make, name, arguments):
    assert_binds(getattr(make(), name), arguments)


def assert_binds(function, arguments):
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    current = inspect.signature(function).parameters
    for place, (label, parameter) in enumerate(released.items()):
        assert current[label].kind == parameter.kind
        assert parameter.default in (parameter.empty, current[label].default)
        assert parameter.kind is parameter.KEYWORD_ONLY or list(current)[place] == label
    assert all(
        current[new].default is not inspect.Parameter.empty for new in {*current} - {*released}
    )


@pytest.mark.parametrize("names", ATTRIBUTES)
def test_a_result_keeps_its_attributes(names):
    result = ATTRIBUTES[names]()
    assert [name for name in names.split() if not hasattr(result, name)] == []


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize(("dtype", "real"), [("float32", "float"), ("float64", "double")])
def test_the_c_header_keeps_its_declarations(kind, dtype, real, tmp_path):
    CONTROLLERS[kind]().write_c(tmp_path / "oven.c", dtype=dtype)
    header = (tmp_path / "oven.h").read_text(encoding="utf-8")
    assert {
        "} oven_state;",
        "void oven_init(oven_state *state);",
        f"void oven_start(oven_state *state, const {real} *inputs, const {real} *controls);",
        f"void oven_step(oven_state *state, const {real} *inputs, {real} *controls);",
    } <= {*header.splitlines()}
    assert {"INPUTS", "CONTROLS", "PERIOD"} <= {*re.findall(r"#define OVEN_(\w+)", header)}


def test_a_pid_unpacks_in_the_same_order_and_a_pair_bounds_the_peaks_apart():
    design = cm.regulator(LAG, STEP, order=1, max_sensitivity=(1.6, 1.2))
    assert design.pid._fields == ("kp", "ki", "kd", "tf")
    assert design.margins.sensitivity <= 1.6
    assert design.margins.complementary_sensitivity <= 1.2


def test_classes_keep_their_bases():
    assert all(issubclass(getattr(cm, name), cm.MomentError) for name in ERRORS)
    assert issubclass(cm.MomentError, ValueError)
    assert isinstance(fitted(), cm.DelayPlant)
    assert issubclass(cm.Plant, ct.StateSpace)
    assert issubclass(cm.Compensator, ct.StateSpace)


# The first passes its arguments on, and the second lies below the layer that defines a design.
@pytest.mark.parametrize("name", sorted({*SIGNATURES} - {"Plant.sample", "SpecificationError"}))
def test_arguments_have_types_that_are_short_to_read(name):
    function = attrgetter(name)(cm)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.annotation not in ("Any", typing.Any)
        assert len(str(parameter)) < 88
    assert "return" in typing.get_type_hints(
        function.__init__ if inspect.isclass(function) else function
    )


@pytest.mark.parametrize("function", [cm.assign_moment, cm.regulator, cm.preserve_moment])
def test_help_shows_and_describes_every_option(function):
    signature, description = pydoc.render_doc(function, renderer=pydoc.plaintext).split("\n", 3)[2:]
    for option in (part.split("=")[0] for part in OPTIONS.split(", ")):
        assert f"{option}: " in signature
        assert option in description
