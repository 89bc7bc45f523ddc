"""The result of a design, and what can be asked of it."""

from __future__ import annotations

import warnings
from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._controller import build_controller, loop_bandwidth, near_future, warn_unless_held
from .._controller.controller import Description, as_controller
from .._controller.firmware.tables import Offsets
from .._core.arguments import Indices, as_one_each
from .._core.arrays import Array
from .._core.display import AxesLike, Summarised, draw
from .._core.errors import MomentError
from .._loops.check import Checked
from .._loops.margins import Margins, peak
from .._loops.response import MomentResponse, Tracking, outputs_read, regulated_labels, simulate
from .._loops.rms import RMS
from .._loops.scenario import Scenario, Seed
from .._loops.specification import Specification
from .._loops.times import read_times
from .._loops.transient import transient_of
from .._plants.actuators import Limits, LimitsLike
from .._plants.measured.model import MeasuredModel
from .._plants.reading import PlantLike
from .._signals.steady_range import SteadyRange
from .fitted_loop import FittedLoop, fitted_loop
from .pid import PID, read_pid


class MomentAssignment(Summarised):
    """A checked design, from `assign_moment`, `preserve_moment` or `regulator`.

    Print it for a summary. It can be copied and pickled; a pickle is for passing it between
    processes, not for storage.

    With an `operating_point`, the compensator, the closed loop and the plant are each a
    `NonlinearIOSystem` between absolute signals. `M_des`, `M_cl` and `M_c` are functions of ω, as
    in `moment`; the last two hold on the motion that was checked. `M_open` is None. The poles, the
    margins and the settling time are those of the linearisation. Only such a design has the last
    three attributes below.

    With ``dt=``, the compensator, the closed loop, the plant and the generator are discrete, and
    exact at the samples. A disturbance that moves within a period gets further inputs, named
    ``between[i]``, which the generator drives; with those at zero it is held.

    Attributes
    ----------
    compensator : Compensator
        From the measured outputs to the controls, connected as ``u = +K y``.
    closed_loop : LinearICSystem, SparsePlant, FrequencyResponseData or None
        From the disturbance inputs to the regulated outputs; None for an `EstimatedPlant`.
        For a `DelayPlant` it is as in `close_loop`.
    plant : Plant, DelayPlant, SparsePlant, FrequencyResponseData or EstimatedPlant
        For a `regulator`, the plant from controls, disturbances and references to ``r − y``.
    generator : SignalGenerator
        In the plant's time base. With only a spectrum it has no states, and no moment has columns.
    M_open : (p, ν) ndarray or None
        The moment without control; None if the plant shares an eigenvalue with `S`.
    M_des, M_cl : (p, ν) ndarray
        The target, and the moment computed from the closed loop.
    M_c : (m, ν) ndarray
        The moment of the controls in that loop.
    moment_error : float
        The size of ``M_cl − M_des``, relative to the uncontrolled response.
    poles : ndarray or None
        The closed-loop poles. For a large sparse plant only the slowest; None for measurements.
    stability : str
        How stability was established, and what was assumed.
    robust_modes, nominal_modes : tuple of complex
        The generator's modes whose target holds when the plant changes, and those whose target
        holds for this plant only. One of each conjugate pair is listed.
    method : str
        The method that gave the compensator, as the option `method` names it.
    gain : float or None
        The gain of ``method='low_gain'``. None for other methods, and if a bound made the tuner
        change more than the gain.
    linear : MomentAssignment
        The design for the linearisation.
    multipliers : ndarray or None
        The Floquet multipliers of the steady motion; None unless that is periodic.
    reached_from_rest : bool or None
        Whether a simulation from the operating point reached it; None if that took too long.

    Examples
    --------
    >>> design = cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)
    >>> design.M_cl.round(9) + 0
    array([[0. , 0.1, 0. ],
           [0. , 0. , 0.1]])
    >>> design.compensator.nstates, design.decay_rate >= 0.5
    (9, True)
    """

    def __init__(
        self,
        plant: PlantLike,
        checked: Checked,
        specification: Specification,
        method: str,
        gain: float | None,
        tracking: Tracking | None,
    ) -> None:
        self._checked, self._specification, self._tracking = checked, specification, tracking
        self._problem = problem = checked.problem
        self.plant, self.generator, self.method, self.gain = plant, problem.generator, method, gain
        self.compensator: Any = checked.compensator
        _ = checked.loop.system  # closed now, before the user can edit the compensator
        self.M_open: Any = problem.reachable.M_open
        self.M_des: Any = problem.M_des.copy()
        self.M_cl: Any = checked.M_cl
        self.M_c: Any = checked.M_c
        self.moment_error = checked.moment_error
        self.poles = checked.poles
        self.stability = f"{checked.stability} {problem.evidence.caveat}".strip()
        modes = (complex(mode.eigenvalue) for mode in problem.reachable.modes)
        robust = dict(zip(modes, problem.is_robust, strict=True))
        self.robust_modes = tuple(mode for mode in robust if robust[mode])
        self.nominal_modes = tuple(mode for mode in robust if not robust[mode])

    def _build_on(self, design: MomentAssignment) -> None:
        """The constructor of a subclass that adds to a finished design."""
        parts = design._checked, design._specification, design.method, design.gain
        MomentAssignment.__init__(self, design.plant, *parts, design._tracking)

    @property
    def closed_loop(self) -> Any:
        """The loop from the disturbance inputs to the regulated outputs, as in `close_loop`."""
        return self._checked.loop.system

    @property
    def decay_rate(self) -> float | None:
        """How fast the slowest pole decays, per unit of time; None if the poles are not known."""
        return None if self.poles is None else self._problem.model.timebase.decay_rate(self.poles)

    @property
    def settling_time(self) -> float | None:
        """The time after which the transient of the regulated outputs is within 2 % of its peak.

        The transient is the outputs less their steady state, when the loop starts from rest. Each
        signal of the generator is tried on its own, such as each step, and the sine and the cosine
        of each tone, and the slowest counts. Several outputs count by their 2-norm, in units in
        which the plant's gains at the crossover are about 1.

        It is that of the design's own plant, though a bound holds on `other_plants` too. For
        measurements it is None, unless a `settling_time` was asked for. With only a spectrum,
        nothing settles, and it is None.
        """
        has_no_model = self.poles is None and not self._specification.settling_time
        if has_no_model or not self.generator.nstates:
            return None
        return self._checked.settling_time

    @property
    def margins(self) -> Margins | None:
        """The margins of the loop; with `other_plants`, the worst of each over all plants.

        Print them, or read the attributes of `Margins`: `sensitivity`, `complementary_sensitivity`,
        `noise_gain`, `crossover`, `gain_margin`, `phase_margin`, `delay_margin` and
        `common_delay_margin`. For a measured frequency response they are taken up to its highest
        frequency. None for an `EstimatedPlant`.

        Examples
        --------
        >>> step = cm.SignalGenerator.constant()
        >>> margins = cm.regulator(ct.tf(1, [1, 3, 3, 1]), step, crossover=1.0).margins
        >>> round(margins.crossover, 1), margins.phase_margin > 40
        (1.0, True)
        """
        return self._checked.margins

    @cached_property
    def rms(self) -> RMS | None:
        """The RMS that the random signals leave in the steady state; None without a spectrum.

        Print it, or read the arrays of `RMS`: `outputs`, `controls` and `open_loop`. They are those
        of the design's own plant, though `max_control_rms` holds on `other_plants` too. In a
        sampled loop they are of the samples.

        Examples
        --------
        >>> drift = cm.Spectrum.from_filter(ct.tf(0.6, [1, -0.8], dt=1))
        >>> spectra = {"disturbance_spectrum": drift, "noise_spectrum": cm.Spectrum.white(0.01)}
        >>> rms = cm.regulator(ct.tf(1, [1, 0], dt=1), **spectra).rms
        >>> rms.open_loop.round(2), rms.outputs.round(2), rms.controls.round(1)
        (array([1.]), array([0.6]), array([0.8]))
        """
        problem = self._problem
        if not problem.spectra:
            return None
        own = self._checked.densities[0]
        labels = regulated_labels(problem, self._tracking), problem.model.signals.control_labels
        open_loop = None if own.open_loop is None else own.rms(own.open_loop)
        return RMS(own.rms(own.outputs), own.rms(own.controls), open_loop, labels)

    @cached_property
    def peak_sensitivity(self) -> float | None:
        """The peak over frequency of the sensitivity ``‖(I − G K)⁻¹‖``.

        With more measurements than controls it is the peak of ``(I − K G)⁻¹``. It is in the user's
        units, so channels of very different size inflate it. `margins.sensitivity` is unit-free.
        None for an `EstimatedPlant`.
        """
        loops = self._checked.loops_on_grids
        return peak(loops[0].in_users_units()[0]) if loops else None

    @property
    def ripple(self) -> Array | None:
        """With ``dt=``, how far each regulated output strays from its target between the samples.

        It is the largest distance in the steady state, for the generator's initial state. A held
        control cannot cancel a smooth signal, so only constants are sure to leave none. It is
        infinite where it grows with the signal. Without ``dt=`` it is None. It rests on the plant's
        gain around ``2π / dt``, so it is only an estimate for measurements that end below that.

        Examples
        --------
        >>> hum = cm.SignalGenerator.sinusoid(5.0)
        >>> cm.regulator(ct.tf(1, [1, 1]), disturbance=hum, dt=0.1).ripple.round(4)
        array([0.0062])
        """
        return None

    @property
    def pid(self) -> PID | None:
        """The gains `kp`, `ki`, `kd` and `tf`, if the compensator is a P, a PI or a PID controller.

        The compensator is then ``kp + ki/s + kd s/(tf s + 1)``, and otherwise this is None. `PID`
        describes the filtered PI and the discrete form.

        Examples
        --------
        >>> design = cm.regulator(ct.tf(1, [1, 3, 3, 1]), cm.SignalGenerator.constant(), order=1)
        >>> kp, ki, kd, tf = design.pid
        >>> bool(np.isclose(design.compensator(2j), kp + ki / 2j)), kd, tf
        (True, 0.0, 0.0)
        """
        return read_pid(self._checked.compensator, self._problem.model.timebase)

    def controller(
        self,
        limits: LimitsLike = None,
        rate_limits: LimitsLike = None,
        *,
        control_offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
    ) -> ct.NonlinearIOSystem:
        """The controller to run: from the references and the measured outputs to the controls.

        It closes the same feedback loop as `compensator`, and tracks the same signals exactly. A
        reference that takes steps gets a path of its own, so that they do not overshoot. The
        signals carry the plant's names, so `ct.interconnect` wires it up unaided.

        Without offsets it works in deviations, as the linear model does: a reading of 0 and a
        control of 0 mean the point at which that model was taken.

        A discrete controller with limits or offsets starts from its first reading, at which it
        takes the plant to rest. It holds its controls while an input is NaN or infinite. With
        limits, it also holds for a reading that jumps so far that a control would saturate, until
        later readings confirm it. Any other controller starts from rest at the offsets.

        Parameters
        ----------
        limits, rate_limits : (low, high), optional
            Of the controls, and of their change per unit of time. Each end is a number, or one
            for each control; None is no limit, and one number alone stands for ``(−high, high)``.
            Within the limits the controller is the linear one. Beyond them it has anti-windup.
        control_offset, output_offset : array_like, optional
            The controls and the outputs at which the linear model was taken: a number, or one for
            each control, and for each output of the plant. The references, the measurements, the
            controls and the limits are then absolute. A plant from `fit_plant` brings its own,
            which are the default; pass 0 for both to work in deviations.

        Returns
        -------
        StateSpace, or NonlinearIOSystem if there are limits or offsets
            Its inputs are the references, if any, and then the plant's measured outputs. The
            reference of ``speed`` is ``r_speed``, and those of ``y`` and ``y[i]`` are ``r`` and
            ``r[i]``. Start it from a state of zero. It has two more methods: `bumpless_state`, to
            switch from manual, and `write_c`, to run a discrete controller as firmware.

        Warns
        -----
        UserWarning
            If the limits cannot hold the steady state of the generator's own signals, or a step
            still overshoots or misses the `settling_time`.

        Examples
        --------
        >>> motor = ct.tf(2, [0.5, 1, 0], inputs="voltage", outputs="angle")
        >>> K = cm.regulator(motor, cm.SignalGenerator.constant()).controller()
        >>> K.input_labels, K.output_labels
        (['r_angle', 'angle'], ['voltage'])
        >>> loop = ct.interconnect([motor, K], inputs="r_angle", outputs="angle")
        >>> bool(ct.step_info(loop)["Overshoot"] < 2)
        True
        """
        labels, tracking = self.compensator.output_labels, self._tracking
        rates = Limits.read(rate_limits, "rate_limits", len(labels))
        if np.any((rates.low >= 0) | (rates.high <= 0)):
            raise MomentError(
                "rate_limits must let each control both fall and rise: low < 0 < high"
            )
        bounds = Limits.read(limits, "limits", len(labels))
        offsets = self._offsets(control_offset, output_offset)
        if bounds.is_finite or rates.is_finite:
            ranges = self._control_ranges + np.multiply.outer([[1], [0]], offsets.controls)
            warn_unless_held(labels, bounds, rates, ranges, partial(self._motion, offsets.controls))
        inputs = (
            tracking.references + tracking.measurements
            if tracking
            else self.compensator.input_labels
        )
        naming = {"inputs": inputs, "outputs": labels, "dt": self.compensator.dt}
        return self._controller(bounds, rates, offsets, naming)

    def _offsets(self, controls: ArrayLike | None, outputs: ArrayLike | None) -> Offsets:
        problem, signals = self._problem, self._problem.model.signals
        controls = problem.evidence.control_offset if controls is None else controls
        outputs = problem.evidence.output_offset if outputs is None else outputs
        u = as_one_each(controls, "control_offset", signals.control_labels)
        y = as_one_each(outputs, "output_offset", signals.outputs)
        return Offsets(y[outputs_read(problem, self._tracking)], u, y)

    def _controller(
        self, limits: Limits, rates: Limits, offsets: Offsets, naming: dict[str, Any]
    ) -> ct.NonlinearIOSystem:
        asked, steady = self._specification.settling_time, self._control_ranges[0]
        room = limits.less(offsets.controls)
        with self._problem.threads():
            law = build_controller(
                self._checked,
                self._tracking,
                asked,
                self.gain,
                room,
                rates,
                steady,
                has_offsets=offsets.is_given,
            )
        return as_controller(law, Description(law, offsets, limits, self._checked, self), naming)

    @cached_property
    def _control_ranges(self) -> Array:
        """The least and the greatest steady controls, and then their rates."""
        steady = SteadyRange(self.generator)
        drift = self._problem.model.timebase.rate_of_change(self.generator.S)
        return np.array(
            [steady.extremes(M) for M in (self._rounded_M_c, self._rounded_M_c @ drift)]
        )

    def _motion(self, offset: Array) -> tuple[Array, Array]:
        """The near future, and the steady controls and their rates then."""
        timebase, M = self._problem.model.timebase, self._rounded_M_c
        times = near_future(loop_bandwidth(self._checked, self.gain), timebase)
        with np.errstate(over="ignore", invalid="ignore"):  # an exponential
            omega = self.generator.states(times)
            rates = M @ timebase.rate_of_change(self.generator.S) @ omega
            return times, np.array([M @ omega + offset[:, None], rates])

    @property
    def _rounded_M_c(self) -> Array:
        """`M_c`, with zeros in the place of rounding errors."""
        return np.where(np.abs(self.M_c) > self._checked.control_rounding, self.M_c, 0.0)

    @cached_property
    def _transient(self) -> tuple[Array, Array] | None:
        """Times, and the regulated outputs less their steady state; None without a model."""
        return transient_of(self._checked)

    def response(
        self,
        timepts: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        *,
        plant_state: ArrayLike | None = None,
        input_indices: Indices = None,
        controller: ct.NonlinearIOSystem | None = None,
        seed: Seed = 0,
    ) -> MomentResponse:
        """Simulate the loop from time 0.

        The generator's signals are simulated with the loop, so the times may be far apart.
        A large sparse loop is simulated through Krylov models, which grow until two in a row
        agree to 1e-6. A design on a frequency response is simulated on a model that is fitted to
        it, as the result's `title` says, with a warning if that fit is poor.

        With a spectrum, one realisation of the random signals acts too. They build up from zero,
        and over a long time the RMS of the result approaches `rms`.

        With an `operating_point`, the nonlinear loop is simulated. All signals are then absolute,
        and the plant starts at that point by default.

        Parameters
        ----------
        timepts : array_like or float, optional
            The times, in any spacing, or the final time. By default long enough to settle, but
            with a spectrum from 20,000 to 200,000 samples, or quarter radians of its last peak.
            With ``dt=``, they may lie between the samples.
        initial_state : (ν,) array_like, optional
            The generator's state at time 0; by default its own `initial_state`.
        plant_state : (n,) array_like, optional
            The plant's state at time 0; zero by default. The compensator starts at rest. So does a
            `controller`, unless this is given: then it is switched on at time 0.
        input_indices : int, str or list of them, optional
            The inputs of `closed_loop` that act, such as one reference or one disturbance. The
            others stay at zero. By default all act together, and only then does noise.
        controller : StateSpace or NonlinearIOSystem, optional
            A result of `controller`, to run in the place of the compensator. The plot shows its
            limits, and with offsets the outputs and controls are absolute. A sparse plant is then
            simulated by the Krylov model of the design.
        seed : int or numpy.random.Generator, optional
            Chooses the realisation of the random signals, for given times. None draws a new one.

        Returns
        -------
        MomentResponse
            A `control.TimeResponseData`, whose `outputs` are the regulated outputs and `inputs`
            the controls. `steady_state` is what the outputs settle to, which for a `regulator` is
            the reference, and `disturbance` is the signal at the disturbance inputs. `plot()`
            draws the outputs against the steady state, and the controls.

        Examples
        --------
        >>> design = cm.assign_moment(*cm.examples.himat(), decay_rate=0.5)
        >>> response = design.response(40)
        >>> bool(np.allclose(response.outputs[:, -1], response.steady_state[:, -1]))
        True
        """
        scenario = Scenario(initial_state, plant_state, input_indices, controller, seed)
        with self._problem.threads():
            if isinstance(self._problem.model, MeasuredModel):
                return self._response_of_fit(timepts, scenario)
            return self._response(timepts, scenario)

    def _response_of_fit(self, timepts: ArrayLike | None, scenario: Scenario) -> MomentResponse:
        if scenario.plant_state is not None:
            raise MomentError("a frequency response has no states, so leave plant_state out")
        design, fit = self._on_fitted_model
        if not fit.is_faithful:
            warnings.warn(
                "this is simulated on a model that fits the frequency response poorly: the "
                f"sensitivity of its loop is off by up to {fit.misfit:.2g}",
                stacklevel=3,
            )
        response = design._response(timepts, scenario)
        response.title = (
            f"Simulated on a model of order {fit.order}, fitted to the frequency response"
        )
        return response

    @cached_property
    def _on_fitted_model(self) -> tuple[MomentAssignment, FittedLoop]:
        fit = fitted_loop(self._checked, None)
        return self._around(fit.checked), fit

    def _around(self, checked: Checked) -> MomentAssignment:
        """This design, with its compensator closed around another plant."""
        parts = self._specification, self.method, self.gain, self._tracking
        return MomentAssignment(self.plant, checked, *parts)

    def _response(self, timepts: ArrayLike | None, scenario: Scenario) -> MomentResponse:
        times = read_times(timepts, self._problem, lambda: self.settling_time or 0.0)
        return simulate(self._checked, self._tracking, times, scenario)

    def plot_amplitudes(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw each output's open-loop, desired and achieved amplitude on each generator mode.

        The amplitudes are those that the generator's initial state excites. `ax` holds one axes
        for each regulated output.

        Examples
        --------
        >>> cm.assign_moment(*cm.examples.himat()).plot_amplitudes().axes.shape
        (2, 1)
        """
        return draw(self, "amplitudes", ax=ax, title=title)

    def plot_poles(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the poles and zeros of the plant, the poles of the loop and the generator's modes.

        If a sampled loop has poles near ``z = 1``, a second panel shows those as ``ln(z) / dt``.
        `ax` holds one axes, or two for that.

        Examples
        --------
        >>> design = cm.regulator(ct.tf(1, [1, 1]), cm.SignalGenerator.constant())
        >>> design.plot_poles().axes.shape
        (1, 1)
        """
        return draw(self, "poles", ax=ax, title=title)

    def plot_sensitivities(
        self, *, ax: AxesLike = None, title: str | None = None
    ) -> ct.ControlPlot:
        """Draw the four sensitivity functions around every plant, with the bounds asked for.

        They are the sensitivity, the complementary sensitivity, the gain from a load at the
        controls to the measurements, and that from sensor noise to the controls. Several channels
        show their largest singular value, scaled as in `margins`. `ax` holds 2 × 2 axes.

        Examples
        --------
        >>> design = cm.regulator(ct.tf(1, [1, 1]), cm.SignalGenerator.constant())
        >>> design.plot_sensitivities().axes.shape
        (2, 2)
        """
        return draw(self, "sensitivities", ax=ax, title=title)

    def plot_spectra(self, *, ax: AxesLike = None, title: str | None = None) -> ct.ControlPlot:
        """Draw the spectra of the regulated outputs and of the controls, and their cumulative RMS.

        The outputs are shown without control too, if the plant is stable. The cumulative RMS is
        that of all frequencies up to each one, and so ends at `rms`. `ax` holds 2 × 2 axes.

        Examples
        --------
        >>> drift = cm.Spectrum.from_filter(ct.tf(0.6, [1, -0.8], dt=1))
        >>> spectra = {"disturbance_spectrum": drift, "noise_spectrum": cm.Spectrum.white(0.01)}
        >>> cm.regulator(ct.tf(1, [1, 0], dt=1), **spectra).plot_spectra().axes.shape
        (2, 2)
        """
        return draw(self, "spectra", ax=ax, title=title)
