"""What in a plant stands in the way of a specification.

The rules are those of Skogestad and Postlethwaite, "Multivariable Feedback Control", chapter 5.
"""

from collections.abc import Collection

import numpy as np

from .._core.arrays import Array
from .._core.errors import name_mode, name_modes
from .._linalg.controllability import transmission_zeros
from .._plants.delay.frequency import DelayResponse
from .._plants.delay.model import DelayModel
from .._plants.rational_model import RationalModel
from .check import Checked
from .scaling import singular_values

# A limit on the crossover is no cause for a loop that is this many times slower.
_FELT_FROM = 30.0


def limitations(
    checked: Checked, missed: Collection[str], order: int | None, crossover: float, speed: float
) -> list[str]:
    """A sentence for each known limit that bears on the missed options.

    `speed` is about the crossover that the options call for, or 0 if they call for none.
    """
    problem, plant = checked.problem, checked.plants[0]
    timebase, found = problem.model.timebase, []
    missed_speeds = set(missed) & {"crossover", "settling_time"}

    def is_felt(limit: float) -> bool:
        return not speed or speed > limit / _FELT_FROM

    if order is not None:
        copies = len(checked.compensator.S) + sum(
            (length or 0) * len(problem.regulated) * (1 if mode.is_real else 2)
            for mode, length in zip(
                problem.reachable.modes, problem.internal_model_orders, strict=True
            )
        )
        if order <= copies:
            found.append(f"The copies of the generator alone take {copies} of the states.")
    if "crossover" in missed and (modes := _modes_of_low_gain(checked, crossover)):
        has_zero_target = not problem.robust and any(problem.zero_target_orders)
        found.append(
            f"The target itself leaves the loop a gain below 1 on the generator's mode at "
            f"{name_modes(modes)}, as one near M_open does, so ask for a settling_time instead"
            + (", or for an internal model with robust=True." if has_zero_target else ".")
        )
    if (delay := _dead_time(checked)) and is_felt(1 / delay):
        found.append(
            f"A delay of {delay:.4g} holds the crossover of a loop with good margins below about "
            f"{1 / delay:.3g} rad/s."
        )
    if plant.response and (model := plant.response.without_dead_time()):
        is_too_slow = missed_speeds == set(missed)
        found += _poles_and_zeros(model, problem.measured, np.inf if is_too_slow else crossover)
    if timebase.discrete and missed_speeds and is_felt(timebase.nyquist):
        found.append(f"Sampling holds the crossover well below {timebase.nyquist:.4g} rad/s.")
    if (
        plant.response
        and (end := plant.response.band[1]) < timebase.nyquist / 1.01
        and is_felt(end)
    ):
        found.append(f"The loop must roll off where the data end, at {end:.4g} rad/s.")
    if "max_noise_gain" in missed and (needed := _noise_gain_on_modes(checked)):
        found.append(f"The steady state itself takes a noise gain of {needed:.4g}.")
    return found


def _dead_time(checked: Checked) -> float:
    """With ``dt=`` it is that of the continuous plant, since sampling has made states of it."""
    posed, response = checked.problem.continuous, checked.plants[0].response
    if posed and isinstance(posed.model, DelayModel):
        response = DelayResponse(posed.model)
    return response.dead_time if response else 0.0


def unstable_zeros(model: RationalModel, outputs: list[int]) -> Array:
    """The exponents of the zeros that limit the speed, slowest first. Sampling's own do not."""
    zeros = model.timebase.exponents(transmission_zeros(model.control_part(outputs)))
    rates, slowest = np.abs(zeros), model.pole_rates.min(initial=model.units.rate)
    # Rounding scatters a double zero at 0 by the root of the precision.
    is_unstable = (zeros.real > 1e-6 * rates) & (rates > 1e-7 * slowest)
    zeros = zeros[is_unstable & (rates < model.timebase.nyquist / 2)]
    return zeros[np.argsort(np.abs(zeros))]


def _poles_and_zeros(model: RationalModel, measured: list[int], crossover: float) -> list[str]:
    """The limits that unstable poles and zeros set on a loop that aims at least at `crossover`.

    A pole that such a loop outruns anyway is no obstacle, unless a zero holds the loop back.
    """
    timebase, found = model.timebase, []
    zeros, poles = unstable_zeros(model, measured), timebase.exponents(model.poles)
    poles = poles[
        (poles.real > 1e-6 * np.abs(poles))
        & (np.abs(poles) >= model.pole_rates.min(initial=np.inf) / 2)
    ]
    if zeros.size:
        kind = "zero outside the unit circle" if timebase.discrete else "right-half-plane zero"
        found.append(
            f"The plant's {kind} at {name_mode(complex(timebase.eigenvalues(zeros[0])))} holds the "
            f"crossover below about {abs(zeros[0]) / 2:.3g} rad/s."
        )
    if poles.size and (zeros.size or crossover < 2 * np.abs(poles).max()):
        fastest = poles[np.abs(poles).argmax()]
        found.append(
            f"The plant's unstable pole at {name_mode(complex(timebase.eigenvalues(fastest)))} "
            f"calls for a crossover above about {2 * abs(fastest):.3g} rad/s."
        )
    if zeros.size and poles.size and len(measured) == len(model.signals.controls) == 1:
        z, p = timebase.eigenvalues(zeros)[:, None], timebase.eigenvalues(poles)
        mirrored = 1 - z * p.conj() if timebase.discrete else z + p.conj()
        least = np.abs(mirrored / (z - p)).prod(axis=1).max()
        found.append(
            f"Together they keep the peak sensitivity above {least:.3g}, for any controller."
        )
    return found


def _noise_gain_on_modes(checked: Checked) -> float:
    """``K S`` on the generator's undamped modes, where every design has the same."""
    exponents, loop = checked.problem.mode_exponents, checked.loops_on_grids[0]
    tones = exponents.imag[np.abs(exponents.real) <= 1e-9 * np.abs(exponents)]
    nearest = np.abs(loop.omega[:, None] - tones).argmin(axis=0)
    gains = singular_values(loop.in_users_units()[1][nearest])
    # An integrating plant needs none, and what is left there is not worth a word.
    needed = float(gains.max(initial=0))
    return needed if checked.margins and needed > 0.3 * checked.margins.noise_gain else 0.0


def _modes_of_low_gain(checked: Checked, crossover: float) -> list[complex]:
    """The generator's modes below the crossover on which a loop has a gain below 1.

    The target fixes the measurements and the controls there, and with one loop also that gain.
    """
    problem, loop = checked.problem, checked.loops_on_grids[0]
    is_low = (loop.least_gains_on_modes() < 1) & (problem.mode_exponents.imag <= crossover)
    modes = zip(problem.reachable.modes, is_low, strict=True)
    return [mode.eigenvalue for mode, low in modes if low]
