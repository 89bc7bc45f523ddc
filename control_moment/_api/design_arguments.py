"""Turn the arguments of a design function into a plant, linear or not, and a problem."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

import control as ct
import numpy as np

from .._core.arrays import Array
from .._core.errors import MomentError
from .._core.runner import Runner
from .._core.timebase import TimeBase
from .._design.digital import read_period
from .._design.options import DesignOptions
from .._loops.plants import name_other_plants
from .._moments.problem import Problem, read_problem
from .._nonlinear.linearisation import read_nonlinear
from .._nonlinear.plant import NonlinearPlant
from .._plants.evidence import evidence_of, warn_of_doubts
from .._plants.measured.model import with_roles
from .._plants.model import Model
from .._plants.reading import PlantLike, copy_for_design
from .._signals.spectra import RandomSignal, Spectra
from .._signals.spectrum import read_spectrum

Function = TypeVar("Function", bound=Callable[..., Any])

# Every other option is None by default.
_DEFAULTS = {"robust": False, "rtol": 1e-6, "progress": False}
_INTRODUCTION = "**options\n    Keyword arguments, in the groups that follow. All are optional.\n\n"


def with_design_options(**own_defaults: object) -> Callable[[Function], Function]:
    """Give a function's ``**options`` their defaults, and show them in its signature and its help.

    Their descriptions replace the line ``{options}``, which ends the parameters in its docstring.
    """
    types = {name: hint.__forward_arg__ for name, hint in DesignOptions.__annotations__.items()}
    defaults = dict.fromkeys(types) | _DEFAULTS | own_defaults

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *leading, _ = signature.parameters.values()
        known = [*(parameter.name for parameter in leading), *defaults]

        @wraps(function)
        def checked(*arguments: object, **options: object) -> object:
            if unknown := [name for name in options if name not in known]:
                nearest = get_close_matches(unknown[0], known, n=1, cutoff=0)[0]
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}. The "
                    f"nearest option is {nearest!r}; the options are {', '.join(defaults)}."
                )
            return function(*arguments, **(defaults | options))

        shown = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=types[name]
            )
            for name, value in defaults.items()
        ]
        vars(checked)["__signature__"] = signature.replace(parameters=leading + shown)
        described = _INTRODUCTION + inspect.cleandoc(DesignOptions.__doc__ or "")
        checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
        return cast(Function, checked)

    return decorate


def plant_from(
    options: DesignOptions, sys: Any, is_disturbed: bool = True
) -> tuple[PlantLike, NonlinearPlant | None]:
    """The linear plant to design for, and the nonlinear plant if `sys` has an operating point.

    The first is then the linearisation, and otherwise a copy of `sys`, which the user may go on
    to edit. `is_disturbed` says whether a generator will drive the disturbance inputs.
    """
    point, roles = (
        options["operating_point"],
        (options["control_indices"], options["disturbance_indices"]),
    )
    if point is not None and has_spectrum(options):
        raise MomentError(
            "a spectrum needs a linear plant. Design for ct.linearize(sys, operating_point), and "
            "give its controller control_offset and output_offset."
        )
    if point is None and isinstance(sys, ct.FrequencyResponseData):
        return with_roles(copy_for_design(sys), *roles), None
    nonlinear = read_nonlinear(sys, point, *roles, is_disturbed)
    if nonlinear and read_period(options["dt"], nonlinear.timebase):
        raise MomentError(
            "dt needs a linear plant. Design for ct.linearize(sys, operating_point) with dt, and "
            "give its controller control_offset and output_offset. To keep the nonlinear terms, "
            "write sys in discrete time at that period, and leave dt out."
        )
    return copy_for_design(nonlinear.linearisation if nonlinear else sys), nonlinear


def problem_from(
    options: DesignOptions,
    sys: object,
    model: Model,
    S: Any,
    L: Any,
    M_des: Any,
    references: int = 0,
) -> Problem:
    """The problem for the `model` of `sys`, and a generator and a target.

    The last so many disturbance inputs of `model` are `references`, which are not random.
    """
    problem = read_problem(
        model,
        S,
        L,
        M_des,
        regulated_indices=options["regulated_indices"],
        measured_indices=options["measured_indices"],
        decay_rate=options["decay_rate"],
        robust=options["robust"],
        rtol=options["rtol"],
        control_weights=options["control_weights"],
        runner=Runner(options["executor"], options["progress"]),
    )
    others = name_other_plants(sys, options["other_plants"])
    warn_of_doubts({"sys": sys} | others, stacklevel=4)
    return replace(
        problem,
        spectra=_spectra_from(options, problem, references),
        other_labels=tuple(others),
        evidence=replace(evidence_of(sys), alternatives={}),
    )


def has_spectrum(options: DesignOptions) -> bool:
    return options["disturbance_spectrum"] is not None or options["noise_spectrum"] is not None


def _spectra_from(options: DesignOptions, problem: Problem, references: int) -> Spectra | None:
    if not has_spectrum(options):
        return None
    own, signals = problem.model.timebase, problem.model.signals
    timebase = TimeBase(period) if (period := read_period(options["dt"], own)) else own

    def read(name: str, places: Array) -> RandomSignal:
        parts = read_spectrum(options.get(name), name, places.shape[1], timebase)
        return RandomSignal([part.mixed(places) for part in parts], len(places), timebase)

    inputs, outputs = len(signals.disturbances), len(signals.outputs)
    return Spectra(
        read("disturbance_spectrum", np.eye(inputs, inputs - references)),
        read("noise_spectrum", np.eye(outputs)[:, problem.measured]),
    )
