"""Refuse a problem with random signals if it is incomplete, or has no optimum.

Only noise or a bound keeps the gain from growing without end, and only a disturbance or a speed
keeps it from falling to nothing.
"""

import numpy as np

from .._core.errors import MomentError
from .._core.runner import SERIAL
from .._loops.check import Checked
from .._loops.limitations import unstable_zeros
from .._loops.specification import Specification
from .._moments.problem import Problem
from .._plants.frequency_model import FrequencyModel

# A control whose RMS is below this share of its bound is not held back by it, and a loop that
# crosses over at this multiple of the disturbance's last peak has run away.
_BINDS, _RUNAWAY = 0.95, 30.0
_ADD_NOISE = (
    "so a higher gain always leaves less, and no RMS is the least. Add the sensors' noise as "
    "noise_spectrum, or bound the controls with {}max_control_rms or max_noise_gain."
)


def require_complete(problem: Problem, asked: Specification) -> None:
    """Refuse options that lack the spectrum, or the controls, that they speak of."""
    controls = problem.model.signals.control_labels
    if not problem.spectra and asked.max_control_rms:
        raise MomentError(
            "max_control_rms bounds the response to random signals. Give a disturbance_spectrum "
            "or a noise_spectrum."
        )
    if asked.max_control_rms is not None and len(asked.max_control_rms) not in (1, len(controls)):
        raise MomentError(
            f"max_control_rms has {len(asked.max_control_rms)} entries, expected one, or one for "
            f"each of the controls {controls}"
        )
    if not problem.generator.nstates and not problem.spectra:
        raise MomentError("the generator has no states. Give one that has, or a spectrum.")
    if not problem.generator.nstates and asked.settling_time:
        raise MomentError(
            "settling_time is that of the generator's signals, and there are none. Add a reference "
            "or a disturbance, such as SignalGenerator.constant(), or ask for a decay_rate."
        )


def require_optimum(problem: Problem, plant: FrequencyModel, asked: Specification) -> None:
    """Refuse spectra for which the variance has no least value, as far as the options show it."""
    if not (spectra := problem.spectra):
        return
    if not spectra.disturbance and not (
        asked.settling_time or asked.crossover or problem.decay_rate
    ):
        model = plant.without_dead_time()
        grows = model and np.any(model.timebase.margins(model.spectrum(SERIAL).unstable) < 0)
        if problem.generator.nstates or not (grows and spectra.noise):
            raise MomentError(
                "there is no random disturbance, so a lower gain always leaves less noise, and no "
                "RMS is the least. Add a disturbance_spectrum, or ask for a settling_time, a "
                "crossover or a decay_rate."
            )
    is_bounded = spectra.noise or asked.max_noise_gain or asked.max_control_rms
    if not is_bounded and not (asked.max_sensitivity and _limits_speed(problem, plant)):
        cause = "the plant sets no limit to the speed" if asked.max_sensitivity else "no bound"
        raise MomentError(f"there is no noise and {cause}, {_ADD_NOISE.format('')}")


def require_held_back(checked: Checked, asked: Specification) -> None:
    """Refuse a freely tuned loop whose gain nothing but rounding has held back."""
    problem, plant = checked.problem, checked.plants[0].response
    if not (problem.spectra and plant and asked.max_control_rms) or asked.order is not None:
        return
    if problem.spectra.noise or asked.max_noise_gain or _limits_speed(problem, plant):
        return
    crossover = checked.margins.crossover if checked.margins else 0.0
    is_slack = np.all(checked.control_rms < _BINDS * np.array(asked.max_control_rms))
    if is_slack and crossover > _RUNAWAY * problem.spectra.highest_frequency:
        needed = ", ".join(f"{each:.3g}" for each in checked.control_rms)
        raise MomentError(
            f"there is no noise, and the controls need an RMS of only {needed}, "
            + _ADD_NOISE.format("a lower ")
        )


def _limits_speed(problem: Problem, plant: FrequencyModel) -> bool:
    """Whether sampling, the end of the data, a delay or a zero lets the margins bound the gain."""
    if np.isfinite(plant.band[1]) or plant.dead_time:
        return True
    model = plant.without_dead_time()
    return bool(model and unstable_zeros(model, problem.regulated).size)
