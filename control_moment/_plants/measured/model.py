"""A plant known only by frequency data: its response ``G(jω)`` at measured frequencies."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import control as ct
import numpy as np

from ..._core.arguments import Indices, as_array, as_timebase
from ..._core.arrays import Array, largest, reciprocal
from ..._core.errors import MomentError, NotStabilizableError, SharedSpectrumError, name_mode
from ..._core.runner import Runner
from ..._core.tolerances import MODEL_ROUNDING, NEGLIGIBLE
from ..._linalg.modes import Mode, split_modes
from ..._linalg.resolvent import Expansion
from ..._signals.generator import SignalGenerator
from ..closed_loop import ClosedLoop
from ..dense.loop import DenseLoop
from ..dense.model import DenseModel
from ..dense.plant import split_inputs
from ..feedback import steady_loop
from ..model import Model
from ..signal_names import ErrorSignals, Signals, require_distinct_labels
from .averaging import averaged
from .gain_and_phase import unstable_pole_near
from .integrating import IntegratingSweep, Integrators, find_integrators
from .low_end import Remarks, name_bend, screen_low_end
from .stand_in import fitted_model, matched
from .sweep import Sweep, comparable_size
from .uncertain_lines import COVERED, read_errors, usable_lines

# A gain between samples is refused if its error may exceed this fraction, as that of a poor
# measurement would.
_RESOLVED = 0.02


class MeasuredModel(Model):
    """Frequency response data. A `Sweep` joins the samples, and continues them to 0."""

    def __init__(
        self,
        omega: Array,
        response: Array,
        error: Array | None,
        signals: Signals,
        dt: float | bool | None,
        remarks: Remarks,
        derived: int = 0,
        integrators: Integrators | None = None,
    ) -> None:
        super().__init__(signals, as_timebase(dt))
        self.omega = omega
        self.response = response  # (frequencies, outputs, inputs)
        self.error = error  # the standard error of each entry, if the data came with one
        self.remarks, self._derived = remarks, derived
        # Those of the data that these were sampled from, which a narrow verdict must not lose.
        self._integrators_before = integrators

    @classmethod
    def read(cls, sys: ct.FrequencyResponseData) -> "MeasuredModel":
        omega = as_array(sys.omega, "the frequencies of sys")
        response = as_array(sys.frdata, "the frequency response of sys", allow_complex=True)
        require_distinct_labels(sys, "sys")
        rising, order = np.unique(omega, return_index=True)
        if len(rising) < len(omega) or rising[0] < 0:
            raise MomentError("the frequencies of sys must be distinct and not negative")
        signals = Signals.matched(sys.name, sys.input_labels, sys.output_labels)
        signals = replace(signals, **getattr(sys, "_roles", {}))
        response = response.transpose(2, 0, 1)[order].astype(complex)
        timebase, controls = as_timebase(sys.dt), signals.controls
        if (error := read_errors(sys)) is None:
            first, remarks = screen_low_end(rising, response[:, :, controls], timebase)
            return cls(rising[first:], response[first:], None, signals, sys.dt, remarks)
        lines, remarks = usable_lines(rising, response, error[order], controls, timebase)
        return cls(*lines, signals, sys.dt, remarks)

    @property
    def is_uncertain(self) -> bool:
        return self.error is not None

    @property
    def has_memory(self) -> Array:
        return np.asarray((self.response != self.response[0].real).any(axis=(0, 1)))

    def with_signals(self, signals: Signals) -> "MeasuredModel":
        return MeasuredModel(
            self.omega, self.response, self.error, signals, self.timebase.dt, self.remarks
        )

    def error_plant(self, error: ErrorSignals) -> tuple[ct.FrequencyResponseData, "MeasuredModel"]:
        signals, response, dt = error.signals, error.feedthrough(self.response), self.timebase.dt
        naming = {"name": signals.name, "inputs": signals.inputs, "outputs": signals.outputs}
        data = ct.FrequencyResponseData(response.transpose(1, 2, 0), self.omega, dt=dt, **naming)
        noise = None
        if self.error is not None:  # the references pass through exactly
            noise = np.abs(error.feedthrough(self.error) - error.feedthrough(0 * self.error))
        return data, MeasuredModel(self.omega, response, noise, signals, dt, self.remarks)

    @cached_property
    def sweep(self) -> Sweep:
        """The samples, averaged where they are dense and noisy."""
        return self.integrating or Sweep(
            *averaged(self.omega, self.response, self.error), self._derived
        )

    @cached_property
    def integrating(self) -> IntegratingSweep | None:
        """The sweep, if it falls like integrators at its lowest frequencies."""
        omega, response, timebase = self.omega, self.response, self.timebase
        found = find_integrators(
            omega, response, self.signals.controls, timebase, self.is_uncertain
        )
        found = found or self._integrators_before
        return IntegratingSweep(omega, response, self.error, found, timebase) if found else None

    @cached_property
    def stand_in(self) -> DenseModel | None:
        """A rational model of a sweep with integrators. A stable plant needs none."""
        return fitted_model(self.integrating, self.signals) if self.integrating else None

    def dense_equivalent(self, modes: Sequence[Mode]) -> DenseModel | None:
        """The stand-in, with the measured gain on each tone."""
        if not self.stand_in:
            return None
        tones = [mode for mode in modes if mode.eigenvalue != self.timebase.steady]
        gains = [self.expand(mode.eigenvalue, len(mode.powers)).coefficients[0] for mode in tones]
        return matched(
            self.stand_in, np.array([mode.eigenvalue for mode in tones]), np.array(gains)
        )

    def require_consistent(self) -> None:
        """Refuse lines that contradict each other, or the assumption of a stable plant."""
        if self.remarks.contradiction:
            raise MomentError(self.remarks.contradiction)
        sweep, u = self.sweep, self.signals.controls
        G, noise = sweep.response[:, :, u], sweep.standard_error(sweep.omega)[:, :, u]
        if omega := unstable_pole_near(sweep.omega, G, noise, self.timebase):
            raise NotStabilizableError(
                f"up to {omega:.4g} rad/s the response lags less than that of any stable plant "
                "with its gain. So the plant is unstable, or the phase has the wrong sign. A "
                "design on a frequency response needs a plant that is stable but for "
                "integrators. For an unstable one, pass a model, such as fit_plant gives."
            )

    def require_stable(self, runner: Runner, remedy: str) -> None:
        if self.integrating:
            raise NotStabilizableError(
                f"method='low_gain' needs a stable plant, and {self._integrators}. {remedy}",
                modes=[self.timebase.steady],
            )

    @property
    def _integrators(self) -> str:
        return f"the response falls like an integrator from {self.omega[0]:.6g} rad/s on"

    @cached_property
    def from_zero(self) -> Sweep:
        """The samples, with one at 0 if there is none. Refused unless they have levelled off."""
        if not self.omega[0]:
            return self.sweep
        if self.sweep.limit is None:
            bend = name_bend(self.omega, self.response[:, :, self.signals.controls], self.timebase)
            raise MomentError(
                f"the frequency 0 is outside the measured band, {self.omega[0]:.6g} to "
                f"{self.omega[-1]:.6g} rad/s, and the response has not levelled off in its lowest "
                "octave, nor does it fall like one or two integrators for each output or each "
                f"control. {bend}Measure at lower frequencies, or add the gain at 0 "
                "to the data. If it never levels off, as with a washout, drop the constant from "
                "the generator.",
                modes=[self.timebase.steady],
            )
        sweep, limit = self.sweep, self.sweep.limit
        response = np.insert(sweep.response, 0, limit.gain, 0)
        noise = np.insert(
            sweep.noise, 0, 0 if self.error is None else limit.error + sweep.noise[0], 0
        )
        return Sweep(np.append(0, sweep.omega), response, noise)

    def interpolation_error(self, omega: float) -> float:
        """The estimated relative error of the gain at a frequency inside the band."""
        if _is_among(omega, self.sweep.omega):
            return 0.0
        above = int(np.searchsorted(self.sweep.omega, omega))
        size = comparable_size(np.abs(self.sweep.response[above - 1 : above + 1]).min(axis=0))
        return largest(self.sweep.error(np.array([omega]))[0] * reciprocal(size))

    def _relative_error(self, omega: float) -> float:
        """How far the lines themselves may be off there, by their standard errors."""
        if self.error is None:
            return 0.0
        error = self.sweep.standard_error(np.array([omega]))[0]
        return COVERED * largest(error * reciprocal(comparable_size(self.sweep.size(omega))))

    def name_spacing(self, omega: float) -> str:
        """A sentence with the distance between the two measured frequencies around `omega`."""
        index = int(np.searchsorted(self.omega, omega).clip(1, len(self.omega) - 1))
        below, above = self.omega[index - 1 : index + 1]
        return (
            f"The lines there are {above - below:.3g} rad/s apart, at {below:.6g} and {above:.6g}."
        )

    def expand(self, point: complex, terms: int) -> Expansion:
        exponent = complex(self.timebase.exponents(point))
        omega, (low, high) = abs(exponent.imag), self.omega[[0, -1]]
        if self.integrating and not exponent:
            raise SharedSpectrumError(
                f"{self._integrators}, so the plant shares the eigenvalue {name_mode(point)} with "
                "the generator, and has no moment. A design takes such a plant as it is. If the "
                "response does level off, measure at lower frequencies.",
                modes=[point],
            )
        if terms > 1:
            raise MomentError(
                f"at {name_mode(point)} the derivatives of the response are needed, as they are "
                "for a ramp or any Jordan block, and frequency data cannot give them. Use "
                "constants and sinusoids, or fit a model first.",
                modes=[point],
            )
        if abs(exponent.real) > NEGLIGIBLE * omega:
            raise MomentError(
                f"the mode at {name_mode(point)} grows or decays, and a frequency response says "
                "nothing off the frequency axis. Use constants and sinusoids, or fit a model.",
                modes=[point],
            )
        if low and not omega:
            gain, limit = self.from_zero.response[:1].real, self.sweep.limit
            assert limit is not None
            # A gain that is lost in the error of the extrapolation counts as zero.
            size = np.abs(gain) + limit.error / MODEL_ROUNDING
            return Expansion(gain, size, self.sweep.size(0), np.inf)
        if not low * (1 - NEGLIGIBLE) <= omega <= high * (1 + NEGLIGIBLE):
            raise MomentError(
                f"the frequency {omega:.6g} rad/s is outside the measured band, {low:.6g} to "
                f"{high:.6g} rad/s. Measure there, or drop that mode from the generator.",
                modes=[point],
            )
        error = self.interpolation_error(omega)
        if error > _RESOLVED + self._relative_error(omega) and not _is_among(omega, self.omega):
            raise MomentError(
                f"the measured frequencies are too far apart, or too noisy, to give the gain at "
                f"{omega:.6g} rad/s, which may be off by {error:.0%}. {self.name_spacing(omega)} "
                "Measure at that frequency, or at more around it.",
                modes=[point],
            )
        gain = self.sweep(np.array([omega]))
        gain = gain.real if not point.imag else gain if point.imag > 0 else gain.conj()
        # A gain is zero if it is negligible beside that on the neighbouring samples, or is lost
        # in the error of the interpolation.
        size = self.sweep.size(omega)
        uncertainty = self.sweep.error(np.array([omega])) if error else 0
        return Expansion(gain, size[None] + uncertainty / MODEL_ROUNDING, size, np.inf)


def _is_among(omega: float, lines: Array) -> bool:
    return bool(np.any(np.abs(lines - omega) <= NEGLIGIBLE * omega))


def with_roles(
    sys: ct.FrequencyResponseData, control_indices: Indices, disturbance_indices: Indices
) -> ct.FrequencyResponseData:
    """Mark the controls and the disturbances of a design's own copy of data, as `Plant` would."""
    if control_indices is not None or disturbance_indices is not None:
        controls, disturbances = split_inputs(sys, control_indices, disturbance_indices)
        sys._roles = {"controls": controls, "disturbances": disturbances or controls}
    return sys


class MeasuredLoop(ClosedLoop):
    model: MeasuredModel

    def moments(
        self, generator: SignalGenerator, error: Callable[[Array], float], runner: Runner
    ) -> tuple[Array, Array]:
        if not (equivalent := self.model.dense_equivalent(split_modes(generator.S))):
            return super().moments(generator, error, runner)
        loop = DenseLoop(equivalent, self.K, self.regulated, self.measured)
        return loop.moments(generator, error, runner)

    def _connect(self) -> ct.FrequencyResponseData:
        model, K, regulated, measured = self.model, self.compensator, self.regulated, self.measured
        signals, points = model.signals, model.timebase.eigenvalues(1j * model.omega)
        gain = model.response[:, :, signals.controls]
        free = model.response[:, :, signals.disturbances]
        try:
            outputs = steady_loop(gain, K, points, free, measured)[0]
        except np.linalg.LinAlgError:
            raise MomentError(
                "the loop has a pole on a measured frequency, so it is not stable"
            ) from None
        return ct.FrequencyResponseData(
            outputs[:, regulated].transpose(1, 2, 0),
            model.omega,
            dt=model.timebase.dt,
            inputs=signals.disturbance_labels,
            outputs=signals.output_labels(regulated),
        )
