"""The options that `assign_moment`, `regulator` and `preserve_moment` share, declared once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TypeAlias, TypedDict

import control as ct
from numpy.typing import ArrayLike

from .._core.arguments import Indices
from .._loops.connection import ControllerLike
from .._plants.reading import PlantLike
from .._signals.spectrum import Spectrum

Stabilizer: TypeAlias = Callable[[ct.StateSpace], ControllerLike]
PointLike: TypeAlias = ct.OperatingPoint | tuple[ArrayLike, ArrayLike]


class DesignOptions(TypedDict, total=False):
    """
    Common options
    --------------
    settling_time : float, optional
        A time within which the transient falls to 2 % of its peak. With this or `crossover`, the
        design reaches that speed with little control effort. By default the speed follows from
        the plant's frequency response.
    crossover : float, optional
        A frequency in rad/s up to which the loop gain exceeds 1; with several loops, that of each
        with the others closed. Only the notches of the plant's own zeros are excused: a factor of
        1.25 to either side of a zero damped by less than about 0.1, and for a zero at 0 all below
        a tenth of `crossover`.
    max_sensitivity : float or (float, float), optional
        A bound on the peaks of both the sensitivity and the complementary sensitivity, or one for
        each; with several loops, after the best diagonal scaling of the channels. By default the
        design aims to stay below 2 and 1.5, and a higher peak is flagged in the summary, not
        refused.
    max_noise_gain : float, optional
        A bound on the peak gain from sensor noise to the controls, in your units. With no speed
        given, the design is the one that rejects the signals best within the bounds.
    order : int, optional
        The most states that the compensator may have, copies of the generator included. It allows
        feedthrough: for steps, 1 gives a PI controller and 2 a PID with a filter.
    dt : float, optional
        The period at which the compensator is to run, for a continuous plant. It reads samples,
        and its controls are held. The disturbances still act continuously. The target, the
        settling time and the margins hold at the samples, and the design's `ripple` is the steady
        error between them. A delay need not be a whole number of periods.

    Options for a plant that varies
    -------------------------------
    robust : bool, optional
        Build in one copy per regulated output of each mode whose target is zero. Those targets
        then hold for any change of the plant that leaves the loop stable. Other targets cannot
        be made robust by output feedback. True by default for `regulator`, and False otherwise.
    other_plants : list of plants, optional
        Plants of any kind with the same signals. The loop is stable and within the bounds on each,
        and robust modes hold on each. `settling_time` holds on each if all modes are robust.

    Options for random signals
    --------------------------
    disturbance_spectrum, noise_spectrum : Spectrum, optional
        Random signals: at the plant's disturbance inputs, and added to the measured outputs. Each
        has a channel for each of those, or one that applies to each on its own. The design then
        has the least sum of the regulated outputs' variances that the bounds allow, with the
        default margins unless `max_sensitivity` is given. A sampled compensator may have
        feedthrough. The generator's targets stay exact, and `settling_time` sets their speed.
    max_control_rms : float or array_like, optional
        With a spectrum: a bound on the RMS of the random part of every control, or one for each.

    Options for inputs and outputs
    ------------------------------
    regulated_indices, measured_indices : list of int or str, optional
        The outputs that `M_des` speaks of, and those that the compensator sees; all by default.
        An output that repeats a disturbance or a reference acts as feedforward if it is measured.
    control_indices, disturbance_indices : list of int or str, slice or int, optional
        Which inputs of a nonlinear plant or a measured frequency response are controls, and which
        are disturbances, as in `Plant`.
    control_weights : array_like, optional
        One factor for each control. Where there are more controls than the target needs, the
        steady state has the least ``‖control_weights * M_c‖``.

    Options for a nonlinear plant
    -----------------------------
    operating_point : OperatingPoint or (states, inputs), optional
        An equilibrium of a nonlinear `sys`. The generator's signals add to its inputs and outputs.
        They are constants and up to three tones, of the sizes in the generator's initial state.
        The other options apply to the linearisation, and `robust` takes in the harmonics too.

    Options for the method
    ----------------------
    method : {'observer', 'augmented', 'low_gain', 'reduced'}, optional
        Where the tuning starts. The plant has `n` states and the generator ν. A larger `order`
        lifts the limits on the compensator's order that follow.

        - 'observer', the default for dense and delayed plants and for frequency data with
          integrators, has order at most ``n + ν``, plus a few states for a delay.
        - 'augmented' is the paper's procedure, of order ``n + 2ν``.
        - 'low_gain', the default for all other plants, has order ν, and needs a stable plant and a
          generator of constants and sinusoids. On measurements it gets up to five more states, if
          it is only the default and a bound needs them.
        - 'reduced' is 'observer' on a small model of a large plant, checked on the plant itself.
          It takes over for a sparse plant where 'low_gain' cannot serve or misses a bound.
    decay_rate : float, optional
        Every pole of the loop has a real part of at most ``−decay_rate``, or in discrete time a
        modulus of at most ``exp(−decay_rate dt)``.
    state_weight, input_weight, process_noise, measurement_noise : array_like, optional
        LQG weights, each a matrix, its diagonal, or a multiple of the identity. Beside a given
        one, the other of its pair defaults to the identity. With any of them the compensator is
        the LQG one, and bounds can only guide the weights that are left out. For 'observer',
        `process_noise` covers the plant's and then the generator's states; if it has only `n`
        rows, the generator's share is tuned. For 'augmented' all four are those of
        `augmented_system`.
    G_a : (ν, measured outputs) array_like, optional
        For 'augmented'. Any matrix will do; zero by default. With it, the tuner only chooses the
        LQG weights.
    stabilizer : callable, optional
        For 'augmented', instead of LQG: takes the augmented system, and returns a controller
        that stabilises it as ``u = +K y``.
    gain : float, optional
        For 'low_gain': about the rate at which the generator's modes decay, while it is small.
        By default the one with the best decay that keeps the default margins.

    Options for the computation
    ---------------------------
    rtol : float, optional
        The largest accepted moment error, relative to the uncontrolled response; 1e-6 by default.
    executor : concurrent.futures.Executor, optional
        Solves the frequencies of a sparse plant in parallel.
    progress : bool, optional
        Show a progress bar over those frequencies, and over the steps of the tuning.
    """

    settling_time: float | None
    crossover: float | None
    max_sensitivity: float | tuple[float, float] | None
    max_noise_gain: float | None
    order: int | None
    dt: float | None

    robust: bool
    other_plants: Sequence[PlantLike] | None

    disturbance_spectrum: Spectrum | None
    noise_spectrum: Spectrum | None
    max_control_rms: ArrayLike | None

    regulated_indices: Indices
    measured_indices: Indices
    control_indices: Indices
    disturbance_indices: Indices
    control_weights: ArrayLike | None

    operating_point: PointLike | None

    method: str | None
    decay_rate: float | None
    state_weight: ArrayLike | None
    input_weight: ArrayLike | None
    process_noise: ArrayLike | None
    measurement_noise: ArrayLike | None
    G_a: ArrayLike | None
    stabilizer: Stabilizer | None
    gain: float | None

    rtol: float
    executor: Executor | None
    progress: bool
